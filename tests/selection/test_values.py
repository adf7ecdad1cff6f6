"""Each rule's values and its sampler, against a plain loop over every order of a pool."""

import itertools
import math
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rocjax import InputError, Pool, theory
from rocjax.sampling import Rule, Sampler
from rocjax.selection.answers import find_answers
from rocjax.selection.rule import vote_of
from rocjax.selection.values import Orders, RankedPools, VoteRuns

ANSWERS = ["a", "b", "b", None, "a", "b"]
LABELS = [1, 0, 0, 0, 1, 0]
SCORES = [0.875, 0.25, 0.5, 1.0, 0.5, 0.125]
TOKENS = np.array([10.0, 40, 20, 90, 5, 30])
POOL = Pool("q", answers=ANSWERS, labels=LABELS, scores={"v": SCORES})
RULES = [
    Rule(3),
    Rule(4, 0.8),
    Rule(4, vote="majority"),
    Rule(5, vote="majority", confidence=0.8),
    Rule(4, vote="weighted"),
    Rule(5, vote="weighted", quantiles=(0.2, 0.5, 0.9), confidence=0.75),
    Rule(4, vote="combined", alpha=0.7),
    Rule(6, vote="combined", alpha=0.3, confidence=0.68),
    Rule(5, 0.9, vote="combined", alpha=0.7),
    Rule(9, 3, vote="majority"),
]


def support(rule, rows):
    scores = [SCORES[row] for row in rows]
    if rule.vote == "combined":
        return max(scores) + rule.alpha * math.log(len(rows))
    if rule.quantiles:
        return sum(np.mean(np.array(rule.quantiles) <= score) for score in scores)
    return len(rows) if rule.vote == "majority" else sum(scores)


def by_definition(rule, order):
    """The selected row, and the rows that were drawn."""
    for drawn in (order[: n + 1] for n in range(min(rule.cap, len(order)))):
        counts = Counter(ANSWERS[row] for row in drawn if ANSWERS[row])
        rows, level, confidence = drawn, -math.inf, 0
        if not rule.vote:
            level = SCORES[drawn[-1]]
        elif counts:
            groups = [[row for row in drawn if ANSWERS[row] == answer] for answer in counts]
            rows = max(groups, key=lambda group: support(rule, group))
            level, votes = support(rule, rows), counts.pop(ANSWERS[rows[0]])
            flips = votes + max(counts.values(), default=0) + 1
            confidence = sum(math.comb(flips, heads) for heads in range(votes + 1)) / 2**flips
        if level >= (rule.threshold or math.inf) or confidence >= (rule.confidence or 1):
            break
    return rows[0] if rule.vote == "majority" else max(rows, key=SCORES.__getitem__), drawn


def enumerated(rule, orders):
    runs = [by_definition(rule, order) for order in orders]
    return np.mean([(LABELS[row], len(d), TOKENS[list(d)].sum()) for row, d in runs], axis=0)


@pytest.mark.parametrize("rule", RULES, ids=str)
def test_values_are_the_mean_over_the_orders_of_the_pool(rule):
    if rule.vote:
        orders = Orders([POOL], find_answers([POOL]), rule.cap, [TOKENS], most_orders=40_000)
        runs = VoteRuns(orders, vote_of(rule), "v", [rule.confidence or 0.6])
        stop = [(rule.threshold, rule.confidence)]
        values = runs.early(stop, [rule.cap]) if rule.stops_early else runs.fixed(np.r_[rule.cap])
    elif rule.stops_early:
        values = RankedPools([POOL], "v", [TOKENS]).capped_rs(np.r_[rule.threshold], [rule.cap])
    else:
        values = RankedPools([POOL], "v", [TOKENS]).best_of(np.r_[rule.cap])
    truth = enumerated(rule, itertools.permutations(range(6)))
    close = {"rel": 0.015, "abs": 0.01} if rule.vote else {}
    assert np.ravel(values) == pytest.approx(truth, **close)
    assert np.ravel(rule.expected([POOL], "v", replace=False)) == pytest.approx(truth[:2], **close)


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule.cap == 4], ids=str)
def test_values_with_replacement_are_the_mean_over_all_sequences(rule):
    truth = enumerated(rule, itertools.product(range(6), repeat=4))
    assert np.ravel(rule.expected([POOL], "v")) == pytest.approx(truth[:2], abs=0.012)


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("batch_size", [None, 2])
def test_the_sampler_follows_the_definition_in_every_order(rule, batch_size):
    verifier = SimpleNamespace(score=lambda prompt, rows: [SCORES[row] for row in rows])
    for order in itertools.islice(itertools.permutations(range(6)), 0, None, 7):
        stream = iter(order)
        selection = Sampler(
            lambda prompt, n, stream=stream: list(itertools.islice(stream, n)),
            verifier,
            rule,
            batch_size,
            answer=ANSWERS.__getitem__,
        )("Q")
        row, drawn = by_definition(rule, order)
        assert selection.response == row
        assert selection.answer == (ANSWERS[row] if rule.vote else None)
        assert selection.cost == min(len(drawn) + (len(drawn) % 2 if batch_size else 0), rule.cap)


@given(st.lists(st.tuples(st.integers(0, 3), st.booleans()), min_size=1, max_size=5), st.data())
def test_capped_rs_without_replacement_matches_enumeration(pool, data):
    threshold, cap = data.draw(st.integers(0, 4)), data.draw(st.integers(1, 7))
    runs = []
    for order in itertools.permutations(pool):
        passed = [(y, i + 1) for i, (s, y) in enumerate(order[:cap]) if s >= threshold]
        runs.append(passed[0] if passed else (max(order[:cap], key=lambda r: r[0])[1], cap))
    found = theory.capped_rs(*zip(*pool, strict=True), threshold, cap, replace=False)
    assert found == pytest.approx(np.mean(runs, axis=0))


def test_a_vote_that_runs_out_of_a_pool_uses_it_whole_and_pays_its_cap():
    short = Pool("short", answers=["a", None], labels=[1, 0], scores={"v": [0, 1]})
    rule = Rule(5, vote="combined", alpha=1, confidence=0.8)
    accuracy, cost = rule.expected([short, POOL], "v", replace=False)
    assert (accuracy[0], cost[0]) == (1, 5) and cost[1] < 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vote": "majorty"}, "Did you mean 'majority'"),
        ({"vote": "combined"}, "needs an alpha"),
        ({"vote": "combined", "alpha": -1}, "needs an alpha"),
        ({"alpha": 1}, "No other rule"),
        ({"confidence": 0.9}, "needs a vote"),
        ({"vote": "majority", "confidence": 95}, "between 0.5 and 1"),
        ({"vote": "weighted", "quantiles": [2, 1]}, "rising"),
    ],
)
def test_a_rule_refuses_settings_that_it_would_ignore_or_misread(settings, message):
    with pytest.raises(InputError, match=message):
        Rule(4, **settings)


def test_a_weighted_vote_refuses_to_add_up_negative_scores():
    with pytest.raises(InputError, match="quantiles"):
        Rule(2, vote="weighted").expected([POOL.with_scores("v", -np.array(SCORES))], "v")
