"""Tables, as terminal text, HTML, LaTeX and CSV."""

import csv
import dataclasses
import html
import io
import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from rocjax.evaluation.report.latex import escaped
from rocjax.support.files import PathLike, atomic
from rocjax.support.html_tables import html_table
from rocjax.support.words import printable

SIGNED = "+z.3f"  # the format of a difference

# Of one tabular, so that it fits a page with 5.5 inches of text.
_LATEX_POINTS, _LATEX_ROWS = 397, 20
_LATEX_WRAPS = (44, 26, 20)  # characters in a line of prose: the first at which the table fits
_LATEX_HEADER_WRAP = 10  # above a column of numbers
_LATEX_RULES = "".join(
    f"\\providecommand{{\\{place}rule}}{{\\hline}}" for place in ("top", "mid", "bottom")
)


@dataclasses.dataclass(frozen=True)
class Cell:
    """A table cell with a second, smaller line in a page, such as an interval.

    Attributes:
        text: The first line, and all that a terminal or a CSV file shows.
        detail: The second line.
        strong: Whether the first line is bold.
    """

    text: str
    detail: str = ""
    strong: bool = False


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows under a header. A cell is text, a number, None for no value, or a `Cell`.

    Attributes:
        header: The columns' names.
        rows: The cells, row by row.
        caption: What a page says under the table.
        prose: The columns, by position, that hold text: they are aligned left and wrap.
        heading_columns: How many of the first columns name a group of rows. LaTeX gives them once,
            in a line above those rows.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    prose: Sequence[int] = (0,)
    heading_columns: int = 0

    def cells(self) -> list[list[Cell]]:
        """The rows as they are shown, with floats at three decimals.

        Returns:
            A list of cells for each row.
        """
        return [[_cell(value) for value in row] for row in self.rows]

    def text(self) -> str:
        """The table in aligned columns, for a terminal.

        Returns:
            The header and the rows, one to a line, without the cells' second lines.
        """
        lines = [list(self.header), *([cell.text for cell in row] for row in self.cells())]
        lines = [[printable(text) for text in line] for line in lines]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                text.ljust(widths[i]) if i in self.prose else text.rjust(widths[i])
                for i, text in enumerate(line)
            ).rstrip()
            for line in lines
        )

    def html(self) -> str:
        """The table as HTML with no style of its own, for a notebook.

        Returns:
            A `table` element with the caption after it. All text is escaped.
        """

        def shown(cell: Cell) -> str:
            text = f"<b>{html.escape(cell.text)}</b>" if cell.strong else html.escape(cell.text)
            return text + (f"<br><small>{html.escape(cell.detail)}</small>" if cell.detail else "")

        rows = ([shown(cell) for cell in row] for row in self.cells())
        caption = f"<p><small>{html.escape(self.caption)}</small></p>" if self.caption else ""
        return html_table([html.escape(name) for name in self.header], rows, after=caption)

    def latex(self) -> str:
        """The table as LaTeX that needs no package, and takes the rules of booktabs if it is there.

        A wide or long table is split into several `tabular` environments. Each repeats the columns
        up to the last of `prose`.

        Returns:
            The text to input, with the caption as a comment. All text is escaped.
        """
        cells, first_value = self.cells(), max(self.heading_columns - 1, *self.prose, -1) + 1
        keys = range(self.heading_columns, first_value)
        values = range(first_value, len(self.header))
        for wrap in _LATEX_WRAPS:
            points = [self._points(column, cells, wrap) for column in range(len(self.header))]
            if sum(points[self.heading_columns :]) <= _LATEX_POINTS:
                break
        room = _LATEX_POINTS - sum(points[column] for column in keys)
        most = max(int(room / max(points[first_value:], default=1)), 1)
        if sum(points[first_value:]) <= room:
            most = len(values)
        width = math.ceil(len(values) / math.ceil(len(values) / most)) if values else 1
        blocks = [
            self._tabular([*keys, *values[first:][:width]], cells[top:][:_LATEX_ROWS], wrap)
            for first in range(0, len(values) or 1, width)
            for top in range(0, len(cells) or 1, _LATEX_ROWS)
        ]
        comment = [f"% {line}" for line in textwrap.wrap(escaped(self.caption), 98)]
        return "\n".join([*comment, _LATEX_RULES + "%", "\n\\par\\medskip\n".join(blocks), ""])

    def _lines(self, column: int, text: str, wrap: int) -> list[str]:
        """A cell of a `tabular` does not wrap by itself."""
        if column in self.prose:
            return textwrap.wrap(text, wrap)
        if text != self.header[column]:
            return [text]
        return textwrap.wrap(
            text, _LATEX_HEADER_WRAP, break_long_words=False, break_on_hyphens=False
        )

    def _points(self, column: int, cells: Sequence[Sequence[Cell]], wrap: int) -> float:
        """About how wide LaTeX sets a column."""
        own = [Cell(self.header[column]), *(row[column] for row in cells)]
        lines = [line for cell in own for line in self._lines(column, cell.text, wrap)]
        longest = max(map(len, lines), default=0)
        return 6 + max(4.8 * longest, *(3.9 * len(cell.detail) for cell in own))

    def _tabular(self, columns: Sequence[int], rows: Sequence[Sequence[Cell]], wrap: int) -> str:
        align = "".join("l" if i in self.prose else "r" for i in columns)
        lines = [rf"\begin{{tabular}}{{{align}}}", r"\toprule"]
        lines.append(self._latex_row([Cell(name) for name in self.header], columns, wrap))
        for heading, own in itertools.groupby(rows, lambda row: row[: self.heading_columns]):
            lines.append(r"\midrule")
            if named := [f"{a}: {b.text}" for a, b in zip(self.header, heading, strict=False)]:
                text = escaped(", ".join(named))
                lines.append(rf"\multicolumn{{{len(columns)}}}{{l}}{{\textsl{{{text}}}}} \\")
            lines += [self._latex_row(row, columns, wrap) for row in own]
        body = "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
        return f"\\noindent{{\\small\\setlength{{\\tabcolsep}}{{3pt}}%\n{body}}}"

    def _latex_row(self, row: Sequence[Cell], columns: Sequence[int], wrap: int) -> str:
        stacks = []
        for i in columns:
            cell = row[i]
            parts = self._lines(i, cell.text, wrap)
            stack = [rf"\textbf{{{own}}}" if cell.strong else own for own in map(escaped, parts)]
            stacks.append(stack + [rf"{{\scriptsize {escaped(cell.detail)}}}"] * bool(cell.detail))
        lines = itertools.zip_longest(*stacks, fillvalue="")
        return " \\\\[-0.4ex]\n".join(map(" & ".join, lines)) + r" \\"


def interval_cell(
    mean: float, low: float, high: float, spec: str = ".3f", *, strong: bool = False, mark: str = ""
) -> Cell:
    """A value and any mark over its interval, all three in the format `spec`."""
    return Cell(f"{mean:{spec}}{mark}", f"{low:{spec}} to {high:{spec}}", strong)


def over_interval(mean: float, gap: Any, spec: str) -> Cell:
    """A value over the interval of a difference, which has `low` and `high` or is None."""
    return Cell(f"{mean:{spec}}", f"{gap.low:+z{spec}} to {gap.high:+z{spec}}" if gap else "")


def with_interval(mean: float, low: float, high: float, spec: str = SIGNED) -> str:
    """A value and its interval, as a sentence gives them."""
    return f"{mean:{spec}} ({low:{spec}} to {high:{spec}})"


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file at full precision, in which a spreadsheet finds no formula.

    Text that starts as a formula does gets an apostrophe in front. Numbers are left alone.

    Args:
        path: The file, which is replaced if it exists.
        header: The columns' names.
        rows: The values, row by row. None is an empty cell.
    """
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_escape_formula, header))
    writer.writerows(map(_escape_formula, row) for row in rows)
    with atomic(path) as scratch:
        scratch.write_bytes(buffer.getvalue().encode(errors="backslashreplace"))


def _cell(value: Any) -> Cell:
    if isinstance(value, Cell):
        return value
    return Cell(
        "–" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)
    )


def _escape_formula(value: Any) -> Any:
    if isinstance(value, Cell):
        value = value.text
    if isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    ):
        return f"'{value}"
    return value
