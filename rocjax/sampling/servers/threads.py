"""Threads that take tasks from one iterator, so that only those under way are in memory."""

import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")


def run_concurrently(tasks: Iterable[Iterable[T]], keep: Callable[[T], object], count: int) -> None:
    """Run up to `count` generators at once, and pass all that they yield to `keep`, one at a time.

    After an error nothing new is started, and it is raised once the results under way are kept.
    After an interrupt nothing more is kept.
    """
    pending, lock, errors = iter(tasks), threading.Lock(), list[Exception]()
    abandoned = False

    def next_task() -> Iterable[T] | None:
        with lock:
            return None if errors or abandoned else next(pending, None)

    def work() -> None:
        try:
            for result in (result for task in iter(next_task, None) for result in task):
                with lock:
                    if not abandoned:
                        keep(result)
                if errors or abandoned:
                    return
        except Exception as error:
            errors.append(error)

    # Daemon threads, unlike an executor's, let Ctrl-C end a job without waiting on the server.
    threads = [threading.Thread(target=work, daemon=True) for _ in range(count)]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        with lock:
            abandoned = True
    if errors:
        raise errors[0]
