"""Stored step scores: the ways of combining them, and how well they find the first wrong step."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rocjax.evaluation.statistics.measured import MeasuredPool, MeasuredPools
from rocjax.evaluation.statistics.simulation import Bools, Floats, Ints
from rocjax.support.averaging import Averaging
from rocjax.support.errors import InputError
from rocjax.support.intervals import LEVEL, resample_counts

_FOLDS = 10
_SAME = 1e-5  # the relative difference that float32 and a file's rounding leave


@dataclass(frozen=True)
class Detection:
    """ProcessBench's figures, when a step that scores at most `threshold` is called wrong.

    `f1` is the harmonic mean of the accuracy on the responses with a wrong step, where exactly the
    first must be named, and on those with none. `low` and `high` are its 95% interval.
    """

    threshold: float
    f1: float
    low: float
    high: float
    error_accuracy: float
    correct_accuracy: float


@dataclass(frozen=True)
class FirstError:
    """How many responses have a wrong step, have none, or lack the labels to tell; and the F1.

    In `cross_validated`, each query is judged at a threshold that other queries chose, and
    `threshold` is the one that all choose. `fixed` has the given threshold, or else one half for
    probabilities. Both are absent without responses of both kinds.
    """

    with_error: int
    without_error: int
    unknown: int
    cross_validated: Detection | None = None
    fixed: Detection | None = None


@dataclass(frozen=True)
class Combination:
    """The verifier that each way of combining gives. There is a product only of probabilities."""

    combined: dict[str, str]
    probabilities: bool


@dataclass(frozen=True)
class StepStatistics(Combination):
    """One verifier's step scores. A response is unscored if all its steps were cut off."""

    steps: int
    cut_off_steps: int
    unscored_responses: int
    first_error: FirstError | None = None


class _Steps(NamedTuple):
    """The step scores of all responses end to end, with NaN for a step that was cut off."""

    scores: Floats
    response: Ints  # of each step
    responses: int

    @classmethod
    def of(cls, pools: MeasuredPools, name: str) -> "_Steps":
        for pool in pools:
            if name not in pool.step_scores:
                raise InputError(
                    f"{pool.origin}: there are no step scores {name!r}, which other queries have. "
                    "All must score the same queries: name the complete columns with --only."
                )
        each = [scores for pool in pools for scores in pool.step_scores[name]]
        scores = np.array(list(itertools.chain.from_iterable(each)), float)
        return cls(scores, np.repeat(np.arange(len(each)), list(map(len, each))), len(each))

    def reduced(self, operation: np.ufunc, start: float, where: Bools | bool = True) -> Floats:
        """Reduce each response's scored steps."""
        found, used = np.full(self.responses, start), ~np.isnan(self.scores) & where
        operation.at(found, self.response[used], self.scores[used])
        return found

    @property
    def scored(self) -> Ints:
        """How many steps of each response have a score."""
        return np.bincount(self.response[~np.isnan(self.scores)], minlength=self.responses)


def with_combined_steps(pools: MeasuredPools, name: str) -> tuple[list[MeasuredPool], Combination]:
    """Add the score columns `NAME (min)` and so on, but none that the column NAME holds already."""
    steps = _Steps.of(pools, name)
    if not (scored := steps.scored).any():
        raise InputError(f"{pools[0].origin}: no step of any query has a score from {name!r}.")
    known = steps.scores[~np.isnan(steps.scores)]
    probabilities = bool(known.min() >= 0 and known.max() <= 1)
    columns = {"min": steps.reduced(np.minimum, np.inf)}
    if probabilities:
        columns["product"] = _product(steps, columns["min"])
    columns["mean"] = steps.reduced(np.add, 0.0) / np.maximum(scored, 1)
    columns["last"] = known[np.cumsum(scored) - 1]
    stored = None
    if all(name in pool.scores for pool in pools):
        stored = np.concatenate([pool.column(name) for pool in pools])[scored > 0]
    combined, added = {}, {}
    for way, column in columns.items():
        values = column[scored > 0]
        if stored is not None and np.allclose(values, stored, rtol=_SAME, atol=0):
            combined[way] = name
            continue
        combined[way] = f"{name} ({way})"
        if taken := next((pool for pool in pools if combined[way] in pool.scores), None):
            raise InputError(
                f"{taken.origin}: the score column {combined[way]!r} has the name that the "
                f"combined step scores of {name!r} get. Rename it."
            )
        # A response without a scored step comes last.
        column[scored == 0] = 0 if probabilities and values.min() >= 0 else values.min() - 1
        added[combined[way]] = np.split(column, np.cumsum(list(map(len, pools)))[:-1])
    return [
        dataclasses.replace(pool, scores={**pool.scores, **{n: c[i] for n, c in added.items()}})
        for i, pool in enumerate(pools)
    ], Combination(combined, probabilities)


def _product(steps: _Steps, lowest: Floats) -> Floats:
    """The product, or its logarithm if it would vanish and so tie responses that differ."""
    product = steps.reduced(np.multiply, 1.0)
    if not ((product < np.finfo(float).tiny) & (lowest > 0)).any():
        return product
    logarithms = np.log(np.where(steps.scores == 0, 1, steps.scores))
    summed = steps._replace(scores=logarithms).reduced(np.add, 0.0)
    return np.where(lowest > 0, summed, summed.min() - 1)


def step_statistics(
    pools: MeasuredPools,
    name: str,
    combination: Combination,
    threshold: float | None,
    averaging: Averaging,
) -> StepStatistics:
    """Count one verifier's steps, and measure it against any step labels."""
    steps, first_error = _Steps.of(pools, name), None
    if any(pool.step_labels is not None for pool in pools):
        if threshold is None and combination.probabilities:
            threshold = 0.5
        first_error = _first_error(pools, name, steps, threshold, averaging)
    return StepStatistics(
        combination.combined,
        combination.probabilities,
        steps=len(steps.scores),
        cut_off_steps=int(np.isnan(steps.scores).sum()),
        unscored_responses=int((steps.scored == 0).sum()),
        first_error=first_error,
    )


class _Cases(NamedTuple):
    """Responses, each of which is judged rightly by the thresholds from `start` to below `end`."""

    start: Floats
    end: Floats
    has_error: Bools
    query: Ints

    def among(self, rows: Bools) -> "_Cases":
        return _Cases(*(column[rows] for column in self))  # type: ignore[arg-type]

    def matched(self, threshold: Floats | float) -> Bools:
        return (self.start <= threshold) & (threshold < self.end)


def _first_error(
    pools: MeasuredPools, name: str, steps: _Steps, threshold: float | None, averaging: Averaging
) -> FirstError:
    first = np.array([place for pool in pools for place in _first_wrong_steps(pool, name)], float)
    place = np.arange(len(steps.scores)) - np.searchsorted(steps.response, steps.response)
    wrong = first[steps.response]
    has_error = np.isfinite(first)
    # A wrong step that was cut off has no score, so no threshold finds it.
    start = np.where(has_error, steps.reduced(np.minimum, np.inf, place == wrong), -np.inf)
    end = steps.reduced(np.minimum, np.inf, place < wrong)
    queries = np.arange(len(pools)) if averaging.groups is None else averaging.groups
    known, query = ~np.isnan(first), np.repeat(queries, list(map(len, pools)))
    query[known] = np.unique(query[known], return_inverse=True)[1]
    cases = _Cases(start, end, has_error, query).among(known)
    counts = int(has_error.sum()), int(np.isinf(first).sum()), int((~known).sum())
    if not (counts[0] and counts[1]):
        return FirstError(*counts)
    fixed = chosen = None
    if threshold is not None:
        fixed = _detection(cases, cases.matched(threshold), threshold, averaging.seed)
    if cases.query.max() > 0:
        order = np.random.default_rng(averaging.seed).permutation(cases.query.max() + 1)
        fold = order[cases.query] % _FOLDS
        thresholds = np.array([_best(cases.among(fold != out)) for out in range(fold.max() + 1)])
        chosen = _detection(cases, cases.matched(thresholds[fold]), _best(cases), averaging.seed)
    return FirstError(*counts, chosen, fixed)


def _first_wrong_steps(pool: MeasuredPool, name: str) -> Sequence[float]:
    """Each response's first wrong step: infinity if it has none, and NaN if that is unknown."""
    if pool.step_labels is None:
        return [np.nan] * len(pool)
    found = []
    for i, (labels, scores) in enumerate(
        zip(pool.step_labels, pool.step_scores[name], strict=True)
    ):
        if labels and len(labels) != len(scores):
            raise InputError(
                f"{pool.origin}: response {i + 1} has {len(labels)} step labels, but {name!r} "
                f"scored {len(scores)} steps."
            )
        place = next((j for j, label in enumerate(labels) if label != 1), None)
        if place is None:
            found.append(np.inf if labels else np.nan)
        else:
            found.append(place if labels[place] == 0 else np.nan)
    return found


def _best(cases: _Cases) -> float:
    """The threshold with the highest F1, midway between two scores."""
    ends = np.concatenate([cases.start, cases.end])
    if not (levels := np.unique(ends[np.isfinite(ends)])).size:
        return 0.0
    candidates = np.append(levels[:-1] / 2 + levels[1:] / 2, levels[-1])
    candidates = np.append(candidates, np.nextafter(levels[0], -np.inf))
    shares = []
    for kind in (cases.has_error, ~cases.has_error):
        reachable = cases.among(kind & (cases.start < cases.end))
        started, ended = (np.searchsorted(np.sort(at), candidates, "right") for at in reachable[:2])
        shares.append((started - ended) / kind.sum() if kind.any() else np.ones(len(candidates)))
    return float(candidates[_f1(*shares).argmax()])


def _f1(first: Floats, second: Floats) -> Floats:
    return 2 * first * second / np.where(first + second > 0, first + second, 1)


def _detection(cases: _Cases, matched: Bools, threshold: float, seed: int) -> Detection:
    kinds = cases.has_error, ~cases.has_error
    flags = [*(matched & kind for kind in kinds), *kinds]
    counts = np.column_stack([np.bincount(cases.query, flag) for flag in flags])
    error, correct = counts.sum(0)[:2] / counts.sum(0)[2:]
    f1, low, high = float(_f1(error, correct)), 0.0, 1.0
    if len(counts) > 1:
        sums = np.concatenate([block @ counts for block in resample_counts(len(counts), seed)])
        sums = sums[(sums[:, 2:] > 0).all(axis=1)]
        resampled = _f1(*(sums[:, :2] / sums[:, 2:]).T)
        low, high = np.quantile(resampled, [(1 - LEVEL) / 2, (1 + LEVEL) / 2]).tolist()
    return Detection(threshold, f1, min(low, f1), max(high, f1), float(error), float(correct))
