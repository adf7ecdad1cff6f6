"""Figures from scored pools."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rocjax import theory
from rocjax.evaluation.figures.accuracy import plot_samples_needed
from rocjax.evaluation.figures.column import figure_of, panels
from rocjax.evaluation.figures.roc import plot_query
from rocjax.evaluation.figures.style import (
    budget_axis,
    line_style,
    run_styles,
    safe_label,
    series_style,
)
from rocjax.evaluation.result import Evaluation, evaluate
from rocjax.evaluation.statistics.results import Statistics

_MOST_VERIFIERS = 3  # in the figures that have a panel or two lines for each


def draw(result: Evaluation, query: str | None) -> dict[str, Figure]:
    """The figures, by name. A row of several seeds is drawn by its first run."""
    stats = result.statistics
    names = list(run_styles(stats, None))  # in the report's colours
    best = [row.runs[0] for row in stats.rows().values()]
    few = [name for name in names if name in best[:_MOST_VERIFIERS]]
    budgets = [n for n in stats.settings.budgets if n <= 25]
    cap_10 = evaluate(
        result.pools,
        few,
        budgets=budgets,
        cap=10,
        target_from="labels",
        keep_shared_queries=True,
        rules=False,
    )
    return {
        "query": plot_query(result, query, names),
        "rs-vs-bon": plot_query(result, query, few, by_verifier=True),
        "aggregate": aggregate(stats, cap_10.statistics, few),
        "samples-needed": plot_samples_needed(result),
        "edits": edits(result, best[0]),
    }


def aggregate(cap_25: Statistics, cap_10: Statistics, names: list[str]) -> Figure:
    """Two-tier and capped RS against BoN, with one run for each query as in the paper."""
    rules = (
        ("Two-tier threshold (oracle)", cap_25, "two_tier_rs"),
        ("Capped at 25", cap_25, "capped_rs"),
        ("Capped at 10", cap_10, "capped_rs"),
    )
    with panels(None, 3, height=2.0, sharey=True) as drawn:
        for axes, (title, stats, method) in zip(drawn, rules, strict=True):
            for i, name in enumerate(names):
                _against_bon(axes, stats, name, method, i)
            if all(stats.curve(name, method)[-1].n == 1 for name in names):
                note = "no RS line: no threshold costs 2\nand lets every query stop"
                axes.text(0.97, 0.04, note, ha="right", size=7, transform=axes.transAxes)
            axes.set(title=title, ylabel="accuracy")
            budget_axis(axes, "mean samples for a query")
        for look, label, fill in (
            ("ko-", "RS", "black"),
            ("ko--", "BoN", "white"),
            ("k:", "Bo25", ""),
        ):
            drawn[-1].plot([], [], look, mfc=fill or None, label=label)
    return figure_of(drawn)


def _against_bon(axes: Axes, stats: Statistics, name: str, method: str, index: int) -> None:
    style = series_style(index)
    rs, bon = (
        [p for p in stats.curve(name, m) if p.n <= 25] for m in (method, "bon_with_replacement")
    )
    for points, line, fill in ((rs, "-", style["color"]), (bon, "--", "white")):
        axes.plot([p.n for p in points], [p.accuracy for p in points], line, color=style["color"])
        if runs := [p.one_run for p in points if p.one_run and p.n in (2, 4, 8, 16)]:
            cost, mean, low, high = np.transpose(
                [(r.cost, r.accuracy, r.low, r.high) for r in runs]
            )
            axes.errorbar(cost, mean, [mean - low, high - mean], ls="", mfc=fill, lw=0.5, **style)
    axes.axhline(bon[-1].accuracy, color=style["color"], ls=":", lw=0.8)
    axes.plot([], [], ls="", label=safe_label(name), **style)


def edits(result: Evaluation, name: str) -> Figure:
    """What each budget gains when one region of a verifier's ranking is made perfect."""
    pools = result._measured
    scores, labels = [p.column(name) for p in pools], [p.values for p in pools]
    budgets = 2 ** np.arange(int(result.statistics.data.pool_size.median).bit_length())
    before = theory.rank_ragged(scores, labels).bon(budgets, replace=False)
    regions = {"top tenth": (0, 0.1), "10% to 50%": (0.1, 0.5), "lower half": (0.5, 1.0)}
    with panels(None) as (axes,):
        for i, (label, region) in enumerate(regions.items()):
            edited = [
                theory.edit_scores(s, y, region, "perfect")
                for s, y in zip(scores, labels, strict=True)
            ]
            gain = theory.rank_ragged(edited, labels).bon(budgets, replace=False) - before
            axes.plot(budgets, gain.mean(axis=0), label=label, **line_style(i))
        axes.set_title(f"One region put in order:\n{safe_label(name)}")
        axes.set_ylabel("gain in BoN accuracy")
        budget_axis(axes, "N")
    return figure_of([axes])
