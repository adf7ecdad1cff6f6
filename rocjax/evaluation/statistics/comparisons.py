"""Which verifier leads at which budget, where curves cross, and where more samples hurt.

All of it is picked after looking at the results, so it is tested over queries with p-values that
allow for every comparison that could have been picked. Such a test knows nothing of seeds. So where
there are several, a difference must also have an interval that excludes zero, and has no p-value.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rocjax.evaluation.statistics.simulation import Floats
from rocjax.support.averaging import Averaging
from rocjax.support.intervals import LEVEL, adjusted_p_values

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Leader:
    """The best verifier at budget `n`, and the others that it is not significantly ahead of."""

    n: int
    verifier: str
    runner_up: str | None
    tied: bool
    significant: bool
    not_told_apart: list[str]


@dataclass(frozen=True)
class Pair:
    """The BoN value of `first` minus that of `second` at budget `n`, with its test."""

    first: str
    second: str
    n: int
    difference: float
    low: float
    high: float
    p_adjusted: float | None
    significant: bool | None  # None if it was stored without a test


@dataclass(frozen=True)
class Crossing:
    """A change of lead between two budgets."""

    leads_before: str
    leads_after: str
    between: list[int]
    significant: bool


@dataclass(frozen=True)
class Comparisons:
    """The verifiers against each other, by BoN accuracy without replacement."""

    best: list[Leader]
    pairs: list[Pair]
    crossings: list[Crossing]


@dataclass(frozen=True)
class Fall:
    """How much accuracy is lost between a peak and the larger budget `n`."""

    n: int
    difference: float
    low: float
    high: float
    p_adjusted: float | None
    significant: bool


@dataclass(frozen=True)
class Peak:
    """A verifier's best budget."""

    n: int
    accuracy: float
    chosen_on_these_pools: bool
    fall: Fall | None


def compare(
    accuracy: Mapping[str, Floats], budgets: Sequence[int], averaging: Averaging
) -> Comparisons:
    """Compare verifiers by their `[seeds, queries, budgets]` accuracies."""
    if not (names := list(accuracy)):
        return Comparisons([], [], [])
    by_query = np.stack([values.mean(0) for values in accuracy.values()], axis=-1)
    p, means = _p_values(by_query, averaging), by_query.mean(axis=0) / averaging.unit
    best, pairs, crossings = [], [], []
    for i, first in enumerate(names):
        # Verifiers with equally many seeds share one resampling.
        for seeds, alike in itertools.groupby(names[i + 1 :], lambda name: len(accuracy[name])):
            rivals, seeded = list(alike), max(seeds, len(accuracy[first])) > 1
            repeated = np.stack([accuracy[first]] * len(rivals), axis=-1)
            gaps = averaging.gap(repeated, np.stack([accuracy[name] for name in rivals], axis=-1))
            for second, by_budget in zip(rivals, np.transpose(gaps).tolist(), strict=True):
                tests = zip(budgets, by_budget, p[:, i, names.index(second)].tolist(), strict=True)
                found = [Pair(first, second, n, *_tested(gap, p, seeded)) for n, gap, p in tests]
                pairs += found
                crossings += _crossings(found, _ROUNDING * averaging.unit)
    apart = {(frozenset((pair.first, pair.second)), pair.n) for pair in pairs if pair.significant}
    for n, mean in zip(budgets, means, strict=True):
        top, *rest = np.argsort(-mean.round(12), kind="stable").tolist()
        runner_up = names[rest[0]] if rest else None
        tied = bool(rest and mean[top] - mean[rest[0]] < _ROUNDING)
        close = [names[j] for j in rest if (frozenset((names[top], names[j])), n) not in apart]
        best.append(Leader(n, names[top], runner_up, tied, bool(rest and not close), close))
    return Comparisons(best, pairs, crossings)


def _tested(
    interval: Sequence[float], p: float, seeded: bool
) -> tuple[float, float, float, float | None, bool]:
    gap, low, high = interval
    if seeded:
        return gap, low, high, None, p <= 1 - LEVEL and low * high > 0
    return gap, low, high, p, p <= 1 - LEVEL


def _crossings(pairs: Sequence[Pair], rounding: float) -> list[Crossing]:
    """Two verifiers' changes of lead: the significant ones, or else those that were seen."""

    def leader(pair: Pair) -> str:
        return pair.second if pair.difference < 0 else pair.first

    def changes(leads: Iterator[Pair], significant: bool) -> list[Crossing]:
        return [
            Crossing(leader(before), leader(after), [before.n, after.n], significant)
            for before, after in itertools.pairwise(leads)
            if leader(before) != leader(after)
        ]

    clear = changes((pair for pair in pairs if pair.significant), True)
    return clear or changes((pair for pair in pairs if abs(pair.difference) > rounding), False)


def peaks(
    accuracy: Mapping[str, Floats], budgets: Sequence[int], averaging: Averaging
) -> Iterator[tuple[str, Peak]]:
    """Each verifier's best budget on these pools, and how far accuracy falls after it."""
    if not accuracy:
        return
    by_query = np.stack([values.mean(0) for values in accuracy.values()], axis=1)
    all_means = (by_query.mean(axis=0) / averaging.unit).round(12)
    tests = _p_values(by_query, averaging)
    for (name, values), means, p in zip(accuracy.items(), all_means, tests, strict=True):
        top, fall = int(means.argmax()), None
        # The lowest accuracy after the peak, but a significant fall before any other.
        worst = top + int(np.lexsort((means[top:], p[top, top:] > 1 - LEVEL))[0])
        if worst != top:
            lost = averaging.gap(values[..., top], values[..., worst])
            fall = Fall(budgets[worst], *_tested(lost, float(p[top, worst]), len(values) > 1))
        best = float(means[top] * averaging.unit)
        yield name, Peak(budgets[top], best, chosen_on_these_pools=True, fall=fall)


def _p_values(values: Floats, averaging: Averaging) -> Floats:
    return adjusted_p_values(values / averaging.unit, seed=averaging.seed, groups=averaging.groups)
