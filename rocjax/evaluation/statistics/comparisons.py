"""Which verifier leads at which budget, where curves cross, and where more samples hurt.

All of it is picked after looking at the results, so it is tested with p-values that allow for
every comparison that could have been picked.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rocjax.evaluation.statistics.averaging import Averaging
from rocjax.evaluation.statistics.rows import Gap
from rocjax.evaluation.statistics.simulation import Bools, Floats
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
class Pair(Gap):
    """The difference between two verifiers, with its test."""

    p_adjusted: float
    significant: bool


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
    p_adjusted: float
    significant: bool


@dataclass(frozen=True)
class Peak:
    """A verifier's best budget."""

    n: int
    accuracy: float
    chosen_on_these_pools: bool
    fall: Fall | None


def compare(
    accuracy: Floats,
    names: Sequence[str],
    budgets: Sequence[int],
    averaging: Averaging,
) -> Comparisons:
    """Compare verifiers by their `[queries, budgets, verifiers]` accuracies."""
    p = _p_values(accuracy, averaging)
    differ = p <= 1 - LEVEL
    means = accuracy.mean(axis=0) / averaging.unit
    best, pairs, crossings = [], [], []
    for i, first in enumerate(names[:-1]):
        gaps = accuracy[..., i, None] - accuracy[..., i + 1 :]
        intervals = averaging.gap(gaps)
        for k, second in enumerate(names[i + 1 :]):
            j = i + 1 + k
            for b, n in enumerate(budgets):
                gap, low, high = (float(part[b, k]) for part in intervals)
                p_value, significant = float(p[b, i, j]), bool(differ[b, i, j])
                pairs.append(Pair(first, second, n, gap, low, high, p_value, significant))
            lead = intervals.mean[:, k] / averaging.unit
            crossings += _crossings((first, second), lead, differ[:, i, j], budgets)
    for b, n in enumerate(budgets):
        top, *rest = np.argsort(-means[b].round(12), kind="stable").tolist()
        runner_up = names[rest[0]] if rest else None
        tied = bool(rest and means[b, top] - means[b, rest[0]] < _ROUNDING)
        close = [names[j] for j in rest if not differ[b, top, j]]
        best.append(Leader(n, names[top], runner_up, tied, bool(rest and not close), close))
    return Comparisons(best, pairs, crossings)


def _crossings(
    names: tuple[str, str], gap: Floats, differs: Bools, budgets: Sequence[int]
) -> list[Crossing]:
    """Changes of lead between budgets: the significant ones, or else those that were seen."""
    leaders = [names[int(behind)] for behind in gap < 0]
    for significant, counts in ((True, differs), (False, np.abs(gap) > _ROUNDING)):
        found = [
            Crossing(leaders[a], leaders[b], [budgets[a], budgets[b]], significant)
            for a, b in itertools.pairwise(np.flatnonzero(counts).tolist())
            if gap[a] * gap[b] < 0
        ]
        if found:
            return found
    return []


def peaks(accuracy: Floats, budgets: Sequence[int], averaging: Averaging) -> Iterator[Peak]:
    """Each verifier's best budget on these pools, and how far accuracy falls after it."""
    by_verifier = accuracy.swapaxes(1, 2)
    p = _p_values(by_verifier, averaging)
    for v, means in enumerate((by_verifier.mean(axis=0) / averaging.unit).round(12)):
        top, fall = int(means.argmax()), None
        # The lowest accuracy after the peak, but a significant fall before any other.
        worst = top + int(np.lexsort((means[top:], p[v, top, top:] > 1 - LEVEL))[0])
        if worst != top:
            lost = by_verifier[:, v, top] - by_verifier[:, v, worst]
            size, low, high = averaging.gap(lost)
            p_value = float(p[v, top, worst])
            fall = Fall(budgets[worst], size, low, high, p_value, p_value <= 1 - LEVEL)
        best = float(means[top] * averaging.unit)
        yield Peak(budgets[top], best, chosen_on_these_pools=True, fall=fall)


def _p_values(values: Floats, averaging: Averaging) -> Floats:
    return adjusted_p_values(values / averaging.unit, seed=averaging.seed, groups=averaging.groups)
