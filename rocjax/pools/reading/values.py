"""The reading of one file, whose labels and numbers must be written in one way throughout."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from rocjax.pools.cells import (
    MAYBE_THOUSANDS,
    BadValue,
    Incomplete,
    Row,
    as_label,
    each,
    is_blank,
    is_missing,
    unpacked,
)
from rocjax.support.errors import InputError
from rocjax.support.words import counted, shown

REDUCTIONS: dict[str, Callable[[Sequence[float]], float]] = {
    "min": min,
    "last": lambda steps: steps[-1],
    "product": math.prod,
    "mean": lambda steps: math.fsum(steps) / len(steps),
}

SKIP_ADVICE = "To leave out and count the responses that lack a value, pass --skip-incomplete."

_GROUPED = re.compile(r"[1-9]\d{0,2}([.,\s'])\d{3}(?:\1\d{3})*")
_MINUS_ONE = re.compile(r"[-\N{MINUS SIGN}\N{EN DASH}]1(?:\.0*|,0{1,2})?(?:[eE][-+]?0+)?")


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

    def chosen_label(self, kind: str, name: str, verdicts: Row, path: str) -> int:
        """The label that one of a tool's scorers or metrics gives. They are in `path`."""
        choice = f"--map label={path}.NAME"
        if len(verdicts) > 1:
            self.note(
                f"of the {kind}s {', '.join(verdicts)}, the labels are those of {name!r}. "
                f"{choice} takes another."
            )
        try:
            return as_label(verdicts[name])
        except BadValue:
            raise BadValue(
                f"the {kind} {name!r} gives {shown(verdicts[name])}, which is no label. Choose one "
                f"with {choice} or NAME.KEY, or none with --map label="
            ) from None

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
        if mark == "," and self.table_separator != ";" and MAYBE_THOUSANDS.fullmatch(text):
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
