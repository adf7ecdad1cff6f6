"""What the planner chooses at each budget, among all rules and within each kind."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.methods import Difference
from rocjax.pools.targets import Target
from rocjax.selection.answers import Answers
from rocjax.selection.costs import Costs
from rocjax.selection.planner import Goal, Planner, default_cap
from rocjax.selection.rule import KINDS

_EACH_KIND = {kind: [kind] for kind in KINDS}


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
    seed: int,
) -> Deployment | None:
    """Choose rules at the budgets that the pools support. One query is too few to choose on."""
    cap, each = default_cap(pools), costs.per_response
    goals = {n: Goal(budget=n * each) for n in budgets if n * each <= costs.most(cap)}
    if len(pools) < 2 or not goals:
        return None
    target = Target("rewards" if pools[0].graded else "labels")
    planner = Planner(
        pools, names, answers, costs, goals.values(), cap=cap, seed=seed, target=target
    )
    kinds = _curves(planner, goals, {**_EACH_KIND, "recommended": KINDS}, None)
    if not (recommended := kinds.pop("recommended", [])):
        return None
    verifiers = {name: _curves(planner, goals, _EACH_KIND, name) for name in names}
    return Deployment(costs.unit, costs.prices, cap, recommended, kinds, verifiers)


def _curves(
    planner: Planner,
    goals: dict[int, Goal],
    kinds: Mapping[str, Collection[str]],
    verifier: str | None,
) -> Curves:
    """The choice among each set of kinds at each budget that it can keep, set against BoN."""
    choices = {
        (key, n): choice
        for key in kinds
        for n, goal in goals.items()
        if (choice := planner.choose(goal, kinds[key], verifier))
    }
    if not choices:
        return {}
    held_out = np.column_stack([choice.held_out for choice in choices.values()])
    bon = np.column_stack([choices.get(("bon", n), c).held_out for (_, n), c in choices.items()])
    found = planner.averaging.mean([held_out]), planner.averaging.gap([held_out], [bon])
    curves: Curves = {}
    for (key, n), (mean, gain) in zip(
        choices, np.transpose(found, (2, 0, 1)).tolist(), strict=True
    ):
        chosen = choices[key, n].candidate
        rule = chosen.rule.kind, str(chosen.rule), chosen.verifier
        spent = float(chosen.cost.mean()), float(chosen.responses.mean())
        over_bon = Difference(*gain) if key != "bon" and ("bon", n) in choices else None
        point = RulePoint(n, goals[n].budget, *rule, *spent, mean[0], mean[1], mean[2], over_bon)
        curves.setdefault(key, []).append(point)
    return curves
