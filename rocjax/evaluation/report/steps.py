"""What the report says of step scores."""

from typing import Any

from rocjax.evaluation.statistics.results import Statistics
from rocjax.support.tables import Cell, Table, interval_cell
from rocjax.support.words import counted


def over_interval(mean: float, gap: Any, spec: str) -> Cell:
    """A value over the interval of a difference, which has `low` and `high` or is None."""
    return Cell(f"{mean:{spec}}", f"{gap.low:+z{spec}} to {gap.high:+z{spec}}" if gap else "")


def only_steps(stats: Statistics) -> bool:
    """Whether the first wrong step is all there is to report, as with one response a query."""
    measured = any(own.first_error for own in (stats.steps or {}).values())
    return measured and stats.data.pool_size.median == 1


def notes(stats: Statistics) -> list[str]:
    """What was cut off, and what is left out."""
    lines = []
    for name, own in (stats.steps or {}).items():
        if own.cut_off_steps:
            lines.append(
                f"{own.cut_off_steps:,} of {own.steps:,} steps were cut off and have no score from "
                f"{name}. They are skipped in combining, and are never called wrong."
            )
        if own.unscored_responses:
            unscored = counted(own.unscored_responses, "response", "responses")
            lines.append(f"{name} scored no step of {unscored}, which it ranks last.")
        if not own.probabilities:
            lines.append(f"The step scores of {name} are not probabilities, so have no product.")
        if (found := own.first_error) and found.unknown:
            lines.append(
                f"The F1 of {name} leaves out {counted(found.unknown, 'response', 'responses')} "
                "whose step labels do not tell the first wrong step."
            )
        if found and not (found.cross_validated or found.fixed):
            lines.append(
                f"{name} has no F1, which needs responses with a wrong step and responses with "
                "none, in at least two queries."
            )
    if only_steps(stats):
        lines.append("Most queries have one response, so Best-of-N is only in the CSV files.")
    return lines


def combining_table(stats: Statistics) -> Table | None:
    """The ways of combining each verifier's steps, against the minimum."""
    if not stats.steps or stats.data.pool_size.median == 1:
        return None
    rows = []
    for name, own in stats.steps.items():
        if (lowest := own.combined["min"]) not in stats.verifiers:
            continue
        for how, column in own.combined.items():
            cells = []
            for point in stats.curve(column, "bon") if column in stats.verifiers else ():
                gap = column != lowest and point.n > 1 and stats.gap(column, lowest, point.n)
                cells.append(over_interval(point.accuracy, gap, stats.spec))
            rows += [[name, how, *cells]] if cells else []
    budgets = [f"Bo{b.n}{'' if b.supported else '†'}" for b in stats.data.budgets]
    caption = (
        f"Best-of-N {stats.noun} with each way of combining a response's step scores, over the 95% "
        "interval of its difference from the minimum."
    )
    return Table(["step scores", "combined by", *budgets], rows, caption, (0, 1)) if rows else None


def first_error_table(stats: Statistics) -> Table | None:
    """ProcessBench's figures for each verifier."""
    rows = []
    for name, own in (stats.steps or {}).items():
        if (found := own.first_error) is None:
            continue
        for how, figures in (("cross-validated", found.cross_validated), ("fixed", found.fixed)):
            if figures:
                rows.append(
                    [
                        *(name, f"{figures.threshold:.3g}, {how}"),
                        Cell(f"{figures.error_accuracy:.3f}", f"of {found.with_error:,}"),
                        Cell(f"{figures.correct_accuracy:.3f}", f"of {found.without_error:,}"),
                        interval_cell(figures.f1, figures.low, figures.high),
                    ]
                )
    caption = (
        "The first step that scores at most the threshold is called the first wrong step. As in "
        "ProcessBench, F1 is the harmonic mean of the accuracy on responses with an error and on "
        "those with none. Cross-validated figures judge each query at a threshold that other "
        "queries chose; the one shown is the choice of all. Intervals are 95% over queries."
    )
    header = ["step scores", "threshold", "with error", "no error", "F1"]
    return Table(header, rows, caption, (0, 1)) if rows else None
