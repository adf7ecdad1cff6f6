"""Cells to values: ids, texts, labels and lists, as people and their tools write them."""

import ast
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from rocjax.support.words import shown

T = TypeVar("T")
Row = Mapping[str, Any]

MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_BLANKS = ("nan", "na", "n/a", "#n/a", "null", "none")
_LABELS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y", "correct", "pass", "wahr", "vrai"], 1),
    **dict.fromkeys(["0", "false", "f", "no", "n", "incorrect", "wrong", "fail"], 0),
    **dict.fromkeys(["falsch", "faux"], 0),
}
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0+")


class BadValue(Exception):
    """A cell cannot be used. The message continues a sentence that starts with the cell's name."""


class Incomplete(BadValue):
    """A row's response lacks a part, so `--skip-incomplete` may leave it out."""


class Entries(list[Any]):
    """One field of each entry of a list."""


def column_key(name: Any) -> str:
    """A column's name, whatever its letter case and spacing."""
    return "_".join(str(name).casefold().replace("-", " ").split())


def cell(row: Row, column: str) -> Any:
    """Look a column up. `doc.choices.0` is an entry of a list, and `choices.text` is of each."""
    if column in row:
        return row[column]
    outer, _, inner = column.partition(".")
    nested = unpacked(row.get(outer)) if inner else None
    if isinstance(nested, dict):
        return cell({column_key(name): value for name, value in nested.items()}, inner)
    if isinstance(nested, list) and re.match(r"_?\d+(\.|$)", inner):
        # -1 is the last entry, and `column_key` spells it _1.
        from_end = {f"_{len(nested) - i}": value for i, value in enumerate(nested)}
        return cell({str(i): value for i, value in enumerate(nested)} | from_end, inner)
    if isinstance(nested, list):
        rows = [{outer: entry} for entry in nested]
        if any(present := [has_cell(entry, column) for entry in rows]):
            pairs = zip(rows, present, strict=True)
            return Entries(cell(entry, column) if has else None for entry, has in pairs)
    raise KeyError(column)


def has_cell(row: Row, column: str) -> bool:
    """Whether `cell` finds the column."""
    try:
        cell(row, column)
    except KeyError:
        return False
    return True


def optional_cell(row: Row, column: str) -> Any:
    """Look a column up, and return None if the row lacks it."""
    return cell(row, column) if has_cell(row, column) else None


def converted(row: Row, column: str, convert: Callable[[Any], T]) -> T:
    """Convert a cell, and name its column if that fails."""
    with naming(column):
        return convert(row.get(column))


def is_missing(value: Any) -> bool:
    """Whether a cell is null, NaN or blank."""
    if isinstance(value, str):
        return not value or value.isspace()
    return value is None or (isinstance(value, float) and math.isnan(value))


def is_blank(value: Any) -> bool:
    """Whether a cell is missing, or has a word for that such as NA."""
    return is_missing(value) or (isinstance(value, str) and value.strip().casefold() in _BLANKS)


def is_messages(value: Any) -> bool:
    """Whether a cell holds chat messages."""
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def as_id(value: Any) -> str:
    """An id as text, so that 7, 7.0 and "7" are one query. "007" and "7,000" are others."""
    if isinstance(value, list | dict):
        raise BadValue(f"is {shown(value)}, but an id is a text or a number")
    text = str(value).strip()
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole and not MAYBE_THOUSANDS.fullmatch(text) else text


def as_text(value: Any) -> str:
    """A text or a number as text."""
    if isinstance(value, str):
        return value
    if is_missing(value):
        raise BadValue("is missing (pandas reads NA and None so, unless keep_default_na=False)")
    if isinstance(value, int | float):
        return str(value)
    raise BadValue(f"is {shown(value)}, but it must be text")


def as_answer(value: Any) -> str | None:
    """A final answer, or None if there is none."""
    return None if is_missing(value) else as_text(value)


def as_label(value: Any) -> int:
    """A label as 0 or 1."""
    number = value
    if isinstance(value, str):
        word = value.strip().casefold()
        if word in _LABELS:
            return _LABELS[word]
        if not re.search(r",\d{3}$", word):
            try:
                number = float(word.replace(",", "."))
            except ValueError:
                number = None
    if isinstance(number, int | float) and number in (0, 1):
        return int(number)
    found = "missing" if is_missing(value) else shown(value)
    is_graded = isinstance(number, int | float) and not is_missing(number)
    advice = ". Graded values belong in `rewards`: name their column with --map reward=COLUMN"
    raise BadValue(
        f"is {found}, but a label is 0 or 1 (or true/false, yes/no){advice if is_graded else ''}"
    )


def as_steps(value: Any) -> list[str]:
    """One response's steps."""
    return each(_as_step, value)


def _as_step(value: Any) -> str:
    if not isinstance(value, str):
        raise BadValue(f"is {'missing' if is_missing(value) else shown(value)}, but a step is text")
    return value


def as_step_labels(value: Any) -> list[int | None] | None:
    """One response's step labels, or None if it has none."""
    return None if is_missing(value) else each(as_step_label, value)


def as_step_label(value: Any) -> int | None:
    """A step's label as 1, 0 or None."""
    try:
        return None if is_missing(value) else as_label(value)
    except BadValue:
        raise BadValue(f"is {shown(value)}, but a step's label is 1, 0 or null") from None


def unpacked(value: Any) -> Any:
    """The list or object that a table's cell spells out in JSON or Python; else the cell itself."""
    if isinstance(value, str) and value.lstrip()[:1] in ("[", "{"):
        for parse in (json.loads, ast.literal_eval):
            try:
                return parse(value.strip())
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                continue
    return value


def as_object(value: Any) -> dict[str, Any]:
    """The object that a cell holds or spells out, or an empty one."""
    value = unpacked(value)
    return value if isinstance(value, dict) else {}


def as_list(value: Any) -> list[Any]:
    """The list that a cell holds or spells out."""
    if isinstance(value := unpacked(value), list):
        return value
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str | bytes) or not isinstance(value, Sequence):
        raise BadValue(f"is {shown(value)}, but it must be a list")
    return list(value)


def each(convert: Callable[[Any], Any], values: Any) -> list[Any]:
    """Convert the entries of a list, and say which one fails."""
    entries: list[Any] = []
    for value in as_list(values):
        try:
            entries.append(convert(value))
        except BadValue as error:
            raise type(error)(f"[{len(entries)}]{joined(error)}") from None
    return entries


def joined(error: BadValue) -> str:
    """An error's text, ready to follow a name."""
    return str(error) if str(error).startswith("[") else f" {error}"


@contextmanager
def naming(column: str) -> Iterator[None]:
    """Begin the message of a `BadValue` with the column that it is about."""
    try:
        yield
    except BadValue as error:
        raise BadValue(f"{column}{joined(error)}") from None


def plain(value: Any) -> Any:
    """Turn the arrays and scalars of NumPy, JAX or PyTorch into Python's own."""
    if hasattr(value, "tolist"):
        if getattr(value, "dtype", None) != np.dtype(object):
            return value.tolist()
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    return value
