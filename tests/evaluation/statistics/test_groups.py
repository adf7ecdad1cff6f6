import dataclasses
import json

import numpy as np
import pytest

from rocjax import InputError, Pool, evaluate, load_pools, save_pools, theory
from rocjax.evaluation import Evaluation, plot_scaling, seeds_interval

OPTIONS = {"verifiers": ["good"], "budgets": [1, 4]}


@pytest.fixture(scope="module")
def grouped(make_pools):
    levels = [{"level": 10}, {"level": 2.0}, {"level": "2"}, {}, {"level": None}]
    pools = [
        dataclasses.replace(pool, extra=levels[i % 5] | {"by": [{"model": m} for m in "aaaabb"]})
        for i, pool in enumerate(make_pools(15, sizes=(6, 6)))
    ]
    return evaluate(pools, by=["level", "by.model", "base_rate:0.5"], **OPTIONS)


def test_a_group_has_the_results_of_its_queries_alone(grouped):
    groups = grouped.metrics["groups"]["level"]
    counts = [(value, group["queries"]) for value, group in groups.items()]
    assert counts == [("2", 6), ("10", 3), ("(missing)", 6)]
    alone = evaluate(grouped.pools[::5], **OPTIONS).metrics
    for part in ("verifiers", "references", "deployment", "data"):
        assert groups["10"][part] == alone[part]
    assert [pool.id for pool in grouped.group("level", 10).pools] == ["q0", "q5", "q10"]


def test_a_value_for_each_response_splits_the_pools(grouped):
    alone = evaluate([pool.take([4, 5]) for pool in grouped.pools], **OPTIONS)
    assert grouped.metrics["groups"]["by.model"]["b"]["verifiers"] == alone.metrics["verifiers"]


def test_a_base_rate_on_an_edge_belongs_to_the_upper_group(grouped):
    rates = [pool.labels.mean() for pool in grouped.pools]
    found = grouped.metrics["groups"]["base_rate:0.5"]
    assert 0.5 in rates and found["0.5 or more"]["queries"] == sum(rate >= 0.5 for rate in rates)
    pools = [Pool(str(k), labels=np.arange(200) < k, scores={"v": np.zeros(200)}) for k in range(3)]
    found = evaluate(pools, budgets=[1], by="base_rate").metrics["groups"]["base_rate"]
    assert {v: group["queries"] for v, group in found.items()} == {
        "below 0.01": 2,
        "0.01 or more": 1,
    }


def test_groups_are_read_back_and_checked(grouped):
    metrics = json.loads(json.dumps(grouped.metrics))
    assert Evaluation(grouped.pools, metrics).statistics == grouped.statistics
    metrics["groups"]["level"]["2"]["verifiers"]["good"]["bon"][0]["accuracy"] = 7
    with pytest.raises(InputError, match=r"groups\.level\.2\.verifiers\.good"):
        Evaluation([], metrics).table()


def test_the_data_frame_has_one_row_for_each_number(grouped):
    frame = grouped.to_frame()
    assert not frame.duplicated(["field", "group", "verifier", "method", "n", "measure"]).any()
    row = frame.query("field == 'level' and group == '10' and method == 'bon' and n == 4").squeeze()
    point = grouped.metrics["groups"]["level"]["10"]["verifiers"]["good"]["bon"][1]
    assert (row["queries"], row["value"], row["low"]) == (3, point["accuracy"], point["low"])
    assert len(repr(grouped)) < 120 and str(grouped) == grouped.table()
    assert f"<td>{point['accuracy']:.3f}<br>" in grouped._repr_html_()


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ("levl", "Did you mean 'level'"),
        ("tags", "a list of 1, for 2 responses"),
        ("meta", "cannot name a group"),
        ("base_rate:0.5,0.1", "rising numbers"),
    ],
)
def test_a_field_that_cannot_group_is_refused(field, message):
    extra = {"level": 1, "tags": ["a"], "meta": {"a": 1}}
    with pytest.raises(InputError, match=message):
        evaluate([Pool("q", labels=[0, 1], scores={"v": [0, 1]}, extra=extra)], by=field)


def test_seeds_are_one_row_whose_interval_includes_their_variation(make_pools):
    rng, pools = np.random.default_rng(0), make_pools(30, sizes=(6, 6))
    for seed in range(3):
        pools = [p.with_scores(f"s{seed}", seed * p.labels + rng.normal(size=6)) for p in pools]
    result = evaluate(pools, ["good", "s0", "s1", "s2"], budgets=[4], seeds_of={"row": "s?"})
    stats, labels = result.statistics, [pool.labels for pool in pools]
    values = [
        theory.rank([pool.scores[name] for pool in pools], labels).bon(4, replace=False)
        for name in ("s0", "s1", "s2")
    ]
    (point,) = stats.row("row").bon
    assert (point.accuracy, point.low, point.high) == pytest.approx(seeds_interval(values))
    gap = stats.gap("good", "row", 4)
    assert gap.difference == pytest.approx(stats.curve("good", "bon")[0].accuracy - point.accuracy)
    assert gap.high - gap.difference > 4.3 * np.mean(values, 1).std(ddof=1) / 3**0.5 * 0.9
    assert "row (3 seeds)" in result.table()
    legend = [text.get_text() for text in plot_scaling(result).legends[0].texts]
    assert legend[:3] == ["row", "good", "random pick"] and legend[-1] == "pass@N (oracle)"
    for rows, message in [
        ({"row": []}, "names no score column"),
        ({"good": "s?"}, "name of a score column"),
        ({"a": "s?", "b": ["s0", "good"]}, "two rows"),
    ]:
        with pytest.raises(InputError, match=message):
            evaluate(pools, seeds_of=rows)


def test_runs_are_merged_only_if_nothing_but_their_seed_differs(cli, make_pools, tmp_path):
    save_pools(make_pools(12, sizes=(4, 4)), path := tmp_path / "pools.jsonl")
    runs = {"lin-seed1": (1, "good"), "other": (3, "tied"), "lin-seed2": (2, "good")}
    for name, (seed, column) in runs.items():
        settings = ["--model", "linear", "--columns", column, "--steps", 1, "--seed", seed]
        assert cli("train", path, *settings, "--out", tmp_path / name)[0] == 0
    flags = ["--merge-seeds", "--budgets", 2, "--only", "good", "--out", tmp_path / "out"]
    verifiers = [f"--verifier={tmp_path / name}" for name in reversed(runs)]
    assert cli("eval", path, *verifiers, *flags, "--keep-shared-queries")[0] == 0
    rows = json.loads((tmp_path / "out/metrics.json").read_text())["seeds"]["rows"]
    assert list(rows) == ["lin", "good", "other"]
    assert rows["lin"]["runs"] == ["lin-seed1", "lin-seed2"]
    status, said = cli("eval", path, *verifiers[:2], *flags)
    assert status == 2 and "found no two" in said


def test_a_column_that_differs_between_a_query_s_rows_splits_its_pool(cli, tmp_path):
    rows = ["a,1,x,1", "b,2,x,0", "a,1,x,0", "b,2,,1", "a,1,y,0", "c,2,y,1", "a,1,x,1"]
    lines = [f"{row},r{i},{i}" for i, row in enumerate(rows)]
    (path := tmp_path / "t.csv").write_text(
        "\n".join(["prompt,level,by,label,response,score", *lines])
    )
    assert all("by" not in pool.extra for pool in load_pools(path))
    flags = ["--by", "by", "--by", "level", "--budgets", 1, "--out", tmp_path / "out"]
    assert cli("eval", path, *flags)[0] == 0
    groups = json.loads((tmp_path / "out/metrics.json").read_text())["groups"]
    found = {v: (group["queries"], group["data"]["base_rate"]) for v, group in groups["by"].items()}
    assert found == {"x": (2, pytest.approx(1 / 3)), "y": (2, 0.5), "(missing)": (1, 1)}
    assert [group["queries"] for group in groups["level"].values()] == [1, 2]
