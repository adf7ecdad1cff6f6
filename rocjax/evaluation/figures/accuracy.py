"""Accuracy against budget. Each function takes an `Evaluation` and returns a Matplotlib figure.

`verifiers` names those to draw in colour. By default that is all of them, or the six leaders when
there are more; where it helps, the others are drawn in grey.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rocjax.evaluation.figures.column import Ax, figure_of, panels
from rocjax.evaluation.figures.style import (
    GREY,
    Names,
    budget_axis,
    line_style,
    safe_label,
    series_style,
    verifier_styles,
)
from rocjax.evaluation.statistics.methods import METHODS, Point
from rocjax.evaluation.statistics.prediction import HeldOut
from rocjax.evaluation.statistics.results import Evaluated, Statistics
from rocjax.evaluation.statistics.simulation import Floats
from rocjax.support.errors import check_known

_Styles = Mapping[str, dict[str, Any]]
_SOLID: dict[str, Any] = {"linestyle": "-"}


def plot_scaling(evaluation: Evaluated, verifiers: Names = None, *, ax: Ax = None) -> Figure:
    """Mean accuracy against budget, for BoN without replacement and for per-query RS.

    Args:
        evaluation: What `evaluate` returned.
        verifiers: The verifiers to draw in colour; by default all, or the six leaders.
        ax: Matplotlib axes to draw in, or a list with one for each panel. Panels beyond the last
            are left out. The default is a new figure.

    Returns:
        A figure with a panel for each of the two methods.
    """
    stats = evaluation.statistics
    styles, rows = verifier_styles(stats, verifiers, rows=True), stats.rows()
    titles = {
        "bon": ("Best-of-N, without replacement", "N"),
        "rs": ("Rejection sampling, per query (oracle)", "expected samples"),
    }
    with panels(ax, 2, sharey=True) as drawn:
        for axes, (method, (title, budget)) in zip(drawn, titles.items(), strict=False):
            for name, style in styles.items():
                points = getattr(stats.row(name), method)
                _curve(axes, points, safe_label(name), style)
                band = _columns((p.n, p.low, p.high) for p in points)
                alpha = 0.13 if len(styles) < 4 else 0.06
                axes.fill_between(*band, color=style["color"], alpha=alpha, lw=0)
            for name in (name for name in rows if name not in styles):
                line = _columns((p.n, p.accuracy) for p in getattr(rows[name], method))
                axes.plot(*line, color=GREY, lw=0.4, zorder=1, label="other verifiers")
            axes.set(title=title, ylabel=stats.noun)
            _shaded_budget_axis(axes, stats, budget)
        label, perfect = stats.ceiling
        _leave_room(drawn[0], perfect[-1].accuracy)
        _curve(drawn[0], perfect, label, {"color": "#555555", "linestyle": (0, (1, 3))})
    return figure_of(drawn)


def plot_differences(
    evaluation: Evaluated, verifiers: Names = None, *, against: str | None = None, ax: Ax = None
) -> Figure:
    """Each verifier's BoN accuracy minus that of `against`, by default the best overall.

    Args:
        evaluation: What `evaluate` returned.
        verifiers: The verifiers to draw in colour; by default all, or the six leaders.
        against: The verifier whose accuracy is subtracted.
        ax: Matplotlib axes to draw in; by default those of a new figure.

    Returns:
        A figure of the paired differences, with their 95% intervals.
    """
    stats = evaluation.statistics
    styles = verifier_styles(stats, verifiers, rows=True)
    (against,) = verifier_styles(stats, against or list(stats.rows())[:1], rows=True)
    rivals = [name for name in styles if name != against]
    with panels(ax, height=2.4) as (axes,):
        for i, name in enumerate(rivals):
            pairs = [stats.gap(name, against, n) for n in stats.settings.budgets]
            gaps = [(p.n, p.difference, p.low, p.high) for p in pairs]
            _error_bars(axes, gaps, i - (len(rivals) - 1) / 2, safe_label(name), styles[name])
        axes.axhline(0, color="#555555", lw=0.8)
        axes.set_title(f"Best-of-N, minus {safe_label(against, 22)}")
        axes.set_ylabel(f"difference in {stats.noun}")
        _shaded_budget_axis(axes, stats, "N")
    return figure_of([axes])


def plot_methods(
    evaluation: Evaluated,
    verifiers: Names = None,
    *,
    methods: Sequence[str] = tuple(METHODS),
    one_run: bool = False,
    ax: Ax = None,
) -> Figure:
    """The selection methods at equal mean cost, all with replacement, a panel for each verifier.

    Args:
        evaluation: What `evaluate` returned.
        verifiers: The verifiers to draw.
        methods: The methods to draw, by their keys in the metrics.
        one_run: Mark one run for each query, with its exact 90% interval, as the paper does.
        ax: Matplotlib axes to draw in, or a list with one for each panel. Panels beyond the last
            are left out. The default is a new figure.

    Returns:
        A figure of accuracy against the mean number of samples.
    """
    stats = evaluation.statistics
    names = list(verifier_styles(stats, verifiers))
    for key in methods:
        check_known(key, METHODS, f"There is no method {key!r}.")
    with _small_multiples(ax, len(names)) as drawn:
        for axes, name in zip(drawn, names, strict=False):
            for i, (key, method) in enumerate(METHODS.items()):
                # Every method can spend a budget of 1, so that point alone says nothing.
                if key in methods and any(point.n > 1 for point in stats.curve(name, key)):
                    style = series_style(i) if i < len(METHODS) - 1 else {"color": GREY}
                    style["linestyle"] = "--" if method.oracle else "-"
                    label = method.title + (" (oracle)" if method.oracle else "")
                    _curve(axes, stats.curve(name, key), label, style, one_run=one_run)
            axes.set_title(safe_label(name, 20 if len(names) > 2 else 36))
            _shaded_budget_axis(axes, stats, "mean samples", narrow=len(names) > 2)
            _label_left(axes, stats.noun, ax)
    return figure_of(drawn)


def plot_samples_needed(evaluation: Evaluated, verifiers: Names = None, *, ax: Ax = None) -> Figure:
    """How many samples the queries need to reach one threshold: the highest that was evaluated.

    Args:
        evaluation: What `evaluate` returned.
        verifiers: The verifiers to draw in colour; by default all, or the six leaders.
        ax: Matplotlib axes to draw in, or a list with one for each panel. Panels beyond the last
            are left out. The default is a new figure.

    Returns:
        A figure with a histogram for each verifier.
    """
    stats = evaluation.statistics
    styles = verifier_styles(stats, verifiers)
    narrow = len(styles) > 2
    with _small_multiples(ax, len(styles)) as drawn:
        for axes, (name, style) in zip(drawn, styles.items(), strict=False):
            fixed = stats.verifiers[name].fixed_thresholds[-1]
            bins = fixed.samples_needed
            used = max((i + 1 for i, b in enumerate(bins) if b.simulated), default=1)
            bins, places = bins[:used], np.arange(used)
            axes.bar(places, [b.expected for b in bins], color=style["color"], alpha=0.55)
            runs = [b.simulated for b in bins]
            axes.plot(places, runs, "kx", label="one simulated run for each query")
            axes.bar_label(axes.bar(used + 0.4, fixed.never_stop, color="#DDDDDD", hatch="////"))
            labels = [f"{b.from_}–{b.to}" if b.from_ > 1 else "1" for b in bins]
            every = 1 + used // (9 if narrow else 18)
            ticks, labels = [*places[::every], used + 0.4], [*labels[::every], "never"]
            axes.set_xticks(ticks, labels, rotation=90 * (used > (2 if narrow else 6)))
            axes.xaxis.grid(False)
            axes.margins(y=0.12)
            axes.set_xlabel("samples needed")
            title = safe_label(name, 20 if narrow else 36)
            axes.set_title(f"{title}\nthreshold {fixed.threshold:.3g}")
            _label_left(axes, "queries", ax)
    return figure_of(drawn)


def plot_held_out(evaluation: Evaluated, verifiers: Names = None, *, ax: Ax = None) -> Figure:
    """The error of predicting one half of each pool from the other, beside the sampling noise.

    Args:
        evaluation: What `evaluate` returned.
        verifiers: The verifiers to draw in colour; by default all, or the six leaders.
        ax: Matplotlib axes to draw in, or a list with one for each panel. Panels beyond the last
            are left out. The default is a new figure.

    Returns:
        A figure of the mean's error and of a single query's, for BoN and for RS.
    """
    stats = evaluation.statistics
    styles = verifier_styles(stats, verifiers)
    methods = {"bon": "BoN", "rs": "RS"}
    with panels(ax, 4, height=1.7, columns=2, sharex=True, sharey="row") as drawn:
        for place, (axes, method) in enumerate(zip(drawn, 2 * [*methods], strict=False)):
            errors = {name: stats.verifiers[name].held_out[method] for name in styles}
            (_mean_errors if place < 2 else _query_errors)(axes, errors, styles)
            axes.set_title(f"{methods[method]}, {'the mean' if place < 2 else 'one query'}")
            budget_axis(axes, "budget" if place > 1 or ax is not None else "", ticks=5)
            axes.set_xlim(0.8, 1.25 * max(2, stats.data.pool_size.max // 2))
            _label_left(axes, "predicted − measured" if place < 2 else "RMS error", ax)
        for axes in drawn[2:]:
            axes.set_ylim(0, None)
    return figure_of(drawn)


def _mean_errors(axes: Axes, errors: Mapping[str, list[HeldOut]], styles: _Styles) -> None:
    for i, (name, own) in enumerate(errors.items()):
        style = styles[name] | _SOLID
        rows = [(h.n, (e := h.unbiased or h).error, e.low, e.high) for h in own]
        _error_bars(axes, rows, i - (len(styles) - 1) / 2, safe_label(name), style)
        bias = np.array([h.pool_bias for h in own], dtype=float)
        axes.plot([h.n for h in own], bias, **style | _hollow("--"))
    axes.plot([], [], color="#555555", label="bias of the small pool", **_hollow("--"))
    axes.axhline(0, color="#555555", lw=0.8)


def _query_errors(axes: Axes, errors: Mapping[str, list[HeldOut]], styles: _Styles) -> None:
    for name, own in errors.items():
        n, style = [h.n for h in own], styles[name] | _SOLID
        axes.plot(n, [h.query_error for h in own], **style)
        axes.plot(n, [h.query_noise for h in own], **style | _hollow(":"))
    axes.plot([], [], color="#555555", label="sampling noise alone", **_hollow(":"))


def _hollow(dashes: str) -> dict[str, Any]:
    return {"linestyle": dashes, "lw": 0.8, "markerfacecolor": "white", "markersize": 3}


def plot_references(evaluation: Evaluated) -> Figure:
    """The majority vote and pass@N, for pools with no scores."""
    stats = evaluation.statistics
    curves = [("majority vote, with replacement", stats.references["majority_vote"]), stats.ceiling]
    with panels(None) as (axes,):
        for i, (title, points) in enumerate(curves):
            rows = [(p.n, p.accuracy, p.low, p.high) for p in points]
            _error_bars(axes, rows, i - 0.5, title, line_style(i))
        axes.set(title="Without a verifier", ylabel=stats.noun)
        _shaded_budget_axis(axes, stats, "N")
    return figure_of([axes])


def _columns(rows: Iterable[Sequence[float]]) -> Floats:
    return np.array(list(rows), dtype=float).T


def _curve(
    axes: Axes, points: Sequence[Point], label: str, style: dict[str, Any], *, one_run: bool = False
) -> None:
    """Exact values as a line, and any simulation of the same rule as hollow markers."""
    line = {key: value for key, value in style.items() if key != "marker"}
    runs = {p.n: p.one_run if one_run else p.simulated for p in points}
    simulated = [(n, run.accuracy, run.low, run.high) for n, run in runs.items() if run]
    exact = [p.n for p in points], [p.accuracy for p in points]
    if not simulated:
        axes.plot(*exact, label=label, **style)
    else:
        axes.plot(*exact, **line)
        axes.plot([], [], label=label, markerfacecolor="white", **style)
        n, mean, low, high = _columns(simulated)
        marks = {"color": style["color"], "marker": style["marker"], "markerfacecolor": "white"}
        yerr = [mean - low, high - mean] if one_run else None
        axes.errorbar(n, mean, yerr, ls="", lw=1, zorder=3, **marks)


def _leave_room(axes: Axes, reference: float) -> None:
    """Fix the y axis a little above what is drawn, so that a far reference does not squash it."""
    low, high = axes.get_ylim()
    axes.set_ylim(low, max(high, min(high + (high - low) / 4, reference + (high - low) / 30)))


def _error_bars(
    axes: Axes, rows: Sequence[Sequence[float]], shift: float, label: str, style: dict[str, Any]
) -> None:
    """Rows of budget, mean, low and high, moved sideways so that the series do not overlap."""
    if rows:
        n, mean, low, high = _columns(rows)
        axes.errorbar(n * 1.035**shift, mean, [mean - low, high - mean], lw=1, label=label, **style)


def _shaded_budget_axis(axes: Axes, stats: Statistics, label: str, *, narrow: bool = False) -> None:
    """Lay out the budget axis, and shade the budgets that most pools are too small for."""
    budgets = stats.data.budgets
    budget_axis(axes, label, ticks=5 if narrow else 9)
    left, right = budgets[0].n / 1.15, budgets[-1].n * 1.15
    if not budgets[-1].supported:
        edge = max(stats.data.pool_size.median, left)
        axes.axvspan(edge, right, color="#EFEFEF", zorder=0, label="beyond most pools")
    axes.set_xlim(left, right)


def _small_multiples(ax: Ax, count: int) -> AbstractContextManager[list[Axes]]:
    narrow = count > 2
    return panels(ax, count, height=1.9 if narrow else 2.2, columns=1 + narrow, sharey=True)


def _label_left(axes: Axes, label: str, ax: Ax) -> None:
    """In a figure of our own, a row of panels shares its y axis."""
    place = axes.get_subplotspec()
    if ax is not None or place is None or place.is_first_col():
        axes.set_ylabel(label)
