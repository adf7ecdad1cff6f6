"""One budget's result for each group of queries."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rocjax.evaluation.figures.column import Ax, figure_of, panels
from rocjax.evaluation.figures.style import Names, safe_label, verifier_styles
from rocjax.evaluation.statistics.results import Evaluated
from rocjax.support.errors import InputError, check_known

_MOST_GROUPS = 45
_TALLEST = 7.5  # inches


def plot_groups(
    evaluation: Evaluated,
    field: str | None = None,
    verifiers: Names = None,
    *,
    n: int | None = None,
    ax: Ax = None,
) -> Figure:
    """Best-of-N for each value of a field, with 95% intervals, beside a random pick.

    Args:
        evaluation: What `evaluate` returned with `by`.
        field: One of those fields; by default the first. Of over 45 groups, the largest are drawn.
        verifiers: The verifiers to draw; by default all, or the six leaders.
        n: The budget; by default the largest that most pools of every group support.
        ax: Matplotlib axes to draw in; by default those of a new figure.

    Returns:
        A figure with a line for each group, which gives its number of queries.
    """
    stats = evaluation.statistics
    if not stats.groups:
        raise InputError("There are no groups. Evaluate with by=FIELD, or with --by FIELD.")
    field = next(iter(stats.groups)) if field is None else field
    check_known(field, stats.groups, f"There are no groups by {field!r}.")
    styles, budgets = verifier_styles(stats, verifiers, rows=True), stats.settings.budgets
    if n is not None and n not in budgets:
        raise InputError(f"The budget {n} was not evaluated. The budgets are {budgets}.")
    every = stats.groups[field]
    largest = sorted(every, key=lambda value: -every[value].data.queries)[:_MOST_GROUPS]
    groups = {value: own for value, own in every.items() if value in largest}
    at = min(own.largest_supported for own in groups.values()) if n is None else budgets.index(n)
    places = np.arange(len(groups))
    height = min(1.0 + len(groups) * (0.17 + 0.05 * len(styles)), _TALLEST)
    with panels(ax, height=height) as (axes,):
        for i, (name, style) in enumerate(styles.items()):
            points = [own.row(name).bon[at] for own in groups.values()]
            mean, low, high = np.transpose([(p.accuracy, p.low, p.high) for p in points])
            shifted = places + 0.7 * (i - (len(styles) - 1) / 2) / len(styles)
            look: dict[str, Any] = style | {"linestyle": "", "label": safe_label(name)}
            axes.errorbar(mean, shifted, xerr=[mean - low, high - mean], elinewidth=0.8, **look)
        rates = [own.data.base_rate for own in groups.values()]
        axes.plot(rates, places, "k|", markersize=8, label="random pick")
        lines = 1 if len(groups) > 15 else 3
        labels = [
            f"{safe_label(value, 22, lines=lines)} ({own.data.queries:,})"
            for value, own in groups.items()
        ]
        axes.set_yticks(places, labels)
        axes.set_ylim(len(groups) - 0.5, -0.5)
        axes.yaxis.grid(False)
        axes.locator_params(axis="x", nbins=4)
        some = f", {len(groups)} largest" if len(groups) < len(every) else ""
        axes.set_xlabel(f"Bo{budgets[at]} {stats.noun}")
        axes.set_title(f"By {safe_label(field, 24, lines=1)} (queries){some}", loc="right")
    return figure_of([axes])
