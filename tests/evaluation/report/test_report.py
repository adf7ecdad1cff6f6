import csv
import dataclasses
import json
import re

import numpy as np
import pytest

from rocjax import InputError, Pool, evaluate, evaluation, save_pools
from rocjax.evaluation.report.contents import ReportContents
from rocjax.evaluation.sweep_scores import MARKER, POOLS, ScoredSweep

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def files(folder):
    return {p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file()}


def test_the_command_writes_the_report_and_replaces_only_its_own(cli, result, tmp_path):
    pools, out = tmp_path / "pools.jsonl", tmp_path / "report"
    save_pools(result.pools, pools)
    status, said = cli("eval", pools, "--out", out, "--cap", 10, "--query", "q3", "--query", "q5")
    assert status == 0 and result.table() in said
    assert json.loads((out / "metrics.json").read_text()) == result.metrics
    assert (out / "figures/query-2.pdf").read_bytes().startswith(b"%PDF")
    assert (out / "figures/scaling.png").read_bytes().startswith(b"\x89PNG")
    with (out / "tables/queries.csv").open() as sheet:
        bo4 = [float(row["bo4"]) for row in csv.DictReader(sheet) if row["verifier"] == "good"]
    assert np.mean(bo4) == pytest.approx(result.metrics["verifiers"]["good"]["bon"][2]["accuracy"])
    page = (out / "report.html").read_text()
    assert "good is the best verifier from Bo2 to Bo8" in page
    assert "More samples hurt harmful after Bo1" in page
    opening = page[: page.index("What to deploy")]
    assert opening.count("<img") == opening.count("<table") == 1
    assert opening.index("<img") < opening.index("<table") < opening.index("Best verifier")
    assert "For a budget of 8 responses a query, use " in said

    mine = {"notes.txt", "figures/mine.png", "tables/mine.csv"}
    for name in mine:
        (out / name).write_text("mine")
    assert cli("eval", pools, "--out", out, "--only", "tied", "--budgets", "3,1")[0] == 0
    ((name, found),) = json.loads((out / "metrics.json").read_text())["verifiers"].items()
    assert name == "tied" and [row["n"] for row in found["bon"]] == [1, 3]
    assert all((out / name).read_text() == "mine" for name in mine)
    assert not {"figures/query-2.png", "figures/differences.pdf", "tables/pairs.csv"} & files(out)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--query", "q999"], "no query with the id 'q999'"),
        (["--only", "god"], "Did you mean 'good'?"),
        (["--budgets", "1;2"], "not a list such as"),
        (["--cap", "0"], "whole number"),
    ],
)
def test_a_mistake_exits_with_2_and_writes_nothing(cli, result, tmp_path, flags, message):
    save_pools(result.pools, tmp_path / "pools.jsonl")
    status, said = cli("eval", tmp_path / "pools.jsonl", "--out", tmp_path / "out", *flags)
    assert status == 2 and message in said
    assert not (tmp_path / "out").exists()


def test_a_file_that_no_report_wrote_is_kept(result, tmp_path):
    (tmp_path / "metrics.json").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        result.save(tmp_path)
    with pytest.raises(InputError, match="needs a folder"):
        result.save(tmp_path / "metrics.json")
    assert files(tmp_path) == {"metrics.json"} and (tmp_path / "metrics.json").read_text() == "mine"


@pytest.mark.parametrize(
    ("labels", "expected"),
    [([[0, 1, 0]], 1 / 3), ([[1], [0], [1], [1]], 0.75), ([[0, 0], [1, 1, 1, 1]], 0.5)],
    ids=["one query", "one response", "one class"],
)
def test_the_smallest_data_sets_have_a_report(tmp_path, labels, expected):
    pools = [
        Pool(str(i), labels=y, scores={"a": np.zeros(len(y)), "b": np.full(len(y), -1e300)})
        for i, y in enumerate(labels)
    ]
    (tmp_path / "report.html").write_text("mine")
    result = evaluate(pools)
    page = result.save(tmp_path, overwrite=True).read_text()
    for row in result.metrics["verifiers"]["b"]["bon"]:
        assert row["low"] <= row["accuracy"] == pytest.approx(expected)
    assert not any(best["significant"] for best in result.metrics["comparisons"]["best"])
    assert "intervals over queries are rough" in page and ">nan" not in page


def test_more_verifiers_add_rows_to_tables_and_no_prose(make_pools, monkeypatch):
    monkeypatch.setattr(
        ReportContents, "_picture", lambda *given: evaluation.Picture(b"", given[-1])
    )

    def words(verifiers):
        rng, pools = np.random.default_rng(0), []
        for pool in make_pools(30, sizes=(4, 4)):
            scores = {f"v{i}": 2 * pool.labels + rng.normal(size=4) for i in range(verifiers)}
            pools.append(dataclasses.replace(pool, scores=scores, answers=None))
        result = evaluate(pools)
        page = ReportContents(result, []).render("", "", [])["report.html"]
        page = re.sub(r"(?s)<(script|style).*?</\1>", "", page)
        texts = page, re.sub(r"(?s)<table.*?</table>", "", page), result.table()
        return np.array([len(re.sub(r"<[^>]*>", " ", text).split()) for text in texts])

    page, prose, terminal = words(16) - words(4)
    assert prose < 30 and page < 12 * 60 and terminal < 12 * 8


def test_a_spreadsheet_finds_no_formula(tmp_path):
    cells = ["=1+1", " @x", "-2", -2.5, 'a,"b"\nc', None]
    evaluation.write_csv(tmp_path / "t.csv", ["+h"], [cells])
    with (tmp_path / "t.csv").open(newline="") as sheet:
        assert list(csv.reader(sheet)) == [
            ["'+h"],
            ["'=1+1", "' @x", "'-2", "-2.5", 'a,"b"\nc', ""],
        ]


def test_a_sweep_s_folder_is_evaluated_by_its_rows(cli, make_pools, tmp_path):
    (sweep := tmp_path / "sweep").joinpath(MARKER).mkdir(parents=True)
    rows = {"mine": ["tied", "good"], "harmful": ["harmful"]}
    pools = [pool.with_scores("other", pool.labels) for pool in make_pools(12, sizes=(4, 4))]
    ScoredSweep(sweep / POOLS, rows, "majority", None, ["A caveat."]).save(pools)
    status, said = cli("eval", sweep, "--only", "mine", "--merge-seeds", "--out", tmp_path / "out")
    assert status == 0 and "mine (2 seeds)" in said and "A caveat." in said
    settings = json.loads((tmp_path / "out/metrics.json").read_text())["settings"]
    assert settings["seeds_of"] == {"mine": rows["mine"]} and settings["target_from"] == "majority"
    assert "harmful" not in said and "other" not in (tmp_path / "out/tables/bon.csv").read_text()
    status, said = cli("eval", sweep, "--out", sweep)
    assert status == 2 and "holds a sweep" in said
