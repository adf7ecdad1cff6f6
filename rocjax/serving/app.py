"""The web application: the key, the limits, and errors that name their cause."""

import asyncio
import base64
import binascii
import dataclasses
import functools
import hmac
import json
import logging
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from rocjax.pools.batching import text_size
from rocjax.serving.batcher import Batcher
from rocjax.serving.endpoints import ENDPOINTS, TooLarge, Work
from rocjax.support.errors import InputError

if TYPE_CHECKING:
    from rocjax.serving.model import PoolScores, ServedModel

log = logging.getLogger(__name__)

_BODY_SECONDS = 60
_LARGEST_HELD = 16  # The bodies that are held may add up to so many of the largest size.
_PROMPT_REPEATS = 8  # Each response is read with its prompt, so that may exceed a body this much.
_SMALL_BODY = 2**16  # A larger one is parsed in a thread, so that other requests go on.
_RETRY = {"Retry-After": "1"}


@dataclasses.dataclass
class Service:
    """What the requests share. Only the web server's thread changes the counts.

    Attributes:
        model: Set once it is compiled. Requests that come earlier wait for it.
        max_queue: The most requests that are accepted and not yet answered.
        max_bytes: The largest body.
    """

    key: str = dataclasses.field(repr=False)
    max_queue: int
    max_bytes: int
    model: "Future[ServedModel]" = dataclasses.field(default_factory=Future)
    batcher: "Batcher[PoolScores]" = dataclasses.field(default_factory=Batcher)
    accepted: int = 0
    held_bytes: int = 0

    def app(self) -> Starlette:
        """Return the ASGI application."""
        handlers = {path: functools.partial(self._score, plan) for path, plan in ENDPOINTS.items()}
        routes = [
            Route("/health", self._health),
            Route("/v1/models", self._guarded(self._models)),
            Route("/model_info", self._guarded(self._model_info)),
            *(Route(p, self._guarded(h), methods=["POST", "PUT"]) for p, h in handlers.items()),
        ]
        return Starlette(routes=routes, exception_handlers={HTTPException: _unrouted})

    async def _health(self, request: Request) -> Response:
        if self.model.done() and not self.model.exception():
            return _json({"status": "ready"})
        return _error(503, "The model is still being loaded and compiled.", _RETRY)

    def _guarded(
        self, handle: Callable[[Request], Awaitable[Any]]
    ) -> Callable[[Request], Awaitable[Response]]:
        async def endpoint(request: Request) -> Response:
            if self.key and not _has_key(request, self.key):
                asked = {"WWW-Authenticate": "Bearer"}
                return _error(401, "The API key is missing or wrong.", asked)
            if self.accepted >= self.max_queue:  # verl tries again after a 503, but not a 429.
                return _error(503, f"The queue is full, with {self.accepted} requests.", _RETRY)
            self.accepted += 1
            try:
                return _json(await handle(request))
            except HTTPException as error:
                return _error(error.status_code, error.detail, error.headers)
            except InputError as error:
                return _error(413 if isinstance(error, TooLarge) else 400, str(error))
            except ClientDisconnect:
                return _error(400, "The client has gone.")
            except Exception as error:
                log.exception("A request to %s failed.", request.url.path)
                return _error(500, f"The server failed with a {type(error).__name__}. See its log.")
            finally:
                self.accepted -= 1

        return endpoint

    async def _ready(self) -> "ServedModel":
        try:
            if self.model.done():
                return self.model.result()
            return await asyncio.shield(asyncio.wrap_future(self.model))
        except Exception:
            raise HTTPException(503, "The server stopped before its model was ready.") from None

    async def _models(self, request: Request) -> Any:
        return {"object": "list", "data": [(await self._ready()).card]}

    async def _model_info(self, request: Request) -> Any:
        return {"model_path": (await self._ready()).name, "is_generation": False}

    async def _score(self, plan: Callable[["ServedModel", bytes], Work], request: Request) -> Any:
        content = bytearray()
        try:
            await self._receive(request, content)
            model = await self._ready()
            if len(content) <= _SMALL_BODY:
                work = plan(model, bytes(content))
            else:
                work = await asyncio.to_thread(plan, model, bytes(content))
            size = sum(text_size(pool) + len(pool) * len(pool.prompt_text) for pool in work.pools)
            if size > (most := _PROMPT_REPEATS * self.max_bytes):
                raise TooLarge(
                    f"With the prompt counted for each response, the request has {size:,} "
                    f"characters, and the limit is {most:,}. Send fewer responses at once."
                )
            return await _unless_gone(request, self.batcher.submit(*work))
        finally:
            self.held_bytes -= len(content)

    async def _receive(self, request: Request, content: bytearray) -> None:
        def check(size: int) -> None:
            if size > self.max_bytes:
                raise TooLarge(
                    f"The body has more than {self.max_bytes:,} bytes, which is the limit of "
                    "--max-request-mb."
                )

        check(int(request.headers.get("content-length", 0)))
        try:
            async with asyncio.timeout(_BODY_SECONDS):
                async for chunk in request.stream():
                    check(len(content) + len(chunk))
                    if self.held_bytes + len(chunk) > _LARGEST_HELD * self.max_bytes:
                        raise HTTPException(503, "The queue is full of large requests.", _RETRY)
                    content += chunk
                    self.held_bytes += len(chunk)
        except TimeoutError:
            raise HTTPException(408, f"The body did not arrive in {_BODY_SECONDS} s.") from None


async def _unless_gone(request: Request, submitted: Future[Any]) -> Any:
    """Wait for the answer. A client that timed out asks again, so its old request is dropped."""
    answer = asyncio.wrap_future(submitted)
    while not (await asyncio.wait([answer], timeout=1))[0]:
        if await request.is_disconnected() and submitted.cancel():
            raise ClientDisconnect
    return answer.result()


def _has_key(request: Request, key: str) -> bool:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    given = token.strip().encode(errors="replace")
    if scheme.lower() == "basic":  # OpenRLHF sets no header, but its address can hold a password.
        try:
            given = base64.b64decode(given).partition(b":")[2]
        except binascii.Error:
            return False
    return scheme.lower() in ("bearer", "basic") and hmac.compare_digest(given, key.encode())


def _json(value: Any, status: int = 200, headers: Any = None) -> Response:
    # As ASCII, since a response may hold a lone surrogate.
    return Response(json.dumps(value, allow_nan=False), status, headers, "application/json")


def _error(status: int, message: str, headers: Any = None) -> Response:
    return _json({"error": {"message": message, "code": status}}, status, headers)


async def _unrouted(request: Request, error: Any) -> Response:
    paths = f"POST to one of {', '.join(ENDPOINTS)}, or GET /health or /v1/models."
    return _error(error.status_code, f"{error.detail}. {paths}", error.headers)
