"""The statistics in words. An answer names a few verifiers at most, however many there are."""

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence

from rocjax.evaluation.report import tables
from rocjax.evaluation.statistics.comparisons import Fall, Pair
from rocjax.evaluation.statistics.deployment import RulePoint
from rocjax.evaluation.statistics.findings import Finding, usable_verifiers
from rocjax.evaluation.statistics.methods import Difference
from rocjax.evaluation.statistics.results import Statistics
from rocjax.evaluation.statistics.verdicts import theory_verdict
from rocjax.selection.planner import FEW_QUERIES
from rocjax.support.tables import Table, with_interval
from rocjax.support.words import counted, printable

_MOST_NAMED = 3


def terminal_text(stats: Statistics) -> str:
    """Any warnings, the main table and the answers, and then the other tables of a paper."""

    def wrapped(*lines: str) -> str:
        wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(wrapper.fill(printable(line)) for line in lines)

    shown = all_tables(stats)
    parts = [wrapped(*(f"Warning: {text}" for text in warnings(stats.findings)))]
    parts.append(wrapped(describe_data(stats), *target_notes(stats)))
    parts += [table.text() for table in shown[:1]]
    if points := [
        p for row in stats.rows().values() for p in row.bon if not tables.only_steps(stats)
    ]:
        reach = max(max(p.high - p.accuracy, p.accuracy - p.low) for p in points)
        parts.append(
            wrapped(
                f"The table gives Best-of-N {stats.noun} without replacement. Its 95% intervals "
                f"reach up to ±{reach:{stats.spec}}. {stats.seeds_note}"
            )
        )
    parts.append(wrapped(*itertools.chain(*answers(stats).values())))
    return "\n\n".join(filter(None, [*parts, *(table.text() for table in shown[1:])]))


def all_tables(stats: Statistics) -> list[Table]:
    """The main tables, and then those of the groups."""
    groups = (tables.group_tables(stats, field).values() for field in stats.groups or ())
    return [*tables.paper_tables(stats).values(), *itertools.chain(*groups)]


def describe_data(stats: Statistics) -> str:
    """Two sentences on the size of the data."""
    data, size = stats.data, stats.data.pool_size
    each = f"{size.min:,} to {size.max:,}" if size.min < size.max else size.max
    queries = counted(data.queries)
    if data.distinct_queries:
        queries = f"{counted(data.distinct_queries)} in {data.queries:,} rows,"
    mean = f"a base rate of {data.base_rate:.3f}. There are both correct and wrong responses in"
    if data.reward_range:
        mean = (
            f"a mean reward of {data.base_rate:{stats.spec}}. Rewards run from "
            f"{data.reward_range[0]:.4g} to {data.reward_range[1]:.4g}, and differ within"
        )
    return (
        f"The data has {queries} with pools of {each} and {mean} {data.mixed_queries:,} of the "
        f"pools.{shared_note(stats)}"
    )


def shared_note(stats: Statistics) -> str:
    """The sentence on the queries that were left out, if any were."""
    count = stats.data.shared_queries
    return f" This leaves out {counted(count)} on which a verifier was trained." if count else ""


def warnings(findings: Sequence[Finding] | None) -> list[str]:
    """The findings as paragraphs. Those with the same advice share one."""
    messages: dict[str, list[str]] = {}
    for finding in findings or ():
        messages.setdefault(finding.advice, []).append(finding.message)
    return [" ".join([*texts, advice]) for advice, texts in messages.items()]


def target_notes(stats: Statistics) -> Iterator[str]:
    """What the figures measure if that is not the labels, and the true accuracy beside it."""
    target, truth = stats.target, stats.true_accuracy
    if stats.data.labels_from_steps:
        yield "Without labels, a response counts as correct if all its steps are."
    if target.is_proxy:
        judge = f"the score column {target.column}"
        if target.kind == "majority":
            judge = "each pool's most frequent answer"
        unknown = "" if truth else " The pools have no labels, so true accuracy is unknown."
        yield f"These figures measure agreement with {judge}, and not accuracy.{unknown}"
    if truth and stats.verifiers:
        name = next(iter(stats.rows()))
        true, some = truth.bon[name][stats.largest_supported], truth.queries < stats.data.queries
        yield (
            f"At Bo{true.n}, the true accuracy of {name}"
            f"{f' on the {counted(truth.queries)} with labels' * some} is "
            f"{with_interval(true.accuracy, true.low, true.high, '.3f')}, against "
            f"{truth.base_rate:.3f} for a random pick."
        )


def answers(stats: Statistics) -> dict[str, list[str]]:
    """The questions that a reader comes with, and their answers."""
    found = {
        "Best verifier": _best,
        "Where curves cross": _crossings,
        "Where the gains stop": _plateaus,
        "Where more samples hurt": _falls,
        "Shortcuts": _shortcuts,
        "What to deploy": _what_to_deploy,
        "RS against BoN": _rs_against_bon,
        "The theory": _theory,
        "Take care": _cautions,
    }
    found = ({} if tables.only_steps(stats) else found) | {"Steps": _step_notes}
    given = {heading: list(answer(stats.in_detail)) for heading, answer in found.items()}
    if stats.in_detail is not stats:
        given = {"Rows of seeds": list(_leading_row(stats))} | given
    return {heading: lines for heading, lines in given.items() if lines}


def typical(points: Sequence[RulePoint], n: int = 8) -> RulePoint:
    """The point whose budget is nearest to that of `n` responses."""
    return min(points, key=lambda point: abs(math.log(point.n / n)))


def _gap(stats: Statistics, gap: Difference | Pair | Fall) -> str:
    return with_interval(gap.difference, gap.low, gap.high, stats.signed)


def _first(items: Sequence[str], between: str = ", ") -> str:
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return between.join(items[:_MOST_NAMED]) + more


def _best(stats: Statistics) -> Iterator[str]:
    """The leader at the largest supported budget, and since when it has led in the same way."""
    # With one sample there is nothing to choose from.
    contests = [b for b in stats.compared.best[: stats.largest_supported + 1] if b.n > 1]
    if not contests:
        return
    last = contests[-1]
    alike = itertools.takewhile(
        lambda b: (b.verifier, b.significant) == (last.verifier, last.significant), contests[::-1]
    )
    since = list(alike)[-1].n
    span = f"at Bo{since}" if since == last.n else f"from Bo{since} to Bo{last.n}"
    if last.runner_up is None:
        point = stats.row(last.verifier).bon[stats.largest_supported]
        yield (
            f"Best-of-{last.n} with {last.verifier} takes {stats.noun} from "
            f"{stats.data.base_rate:{stats.spec}} to "
            f"{with_interval(point.accuracy, point.low, point.high, stats.spec)}."
        )
    elif last.tied:
        yield f"The top verifiers are tied at Bo{last.n}."
    else:
        verdict = f"leads {span}, but cannot be told apart from {_first(last.not_told_apart)}"
        yield (
            f"{last.verifier} {f'is the best verifier {span}' if last.significant else verdict}. "
            f"At Bo{last.n} its lead over {last.runner_up} is "
            f"{_gap(stats, stats.gap(last.verifier, last.runner_up, last.n))}."
        )


def _leading_row(stats: Statistics) -> Iterator[str]:
    """What rows that were stored without their tests can tell."""
    at, rows = stats.largest_supported, stats.rows()
    first, *others = sorted(rows, key=lambda name: -rows[name].bon[at].accuracy)
    if others:
        gap = stats.gap(first, others[0], stats.settings.budgets[at])
        yield (
            f"At Bo{gap.n}, {first} leads {others[0]} by {_gap(stats, gap)}, which does not allow "
            "for having picked the best."
        )
    yield "The other answers are about single runs."


def _crossings(stats: Statistics) -> Iterator[str]:
    rank = list(stats.rows()).index
    clear = [crossing for crossing in stats.compared.crossings if crossing.significant]
    clear.sort(key=lambda c: rank(c.leads_before) + rank(c.leads_after))
    if clear:
        texts = [
            f"{c.leads_after} overtakes {c.leads_before} between Bo{c.between[0]} and "
            f"Bo{c.between[1]}"
            for c in clear
        ]
        yield f"{_first(texts, '; ')}."
    elif len(stats.rows()) > 1:
        yield "No verifier clearly overtakes another at these budgets."


def _plateaus(stats: Statistics) -> Iterator[str]:
    for name in list(stats.rows())[:1]:
        if (plateau := (stats.plateaus or {}).get(name)) and plateau.gain:
            yield (
                f"The clear gains of {name} stop at Bo{plateau.n}: the best larger N adds "
                f"{_gap(stats, plateau.gain)}."
            )
        elif plateau and plateau.n > stats.settings.budgets[0]:
            yield f"{name} still gains at Bo{plateau.n}, the largest N here that the pools support."


def _shortcuts(stats: Statistics) -> Iterator[str]:
    """The best shortcut, if it clearly beats a random pick."""
    at = stats.largest_supported
    points = {name: curve[at] for name, curve in (stats.shortcuts or {}).items()}
    for name in sorted(points, key=lambda name: -points[name].accuracy)[:1]:
        if (point := points[name]).low > stats.data.base_rate:
            value = with_interval(point.accuracy, point.low, point.high, stats.spec)
            best = max((row.bon[at].accuracy for row in stats.rows().values()), default=None)
            rival = "" if best is None else f", against {best:{stats.spec}} for the best verifier"
            yield f"With no verifier, the shortcut “{name}” gives {value} at Bo{point.n}{rival}."


def _falls(stats: Statistics) -> Iterator[str]:
    falls = [
        f"{name} after Bo{row.peak.n}, by "
        f"{with_interval(fall.difference, fall.low, fall.high, stats.spec)} at Bo{fall.n}"
        for name, row in stats.rows().items()
        if row.peak and (fall := row.peak.fall) and fall.significant
    ]
    if falls:
        yield f"More samples hurt {_first(falls, '; ')}."


def _what_to_deploy(stats: Statistics) -> Iterator[str]:
    if found := stats.deployment:
        point = typical(found.recommended)
        rule = f"{'the ' * ('vote' in point.kind)}{point.rule}"
        rule += ", which needs no verifier" if point.verifier is None else f" with {point.verifier}"
        accuracy = with_interval(point.accuracy, point.low, point.high, stats.spec)
        yield (
            f"For a budget of {_budget(stats, point)} a query, use {rule}. "
            f"Expect {'a' if stats.target.graded else 'an'} {stats.noun} of {accuracy}."
        )
        if point.kind != "bon" and (gain := point.over_bon):
            verdict = "It beats" if gain.low > 0 else "On new queries it may not beat"
            yield f"{verdict} Best-of-N at that budget: the difference is {_gap(stats, gain)}."
    usable = usable_verifiers(list(stats.verifiers), stats.findings or ())
    if restating := [name for name in stats.verifiers if name not in usable]:
        restated = "reward" if stats.target.graded else "label"
        yield f"No rule with {_first(restating)} is recommended, as that restates the {restated}."


def _budget(stats: Statistics, point: RulePoint) -> str:
    unit = (
        "response" if point.budget == 1 == point.n else stats.deployment and stats.deployment.unit
    )
    return f"{tables.amount(point.budget)} {unit}"


def _rs_against_bon(stats: Statistics) -> Iterator[str]:
    rules = stats.deployment.verifiers if stats.deployment else {}
    for name in [row.runs[0] for row in stats.rows().values() if row.runs[0] in rules][:1]:
        points = [point for point in rules[name].get("capped_rs", ()) if point.n > 1]
        if points and (gap := (point := typical(points, 4)).over_bon):
            unclear = "cannot be told apart from"
            verdict = "beats" if gap.low > 0 else "loses to" if gap.high < 0 else unclear
            yield (
                f"With a tuned cap, rejection sampling {verdict} Best-of-N with {name} and a "
                f"budget of {_budget(stats, point)}: the difference is {_gap(stats, gap)}."
            )


def _theory(stats: Statistics) -> Iterator[str]:
    for method, title in (("bon", "BoN"), ("rs", "RS")) if stats.verifiers else ():
        yield f"That the ROC curve predicts {title} {theory_verdict(stats, method)}."


def _cautions(stats: Statistics) -> Iterator[str]:
    data = stats.data
    if (queries := data.distinct_queries or data.queries) < FEW_QUERIES:
        yield (
            f"With only {counted(queries)}, intervals over queries are rough, and so is the "
            f"cross-validated {stats.noun} of the rule to deploy."
        )
    if data.reward_range and queries == 1:
        yield "One query gives no interval, so the range of the rewards stands for each."
    if not data.mixed_queries:
        what = "different rewards" if data.reward_range else "both classes"
        yield f"No pool has {what}, so no verifier can change any result."
    if beyond := [budget for budget in data.budgets if not budget.supported]:
        yield (
            f"Budgets from {beyond[0].n} up (†) are beyond the pools, with "
            f"{counted(beyond[0].short_queries)} of {data.queries:,} holding fewer "
            "responses. A flat curve there is no sign of a limit."
        )
    if data.looks_curated:
        yield (
            "Many pools hold exactly the same number of correct or of wrong responses, as if kept "
            "to a quota. Then the accuracies describe these pools and not the generator"
            + (", and a vote count leaks the label." if data.votes_on else ".")
        )
    if stats.target.graded:
        threshold = stats.settings.reward_threshold
        yield (
            "ROC curves, AUROC and pass@N need labels, so they are left out without "
            "--reward-threshold."
            if threshold is None
            else f"For ROC curves, AUROC and pass@N, a reward of at least {threshold:g} is correct."
        )


def _step_notes(stats: Statistics) -> Iterator[str]:
    """What was cut off, and what is left out."""
    for name, steps in (stats.steps or {}).items():
        if steps.cut_off_steps:
            yield (
                f"{steps.cut_off_steps:,} of {steps.steps:,} steps were cut off and have no score "
                f"from {name}. They are skipped in combining, and are never called wrong."
            )
        if steps.unscored_responses:
            unscored = counted(steps.unscored_responses, "response", "responses")
            yield f"{name} scored no step of {unscored}, which it ranks last."
        if not steps.probabilities:
            yield f"The step scores of {name} are not probabilities, so have no product."
        if (found := steps.first_error) and found.unknown:
            yield (
                f"The F1 of {name} leaves out {counted(found.unknown, 'response', 'responses')} "
                "whose step labels do not tell the first wrong step."
            )
        if found and not (found.cross_validated or found.fixed):
            yield (
                f"{name} has no F1, which needs responses with a wrong step and responses with "
                "none, in at least two queries."
            )
    if tables.only_steps(stats):
        yield "Most queries have one response, so Best-of-N is only in the CSV files."
