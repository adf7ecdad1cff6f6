"""The one kind of table, as terminal text, Markdown, HTML, LaTeX and CSV."""

import csv
import dataclasses
import html
import io
import itertools
import math
import re
import textwrap
from collections.abc import Iterable, Sequence

from rocjax.support.files import PathLike, atomic
from rocjax.support.latex import escaped
from rocjax.support.words import printable

# Of one tabular, so that it fits a page with 5.5 inches of text.
_LATEX_POINTS, _LATEX_ROWS = 397, 26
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
    rows: Sequence[Sequence[object]]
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
        lines = [[printable(cell.text) for cell in row] for row in self._with_header()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                text.ljust(widths[i]) if i in self.prose else text.rjust(widths[i])
                for i, text in enumerate(line)
            ).rstrip()
            for line in lines
        )

    def csv(self) -> str:
        """The table as CSV at full precision, in which a spreadsheet finds no formula.

        Returns:
            The header and the rows. Text that starts as a formula does has an apostrophe in front.
        """
        lines = (map(_escape_formula, line) for line in (self.header, *self.rows))
        csv.writer(buffer := io.StringIO()).writerows(lines)
        return buffer.getvalue()

    def markdown(self) -> str:
        """The table in Markdown, with each cell's second line in brackets.

        Returns:
            The header and the rows, one to a line. All text is escaped.
        """

        def shown(cell: Cell) -> str:
            text, detail = (
                re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", printable(part))
                for part in (cell.text, cell.detail)
            )
            return (f"**{text}**" if cell.strong else text) + (f" ({detail})" if detail else "")

        header, *rows = (list(map(shown, row)) for row in self._with_header())
        rule = ["---" if i in self.prose else "---:" for i in range(len(header))]
        return "\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *rows))

    def html(self) -> str:
        """The table as HTML with no style of its own, for a page or a notebook.

        Returns:
            A `table` element with the caption after it. All text is escaped.
        """

        def shown(tag: str, column: int, cell: Cell) -> str:
            text = f"<strong>{_html(cell.text)}</strong>" if cell.strong else _html(cell.text)
            text += f"<br><small>{_html(cell.detail)}</small>" if cell.detail else ""
            kind = ' class="prose"' if column in self.prose else ""
            return f"<{tag}{kind}>{text}</{tag}>"

        def line(tag: str, row: Sequence[Cell]) -> str:
            return f"<tr>{''.join(shown(tag, *cell) for cell in enumerate(row))}</tr>\n"

        header, *rows = self._with_header()
        body = "".join(line("td", row) for row in rows)
        caption = f"<p><small>{_html(self.caption)}</small></p>" if self.caption else ""
        table = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
        return _without_mathematics(table + caption)

    def latex(self) -> str:
        """The table as LaTeX that needs no package, and takes the rules of booktabs if it is there.

        A wide or long table is split into several `tabular` environments. Each repeats the columns
        up to the last of `prose`.

        Returns:
            The text to input, with the caption as a comment. All text is escaped.
        """
        rows, first_value = self._with_header(), max(self.heading_columns - 1, *self.prose, -1) + 1
        keys = range(self.heading_columns, first_value)
        values = range(first_value, len(self.header))
        for wrap in _LATEX_WRAPS:
            points = [self._points(column, rows, wrap) for column in range(len(self.header))]
            if fits := sum(points[self.heading_columns :]) <= _LATEX_POINTS:
                break
        room = _LATEX_POINTS - sum(points[column] for column in keys)
        most = max(int(room / max(points[first_value:], default=1)), 1)
        parts = 1 if fits or not values else math.ceil(len(values) / most)
        width = math.ceil(len(values) / parts) or 1
        blocks = [
            self._tabular([*keys, *values[first:][:width]], rows[top:][:_LATEX_ROWS], wrap)
            for first in range(0, len(values) or 1, width)
            for top in range(1, max(len(rows), 2), _LATEX_ROWS)
        ]
        comment = [f"% {line}" for line in textwrap.wrap(escaped(self.caption), 98)]
        return "\n".join([*comment, _LATEX_RULES + "%", "\n\\par\\medskip\n".join(blocks), ""])

    def _repr_html_(self) -> str:
        return self.html()

    def _with_header(self) -> list[list[Cell]]:
        return [list(map(Cell, self.header)), *self.cells()]

    def _lines(self, column: int, text: str, wrap: int) -> list[str]:
        """A cell of a `tabular` does not wrap by itself."""
        if column in self.prose:
            return textwrap.wrap(text, wrap)
        if text != self.header[column]:
            return [text]
        return textwrap.wrap(
            text, _LATEX_HEADER_WRAP, break_long_words=False, break_on_hyphens=False
        )

    def _points(self, column: int, rows: Sequence[Sequence[Cell]], wrap: int) -> float:
        """About how wide LaTeX sets a column."""
        cells = [row[column] for row in rows]
        lines = [line for cell in cells for line in self._lines(column, cell.text, wrap)]
        details = (3.7 * len(_compact(cell.detail)) for cell in cells)
        return 6 + max(4.8 * max(map(len, lines), default=0), *details)

    def _tabular(self, columns: Sequence[int], rows: Sequence[Sequence[Cell]], wrap: int) -> str:
        align = "".join("l" if i in self.prose else "r" for i in columns)
        lines = [rf"\begin{{tabular}}{{@{{}}{align}@{{}}}}", r"\toprule"]
        lines.append(self._latex_row(list(map(Cell, self.header)), columns, wrap))
        for heading, group in itertools.groupby(rows, lambda row: row[: self.heading_columns]):
            lines.append(r"\midrule")
            if named := [f"{a}: {b.text}" for a, b in zip(self.header, heading, strict=False)]:
                text = escaped(", ".join(named))
                lines.append(rf"\multicolumn{{{len(columns)}}}{{@{{}}l}}{{\textsl{{{text}}}}} \\")
            lines += [self._latex_row(row, columns, wrap) for row in group]
        body = "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
        return f"\\noindent{{\\small\\setlength{{\\tabcolsep}}{{2.5pt}}%\n{body}}}"

    def _latex_row(self, row: Sequence[Cell], columns: Sequence[int], wrap: int) -> str:
        stacks = []
        for i in columns:
            cell = row[i]
            parts = map(escaped, self._lines(i, cell.text, wrap))
            stack = [rf"\textbf{{{part}}}" if cell.strong else part for part in parts]
            detail = escaped(_compact(cell.detail))
            stacks.append([*stack, rf"{{\scriptsize {detail}}}"] if detail else stack)
        lines = itertools.zip_longest(*stacks, fillvalue="")
        return " \\\\[-0.4ex]\n".join(map(" & ".join, lines)) + r" \\"


def html_paragraphs(texts: Iterable[str]) -> str:
    """The paragraphs that a notebook shows beside a table. All text is escaped."""
    return _without_mathematics("".join(f"<p>{_html(text)}</p>" for text in texts if text))


def interval_cell(
    mean: float, low: float, high: float, spec: str = ".3f", *, strong: bool = False, mark: str = ""
) -> Cell:
    """A value and any mark over its interval, all three in the format `spec`."""
    return Cell(f"{mean:{spec}}{mark}", f"{low:{spec}} to {high:{spec}}", strong)


def with_interval(mean: float, low: float, high: float, spec: str = "+z.3f") -> str:
    """A value and its interval, as a sentence gives them. The default format is a difference's."""
    return f"{mean:{spec}} ({low:{spec}} to {high:{spec}})"


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file at full precision, in which a spreadsheet finds no formula.

    Text that starts as a formula does gets an apostrophe in front. Numbers are left alone.

    Args:
        path: The file, which is replaced if it exists.
        header: The columns' names.
        rows: The values, row by row. None is an empty cell.
    """
    with atomic(path) as scratch:
        scratch.write_bytes(Table(header, list(rows)).csv().encode(errors="backslashreplace"))


def _cell(value: object) -> Cell:
    if isinstance(value, Cell):
        return value
    return Cell(
        "–" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)
    )


def _compact(detail: str) -> str:
    """An interval of two shares as papers print it, so that more columns fit a page."""
    return re.sub(r"^0(\.\d+) to 0?(1?\.\d+)$", r"\1–\2", detail)


def _html(text: str) -> str:
    return html.escape(text.encode(errors="backslashreplace").decode())


def _without_mathematics(markup: str) -> str:
    """These classes keep a notebook from reading dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


def _escape_formula(value: object) -> object:
    if isinstance(value, Cell):
        value = value.text
    if isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    ):
        return f"'{value}"
    return value
