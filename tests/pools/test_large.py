"""Pools whose text is mapped, and the formats and shards in which large files come."""

import csv
import gc
import json
import os
import pickle
import random
import shutil
import tracemalloc

import datasets
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rocjax
from rocjax.pools import arithmetic_pools, text_store
from rocjax.pools.lazy import LazyList
from rocjax.pools.write import as_row


def rows_of(pools):
    return [as_row(pool) for pool in pools]


def long_form(pools):
    rows = [
        {"id": p.id, "prompt": p.prompt, "response": r, "label": int(y), "score_x": len(r) / 7}
        for p in pools
        for r, y in zip(p.responses, p.labels, strict=True)
    ]
    return random.Random(0).sample(rows, len(rows))


def write_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def test_mapped_pools_equal_loaded_ones(small_shards, sums, tmp_path):
    rows = rows_of(sums)
    rows[0]["responses"][0] = "é \ud800 \0"
    for row in rows:
        row["critiques"] = ["long " * 100 + row["id"]] * 8
        row["steps"] = [text.split(" ") for text in row["responses"]]
    path = write_lines(tmp_path / "pools.jsonl", rows)
    opened = rocjax.open_pools(path)
    assert all(isinstance(p.responses, LazyList) and isinstance(p.steps, LazyList) for p in opened)
    assert rows_of(opened) == rows_of(rocjax.load_pools(path)) == rows
    assert opened[1].take([3, 0]).responses == [rows[1]["responses"][i] for i in (3, 0)]
    assert as_row(pickle.loads(pickle.dumps(opened[2]))) == rows[2]


def test_small_pools_stay_in_memory(cache, sums, tmp_path):
    rocjax.save_pools(sums, tmp_path / "pools.jsonl")
    assert {type(pool.responses) for pool in rocjax.open_pools(tmp_path / "pools.jsonl")} == {list}
    assert not cache.exists()


def test_a_shuffled_table_is_read_in_a_fraction_of_its_size(cache, monkeypatch, tmp_path):
    monkeypatch.setattr(text_store, "SHARD_TEXT", 2**19)
    rows = long_form(arithmetic_pools(50, 16))
    for number, row in enumerate(rows):
        row["response"] += f" {number:5}" * 5000
    with (path := tmp_path / "table.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    expected = rows_of(rocjax.load_pools(path))
    rocjax.open_pools(path)  # imports what it needs
    gc.collect()
    tracemalloc.start()
    opened = rocjax.open_pools(path, skip_incomplete=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 4
    assert rows_of(opened) == expected


def test_a_column_that_begins_late_leaves_out_the_rows_before_it(sums, tmp_path, caplog):
    rows = long_form(sums)
    early = [{k: v for k, v in row.items() if k != "score_x"} for row in rows[:5]]
    early.append(early[0] | {"prompt": "another, which would be an error in a row that is kept"})
    path = write_lines(tmp_path / "table.jsonl", early + rows[5:])
    found = rocjax.load_pools(path, skip_incomplete=True)
    assert rows_of(found) == rows_of(rocjax.load_pools(rows[5:]))
    assert "left out 6 responses" in caplog.text and "line 1." in caplog.text


def test_the_cache_is_named_by_content_and_may_be_deleted(small_shards, cache, sums, tmp_path):
    rows = rows_of(sums)
    opened = rocjax.open_pools(write_lines(tmp_path / "a.jsonl", rows))
    files = {file: file.stat().st_mtime_ns for file in cache.iterdir()}
    rocjax.open_pools(write_lines(tmp_path / "b.jsonl", rows))
    assert files == {file: file.stat().st_mtime_ns for file in cache.iterdir()}
    shard = datasets.Dataset.from_file(str(min(files)))
    assert shard[0]["text"].decode() in {text for pool in sums for text in pool.responses}

    for file in files:  # replaced, since a mapped file must not be cut
        half = file.read_bytes()[: file.stat().st_size // 2]
        file.unlink()
        file.write_bytes(half)
    assert rows_of(rocjax.open_pools(tmp_path / "a.jsonl")) == rows
    shutil.rmtree(cache)
    assert rows_of(opened) == rows


def test_mapped_files_hold_no_descriptors(small_shards, sums):
    before = len(os.listdir("/proc/self/fd")) if os.name == "posix" else pytest.skip()  # noqa: PTH208
    opened = rocjax.open_pools(iter(sums))
    assert len(os.listdir("/proc/self/fd")) < before + 3  # noqa: PTH208
    assert rows_of(opened) == rows_of(sums)


@pytest.mark.parametrize("form", [rows_of, long_form])
def test_a_dataset_is_not_copied(small_shards, cache, sums, form):
    dataset = datasets.Dataset.from_list(form(sums)).shuffle(seed=0).select(range(30))
    opened = rocjax.open_pools(dataset)
    assert isinstance(opened[0].responses, LazyList) and not cache.exists()
    assert rows_of(opened) == rows_of(rocjax.load_pools(dataset))


def test_a_late_bad_row_is_named_and_leaves_nothing(small_shards, cache, cli, sums, tmp_path):
    rows = rows_of(sums)
    rows[-1]["labels"][2] = 7
    path = write_lines(tmp_path / "in.jsonl", rows)
    status, said = cli("convert", path, "--out", tmp_path / "out.parquet")
    assert status == 2 and f"in.jsonl, line {len(rows)}" in said
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [path]


@pytest.mark.parametrize("name", ["a.jsonl.zst", "a.parquet"])
def test_new_formats_round_trip_and_refuse_a_cut_file(sums, tmp_path, name):
    rocjax.save_pools(iter(sums), path := tmp_path / name)
    assert rows_of(rocjax.load_pools(path)) == rows_of(sums)
    if name.endswith("zst"):
        lines = pyarrow.input_stream(path, compression="zstd").read().splitlines()
        assert list(map(json.loads, lines)) == rows_of(sums)
    else:
        assert pyarrow.parquet.read_table(path).to_pylist() == rows_of(sums)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(rocjax.InputError, match=r"a\..*(cut off|not a whole)"):
        rocjax.load_pools(path)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=5,
)


@given(st.lists(st.dictionaries(st.sampled_from(["x", "y"]), JSON), min_size=1, max_size=3))
def test_parquet_keeps_fields_that_differ_between_rows(tmp_path_factory, extras):
    chat = [{"role": "user", "content": "\ud800"}]
    pools = [
        rocjax.Pool(f"{n}", ["p", chat][n % 2], responses=["r"], scores={f"s{n}": [n]}, extra=extra)
        for n, extra in enumerate(extras)
    ]
    rocjax.save_pools(pools, path := tmp_path_factory.mktemp("parquet") / "a.parquet")
    found, expected = (
        json.dumps(rows_of(side), sort_keys=True) for side in (rocjax.load_pools(path), pools)
    )
    assert found == expected


@pytest.mark.parametrize("group_bytes", [1, 2**20])
@pytest.mark.parametrize(
    "values",
    [
        [1, 1.5],
        [1.5, True],
        [1, True],
        [2**63, 1],
        [[1], [1.0]],
        [[None], ["a"]],
        [["a"], "bc"],
        [[["a"]], ["bc"]],
        [{"a": 1, "b": 2}, {"b": 2, "a": 1}],
        [{"a": 1}, {"a": 1, "b": None}],
        [{"a": {}}, {"a": {}}],
        [{"\ud800": 1}, {"a": 1}],
        [{"a": 1}, [["a", 1]]],
    ],
    ids=ascii,
)
def test_parquet_coerces_no_value(tmp_path, monkeypatch, group_bytes, values):
    monkeypatch.setattr("rocjax.pools.parquet._GROUP_BYTES", group_bytes)
    pools = [rocjax.Pool(f"{n}", labels=[1], extra={"x": x}) for n, x in enumerate(values)]
    rocjax.save_pools(pools, tmp_path / "a.parquet")
    found = [pool.extra["x"] for pool in rocjax.load_pools(tmp_path / "a.parquet")]
    assert json.dumps(found) == json.dumps(values)


def test_shards_are_read_from_a_pattern_or_a_folder(sums, tmp_path):
    for number in range(12):
        rocjax.save_pools(sums[number : number + 1], tmp_path / f"shard-{number}.jsonl.zst")
    assert rows_of(rocjax.load_pools(tmp_path / "shard-*")) == rows_of(sums[:12])
    assert {pool.id for pool in rocjax.load_pools(tmp_path)} == {pool.id for pool in sums[:12]}
    rocjax.save_pools(sums[12:13], tmp_path / "shard-12.parquet")
    with pytest.raises(rocjax.InputError, match=r"1 file would be left out.*shard-12\.parquet"):
        rocjax.load_pools(tmp_path)
    (tmp_path / "shard-13.jsonl.zst.journal").write_text("unfinished")
    with pytest.raises(rocjax.InputError, match="a shard is unfinished"):
        rocjax.load_pools(tmp_path / "shard-*")
    assert len(rocjax.load_pools(tmp_path / "shard-*.zst")) == 12
    with pytest.raises(rocjax.InputError, match="no file matches"):
        rocjax.load_pools(tmp_path / "other-*.jsonl")


def test_evaluation_and_plans_are_the_same_on_mapped_pools(small_shards, sums):
    rng = np.random.default_rng(0)
    pools = [p.with_scores("x", p.labels + rng.normal(size=len(p))) for p in sums]
    pools = rocjax.pools.grade_pools(pools)
    opened = rocjax.open_pools(pools)
    assert isinstance(opened[0].responses, LazyList)
    assert rocjax.evaluate(opened).table() == rocjax.evaluate(pools).table()
    plans = [rocjax.sampling.make_plan(form, budget=4, votes=True) for form in (opened, pools)]
    assert str(plans[0]) == str(plans[1])
