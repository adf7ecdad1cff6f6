"""The figures that show ROC curves: of one query, of the data set, and what a budget weighs."""

from collections.abc import Sequence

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
from rocjax.evaluation.statistics import simulation
from rocjax.evaluation.statistics.measured import MeasuredPool, MeasuredPools
from rocjax.evaluation.statistics.methods import MAX_SIMULATED
from rocjax.evaluation.statistics.queries import (
    find_query,
    flatten_pools,
    rank_labels,
    rank_pools,
    typical_query,
)
from rocjax.evaluation.statistics.results import Evaluated
from rocjax.evaluation.statistics.simulation import Floats
from rocjax.support.errors import InputError
from rocjax.theory import Ranking, roc_curve

QUERY_RUNS = 1000
_METHOD_STYLES: dict[str, Style] = {
    "RS": {"linestyle": "-"},
    "BoN": {"linestyle": "--", "marker": "x"},
}


def plot_query(
    evaluation: Evaluated,
    query: str | None = None,
    verifiers: Names = None,
    *,
    by_verifier: bool = False,
    ax: Ax = None,
) -> Figure:
    """The paper's three panels for one query: ROC curve, RS and BoN, drawing with replacement.

    Args:
        evaluation: What `evaluate` returned.
        query: The query's id; by default one with both classes and a typical AUROC.
        verifiers: The verifiers to draw. Of a row of seeds, the first run is drawn.
        by_verifier: After the ROC curve, give each verifier a panel with both RS and BoN.
        ax: Matplotlib axes to draw in, or a list with one for each panel. Panels beyond the last
            are left out. The default is a new figure.

    Returns:
        A figure in which lines are exact values and markers are simulated runs. Rewards have a
        ROC curve only with a threshold.
    """
    pools, stats = evaluation._measured, evaluation.statistics
    styles, rng = run_styles(stats, verifiers), np.random.default_rng(0)
    index = (
        typical_query(pools, stats.standings()[0]) if query is None else find_query(pools, query)
    )
    pool, has_roc = pools[index], pools[index].labels is not None
    curves = {name: _query_curves(pool, name, rng) for name in styles}
    shown = {"Rejection sampling": [(name, "RS") for name in styles]}
    shown["Best-of-N"] = [(name, "BoN") for name in styles]
    if by_verifier:
        shown = {name: [(name, "RS"), (name, "BoN")] for name in styles}
    low, high = (pool.values.min(), pool.values.max()) if pool.graded else (0, 1)
    margin = 0.03 * ((high - low) or 1)
    with panels(ax, has_roc + len(shown), height=1.9) as drawn:
        if has_roc:
            _query_roc(drawn[0], pool, styles, labelled=len(drawn) == 1)
        for axes, (title, lines) in zip(drawn[has_roc:], shown.items(), strict=False):
            for name, method in lines:
                style: Style = styles[name] | {"mfc": "white"}
                exact, simulated = curves[name][method]
                if by_verifier:
                    style |= _METHOD_STYLES[method] | {"label": f"{style['label']}, {method}"}
                axes.plot(*exact, markevery=[], **style)
                axes.plot(*simulated, **Style(style, linestyle="", label=""))
            axes.set_title(safe_label(title) + ("" if has_roc else f": {safe_label(pool.id, 20)}"))
            axes.set(ylabel=stats.noun, ylim=(low - margin, high + margin))
            budget_axis(axes, "expected samples")
    return figure_of(drawn)


def _query_curves(pool: MeasuredPool, name: str, rng: np.random.Generator) -> dict[str, tuple]:
    """For RS and BoN, the exact and the simulated curve."""
    largest = max(len(pool), 2)
    costs = np.geomspace(1, largest, 120)
    counts = np.unique(costs.round())
    marked = 2 ** np.arange(min(largest, MAX_SIMULATED).bit_length())
    runs, rs, bon = np.zeros(QUERY_RUNS, np.intp), [], []
    data, ranking = flatten_pools([pool], name), rank_pools([pool], name)
    for n in marked.tolist():
        threshold, chance = simulation.rule_for_cost(data, n)
        rs.append(simulation.reject(data, runs, threshold, rng, tie_chance=chance)[0].mean())
        bon.append(simulation.reject(data, runs, np.inf, rng, cap=n)[0].mean())
    return {
        "RS": ((costs, ranking.rs(costs)[0]), (marked, rs)),
        "BoN": ((counts, ranking.bon(counts)[0]), (marked, bon)),
    }


def _query_roc(axes: Axes, pool: MeasuredPool, styles: dict[str, Style], *, labelled: bool) -> None:
    labels = pool.need("labels")
    if 0 < labels.sum() < len(pool):
        for name, style in styles.items():
            curve = roc_curve(pool.column(name), labels)
            line: Style = style if labelled else style | {"label": ""}
            axes.plot(curve.fpr, curve.tpr, markevery=0.25, mfc="white", **line)
    else:
        axes.text(0.5, 0.6, "one class: no curve", ha="center")
    _roc_axes(axes, safe_label(pool.id))
    axes.text(0.98, 0.06, f"{labels.sum()} of {len(pool)} correct", ha="right")


def plot_roc(evaluation: Evaluated, verifiers: Names = None, *, ax: Ax = None) -> Figure:
    """The queries' ROC curves averaged at equal acceptance, and the same as accuracy by rank.

    Args:
        evaluation: What `evaluate` returned.
        verifiers: The verifiers to draw in colour; by default all, or the six leaders.
        ax: Matplotlib axes to draw in, or a list with one for each panel. Panels beyond the last
            are left out. The default is a new figure.

    Returns:
        A figure with these two panels. Rewards have the first only with a threshold.
    """
    pools, stats = evaluation._measured, evaluation.statistics
    has_roc, shares = pools[0].labels is not None, _shares(pools)
    with panels(ax, has_roc + 1) as drawn:
        for name, style in with_others(stats, verifier_styles(stats, verifiers)).items():
            runs = stats.row(name).runs
            if stats.row(name).auroc:
                drawn[0].plot(*_mean_roc(pools, runs, shares), markevery=0.25, **style)
            for axes in drawn[has_roc:]:
                total = np.mean([_accepted(rank_pools(pools, run), shares) for run in runs], (0, 1))
                by_rank, edges = np.diff(total) / np.diff(shares), np.maximum(shares, shares[1] / 2)
                axes.plot(edges, [*by_rank, by_rank[-1]], ds="steps-post", markevery=0.25, **style)
        if has_roc:
            _roc_axes(drawn[0], "Mean ROC curve")
        for axes in drawn[has_roc:]:
            axes.set(title=f"Mean {stats.noun} by rank", ylabel=stats.noun)
            _share_axis(axes, shares[1] / 2)
    return figure_of(drawn)


def plot_roc_origin(evaluation: Evaluated, verifiers: Names = None, *, ax: Ax = None) -> Figure:
    """The mean ROC curves near the origin, which is all that a large budget weighs.

    Args:
        evaluation: What `evaluate` returned, with labels or a reward threshold.
        verifiers: The verifiers to draw in colour; by default all, or the six leaders.
        ax: Matplotlib axes to draw in; by default those of a new figure.

    Returns:
        A figure of the curves for the top quarter of each pool, or for its top two responses.
    """
    pools, stats = evaluation._measured, evaluation.statistics
    styles, shares = verifier_styles(stats, verifiers), _shares(pools)
    if not all(stats.row(name).auroc for name in styles):
        raise InputError("A ROC curve needs a query with both correct and wrong responses.")
    shares = shares[: max(3, (shares <= 0.25).sum())]
    with panels(ax) as (axes,):
        for name, style in with_others(stats, styles).items():
            axes.plot(*_mean_roc(pools, stats.row(name).runs, shares), markevery=0.2, **style)
        _roc_axes(axes, f"Mean ROC curve of each pool's top {shares[-1]:.0%}", whole=False)
    return figure_of([axes])


def plot_budget_weights(
    evaluation: Evaluated,
    verifier: str | None = None,
    *,
    budgets: Sequence[int] | None = None,
    ax: Ax = None,
) -> Figure:
    """The part of a verifier's mean ROC curve that each budget weighs; by default the best's.

    Args:
        evaluation: What `evaluate` returned.
        verifier: The verifier whose curve is drawn.
        budgets: The budgets to draw; by default a small, a middle and the largest one.
        ax: Matplotlib axes to draw in, or a list with one for each panel. Panels beyond the last
            are left out. The default is a new figure.

    Returns:
        A figure of the weights, and of where they fall on the verifier's mean ROC curve.
    """
    stats = evaluation.statistics
    (name,) = verifier_styles(stats, verifier or list(stats.rows())[:1])
    if budgets is None:
        every = [n for n in stats.settings.budgets if n > 1] or [1]
        budgets = sorted({every[0], every[len(every) // 2], every[-1]})
    if not budgets or min(budgets) < 1:
        raise InputError(f"Budgets must be at least 1, not {budgets}.")
    pools, budgets = evaluation._measured, sorted(budgets)
    has_roc, shares = pools[0].labels is not None, _shares(pools)
    u = np.geomspace(0.05 / max(budgets), 1, 300)
    with panels(ax, has_roc + 1) as drawn:
        if stats.row(name).auroc:
            curve = _mean_roc(pools, stats.row(name).runs, shares)
            drawn[0].plot(*curve, color=GREY)
            for i, n in enumerate(budgets):
                stretch = np.linspace(0, 1 - 0.1 ** (1 / n), 200)
                along = (np.interp(stretch, shares, rates) for rates in curve)
                end: Style = series_style(i) | {"markevery": [-1], "ms": 6, "mfc": "white"}
                drawn[0].plot(*along, lw=1.5 + 0.5 * i, label=f"budget {n}", **end)
        if has_roc:
            _roc_axes(drawn[0], f"Where 90% of BoN's weight lies:\n{safe_label(name)}")
        for axes in drawn[has_roc:]:
            for i, n in enumerate(budgets):
                style: Style = series_style(i) | {"markevery": 0.2, "mfc": "white"}
                axes.plot(u, 1 - (1 - u) ** n, label=f"budget {n}", **style)
                axes.plot(u, np.minimum(u * n, 1), "--", color=style["color"])
            axes.plot([], [], color=DARK_GREY, label="BoN")
            axes.plot([], [], "--", color=DARK_GREY, label="RS")
            axes.set(title="Weight on the top share u of a pool", ylabel="cumulative weight")
            _share_axis(axes, u[0])
    return figure_of(drawn)


def _shares(pools: MeasuredPools) -> Floats:
    """The accepted shares u at which the queries' curves are averaged, from 0."""
    size = int(np.median([len(pool) for pool in pools]))
    return np.append(0, np.unique(np.geomspace(1, size, 60).round()) / size)


def _accepted(ranking: Ranking, shares: Floats) -> Floats:
    """`[queries, shares]`: the total value of the accepted responses, over the pool's size."""
    return np.pad(ranking.rs(1 / shares[1:]) * shares[1:], ((0, 0), (1, 0)))


def _mean_roc(pools: MeasuredPools, runs: Sequence[str], shares: Floats) -> Floats:
    """`[2, shares]`: the mean F and T of the queries with both classes."""
    rankings = [rank_labels(pools, run) for run in runs]
    base = rankings[0].base_rate
    mixed = (base > 0) & (base < 1)
    correct = np.mean([_accepted(ranking, shares)[mixed] for ranking in rankings], axis=0)
    return np.mean([(shares - correct) / (1 - base[mixed, None]), correct / base[mixed, None]], 1)


def _roc_axes(axes: Axes, title: str, *, whole: bool = True) -> None:
    axes.axline((0, 0), slope=1, ls=":", color=GREY, lw=1, label="" if whole else "random pick")
    axes.set(title=title, xlabel="false positive rate", ylabel="true positive rate")
    if whole:
        axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))


def _share_axis(axes: Axes, smallest: float) -> None:
    budget_axis(axes, "u, the share of the pool that scores higher", ticks=7)
    axes.xaxis.set_major_formatter(lambda u, _: f"1/{1 / u:.0f}" if u < 1 else f"{u:g}")
    axes.set_xlim(smallest, 1)
