"""Intervals and tests over queries. The first axis is the query, unless seeds come before it."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from rocjax.support.errors import InputError

LEVEL = 0.95
EXACT_LEVEL = 0.9
RESAMPLES = 2000
UNBOUNDED = (-math.inf, math.inf)
_BLOCK = 2_000_000
_MOST_KEPT = 20_000  # queries, whose resamples take 40 MB
_ROUNDING = 1e-6  # of values that were computed in float32


class Interval(NamedTuple):
    """An estimate and its bounds: three floats, or three arrays of one shape."""

    mean: Any
    low: Any
    high: Any


def mean_interval(
    values: ArrayLike,
    *,
    level: float = LEVEL,
    bounds: tuple[float, float] = (0.0, 1.0),
    seed: int = 0,
    groups: ArrayLike | None = None,
) -> Interval:
    """Return the mean over queries with its bootstrap interval.

    The percentiles are widened as Student's t widens a normal interval, because the plain ones
    cover too rarely on few queries.

    Args:
        values: `[queries, ...]`. All columns share the same resamples.
        level: The coverage.
        bounds: The interval to return for a single query, which says nothing about the others.
            For values with no known range, give `(-math.inf, math.inf)`. The interval is then
            never narrower than Student's.
        seed: Seeds the resampling.
        groups: `[queries]` labels. Rows with one label, such as repeats of a prompt, are one unit.

    Returns:
        The mean and its bounds, each a number or of shape `[...]`.

    Examples:
        >>> mean_interval([0.25, 0.25, 0.25])
        Interval(mean=0.25, low=0.25, high=0.25)
    """
    array = _per_query(values)
    tail = _tail(level)
    columns = array.reshape(len(array), -1)
    mean = columns.mean(axis=0)
    centred, sizes = _sums(columns - mean, groups), _sums(np.ones((len(array), 1)), groups)
    if (queries := len(sizes)) == 1:
        low, high = np.full_like(mean, bounds[0]), np.full_like(mean, bounds[1])
    else:
        resamples = resample_counts(queries, seed)
        shifts = np.concatenate([counts @ centred / (counts @ sizes) for counts in resamples])
        reach = np.sqrt(queries / (queries - 1)) * scipy.special.stdtrit(queries - 1, tail)
        tail = scipy.special.ndtr(reach)
        down, up = np.quantile(shifts, [tail, 1 - tail], axis=0)
        # Rounding must not push a bound past the data or across the mean.
        low = np.minimum(np.maximum(mean + down, columns.min(axis=0)), mean)
        high = np.maximum(np.minimum(mean + up, columns.max(axis=0)), mean)
        if tuple(bounds) == UNBOUNDED:
            # No resample passes the data's extremes, as the mean of few queries well may.
            margin = -reach * np.linalg.norm(centred, axis=0) / len(array)
            low, high = np.minimum(low, mean - margin), np.maximum(high, mean + margin)
    return _shaped(array.shape[1:], mean, low, high)


def paired_interval(
    first: ArrayLike,
    second: ArrayLike,
    *,
    level: float = LEVEL,
    bounds: tuple[float, float] = (0.0, 1.0),
    seed: int = 0,
    groups: ArrayLike | None = None,
) -> Interval:
    """Return the mean of `first - second`, two accuracies for each query, with its interval.

    The interval holds for one comparison named in advance. For the best of many, see
    `adjusted_p_values`.

    Args:
        first: `[queries, ...]`, accuracies or rewards.
        second: The values to subtract, of the same shape and for the same queries.
        level: The coverage.
        bounds: The range of the values, which gives the interval for a single query.
        seed: Seeds the resampling.
        groups: `[queries]` labels. Rows with one label, such as repeats of a prompt, are one unit.

    Returns:
        The mean difference and its bounds, each a number or of shape `[...]`.
    """
    sides = _per_query(first)[None], _per_query(second)[None]
    return paired_seeds_interval(*sides, level=level, bounds=bounds, seed=seed, groups=groups)


def seeds_interval(
    values: ArrayLike,
    *,
    level: float = LEVEL,
    bounds: tuple[float, float] = (0.0, 1.0),
    seed: int = 0,
    groups: ArrayLike | None = None,
) -> Interval:
    """Return the mean over seeds and queries, with an interval for new seeds on new queries.

    Every seed is measured on the same queries, so this is a crossed design with random effects.
    The interval over queries and Student's interval over the seeds' means are added in squares,
    less the interaction of seed and query, which both contain. Each keeps its own quantile,
    because pooled degrees of freedom cover too rarely with three seeds. The result errs on the
    wide side, and is never narrower than the interval over queries.

    Args:
        values: `[seeds, queries, ...]`. One seed gives `mean_interval`, which counts no seeds.
        level: The coverage.
        bounds: The range of the values, to which the interval is cut unless some lie outside it.
            For rewards with no known range, give infinities.
        seed: Seeds the resampling of the queries.
        groups: `[queries]` labels. Rows with one label, such as repeats of a prompt, are one unit.

    Returns:
        The mean and its bounds, each a number or of shape `[...]`.
    """
    return _with_seeds([_by_seed(values)], level, bounds, seed, groups)


def paired_seeds_interval(
    first: ArrayLike,
    second: ArrayLike,
    *,
    level: float = LEVEL,
    bounds: tuple[float, float] = (0.0, 1.0),
    seed: int = 0,
    groups: ArrayLike | None = None,
) -> Interval:
    """Return `seeds_interval` of `first - second`, paired by query.

    Sides with equally many seeds are paired by seed too, in their order. That takes out what runs
    with one seed share, and is also valid if they share nothing. Otherwise each side adds its
    variation between seeds, which is none for a side with one.

    Args:
        first: `[seeds, queries, ...]`, accuracies or rewards.
        second: The values to subtract, for the same queries.
        level: The coverage.
        bounds: The range of the values. For rewards with no known range, give infinities.
        seed: Seeds the resampling of the queries.
        groups: `[queries]` labels. Rows with one label, such as repeats of a prompt, are one unit.

    Returns:
        The mean difference and its bounds, each a number or of shape `[...]`.
    """
    a, b = _by_seed(first), _by_seed(second)
    if a.shape[1:] != b.shape[1:]:
        raise InputError(
            f"Paired values need one shape, but these have {a.shape[1:]} and {b.shape[1:]}."
        )
    terms, reach = [a - b] if len(a) == len(b) else [a, -b], bounds[1] - bounds[0]
    return _with_seeds(terms, level, (-reach, reach), seed, groups)


def seeds_note(counts: Iterable[int]) -> str:
    """Say what the intervals count, given the number of seeds in each row."""
    several = {count > 1 for count in counts}
    if True not in several:
        return "Intervals are 95% over queries, and do not count the variation between seeds."
    note = "A row of several seeds is their mean, and its 95% intervals count queries and seeds."
    return note + " The other rows' do not count seeds." * (False in several)


def _with_seeds(
    terms: list[NDArray[np.float64]],
    level: float,
    bounds: tuple[float, float],
    seed: int,
    groups: ArrayLike | None,
) -> Interval:
    """The interval of a sum of `[seeds, queries, ...]` terms whose seeds are independent."""
    by_query = np.sum([term.mean(0) for term in terms], axis=0)
    variances = [_seed_margin(term, level) ** 2 for term in terms if len(term) > 1]
    checked = terms[0] if len(terms) == 1 else by_query
    if variances and (
        checked.min() < bounds[0] - _ROUNDING or checked.max() > bounds[1] + _ROUNDING
    ):
        bounds = UNBOUNDED
    found = mean_interval(by_query, level=level, bounds=bounds, seed=seed, groups=groups)
    if not variances:
        return found
    margin = np.sqrt(sum(variances))
    low = np.maximum(found.mean - np.hypot(found.mean - found.low, margin), bounds[0])
    high = np.minimum(found.mean + np.hypot(found.high - found.mean, margin), bounds[1])
    return _shaped(by_query.shape[1:], np.asarray(found.mean), low, high)


def _seed_margin(values: NDArray[np.float64], level: float) -> NDArray[np.float64]:
    """What the seeds of `[seeds, queries, ...]` add, in squares, to an interval over queries."""
    seeds, queries = values.shape[:2]
    between = values.mean(1).var(0, ddof=1) / seeds
    centred = values - values.mean(0)
    interaction = centred.var(1).sum(0) / ((seeds - 1) * seeds * max(queries - 1, 1))
    tail = _tail(level)
    extra = (
        scipy.special.stdtrit(seeds - 1, tail) ** 2 * between
        - scipy.special.ndtri(tail) ** 2 * interaction
    )
    return np.sqrt(np.maximum(extra, 0))


def exact_interval(correct: ArrayLike, runs: ArrayLike, *, level: float = EXACT_LEVEL) -> Interval:
    """Return the share of correct runs with its exact (Clopper-Pearson) interval.

    Args:
        correct: How many runs were correct, as a number or an array.
        runs: How many runs there were. It broadcasts against `correct`.
        level: The coverage.

    Returns:
        The share and its bounds, each a number or of the arguments' common shape.

    Examples:
        >>> round(exact_interval(0, 10).high, 4)
        0.2589
    """
    k, n = np.broadcast_arrays(np.asarray(correct, float), np.asarray(runs, float))
    if not np.all((k >= 0) & (k <= n) & (n > 0)):
        raise InputError("An exact interval needs 0 <= correct <= runs, and at least one run.")
    tail = _tail(level)
    low = np.where(k > 0, scipy.special.betaincinv(k, n - k + 1, tail), 0.0)
    high = np.where(k < n, scipy.special.betaincinv(k + 1, n - k, 1 - tail), 1.0)
    return _shaped(k.shape, k / n, low, high)


def student_interval(values: NDArray[np.float64], *, level: float = EXACT_LEVEL) -> Interval:
    """The mean of at least two runs' rewards, with Student's interval."""
    error = values.std(ddof=1) / len(values) ** 0.5
    mean, margin = (
        float(values.mean()),
        -float(scipy.special.stdtrit(len(values) - 1, _tail(level)) * error),
    )
    return Interval(mean, mean - margin, mean + margin)


def adjusted_p_values(
    values: ArrayLike, *, seed: int = 0, groups: ArrayLike | None = None
) -> NDArray[np.float64]:
    """Test every pair of columns for equal means, allowing for how many pairs there are.

    Each pair's standardised difference is compared with the largest one over all pairs and sets
    when the signs of the queries are flipped at random. So a pair may be picked after looking at
    the results, such as the best verifier and the runner-up.

    Args:
        values: `[queries, ..., columns]`. Pairs are formed along the last axis.
        seed: Seeds the flips.
        groups: `[queries]` labels. Rows with one label, such as repeats of a prompt, are one unit.

    Returns:
        `[..., columns, columns]` two-sided p-values.
    """
    array = _per_query(values)
    if array.ndim < 2:
        raise InputError("Comparing columns needs an array of [queries, ..., columns].")
    array = _sums(array, groups)
    queries, width = len(array), array.shape[-1]
    sets = array.reshape(queries, -1, width)
    flat = sets.reshape(queries, -1)
    rng = np.random.default_rng(seed)
    signs = (rng.integers(0, 2, (rows, queries), np.int8) * 2.0 - 1 for rows in _blocks(queries))
    flipped = np.concatenate([block @ flat for block in signs]).reshape(RESAMPLES, -1, width)
    observed = np.zeros((sets.shape[1], width, width))
    largest = np.zeros(RESAMPLES)
    for i in range(width):
        gaps = sets[:, :, i, None] - sets
        norm = np.sqrt(np.square(gaps).sum(axis=0))
        # Columns that differ by rounding alone are equal.
        norm[norm < 1e-9] = np.inf
        observed[:, i] = np.abs(gaps.sum(axis=0)) / norm
        chance = np.abs(flipped[:, :, i, None] - flipped) / norm
        largest = np.maximum(largest, chance.max(axis=(1, 2)))
    as_large = RESAMPLES - np.searchsorted(np.sort(largest), observed - 1e-6)
    return ((1 + as_large) / (1 + RESAMPLES)).reshape(*array.shape[1:], width)


def _per_query(values: ArrayLike) -> NDArray[np.float64]:
    array = np.asarray(values, dtype=np.float64)
    if array.ndim == 0 or len(array) == 0 or not np.isfinite(array).all():
        raise InputError("An interval needs a finite value for each of at least one query.")
    return array


def _by_seed(values: ArrayLike) -> NDArray[np.float64]:
    if (array := _per_query(values)).ndim < 2 or not array.size:
        raise InputError(
            f"An interval over seeds needs an array of [seeds, queries], not {array.shape}."
        )
    return array


def _sums(rows: NDArray[np.float64], groups: ArrayLike | None) -> NDArray[np.float64]:
    """Add up the rows of each group."""
    if groups is None:
        return rows
    if np.shape(groups) != (len(rows),):
        raise InputError(f"groups has shape {np.shape(groups)}, but there are {len(rows)} rows.")
    labels, group = np.unique(groups, return_inverse=True)
    sums = np.zeros((len(labels), *rows.shape[1:]))
    np.add.at(sums, group, rows)
    return sums


def _tail(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but it must lie between 0 and 1, as 0.95 does.")
    return (1 - level) / 2


def _blocks(queries: int) -> Iterator[int]:
    """Split the resamples into blocks, so that memory does not grow with resamples × queries."""
    rows = max(16, _BLOCK // queries)
    return (min(rows, RESAMPLES - start) for start in range(0, RESAMPLES, rows))


def resample_counts(queries: int, seed: int) -> Iterator[NDArray[np.float64]]:
    """Yield blocks of `[resamples, queries]`: how often each query appears in each resample."""
    blocks = (_kept_counts if queries <= _MOST_KEPT else _drawn_counts)(queries, seed)
    return (block.astype(np.float64) for block in blocks)


@functools.lru_cache(maxsize=2)
def _kept_counts(queries: int, seed: int) -> tuple[NDArray[np.uint8], ...]:
    """Drawing takes longer than an interval, and an evaluation asks for the same draws often."""
    return tuple(_drawn_counts(queries, seed))


def _drawn_counts(queries: int, seed: int) -> Iterator[NDArray[np.uint8]]:
    rng = np.random.default_rng(seed)
    for rows in _blocks(queries):
        draws = rng.integers(0, queries, (rows, queries), np.int32)
        # Each query is drawn once on average, so its count fits a byte.
        yield np.array([np.bincount(row, minlength=queries) for row in draws], dtype=np.uint8)


def _shaped(shape: tuple[int, ...], *parts: Any) -> Interval:
    return Interval(*(np.reshape(part, shape) if shape else part.item() for part in parts))
