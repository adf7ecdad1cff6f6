"""The rules that can be deployed, at equal cost and without replacement, and which to choose.

It makes the choice that `rocjax plan` makes, so every accuracy is cross-validated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rocjax.evaluation.statistics.averaging import Averaging
from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.methods import Difference
from rocjax.pools.targets import Target
from rocjax.selection.answers import Answers
from rocjax.selection.costs import Costs
from rocjax.selection.rule import KINDS
from rocjax.selection.search import Goal, Search, default_cap


@dataclass(frozen=True)
class RulePoint:
    """The rule chosen for `budget`, which is what generating `n` responses costs."""

    n: int
    budget: float
    kind: str
    rule: str
    verifier: str | None
    cost: float
    responses: float
    accuracy: float
    low: float
    high: float
    over_bon: Difference | None = None


Curves = dict[str, list[RulePoint]]


@dataclass(frozen=True)
class Deployment:
    """The choice among all rules, within each kind, and within each kind for each verifier."""

    unit: str
    prices: dict[str, float]
    cap: int
    recommended: list[RulePoint]
    kinds: Curves
    verifiers: dict[str, Curves]


def deployment(
    pools: MeasuredPools,
    names: Sequence[str],
    answers: Answers | None,
    costs: Costs,
    budgets: Sequence[int],
    averaging: Averaging,
) -> Deployment | None:
    """Choose rules at the budgets that the pools support. One query is too few to choose on."""
    cap = default_cap(pools)
    most = cap * (1 + max(costs.prices.values(), default=0) / costs.per_response)
    goals = {n: Goal(budget=n * costs.per_response) for n in budgets if n <= most}
    if len(pools) < 2 or not goals:
        return None
    target = Target("rewards" if pools[0].graded else "labels")
    search = Search.over(
        pools,
        names,
        answers,
        costs,
        list(goals.values()),
        cap=cap,
        seed=averaging.seed,
        target=target,
    )

    def by_kind(verifier: str | None) -> dict[str, Search]:
        return {kind: search.among([kind], verifier) for kind in KINDS}

    kinds = _curves(by_kind(None) | {"recommended": search}, goals, averaging)
    if not (recommended := kinds.pop("recommended", [])):
        return None
    verifiers = {name: _curves(by_kind(name), goals, averaging) for name in names}
    return Deployment(costs.unit, costs.prices, cap, recommended, kinds, verifiers)


def _curves(searches: dict[str, Search], goals: dict[int, Goal], averaging: Averaging) -> Curves:
    """Each search's choice at each budget that it can keep, set against the search `bon`."""
    choices = {
        (key, n): choice
        for key, search in searches.items()
        for n, goal in goals.items()
        if (choice := search.choose(goal))
    }
    if not choices:
        return {}
    held_out = np.column_stack([choice.held_out for choice in choices.values()])
    bon = np.column_stack([choices.get(("bon", n), c).held_out for (_, n), c in choices.items()])
    both = averaging.mean([held_out]), averaging.gap([held_out], [bon])
    intervals = np.transpose(both, (2, 0, 1))
    curves: Curves = {}
    for ((key, n), choice), (own, gain) in zip(choices.items(), intervals.tolist(), strict=True):
        chosen = choice.candidate
        rule = chosen.rule.kind, str(chosen.rule), chosen.verifier
        spent = float(chosen.cost.mean()), float(chosen.responses.mean())
        over_bon = Difference(*gain) if key != "bon" and ("bon", n) in choices else None
        point = RulePoint(n, goals[n].budget, *rule, *spent, own[0], own[1], own[2], over_bon)
        curves.setdefault(key, []).append(point)
    return curves
