"""How figures look and are saved. Nothing here touches pyplot or Matplotlib's global settings."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from rocjax.evaluation.statistics.results import Statistics
from rocjax.support.errors import InputError, check_known
from rocjax.support.files import PathLike, atomic
from rocjax.support.words import printable

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's colour-blind-safe palette, without its yellow, which fades on white."""

MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (8, 2)))
GREY, DARK_GREY = "#9A9A9A", "#555555"
MAX_HIGHLIGHTED = 6  # verifiers that a figure can tell apart

Names = Sequence[str] | None
Style = dict[str, Any]  # the keywords of a Matplotlib call

_SETTINGS: dict[Any, Any] = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "font.size": 9,
    "grid.color": "#E8E8E8",
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
}


class _Figure(Figure):
    """A figure that a notebook shows even though pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


@contextmanager
def figure_style() -> Iterator[None]:
    """Apply rocjax's look while drawing: `with figure_style():`, or `@figure_style()`.

    Returns:
        A context manager, which restores Matplotlib's settings when it ends.
    """
    with matplotlib.rc_context(_SETTINGS), plain_text():
        yield


@contextmanager
def plain_text() -> Iterator[None]:
    """Have Matplotlib read labels as `safe_label` writes them."""
    settings: dict[Any, Any] = {"text.parse_math": True, "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes, and stays legible in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


@figure_style()
def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (3.6, 3.3), **options: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels in reading order.

    Args:
        rows: The number of rows of panels.
        columns: The number of columns of panels.
        panel: One panel's width and height, in inches.
        **options: Further arguments of `Figure.subplots`, such as `sharey`.

    Returns:
        The figure, and a list of its `rows * columns` panels.
    """
    figure = _Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def series_style(index: int) -> dict[str, Any]:
    """The colour and marker of a series. The first 49 differ from each other in at least one.

    Args:
        index: The series' position, from 0.

    Returns:
        The arguments `color` and `marker` for a Matplotlib call.
    """
    turn, place = divmod(index, len(COLORS))
    return {"color": COLORS[place], "marker": MARKERS[(place + turn) % len(MARKERS)]}


def highlighted(stats: Statistics) -> list[str]:
    """The rows that figures draw in colour: all, or those that lead anywhere and the next."""
    order = list(stats.rows())
    if len(order) <= MAX_HIGHLIGHTED:
        return list(stats.seeds.rows if stats.seeds else stats.verifiers)
    leaders = [best.verifier for best in stats.compared.best if not best.tied]
    return sorted(list(dict.fromkeys(leaders + order))[:MAX_HIGHLIGHTED], key=order.index)


def verifier_styles(stats: Statistics, verifiers: Names | str = None) -> dict[str, Style]:
    """The rows or single runs to draw, each with its label, colour, marker and dashes."""
    if not stats.verifiers:
        raise InputError("This figure shows verifiers, but the pools had no scores.")
    names = [verifiers] if isinstance(verifiers, str) else verifiers or highlighted(stats)
    for name in names:
        known = [*stats.verifiers, *stats.rows()]
        check_known(name, known, f"The verifier {name!r} was not evaluated.")
    return {name: line_style(i) | {"label": safe_label(name)} for i, name in enumerate(names)}


def run_styles(stats: Statistics, verifiers: Names) -> dict[str, Style]:
    """The same for a figure of single runs, in which a row's first run stands for it."""
    names = verifier_styles(stats, verifiers)
    return verifier_styles(stats, [stats.row(name).runs[0] for name in names])


def with_others(stats: Statistics, styles: dict[str, Style]) -> dict[str, Style]:
    """Add the remaining rows, as thin grey lines."""
    faint = {"color": GREY, "lw": 0.4, "zorder": 1, "label": "other verifiers"}
    return styles | {name: faint for name in stats.rows() if name not in styles}


def line_style(index: int) -> Style:
    """`series_style` with dashes, so that lines differ without colour and without markers."""
    style = series_style(index) | {"linestyle": DASHES[index % len(DASHES)]}
    # At this size a thick plus looks like a diamond.
    return style | {"marker": "x"} if style["marker"] == "P" else style


def budget_axis(axes: Axes, label: str, *, ticks: int = 9) -> None:
    """Make the x axis logarithmic, with plain powers of two as ticks.

    Args:
        axes: The panel to change.
        label: The axis' label.
        ticks: About the most ticks to draw.
    """
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_locator(LogLocator(base=2, numticks=ticks))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(_power_of_two))
    axes.set_xlabel(label)


def _power_of_two(value: float, _: int) -> str:
    return f"{value:g}" if value < 10_000 else f"$2^{{{math.log2(value):g}}}$"


def safe_label(text: str, width: int = 36, *, lines: int = 3) -> str:
    r"""Return a user's text as a label that Matplotlib neither reads as mathematics nor hides.

    A long text is wrapped at `width`, and beyond `lines` lines loses its middle.

    Args:
        text: Any text, such as a verifier's name.
        width: The most characters in a line.
        lines: The most lines.

    Returns:
        The text to give to Matplotlib.

    Examples:
        >>> print(safe_label("$5 or $6"))
        \$5 or \$6
    """
    text, limit = printable(text), lines * width
    if len(text) > limit:
        # Names of runs often differ only at the end.
        text = f"{text[: limit // 2]}…{text[len(text) - (limit - 1) // 2 :]}"
    text = "\n".join(text[start : start + width] for start in range(0, len(text), width))
    # A legend drops labels that are empty or start with an underscore.
    return (" " if text[:1] in ("", "_") else "") + text.replace("$", r"\$")


@figure_style()
def rendered(figure: Figure, kind: str | None, dpi: int = 140) -> bytes:
    """A figure in a file format such as png or pdf."""
    # Without a date or a version, the same figure gives the same file.
    metadata = {"pdf": {"CreationDate": None}, "png": {"Software": None}}.get(kind or "")
    figure.savefig(
        buffer := io.BytesIO(), format=kind, dpi=dpi, facecolor="white", metadata=metadata
    )
    return buffer.getvalue()


def save_figure(figure: Figure, path: PathLike, *, dpi: int = 140) -> None:
    """Write a figure in the format that the path's suffix names, such as .png or .pdf.

    Args:
        figure: The figure.
        path: The file, which is replaced if it exists.
        dpi: Dots per inch, for formats with pixels.
    """
    with atomic(path) as scratch:
        scratch.write_bytes(rendered(figure, Path(path).suffix[1:] or None, dpi))


def legend_below(figure: Figure) -> None:
    """Put one legend under the panels, with each label once.

    Args:
        figure: The figure, which grows to make room.
    """
    if entries := legend_entries(figure.axes):
        columns, height = legend_shape(list(entries), figure.get_figwidth())
        figure.set_figheight(figure.get_figheight() + height)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def legend_entries(panels: Sequence[Axes]) -> dict[str, Any]:
    """Each label of these panels once, with its first handle."""
    entries: dict[str, Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    return entries


def legend_shape(labels: Sequence[str], width: float) -> tuple[int, float]:
    """The columns of a legend that fits into `width` inches, and its height in inches."""
    font = FontProperties(size=matplotlib.rcParams["legend.fontsize"])
    em = font.get_size_in_points() / 72
    lines = [label.split("\n") for label in labels]
    # An entry takes about five times the font's size, and over half of it for each character.
    widths = [em * (4.6 + 0.56 * max(map(len, entry))) for entry in lines]
    for rows in range(1, len(labels) + 1):
        columns = np.array_split(widths, -(-len(labels) // rows))
        if sum(column.max() for column in columns) <= width:
            break
    heights = np.array_split([0.5 + 1.1 * len(entry) for entry in lines], len(columns))
    return len(columns), em * max(column.sum() for column in heights)
