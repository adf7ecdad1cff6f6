"""How verifiers scale with the budget on a data set: values, intervals, figures and the report.

It works on the score columns of pools, knows no model and imports no JAX.
"""

from rocjax.evaluation.figures.accuracy import (
    plot_differences,
    plot_groups,
    plot_held_out,
    plot_methods,
    plot_prediction,
    plot_rules,
    plot_samples_needed,
    plot_scaling,
)
from rocjax.evaluation.figures.roc import plot_budget_weights, plot_query, plot_roc, plot_roc_origin
from rocjax.evaluation.figures.style import (
    budget_axis,
    figure_style,
    legend_below,
    new_figure,
    safe_label,
    save_figure,
    series_style,
)
from rocjax.evaluation.report.page import Facts, Picture, Section, render_page
from rocjax.evaluation.result import Evaluation, evaluate
from rocjax.evaluation.statistics.failures import Failures
from rocjax.evaluation.sweep_result import SweepResult, SweepRow
from rocjax.support.intervals import (
    Interval,
    adjusted_p_values,
    exact_interval,
    mean_interval,
    paired_interval,
    paired_seeds_interval,
    seeds_interval,
)
from rocjax.support.tables import Cell, Table, write_csv

__all__ = [
    "Cell",
    "Evaluation",
    "Facts",
    "Failures",
    "Interval",
    "Picture",
    "Section",
    "SweepResult",
    "SweepRow",
    "Table",
    "adjusted_p_values",
    "budget_axis",
    "evaluate",
    "exact_interval",
    "figure_style",
    "legend_below",
    "mean_interval",
    "new_figure",
    "paired_interval",
    "paired_seeds_interval",
    "plot_budget_weights",
    "plot_differences",
    "plot_groups",
    "plot_held_out",
    "plot_methods",
    "plot_prediction",
    "plot_query",
    "plot_roc",
    "plot_roc_origin",
    "plot_rules",
    "plot_samples_needed",
    "plot_scaling",
    "render_page",
    "safe_label",
    "save_figure",
    "seeds_interval",
    "series_style",
    "write_csv",
]
