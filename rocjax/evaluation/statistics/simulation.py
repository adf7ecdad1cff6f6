"""The selection rules, carried out draw by draw.

This module imports nothing from `rocjax.theory`, so it is an independent check of it. Each rule
takes `query`, the pool of each run, and returns the value of the response on which each run
ended: whether it is correct, or its reward.
"""

import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from rocjax.pools.answer_keys import NO_ANSWER

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Values = NDArray[Any]  # booleans for labels, and floats for rewards

_BLOCK = 1_000_000  # draws held in memory at once


@dataclasses.dataclass(frozen=True, eq=False)
class FlatPools:
    """One verifier's scores and the target of all pools, end to end and without padding."""

    scores: Floats
    values: Values
    sizes: Ints

    @property
    def graded(self) -> bool:
        """Whether the values are rewards."""
        return self.values.dtype != bool

    @cached_property
    def starts(self) -> Ints:
        """Where each pool begins."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def pool_index(self) -> Ints:
        """The pool of each response."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def descending(self) -> Floats:
        """The scores, best first within each pool."""
        return np.concatenate(
            [np.sort(scores)[::-1] for scores in np.split(self.scores, self.starts[1:])]
        )

    def count(self, flags: Bools) -> Floats:
        """How many of each pool's responses are flagged."""
        return np.bincount(self.pool_index[flags], minlength=len(self.sizes)).astype(np.float64)

    def total(self, flags: Bools | slice = slice(None)) -> Floats:
        """The sum of the values of each pool's flagged responses; by default of all."""
        totals = np.bincount(self.pool_index[flags], self.values[flags], len(self.sizes))
        return totals.astype(np.float64)

    def split(self) -> tuple[list[Any], list[Any]]:
        """The scores and the values, pool by pool."""
        return np.split(self.scores, self.starts[1:]), np.split(self.values, self.starts[1:])

    def draw(self, query: Ints, width: int, rng: Generator) -> Ints:
        """`[runs, width]` positions of responses drawn with replacement."""
        places = rng.random((len(query), width)) * self.sizes[query, None]
        return self.starts[query, None] + places.astype(np.intp)


def rule_for_cost(data: FlatPools, cost: float) -> tuple[Floats, Floats]:
    """Each pool's threshold that accepts one draw in `cost`, and its chance of accepting a tie."""
    wanted = data.sizes / cost
    threshold = data.descending[data.starts + np.ceil(wanted).astype(np.intp) - 1]
    above = data.count(data.scores > threshold[data.pool_index])
    return threshold, (wanted - above) / data.count(data.scores == threshold[data.pool_index])


def accepts(scores: Floats, threshold: Floats, tie_chance: Floats, rng: Generator) -> Bools:
    """The paper's randomised classifier: above the threshold, or on it with some chance."""
    accepted = scores > threshold
    tied = scores == threshold
    if tied.any():
        accepted[tied] = rng.random(tied.sum()) < np.broadcast_to(tie_chance, scores.shape)[tied]
    return accepted


def reject(
    data: FlatPools,
    query: Ints,
    threshold: ArrayLike,
    rng: Generator,
    *,
    tie_chance: ArrayLike = 1.0,
    cap: float = math.inf,
) -> tuple[Values, Ints]:
    """Draw with replacement until a response is accepted, or take the best of `cap` failures.

    An infinite threshold makes this Best-of-`cap`. Without a cap, every run must be able to stop.
    Also returns the number of draws of each run.
    """
    thresholds = np.broadcast_to(np.asarray(threshold, float), query.shape)
    chances = np.broadcast_to(np.asarray(tie_chance, float), query.shape)
    chosen, draws = np.zeros((2, len(query)), np.intp)
    best = np.full(len(query), -np.inf)
    active, done = np.arange(len(query)), 0
    while active.size and done < cap:
        width = int(min(done + 1, cap - done, max(1, _BLOCK // active.size)))
        drawn = data.draw(query[active], width, rng)
        scores = data.scores[drawn]
        accepted = accepts(scores, thresholds[active, None], chances[active, None], rng)
        stops = accepted.any(axis=1)
        # The draws are in random order, so the first of the tied best is a random one of them.
        place = np.where(stops, accepted.argmax(axis=1), scores.argmax(axis=1))
        picked = drawn[np.arange(active.size), place]
        better = stops | (data.scores[picked] > best[active])
        chosen[active[better]] = picked[better]
        best[active[better]] = data.scores[picked[better]]
        draws[active] = done + np.where(stops, place + 1, width)
        active, done = active[~stops], done + width
    return data.values[chosen], draws


def best_of_distinct(data: FlatPools, query: Ints, n: int, rng: Generator) -> Values:
    """Best-of-`n` without replacement; a smaller pool is drawn whole."""
    selected = np.zeros(len(query), data.values.dtype)
    sizes = data.sizes[query]
    for size in np.unique(sizes):
        runs = np.flatnonzero(sizes == size)
        for part in _chunks(runs, size):
            order = rng.permuted(np.tile(np.arange(size), (len(part), 1)), axis=1)
            selected[part] = _best(data, data.starts[query[part], None] + order[:, :n])
    return selected


def best_of_blocks(data: FlatPools, n: int) -> tuple[Floats, Ints]:
    """Cut each pool into runs of `n` responses, and return their total value and their number."""
    runs = data.sizes // n
    query = np.repeat(np.arange(len(runs)), runs)
    turn = np.arange(len(query)) - np.repeat(np.cumsum(runs) - runs, runs)
    selected = _best(data, (data.starts[query] + turn * n)[:, None] + np.arange(n))
    return np.bincount(query, selected, len(runs)).astype(np.float64), runs


def vote(
    data: FlatPools, answers: Ints, weights: Floats | None, query: Ints, n: int, rng: Generator
) -> Values:
    """Draw `n` responses with replacement, and select one by a weighted or else a majority vote.

    `answers` numbers the answers of each pool from 1. It selects what a sampler would,
    but counts all draws at once, since no vote here stops early.
    """
    selected, slots = np.zeros(len(query), data.values.dtype), int(answers.max()) + 1
    for part in _chunks(np.arange(len(query)), max(n, slots)):
        drawn, runs = data.draw(query[part], n, rng), np.arange(len(part))
        answer, weight = answers[drawn], np.ones(drawn.shape) if weights is None else weights[drawn]
        slot = answer + slots * runs[:, None]
        support = np.bincount(slot.ravel(), weight.ravel())[slot]
        support[answer == NO_ANSWER] = -np.inf
        # Of tied answers, and of that answer's tied responses, the first that was drawn wins.
        leads = answer == answer[runs, support.argmax(axis=1), None]
        selected[part] = data.values[drawn[runs, np.where(leads, weight, -np.inf).argmax(axis=1)]]
    return selected


def halves(data: FlatPools, rng: Generator) -> tuple[FlatPools, FlatPools]:
    """Shuffle each pool and cut it in two. The first half takes the odd response."""
    order = np.lexsort((rng.random(len(data.scores)), data.pool_index))
    kept = (data.sizes + 1) // 2
    early = np.arange(len(order)) - data.starts[data.pool_index] < kept[data.pool_index]
    first, second = order[early], order[~early]
    return (
        FlatPools(data.scores[first], data.values[first], kept),
        FlatPools(data.scores[second], data.values[second], data.sizes - kept),
    )


def _best(data: FlatPools, drawn: Ints) -> Values:
    return data.values[drawn[np.arange(len(drawn)), data.scores[drawn].argmax(axis=1)]]


def _chunks(runs: Ints, width: int) -> list[Ints]:
    step = max(1, _BLOCK // width)
    return [runs[start : start + step] for start in range(0, len(runs), step)]
