"""Choose a verifier and a rule on validation pools."""

import dataclasses
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rocjax.pools import Pool
from rocjax.pools.overlap import without_seen_queries
from rocjax.pools.score_notes import score_note
from rocjax.pools.targets import Target, check_rewards
from rocjax.sampling.plan import Plan
from rocjax.sampling.served import with_served_scores
from rocjax.selection.answers import (
    find_answers,
    find_grader,
    looks_curated,
    need_answers,
    with_answers,
)
from rocjax.selection.costs import Costs
from rocjax.selection.rule import WITHOUT_VOTES, check_pools
from rocjax.selection.search import FEW_QUERIES, TOLERANCE, Choice, Goal, Search, default_cap
from rocjax.selection.votes import Floats, Ints
from rocjax.support.errors import InputError, check_whole
from rocjax.support.words import counted, printable

log = logging.getLogger(__name__)


def make_plan(
    pools: Sequence[Pool],
    *,
    budget: float | None = None,
    target: float | None = None,
    verifiers: Sequence[str] | None = None,
    cap: int | None = None,
    seed: int = 0,
    votes: bool = False,
    grader: str | None = None,
    unit: str = "responses",
    prices: Mapping[str, float] | None = None,
    target_from: str | None = None,
    keep_shared_queries: bool = False,
) -> Plan:
    """Recommend a verifier and a rule that can be deployed.

    Every rule is valued without replacement, which is unbiased for the generator. A rule with more
    fitted settings is chosen only if it is clearly ahead of the simpler ones.

    Args:
        pools: Scored pools with labels or another target.
        budget: The mean cost that a query may have, in `unit`. The plan is the most accurate.
        target: Instead, the accuracy or reward to reach. The plan is the cheapest.
        verifiers: The score columns to choose from, and the addresses of any served reward models.
            By default these are all columns but the target's, less any that restates the label.
        cap: The most responses that one query may take. By default the median size of the pools,
            past which they say little.
        seed: Seeds the folds, the votes' orders and the intervals.
        votes: Also consider the rules that count answers. Without it the candidates are Best-of-N
            and capped RS, and a warning says if a vote would do clearly better. Votes are left
            out where a count leaks the target: in pools kept to a quota, and for `majority`.
        grader: Reads a vote's answers from the responses: `number`, `math` or `choice`. By default
            the pools' own answers count, and the plan records the grader that reproduces them.
        unit: What a cost counts: `responses`, or the `tokens` that the generator wrote.
        prices: What each verifier costs for one response, in `unit`, by name. The default is 0,
            or for a run on score columns the sum of their prices.
        target_from: What makes a response good: `labels`, `rewards`, `majority` (it has the pool's
            most frequent answer) or a score column. The default is labels, or else rewards.
        keep_shared_queries: Also use the queries on which one of the verifiers was trained.

    Returns:
        The plan, with the accuracy (or reward) and the cost to expect on new queries.

    Raises:
        InputError: If no rule is within the budget, or none reaches the target.
    """
    from rocjax.evaluation.statistics.measured import measured_pools

    measure = Target.of(pools, target_from)
    goal = _goal(budget, target, unit, measure)
    check_whole("seed", seed, 0)
    _need_two(pools)
    if grader is not None:
        pools = with_answers(pools, grader)
    check_pools(pools, measure)
    check_rewards(pools, measure)
    pools, columns = with_served_scores(pools, _verifiers(pools, verifiers, votes, measure))
    names = list(dict.fromkeys(name for own in columns.values() for name in own))
    if not keep_shared_queries:
        _need_two(pools := without_seen_queries(pools, names))
    cap = _cap(pools, cap)
    prices = {name: p for key, p in (prices or {}).items() for name in columns.get(key, [key])}
    costs = Costs.of(pools, names, unit, prices)
    checked = measured_pools(pools, measure)
    labelled = all(pool.labels is not None for pool in pools)
    leak = _vote_leak(pools, measure, labelled=labelled)
    if votes and leak:
        if not names:
            raise InputError(f"Votes cannot be planned, as {leak}, and the pools have no scores.")
        log.warning("Votes are left out of the plan, as %s.", leak)
        votes = False
    identities = {name: _identity(pools, name) for name in names}
    names = _usable(checked, identities, measure, named=verifiers is not None, votes=votes)
    answers = need_answers(pools) if votes else None if leak else find_answers(pools)
    if measure.column in names:
        log.warning(
            "Warning: %s is both the target and a way to select, which inflates its %s.",
            *(printable(measure.column), measure.noun),
        )

    everything = Search.over(
        pools, names, answers, costs, [goal], cap=cap, seed=seed, target=measure
    )
    search = everything if votes else everything.among(WITHOUT_VOTES)
    planner = _Planner(
        goal,
        costs,
        {name: identities[name] for name in names},
        seed,
        search.groups,
        measure,
        search.margins.rounding,
        pools if labelled and measure.kind != "labels" else None,
    )
    choice = search.choose(goal)
    if not votes and answers is not None:
        planner.suggest_vote(everything.choose(goal), choice)
    if choice is None:
        raise InputError(
            f"No rule is within a budget of {budget:g} {unit}. One response costs "
            f"{costs.per_response:.4g} on average, and a verifier adds its price."
        )
    plan = planner.plan(choice, search.among(["bon"]).choose(goal))
    if not planner.meets(choice):
        spec = plan._spec if measure.graded else ".4f"
        raise InputError(
            f"No rule with a cap of {cap} reaches {measure.noun} {target:.10g}. The best is "
            f"{plan.fitted_accuracy.mean:{spec}}, by {plan._advice()}."
        )
    _warn_of_limits(plan, pools, cap, costs)
    _warn_of_scaling(plan, checked)
    if plan.rule.vote and answers is not None:
        plan = dataclasses.replace(plan, grader=grader or find_grader(pools, answers))
    return plan


@dataclasses.dataclass(frozen=True)
class _Planner:
    """Puts intervals on choices. The first verifier is named in a plan whose rule needs none.

    `labelled` has the pools if their labels give a true accuracy beside another target.
    """

    goal: Goal
    costs: Costs
    identities: Mapping[str, Mapping[str, Any] | None]
    seed: int
    groups: Ints | None
    measure: Target
    rounding: float
    labelled: Sequence[Pool] | None

    @property
    def _bounds(self) -> tuple[float, float]:
        return (-math.inf, math.inf) if self.measure.graded else (0.0, 1.0)

    def meets(self, choice: Choice) -> bool:
        mean, target = choice.candidate.accuracy.mean(), self.goal.target
        return bool(target == math.inf or mean >= target - 2 * self.rounding)

    def plan(self, choice: Choice, best_of_n: Choice | None = None) -> Plan:
        from rocjax.evaluation import mean_interval, paired_interval

        chosen, seed, groups, bounds = choice.candidate, self.seed, self.groups, self._bounds
        baseline = gain = total_cost = true_accuracy = None
        if best_of_n and chosen.rule.kind != "bon" and self.meets(best_of_n):
            baseline = self.plan(best_of_n)
            gain = paired_interval(
                choice.held_out, best_of_n.held_out, bounds=bounds, seed=seed, groups=groups
            )
        if self.labelled is not None:
            by_labels = _held_out_accuracy(choice, self.labelled, seed)
            true_accuracy = mean_interval(by_labels, seed=seed, groups=groups)
        if self.costs.unit != "responses" or self.costs.prices:
            total_cost = mean_interval(chosen.cost, seed=seed, groups=groups)
        budget, target = (None if value == math.inf else value for value in self.goal)
        verifier = next(iter(self.identities), "") if chosen.verifier is None else chosen.verifier
        return Plan(
            verifier=verifier,
            identity=self.identities.get(verifier),
            rule=chosen.rule,
            accuracy=mean_interval(choice.held_out, bounds=bounds, seed=seed, groups=groups),
            # The cost is the chosen rule's own, as a fold may choose one that costs otherwise.
            cost=mean_interval(chosen.responses, seed=seed, groups=groups),
            fitted_accuracy=mean_interval(chosen.accuracy, bounds=bounds, seed=seed, groups=groups),
            queries=len(choice.held_out) if groups is None else int(groups.max()) + 1,
            budget=budget,
            target=target,
            baseline=baseline,
            gain=gain,
            unit=self.costs.unit,
            prices=self.costs.prices,
            total_cost=total_cost,
            replace=False,
            target_from=self.measure.name,
            true_accuracy=true_accuracy,
        )

    def suggest_vote(self, vote: Choice | None, without: Choice | None) -> None:
        """Warn if the choice among all rules is clearly better than that `without` votes."""
        from rocjax.evaluation import paired_interval

        if not (vote and vote.candidate.rule.vote and self.meets(vote)):
            return
        if without is None or not self.meets(without):
            benefit = "meets the request"
        else:
            if self.goal.target == math.inf:
                pair, least = (vote.held_out, without.held_out), self.rounding
                number = "{:.3g}" if self.measure.graded else "{:.3f}"
                words = f"gains {number} ({number} to {number})"
            else:
                pair, least = (without.candidate.cost, vote.candidate.cost), TOLERANCE
                words = f"saves {{:.2f}} ({{:.2f}} to {{:.2f}}) {self.costs.unit} a query"
            difference = paired_interval(
                *pair, bounds=self._bounds, seed=self.seed, groups=self.groups
            )
            if difference.low <= least:
                return
            benefit = words.format(*difference)
        log.warning(
            "A vote would do clearly better: the %s %s. Plan with --votes to use it.",
            vote.candidate.rule,
            benefit,
        )


def _held_out_accuracy(choice: Choice, pools: Sequence[Pool], seed: int) -> Floats:
    """Each pool's accuracy by its labels, under the rule that the other folds chose."""
    accuracy = np.empty(len(pools))
    for candidate, rows in choice.held_out_choices.items():
        own, _ = candidate.rule.expected(pools, candidate.verifier, replace=False, seed=seed)
        accuracy[rows] = own[rows]
    return accuracy


def _need_two(pools: Sequence[Pool]) -> None:
    if len(pools) < 2:
        raise InputError("A plan needs at least two queries, and is of use with a hundred or more.")


def _vote_leak(pools: Sequence[Pool], measure: Target, *, labelled: bool) -> str | None:
    """Say why a count of answers would give the target away, if it would."""
    if labelled and looks_curated(pools):
        log.warning(
            "Warning: many pools hold exactly the same number of correct or of wrong responses, as "
            "if kept to a quota. Then the plan describes these pools and not the generator."
        )
        return "a vote count leaks the label in pools that were kept to a quota"
    return "they agree with the majority by construction" if measure.kind == "majority" else None


def _identity(pools: Sequence[Pool], name: str) -> Mapping[str, Any] | None:
    """Return what the pools' notes say of a column's verifier, on which they must agree."""
    first = None
    for pool in pools:
        if (found := score_note(pool, name).identity) and found != (first := first or found):
            raise InputError(
                f"{pool.origin}: its scores {name!r} came from another verifier than those of the "
                f"pools before it ({found}, and not {first}). Score all pools with one."
            )
    return first


def _usable(
    pools: Sequence[Pool],
    identities: Mapping[str, Any],
    measure: Target,
    *,
    named: bool,
    votes: bool,
) -> list[str]:
    """Warn of what would make the plan misleading, and return the verifiers to choose from."""
    from rocjax.evaluation.statistics.findings import check_data, usable_verifiers

    names = list(identities)
    findings = check_data(pools, names, measure)
    for finding in findings:
        log.warning("Warning: %s", printable(str(finding)))
    usable = usable_verifiers(names, findings)
    if not (usable or votes):  # A model that rocjax ran is no reward from the reference.
        usable = [n for n in names if identities[n] and not score_note(pools[0], n).reads]
    if named or usable == names:
        return names
    advice = (
        f"The plan leaves out {printable(', '.join(n for n in names if n not in usable))}. If a "
        "deployment can compute such a score, name it with --only."
    )
    if not (usable or votes):
        raise InputError(f"Every score restates the label. {advice}")
    log.warning("%s", advice)
    return usable


def _warn_of_scaling(plan: Plan, pools: Sequence[Pool]) -> None:
    from rocjax.evaluation.statistics.findings import check_scaling

    if plan.rule.vote is None:  # A vote can gain where its verifier alone does not.
        for finding in check_scaling(pools, [plan.verifier], plan.rule.cap, plan._target):
            log.warning("Warning: %s", printable(str(finding)))


def _warn_of_limits(plan: Plan, pools: Sequence[Pool], cap: int, costs: Costs) -> None:
    if plan.queries < FEW_QUERIES:
        log.warning(
            "With only %s, the choice of rule and its intervals are rough. Plan on a hundred or "
            "more before you deploy it.",
            counted(plan.queries),
        )
    if short := sum(len(pool) < plan.rule.cap for pool in pools):
        log.warning(
            "The rule's cap of %d exceeds what %s of %d can support. There its %s is that of "
            "the whole pool, and its cost is an upper bound.",
            *(plan.rule.cap, counted(short, "pool", "pools"), len(pools), plan._target.noun),
        )
    most = cap * (costs.per_response + max(costs.prices.values(), default=0))
    if plan.budget is not None and plan.budget > most * (1 + TOLERANCE):
        log.warning(
            "The budget is more than any rule can spend with a cap of %d responses. "
            "A higher cap needs pools that are at least as large.",
            cap,
        )
    if plan.target is not None and plan.accuracy.low < plan.target:
        log.warning(
            "The plan meets the target on these queries. On new ones it may fall short: "
            "the interval reaches down to %s.",
            format(plan.accuracy.low, plan._spec),
        )


def _goal(budget: float | None, target: float | None, unit: str, measure: Target) -> Goal:
    if budget is not None and target is None:
        if not (1 if unit == "responses" else 0) <= budget < math.inf:
            raise InputError(f"The budget is {budget}, but a query costs at least one response.")
        return Goal(budget=float(budget))
    if target is not None and budget is None:
        if not measure.graded and not 0 < target <= 1:
            raise InputError(
                f"The target is {target}, but an {measure.noun} is from 0 to 1, as 0.9 is."
            )
        if not math.isfinite(target):
            raise InputError(f"The target is {target}, but a reward is a finite number.")
        return Goal(target=float(target))
    raise InputError(f"A plan needs either a budget or a target {measure.noun}.")


def _verifiers(
    pools: Sequence[Pool], chosen: Sequence[str] | None, votes: bool, measure: Target
) -> list[str]:
    if chosen is None:
        chosen = [name for pool in pools for name in pool.scores if name != measure.column]
    if not chosen and not votes:
        besides = "" if measure.column is None else " but the target"
        raise InputError(
            f"The pools have no scores{besides}. Add some with --verifier RUN or `rocjax judge`, "
            "or plan a majority vote with --votes."
        )
    return [chosen] if isinstance(chosen, str) else list(dict.fromkeys(chosen))


def _cap(pools: Sequence[Pool], cap: int | None) -> int:
    size = default_cap(pools)
    if cap is None:
        return size
    check_whole("cap", cap, 1)
    if cap > 100 * size:
        raise InputError(f"Pools of about {size} responses say nothing about a cap of {cap}.")
    if cap > size:
        log.warning(
            "The cap of %d exceeds what the pools support: their median size is %d, and draws "
            "beyond a pool's size count as cost without gain.",
            *(cap, size),
        )
    return min(int(cap), max(map(len, pools)))
