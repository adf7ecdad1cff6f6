"""Rows from CSV and TSV. Every cell stays text until its field is known."""

import csv
import itertools
import logging
from collections.abc import Collection, Iterator

from rocjax.pools.cells import column_key
from rocjax.pools.reading.text import Opened
from rocjax.pools.reading.values import Reading
from rocjax.support.errors import InputError

log = logging.getLogger(__name__)

_HEADER_WITHIN = 30  # lines


def _find_header(lines: list[str], known: Collection[str]) -> tuple[int, str]:
    """Return the line and separator that give the most known column names, or else most cells."""

    def merit(choice: tuple[int, str]) -> tuple[int, int]:
        cells = [column_key(cell.strip().strip('"')) for cell in lines[choice[0]].split(choice[1])]
        hits = len(set(cells).intersection(known))
        return hits, -choice[0] if hits else len(cells) * (choice[0] == 0)

    lines = [line[: 2**16] for line in lines]
    return max(itertools.product(range(len(lines)), ",;\t|"), key=merit)


def _lines(text: Opened) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.stream.readline(text.max_row + 1), ""), 1):
        if len(line) > text.max_row:
            raise text.too_large(f"{text.name}, line {number}")
        yield line


def table_rows(
    text: Opened, known: Collection[str], reading: Reading
) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each row with its place. `known` column names help to find the header."""
    lines = _lines(text)
    head = list(itertools.islice(lines, _HEADER_WITHIN))
    if not any(line.strip() for line in head):
        return
    above, separator = _find_header(head, known)
    if any(line.strip() for line in head[:above]):
        log.info("%s: the header is on line %d; the lines above are skipped.", text.name, above + 1)
    reading.table_separator = separator
    where, size = f"{text.name}, line {above + 1}", 0

    def counted() -> Iterator[str]:
        nonlocal size
        for line in itertools.chain(head[above:], lines):
            if (size := size + len(line)) > text.max_row:
                raise text.too_large(where)
            yield line

    csv.field_size_limit(max(csv.field_size_limit(), text.max_row))
    # A response may start with a space, so spaces are padding only if the header has them too.
    padded = head[above].count(separator + " ") == head[above].count(separator)
    reader = csv.reader(counted(), delimiter=separator, skipinitialspace=padded, strict=True)
    names: list[str] = []
    try:
        for cells in reader:
            if not names:
                header, names = cells, _names(cells, where)
            elif any(map(str.strip, cells)) and cells != header:
                if len(cells) < len(names) or any(map(str.strip, cells[len(names) :])):
                    raise InputError(
                        f"{where}: the row has {len(cells)} cells, but the header has "
                        f"{len(names)}. It is cut off, or a text with {separator!r} lacks quotes."
                    )
                yield where, {name: cell for name, cell in zip(names, cells, strict=False) if name}
            where, size = f"{text.name}, line {above + reader.line_num + 1}", 0
    except csv.Error as error:
        raise InputError(
            f"{where}: the row is cut off, or its quotes do not pair up ({error})."
        ) from error


def _names(cells: list[str], where: str) -> list[str]:
    names = [cell.strip() for cell in cells]
    while names and not names[-1]:
        names.pop()
    seen = set()
    for name in filter(None, names):
        if name in seen:
            raise InputError(f"{where}: the header has the column {name!r} twice.")
        seen.add(name)
    return names
