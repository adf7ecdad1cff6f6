from rocjax import save_pools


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
