"""Counts, values and text as messages and reports show them."""

import reprlib
from collections.abc import Sequence, Sized
from typing import Any


def counted(number: int, noun: str = "query", plural: str = "queries") -> str:
    """A number and its noun.

    >>> counted(1), counted(1200, "seed", "seeds")
    ('1 query', '1,200 seeds')
    """
    return f"{number:,} {noun if number == 1 else plural}"


def size_of(pools: Sequence[Sized]) -> str:
    """The number of queries and of responses."""
    return f"{counted(len(pools))} and {counted(sum(map(len, pools)), 'response', 'responses')}"


def shown(value: Any) -> str:
    """A value, short enough for a message."""
    return reprlib.repr(value)


def printable(text: str) -> str:
    """Replace the characters that a terminal would obey or could not encode."""
    return "".join(c if c.isprintable() else " " for c in text)


def shorten(text: str, limit: int) -> str:
    """Cut out the middle of a long text: a response ends with its answer."""
    return text if len(text) <= limit else f"{text[: limit // 2]} […] {text[-(limit // 2) :]}"
