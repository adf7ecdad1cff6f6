"""What the report says of the rules that can be deployed."""

import math

from rocjax.evaluation.report.steps import over_interval
from rocjax.evaluation.statistics.deployment import Deployment, RulePoint
from rocjax.evaluation.statistics.findings import usable_verifiers
from rocjax.evaluation.statistics.results import Statistics
from rocjax.selection.rule import KINDS
from rocjax.support.tables import Table, interval_cell, with_interval

_TYPICAL_BUDGET = 8


def typical(points: list[RulePoint], n: int = _TYPICAL_BUDGET) -> RulePoint:
    """The point whose budget is nearest to that of `n` responses."""
    return min(points, key=lambda point: abs(math.log(point.n / n)))


def budget_text(found: Deployment, point: RulePoint) -> str:
    """A budget with its unit."""
    return f"{_amount(point.budget)} {'response' if point.budget == 1 == point.n else found.unit}"


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def what_to_deploy(stats: Statistics) -> list[str]:
    """The recommendation at one typical budget."""
    names = list(stats.verifiers)
    usable = usable_verifiers(names, stats.findings or ())
    restated = "reward" if stats.target.graded else "label"
    left_out = [
        f"No rule with {name} is recommended, because it restates the {restated}."
        for name in names
        if name not in usable
    ]
    if (found := stats.deployment) is None:
        return left_out
    point = typical(found.recommended)
    rule = f"{'the ' * ('vote' in point.kind)}{point.rule}"
    rule += ", which needs no verifier" if point.verifier is None else f" with {point.verifier}"
    accuracy = with_interval(point.accuracy, point.low, point.high, stats.spec)
    lines = [
        f"For a budget of {budget_text(found, point)} a query, use {rule}. "
        f"Expect {'a' if stats.target.graded else 'an'} {stats.noun} of {accuracy}."
    ]
    if point.kind != "bon" and (gain := point.over_bon):
        verdict = "It beats" if gain.low > 0 else "On new queries it may not beat"
        lines.append(
            f"{verdict} Best-of-N at that budget: the difference is "
            f"{with_interval(gain.difference, gain.low, gain.high, stats.signed)}."
        )
    return lines + left_out


def recommendations(stats: Statistics, found: Deployment) -> Table:
    """The rule to deploy at each budget."""
    rows, noun = [], stats.noun
    for point in found.recommended:
        gain = point.over_bon if point.kind != "bon" else None
        rows.append(
            [
                *(_amount(point.budget), point.rule, point.verifier, _amount(point.cost)),
                interval_cell(point.accuracy, point.low, point.high, stats.spec),
                gain and interval_cell(gain.difference, gain.low, gain.high, stats.signed),
            ]
        )
    return Table(
        [f"budget in {found.unit}", "rule", "verifier", "mean cost", noun, "over Best-of-N"],
        rows,
        "The rule to deploy at each budget, with 95% intervals over queries. A rule with more "
        f"settings is chosen only if it is clearly ahead. The {noun} is that of the whole choice, "
        "cross-validated, so one rule can show different values in two rows. To save a rule "
        "for a sampler, run rocjax plan on validation pools, with --votes for a vote.",
        prose=(1, 2),
    )


def introduction(stats: Statistics, found: Deployment) -> str:
    """How the rules were compared."""
    if stats.data.votes_on is None:
        votes = "There are no votes, as the pools have no answers to count."
    elif stats.target.kind == "majority":
        votes = "Votes are left out, because they agree with the majority by construction."
    elif stats.data.looks_curated:
        votes = "Votes are left out: these pools look kept to a quota, so a count leaks the label."
    else:
        counted = "final answers" if stats.data.votes_on == "answers" else "identical responses"
        votes = (
            f"Votes count {counted}. A combined vote selects the highest score + alpha · "
            "log(count), and an early-stopping vote ends when its leading answer is safe."
        )
    prices = ", ".join(f"{name} {price:g}" for name, price in found.prices.items())
    return (
        "Every rule here can be deployed, and draws at most "
        f"{found.cap} responses without replacement, so its {stats.noun} and cost are unbiased for "
        "the generator. Its settings are chosen on nine tenths of the queries and measured on the "
        f"rest, in turn. {votes}"
        + (f" A verifier's price for a response, in {found.unit}: {prices}." if prices else "")
    )


def kinds_table(stats: Statistics, found: Deployment) -> Table:
    """The best rule of each kind at each budget."""
    rows = []
    for kind, points in found.kinds.items():
        cells = {
            point.n: over_interval(point.accuracy, point.n > 1 and point.over_bon, stats.spec)
            for point in points
        }
        rows.append([KINDS[kind].title, *(cells.get(point.n) for point in found.recommended)])
    return Table(
        ["rule", *(budget_text(found, point) for point in found.recommended)],
        rows,
        f"{stats.noun.title()} within each budget, over the 95% interval of its difference from "
        "Best-of-N. A dash means that no rule of the kind fits the budget. tables/rules.csv has "
        "each rule, what it spends, and the rules for each verifier.",
    )
