"""Cells to values: ids, texts, labels and numbers, as people and their tools write them."""

import ast
import dataclasses
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from rocjax.support.errors import InputError
from rocjax.support.words import counted, shown

Row = Mapping[str, Any]

REDUCTIONS: dict[str, Callable[[Sequence[float]], float]] = {
    "min": min,
    "last": lambda steps: steps[-1],
    "product": math.prod,
    "mean": lambda steps: math.fsum(steps) / len(steps),
}

SKIP_ADVICE = "To leave out and count the responses that lack a value, pass --skip-incomplete."

_BLANKS = ("nan", "na", "n/a", "#n/a", "null", "none")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,\s'])\d{3}(?:\1\d{3})*")
_LABELS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y", "correct", "pass", "wahr", "vrai"], 1),
    **dict.fromkeys(["0", "false", "f", "no", "n", "incorrect", "wrong", "fail"], 0),
    **dict.fromkeys(["falsch", "faux"], 0),
}
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0+")
_MINUS_ONE = re.compile(r"[-\N{MINUS SIGN}\N{EN DASH}]1(?:\.0*|,0{1,2})?(?:[eE][-+]?0+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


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
    return whole[1] if whole and not _MAYBE_THOUSANDS.fullmatch(text) else text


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
    if not isinstance(value := unpacked(value), list):
        raise BadValue(f"is {shown(value)}, but it must be a list")
    return value


def each(convert: Callable[[Any], Any], values: Any) -> list[Any]:
    """Convert the entries of a list, and say which one fails."""
    converted: list[Any] = []
    for value in as_list(values):
        try:
            converted.append(convert(value))
        except BadValue as error:
            raise type(error)(f"[{len(converted)}]{joined(error)}") from None
    return converted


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


@dataclasses.dataclass
class _Note:
    first: str
    last: str
    detail: str
    more: int = 0


@dataclasses.dataclass
class Reading:
    """The reading of one file: the user's options, its decimal marks, and what was left out."""

    reduce: str | None = None
    decimal: str | None = None
    mapping: Mapping[str, str] = dataclasses.field(default_factory=dict)
    skip_incomplete: bool = False
    table_separator: str | None = None
    where: str = ""
    _marks: dict[str, str] = dataclasses.field(default_factory=dict)
    _notes: dict[str, _Note] = dataclasses.field(default_factory=dict)
    _first_minus_one: str | None = None
    _first_zero: str | None = None
    _skipped: int = 0
    _first_skipped: str = ""

    def skip(self, responses: int, where: str = "") -> None:
        """Count responses that `--skip-incomplete` leaves out, by default of this row."""
        if responses:
            self._skipped += responses
            self._first_skipped = self._first_skipped or where or self.where

    def note(self, text: str, detail: str = "") -> None:
        """Record what the user must know about this row. Only the first `detail` is shown."""
        note = self._notes.setdefault(text, _Note(self.where, self.where, detail))
        note.more += note.last != self.where
        note.last = self.where

    def notes(self) -> Iterator[str]:
        """Yield each kind of note once, with its first row and the number of others."""
        for text, note in self._notes.items():
            more = f" and {counted(note.more, 'more row', 'more rows')}" if note.more else ""
            yield f"{note.first}{more}: {text} {note.detail}".strip()
        if self._skipped:
            count = counted(self._skipped, "response that lacks", "responses that lack")
            yield (
                f"left out {count} a label, a reward, a score or a text, such as at "
                f"{self._first_skipped}. If failures are more often wrong than the rest, "
                "accuracies will be too high."
            )

    def label(self, value: Any) -> int:
        """A label as 0 or 1. In a file with no label of 0, -1 means wrong."""
        if _MINUS_ONE.fullmatch(value.strip()) if isinstance(value, str) else value == -1:
            label, self._first_minus_one = 0, self._first_minus_one or self.where
            self.note("the labels are signed, so -1 is read as wrong and +1 as correct.")
        elif (label := as_label(value)) == 0:
            self._first_zero = self._first_zero or self.where
        if self._first_minus_one and self._first_zero:
            raise BadValue(
                f"is {shown(value)}, but a label is 0 or 1, or else -1 or +1 throughout. There is "
                f"a -1 at {self._first_minus_one} and a 0 at {self._first_zero}, so one of them "
                "may mark a response with no verdict"
            )
        return label

    def number(self, value: Any) -> float:
        """A finite number."""
        try:
            number = float(self._spelled(value) if isinstance(value, str) else value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if math.isfinite(number):
            return number
        found = "missing or NaN" if is_missing(value) else shown(value)
        grouped = isinstance(value, str) and re.fullmatch(r"[-+]?\d[\d.,\s']+", value.strip())
        hint = ". For thousands separators, name the decimal mark with --decimal" if grouped else ""
        raise BadValue(f"is {found}, but it must be a finite number{hint}")

    def score(self, value: Any) -> float:
        """One response's score, from a number or from a list of step scores."""
        value = unpacked(value)
        if not isinstance(value, list):
            return self.number(value)
        steps = each(self.number, value)
        if not steps:
            raise BadValue("is an empty list, so the score is missing")
        if len(steps) > 1 and self.reduce is None:
            raise BadValue(
                f"has {len(steps)} step scores. Say how to combine them with --reduce "
                f"({', '.join(REDUCTIONS)})"
            )
        return self.number(REDUCTIONS[self.reduce or "last"](steps))

    def step_score(self, value: Any) -> float | None:
        """A step's score, or None if the step was cut off. NaN is a scorer's failure instead."""
        if value is not None and is_blank(value):
            raise Incomplete(f"is {shown(value)}, but a step's score is a finite number or null")
        return None if value is None else self.number(value)

    def count(self, value: Any) -> int | None:
        """A count of tokens. It is whole, so the mark in 1,234 groups it, unlike that in 1,000."""
        if is_blank(value):
            return None
        text = value.strip() if isinstance(value, str) else value
        if isinstance(text, str) and (grouped := _GROUPED.fullmatch(text)):
            if self.decimal is None and re.fullmatch(r"\d+[.,]000", text):
                raise BadValue(f"is {shown(text)}. Name the decimal mark with --decimal")
            text = text if grouped[1] == self.decimal else text.replace(grouped[1], "")
        with suppress(BadValue):
            if (number := Reading(decimal=self.decimal).number(text)) >= 0 and number.is_integer():
                return int(number)
        raise BadValue(f"is {shown(value)}, but a count of tokens is a whole number of 0 or more")

    def _spelled(self, text: str) -> str:
        text = text.strip().replace("\N{MINUS SIGN}", "-")
        if self.decimal is not None:
            group = r"[.\s']" if self.decimal == "," else r"[,\s']"
            if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{self.decimal}]\d*)?", text):
                text = re.sub(group, "", text)
            return "" if re.search(group, text) else text.replace(",", ".")
        mark = "," if "," in text else "." if "." in text else ""
        if mark == "," and self.table_separator != ";" and _MAYBE_THOUSANDS.fullmatch(text):
            mark = "?"
        if mark not in self._marks and text[-1:].isdigit():
            self._marks[mark] = f"{self.where}: {shown(text)}"
        return text.replace(",", ".")

    def check_marks(self) -> None:
        """Stop if the file's numbers could mean two things."""
        comma = self._marks.get(",") or self._marks.get("?")
        advice = "Name the decimal mark with --decimal."
        if comma and "." in self._marks:
            raise InputError(f"{comma} has a comma, but {self._marks['.']} has a point. {advice}")
        if comma and "," not in self._marks:
            raise InputError(f"{comma} has a decimal comma or a thousands comma. {advice}")
