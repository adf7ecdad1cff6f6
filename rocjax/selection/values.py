"""Each pool's accuracy and cost under a rule. For a graded target, the accuracy is a reward.

Without replacement, a rule's value is its mean over the orders of the pool, which is unbiased for
the generator while the cap is at most the pool's size. BoN and capped RS have closed forms, and a
vote is averaged over random orders. A rule that runs out of a pool selects from all of it and is
charged its whole cap, so that its cost is never understated.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rocjax import theory
from rocjax.pools import Pool
from rocjax.pools.targets import Target
from rocjax.selection.answers import Answers
from rocjax.selection.votes import (
    NO_ANSWER,
    Ballots,
    Floats,
    Ints,
    Lead,
    Standing,
    Vote,
    votes_needed,
)
from rocjax.theory.draws import capped_draws

_MAX_RUNS, _MAX_DRAWS = 40_000, 4_000_000  # of one vote's simulation, over all pools
_MIN_ORDERS = 8

LABELS = Target("labels")


class Values(NamedTuple):
    """`[pools, rules]` each: the accuracy, the mean number of draws, and the tokens in them."""

    accuracy: Floats
    responses: Floats
    tokens: Floats | None


class RankedPools:
    """The exact values of BoN and capped RS under one verifier."""

    def __init__(
        self,
        pools: Sequence[Pool],
        verifier: str,
        tokens: list[Floats] | None,
        target: Target = LABELS,
    ) -> None:
        self._scores, self._tokens = [pool.column(verifier) for pool in pools], tokens
        values = [target.values(pool) for pool in pools]
        self._ranking = theory.rank_ragged(self._scores, values, graded=target.graded)

    def best_of(self, draws: Ints) -> Values:
        """BoN without replacement, for each N in `draws`."""
        accuracy = self._ranking.bon(draws, replace=False)
        return _at_fixed_cost(accuracy, draws, self._tokens)

    def capped_rs(self, thresholds: Floats, caps: Sequence[int], replace: bool = False) -> Values:
        """Capped RS for each threshold and cap. The caps vary fastest."""
        exact = [self._ranking.capped_rs(thresholds, cap, replace=replace) for cap in caps]
        accuracy, responses = np.stack(exact, axis=-1)
        shape = (len(accuracy), len(thresholds) * len(caps))
        tokens = None
        if self._tokens is not None:
            each = zip(self._scores, self._tokens, strict=True)
            tokens = np.array([_capped_tokens(s, t, thresholds, caps, replace) for s, t in each])
            tokens = tokens.reshape(shape)
        return Values(accuracy.reshape(shape), responses.reshape(shape), tokens)


def _capped_tokens(
    scores: Floats, tokens: Floats, thresholds: Floats, caps: Sequence[int], replace: bool
) -> Floats:
    """`[thresholds, caps]`. A run pays for at most one accepted response, and for rejected ones."""
    passes = scores >= thresholds[:, None]
    accepted = passes.sum(axis=1)
    per_accepted = passes @ tokens / np.maximum(accepted, 1)
    per_rejected = ~passes @ tokens / np.maximum(len(scores) - accepted, 1)
    expected = [capped_draws(accepted, len(scores), cap, replace) for cap in caps]
    return np.column_stack([p * per_accepted + (n - p) * per_rejected for p, n in expected])


def _at_fixed_cost(accuracy: Floats, draws: Ints, tokens: list[Floats] | None) -> Values:
    responses = np.broadcast_to(draws.astype(np.float64), accuracy.shape)
    spent = None if tokens is None else responses * np.array([[counts.mean()] for counts in tokens])
    return Values(accuracy, responses, spent)


class Orders:
    """Random orders of each pool, up to `cap` draws. All votes share them, so they compare closely.

    Arrays are `[draws, runs]`, and the runs are grouped by pool.
    """

    def __init__(
        self,
        pools: Sequence[Pool],
        answers: Answers,
        cap: int,
        tokens: list[Floats] | None = None,
        *,
        most_orders: int,
        seed: int = 0,
        replace: bool = False,
        target: Target = LABELS,
    ) -> None:
        sizes = np.array([len(pool) for pool in pools])
        self.pools, self.tokens = pools, tokens
        self.draws = cap if replace else min(cap, int(sizes.max()))
        runs = min(_MAX_RUNS, _MAX_DRAWS // self.draws)
        self.each = int(np.clip(runs // len(pools), _MIN_ORDERS, most_orders))
        rng = np.random.default_rng(seed)
        # Each pool is followed by a blank, which is drawn once the pool has run out.
        rows = np.tile(sizes[:, None], (self.draws, 1, self.each))
        for orders, size in zip(rows.swapaxes(0, 1), sizes.tolist(), strict=True):
            if replace:
                orders[:] = rng.integers(size, size=orders.shape)
            else:
                shuffled = rng.permuted(np.tile(np.arange(size), (self.each, 1)), axis=1)
                orders[:size] = shuffled.T[: self.draws]
        starts = np.cumsum(sizes + 1) - (sizes + 1)
        self._rows = (rows + starts[:, None]).reshape(self.draws, -1)
        self.answers = self.arrange(answers.numbers, NO_ANSWER)
        values = [target.values(pool) for pool in pools]
        self.base_rates = np.array([[column.mean()] for column in values])  # of a random pick
        self.outcomes = self.arrange(values if target.graded else [v == 1 for v in values], False)
        self.num_answers = np.repeat([column.max() for column in answers.numbers], self.each)
        self._standings: dict[tuple[Vote, str | None], list[Standing]] = {}

    def standings(self, vote: Vote, verifier: str | None) -> list[Standing]:
        """The standings at each draw. The last are kept, as they serve a vote with any alpha."""
        key = dataclasses.replace(vote, alpha=None), verifier
        if key not in self._standings:
            self._standings.clear()
            scores = (
                np.zeros(len(pool)) if verifier is None else pool.column(verifier)
                for pool in self.pools
            )
            values = self.arrange([vote.values(column) for column in scores], -np.inf)
            ballots = Ballots(vote, self.num_answers)
            self._standings[key] = list(map(ballots.add, self.answers, values))
        return self._standings[key]

    def arrange(self, columns: Sequence[ArrayLike], blank: float) -> np.ndarray:
        """Put one column of each pool into the orders."""
        return np.concatenate([np.append(column, blank) for column in columns])[self._rows]

    def mean(self, runs: np.ndarray) -> Floats:
        """Average `[rules, runs]` over each pool's orders, which gives `[pools, rules]`."""
        return runs.reshape(len(runs), -1, self.each).mean(axis=-1).T

    @functools.cached_property
    def excess_tokens(self) -> Floats:
        """How many more tokens the draws so far hold than as many of the pool's mean length."""
        return self.arrange([counts - counts.mean() for counts in self.tokens or ()], 0).cumsum(
            axis=0
        )


class VoteRuns:
    """One vote, followed through every order. Any cap and any way of stopping is then a look-up."""

    def __init__(
        self, orders: Orders, vote: Vote, verifier: str | None, confidences: Sequence[float] = ()
    ) -> None:
        """`confidences` are those at which `early` may be asked to stop."""
        self._orders = orders
        self._runs = np.arange(len(orders.num_answers))
        lead, outcomes = Lead(vote, len(self._runs)), orders.outcomes.ravel()
        self._outcome = np.empty_like(orders.outcomes)
        self.support = np.empty(orders.outcomes.shape)
        levels = sorted(confidences)
        needed = [votes_needed(level, orders.draws) for level in levels]
        to_pass = np.array([*needed, np.full(orders.draws + 1, orders.draws + 1)])
        passed = np.zeros(len(self._runs), np.intp)  # how many of the levels each run has reached
        waited = np.full((len(levels), len(self._runs)), orders.draws, np.int32)
        for draw, standing in enumerate(orders.standings(vote, verifier)):
            lead.follow(standing)
            self._outcome[draw] = outcomes[lead.selected * np.intp(len(self._runs)) + self._runs]
            self.support[draw] = lead.support
            votes, rival = lead.counts
            rising = np.flatnonzero(votes >= to_pass[passed, rival])
            while rising.size:
                waited[passed[rising], rising] = draw
                passed[rising] += 1
                rising = rising[votes[rising] >= to_pass[passed[rising], rival[rising]]]
        self._draws_until_confident = dict(zip(levels, waited, strict=True))

    def fixed(self, draws: Ints) -> Values:
        """The vote of N responses, for each N in `draws`."""
        accuracy = self._orders.mean(self._outcome[np.minimum(draws, self._orders.draws) - 1])
        accuracy[:, draws == 1] = self._orders.base_rates
        return _at_fixed_cost(accuracy, draws, self._orders.tokens)

    def early(
        self, stops: Sequence[tuple[float | None, float | None]], caps: Sequence[int]
    ) -> Values:
        """The vote that stops at each `(threshold, confidence)` and cap. The caps vary fastest."""
        orders, limits = self._orders, np.array(caps, np.int32)[:, None]
        at_cap = np.minimum(caps, orders.draws) - 1
        outcome_at_cap = self._outcome[at_cap]
        accuracy, responses, excess = [], [], []
        for threshold, confidence in stops:
            waited = self._draws_below(threshold)
            if confidence is not None:
                waited = np.minimum(waited, self._draws_until_confident[confidence])
            stopped = waited <= at_cap[:, None]
            at_stop = np.minimum(waited, orders.draws - 1), self._runs
            accuracy.append(orders.mean(_either(stopped, self._outcome[at_stop], outcome_at_cap)))
            responses.append(orders.mean(limits + stopped * (waited + 1 - limits)))
            if orders.tokens is not None:
                extra = orders.excess_tokens
                excess.append(orders.mean(np.where(stopped, extra[at_stop], extra[at_cap])))
        for by_cap in accuracy:  # One draw is a random pick, whose value needs no simulation.
            by_cap[:, at_cap == 0] = orders.base_rates
        drawn, tokens = np.hstack(responses), None
        if orders.tokens is not None:
            tokens = drawn * np.array([[counts.mean()] for counts in orders.tokens]) + np.hstack(
                excess
            )
        return Values(np.hstack(accuracy), drawn, tokens)

    def _draws_below(self, threshold: float | None) -> NDArray[np.int32]:
        """How many draws of each run leave the support below: a binary search, as it only rises."""
        draws = len(self.support)
        if threshold is None:
            return np.full(len(self._runs), draws, np.int32)
        below = np.zeros(len(self._runs), np.int32)
        for bit in reversed(range(draws.bit_length())):
            probe = np.minimum(below + 2**bit, draws)
            below = np.where(self.support[probe - 1, self._runs] < threshold, probe, below)
        return below


def _either(condition: NDArray[np.bool_], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`np.where`, which is slow on booleans."""
    if first.dtype == bool:
        return (condition & first) | (~condition & second)
    return np.where(condition, first, second)
