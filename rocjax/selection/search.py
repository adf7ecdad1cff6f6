"""Choose the rule for a budget or a target, and cross-validate that choice."""

import dataclasses
import functools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

import numpy as np

from rocjax.pools import Pool
from rocjax.pools.splits import query_groups
from rocjax.pools.targets import Target
from rocjax.selection.answers import Answers
from rocjax.selection.candidates import grids
from rocjax.selection.costs import Costs
from rocjax.selection.rule import KINDS, Rule
from rocjax.selection.values import LABELS
from rocjax.selection.votes import Floats, Ints

TOLERANCE = 1e-9
FEW_QUERIES = 30  # with fewer, a choice and its intervals are rough
_FOLDS = 10
_NO_FOLD = -1
_TEST_LEVEL = 0.95  # of the one-sided paired test that a rule with more settings must pass
_NEGLIGIBLE = 0.005  # the loss of accuracy that a much cheaper rule may risk
_MUCH_CHEAPER = 0.8  # as a share of the simpler rule's cost


class Goal(NamedTuple):
    """The most accuracy within a mean budget, or the least cost that reaches a target."""

    budget: float = math.inf
    target: float = math.inf


class Margins(NamedTuple):
    """Differences of accuracy or reward: one that is mere rounding, and one that is negligible."""

    rounding: float = TOLERANCE
    negligible: float = _NEGLIGIBLE

    @classmethod
    def of(cls, pools: Sequence[Pool], target: Target) -> Self:
        """For rewards they follow the pools' mean range, so that no choice depends on the unit."""
        if not target.graded:
            return cls()
        low, high = np.array([(own.min(), own.max()) for own in map(target.values, pools)]).T
        scale = float((high - low)[high > low].mean()) if (high > low).any() else 0.0
        from_offset = 64 * float(np.spacing(np.abs([low, high]).max()))
        return cls(max(TOLERANCE * scale, from_offset), _NEGLIGIBLE * scale)


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A rule and its verifier, with its accuracy, draws and cost on each pool."""

    verifier: str | None
    rule: Rule
    accuracy: Floats
    responses: Floats
    cost: Floats


class Choice(NamedTuple):
    """The candidate that all queries choose, and each query's accuracy under the others' choice.

    `held_out_choices` has each candidate that is chosen without some fold, with those folds' pools.
    """

    candidate: Candidate
    held_out: Floats
    held_out_choices: dict[Candidate, list[int]]


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """The candidates that can win for some goal, and each pool's fold.

    `groups` numbers each pool's query, if prompts repeat. No fold parts the pools of a query.
    """

    candidates: list[Candidate]
    fold: Ints
    groups: Ints | None = None
    margins: Margins = dataclasses.field(default_factory=Margins)

    @classmethod
    def over(
        cls,
        pools: Sequence[Pool],
        verifiers: Sequence[str],
        answers: Answers | None,
        costs: Costs,
        goals: Sequence[Goal],
        *,
        cap: int,
        seed: int,
        target: Target = LABELS,
    ) -> Self:
        """Value every rule on at least two pools. The votes are candidates only with `answers`."""
        groups = query_groups(pools)
        query = np.arange(len(pools)) if groups is None else groups
        fold = np.random.default_rng(seed).permutation(query.max() + 1)[query] % _FOLDS
        weights, candidates = _weights(fold), []
        margins = Margins.of(pools, target)
        valued = grids(pools, verifiers, answers, costs.tokens, cap, seed, target)
        for verifier, rules, values in valued:
            cost = costs.spent(values, verifier)
            mean_cost = cost.mean(axis=0)
            # All values would not fit in memory, so each grid keeps only its winners.
            means = weights @ values.accuracy
            winners = {_best(own, mean_cost, goal, margins) for own in means for goal in goals}
            columns = values.accuracy, values.responses, cost
            for i in sorted(i for i in winners if i is not None):
                candidates.append(Candidate(verifier, rules[i], *(c[:, i].copy() for c in columns)))
        return cls(candidates, fold, groups, margins)

    def among(self, kinds: Collection[str], verifier: str | None = None) -> Self:
        """The search among rules of these kinds that use `verifier` or none; by default any."""
        kept = [
            candidate
            for candidate in self.candidates
            if candidate.rule.kind in kinds
            and (verifier is None or candidate.verifier in (verifier, None))
        ]
        return dataclasses.replace(self, candidates=kept)

    def choose(self, goal: Goal) -> Choice | None:
        """Make the choice, and again without each fold. It is None if no rule is within budget.

        A target that no rule reaches gets the most accurate rule.
        """
        if not _affordable(self._cost, goal).any():
            return None
        held_out = np.empty(len(self.fold))
        choices: dict[Candidate, list[int]] = {}
        for fold in np.unique(self.fold).tolist():
            rows, candidate = np.flatnonzero(self.fold == fold), self._simplest(goal, fold)
            held_out[rows] = candidate.accuracy[rows]
            choices.setdefault(candidate, []).extend(rows.tolist())
        return Choice(self._simplest(goal, _NO_FOLD), held_out, choices)

    @functools.cached_property
    def _accuracy(self) -> Floats:
        return _weights(self.fold) @ np.column_stack([c.accuracy for c in self.candidates])

    @functools.cached_property
    def _cost(self) -> Floats:
        # Costs use no labels, so every fold may take them from all queries.
        return np.array([c.cost.mean() for c in self.candidates])

    def _simplest(self, goal: Goal, without: int) -> Candidate:
        """The best rule with the fewest fitted settings that no other is clearly ahead of."""
        rows, accuracy, cost = self.fold != without, self._accuracy[without], self._cost
        query = np.arange(len(rows)) if self.groups is None else self.groups
        settings = np.array([KINDS[c.rule.kind].settings for c in self.candidates])
        finalists = []
        for most in np.unique(settings):
            simple = np.flatnonzero(settings <= most)
            if (i := _best(accuracy[simple], cost[simple], goal, self.margins)) is not None:
                finalists.append(self.candidates[simple[i]])
        return next(
            simpler
            for i, simpler in enumerate(finalists)
            if not any(
                _clearly_ahead(other, simpler, goal, self.margins, rows, query)
                for other in finalists[i + 1 :]
            )
        )


def _weights(fold: Ints) -> Floats:
    """`[folds + 1, queries]`: weights for the mean without each fold, and last for that of all."""
    kept = fold != np.array([*np.unique(fold), _NO_FOLD])[:, None]
    return kept / kept.sum(axis=1, keepdims=True)


def _affordable(cost: Floats, goal: Goal) -> np.ndarray:
    return cost <= goal.budget * (1 + TOLERANCE)


def _best(accuracy: Floats, cost: Floats, goal: Goal, margins: Margins) -> int | None:
    """The cheapest candidate that reaches the target, or else the best within the budget."""
    if not (allowed := _affordable(cost, goal)).any():
        return None
    wanted = min(accuracy[allowed].max(), goal.target)
    enough = np.flatnonzero(allowed & (accuracy >= wanted - margins.rounding))
    cheapest = enough[cost[enough] <= cost[enough].min() * (1 + TOLERANCE)]
    best = accuracy[cheapest] >= accuracy[cheapest].max() - margins.rounding
    return int(cheapest[best.argmax()])


def _clearly_ahead(
    other: Candidate,
    simpler: Candidate,
    goal: Goal,
    margins: Margins,
    rows: np.ndarray,
    query: Ints,
) -> bool:
    if goal.target < math.inf:
        reached = simpler.accuracy[rows].mean() >= goal.target - margins.rounding
        if not reached:
            return other is not simpler
        return _lower_bound((simpler.cost - other.cost)[rows], query[rows]) > TOLERANCE
    gain = _lower_bound((other.accuracy - simpler.accuracy)[rows], query[rows])
    much_cheaper = other.cost.mean() <= _MUCH_CHEAPER * simpler.cost.mean()
    return bool(gain > (-margins.negligible if much_cheaper else margins.rounding))


def _lower_bound(gains: Floats, query: Ints) -> float:
    """The one-sided confidence bound on a mean gain, by Student's t over the rows' queries."""
    from scipy import special  # here, so that `generate` and `judge` start without SciPy

    if (queries := np.count_nonzero(np.bincount(query))) < 2:
        return -math.inf
    deviations = np.bincount(query, gains - gains.mean())
    error = math.sqrt(deviations @ deviations * queries / (queries - 1)) / len(gains)
    return float(gains.mean() - special.stdtrit(queries - 1, _TEST_LEVEL) * error)


def default_cap(pools: Sequence[Pool]) -> int:
    """The median size of the pools, past which they say little."""
    return max(int(np.median([len(pool) for pool in pools])), 1)
