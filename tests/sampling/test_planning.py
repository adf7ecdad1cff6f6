"""Plans for a generator whose responses can be drawn afresh, so that every promise is measured."""

import dataclasses
import json
import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rocjax import InputError, Pool, evaluate, load_pools, save_pools
from rocjax.sampling import Rule, Sampler, load_plan, make_plan

TESTS = Path(__file__).parents[1]
GAP = 0.7  # between the mean scores of right and wrong responses
READS_SCORE = SimpleNamespace(score=lambda prompt, texts: [float(t.split(";")[0]) for t in texts])


def draw(rate, n, rng, gap):
    """Responses whose right answer is 0. Wrong ones are scattered, and long."""
    labels = rng.random(n) < rate
    answers = np.where(labels, 0, rng.integers(1, 6, n))
    scores = gap * labels + rng.normal(size=n)
    return labels, scores, [f"{s}; the answer is {a}" for s, a in zip(scores, answers, strict=True)]


def natural_pools(queries, size, seed=0, gap=GAP):
    rng, pools = np.random.default_rng(seed), []
    for query, rate in enumerate(np.linspace(0.15, 0.85, queries)):
        labels, scores, texts = draw(rate, size, rng, gap)
        answers = [text.split()[-1] for text in texts]
        extra = {"completion_tokens": np.where(labels, 10, 30).tolist()}
        pools.append(Pool(str(query), "Q", "0", texts, answers, labels, {"v": scores}, extra=extra))
    return pools


def run_live(plan, queries, gap=GAP, **options):
    """The mean accuracy, number of responses and tokens of the plan's sampler."""
    rng, runs, labels = np.random.default_rng(1), [], []

    def generate(rate, n):
        correct, _, texts = draw(rate, n, rng, gap)
        labels.extend(correct)
        return texts

    sampler = Sampler(generate, READS_SCORE, plan, **options)
    for rate in np.linspace(0.15, 0.85, queries):
        selection = sampler(rate)
        runs.append((selection.response.endswith(" 0"), selection.cost))
    return *np.mean(runs, axis=0), np.where(labels, 10, 30).sum() / queries


@pytest.fixture(scope="module")
def pools():
    return natural_pools(120, 12)


@pytest.mark.parametrize("votes", [False, True])
def test_a_plan_from_pools_of_8_holds_on_the_generator(votes):
    large = natural_pools(200, 64)
    small = [pool.take(range(start, start + 8)) for pool in large for start in range(0, 64, 8)]
    plan = make_plan(small, budget=4, votes=votes)
    assert plan.rule.stops_early and bool(plan.rule.vote) == votes and plan.cost.mean <= 4
    accuracy, cost = np.mean(plan.rule.expected(large, "v", replace=False), axis=1)
    assert plan.accuracy.mean == pytest.approx(accuracy, abs=0.01)
    assert plan.cost.mean == pytest.approx(cost, abs=0.08)
    if not votes:
        assert plan.rule.expected(small, "v")[1].mean() > cost + 0.08  # with replacement


def test_the_command_suggests_a_vote_and_plans_one_that_a_sampler_follows(cli, tmp_path):
    pools = natural_pools(120, 12, gap=GAP / 2)
    save_pools(pools, tmp_path / "val.jsonl")
    command = ["plan", tmp_path / "val.jsonl", "--budget", 6, "--out"]
    assert "A vote would do clearly better" in cli(*command, tmp_path / "plain.json")[1]
    assert "'number' grader" in cli(*command, tmp_path / "vote.json", "--votes")[1]
    plain, vote = (load_plan(tmp_path / name) for name in ("plain.json", "vote.json"))
    assert plain.rule.vote is None and vote.accuracy.low > plain.accuracy.mean
    assert vote == make_plan(pools, budget=6, votes=True) and vote.gain.low > 0
    assert vote.accuracy.low < run_live(vote, 600, GAP / 2)[0] < vote.accuracy.high


def test_the_report_recommends_what_the_plan_chooses(pools):
    plan = make_plan(pools, budget=6, votes=True)
    (point,) = evaluate(pools, budgets=[6]).metrics["deployment"]["recommended"]
    assert point["rule"] == str(plan.rule)
    assert (point["accuracy"], point["cost"]) == pytest.approx((plan.accuracy.mean, plan.cost.mean))


def test_a_budget_in_tokens_counts_each_response_and_the_price(tmp_path):
    pools = natural_pools(300, 8, gap=2 * GAP)
    plan = make_plan(pools, budget=100, unit="tokens", prices={"v": 5}, votes=True)
    _, responses, tokens = run_live(plan, 1000, 2 * GAP, answer=lambda text: text.split()[-1])
    assert plan.rule.vote != "majority" and 80 < plan.total_cost.mean <= 100
    assert tokens + 5 * responses == pytest.approx(plan.total_cost.mean, rel=0.05)
    plan.save(tmp_path / "plan.json")
    assert load_plan(tmp_path / "plan.json") == plan


def test_a_dear_verifier_loses_to_a_cheap_one_or_to_none(pools):
    both = [p.with_scores("judge", p.labels + p.scores["v"] / 2) for p in pools]
    assert make_plan(both, budget=6).verifier == "judge"
    assert make_plan(both, budget=6, prices={"judge": 4}).verifier == "v"
    plan = make_plan(both, budget=6, prices={"judge": 4, "v": 4}, votes=True)
    assert plan.rule.vote == "majority" and "needs no verifier" in str(plan)
    selection = Sampler(lambda prompt, n: ["It is 3."] * n, None, plan)("Q")
    assert selection.answer == "3" and math.isnan(selection.score)


def test_few_queries_and_many_useless_candidates_give_a_simple_rule():
    kinds = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        pools = natural_pools(15, 8, seed, gap=0)
        pools = [p.with_scores("w", rng.normal(size=8)) for p in pools]
        kinds.append(make_plan(pools, budget=8, votes=True).rule.kind)
    assert set(kinds) <= {"majority_vote", "early_majority_vote"}


def test_a_rule_that_is_as_accurate_and_much_cheaper_is_preferred():
    perfect = [pool.with_scores("v", pool.labels) for pool in natural_pools(40, 8)]
    plan = make_plan(perfect, budget=8, verifiers=["v"])
    assert plan.rule == Rule(8, 1) and plan.cost.mean < 3


def test_the_plan_records_only_a_grader_that_reads_its_answers(pools):
    opaque = [dataclasses.replace(p, responses=[f"r{i}" for i in range(len(p))]) for p in pools]
    plan = make_plan(opaque, budget=4, votes=True)
    assert plan.grader is None and "answer=" in str(plan)
    with pytest.raises(InputError, match="Pass answer="):
        Sampler(print, READS_SCORE, plan)
    bare = [dataclasses.replace(pool, answers=None) for pool in pools]
    with pytest.raises(InputError, match=r"query '0'.*no answers to vote on"):
        make_plan(bare, budget=4, votes=True)
    read = make_plan(bare, budget=4, votes=True, grader="number")
    assert read == dataclasses.replace(plan, grader="number")


def test_limits_of_the_pools_are_said(pools, caplog):
    assert make_plan(pools, budget=40, cap=40).rule.cap <= 12
    assert "cap of 40 exceeds what the pools support" in caplog.text
    assert "more than any rule can spend" in caplog.text
    ragged = [pool.take(range(3)) for pool in pools[:10]] + pools[10:]
    make_plan(ragged, budget=6)
    assert "exceeds what 10 pools of 120 can support" in caplog.text
    assert "With only" not in caplog.text
    make_plan(pools[:3], budget=6)
    assert "With only 3 queries" in caplog.text


def test_pools_kept_to_a_quota_get_a_warning_and_no_advice_to_vote(pools, caplog):
    kept = [p.take([*np.flatnonzero(p.labels)[:4], *np.flatnonzero(1 - p.labels)]) for p in pools]
    plan = make_plan(kept, budget=4)
    assert "kept to a quota" in caplog.text and "vote" not in caplog.text
    assert make_plan(kept, budget=4, votes=True) == plan
    assert "a vote count leaks the label" in caplog.text
    with pytest.raises(InputError, match="Votes cannot be planned"):
        make_plan([dataclasses.replace(pool, scores={}) for pool in kept], budget=4, votes=True)
    assert set(evaluate(kept, budgets=[4]).metrics["deployment"]["kinds"]) == {"bon", "capped_rs"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--price", "w=1"], "no verifier 'w' to price"),
        (["--price", "v"], "NAME=COST"),
        (["--price", "v=-1"], "must be 0 or more"),
        (["--price", "v=9"], "No rule is within a budget of 4 responses"),
        (["--unit", "tokens"], "(query '1'): a budget in tokens needs"),
    ],
)
def test_a_mistake_about_costs_writes_no_plan(cli, tmp_path, flags, message):
    pools = natural_pools(3, 2)
    pools[1].extra["completion_tokens"][0] = None
    save_pools(pools, tmp_path / "val.jsonl")
    out = tmp_path / "plan.json"
    status, said = cli("plan", tmp_path / "val.jsonl", "--budget", 4, "--out", out, *flags)
    assert status == 2 and message in said and not out.exists()


def test_a_plan_of_the_first_release_loads_and_behaves_as_it_did(tmp_path):
    path = TESTS / "sampling/stored/format-1.json"
    plan = load_plan(path)
    assert plan.rule == Rule.capped(0.79, 4) and plan.baseline.rule == Rule.best_of(2)
    assert "drawing with replacement" in str(plan)
    values = plan.rule.expected(load_pools(TESTS / "evaluation/stored/pools.jsonl"), plan.verifier)
    assert np.mean(values, axis=1) == pytest.approx([plan.fitted_accuracy.mean, plan.cost.mean])
    stream = iter(["0.5;", "0.79;", "3;"])
    assert Sampler(lambda prompt, n: [next(stream)], READS_SCORE, plan)("Q").response == "0.79;"
    plan.save(tmp_path / "again.json")
    assert load_plan(tmp_path / "again.json") == plan
    again, first = (json.loads(p.read_text()) for p in (tmp_path / "again.json", path))
    assert all(again[key] == first[key] for key in first if key not in ("baseline", "rocjax_plan"))
