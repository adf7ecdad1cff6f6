"""Progress bars, shown unless the `rocjax` logger is silenced above WARNING."""

import contextvars
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_hidden = contextvars.ContextVar("hidden", default=False)


def progress_bar(items: Iterable[Any] | None, name: str, delay: float = 2, **options: Any) -> tqdm:
    """Return a bar with the time left, which appears once the work has taken `delay` seconds."""
    quiet = _hidden.get() or not logging.getLogger("rocjax").isEnabledFor(logging.WARNING)
    # A log file gets a line now and then, where a terminal gets an animation.
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(items, desc=name, disable=quiet, delay=delay, mininterval=interval, **options)


@contextmanager
def resumed_bar(name: str, responses: int) -> Iterator[Callable[[int, bool], None]]:
    """Yield `advance(count, was_stored)`. Stored work does not count towards the rate."""
    with progress_bar(None, name, total=responses, unit="response", smoothing=0.05) as bar:

        def advance(count: int, was_stored: bool) -> None:
            if not was_stored:
                bar.update(count)
            elif not bar.disable:
                bar.initial = bar.last_print_n = bar.n = bar.n + count

        yield advance


@contextmanager
def only_bar(items: Iterable[Any], name: str, **options: Any) -> Iterator[tqdm]:
    """Show one bar, and hide those of the work inside it."""
    with progress_bar(items, name, delay=0, **options) as bar, no_bars():
        yield bar


@contextmanager
def no_bars() -> Iterator[None]:
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)
