"""The one error that rocjax raises for a user's mistake."""

import difflib
from collections.abc import Collection, Iterable
from typing import Any


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message says where, why and what to do.

    The command line prints the message and exits with status 2.
    """


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return the sentence that follows "unknown X": the nearest choice, or else all of them."""
    known = sorted(choices)
    nearest = difflib.get_close_matches(word, known, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(known)}." if known else "There are none to choose from."


def check_known(name: Any, choices: Collection[Any], fault: str) -> None:
    """Stop unless `name` is among the choices. The message is `fault` and then a suggestion."""
    if name not in choices:
        raise InputError(f"{fault} {suggest(str(name), choices)}")


def check_whole(name: str, value: Any, least: int) -> None:
    """Stop unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}, but it must be a whole number, {least} or more.")
