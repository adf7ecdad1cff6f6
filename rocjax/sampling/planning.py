"""`make_plan`: check a request, score with any served models, plan, and warn of any doubt."""

import dataclasses
import functools
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

from rocjax.pools import Pool, open_pools
from rocjax.pools.batching import map_batches
from rocjax.pools.overlap import without_seen_queries
from rocjax.pools.score_notes import score_note
from rocjax.pools.targets import Target, check_rewards
from rocjax.sampling.servers.rewards.verifier import ServedVerifier
from rocjax.selection.answers import (
    find_answers,
    find_grader,
    looks_curated,
    need_answers,
    with_answers,
)
from rocjax.selection.costs import Costs
from rocjax.selection.plan import Plan
from rocjax.selection.planner import (
    FEW_QUERIES,
    TOLERANCE,
    Choice,
    Goal,
    Planner,
    default_cap,
    vote_leak,
)
from rocjax.selection.rule import KINDS, WITHOUT_VOTES, check_pools
from rocjax.support.errors import InputError, check_whole
from rocjax.support.tables import with_interval
from rocjax.support.urls import is_served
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
    # The evaluation brings Matplotlib along, which `generate` and `judge` do not need.
    from rocjax.evaluation.statistics import findings, measured

    measure = Target.of(pools, target_from)
    goal = _goal(budget, target, unit, measure)
    check_whole("seed", seed, 0)
    _need_two(pools)
    if grader is not None:
        pools = with_answers(pools, grader)
    check_pools(pools, measure)
    check_rewards(pools, measure)
    pools, columns = _with_served_scores(pools, _verifiers(pools, verifiers, votes, measure))
    names = list(dict.fromkeys(name for added in columns.values() for name in added))
    if not keep_shared_queries:
        _need_two(pools := without_seen_queries(pools, names))
    cap = _cap(pools, cap)
    prices = {name: p for key, p in (prices or {}).items() for name in columns.get(key, [key])}
    costs = Costs.of(pools, names, unit, prices)
    checked = measured.measured_pools(pools, measure)
    if curated := looks_curated([pool.true_labels for pool in checked]):
        _warn(
            "many pools hold exactly the same number of correct or of wrong responses, as if kept "
            "to a quota. Then the plan describes these pools and not the generator."
        )
    if (leak := vote_leak(measure, curated=curated)) and votes:
        if not names:
            raise InputError(f"Votes cannot be planned, as {leak}, and the pools have no scores.")
        log.warning("Votes are left out of the plan, as %s.", leak)
        votes = False
    identities = {name: _identity(pools, name) for name in names}
    _warn(*(found := findings.check_data(checked, names, measure)))
    if verifiers is None:
        identities = _usable(pools[0], identities, findings.usable_verifiers(names, found), votes)
    answers = need_answers(pools) if votes else None if leak else find_answers(pools)
    if measure.column in identities:
        _warn(
            f"{measure.column} is both the target and a way to select, which inflates its "
            f"{measure.noun}."
        )

    names = list(identities)
    planner = Planner(pools, names, answers, costs, [goal], cap=cap, seed=seed, target=measure)
    choice = planner.choose(goal, KINDS if votes else WITHOUT_VOTES)
    if not votes and answers is not None:
        _suggest_vote(planner, goal, choice, unit, measure)
    if choice is None:
        raise InputError(
            f"No rule is within a budget of {budget:g} {unit}. One response costs "
            f"{costs.per_response:.4g} on average, and a verifier adds its price."
        )
    plan = planner.plan(choice, goal, identities)
    if not planner.meets(choice, goal):
        spec = plan._spec if measure.graded else ".4f"
        raise InputError(
            f"No rule with a cap of {cap} reaches {measure.noun} {target:.10g}. The best is "
            f"{plan.fitted_accuracy.mean:{spec}}, by {plan._advice()}."
        )
    _warn_of_limits(plan, pools, cap, costs)
    if plan.rule.vote and answers is not None:
        return dataclasses.replace(plan, grader=grader or find_grader(pools, answers))
    # A vote can gain where its verifier alone does not, so it has no such check.
    _warn(*findings.check_scaling(checked, [plan.verifier], plan.rule.cap, measure))
    return plan


def _warn(*faults: object) -> None:
    for fault in faults:
        log.warning("Warning: %s", printable(str(fault)))


def _with_served_scores(
    pools: Sequence[Pool], verifiers: Sequence[str]
) -> tuple[Sequence[Pool], dict[str, list[str]]]:
    """Score the pools at each address, and return them with each verifier's score columns.

    As in the commands, a column has the model's name, or the address where that name is taken.
    """
    columns = {source: [source] for source in verifiers}
    for source in filter(is_served, verifiers):
        if source not in (before := set(pools[0].scores)):
            served = ServedVerifier(source)
            taken = any(name.partition("/")[0] == served.name for name in before)
            add = functools.partial(served.add_scores, name=source if taken else served.name)
            pools = open_pools(map_batches(add, pools, "scoring"))
            columns[source] = [name for name in pools[0].scores if name not in before]
    return pools, columns


def _suggest_vote(
    planner: Planner, goal: Goal, without: Choice | None, unit: str, measure: Target
) -> None:
    """Warn if the choice among all rules is clearly better than that `without` votes."""
    vote = planner.choose(goal)
    if not (vote and vote.candidate.rule.vote and planner.meets(vote, goal)):
        return
    if without is None or not planner.meets(without, goal):
        clear, benefit = True, "meets the request"
    elif goal.target == math.inf:
        gain = planner.averaging.gap([vote.held_out], [without.held_out])
        clear = gain.low > planner.margins.rounding
        benefit = f"gains {with_interval(*gain, '.3g' if measure.graded else '.3f')}"
    else:
        saving = planner.averaging.gap([without.candidate.cost], [vote.candidate.cost])
        clear = saving.low > TOLERANCE
        benefit = f"saves {with_interval(*saving, '.2f')} {unit} a query"
    if clear:
        log.warning(
            "A vote would do clearly better: the %s %s. Plan with --votes to use it.",
            *(vote.candidate.rule, benefit),
        )


def _need_two(pools: Sequence[Pool]) -> None:
    if len(pools) < 2:
        raise InputError("A plan needs at least two queries, and is of use with a hundred or more.")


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
    pool: Pool, identities: dict[str, Any], usable: list[str], votes: bool
) -> dict[str, Any]:
    """Keep the `usable` verifiers, which do not restate the label, and name the others."""
    if not (usable or votes):  # A model that rocjax ran is no reward from the reference.
        usable = [n for n in identities if identities[n] and not score_note(pool, n).reads]
    if left_out := [name for name in identities if name not in usable]:
        advice = (
            f"The plan leaves out {printable(', '.join(left_out))}. If a deployment can compute "
            "such a score, name it with --only."
        )
        if not (usable or votes):
            raise InputError(f"Every score restates the label. {advice}")
        log.warning("%s", advice)
    return {name: identities[name] for name in usable}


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
    if plan.budget is not None and plan.budget > costs.most(cap) * (1 + TOLERANCE):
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
