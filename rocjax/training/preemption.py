"""Notice SIGTERM, which schedulers send before they end a job, and stop between two steps."""

import itertools
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
from jax.experimental import multihost_utils

from rocjax.training.runs.checkpoints import State

EXIT_STATUS = 128 + signal.SIGTERM
"""What a shell reports for a process that SIGTERM has ended."""

# JAX says yes only to the number after the highest that a process has asked about. If the signal
# comes before training, a resumed run's steps are past that number, so the questions are counted.
_questions = itertools.count()


class Preempted(Exception):
    """The loop was asked to stop, and did so at `state`."""

    def __init__(self, state: State) -> None:
        super().__init__(f"stopped at step {state.step}")
        self.state = state


def never() -> bool:
    return False


@contextmanager
def watch_for_sigterm() -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether to stop. All processes must call it at the same points.

    If any of them gets the signal, all are told at the same call. A program that handles or ignores
    SIGTERM itself is left to do so.
    """
    if jax.distributed.is_initialized() and jax.config.values["jax_enable_preemption_service"]:
        # JAX's runtime has installed a handler, which Python can neither see nor put back.
        yield lambda: multihost_utils.reached_preemption_sync_point(next(_questions))
    elif (
        jax.process_count() > 1
        or threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    ):
        yield never
    else:
        received: list[int] = []
        signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
        try:
            yield lambda: bool(received)
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
