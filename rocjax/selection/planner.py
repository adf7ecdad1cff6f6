"""Choose the rule for a budget or a target, and cross-validate that choice.

`rocjax plan` saves one such choice, and a report shows those for all its budgets.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from rocjax.pools import Pool
from rocjax.pools.splits import query_groups
from rocjax.pools.targets import Target
from rocjax.selection.answers import Answers
from rocjax.selection.candidates import grids
from rocjax.selection.costs import Costs
from rocjax.selection.plan import Plan
from rocjax.selection.rule import KINDS, Rule
from rocjax.selection.votes import Floats, Ints
from rocjax.support.averaging import Averaging
from rocjax.support.intervals import UNBOUNDED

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
        low, high = np.array([(v.min(), v.max()) for v in map(target.values, pools)]).T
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


class Planner:
    """Values every rule once on at least two pools, and then chooses for any of the `goals`.

    The votes are candidates only with `answers`. No fold parts the pools of a repeated prompt.
    """

    def __init__(
        self,
        pools: Sequence[Pool],
        verifiers: Sequence[str],
        answers: Answers | None,
        costs: Costs,
        goals: Collection[Goal],
        *,
        cap: int,
        seed: int,
        target: Target,
    ) -> None:
        groups = query_groups(pools)
        self._pools, self._costs, self._target = pools, costs, target
        self.averaging = Averaging(seed, groups, UNBOUNDED if target.graded else None)
        self.margins = Margins.of(pools, target)
        self._query = np.arange(len(pools)) if groups is None else groups
        order = np.random.default_rng(seed).permutation(self._query.max() + 1)
        self._fold = order[self._query] % _FOLDS
        # Weights for the mean without each fold, and last for that of all queries.
        kept = self._fold != np.array([*np.unique(self._fold), _NO_FOLD])[:, None]
        weights = kept / kept.sum(axis=1, keepdims=True)
        self._candidates: list[Candidate] = []
        valued = grids(pools, verifiers, answers, costs.tokens, cap, seed, target)
        for verifier, rules, values in valued:
            cost = costs.spent(values, verifier)
            # All values would not fit in memory, so each grid keeps only its winners.
            means, mean_cost = weights @ values.accuracy, cost.mean(axis=0)
            winners = {self._best(mean, mean_cost, goal) for mean in means for goal in goals}
            for i in sorted(i for i in winners if i is not None):
                columns = (c[:, i].copy() for c in (values.accuracy, values.responses, cost))
                self._candidates.append(Candidate(verifier, rules[i], *columns))
        self._accuracy = np.transpose([weights @ c.accuracy for c in self._candidates])
        # Costs use no labels, so every fold may take them from all queries.
        self._cost = np.array([c.cost.mean() for c in self._candidates])
        self._settings = np.array([KINDS[c.rule.kind].settings for c in self._candidates])

    def choose(
        self, goal: Goal, kinds: Collection[str] = KINDS, verifier: str | None = None
    ) -> Choice | None:
        """Make the choice, and again without each fold. It is None if no rule is within budget.

        The rules are of these `kinds`, and use `verifier` or none; by default any. A target that
        no rule reaches gets the most accurate rule.
        """
        among = [
            c.rule.kind in kinds and (verifier is None or c.verifier in (verifier, None))
            for c in self._candidates
        ]
        if not (
            allowed := np.flatnonzero(np.logical_and(among, _affordable(self._cost, goal)))
        ).size:
            return None
        held_out = np.empty(len(self._fold))
        choices: dict[Candidate, list[int]] = {}
        for fold in np.unique(self._fold).tolist():
            rows, chosen = np.flatnonzero(self._fold == fold), self._simplest(allowed, goal, fold)
            held_out[rows] = chosen.accuracy[rows]
            choices.setdefault(chosen, []).extend(rows.tolist())
        return Choice(self._simplest(allowed, goal, _NO_FOLD), held_out, choices)

    def meets(self, choice: Choice, goal: Goal) -> bool:
        """Whether the choice reaches any target, on the queries that made it."""
        reached = choice.candidate.accuracy.mean() >= goal.target - 2 * self.margins.rounding
        return bool(goal.target == math.inf or reached)

    def plan(
        self, choice: Choice, goal: Goal, identities: Mapping[str, Mapping[str, Any] | None]
    ) -> Plan:
        """Put intervals on a choice. A plan whose rule needs no verifier names the first."""
        chosen, costs = choice.candidate, self._costs
        values, others = self.averaging, self.averaging.of_shares()
        baseline = gain = total_cost = true_accuracy = None
        bon = self.choose(goal, ["bon"]) if chosen.rule.kind != "bon" else None
        if bon and self.meets(bon, goal):
            baseline = self.plan(bon, goal, identities)
            gain = values.gap([choice.held_out], [bon.held_out])
        if self._target.kind != "labels" and all(p.labels is not None for p in self._pools):
            true_accuracy = others.mean([self._by_labels(choice)])
        if costs.unit != "responses" or costs.prices:
            total_cost = others.mean([chosen.cost])
        budget, target = (None if value == math.inf else value for value in goal)
        verifier = next(iter(identities), "") if chosen.verifier is None else chosen.verifier
        return Plan(
            verifier=verifier,
            identity=identities.get(verifier),
            rule=chosen.rule,
            accuracy=values.mean([choice.held_out]),
            # The cost is that of the chosen rule, as a fold may choose one that costs otherwise.
            cost=others.mean([chosen.responses]),
            fitted_accuracy=values.mean([chosen.accuracy]),
            queries=int(self._query.max()) + 1,
            budget=budget,
            target=target,
            baseline=baseline,
            gain=gain,
            unit=costs.unit,
            prices=costs.prices,
            total_cost=total_cost,
            replace=False,
            target_from=self._target.name,
            true_accuracy=true_accuracy,
        )

    def _by_labels(self, choice: Choice) -> Floats:
        """Each pool's accuracy by its labels, under the rule that the other folds chose."""
        accuracy, seed = np.empty(len(self._pools)), self.averaging.seed
        for chosen, rows in choice.held_out_choices.items():
            found, _ = chosen.rule.expected(self._pools, chosen.verifier, replace=False, seed=seed)
            accuracy[rows] = found[rows]
        return accuracy

    def _best(self, accuracy: Floats, cost: Floats, goal: Goal) -> int | None:
        """The cheapest candidate that reaches the target, or else the best within the budget."""
        if not (allowed := _affordable(cost, goal)).any():
            return None
        wanted, rounding = min(accuracy[allowed].max(), goal.target), self.margins.rounding
        enough = np.flatnonzero(allowed & (accuracy >= wanted - rounding))
        cheapest = enough[cost[enough] <= cost[enough].min() * (1 + TOLERANCE)]
        return int(cheapest[(accuracy[cheapest] >= accuracy[cheapest].max() - rounding).argmax()])

    def _simplest(self, allowed: Ints, goal: Goal, without: int) -> Candidate:
        """The best rule with the fewest fitted settings that no other is clearly ahead of."""
        finalists, rows = [], self._fold != without
        for most in np.unique(self._settings[allowed]):
            simple = allowed[self._settings[allowed] <= most]
            best = self._best(self._accuracy[without, simple], self._cost[simple], goal)
            finalists.append(self._candidates[simple[best]])
        return next(
            simpler
            for i, simpler in enumerate(finalists)
            if not any(self._ahead(other, simpler, goal, rows) for other in finalists[i + 1 :])
        )

    def _ahead(self, other: Candidate, simpler: Candidate, goal: Goal, rows: np.ndarray) -> bool:
        query, margins = self._query[rows], self.margins
        if goal.target < math.inf:
            if simpler.accuracy[rows].mean() < goal.target - margins.rounding:
                return other is not simpler
            return _lower_bound((simpler.cost - other.cost)[rows], query) > TOLERANCE
        gain = _lower_bound((other.accuracy - simpler.accuracy)[rows], query)
        much_cheaper = other.cost.mean() <= _MUCH_CHEAPER * simpler.cost.mean()
        return bool(gain > (-margins.negligible if much_cheaper else margins.rounding))


def _affordable(cost: Floats, goal: Goal) -> np.ndarray:
    return cost <= goal.budget * (1 + TOLERANCE)


def _lower_bound(gains: Floats, query: Ints) -> float:
    """The one-sided confidence bound on a mean gain, by Student's t over the rows' queries."""
    if (queries := np.count_nonzero(np.bincount(query))) < 2:
        return -math.inf
    deviations = np.bincount(query, gains - gains.mean())
    error = math.sqrt(deviations @ deviations * queries / (queries - 1)) / len(gains)
    return float(gains.mean() - scipy.special.stdtrit(queries - 1, _TEST_LEVEL) * error)


def vote_leak(target: Target, *, curated: bool) -> str | None:
    """Say why a count of answers would give the target away, if it would."""
    if curated:
        return "a vote count leaks the label in pools that were kept to a quota"
    return "they agree with the majority by construction" if target.kind == "majority" else None


def default_cap(pools: Sequence[Pool]) -> int:
    """The median size of the pools, past which they say little."""
    return max(int(np.median([len(pool) for pool in pools])), 1)
