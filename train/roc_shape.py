"""How training for a budget moves the ROC curve's two corners, and what that predicts.

It reads the held-out scores of train/budgets.py, and trains whichever of those runs are missing.
"""

import budgets
import numpy as np
import study

from rocjax import theory
from rocjax.evaluation import (
    figure_style,
    legend_below,
    mean_interval,
    new_figure,
    paired_interval,
    series_style,
)

PARTS = {"two-cue-linear": ("Two-cue (generated)", 64), "gsm8k": ("GSM8K", 16)}
CORNER = 0.1  # a corner is this share of the responses, from the top or from the bottom
HIGH = "trained for the high budget"
SHARES = np.linspace(0, 1, 41)


def measure(result, name, n):
    """For each query with both classes, averaged over seeds: shape, predictions and accuracy."""
    row, ends = result.row(name), np.cumsum([len(pool) for pool in result.pools])
    found = []
    for flat in row.scores[..., result.budgets.index(f"bon:{n}")]:
        pairs = zip(np.split(flat, ends[:-1]), result.pools, strict=True)
        found.append([of_query(s, p.labels, n) for s, p in pairs if np.ptp(p.labels)])
    return {key: np.mean([[q[key] for q in seed] for seed in found], 0) for key in found[0][0]}


def of_query(scores, labels, n):
    curve = theory.roc_curve(scores, labels)
    fpr, tpr = curve.point([CORNER, 1 - CORNER])
    corners = theory.RocCurve(np.sort(fpr), np.sort(tpr), curve.base_rate)
    return {
        "origin": [fpr[0], tpr[0]],
        "corner": [1 - fpr[1], 1 - tpr[1]],
        "correct": np.diff(curve.point(SHARES)[1]) * curve.base_rate / np.diff(SHARES),
        "predicted": theory.bon_integral(corners, n),
        "measured": theory.bon_integral(curve, n),
    }


def slope(runs_and_rises):
    """Mean rise over mean run, since one query's slope may be infinite."""
    run, rise = runs_and_rises.mean(0)
    return f"{rise / run:.2f}"


@figure_style()
def draw(shapes):
    figure, panels = new_figure(1, len(shapes), panel=(4.2, 3.2))
    middles = (SHARES[1:] + SHARES[:-1]) / 2
    for axes, (title, rows) in zip(panels, shapes.items(), strict=True):
        for number, (label, found) in zip((1, 0, 2), rows.items(), strict=True):
            mean, low, high = mean_interval(np.clip(found["correct"], 0, 1))
            color = series_style(number)["color"]
            axes.plot(middles, mean, color=color, label=label)
            axes.fill_between(middles, low, high, color=color, alpha=0.2, linewidth=0)
        axes.set(title=title, xlabel="quantile from the top score, u", ylabel="share correct, p(u)")
    legend_below(figure)
    return figure


if __name__ == "__main__":
    args = study.arguments(__doc__)
    shapes, rows = {}, []
    for part, (title, n) in PARTS.items():
        result = budgets.run(args, part)
        if not result:
            raise SystemExit
        for budget in (2, n):
            shape, bt = (measure(result, name, budget) for name in (f"bon:{budget}", "bt"))
            slopes = [f"{slope(bt[key])} → {slope(shape[key])}" for key in ("origin", "corner")]
            gains = [paired_interval(shape[key], bt[key]) for key in ("predicted", "measured")]
            gains = [next(study.cells(gain, signed=True)) for gain in gains]
            rows.append([title, f"`bon:{budget}`", *slopes, *gains])
            shapes.setdefault(title, {})["trained for Bo2" if budget == 2 else HIGH] = shape
        shapes[title]["Bradley-Terry"] = bt
    header = ["Pools", "From `bt` to", "Origin slope", "Top-right slope", "Predicted", "Measured"]
    study.publish(args, "roc-shape", study.table(header, rows), draw(shapes))
