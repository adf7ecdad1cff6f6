"""Each selection method at each budget: its exact accuracy on every query, beside a simulation."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rocjax.evaluation.statistics import simulation
from rocjax.evaluation.statistics.simulation import FlatPools, Floats, Ints, Values
from rocjax.selection.answers import Answers
from rocjax.selection.votes import in_unit_range, weighted_vote
from rocjax.support.averaging import Averaging
from rocjax.support.intervals import exact_interval, student_interval
from rocjax.theory import Ranking

MAX_SIMULATED = 4096
HARD_QUERY = 0.01  # the paper halves the threshold where the base rate is below this
_RUNS, _DRAWS = 20_000, 4_000_000  # the most that one simulated point spends, over all queries


@dataclass(frozen=True)
class Method:
    """A method's name in a report, and what it knows that no deployment does."""

    title: str
    oracle: str | None = None


METHODS = {
    "bon_with_replacement": Method("BoN"),
    "rs": Method("per-query RS", "each query's own score distribution"),
    "one_threshold_rs": Method("one-threshold RS"),
    "two_tier_rs": Method("two-tier RS", "the labels, to tell which queries are hard"),
    "capped_rs": Method("capped RS"),
    "weighted_vote": Method("score-weighted vote"),
    "majority_vote": Method("majority vote"),
    "pass_at_n_with_replacement": Method("pass@N", "the labels, as a perfect verifier"),
}


@dataclass(frozen=True)
class Simulated:
    """Simulated runs' mean with its exact interval (for rewards Student's), and its cost."""

    accuracy: float
    low: float
    high: float
    cost: float
    runs: int


@dataclass(frozen=True)
class Difference:
    """A paired difference of two accuracies, with its interval."""

    difference: float
    low: float
    high: float


@dataclass(frozen=True)
class Point:
    """One method at budget `n`, averaged over queries. What does not apply to it is None."""

    n: int
    accuracy: float
    low: float
    high: float
    over_bon: Difference | None = None
    thresholds: list[float | None] | None = None  # two neighbours; None in the list is infinity
    share_at_higher: float | None = None
    chosen_on_these_pools: bool | None = None
    simulated: Simulated | None = None
    one_run: Simulated | None = None  # one run for each query, which is the paper's experiment


@dataclass(frozen=True, eq=False)
class PerQuery:
    """A `Point` before it is averaged: the accuracy of each query."""

    method: str
    n: int
    accuracy: Floats
    runs: tuple[Simulated, Simulated] | None = None
    thresholds: list[float | None] | None = None
    share_at_higher: float | None = None


def with_verifier(
    data: FlatPools,
    ranking: Ranking,
    answers: Answers | None,
    budgets: Sequence[int],
    cap: int,
    rng: Generator,
) -> Iterator[PerQuery]:
    """Every method that uses a verifier. Two tiers need labels, to tell which queries are hard."""
    yield from _best_of_n(data, ranking, budgets, rng)
    yield from _per_query_rs(data, ranking, budgets, rng)
    for method in ("one_threshold_rs", "two_tier_rs")[: 1 if data.graded else 2]:
        yield from _shared_threshold_rs(method, data, ranking, budgets, math.inf, rng)
    yield from _shared_threshold_rs("capped_rs", data, ranking, budgets, cap, rng)
    yield from votes("weighted_vote", data, answers, budgets, rng)


def _best_of_n(
    data: FlatPools, ranking: Ranking, budgets: Sequence[int], rng: Generator
) -> Iterator[PerQuery]:
    """BoN without replacement, and with it."""
    distinct, repeated = ranking.bon(budgets, replace=False), ranking.bon(budgets)
    for i, n in enumerate(budgets):
        query = _runs(data, data.sizes.mean())
        correct = simulation.best_of_distinct(data, query, n, rng)
        draws = np.minimum(data.sizes[query], n)
        yield PerQuery("bon", n, distinct[:, i], _simulated(data, correct, draws))
        runs = None
        if n <= MAX_SIMULATED:
            runs = _simulated(data, *simulation.reject(data, _runs(data, n), np.inf, rng, cap=n))
        yield PerQuery("bon_with_replacement", n, repeated[:, i], runs)


def _per_query_rs(
    data: FlatPools, ranking: Ranking, budgets: Sequence[int], rng: Generator
) -> Iterator[PerQuery]:
    """RS with each query's threshold set so that it costs the budget."""
    for n, accuracy in zip(budgets, ranking.rs(budgets).T, strict=True):
        runs = None
        if n <= MAX_SIMULATED:
            query = _runs(data, n)
            threshold, chance = simulation.rule_for_cost(data, n)
            drawn = simulation.reject(data, query, threshold[query], rng, tie_chance=chance[query])
            runs = _simulated(data, *drawn)
        yield PerQuery("rs", n, accuracy, runs)


def _shared_threshold_rs(
    method: str,
    data: FlatPools,
    ranking: Ranking,
    budgets: Sequence[int],
    cap: float,
    rng: Generator,
) -> Iterator[PerQuery]:
    """RS with one number to set for all queries, at each budget that it can spend exactly."""
    ordered = np.sort(data.scores)
    hard = (ranking.base_rate[:, None] < HARD_QUERY) & (method == "two_tier_rs")
    unit_range = in_unit_range(data.scores)

    def thresholds(settings: Floats) -> Floats:
        """`[queries, settings]`. Two-tier RS halves the threshold of a hard query."""
        halved = settings / 2 if unit_range else ordered[np.searchsorted(ordered, settings) // 2]
        return np.where(hard & np.isfinite(settings), halved, settings)

    def exact(settings: Floats) -> tuple[Floats, Floats]:
        """Each query's accuracy and cost."""
        if cap < math.inf:
            return ranking.capped_rs(thresholds(settings), int(cap), per_pool=True)
        share, precision = ranking.acceptance(thresholds(settings), per_pool=True)
        with np.errstate(divide="ignore"):
            return precision, 1 / share

    candidates = np.append(np.unique(ordered), np.inf)
    for n, pair, share in _at_mean_cost(lambda at: exact(at)[1].mean(axis=0), candidates, budgets):
        runs = None
        if n <= MAX_SIMULATED:
            query = _runs(data, n)
            threshold = thresholds(pair)[query, (rng.random(len(query)) < share).astype(np.intp)]
            runs = _simulated(data, *simulation.reject(data, query, threshold, rng, cap=cap))
        stored = [float(t) if np.isfinite(t) else None for t in pair]
        yield PerQuery(method, n, exact(pair)[0] @ [1 - share, share], runs, stored, share)


def votes(
    method: str, data: FlatPools, answers: Answers | None, budgets: Sequence[int], rng: Generator
) -> Iterator[PerQuery]:
    """The majority or the score-weighted vote with replacement. They have no closed form."""
    if answers is None:
        return
    numbers = np.concatenate(answers.numbers)
    weights = None if method == "majority_vote" else weighted_vote(data.scores).values(data.scores)
    for n in budgets:
        if n <= MAX_SIMULATED:
            correct = simulation.vote(data, numbers, weights, _runs(data, n), n, rng)
            accuracy = correct.reshape(-1, len(data.sizes)).mean(axis=0)
            # A vote of one is a random pick, and a reader should not find noise on the base rate.
            yield PerQuery(method, n, accuracy if n > 1 else data.total() / data.sizes)


def average(
    runs: Sequence[Sequence[PerQuery]], keys: Sequence[str], averaging: Averaging
) -> dict[str, list[Point]]:
    """Average over runs and queries, by method, at the budgets that every run can spend.

    A method that draws with replacement is set against BoN. Thresholds and simulations are those
    of one run, so several have none.
    """
    by_run = [{(found.method, found.n): found for found in run} for run in runs]
    shared = [key for key in by_run[0] if all(key in run for run in by_run)]

    def stacked(points: Sequence[tuple[str, int]]) -> Floats:
        return np.array([np.column_stack([run[at].accuracy for at in points]) for run in by_run])

    gains = {}
    if "bon" in keys:
        rivals = [key for key in shared if key[0] not in ("bon", "bon_with_replacement")]
        bon = stacked([("bon_with_replacement", n) for _, n in rivals])
        gaps = np.transpose(averaging.gap(stacked(rivals), bon)).tolist()
        gains = {key: Difference(*gap) for key, gap in zip(rivals, gaps, strict=True)}
    curves: dict[str, list[Point]] = {key: [] for key in keys}
    means = np.transpose(averaging.mean(stacked(shared))).tolist()
    for key, (mean, low, high) in zip(shared, means, strict=True):
        found, single = by_run[0][key], len(runs) == 1
        setting = (found.thresholds, found.share_at_higher) if single else (None, None)
        fitted, simulated = True if found.thresholds else None, found.runs if single else None
        point = Point(found.n, mean, low, high, gains.get(key), *setting, fitted, *simulated or ())
        curves[found.method].append(point)
    return curves


def _at_mean_cost(
    mean_cost: Callable[[Floats], Floats], candidates: Floats, budgets: Sequence[int]
) -> Iterator[tuple[int, Floats, float]]:
    """Yield each budget, two neighbouring settings, and the share of runs that use the higher.

    Cost jumps from one score to the next, most of all where scores tie. A coin tossed before each
    run spends the budget exactly, and a deployment can toss it too. A budget is left out if some
    query would never stop, or if it is above the cap.
    """
    targets = np.asarray(budgets, dtype=np.float64)
    last = len(candidates) - 1
    lower = np.zeros(len(targets), np.intp)
    for bit in reversed(range(last.bit_length())):
        probe = np.minimum(lower + 2**bit, last)
        lower = np.where(mean_cost(candidates[probe]) <= targets * (1 + 1e-12), probe, lower)
    for n, index in zip(budgets, lower.tolist(), strict=True):
        pair = candidates[[index, min(index + 1, last)]]
        below, above = mean_cost(pair)
        if math.isclose(below, n, rel_tol=1e-9):
            yield n, pair[[0, 0]], 0.0
        elif n < above < math.inf:
            yield n, pair, float((n - below) / (above - below))


def _runs(data: FlatPools, cost: float) -> Ints:
    """The query of each run: whole rounds over all queries, as many as are quick."""
    queries = len(data.sizes)
    return np.tile(np.arange(queries), math.ceil(min(_RUNS, _DRAWS / cost) / queries))


def _simulated(data: FlatPools, selected: Values, draws: Ints) -> tuple[Simulated, Simulated]:
    """All rounds together, and the first alone."""

    def first(runs: int) -> Simulated:
        if not data.graded:
            accuracy, low, high = exact_interval(selected[:runs].sum(), runs)
        elif runs > 1:
            accuracy, low, high = student_interval(selected[:runs])
        else:
            accuracy, low, high = map(float, (selected[0], data.values.min(), data.values.max()))
        return Simulated(accuracy, low, high, float(draws[:runs].mean()), runs)

    return first(len(selected)), first(len(data.sizes))
