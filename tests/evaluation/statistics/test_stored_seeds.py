"""Rows of seeds that cb4f8a4 stored. seeds.zip has its pools, metrics.json and results.csv."""

import json
import shutil
from pathlib import Path

import pandas
import pytest

from rocjax import InputError, load_pools
from rocjax.evaluation import Evaluation


@pytest.fixture
def released(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stored" / "seeds.zip", tmp_path)
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    return Evaluation(load_pools(tmp_path / "pools.jsonl"), metrics)


def test_the_report_has_every_stored_number_and_no_other(released, tmp_path):
    page = released.save(out := tmp_path / "report").read_text()
    assert json.loads((out / "metrics.json").read_text()) == released.metrics
    found, then = (pandas.read_csv(folder / "results.csv") for folder in (out / "tables", tmp_path))
    pandas.testing.assert_frame_equal(found, then, atol=1e-6)
    pairs = pandas.DataFrame(released.metrics["seeds"]["pairs"])
    found = pandas.read_csv(out / "tables" / "seed-pairs.csv")
    pandas.testing.assert_frame_equal(found, pairs, atol=1e-6)
    assert "a (2 seeds)" in page and "The other answers are about single runs" in page


def test_the_whole_and_each_group_keep_their_rows_and_differences(released):
    for result in (released, released.group("kind", "x")):
        text = " ".join(result.table().split())
        first, second, *_ = result.statistics.rows()
        (stored,) = (
            pair
            for pair in result.metrics["seeds"]["pairs"]
            if (pair["first"], pair["second"], pair["n"]) == (first, second, 2)
        )
        gap = "{difference:+.3f} ({low:+.3f} to {high:+.3f})".format(**stored)
        assert f"At Bo2, {first} leads {second} by {gap}" in text
        assert "b (2 seeds)" in text


@pytest.mark.parametrize(
    "row", [None, {}, {"runs": []}, {"runs": ["other"]}, {"runs": ["a-0"] * 2}]
)
def test_a_damaged_row_is_refused(released, row):
    released.metrics["seeds"]["rows"]["a"] = row
    with pytest.raises(InputError, match="seeds"):
        released.table()


def test_a_single_run_may_not_lack_what_a_row_may(released):
    released.metrics["verifiers"]["c"]["limit"] = None
    with pytest.raises(InputError, match=r"verifiers\.c lacks"):
        released.table()
