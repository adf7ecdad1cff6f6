"""Figures of an evaluation's accuracies. Each takes an `Evaluation` and returns a figure."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rocjax.evaluation.figures.column import Ax, figure_of, panels
from rocjax.evaluation.figures.style import (
    DARK_GREY,
    GREY,
    Names,
    Style,
    budget_axis,
    run_styles,
    safe_label,
    series_style,
    verifier_styles,
    with_others,
)
from rocjax.evaluation.statistics.methods import METHODS, Point
from rocjax.evaluation.statistics.results import Evaluated, Statistics
from rocjax.selection.rule import KINDS
from rocjax.support.errors import InputError, check_known

_MOST_GROUPS = 45
_TALLEST = 7.5  # inches
_DASHES = {"random pick": (0, (1, 2)), "majority vote": (0, (7, 2, 1, 2))}
_SCALING = {
    "bon": ("Best-of-N, without replacement", "N"),
    "rs": ("Rejection sampling, per query (oracle)", "expected samples"),
}
# A rule and its early-stopping version share a colour.
_FAMILIES = {"capped_rs": "bon"} | {k: k.removeprefix("early_") for k in KINDS if "early_" in k}


def plot_scaling(
    evaluation: Evaluated,
    verifiers: Names = None,
    *,
    methods: Sequence[str] = ("bon", "rs"),
    ax: Ax = None,
) -> Figure:
    """Mean accuracy against budget, beside a random pick, the majority vote and pass@N.

    Args:
        evaluation: What `evaluate` returned.
        verifiers: The verifiers to draw in colour; by default all, or the six leaders.
        methods: The panels: `bon` for BoN without replacement, and `rs` for per-query RS.
        ax: Matplotlib axes to draw in, or a list with one for each panel. Panels beyond the last
            are left out. The default is a new figure.

    Returns:
        A figure with a panel for each method, and 95% intervals as bands.
    """
    stats = evaluation.statistics
    styles = verifier_styles(stats, verifiers) if stats.verifiers or verifiers else {}
    for method in methods:
        check_known(method, _SCALING, f"There is no panel {method!r}.")
    with panels(ax, len(methods), sharey=True) as drawn:
        for axes, method in zip(drawn, methods, strict=False):
            for name, style in with_others(stats, styles).items():
                n, mean, low, high = _columns(stats.curve(name, method))
                axes.plot(n, mean, **style)
                if name in styles:
                    alpha = 0.13 if len(styles) < 4 else 0.06
                    axes.fill_between(n, low, high, color=style["color"], alpha=alpha, lw=0)
            for label, points in stats.yardsticks().items() if method == "bon" else ():
                dashes = _DASHES.get(label.partition(",")[0], (0, (4, 2)))
                line = [p.n for p in points], [p.accuracy for p in points]
                axes.plot(*line, color=DARK_GREY, ls=dashes, lw=0.9, label=label)
            axes.set(title=_SCALING[method][0], ylabel=stats.noun)
            _shaded_budget_axis(axes, stats, _SCALING[method][1])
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
    styles = verifier_styles(stats, verifiers)
    (against,) = verifier_styles(stats, against or list(stats.rows())[:1])
    styles.pop(against, None)
    with panels(ax, height=2.4) as (axes,):
        for i, (name, style) in enumerate(styles.items()):
            shift = _shift(i, len(styles))
            gaps = (stats.gap(name, against, n) for n in stats.settings.budgets)
            _error_bars(axes, [(p.n * shift, p.difference, p.low, p.high) for p in gaps], style)
        axes.axhline(0, color=DARK_GREY, lw=0.8)
        axes.set_title(f"Best-of-N, minus {safe_label(against, 22)}")
        axes.set_ylabel(f"difference in {stats.noun}")
        _shaded_budget_axis(axes, stats, "N")
    return figure_of([axes])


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
    styles, budgets = verifier_styles(stats, verifiers), stats.settings.budgets
    if n is not None and n not in budgets:
        raise InputError(f"The budget {n} was not evaluated. The budgets are {budgets}.")
    every = stats.groups[field]
    largest = sorted(every, key=lambda value: -every[value].data.queries)[:_MOST_GROUPS]
    values = [value for value in every if value in largest]
    groups, places = [every[value] for value in values], np.arange(len(values))
    at = min(group.largest_supported for group in groups) if n is None else budgets.index(n)
    with panels(ax, height=min(1 + len(groups) * (0.17 + 0.05 * len(styles)), _TALLEST)) as (axes,):
        for i, (name, style) in enumerate(styles.items()):
            _, mean, low, high = _columns(group.row(name).bon[at] for group in groups)
            shifted = places + 0.7 * (i - (len(styles) - 1) / 2) / len(styles)
            look: Style = style | {"linestyle": "", "elinewidth": 0.8}
            axes.errorbar(mean, shifted, xerr=[mean - low, high - mean], **look)
        axes.plot([g.data.base_rate for g in groups], places, "k|", ms=8, label="random pick")
        lines = 1 if len(groups) > 15 else 3
        labels = [f"{safe_label(v, 22, lines=lines)} ({every[v].data.queries:,})" for v in values]
        axes.set_yticks(places, labels)
        axes.set(ylim=(len(groups) - 0.5, -0.5), xlabel=f"Bo{budgets[at]} {stats.noun}")
        axes.yaxis.grid(False)
        axes.locator_params(axis="x", nbins=4)
        some = f", {len(groups)} largest" if len(groups) < len(every) else ""
        axes.set_title(f"By {safe_label(field, 24, lines=1)} (queries){some}", loc="right")
    return figure_of([axes])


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
    fixed = [kind for kind in KINDS if kind not in _FAMILIES]
    family = {kind: fixed.index(_FAMILIES.get(kind, kind)) for kind in found.kinds}
    with panels(ax, height=2.7) as (axes,):
        for kind in sorted(family, key=family.__getitem__):
            style = series_style(family[kind]) | (_hollow("--") if kind in _FAMILIES else {})
            points = sorted((point.cost, point.accuracy) for point in found.kinds[kind])
            axes.plot(*np.transpose(points), label=KINDS[kind].title, **style)
        ring = {"marker": "o", "ms": 8, "mfc": "none", "color": "black", "ls": "", "ecolor": GREY}
        chosen = [(p.cost, p.accuracy, p.low, p.high) for p in found.recommended]
        _error_bars(axes, chosen, ring | {"label": "recommended"})
        axes.set(title="The best rule of each kind", ylabel=f"cross-validated {stats.noun}")
        priced = ",\nwith the verifier's price" if found.prices else ""
        budget_axis(axes, f"mean cost of a query in {found.unit}{priced}")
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
        verifiers: The verifiers to draw. Of a row of seeds, the first run is drawn.
        methods: The methods to draw, by their keys in the metrics.
        one_run: Mark one run for each query, with its exact 90% interval, as the paper does.
        ax: Matplotlib axes to draw in, or a list with one for each panel. Panels beyond the last
            are left out. The default is a new figure.

    Returns:
        A figure in which lines are exact values and hollow markers are simulated runs.
    """
    stats = evaluation.statistics
    names = run_styles(stats, verifiers)
    for key in methods:
        check_known(key, METHODS, f"There is no method {key!r}.")
    narrow = len(names) > 2
    with panels(ax, len(names), height=2.0, columns=1 + narrow, sharey=True) as drawn:
        for axes, name in zip(drawn, names, strict=False):
            for i, (key, method) in enumerate(METHODS.items()):
                # Every method can spend a budget of 1, so that point alone says nothing.
                if key in methods and any(point.n > 1 for point in stats.curve(name, key)):
                    style = series_style(i) if i < len(METHODS) - 1 else {"color": GREY}
                    style["linestyle"] = "--" if method.oracle else "-"
                    style["label"] = method.title + (" (oracle)" if method.oracle else "")
                    _with_simulation(axes, stats.curve(name, key), style, one_run)
            axes.set_title(safe_label(name, 20 if narrow else 36))
            _shaded_budget_axis(axes, stats, "mean samples", narrow=narrow)
            _label_left(axes, stats.noun, ax)
    return figure_of(drawn)


def plot_samples_needed(evaluation: Evaluated, verifiers: Names = None, *, ax: Ax = None) -> Figure:
    """How many samples the queries need to reach one threshold: the highest that was evaluated.

    Args:
        evaluation: What `evaluate` returned.
        verifiers: The verifiers to draw. Of a row of seeds, the first run is drawn.
        ax: Matplotlib axes to draw in, or a list with one for each panel. Panels beyond the last
            are left out. The default is a new figure.

    Returns:
        A figure with a histogram for each verifier.
    """
    stats = evaluation.statistics
    styles = run_styles(stats, verifiers)
    narrow = len(styles) > 2
    with panels(ax, len(styles), height=2.0, columns=1 + narrow, sharey=True) as drawn:
        for axes, (name, style) in zip(drawn, styles.items(), strict=False):
            fixed = stats.verifiers[name].fixed_thresholds[-1]
            used = max(
                (i + 1 for i, b in enumerate(fixed.samples_needed) if b.simulated), default=1
            )
            bins, places = fixed.samples_needed[:used], np.arange(used)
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
            title = f"{safe_label(name, 20 if narrow else 36)}\nthreshold {fixed.threshold:.3g}"
            axes.set(title=title, xlabel="samples needed")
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
    stats = evaluation.statistics.in_detail
    styles, titles = verifier_styles(stats, verifiers), {"bon": "BoN", "rs": "RS"}
    with panels(ax, 4, height=1.7, columns=2, sharex=True, sharey="row") as drawn:
        for place, (axes, method) in enumerate(zip(drawn, 2 * [*titles], strict=False)):
            of_mean = place < 2
            beside: Style = _hollow("--" if of_mean else ":") | {"lw": 0.8, "ms": 3, "label": ""}
            for i, (name, style) in enumerate(styles.items()):
                errors, solid = stats.row(name).held_out[method], Style(style, linestyle="-")
                budgets, shift = [h.n for h in errors], _shift(i, len(styles))
                if of_mean:
                    bars = [
                        (h.n * shift, (e := h.unbiased or h).error, e.low, e.high) for h in errors
                    ]
                    _error_bars(axes, bars, solid)
                else:
                    axes.plot(budgets, [h.query_error for h in errors], **solid)
                second = [h.pool_bias if of_mean else h.query_noise for h in errors]
                axes.plot(budgets, np.array(second, float), **style | beside)
            label = "bias of the small pool" if of_mean else "sampling noise alone"
            axes.plot([], [], **Style(beside, color=DARK_GREY, label=label))
            axes.axhline(0, color=DARK_GREY, lw=0.8)
            axes.set_title(f"{titles[method]}, {'the mean' if of_mean else 'one query'}")
            budget_axis(axes, "" if of_mean and ax is None else "budget", ticks=5)
            axes.set_xlim(0.8, 1.25 * max(2, stats.data.pool_size.max // 2))
            _label_left(axes, "predicted − measured" if of_mean else "RMS error", ax)
    return figure_of(drawn)


def plot_prediction(evaluation: Evaluated, verifiers: Names = None, *, ax: Ax = None) -> Figure:
    """BoN accuracy as one half of each pool predicts it, against what the other half shows.

    Args:
        evaluation: What `evaluate` returned.
        verifiers: The verifiers to draw in colour; by default all, or the six leaders.
        ax: Matplotlib axes to draw in; by default those of a new figure.

    Returns:
        A figure with a point for each verifier and N. Bars are 95% intervals of the error.
    """
    stats = evaluation.statistics.in_detail
    with panels(ax, height=2.6) as (axes,):
        for name, style in verifier_styles(stats, verifiers).items():
            halves = [(h.measured, h.unbiased) for h in stats.row(name).held_out["bon"]]
            points = [(x, x + e.error, x + e.low, x + e.high) for x, e in halves if e]
            _error_bars(axes, points, style | {"linestyle": ""})
        rate = stats.data.base_rate
        axes.axline((rate, rate), slope=1, color=GREY, ls=":", lw=1, label="no error")
        axes.set(xlabel=f"measured {stats.noun}", ylabel=f"predicted {stats.noun}")
        axes.set_title("Best-of-N, from the other half of each pool")
    return figure_of([axes])


def _hollow(dashes: str) -> Style:
    return {"linestyle": dashes, "markerfacecolor": "white"}


def _shift(index: int, count: int) -> float:
    """The factor that moves a series sideways on a budget axis, so that bars do not overlap."""
    return 1.035 ** (index - (count - 1) / 2)


def _columns(points: Iterable[Point]) -> np.ndarray:
    return np.array([(p.n, p.accuracy, p.low, p.high) for p in points], float).T


def _error_bars(axes: Axes, rows: Sequence[Sequence[float]], style: Style) -> None:
    """Draw rows of x, mean, low and high."""
    if rows:
        x, mean, low, high = np.transpose(rows)
        axes.errorbar(x, mean, [mean - low, high - mean], lw=1, **style)


def _with_simulation(axes: Axes, points: Sequence[Point], style: Style, one_run: bool) -> None:
    """Exact values as a line, and any simulation of the same rule as hollow markers."""
    runs = {p.n: run for p in points if (run := p.one_run if one_run else p.simulated)}
    line = dict(style, markevery=[], mfc="white") if runs else style
    axes.plot(*_columns(points)[:2], **line)
    marks = style | _hollow("") | {"label": "", "zorder": 3, "ecolor": None if one_run else "none"}
    _error_bars(axes, [(n, run.accuracy, run.low, run.high) for n, run in runs.items()], marks)


def _shaded_budget_axis(axes: Axes, stats: Statistics, label: str, *, narrow: bool = False) -> None:
    """Lay out the budget axis, and shade the budgets that most pools are too small for."""
    budgets = stats.data.budgets
    budget_axis(axes, label, ticks=5 if narrow else 9)
    left, right = budgets[0].n / 1.15, budgets[-1].n * 1.15
    if not budgets[-1].supported:
        edge = max(stats.data.pool_size.median, left)
        axes.axvspan(edge, right, color="#EFEFEF", zorder=0, label="beyond most pools")
    axes.set_xlim(left, right)


def _label_left(axes: Axes, label: str, ax: Ax) -> None:
    """In a new figure, a row of panels shares its y axis."""
    place = axes.get_subplotspec()
    if ax is not None or place is None or place.is_first_col():
        axes.set_ylabel(label)
