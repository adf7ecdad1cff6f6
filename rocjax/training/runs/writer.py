"""Stores checkpoints in the background, one at a time, while training goes on."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from rocjax.support.devices.mesh import wait_for_all
from rocjax.training.runs.checkpoints import Checkpoints, State

log = logging.getLogger(__name__)


class CheckpointWriter:
    """A context that is left only once its last checkpoint is stored, or has failed."""

    def __init__(self, checkpoints: Checkpoints) -> None:
        self._checkpoints = checkpoints
        self._thread = ThreadPoolExecutor(1, "rocjax-checkpoints")
        self._pending: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()
        # Another error is ending the run, and must not be hidden.
        if self._pending and (error := self._pending.exception()):
            log.warning("Warning: %s", error)

    def save(self, state: State, then: Callable[[], None] = lambda: None) -> None:
        """Wait for the previous checkpoint, and begin this one. All processes must call this.

        `then` is called in the background once the checkpoint is stored, so it must start nothing
        on a device.
        """
        self.wait()
        finish = self._checkpoints.start_saving(state)

        def store() -> None:
            finish()
            then()

        self._pending = self._thread.submit(store)

    def wait(self) -> None:
        """Wait until the last checkpoint is stored, or raise its error. One process may do so."""
        pending, self._pending = self._pending, None
        if pending:
            pending.result()

    def wait_together(self) -> None:
        """Wait in all processes, so that none reads the folder while the first still changes it."""
        self.wait()
        wait_for_all("checkpoint stored")
