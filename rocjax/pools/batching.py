"""Divide pools by the size of their text, so that memory follows a batch and not the file."""

import contextvars
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from rocjax.pools.pool import Pool
from rocjax.support.progress import no_bars, progress_bar
from rocjax.support.tallies import Tally, collecting, tally
from rocjax.support.workers import parallel_map

C = TypeVar("C")
T = TypeVar("T")

BATCH_TEXT = 2**20
BATCH_POOLS = 128
_RESPONSE_COST = 200  # the characters that take as long as a response itself


def text_size(pool: Pool) -> int:
    """The characters of a pool's responses."""
    return sum(map(len, pool.responses or ()))


def _runs(
    items: Iterable[T], cost: Callable[[T], int], limit: int, most: int = 0
) -> Iterator[list[T]]:
    """Yield consecutive items, as soon as their cost reaches `limit` or they number `most`."""
    run, total = list[T](), 0
    for item in items:
        run.append(item)
        total += cost(item)
        if total >= limit or len(run) == most:
            yield run
            run, total = [], 0
    if run:
        yield run


def in_batches(pools: Iterable[Pool]) -> Iterator[list[Pool]]:
    """Yield runs of whole pools. The same pools always give the same batches."""
    return _runs(pools, text_size, BATCH_TEXT, BATCH_POOLS)


def prefetched(prepare: Callable[[C], T], items: Iterable[C]) -> Iterator[T]:
    """Yield `prepare(item)` for each item, while a thread prepares the next."""
    items = iter(items)
    with ThreadPoolExecutor(1) as thread:
        for ready in map(prepare, itertools.islice(items, 1)):
            for item in items:
                ahead = thread.submit(contextvars.copy_context().run, prepare, item)
                yield ready
                ready = ahead.result()
            yield ready


def map_batches(
    work: Callable[[Any], Iterable[T]],
    pools: Sequence[Pool],
    name: str,
    prepare: Callable[[list[Pool]], Any] | None = None,
) -> Iterator[T]:
    """Yield what `work` gives for each batch, under one progress bar and with one tally.

    With `prepare`, `work` gets what that returns for the batch, and meanwhile a thread prepares the
    next. So a tokenizer works while an accelerator does.
    """
    found = list[Tally]()

    def counted(function: Callable[[Any], Any], argument: Any) -> Any:
        with collecting() as tallies, no_bars():
            result = function(argument)
        found.extend(tallies)  # not summed yet, since a server gives each request its own
        return result

    def prepared(batch: list[Pool]) -> tuple[int, Any]:
        return len(batch), counted(prepare or list, batch)

    with progress_bar(None, name, total=len(pools), unit="pool", leave=False) as bar:
        for size, ready in (prefetched if prepare else map)(prepared, in_batches(pools)):
            results = counted(lambda argument: list(work(argument)), ready)
            bar.update(size)
            yield from results
    tally(found, len(pools))


def in_pieces(texts: Iterable[str], size: int) -> Iterator[list[str]]:
    """Yield runs of about `size` characters, which is how a large pool is shared among workers."""
    return _runs(texts, _cost, size)


def _cost(response: str) -> int:
    return len(response) + _RESPONSE_COST


def map_responses(
    function: Callable[[C, int, list[str]], Iterable[T]],
    pools: Iterable[tuple[C, Iterable[str]]],
    size: int,
) -> Iterator[list[T]]:
    """Yield a result for each response, pool by pool, computed on all cores.

    Args:
        function: Called with what goes with a pool, a position in it, and the responses from there.
        pools: For each pool, what goes with it and its responses.
        size: The characters in a worker's task, which is a piece of a pool or several small pools.
    """

    def tasks() -> Iterator[tuple[Any, ...]]:
        task, held = list[tuple[C, int, list[str]] | None](), 0
        for context, texts in pools:
            start = 0
            for piece in in_pieces(texts, size):
                task.append((context, start, piece))
                start += len(piece)
                held += sum(map(_cost, piece))
                if held >= size:
                    yield function, task
                    task, held = [], 0
            task.append(None)  # ends the pool
        if task:
            yield function, task

    found = list[T]()
    for results in parallel_map(_each_piece, tasks()):
        for result in results:
            if result is None:
                yield found
                found = []
            else:
                found += result


def _each_piece(function: Callable[..., Iterable[T]], task: list[Any]) -> list[list[T] | None]:
    return [None if piece is None else list(function(*piece)) for piece in task]
