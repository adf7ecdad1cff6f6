"""The report's tables. A function returns None where the evaluation has no such result."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping, Sequence

from rocjax.evaluation.statistics.deployment import Deployment, RulePoint
from rocjax.evaluation.statistics.methods import METHODS, Difference, Point
from rocjax.evaluation.statistics.results import Accuracies, Statistics
from rocjax.selection.rule import KINDS
from rocjax.support.tables import Cell, Table, interval_cell
from rocjax.support.words import counted

Curves = Mapping[str, Sequence[Point] | Sequence[RulePoint]]


def paper_tables(stats: Statistics) -> dict[str, Table]:
    """The tables that a paper would print, by the name of their file. The main one is first."""
    found = {
        "bon": None if only_steps(stats) else _main_table(stats, list(stats.rows())),
        "true-accuracy": accuracy_table(stats, "true_accuracy"),
        "above-threshold": accuracy_table(stats, "above_threshold"),
        "steps": first_error_table(stats),
    }
    return {name: table for name, table in found.items() if table}


def group_files(stats: Statistics) -> dict[str, str]:
    """The name of each field's tables and figure, such as `by-level`."""
    names: dict[str, str] = {}
    for field in stats.groups or ():
        name = "-".join(["by", *re.findall(r"[a-z0-9]+", field.lower())])[:80]
        while name in names.values() or name == "by":
            name += f"-{len(names) + 1}"
        names[field] = name
    return names


def group_tables(stats: Statistics, field: str) -> dict[str, Table]:
    """The main tables with each group's rows, by the name of their file."""
    note = "for each group, with its number of queries and 95% intervals."
    if field.startswith(("base_rate", "base-rate")):
        note += " A pool that was unlucky counts as harder than its query is."
    name, order = group_files(stats)[field], list(stats.rows())
    kinds: dict[str, tuple[str, Callable[[Statistics], Table | None]]] = {
        name: (f"Best-of-N {stats.noun}", lambda group: _main_table(group, order)),
        f"{name}-true-accuracy": ("True accuracy", lambda g: accuracy_table(g, "true_accuracy")),
        f"{name}-steps": ("The first wrong step", first_error_table),
    }
    return {
        file: dataclasses.replace(table, caption=f"{subject} {note}")
        for file, (subject, make) in kinds.items()
        if (table := stacked(stats, field, make)) and (file != name or not only_steps(stats))
    }


def stacked(
    stats: Statistics, field: str, make: Callable[[Statistics], Table | None]
) -> Table | None:
    """One table for each group, below each other, with the group and its size in front."""
    rows, last = [], None
    for value, group in (stats.groups or {})[field].items():
        if table := make(group):
            rows += [[value, f"{group.data.queries:,}", *row] for row in table.rows]
            last = table
    if last is None:
        return None
    prose = (0, *(2 + column for column in last.prose))
    return Table([field, "queries", *last.header], rows, "", prose, heading_columns=2)


def only_steps(stats: Statistics) -> bool:
    """Whether the first wrong step is all there is to report, as with one response a query."""
    measured = any(steps.first_error for steps in (stats.steps or {}).values())
    return measured and stats.data.pool_size.median == 1


def beside(stats: Statistics) -> dict[str, Accuracies]:
    """The accuracies by other labels than the target, by their key in the metrics."""
    found = {"true_accuracy": stats.true_accuracy, "above_threshold": stats.above_threshold}
    return {measure: accuracies for measure, accuracies in found.items() if accuracies}


def _main_table(stats: Statistics, order: Sequence[str]) -> Table:
    """BoN without replacement by row and budget, above what needs no verifier."""
    labels, rows = {}, stats.rows()
    for name in order:
        seeds = len(rows[name].runs)
        labels[name] = f"{name} ({seeds} seeds)" if seeds > 1 else name
    best = {(labels[b.verifier], b.n) for b in stats.compared.best if b.significant}
    against = {"majority": " with the majority", "score": f" by {stats.target.column}"}
    caption = [
        f"Best-of-N {stats.noun}{against.get(stats.target.kind, '')} without replacement.",
        "Bold marks a significant lead over every other verifier."
        if len(rows) > 1 and stats.compared.best
        else "",
        stats.seeds_note if rows else "Intervals are 95% over queries.",
    ]
    if stats.shortcuts:
        caption.append("A shortcut picks by length or by a field, whose names other queries rank.")
    if short := next((budget for budget in stats.data.budgets if budget.short_queries), None):
        caption.append(
            f"A pool of fewer than N responses is used whole: {short.short_queries:,} at N = "
            f"{short.n}." + " † marks where most are." * (not stats.data.budgets[-1].supported)
        )
    curves = {labels[name]: rows[name].bon for name in order}
    table = _by_budget(stats, "verifier", curves, strong=best)
    lines = [*table.rows, *_by_budget(stats, "", stats.yardsticks(shortcuts=True)).rows]
    header = list(table.header)
    if rows and (not stats.target.graded or stats.settings.reward_threshold is not None):
        areas = [(a := rows[name].auroc) and interval_cell(a.mean, a.low, a.high) for name in order]
        areas += [None] * (len(lines) - len(areas))
        lines = [[line[0], area, *line[1:]] for line, area in zip(lines, areas, strict=True)]
        header.insert(1, "AUROC")
        caption.append("AUROC is the mean over the queries with both classes.")
    return Table(header, lines, " ".join(filter(None, caption)))


def accuracy_table(stats: Statistics, measure: str) -> Table | None:
    """True accuracy, or the share of selected responses that reach the reward's threshold."""
    if (found := beside(stats).get(measure)) is None:
        return None
    title, caption = "true accuracy", "The accuracy of the same picks by the pools' labels"
    if measure == "above_threshold":
        title = f"reward ≥ {stats.settings.reward_threshold:g}"
        caption = "The share of the same picks whose reward reaches the threshold"
    curves, rate = {name: found.bon[name] for name in stats.rows()}, found.base_rate
    curves["random pick"] = [Point(p.n, rate, rate, rate) for p in found.pass_at_n]
    curves["pass@N (oracle)"] = found.pass_at_n
    caption += f", on {counted(found.queries)}, with 95% intervals."
    return _by_budget(stats, title, curves, caption, spec=".3f")


def methods_table(stats: Statistics, name: str) -> Table:
    """The paper's methods with one verifier."""
    curves = {
        m.title + " (oracle)" * bool(m.oracle): stats.curve(name, k) for k, m in METHODS.items()
    }
    caption = (
        f"{stats.noun.title()} at each mean cost, over the 95% interval of its difference from "
        "BoN. A shared threshold is set on these pools' scores, to spend the budget exactly. A "
        "dash means that some query would never stop, or that the budget is above the cap."
    )
    return _by_budget(stats, name, curves, caption, prefix="cost ", over_bon=True)


def kinds_table(stats: Statistics, found: Deployment) -> Table:
    """The best rule of each kind at each budget."""
    caption = (
        f"{stats.noun.title()} within the cost of N responses, over the 95% interval of its "
        "difference from Best-of-N. A dash means that no rule of the kind fits the budget."
    )
    curves = {KINDS[kind].title: points for kind, points in found.kinds.items()}
    return _by_budget(stats, "rule", curves, caption, prefix="N=", over_bon=True)


def combining_table(stats: Statistics) -> Table | None:
    """The ways of combining each verifier's steps, against the minimum."""
    curves = {}
    for name, steps in (stats.steps or {}).items():
        lowest = steps.combined["min"]
        for way, column in steps.combined.items():
            if {column, lowest} <= stats.verifiers.keys():
                points = curves[f"{name} ({way})"] = list(stats.curve(column, "bon"))
                for at, point in enumerate(points if column != lowest else ()):
                    gap = stats.gap(column, lowest, point.n)
                    over = Difference(gap.difference, gap.low, gap.high)
                    points[at] = dataclasses.replace(point, over_bon=over)
    if not curves or stats.data.pool_size.median == 1:
        return None
    caption = (
        f"Best-of-N {stats.noun} with each way of combining a response's step scores, over the 95% "
        "interval of its difference from the minimum."
    )
    return _by_budget(stats, "step scores", curves, caption, over_bon=True)


def _by_budget(
    stats: Statistics,
    corner: str,
    curves: Curves,
    caption: str = "",
    *,
    prefix: str = "Bo",
    spec: str | None = None,
    over_bon: bool = False,
    strong: Collection[tuple[str, int]] = (),
) -> Table:
    """A row for each curve: its values over their intervals, or over those of `over_bon`.

    A budget of 1 is left out beside others, as every row would repeat the random pick there.
    """
    spec, budgets = spec or stats.spec, stats.data.budgets
    marks = {b.n: "" if b.supported else "†" for b in budgets if b.n > 1 or len(budgets) == 1}

    def cell(name: str, p: Point | RulePoint) -> Cell:
        if p.low == p.high and not over_bon:
            return Cell(f"{p.accuracy:{spec}}{marks[p.n]}", strong=(name, p.n) in strong)
        if not over_bon:
            bold = (name, p.n) in strong
            return interval_cell(p.accuracy, p.low, p.high, spec, strong=bold, mark=marks[p.n])
        gap = f"{p.over_bon.low:+z{spec}} to {p.over_bon.high:+z{spec}}" if p.over_bon else ""
        return Cell(f"{p.accuracy:{spec}}{marks[p.n]}", gap)

    rows = []
    for name, points in curves.items():
        if cells := {p.n: cell(name, p) for p in points if p.n in marks}:
            rows.append([name, *map(cells.get, marks)])
    return Table([corner, *(f"{prefix}{n}" for n in marks)], rows, caption)


def amount(value: float) -> str:
    """A cost, in responses or tokens."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def rules_table(stats: Statistics, found: Deployment) -> Table:
    """The rule to deploy at each budget."""
    rows = []
    for point in found.recommended:
        gain = point.over_bon if point.kind != "bon" else None
        rows.append(
            [
                *(amount(point.budget), point.rule, point.verifier, amount(point.cost)),
                interval_cell(point.accuracy, point.low, point.high, stats.spec),
                gain and interval_cell(gain.difference, gain.low, gain.high, stats.signed),
            ]
        )
    return Table(
        [f"budget in {found.unit}", "rule", "verifier", "mean cost", stats.noun, "over Best-of-N"],
        rows,
        "The rule to deploy at each budget, with 95% intervals over queries. A rule with more "
        f"settings is chosen only if it is clearly ahead. The {stats.noun} is that of the whole "
        "choice, so one rule can show different values in two rows. To save a rule for a sampler, "
        "run rocjax plan on validation pools, with --votes for a vote.",
        prose=(1, 2),
    )


def first_error_table(stats: Statistics) -> Table | None:
    """ProcessBench's figures for each verifier."""
    rows = [
        [
            *(name, f"{figures.threshold:.3g}, {choice}"),
            Cell(f"{figures.error_accuracy:.3f}", f"of {found.with_error:,}"),
            Cell(f"{figures.correct_accuracy:.3f}", f"of {found.without_error:,}"),
            interval_cell(figures.f1, figures.low, figures.high),
        ]
        for name, steps in (stats.steps or {}).items()
        if (found := steps.first_error)
        for choice, figures in (("cross-validated", found.cross_validated), ("fixed", found.fixed))
        if figures
    ]
    caption = (
        "The first step that scores at most the threshold is called the first wrong step. As in "
        "ProcessBench, F1 is the harmonic mean of the accuracy on responses with an error and on "
        "those with none. Cross-validated figures judge each query at a threshold that other "
        "queries chose; the one shown is the choice of all. Intervals are 95% over queries."
    )
    header = ["step scores", "threshold", "with error", "no error", "F1"]
    return Table(header, rows, caption, (0, 1)) if rows else None


def thresholds_table(stats: Statistics, name: str) -> Table:
    """What RS with one threshold does with one run's scores."""
    header = ["threshold", "queries that never stop", f"{stats.noun} of the others", "their cost"]
    rows = [
        [
            *(f"{t.threshold:.4g}", t.never_stop),
            None if t.accuracy_if_stops is None else f"{t.accuracy_if_stops:{stats.spec}}",
            *(t.cost_if_stops, f"{t.capped_accuracy:{stats.spec}}", t.capped_cost),
        ]
        for t in stats.verifiers[name].fixed_thresholds
    ]
    source = "the scores' quartiles" if stats.settings.thresholds is None else "those given"
    caption = (
        f"The thresholds are {source}. The queries that stop are the easier ones, so their "
        f"{stats.noun} is optimistic."
    )
    return Table([*header, f"capped: {stats.noun}", "capped: cost"], rows, caption, prose=())


def limit_table(stats: Statistics) -> Table:
    """Where each row's gains stop, and its high-compute limit."""
    rows = []
    limits = {name: row.limit for name, row in stats.in_detail.rows().items() if row.limit}
    for name, limit in limits.items():
        estimates, slope = (limit.from_top_1, limit.from_top_sqrt_k), None
        if found := limit.origin_slope:
            parts = found.median, found.low, found.high
            median, low, high = ("∞" if part is None else f"{part:.3g}" for part in parts)
            slope = Cell(median, f"{low} to {high}")
        cells = [interval_cell(e.accuracy, e.low, e.high, stats.spec) for e in estimates]
        stop = None
        if (plateau := (stats.plateaus or {}).get(name)) and (gain := plateau.gain):
            stop = Cell(
                f"Bo{plateau.n}", f"{gain.low:{stats.signed}} to {gain.high:{stats.signed}}"
            )
        rows.append([name, stop, *cells, slope])
    caption = (
        "Gains stop at the first N that neither the next nor the best larger N clearly beats. "
        "Under it is what the best adds, and a dash means that they last as far as the pools. "
        "Both estimates of the limit assume that the responses which a larger pool would add at "
        "the top are like these. The paper proves that they need not be, and the 95% intervals do "
        "not cover that. If the two differ, the limit has not been reached. T′(0), the ROC curve's "
        "slope at the origin, needs labels and has the medians of the queries' exact 90% bounds."
    )
    header = ["verifier", "gains stop", "limit from the top 1", "from the top √K", "median T′(0)"]
    return Table(header, rows, caption)
