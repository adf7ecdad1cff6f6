"""Run Python code on all the cores that this process was granted."""

import collections
import itertools
import logging
import logging.handlers
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from typing import Any, TypeVar

from rocjax.support.errors import InputError, check_whole

T = TypeVar("T")

WORKERS_VARIABLE = "ROCJAX_WORKERS"
_TOKENIZER_THREADS = "RAYON_NUM_THREADS"
# Slurm, Grid Engine, LSF and PBS say this even where they do not enforce it.
_GRANTS = ("SLURM_CPUS_PER_TASK", "NSLOTS", "LSB_DJOB_NUMPROC", "NCPUS")
_SERIAL_SECONDS = 0.5  # of work in this process, before workers are worth their start
_IDLE_SECONDS = 20
_TASKS_AHEAD = 4  # for each worker

_worked = 0.0


class WorkerDied(OSError):
    """A worker process ended before its work did."""


def worker_count() -> int:
    """The least of the cores that the system, a container and a scheduler grant, and the limit."""
    import loky

    asked = os.environ.get(WORKERS_VARIABLE, "").strip()
    if asked and not (asked.isdecimal() and int(asked)):
        raise InputError(f"{WORKERS_VARIABLE} is {asked!r}, but it must be a whole number from 1.")
    if _is_a_worker():
        return 1
    limits = [asked, *(os.environ.get(name, "") for name in _GRANTS)]
    return min([loky.cpu_count(), *(int(n) for n in limits if n.isdecimal() and int(n))])


def _is_a_worker() -> bool:
    """Whether a pool of processes runs this one, as that of `datasets.map` does."""
    modules = (sys.modules.get(name) for name in ("multiprocessing", "multiprocess"))
    return any(module and module.current_process().daemon for module in modules)


@contextmanager
def limit_workers(most: int | None) -> Iterator[None]:
    """Meanwhile use at most this many workers, and as many threads for a tokenizer."""
    before = {name: os.environ.get(name) for name in (WORKERS_VARIABLE, _TOKENIZER_THREADS)}
    if most is not None:
        check_whole("--workers", most, 1)
        os.environ[WORKERS_VARIABLE] = str(most)
    try:
        limited = any(name in os.environ for name in (WORKERS_VARIABLE, *_GRANTS))
        if most is not None or (limited and _TOKENIZER_THREADS not in os.environ):
            os.environ[_TOKENIZER_THREADS] = str(worker_count())
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def parallel_map(function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    """Yield `function(*task)` for each task, in order, and read only a few tasks ahead.

    Brief work stays in this process. A worker imports the function's module, so that should be
    quick to import. A task should take some tens of milliseconds.
    """
    global _worked
    tasks = iter(tasks)
    while _worked < _SERIAL_SECONDS:
        if (task := next(tasks, None)) is None:
            return
        started = time.perf_counter()
        result = function(*task)
        _worked += time.perf_counter() - started
        yield result
    first = list(itertools.islice(tasks, 2))
    tasks = itertools.chain(first, tasks)
    if len(first) < 2 or (count := worker_count()) == 1:
        yield from itertools.starmap(function, tasks)
    else:
        yield from _in_workers(function, tasks, count)


def _in_workers(
    function: Callable[..., T], tasks: Iterator[tuple[Any, ...]], count: int
) -> Iterator[T]:
    import loky

    executor = loky.get_reusable_executor(
        count,
        timeout=_IDLE_SECONDS,
        initializer=_start_worker,
        initargs=(os.getpid(),),
        env={"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", WORKERS_VARIABLE: "1"},
    )
    started: collections.deque[Future[Any]] = collections.deque()
    try:
        while True:
            for task in itertools.islice(tasks, _TASKS_AHEAD * count - len(started)):
                started.append(executor.submit(_with_log, function, task))
            if not started:
                return
            result, records = started.popleft().result()
            for record in records:
                if (log := logging.getLogger(record.name)).isEnabledFor(record.levelno):
                    log.handle(record)
            yield result
    except BrokenExecutor as error:
        raise WorkerDied(
            "A worker process died, perhaps for lack of memory. Try again with fewer, by "
            f"--workers or {WORKERS_VARIABLE}."
        ) from error
    finally:
        for future in started:
            future.cancel()


def _start_worker(parent: int) -> None:
    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C.
    if os.getppid() == parent or os.name == "posix":  # On Windows, a launcher may stand between.
        threading.Thread(target=leave_with_parent, daemon=True).start()


def _with_log(function: Callable[..., T], task: tuple[Any, ...]) -> tuple[T, list[Any]]:
    """Return what a task logged beside its result, for the parent to show."""
    log, records = logging.getLogger("rocjax"), queue.SimpleQueue[Any]()
    log.handlers, log.propagate = [logging.handlers.QueueHandler(records)], False
    result = function(*task)
    return result, [records.get() for _ in range(records.qsize())]
