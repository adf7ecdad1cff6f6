"""A sweep's figure, and what its page says of the method."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from rocjax.evaluation.figures.column import Ax, figure_of, panels
from rocjax.evaluation.figures.style import safe_label, series_style
from rocjax.pools.targets import Target
from rocjax.support.intervals import Interval

METHOD = (
    "Every figure is on queries that chose nothing, averaged over seeds. Intervals are 95% "
    "bootstrap intervals over queries: they leave out the variation between seeds, which "
    "matrix.csv lists, and are not adjusted for the number of comparisons.",
    "A verifier trained for a budget has one checkpoint and one tuned setting, chosen at that "
    "budget, or by the mean over heads. A baseline has its own for each budget evaluated. Where "
    "the setting select is given, it chooses for all.",
    "bon is without replacement. rs takes a threshold for each query from that query's scores, "
    "which cannot be deployed. crs has one threshold for all queries, which can; here it is set to "
    "the mean cost from the held-out scores, without their labels. Tied scores can leave part of "
    "that cost unspent.",
)


def proxy_note(target: Target) -> str:
    """The sentence that goes with any figure under a proxy target."""
    judge = f"the score column {target.column}" if target.column else "each pool's majority answer"
    figures = "reward figures" if target.graded else "figures"
    return f"The {figures} measure agreement with {judge}, and not true accuracy."


def plot_gaps(
    budgets: Sequence[str],
    rows: Sequence[tuple[str, bool, Interval]],
    against: str,
    noun: str,
    ax: Ax = None,
) -> Figure:
    """Plot rows of a name, whether it is a baseline, and its difference from `against`."""
    labels = [safe_label(name, 24, lines=3) for name, _, _ in rows]
    height = 0.75 + len(rows) * (0.04 + 0.11 * max(len(own.splitlines()) for own in labels))
    with panels(ax, len(budgets), height=height) as drawn:
        for column, axes in enumerate(drawn):
            for place, (_, is_baseline, gap) in enumerate(rows):
                mean, low, high = np.transpose(gap)[column]
                style = series_style(int(is_baseline))
                axes.errorbar(mean, place, xerr=[[mean - low], [high - mean]], **style)
            axes.axvline(0, color="black", linewidth=0.8)
            axes.locator_params(axis="x", nbins=4)
            axes.set_title(f"evaluated at {budgets[column]}")
            axes.set_yticks(range(len(rows)), labels)
            axes.set_ylim(len(rows) - 0.5, -0.5)
        drawn[-1].set_xlabel(f"{noun} minus that of\n{safe_label(against, 30, lines=3)}")
    return figure_of(drawn)
