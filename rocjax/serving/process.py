"""The life of a server: listen, load, score, and finish what was accepted."""

import contextlib
import logging
import signal
import socket
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

import uvicorn

from rocjax.sampling.servers.access import REWARD_KEY_ENV, is_loopback
from rocjax.serving.app import Service
from rocjax.support.errors import InputError

if TYPE_CHECKING:
    from rocjax.serving.model import ServedModel

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_IDLE_SECONDS = 75  # longer than clients keep a connection, so that it is they who close it
_PATIENCE_SECONDS = 10  # with a client that sends or reads no further, once the server is to stop
_BACKLOG = 2**15  # An RL trainer connects once for each response of its batch, all at once.


def serve(service: Service, load: Callable[[], "ServedModel"], host: str, port: int) -> None:
    """Serve until SIGTERM or Ctrl-C. This thread scores, and another one speaks HTTP."""
    with contextlib.suppress(ImportError, ValueError, OSError):  # Windows has no such limit.
        import resource

        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]  # A connection is a file.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    listener = _listen(host, port)
    address, port = listener.getsockname()[:2]
    if not service.key and not is_loopback(address):
        log.warning(
            "Warning: anyone who can reach this machine can use the server, because it listens on "
            "%s without a key. Set one in %s.",
            *(address, REWARD_KEY_ENV),
        )
    url = f"http://{f'[{address}]' if ':' in address else address}:{port}"
    settings = uvicorn.Config(
        service.app(),
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        timeout_keep_alive=_IDLE_SECONDS,
        backlog=_BACKLOG,
    )
    web = uvicorn.Server(settings)

    def speak() -> None:
        try:
            web.run([listener])  # It returns when all that it accepted has been answered.
        finally:
            service.batcher.close()

    def stop(number: int, frame: object) -> None:
        if web.should_exit:  # A second signal does not wait.
            raise KeyboardInterrupt
        web.should_exit = True
        service.batcher.close(_PATIENCE_SECONDS)
        if not service.model.done():
            raise _StoppedEarly

    thread = threading.Thread(target=speak, daemon=True)
    before = {number: signal.signal(number, stop) for number in _SIGNALS}
    try:
        thread.start()
        log.info("Listening on %s. Loading and compiling the model.", url)
        service.model.set_result(model := load())
        print(f"Serving {model.name} at {url}", flush=True)
        service.batcher.run(model.score)
    except _StoppedEarly:
        pass
    finally:
        web.should_exit = True
        if not service.model.done():
            service.model.set_exception(InputError("The model was not loaded."))
        thread.join(timeout=2)
        for number, handler in before.items():
            signal.signal(number, handler)


class _StoppedEarly(BaseException):
    """A signal came before the model was ready."""


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on {host}, port {port}: {error}") from None
