import itertools
import json
from collections import Counter

import numpy as np
import pytest

from rocjax import Pool, evaluate, load_pools, theory
from rocjax.evaluation.statistics import simulation
from rocjax.selection.votes import Ballots, Lead, Vote

EXAMPLE = Pool("q", labels=[0, 1, 0, 1, 0], scores={"v": [0.9, 0.7, 0.7, 0.4, 0.1]})
SIMULATED = ["bon", "bon_with_replacement", "rs", "one_threshold_rs", "two_tier_rs", "capped_rs"]


def metrics_of(pools, **options):
    return evaluate(pools, **options).metrics["verifiers"]["v"]


def accuracies(rows):
    return {row["n"]: row["accuracy"] for row in rows}


def curve_pools(queries, responses, **curves):
    """Pools in which each verifier has its own ROC curve, on the same labels."""
    pools = []
    for query in range(queries):
        scores = {}
        for i, (name, curve) in enumerate(curves.items()):
            s, y = (a[0] for a in theory.sample_pools(curve, 1, 20 * responses, 100 * query + i))
            correct = round(curve.base_rate * responses)
            scores[name] = np.r_[s[y == 1][:correct], s[y == 0][: responses - correct]]
        pools.append(Pool(str(query), labels=np.arange(responses) < correct, scores=scores))
    return pools


def test_the_worked_example():
    found = metrics_of([EXAMPLE], budgets=[2, 3, 10], cap=3, thresholds=[0.7, 0.95])
    assert accuracies(found["bon"]) == pytest.approx({2: 0.35, 3: 0.2, 10: 0})
    assert accuracies(found["bon_with_replacement"][:2]) == pytest.approx({2: 0.36, 3: 0.28})
    assert accuracies(found["rs"])[2] == pytest.approx(0.3)
    reached, missed = found["fixed_thresholds"]
    assert (reached["capped_accuracy"], reached["capped_cost"]) == pytest.approx((0.368, 1.56))
    assert (reached["accuracy_if_stops"], reached["cost_if_stops"]) == pytest.approx((1 / 3, 5 / 3))
    assert [b["expected"] for b in reached["samples_needed"][:2]] == pytest.approx([0.6, 0.336])
    assert (missed["never_stop"], missed["cost_if_stops"], missed["capped_cost"]) == (1, None, 3)


@pytest.mark.parametrize("method", SIMULATED)
def test_simulation_agrees_with_theory_and_spends_the_budget(result, method):
    for found in result.metrics["verifiers"].values():
        assert found[method]
        for row in found[method]:
            assert row["simulated"]["accuracy"] == pytest.approx(row["accuracy"], abs=0.013)
            assert row["one_run"]["runs"] == 60
            spent = row["n"]
            if method == "bon":
                spent = np.mean([min(len(pool), row["n"]) for pool in result.pools])
            assert row["simulated"]["cost"] == pytest.approx(spent, rel=0.04)


def test_capped_rs_has_the_stated_cost_at_the_stated_thresholds(result):
    rows = result.metrics["verifiers"]["tied"]["capped_rs"]
    assert [row["n"] for row in rows] == [1, 2, 4, 8]  # 16 is above the cap
    for row in rows:
        thresholds = [np.inf if t is None else t for t in row["thresholds"]]
        both = [
            np.mean([theory.capped_rs(p.scores["tied"], p.labels, t, 10) for p in result.pools], 0)
            for t in thresholds
        ]
        share = row["share_at_higher"]
        assert (1 - share) * both[0] + share * both[1] == pytest.approx([row["accuracy"], row["n"]])


def test_two_tiers_let_a_hard_query_stop():
    easy = Pool("easy", labels=[1, 0, 0, 0], scores={"v": [0.8, 0.3, 0.3, 0.3]})
    hard = Pool("hard", labels=[0, 0, 0, 0], scores={"v": [0.4, 0.1, 0.1, 0.1]})
    found = metrics_of([easy, hard], budgets=[4, 8], thresholds=[0.8])
    assert accuracies(found["two_tier_rs"]) == {4: 0.5}
    assert found["fixed_thresholds"][0]["never_stop"] == 1
    # With the hard query's best below the easy one's worst, no one threshold costs anything.
    lower = Pool("hard", labels=[0, 0, 0, 0], scores={"v": [0.2, 0.1, 0.1, 0.1]})
    assert metrics_of([easy, lower], budgets=[4])["one_threshold_rs"] == []


def test_votes_match_enumeration():
    answers, scores = ["a", "b", "b", None, "c"], [0.9, 0.3, 0.4, 1.0, 0.5]
    pool = Pool("q", answers=answers, labels=[1, 0, 0, 0, 0], scores={"v": scores})
    metrics = evaluate([pool], budgets=[3]).metrics

    def enumerated(weights):
        wins = 0
        for drawn in itertools.product(range(5), repeat=3):
            tally = Counter()
            for i in drawn:
                tally[answers[i]] += weights[i]
            tally.pop(None, None)
            top = [answer for answer in tally if tally[answer] == max(tally.values())]
            wins += ("a" in top) / max(len(top), 1)
        return pytest.approx(wins / 125, abs=0.012)

    assert metrics["references"]["majority_vote"][0]["accuracy"] == enumerated([1] * 5)
    assert metrics["verifiers"]["v"]["weighted_vote"][0]["accuracy"] == enumerated(scores)


def test_a_vote_returns_the_response_that_a_sampler_would():
    # Labels that also check the working can differ within one answer.
    pool = Pool("q", answers=["a", "a"], labels=[1, 0], scores={"v": [0.9, 0.1]})
    metrics = evaluate([pool], budgets=[3]).metrics
    best_scored = metrics["verifiers"]["v"]["weighted_vote"][0]["accuracy"]
    assert best_scored == pytest.approx(1 - 0.5**3, abs=0.012)
    first_drawn = metrics["references"]["majority_vote"][0]["accuracy"]
    assert first_drawn == pytest.approx(0.5, abs=0.012)


def test_crossings_and_peaks_are_found():
    early = theory.fooled_curve(theory.binormal_curve(0.95, 0.25), 0.06)
    pools = curve_pools(80, 32, early=early, late=theory.two_slope_curve(40, 0.8, 0.25))
    metrics = evaluate(pools).metrics
    best = {row["n"]: row for row in metrics["comparisons"]["best"]}
    assert best[1]["tied"] and not best[1]["significant"]
    assert (best[2]["verifier"], best[2]["significant"]) == ("early", True)
    assert (best[32]["verifier"], best[32]["significant"]) == ("late", True)
    (crossing,) = metrics["comparisons"]["crossings"]
    assert crossing["significant"] and crossing["leads_after"] == "late"
    peak = metrics["verifiers"]["early"]["peak"]
    assert peak["n"] in (4, 8) and peak["fall"]["n"] == 32 and peak["fall"]["significant"]
    assert metrics["verifiers"]["late"]["peak"]["fall"] is None


def test_held_out_error_and_limit_on_a_known_curve():
    curve = theory.two_slope_curve(4, 0.25, 0.3)
    scores, labels = theory.sample_pools(curve, 400, 200)
    pools = [Pool(str(i), labels=y, scores={"v": scores[i]}) for i, y in enumerate(labels)]
    found = metrics_of(pools, budgets=[1, 8, 128])
    assert [row["n"] for row in found["held_out"]["bon"]] == [1, 8]  # half a pool holds 100
    for method, truth in (("bon", theory.bon_integral), ("rs", theory.rs_at_cost)):
        first, eighth = found["held_out"][method]
        assert eighth["measured"] == pytest.approx(truth(curve, 8), abs=0.025)
        assert abs(eighth["error"]) < 0.03
        # At one sample both halves estimate the base rate, with the same binomial noise.
        assert first["query_noise"] == pytest.approx(np.sqrt(0.3 * 0.7 / 100), rel=0.03)
        assert first["query_error"] == pytest.approx(np.sqrt(2) * first["query_noise"], rel=0.1)
    limit, slope = found["limit"]["from_top_sqrt_k"], found["limit"]["origin_slope"]
    assert limit["accuracy"] == pytest.approx(theory.high_compute_limit(curve), abs=0.02)
    assert slope["low"] < 4 < slope["high"] and slope["median"] == pytest.approx(4, rel=0.25)


def test_the_bias_of_a_small_pool_is_set_apart_from_the_error_of_the_theory():
    scores, labels = theory.sample_pools(theory.binormal_curve(0.85, 0.3), 3000, 16)
    pools = [Pool(str(i), labels=y, scores={"v": scores[i].round(2)}) for i, y in enumerate(labels)]
    held_out = metrics_of(pools, budgets=[8])["held_out"]
    (bon,), (rs,) = held_out["bon"], held_out["rs"]
    # Any half is a sample of 8, on which the two formulas differ by the bias.
    halves = theory.rank(scores[:, :8], labels[:, :8])
    gap = np.mean(halves.bon(8) - halves.bon(8, replace=False))
    assert bon["pool_bias"] == pytest.approx(gap, abs=0.01) and gap < -0.05
    for row in (bon, rs):
        assert row["unbiased"]["low"] < 0 < row["unbiased"]["high"]
        assert not row["low"] < 0 < row["high"]


def test_deployable_rules_are_compared_without_replacement(result):
    found = result.metrics["deployment"]
    assert found["cap"] == np.median([len(pool) for pool in result.pools]) // 1
    assert [row["n"] for row in found["recommended"]] == [1, 2, 4, 8]
    headline = accuracies(result.metrics["verifiers"]["good"]["bon"][:4])
    assert accuracies(found["verifiers"]["good"]["bon"]) == pytest.approx(headline)
    assert accuracies(found["kinds"]["bon"]) == pytest.approx(headline)
    assert all(row["cost"] <= row["n"] for rows in found["kinds"].values() for row in rows)
    priced = evaluate(result.pools, ["good"], budgets=[8], prices={"good": 1}).metrics["deployment"]
    assert priced["kinds"]["bon"][0]["accuracy"] == pytest.approx(headline[4])
    assert priced["kinds"]["majority_vote"][0]["responses"] > 4


def test_a_verifier_does_not_depend_on_its_company(result):
    alone = evaluate(result.pools, ["tied"], cap=10).metrics["verifiers"]["tied"]
    together = result.metrics["verifiers"]["tied"]
    assert all(alone[key] == together[key] for key in alone if key != "peak")


def test_budgets_beyond_the_pools_are_counted_and_marked(result):
    metrics = evaluate(result.pools, ["good"], budgets=[10**6, 8]).metrics
    short = sum(len(pool) < 8 for pool in result.pools)
    assert metrics["data"]["budgets"] == [
        {"n": 8, "short_queries": short, "supported": True},
        {"n": 10**6, "short_queries": 60, "supported": False},
    ]
    assert not metrics["data"]["looks_curated"]
    json.dumps(metrics, allow_nan=False)


def test_known_values_of_the_gsm8k_judge(shared):
    metrics = evaluate(load_pools(shared / "data/gsm8k-test.jsonl.gz")).metrics
    found = accuracies(metrics["verifiers"]["judge"]["bon"])
    known = [0.768311, 0.878925, 0.941663, 0.980501]
    assert [found[n] for n in (1, 2, 4, 16)] == pytest.approx(known, abs=1e-6)
    assert accuracies(metrics["references"]["pass_at_n"])[16] == pytest.approx(0.987037, abs=1e-6)
    assert metrics["data"]["looks_curated"]


@pytest.mark.parametrize("kind", ["majority", "weighted"])
@pytest.mark.parametrize("n", [1, 2, 5, 12])
def test_a_simulated_vote_selects_what_a_sampler_would(kind, n):
    rng, query = np.random.default_rng(n), np.tile(np.arange(20), 20)
    answers, weights = rng.integers(0, 4, 120), rng.integers(0, 3, 120) / 4 * (kind == "weighted")
    data = simulation.FlatPools(weights, np.arange(120.0), np.full(20, 6))
    drawn = data.draw(query, n, np.random.default_rng(0))
    ballots, lead = Ballots(Vote(kind), np.full(400, 3)), Lead(Vote(kind), 400)
    for column in drawn.T:
        lead.follow(ballots.add(answers[column], weights[column]))
    given = weights if kind == "weighted" else None
    selected = simulation.vote(data, answers, given, query, n, np.random.default_rng(0))
    assert selected.tolist() == drawn[np.arange(400), lead.selected].tolist()
