"""JSON requests to one reward server, with its key and with retries."""

import json
import logging
from collections.abc import Callable, Container
from typing import Any, TypeVar
from urllib.parse import urlsplit

from rocjax.sampling.servers import access
from rocjax.sampling.servers.failures import Failure
from rocjax.sampling.servers.reasons import error_in_success, reason_in
from rocjax.sampling.servers.retries import Failed, Traffic, Tries, failed_with
from rocjax.support.words import printable

log = logging.getLogger(__name__)

T = TypeVar("T")

_KEY_HINT = f" Put its key in {access.REWARD_KEY_ENV}, or name another variable with --api-key-env."
_HINTS = {401: _KEY_HINT, 403: _KEY_HINT} | dict.fromkeys(
    (301, 302, 307, 308), " A redirect is not followed, so give the server's final address."
)
_CONNECT_SECONDS = 10.0


class BadReply(Exception):
    """A reply is not what was asked for. The message continues "It answered, but"."""


class Connection:
    """Sends requests to paths under `root`, and to no other address. Threads may share it."""

    def __init__(self, root: str, key: str, retries: int, timeout: float) -> None:
        import httpx2  # here, so that help is quick

        self.root, self._key, self._retries, self._traffic = root, key, retries, Traffic()
        parts = urlsplit(root)
        local = access.is_loopback(parts.hostname or "")
        if key and parts.scheme == "http" and not local:
            log.warning("Warning: the key goes to %s unencrypted.", root)
        self._client = httpx2.Client(
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=httpx2.Timeout(timeout, connect=min(timeout, _CONNECT_SECONDS)),
            limits=httpx2.Limits(max_connections=None, max_keepalive_connections=None),
            follow_redirects=False,
            trust_env=not local,  # a proxy would be given the key, and is another machine
        )

    def ask(
        self,
        path: str,
        read: Callable[[Any], T],
        body: Callable[[], Any] | None = None,
        *,
        expected: Container[int] = (),
    ) -> T:
        """POST a body, which is made anew for each try, or else GET. Return what `read` gives.

        `read` gets the reply's JSON, or just its status if that is among the `expected` errors.
        """
        tries = Tries(self.root + path, self._retries, self._traffic)
        while True:
            tries.sent += 1
            result = self._try(path, read, body and body(), expected)
            if not isinstance(result, Failed):
                self._traffic.answered += 1
                return result
            tries.wait_or_raise(result)

    def _try(
        self, path: str, read: Callable[[Any], T], body: Any, expected: Container[int]
    ) -> T | Failed:
        import httpx2

        try:
            if body is None:
                reply = self._client.get(self.root + path)
            else:
                # As ASCII, since a response may hold a lone surrogate.
                content, kind = json.dumps(body), {"Content-Type": "application/json"}
                reply = self._client.post(self.root + path, content=content, headers=kind)
        except httpx2.HTTPError as error:
            slow = isinstance(error, httpx2.ReadTimeout)
            detail = self._shown(f"{type(error).__name__}: {error}")
            return Failed(Failure.BROKEN if slow else Failure.UNAVAILABLE, detail)
        if reply.status_code in expected:
            return read(reply.status_code)
        if reply.status_code != 200:
            reason = self._shown(reason_in(reply.content))
            return failed_with(reply.status_code, reason, reply.headers, _HINTS)
        try:
            return read(json.loads(reply.content))
        except BadReply as error:
            fault = str(error)
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            if hidden := error_in_success(reply.content):
                return failed_with(hidden[0], self._shown(hidden[1]), reply.headers, _HINTS)
            fault = "not in the form of this API"
        return Failed(Failure.BROKEN, self._shown(f"It answered, but {fault}."))

    def _shown(self, text: str) -> str:
        return printable(access.without_key(text, self._key))
