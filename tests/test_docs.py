"""The docs' examples run as written, and their links lead somewhere."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import rocjax

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_the_objectives_example_has_the_value_that_it_states():
    names = {}
    exec(blocks("docs/objectives.md", "python")[0], names)
    assert float(names["value"]) == pytest.approx(-0.3263, abs=1e-4)


def test_the_training_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for code in blocks("docs/training.md", "python"):
        names = {}
        exec(code, names)
        assert names["verifier"].score("Add 2 and 2.", ["4", "five"]).shape == (2,)


def test_the_sweep_example_and_every_config_load():
    assert rocjax.Sweep(**tomllib.loads(blocks("docs/sweeps.md", "toml")[0])).seeds == (0, 1, 2)
    for path in (ROOT / "configs").iterdir():
        kind = rocjax.Sweep if "seeds" in tomllib.loads(path.read_text("utf-8")) else rocjax.Config
        assert kind.load(path) != kind()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_example_for_datasets_map_scores_as_the_verifier_does(sums, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    rocjax.save_pools(sums, "pools.parquet")
    trained = rocjax.train(
        sums,
        "runs/bo16",
        rocjax.Config(model="ngram", steps=20, keep_shared_queries=True),
        val=sums,
    )
    exec(blocks("docs/large-pools.md", "python")[0], names := {})
    pools = rocjax.open_pools(names["scored"], mapping={"score.bo16": "score_bo16"})
    found = [pool.scores["bo16"].tolist() for pool in pools]
    assert found == [scores.tolist() for scores in trained.score_pools(sums)] and np.ptp(found)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_page_is_longer_than_three_thousand_words(page):
    assert len(page.read_text("utf-8").split()) <= 3000
