import dataclasses
import gc
import itertools
import json
import weakref

import numpy as np
import pytest

from rocjax import InputError, Pool, evaluate
from rocjax.evaluation import Evaluation, mean_interval, plot_roc, plot_scaling
from rocjax.pools.views import mapped
from rocjax.support.intervals import UNBOUNDED


def graded_pools(queries=12, size=5, scale=1.0, shift=0.0):
    rng, pools = np.random.default_rng(0), []
    for query in range(queries):
        rewards = rng.normal(size=size)
        scores = {"v": (rewards + rng.normal(size=size)).round(), "w": rng.normal(size=size)}
        pools.append(Pool(f"q{query}", rewards=shift + scale * rewards, scores=scores))
    return pools


def enumerated(pools, scores, values, n):
    """Best-of-n over all orders of n distinct responses, where the first of tied ones wins."""
    return np.mean(
        [
            values(pool)[max(drawn, key=scores(pool).__getitem__)]
            for pool in pools
            for drawn in itertools.permutations(range(len(pool)), n)
        ]
    )


@pytest.fixture(scope="module")
def graded():
    return evaluate(graded_pools(scale=30, shift=-100), budgets=[1, 3])


def test_expected_rewards_are_those_of_enumeration_and_simulation(graded):
    pools, verifier = graded.pools, graded.metrics["verifiers"]["v"]
    expected = enumerated(pools, lambda p: p.scores["v"], lambda p: p.rewards, 3)
    assert verifier["bon"][1]["accuracy"] == pytest.approx(expected)
    best = enumerated(pools, lambda p: p.rewards, lambda p: p.rewards, 3)
    assert graded.metrics["references"]["best_reward"][1]["accuracy"] == pytest.approx(best)
    for point in (
        *verifier["bon"],
        *verifier["bon_with_replacement"],
        *verifier["rs"],
        *verifier["capped_rs"],
    ):
        assert point["simulated"]["accuracy"] == pytest.approx(point["accuracy"], abs=0.9)
        assert point["low"] < point["accuracy"] < point["high"] < 0


@pytest.mark.parametrize(("scale", "shift"), [(1e-11, 0), (1e6, 1e7)])
def test_shifting_and_scaling_the_rewards_changes_no_conclusion(graded, scale, shift):
    moved = evaluate(graded_pools(scale=scale, shift=shift), budgets=[1, 3]).statistics
    stats = graded.statistics
    assert moved.comparisons.best == stats.comparisons.best
    first, second = (s.verifiers["v"].held_out["bon"][0].query_noise for s in (stats, moved))
    assert second / scale == pytest.approx(first / 30)
    rules = [[point.rule for point in s.deployment.recommended] for s in (stats, moved)]
    assert rules[0] == rules[1]
    low = (moved.curve("v", "bon")[1].low - shift) / scale
    assert low == pytest.approx((stats.curve("v", "bon")[1].low + 100) / 30)


@pytest.mark.parametrize("queries", [2, 4, 30])
def test_an_interval_of_unbounded_values_covers_their_mean(queries):
    values = np.random.default_rng(0).normal(-50, 20, (queries, 600))
    _, low, high = mean_interval(values, bounds=UNBOUNDED)
    assert 0.925 < np.mean((low < -50) & (high > -50)) < 0.985


def test_what_needs_labels_is_left_out_or_takes_a_threshold(graded):
    assert graded.metrics["verifiers"]["v"]["auroc"] is None
    assert graded.metrics["references"]["pass_at_n"] == []
    assert "accuracy" not in graded.table() and "--reward-threshold" in graded.table()
    assert [axes.get_ylabel() for axes in plot_roc(graded).axes] == ["reward"]
    cut = evaluate(graded.pools, ["v"], budgets=[3], reward_threshold=-90).statistics
    labelled = [dataclasses.replace(p, labels=p.rewards >= -90) for p in graded.pools]
    plain = evaluate(labelled, ["v"], budgets=[3]).statistics
    assert cut.verifiers["v"].auroc == plain.verifiers["v"].auroc
    assert cut.above_threshold.pass_at_n == plain.references["pass_at_n"]
    with pytest.raises(InputError, match="needs a graded target"):
        evaluate(labelled, reward_threshold=0)


def test_one_query_of_rewards_gives_valid_json_and_a_report(tmp_path):
    pool = Pool("q", rewards=[-3, 5, 2], scores={"v": [0.1, 0.2, 0.3]})
    metrics = json.loads(json.dumps(evaluate([pool]).metrics, allow_nan=False))
    result = Evaluation([pool], metrics)
    assert metrics["verifiers"]["v"]["bon"][1]["accuracy"] == pytest.approx(3)
    page = result.save(tmp_path).read_text()
    assert "One query gives no interval" in page and "ccuracy" not in page
    assert (tmp_path / "tables/bon.csv").read_text().startswith("verifier,n,reward,")


def test_a_proxy_is_no_verifier_and_has_true_accuracy_beside_it(make_pools):
    pools = make_pools(10, sizes=(5, 5))
    pools[0] = dataclasses.replace(pools[0], labels=None)
    result = evaluate(pools, budgets=[2], target_from="good")
    stats = result.statistics
    assert list(stats.verifiers) == ["tied", "harmful"]
    agreement = enumerated(pools, lambda p: p.scores["tied"], lambda p: p.scores["good"], 2)
    truth = enumerated(pools[1:], lambda p: p.scores["tied"], lambda p: p.labels, 2)
    assert stats.curve("tied", "bon")[0].accuracy == pytest.approx(agreement)
    assert stats.true_accuracy.bon["tied"][0].accuracy == pytest.approx(truth)
    said = " ".join(result.table().split())
    assert "agreement with the score column good" in said and "on the 9 queries with labels" in said


def test_agreement_with_the_majority_needs_no_labels_and_recommends_no_vote():
    pools = [Pool(str(i), answers=[*"aabc"], scores={"v": [i, 0.5, 2, -1]}) for i in range(4)]
    result = evaluate(pools, budgets=[4], target_from="majority")
    assert result.metrics["verifiers"]["v"]["bon"][0]["accuracy"] == pytest.approx(1.5 / 4)
    assert set(result.metrics["deployment"]["kinds"]) <= {"bon", "capped_rs"}
    assert plot_scaling(result).axes[0].get_ylabel() == "agreement"
    assert "true accuracy is unknown" in result.table()


def test_no_text_of_a_lazy_sequence_is_kept(make_pools):
    class Text(str):
        pass

    pools, texts = make_pools(6), []

    def read(pool):
        responses = list(map(Text, pool.responses))
        texts.extend(map(weakref.ref, responses))
        return dataclasses.replace(pool, responses=responses)

    result = evaluate(mapped(read, pools), ["good"], budgets=[2])
    gc.collect()
    assert texts and not any(text() for text in texts)
    assert result.metrics == evaluate(pools, ["good"], budgets=[2]).metrics
