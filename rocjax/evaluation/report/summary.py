"""The statistics in words: the answers that open a report, and the text for a terminal."""

import itertools
import math
import textwrap
from collections.abc import Sequence

from rocjax.evaluation.report import rules, steps, target
from rocjax.evaluation.statistics.findings import POOR_SCALING, Finding
from rocjax.evaluation.statistics.methods import Point
from rocjax.evaluation.statistics.results import Statistics
from rocjax.selection.search import FEW_QUERIES
from rocjax.support.tables import Cell, Table, interval_cell, with_interval
from rocjax.support.words import counted, printable

_MAX_LINES = 3  # of one answer
_WITHOUT_SCORES = {
    "majority_vote": "majority vote",
    "pass_at_n_with_replacement": "pass@N with replacement (oracle)",
}


def budget_names(stats: Statistics, prefix: str) -> list[str]:
    """Column headings, with a dagger on the budgets beyond most pools."""
    return [f"{prefix}{b.n}{'' if b.supported else '†'}" for b in stats.data.budgets]


def describe_data(stats: Statistics) -> str:
    """Two sentences on the size of the data."""
    data = stats.data
    size = data.pool_size
    each = f"{size.min:,} to {size.max:,}" if size.min < size.max else size.max
    queries = counted(data.queries)
    if data.distinct_queries:
        queries = f"{counted(data.distinct_queries)} in {data.queries:,} rows,"
    if data.reward_range:
        return (
            f"The data has {queries} with pools of {each} and a mean reward of "
            f"{data.base_rate:{stats.spec}}. Rewards run from {data.reward_range[0]:.4g} to "
            f"{data.reward_range[1]:.4g}, and differ within {data.mixed_queries:,} of the pools."
        ) + shared_note(stats)
    return (
        f"The data has {queries} with pools of {each} and a base rate of "
        f"{data.base_rate:.3f}. There are both correct and wrong responses for "
        f"{data.mixed_queries:,} of {'the rows' if data.distinct_queries else 'them'}."
    ) + shared_note(stats)


def shared_note(stats: Statistics) -> str:
    """The sentence on the queries that were left out, if any were."""
    if not (count := stats.data.shared_queries):
        return ""
    return f" This leaves out {counted(count)} on which a verifier was trained."


def warnings(findings: Sequence[Finding] | None) -> list[str]:
    """The findings as paragraphs. Neighbours with the same advice share one."""
    alike = itertools.groupby(findings or (), lambda finding: finding.advice)
    return [" ".join([*(finding.message for finding in own), advice]) for advice, own in alike]


def main_table(stats: Statistics, order: Sequence[str] | None = None) -> Table:
    """BoN without replacement, by verifier and budget; or else what needs no verifier.

    With the `order` of the rows it is one group's part of a larger table. Then its header and its
    columns are those of every group, and † stands in the cells.
    """
    prefix = "Bo" if stats.verifiers else "N="
    budgets, marks = budget_names(stats, prefix), [""] * len(stats.data.budgets)
    if order is not None:
        budgets = [f"{prefix}{n}" for n in stats.settings.budgets]
        marks = ["" if budget.supported else "†" for budget in stats.data.budgets]
    caption = f"{table_caption(stats)} {_short_note(stats)}"
    found, (oracle, perfect) = stats.rows(), stats.ceiling
    best = [_leader(stats, at) if found else None for at in range(len(budgets))]

    def cells(name: str, points: Sequence[Point]) -> list[Cell | None]:
        by_budget, row = {point.n: point for point in points}, list[Cell | None]()
        for n, leader, mark in zip(stats.settings.budgets, best, marks, strict=True):
            if (p := by_budget.get(n)) is None:
                row.append(None)
            else:
                bounds = p.accuracy, p.low, p.high
                row.append(interval_cell(*bounds, stats.spec, strong=name == leader, mark=mark))
        return row

    if not found:
        curves = {title: stats.references[key] for key, title in _WITHOUT_SCORES.items()}
        curves[oracle] = perfect
        lines = [[title, *cells(title, points)] for title, points in curves.items() if points]
        return Table(["method", *budgets], lines, caption)
    rows: list[list[object]] = []
    for name in order or found:
        row, area = found[name], found[name].auroc
        label = name if len(row.runs) == 1 else f"{name} ({len(row.runs)} seeds)"
        rows.append(
            [label, area and interval_cell(area.mean, area.low, area.high), *cells(name, row.bon)]
        )
    rows.append([oracle, None, *cells(oracle, perfect)])
    if order is None and any(short := [budget.short_queries for budget in stats.data.budgets]):
        rows.append(["queries with fewer than N", "", *short])
    if not _has_auroc(stats):
        return Table(["verifier", *budgets], [[row[0], *row[2:]] for row in rows], caption)
    return Table(["verifier", "AUROC", *budgets], rows, caption)


def table_caption(stats: Statistics) -> str:
    """What the main table holds."""
    if not stats.verifiers:
        return (
            "The majority vote is simulated, and draws with replacement. The perfect verifier "
            "draws without it, which is unbiased for the generator. Intervals are 95% over queries."
        )
    area = " AUROC is the mean over the queries with both classes."
    if (threshold := stats.settings.reward_threshold) is not None:
        area += f" For it, a reward of at least {threshold:g} counts as correct."
    against = {"majority": " with the majority", "score": f" by {stats.target.column}"}
    return (
        f"Best-of-N {stats.noun}{against.get(stats.target.kind, '')} without replacement: the mean "
        "over all queries, with its 95% bootstrap interval. The best of several verifiers is bold."
        f"{_seeds_note(stats)}{area * _has_auroc(stats)}"
    )


def main_tables(stats: Statistics) -> dict[str, Table]:
    """The tables that a paper would print, by the name of their file."""
    found = {
        "bon": None if steps.only_steps(stats) else main_table(stats),
        "true-accuracy": target.accuracy_table(stats),
        "above-threshold": target.accuracy_table(stats, threshold=True),
        "steps": steps.first_error_table(stats),
    }
    return {name: table for name, table in found.items() if table}


def _has_auroc(stats: Statistics) -> bool:
    return not stats.target.graded or stats.settings.reward_threshold is not None


def _seeds_note(stats: Statistics) -> str:
    note = " A row of several seeds is their mean, and its interval includes their variation."
    return note if stats.seeds else ""


def _leader(stats: Statistics, at: int) -> str | None:
    """The best of several rows at one budget, unless it is tied."""
    if stats.seeds is None:
        best = stats.comparisons.best[at]
        return None if best.tied or best.runner_up is None else best.verifier
    means = sorted((row.bon[at].accuracy, name) for name, row in stats.seeds.rows.items())
    tied = len(means) < 2 or math.isclose(means[-1][0], means[-2][0], rel_tol=1e-12)
    return None if tied else means[-1][1]


def terminal_text(stats: Statistics, further: Sequence[Table] = ()) -> str:
    """Any warnings and the main answers, then the BoN table under a line on the data.

    The `further` tables follow it.
    """

    def wrapped(lines: Sequence[str]) -> str:
        wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(wrapper.fill(printable(line)) for line in lines)

    tables = main_tables(stats)
    note = tables["bon"].caption if "bon" in tables else ""
    if note and (points := [point for row in stats.rows().values() for point in row.bon]):
        reach = max(max(p.high - p.accuracy, p.accuracy - p.low) for p in points)
        note = (
            f"The table gives Best-of-N {stats.noun} without replacement. All intervals are 95% "
            f"over queries, and the table's reach up to ±{reach:{stats.spec}}.{_seeds_note(stats)} "
            + _short_note(stats)
        )
    # Faults of the pools put the answers in doubt, so come first. Poor scaling is a result.
    doubts, results = (
        wrapped([f"Warning: {text}" for text in warnings(own)])
        for own in (
            [finding for finding in stats.findings or () if finding.kind != POOR_SCALING],
            [finding for finding in stats.findings or () if finding.kind == POOR_SCALING],
        )
    )
    parts = [doubts, wrapped(target.statement(stats))]
    if main := tables.pop("bon", None):
        parts += [wrapped([*rules.what_to_deploy(stats), *_best(stats)]), results]
        parts += [wrapped([describe_data(stats)]), main.text(), wrapped([note, *_cautions(stats)])]
    parts += [table.text() for table in (*tables.values(), *further)]
    parts.append(wrapped([*_first_error(stats), *steps.notes(stats), *target.left_out(stats)]))
    return "\n\n".join(filter(None, parts))


def answers(stats: Statistics) -> list[tuple[str, str]]:
    """The questions that a reader comes with, and their answers."""
    if steps.only_steps(stats):
        return [("First wrong step", "\n".join([*_first_error(stats), *steps.notes(stats)]))]
    several = len(stats.rows()) > 1
    found = {
        "What to deploy": rules.what_to_deploy(stats),
        "Best verifier" if several else "What it buys": _best(stats),
        "Where curves cross": _crossings(stats) if several else [],
    }
    if stats.verifiers:
        found["Where more samples hurt"] = _falls(stats)
        found["RS against BoN"] = _rs_against_bon(stats)
        found["How well theory predicted"] = _prediction(stats)
    found["First wrong step"] = _first_error(stats)
    found["Left out"] = target.left_out(stats)
    found["Take care"] = _cautions(stats)
    return [(heading, "\n".join(lines)) for heading, lines in found.items() if lines]


def _first_error(stats: Statistics) -> list[str]:
    return [
        f"{name} finds the first wrong step with an F1 of "
        f"{with_interval(found.f1, found.low, found.high, '.3f')}, at a threshold chosen on other "
        "queries."
        for name, own in (stats.steps or {}).items()
        if own.first_error and (found := own.first_error.cross_validated)
    ]


def _short_note(stats: Statistics) -> str:
    budgets = stats.data.budgets
    if not budgets[-1].short_queries:
        return "No query has fewer than N responses."
    beyond = "" if budgets[-1].supported else "; † marks budgets where most do"
    return f"A query with fewer than N responses uses all it has{beyond}."


def _join_first(items: Sequence[str], limit: int = 4) -> str:
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def _best(stats: Statistics) -> list[str]:
    if len(stats.rows()) <= 1:
        return _what_it_buys(stats)
    if stats.seeds:
        return _best_row(stats)
    named = zip(budget_names(stats, "Bo"), stats.comparisons.best, strict=True)
    # With one sample there is nothing to choose from.
    contests = [(label, best) for label, best in named if best.n > 1]
    lines = []
    for _, group in itertools.groupby(
        contests, lambda c: c[1].tied or (c[1].verifier, set(c[1].not_told_apart))
    ):
        labels, leaders = zip(*group, strict=True)
        span = f"at {labels[0]}" if len(labels) == 1 else f"from {labels[0]} to {labels[-1]}"
        last = leaders[-1]
        if last.tied:
            lines.append(f"The top verifiers are tied {span}.")
            continue
        gap = stats.gap(last.verifier, last.runner_up, last.n)
        verdict = (
            f"{last.verifier} is the best verifier {span}"
            if last.significant
            else f"{last.verifier} leads {span}, but cannot be told apart from "
            + _join_first(last.not_told_apart)
        )
        lines.append(
            f"{verdict}. At {labels[-1]} its lead over {last.runner_up} is "
            f"{with_interval(gap.difference, gap.low, gap.high, stats.signed)}."
        )
    return lines or ["With one sample, every verifier makes a random pick."]


def _what_it_buys(stats: Statistics) -> list[str]:
    """The one verifier, or else the majority vote, at the largest supported budget."""
    points, subject = stats.references["majority_vote"], "The pools have no scores. A majority vote"
    largest = stats.settings.budgets[stats.largest_supported]
    for name, row in stats.rows().items():
        points, subject = row.bon, f"Best-of-{largest} with {name}"
    if not (point := next((p for p in reversed(points) if p.n <= largest), None)):
        return []
    subject += "" if stats.verifiers else f" of {point.n}, drawn with replacement,"
    perfect = next(p for p in stats.ceiling[1] if p.n == point.n)
    return [
        f"{subject} takes {stats.noun} from {stats.data.base_rate:{stats.spec}} to "
        f"{with_interval(point.accuracy, point.low, point.high, stats.spec)}. A perfect verifier "
        f"would reach {perfect.accuracy:{stats.spec}}."
    ]


def _best_row(stats: Statistics) -> list[str]:
    at, rows = stats.largest_supported, stats.rows()
    first, second, *_ = sorted(rows, key=lambda name: -rows[name].bon[at].accuracy)
    gap = stats.gap(first, second, stats.settings.budgets[at])
    return [
        f"At Bo{gap.n}, {first} leads {second} by "
        f"{with_interval(gap.difference, gap.low, gap.high, stats.signed)}. That interval "
        "includes the variation between seeds, and does not allow for having picked the best. "
        "Other answers are about single runs."
    ]


def _more(count: int, file: str) -> list[str]:
    return [f"tables/{file}.csv has {count - _MAX_LINES} more."] if count > _MAX_LINES else []


def _crossings(stats: Statistics) -> list[str]:
    rank, crossings = stats.standings().index, stats.comparisons.crossings
    if not crossings:
        return ["No verifier overtakes another at these budgets."]
    clear = [crossing for crossing in crossings if crossing.significant]
    if not clear:
        seen = counted(len(crossings), "change", "changes")
        return [f"No verifier clearly overtakes another. The {seen} of lead could be chance."]
    lines = []
    for c in sorted(clear, key=lambda c: rank(c.leads_before) + rank(c.leads_after))[:_MAX_LINES]:
        before, after = c.between
        gap = stats.gap(c.leads_after, c.leads_before, after)
        lines.append(
            f"{c.leads_after} overtakes {c.leads_before} between Bo{before} and Bo{after}, where "
            f"it leads by {with_interval(gap.difference, gap.low, gap.high, stats.signed)}."
        )
    return lines + _more(len(clear), "crossings")


def _falls(stats: Statistics) -> list[str]:
    peaks = [(name, stats.verifiers[name].peak) for name in stats.standings()]
    falls = [(name, peak, peak.fall) for name, peak in peaks if peak.fall]
    if not falls:
        return ["More samples hurt no verifier at these budgets."]
    lines = [
        f"More samples hurt {name} after Bo{peak.n}. By Bo{fall.n} it loses "
        f"{with_interval(fall.difference, fall.low, fall.high, stats.spec)}."
        for name, peak, fall in falls
        if fall.significant
    ]
    if not lines:
        names = _join_first([name for name, _, _ in falls])
        return [f"More samples clearly hurt no verifier. The fall of {names} could be chance."]
    return lines[:_MAX_LINES] + _more(len(lines), "verifiers")


def _rs_against_bon(stats: Statistics) -> list[str]:
    found, name = stats.deployment, stats.standings()[0]
    points = found.verifiers.get(name, {}).get("capped_rs", []) if found else []
    if found is None or not (points := [point for point in points if point.n > 1]):
        return []
    point = rules.typical(points, 4)
    if (gap := point.over_bon) is None:
        return []
    verdict = "beats" if gap.low > 0 else "loses to" if gap.high < 0 else "is level with"
    return [
        f"Capped rejection sampling {verdict} Best-of-N with {name} and a budget of "
        f"{rules.budget_text(found, point)}. The difference in {stats.noun} is "
        f"{with_interval(gap.difference, gap.low, gap.high, stats.signed)}."
    ]


def _prediction(stats: Statistics) -> list[str]:
    name, lines = stats.standings()[0], []
    for method, title in (("bon", "Best-of-{}"), ("rs", "per-query RS at cost {}")):
        rows = [h for h in stats.verifiers[name].held_out[method] if h.n > 1]
        if not rows:
            continue
        last = rows[-1]
        subject = f"{title.format(last.n)} with {name}"
        if (own := last.unbiased) is None:
            lines.append(
                f"Half of each pool predicts {subject} on the other half with an error of "
                f"{with_interval(last.error, last.low, last.high, stats.signed)}, which "
                "includes the bias of a small pool."
            )
            continue
        verdict = "agrees with" if own.low <= 0 <= own.high else "differs from"
        lines.append(
            f"For {subject}, the theory {verdict} the measurement. Predicting one half of each "
            f"pool from the other, its error is "
            f"{with_interval(own.error, own.low, own.high, stats.signed)}."
        )
        if method == "bon" and (bias := last.pool_bias):
            lines.append(
                f"Drawing with replacement would {'raise' if bias > 0 else 'lower'} that "
                f"prediction by {abs(bias):{stats.spec}}. This is the bias of a small pool, and "
                "no error of the theory."
            )
    return lines or ["The pools are too small to predict one half from the other."]


def _cautions(stats: Statistics) -> list[str]:
    data, lines = stats.data, []
    if (queries := data.distinct_queries or data.queries) < FEW_QUERIES:
        lines.append(
            f"With only {counted(queries)}, intervals over queries are rough, and so is the "
            f"cross-validated {stats.noun} of the rule to deploy."
        )
    if data.reward_range and queries == 1:
        lines.append("One query gives no interval, so the range of the rewards stands for each.")
    if not data.mixed_queries:
        what = "different rewards" if data.reward_range else "both classes"
        lines.append(f"No pool has {what}, so no verifier can change any result.")
    if beyond := [budget for budget in data.budgets if not budget.supported]:
        lines.append(
            f"Budgets from {beyond[0].n} up (†) are beyond the pools, with "
            f"{counted(beyond[0].short_queries)} of {data.queries:,} holding fewer "
            "responses. A flat curve there is no sign of a limit."
        )
    if data.looks_curated:
        lines.append(
            "Many pools hold exactly the same number of correct or of wrong responses, as if kept "
            "to a quota. Then the accuracies describe these pools and not the generator"
            + (", and a vote count leaks the label." if data.votes_on else ".")
        )
    return lines
