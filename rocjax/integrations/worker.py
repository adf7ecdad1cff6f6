"""A child process that computes with JAX on the CPU, and the arrays that pass to and from it.

JAX starts all its backends at once, and only once. In the caller's process it would either open
every GPU, or be confined to the CPU for good. A child does neither, and also keeps JAX's threads
out of a process that forks data loaders.
"""

import atexit
import contextlib
import io
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rocjax.support.errors import InputError

Arrays = Mapping[str, NDArray[Any]]

_HEADER_BYTES = 8
_STATUS_TIMEOUT = 10  # seconds


class Worker:
    """Runs a module that calls `serve`. It starts on first use, and ends with this process."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._reset()
        atexit.register(self.stop)
        if hasattr(os, "register_at_fork"):
            # Two processes on one pipe would read each other's replies.
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def __call__(self, request: Arrays) -> Arrays:
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self.stop()
                self._process = self._start()
            process = self._process
            assert process.stdin and process.stdout
            try:
                _send(process.stdin, request)
                reply = _receive(process.stdout)
            except (EOFError, BrokenPipeError):
                raise RuntimeError(
                    f"The process that runs {self._module} ended with status "
                    f"{process.wait(_STATUS_TIMEOUT)}. Any cause is on the standard error stream."
                ) from None
            except BaseException:
                self.stop()  # or the next call would take this call's reply for its own
                raise
        if "error" in reply:
            raise InputError(str(reply["error"]))
        return reply

    def _start(self) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", self._module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is for the caller to handle
        )

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(BrokenPipeError), process:
                process.kill()


def serve(answer: Callable[[Arrays], Arrays]) -> None:
    """In the child: answer requests until the caller's process ends."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not enter the replies
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            request = _receive(sys.stdin.buffer)
            try:
                reply = answer(request)
            except ValueError as error:
                reply = {"error": np.array(str(error))}
            _send(replies, reply)


def _send(stream: IO[bytes], arrays: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    stream.write(buffer.tell().to_bytes(_HEADER_BYTES) + buffer.getvalue())
    stream.flush()


def _receive(stream: IO[bytes]) -> Arrays:
    size = int.from_bytes(stream.read(_HEADER_BYTES))
    content = stream.read(size)
    if not size or len(content) < size:
        raise EOFError
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return dict(arrays)
