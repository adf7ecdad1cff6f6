"""Rows from JSON Lines and JSON, read as a stream."""

import json
import re
from collections.abc import Collection, Iterator
from typing import Any

from rocjax.pools.cells import column_key
from rocjax.pools.reading.text import Opened, too_deep
from rocjax.pools.reading.tools import inspect_log
from rocjax.support.errors import InputError

_BLANK = re.compile(r"[\s,\ufeff]*")  # joined files have a byte-order mark in the middle
_CHUNK = 2**20
_IDS = {"id", "query_id", "question_id", "task_id"}
_DECODER = json.JSONDecoder()


class _Stream:
    """A window on the text that grows until it holds one whole value."""

    def __init__(self, text: Opened) -> None:
        self.text = text
        self.window = ""
        self.at = 0
        self.line = 1
        self.by_line = True

    @property
    def where(self) -> str:
        return f"{self.text.name}, line {self.line}"

    def advance(self, to: int) -> None:
        self.line += self.window.count("\n", self.at, to)
        self.at = to

    def grow(self) -> bool:
        # Doubling keeps the repeated parsing of a long row linear in its length.
        held = len(self.window) - self.at
        if held > self.text.max_row:
            raise self.text.too_large(self.where)
        more = self.text.stream.read(min(max(_CHUNK, held), self.text.max_row + 1 - held))
        self.window, self.at = self.window[self.at :] + more, 0
        return bool(more)

    def peek(self) -> str:
        """Skip to the next value and return its first character, or "" at the end."""
        while True:
            blank = _BLANK.match(self.window, self.at)
            self.advance(blank.end() if blank else self.at)
            if self.at < len(self.window) or not self.grow():
                return self.window[self.at : self.at + 1]

    def value(self, where: str) -> Any:
        # A row of JSON Lines ends with its line, and a failed try costs as much as a good one.
        while self.by_line and self.window.find("\n", self.at) < 0:
            if len(self.window) - self.at > self.text.max_row // 2 or not self.grow():
                break
        while True:
            try:
                value, end = _DECODER.raw_decode(self.window, self.at)
            except RecursionError:
                raise too_deep(where) from None
            except json.JSONDecodeError as error:
                # A value that the window cuts fails in a string, or within a token of the end.
                rest = self.window[error.pos : error.pos + 10]
                near = self.window[max(self.at, error.pos - 20) : error.pos + 20]
                cause = f"not valid JSON: {error.msg.removesuffix(' at')}, near {near!r}"
                if error.msg.startswith("Unterminated") or (len(rest) < 10 and "}" not in rest):
                    if self.grow():
                        continue
                    cause = "the file ends inside this row, so it is cut off"
                raise InputError(f"{where}: {cause}.") from None
            except ValueError as error:
                raise InputError(f"{where}: a number has too many digits.") from error
            self.advance(end)
            return value


def json_rows(text: Opened, known: Collection[str]) -> Iterator[tuple[str, Any]]:
    """Yield each row with its place: from JSON Lines, an array of rows, or a whole document.

    `known` column names help to tell an object of rows from a single row.
    """
    stream = _Stream(text)
    first = True
    while start := stream.peek():
        if start == "[":
            yield from _array(stream)
        else:
            where = stream.where
            value = stream.value(where)
            alone = first and not stream.peek()
            if alone and (inside := _unwrapped(value)) is not None:
                yield from ((f"{text.name}, row {n}", row) for n, row in enumerate(inside, 1))
            elif alone and _has_keyed_rows(value, known):
                yield from ((f"{text.name}, key {key!r}", row) for key, row in _keyed_rows(value))
            else:
                yield where, value
        first = False


def _array(stream: _Stream) -> Iterator[tuple[str, Any]]:
    stream.advance(stream.at + 1)
    number, stream.by_line = 0, False
    while (start := stream.peek()) != "]":
        if not start:
            raise InputError(f"{stream.where}: the file is cut off after row {number}.")
        number += 1
        where = f"{stream.where}, row {number}"
        yield where, stream.value(where)
    stream.advance(stream.at + 1)


def _all_objects(values: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(v, dict) for v in values)


def _unwrapped(document: Any) -> list[Any] | None:
    """Return the rows of a document that holds a whole table, or None if it is itself a row."""
    if not isinstance(document, dict):
        return None
    if (samples := inspect_log.samples(document)) is not None:
        return samples
    tasks = document.get("eval")  # the results of evalplus
    if isinstance(tasks, dict) and tasks and all(map(_all_objects, tasks.values())):
        return [{"task_id": task} | row for task, rows in tasks.items() for row in rows]
    columns = list(document.values())
    if len(columns) > 1 and _all_objects(columns):  # the default of pandas' to_json
        index = columns[0].keys()
        if all(map(str.isdigit, index)) and all(column.keys() == index for column in columns):
            return [{name: column[i] for name, column in document.items()} for i in index]
    lists = [name for name, value in document.items() if isinstance(value, list)]
    if len(lists) == 1 and lists[0] in ("data", "rows", "records", "items", "results", "pools"):
        return document[lists[0]] if _all_objects(document[lists[0]]) else None
    return None


def _has_keyed_rows(document: Any, known: Collection[str]) -> bool:
    """Whether each value of a document is a row, under its number or its id."""
    if not isinstance(document, dict) or not _all_objects(list(document.values())):
        return False
    outer = {column.partition(".")[0] for column in known}
    if outer & set(map(column_key, document)):
        return False
    shared = set.intersection(*(set(map(column_key, row)) for row in document.values()))
    return all(map(str.isdigit, document)) or bool(shared & outer)


def _keyed_rows(document: dict[str, dict[str, Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the rows with their keys. A key is the id, unless it only numbers single responses."""
    numbered = all(map(str.isdigit, document))
    # A tool that sorts the keys as text puts 10 before 2.
    for key in sorted(document, key=lambda key: (len(key), key)) if numbered else document:
        row = document[key]
        columns = set(map(column_key, row))
        is_id = not numbered or columns & {"responses", "completions", "labels"}
        yield key, {"id": key} | row if is_id and not columns & _IDS else row
