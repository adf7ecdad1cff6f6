"""The one definition of the votes: which answer leads after each draw, and how safely."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from rocjax.pools.answer_keys import NO_ANSWER
from rocjax.support.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]

VOTES = ("majority", "weighted", "combined")


@dataclasses.dataclass(frozen=True)
class Vote:
    """How the responses that share an answer add up to its support. `Rule` explains the fields."""

    kind: str
    alpha: float | None = None
    quantiles: tuple[float, ...] | None = None

    def values(self, scores: Floats) -> Floats:
        """What `Ballots` are given for a score: the score itself, or a weighted vote's weight."""
        if self.kind != "weighted":
            return scores
        if self.quantiles is not None:
            return np.searchsorted(self.quantiles, scores, "right") / len(self.quantiles)
        if (scores < 0).any():
            raise InputError(
                f"A weighted vote cannot add up the negative score {scores.min():g}. "
                "Give the rule the `quantiles` of the verifier's scores."
            )
        return scores


def weighted_vote(scores: Floats, levels: int | None = None) -> Vote:
    """The weighted vote for a verifier that gave these scores.

    Scores within [0, 1] are their own weights. Others weigh their rank among `levels` quantiles,
    or among all the scores.
    """
    if in_unit_range(scores):
        return Vote("weighted")
    if levels is not None:
        scores = np.quantile(scores, np.arange(levels) / levels, method="lower")
    return Vote("weighted", quantiles=tuple(np.sort(scores).tolist()))


def in_unit_range(scores: Floats) -> bool:
    """Whether all scores lie within [0, 1]. If not, rules that add or halve scores use ranks."""
    return bool(scores.min() >= 0 and scores.max() <= 1)


class Standing(NamedTuple):
    """`[runs]` each: how the answer that was just drawn stands. Draws are numbered from 0."""

    votes: NDArray[np.int32]  # 0 for the responses with no answer
    first_draw: NDArray[np.int32]
    best_draw: NDArray[np.int32]
    value: Floats  # the sum of its values under a weighted vote, and otherwise the best


class Ballots:
    """What each answer has gathered, in many independent runs that take one response at a time."""

    def __init__(self, vote: Vote, num_answers: Ints) -> None:
        """Start the runs. In run r, the answers are numbered from 1 to `num_answers[r]`."""
        self._draws = 0
        # Each run has a slot for each of its answers, after one for the responses with none.
        self._starts = np.cumsum(num_answers + 1) - (num_answers + 1)
        slots = int((num_answers + 1).sum())
        self._count, self._first_draw, self._best_draw = np.zeros((3, slots), np.int32)
        self._best = np.full(slots, -np.inf)
        self._sum = np.zeros(slots) if vote.kind == "weighted" else None

    def add(self, answers: Ints, values: Floats) -> Standing:
        """Give each run one more response: its answer's number, and its `Vote.values`."""
        slot = self._starts + answers
        self._count[slot] = count = self._count[slot] + 1
        self._first_draw[slot[count == 1]] = self._draws
        best = self._best[slot]
        self._best_draw[slot[values > best]] = self._draws
        self._best[slot] = value = np.maximum(best, values)
        if self._sum is not None:
            self._sum[slot] = value = self._sum[slot] + values
        self._draws += 1
        votes = count * (answers != NO_ANSWER)
        return Standing(votes, self._first_draw[slot], self._best_draw[slot], value)


class Lead:
    """The leading answer of each run, followed through the standings that `Ballots` give.

    The answer with the most support leads; of tied answers, the one that was drawn first. A
    response with no answer casts no vote, and is selected only while no response has an answer.

    Attributes:
        support: `[runs]`, the leading answer's support, or −∞ before the first vote.
        selected: `[runs]`, which draw to return, from 0: the best one with the leading answer.
    """

    def __init__(self, vote: Vote, runs: int) -> None:
        self._vote = vote
        self.support = np.full(runs, -np.inf)
        self.selected, self._first_draw = np.zeros((2, runs), np.int32)
        self._votes, self._most_votes, self._second_most = np.zeros((3, runs), np.int32)

    def follow(self, drawn: Standing) -> None:
        """Take in the standing of each run's newest response."""
        support = drawn.votes if self._vote.kind == "majority" else drawn.value
        if self._vote.kind == "combined":
            support = support + self._vote.alpha * np.log(np.maximum(drawn.votes, 1))
        support = np.where(drawn.votes > 0, support, -np.inf)
        # No answer's support ever falls, so only this one can have taken the lead.
        earlier = drawn.first_draw <= self._first_draw
        leads = np.flatnonzero((support > self.support) | ((support == self.support) & earlier))
        self.support = np.maximum(self.support, support)
        self.selected[leads] = drawn.best_draw[leads]
        self._first_draw[leads] = drawn.first_draw[leads]
        self._votes[leads] = drawn.votes[leads]

        second = drawn.votes * (drawn.votes <= self._most_votes)
        self._second_most = np.maximum(self._second_most, second)
        self._most_votes = np.maximum(self._most_votes, drawn.votes)

    @property
    def counts(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """`[runs]` each: how often the leading answer was drawn, and its strongest rival."""
        votes = self._votes
        return votes, np.where(votes == self._most_votes, self._second_most, self._most_votes)

    @property
    def confidence(self) -> Floats:
        """`[runs]`: the chance that the leading answer is more frequent than its strongest rival.

        With counts a and b and a uniform prior, it is P(p > 1/2) for p ~ Beta(a + 1, b + 1).
        """
        return _confidence(*self.counts)


@functools.lru_cache(maxsize=64)
def votes_needed(confidence: float, most: int) -> Ints:
    """For a rival with 0 to `most` votes, the fewest that reach this confidence, or `most` + 1."""
    rival = np.arange(most + 1)
    too_few = np.zeros_like(rival)  # without a vote, the confidence is at most 1/2
    for bit in reversed(range(most.bit_length())):
        probe = np.minimum(too_few + 2**bit, most)
        too_few = np.where(_confidence(probe, rival) < confidence, probe, too_few)
    return too_few + 1


def _confidence(votes: NDArray[np.integer], rival: NDArray[np.integer]) -> Floats:
    # Rounded, so that one vote against none reaches a confidence of exactly 0.75.
    return scipy.special.betainc(rival + 1.0, votes + 1.0, 0.5).round(12)
