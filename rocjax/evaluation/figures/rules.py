"""Accuracy against real cost, for the rules that can be deployed."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rocjax.evaluation.figures.column import Ax, figure_of, panels
from rocjax.evaluation.figures.style import GREY, budget_axis, series_style
from rocjax.evaluation.statistics.results import Evaluated
from rocjax.selection.rule import KINDS
from rocjax.support.errors import InputError

# A rule and its early-stopping version share a colour.
_FAMILIES = {"capped_rs": "bon"} | {k: k.removeprefix("early_") for k in KINDS if "early_" in k}


def plot_rules(evaluation: Evaluated, *, ax: Ax = None) -> Figure:
    """Draw accuracy against mean cost for the best rule of each kind, without replacement.

    Args:
        evaluation: What `evaluate` returned for at least two queries.
        ax: Matplotlib axes to draw in; by default those of a new figure.

    Returns:
        A figure with a line for each kind, and the recommended rules with their 95% intervals.
    """
    stats = evaluation.statistics
    if (found := stats.deployment) is None:
        raise InputError("No rules were compared. That needs two queries and a budget that fits.")
    with panels(ax, height=2.7) as (axes,):
        fixed = [kind for kind in KINDS if kind not in _FAMILIES]
        family = {kind: fixed.index(_FAMILIES.get(kind, kind)) for kind in found.kinds}
        for kind in sorted(family, key=family.__getitem__):
            style = series_style(family[kind])
            if kind in _FAMILIES:
                style |= {"linestyle": "--", "markerfacecolor": "white"}
            points = sorted((point.cost, point.accuracy) for point in found.kinds[kind])
            axes.plot(*zip(*points, strict=True), label=KINDS[kind].title, **style)
        cost, mean, low, high = np.transpose(
            [(p.cost, p.accuracy, p.low, p.high) for p in found.recommended]
        )
        ring: dict[str, Any] = {"marker": "o", "ms": 8, "mfc": "none", "color": "black"}
        errors = [mean - low, high - mean]
        axes.errorbar(cost, mean, errors, ls="", lw=1, ecolor=GREY, label="recommended", **ring)
        axes.set(title="The best rule of each kind", ylabel=f"cross-validated {stats.noun}")
        priced = ",\nwith the verifier's price" if found.prices else ""
        budget_axis(axes, f"mean cost of a query in {found.unit}{priced}")
    return figure_of([axes])
