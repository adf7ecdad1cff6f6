"""One thread scores, and takes all the requests that have come meanwhile as one batch."""

import contextlib
import dataclasses
import math
import queue
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

from rocjax.pools.batching import BATCH_TEXT, text_size
from rocjax.pools.pool import Pool

T = TypeVar("T")

# A signal that reaches another thread does not end a wait of the main one, which must handle it.
_WAKE_SECONDS = 0.2


@dataclasses.dataclass(frozen=True)
class _Job(Generic[T]):
    pools: Sequence[Pool]
    then: Callable[[list[T]], Any]
    future: Future[Any] = dataclasses.field(default_factory=Future)


class Batcher(Generic[T]):
    """Nothing waits for a batch to fill, so a lone request is scored at once."""

    def __init__(self) -> None:
        self._jobs = queue.SimpleQueue[_Job[T]]()
        self._patience, self._idle_since = math.inf, 0.0

    def submit(self, pools: Sequence[Pool], then: Callable[[list[T]], Any]) -> Future[Any]:
        """Queue pools. `then` gets their results in the scoring thread, and makes the answer."""
        self._jobs.put(job := _Job(pools, then))
        return job.future

    def close(self, patience: float = 0) -> None:
        """Make `run` return once it has had nothing to do for so many seconds."""
        self._idle_since, self._patience = time.monotonic(), min(patience, self._patience)

    def run(self, score: Callable[[list[Pool]], list[T]]) -> None:
        """Score until the batcher is closed."""
        while not self._jobs.empty() or time.monotonic() < self._idle_since + self._patience:
            batch, size = list[_Job[T]](), 0
            with contextlib.suppress(queue.Empty):
                while size < BATCH_TEXT:
                    job = self._jobs.get(block=not batch, timeout=_WAKE_SECONDS)
                    if job.future.set_running_or_notify_cancel():  # unless its client has gone
                        batch.append(job)
                        size += sum(map(text_size, job.pools))
            if batch:
                _finish(batch, score)
                self._idle_since = time.monotonic()


def _finish(batch: Sequence[_Job[T]], score: Callable[[list[Pool]], list[T]]) -> None:
    try:
        results = iter(score([pool for job in batch for pool in job.pools]))
    except Exception as error:
        if len(batch) == 1:
            batch[0].future.set_exception(error)
        else:  # Only the request at fault is to fail.
            _finish(batch[: len(batch) // 2], score)
            _finish(batch[len(batch) // 2 :], score)
        return
    for job in batch:
        try:
            job.future.set_result(job.then([next(results) for _ in job.pools]))
        except Exception as error:
            job.future.set_exception(error)
