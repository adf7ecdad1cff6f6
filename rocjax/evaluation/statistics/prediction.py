"""How far a pool's ROC curve can be trusted: on responses it has not seen, and at the origin."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rocjax.evaluation.statistics import simulation
from rocjax.evaluation.statistics.simulation import Bools, FlatPools, Floats
from rocjax.support.averaging import Averaging
from rocjax.support.intervals import Interval, exact_interval
from rocjax.theory import Ranking, rank_ragged


@dataclass(frozen=True)
class Unbiased:
    """The error that is left when the prediction allows for the half pool's small size."""

    error: float
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class HeldOut:
    """The error of predicting one half of each pool from the other, at budget `n`.

    `error` takes the half pool for the generator. It is `pool_bias` + `unbiased.error`.
    """

    n: int
    cost: float | None = None  # what RS spent; BoN spends `n`
    queries: int
    predicted: float
    measured: float
    error: float
    low: float
    high: float
    query_error: float
    query_noise: float
    unbiased: Unbiased | None = None
    pool_bias: float | None = None


@dataclass(frozen=True)
class Accuracy:
    """A mean accuracy with its interval."""

    accuracy: float
    low: float
    high: float


@dataclass(frozen=True)
class OriginSlope:
    """The medians of the queries' T'(0) and of its bounds. None is infinity, which JSON lacks."""

    median: float | None
    low: float | None
    high: float | None
    responses: float
    unbounded_queries: int


@dataclass(frozen=True)
class Limit:
    """The high-compute limit from two depths. There is no slope if no pool has both classes."""

    from_top_1: Accuracy
    from_top_sqrt_k: Accuracy
    origin_slope: OriginSlope | None


class Prediction(NamedTuple):
    """One rule on each query: what one half of its pool predicts, and what the other shows.

    `plain` takes the half pool for the generator, and `unbiased` does not. Each is `[3, queries]`:
    the predicted mean, the runs' total value, and their number. `variance` is that of one run.
    """

    plain: Floats
    unbiased: Floats
    variance: Floats
    cost: float | None = None


Predictions = dict[tuple[str, int], Prediction]


def predict_halves(
    data: FlatPools, budgets: Sequence[int], rng: Generator, seed: int
) -> Predictions:
    """Predict by the paper's formulas from one half of each pool, and measure on the other.

    The measurement uses each response once: BoN on disjoint runs of N, and RS by passing the
    second half through the first half's threshold. A query counts at a budget if its second half
    is that large and, for RS, holds an accepted response.
    """
    seen, unseen = simulation.halves(data, rng)
    ranking = rank_ragged(*seen.split(), graded=data.graded)
    centre, squares = float(data.values.mean()), None
    if data.graded:
        centred = replace(seen, values=(seen.values - centre) ** 2)
        squares = rank_ragged(*centred.split(), graded=True)

    def predict(rule: Callable[[Ranking, int], Floats], n: int) -> tuple[Floats, Floats]:
        """The mean and the variance of one run's value."""
        mean = rule(ranking, n)
        if squares is None:
            return mean, mean * (1 - mean)
        return mean, np.maximum(rule(squares, n) - (mean - centre) ** 2, 0)

    found, untied = {}, _untied(seen, unseen, seed)
    for n in (n for n in budgets if n <= unseen.sizes.max()):
        (mean, variance), blocks = predict(Ranking.bon, n), simulation.best_of_blocks(unseen, n)
        unbiased = np.array([ranking.bon(n, replace=False), *blocks])
        found["bon", n] = Prediction(np.array([mean, *blocks]), unbiased, variance)

        threshold, chance = simulation.rule_for_cost(seen, n)
        if n == 1:  # accept everything, also below the lowest score of the first half
            threshold = np.full_like(threshold, -np.inf)
        pool, large = unseen.pool_index, unseen.sizes >= n
        accepted = simulation.accepts(unseen.scores, threshold[pool], chance[pool], rng)
        accepted &= large[pool]
        if accepted.any():
            (mean, variance), stops = predict(Ranking.rs, n), unseen.count(accepted)
            cost = float(unseen.sizes[large].sum() / stops.sum())
            plain = np.array([mean, unseen.total(accepted), stops])
            found["rs", n] = Prediction(plain, np.array(_unbiased_rs(*untied, n)), variance, cost)
    return found


def _untied(seen: FlatPools, unseen: FlatPools, seed: int) -> tuple[FlatPools, FlatPools]:
    """Both halves with the scores' order in place of the scores, and ties broken at random."""
    scores = np.concatenate([seen.scores, unseen.scores])
    ranks = np.empty(len(scores))
    order = np.lexsort((np.random.default_rng(seed).random(len(scores)), scores))
    ranks[order] = np.arange(len(ranks))
    first, second = np.split(ranks, [len(seen.scores)])
    return replace(seen, scores=first), replace(unseen, scores=second)


def _unbiased_rs(seen: FlatPools, unseen: FlatPools, n: int) -> tuple[Floats, Floats, Floats]:
    """Each query's predicted precision, and its correct and its accepted unseen responses.

    The threshold is the best response below the top K/n. Those above it are then a fair sample of
    what it accepts, which they are not if the threshold is the last of them.
    """
    top = np.maximum(seen.sizes // n, 1)
    below = seen.descending[seen.starts + np.minimum(top, seen.sizes - 1)]
    threshold = np.where(top < seen.sizes, below, -1)
    predicted = seen.total(seen.scores > threshold[seen.pool_index]) / top
    accepted = unseen.scores > threshold[unseen.pool_index]
    accepted &= (unseen.sizes >= n)[unseen.pool_index]
    return predicted, unseen.total(accepted), unseen.count(accepted)


def held_out(runs: Sequence[Predictions], averaging: Averaging) -> dict[str, list[HeldOut]]:
    """Average the errors over runs and queries, by method."""
    found: dict[str, list[HeldOut]] = {"bon": [], "rs": []}
    for method, n in (key for key in runs[0] if all(key in run for run in runs)):
        plain, unbiased, variance, costs = zip(*(run[method, n] for run in runs), strict=True)
        predicted, total, count = np.swapaxes(plain, 0, 1)
        used, measured = count > 0, total / np.maximum(count, 1)
        error, left = _error(plain, averaging), None
        if np.array(unbiased)[:, 2].any(axis=1).all():
            left = Unbiased(*_error(unbiased, averaging))
        errors = HeldOut(
            n=n,
            cost=None if method == "bon" else float(np.mean(costs)),
            queries=int(used.any(axis=0).sum()),
            predicted=float(predicted.mean(axis=1, where=used).mean()),
            measured=float(measured.mean(axis=1, where=used).mean()),
            error=error.mean,
            low=error.low,
            high=error.high,
            query_error=float(np.sqrt(np.mean((predicted - measured)[used] ** 2))),
            # What the runs alone would scatter by, if each prediction were exactly right.
            query_noise=float(np.sqrt(np.mean(np.array(variance)[used] / count[used]))),
            unbiased=left,
            pool_bias=error.mean - left.error if left else None,
        )
        found[method].append(errors)
    return found


def _error(runs: Sequence[Floats], averaging: Averaging) -> Interval:
    """Predicted minus measured, where each run has its mean over the queries that it measured."""
    predicted, total, count = np.swapaxes(runs, 0, 1)
    kept = (count > 0).any(axis=0)
    both = np.array([predicted, total / np.maximum(count, 1)])[..., kept]
    used = count[:, kept] > 0
    # A ratio's linear approximation has that mean, and changes no run that measured all queries.
    mean, share = both.mean(axis=2, where=used, keepdims=True), used.mean(axis=1, keepdims=True)
    return averaging.among(kept).gap(*mean + used * (both - mean) / share)


def near_origin(data: FlatPools) -> tuple[Interval, Interval, Floats]:
    """Estimate each query's high-compute limit and T'(0) from its top √K responses.

    The limit is their precision, with its exact interval, and T'(0) is the odds of that over the
    odds of the base rate: NaN for a pool with one class. Responses tied with the last one count
    too, and the third result is how many counted.
    """
    top = _top_responses(data)
    limit = exact_interval(data.total(top), data.count(top))
    base = data.total() / data.sizes
    base[(base == 0) | (base == 1)] = np.nan
    with np.errstate(divide="ignore"):
        slope = Interval(*(p / (1 - p) * (1 - base) / base for p in limit))
    return limit, slope, data.count(top)


def _top_responses(data: FlatPools) -> Bools:
    last = data.descending[data.starts + np.ceil(np.sqrt(data.sizes)).astype(np.intp) - 1]
    return data.scores >= last[data.pool_index]


def limit(runs: Sequence[FlatPools], averaging: Averaging) -> Limit:
    """The data set's limit from two depths, and what a typical query tells about T'(0)."""
    depths = []
    for data in runs:
        top = _top_responses(data)
        best = data.scores == data.descending[data.starts][data.pool_index]
        depths.append(
            np.column_stack([data.total(flags) / data.count(flags) for flags in (best, top)])
        )
    top_1, top_sqrt_k = (Accuracy(*row) for row in np.transpose(averaging.mean(depths)).tolist())
    if runs[0].graded:
        return Limit(top_1, top_sqrt_k, None)
    *slope, counted = np.hstack([[*slope, counted] for _, slope, counted in map(near_origin, runs)])
    mixed = ~np.isnan(slope[0])
    if not mixed.any():
        return Limit(top_1, top_sqrt_k, None)
    medians = [float(np.quantile(part[mixed], 0.5, method="lower")) for part in slope]
    median, low, high = (value if np.isfinite(value) else None for value in medians)
    responses, unbounded = float(np.median(counted[mixed])), int(np.isinf(slope[2][mixed]).sum())
    typical = OriginSlope(median, low, high, responses, round(unbounded / len(runs)))
    return Limit(top_1, top_sqrt_k, typical)
