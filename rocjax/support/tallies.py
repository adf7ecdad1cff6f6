"""Warnings that count something, which work in batches logs once, with their sums."""

import dataclasses
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Tally:
    """How often something happened.

    Attributes:
        message: The warning, in which `{count}`, `{total}`, `{queries}` and `{first}` are replaced.
        count: How often. At 0, nothing is logged.
        total: Out of how many. A message that uses it is to be tallied for every batch.
        first: Where it first happened.
    """

    message: str
    count: int
    total: int = 0
    first: str = ""

    def sentence(self, queries: int) -> str:
        """Return the warning, for a count in this many queries."""
        values = vars(self) | {"queries": queries}
        return re.sub(r"{(count|total|queries|first)}", lambda m: str(values[m[1]]), self.message)


_collecting: ContextVar[list[Tally] | None] = ContextVar("tallies", default=None)


def tally(found: Iterable[Tally], queries: int) -> None:
    """Add up and log what was counted in this many queries, unless a caller collects it."""
    if (collected := _collecting.get()) is not None:
        collected.extend(found)
        return
    for counted in summed(found):
        if counted.count:
            log.warning("%s", counted.sentence(queries))


def summed(found: Iterable[Tally]) -> list[Tally]:
    """Return one tally for each message."""
    sums: dict[str, Tally] = {}
    for new in found:
        old = sums.get(new.message, Tally(new.message, 0))
        first = old.first if old.count else new.first
        sums[new.message] = Tally(new.message, old.count + new.count, old.total + new.total, first)
    return list(sums.values())


@contextmanager
def collecting() -> Iterator[list[Tally]]:
    """Keep what is tallied meanwhile in a list, to be passed to `tally` after the last batch."""
    token = _collecting.set(collected := list[Tally]())
    try:
        yield collected
    finally:
        _collecting.reset(token)
