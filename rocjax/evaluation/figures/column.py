"""Figures that are drawn at the width of a paper's column, or into a user's own axes."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rocjax.evaluation.figures.style import (
    figure_style,
    legend_below,
    legend_entries,
    legend_shape,
    new_figure,
    plain_text,
)
from rocjax.support.errors import InputError

WIDTH = 3.4  # inches
DPI = 180

Ax = Axes | Sequence[Axes] | np.ndarray | None

_SMALL = 7
_SETTINGS: dict[Any, Any] = {
    "axes.titlesize": 8,
    "font.size": 8,
    "legend.columnspacing": 1.2,
    "legend.fontsize": _SMALL,
    "legend.handlelength": 2.8,
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.8,
    "lines.markeredgewidth": 0.8,
}
_AXIS_LABELS = 3.8  # the height of ticks and a label, in the legend's font size


@contextmanager
def panels(
    ax: Ax, count: int = 1, *, height: float = 2.2, columns: int = 1, **options: Any
) -> Iterator[list[Axes]]:
    """Yield `count` panels to draw in, and then put one legend below them.

    With `ax`, they are the user's axes, of which there may be fewer, and they keep the user's
    style. `options` are those of `Figure.subplots`.
    """
    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if not given or not all(isinstance(axes, Axes) for axes in given):
            raise InputError(f"ax must be Matplotlib axes, or a list of them, and not {ax!r}.")
        with plain_text():
            yield given[:count]
            _legend_below_axes(given[:count])
        return
    with figure_style(), matplotlib.rc_context(_SETTINGS):
        rows = math.ceil(count / columns)
        # Without its own style, which has larger letters.
        figure, made = new_figure.__wrapped__(  # type: ignore[attr-defined]
            rows, columns, panel=(WIDTH / columns, height), **options
        )
        for axes in made:
            axes.tick_params(labelsize=_SMALL)
        for axes in made[count:]:
            axes.remove()
        yield made[:count]
        legend_below(figure)


def figure_of(drawn: Sequence[Axes]) -> Figure:
    """The whole figure that holds these panels."""
    return drawn[0].figure.figure  # type: ignore[return-value]


def _legend_below_axes(drawn: Sequence[Axes]) -> None:
    if not (entries := legend_entries(drawn)):
        return
    axes, figure = drawn[-1], figure_of(drawn)
    columns, height = legend_shape(list(entries), axes.bbox.width / figure.dpi)
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "borderaxespad": _AXIS_LABELS,
    }
    axes.legend(entries.values(), entries, ncols=columns, frameon=False, **place)
    if figure.get_layout_engine() is None:  # Nothing else would make room for it.
        x, y, width, whole = axes.get_position().bounds
        room = whole * min((height + 0.15) * figure.dpi / axes.bbox.height, 0.5)
        axes.set_position((x, y + room, width, whole - room))
        axes.set_in_layout(True)
