import re

from rocjax import save_pools
from rocjax.evaluation.sweep_scores import POOLS, ScoredSweep


def test_the_command_checks_the_claims_for_the_named_scorer(cli, make_pools, tmp_path):
    pools = [pool.with_scores("a|<b>", pool.scores["good"]) for pool in make_pools(12)]
    save_pools(pools, tmp_path / "pools.jsonl")
    command = ["paper", tmp_path / "pools.jsonl", "--out", tmp_path / "out", "--scorer"]
    status, said = cli(*command, "god")
    assert status == 2 and "Did you mean 'good'" in said and not (tmp_path / "out").exists()
    assert cli(*command, "a|<b>")[0] == 0
    claims = (tmp_path / "out/claims.md").read_text(encoding="utf-8")
    assert r"a\|\<b\> 0." in claims and "harmful" not in claims
    assert "| AUROC gives the gain of Bo2 | holds |" in claims
    assert len(list(tmp_path.glob("out/figures/*.pdf"))) == 11


def test_eval_and_paper_give_one_verdict_on_a_sweep_s_folder(cli, make_pools, tmp_path):
    (folder := tmp_path / "sweep").mkdir()
    rows = {"row": ["good", "tied"], "other": ["harmful"]}
    ScoredSweep(folder / POOLS, rows, "labels", None, ["A caveat."]).save(make_pools(20))
    (status, report), (_, paper) = (
        cli(command, folder, "--only", "row", "--out", tmp_path / command)
        for command in ("eval", "paper")
    )
    report, paper = (" ".join(text.split()) for text in (report, paper))
    verdict = re.search(r"predicts BoN: (cannot be told on 20 queries and 2 seeds.*? tell)", paper)
    assert status == 0 and verdict[1] in report
    assert all("A caveat." in text and "harmful" not in text for text in (report, paper))
    assert "give no other input" in cli("paper", folder, folder / POOLS, "--out", tmp_path / "o")[1]
