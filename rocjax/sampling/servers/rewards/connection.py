"""JSON requests to one reward server, with its key and with retries."""

import json
import logging
from collections.abc import Callable, Container
from typing import Any, TypeVar
from urllib.parse import urlsplit

from rocjax.sampling.servers import access
from rocjax.sampling.servers.failures import FailedTry, Failure, bad_response, no_response
from rocjax.sampling.servers.retries import Retries
from rocjax.support.words import printable

log = logging.getLogger(__name__)

T = TypeVar("T")

_KEY_HINT = f" Put its key in {access.REWARD_KEY_ENV}, or name another variable with --api-key-env."
_HINTS = {401: _KEY_HINT, 403: _KEY_HINT} | dict.fromkeys(
    (301, 302, 307, 308), " A redirect is not followed, so give the server's final address."
)
_CONNECT_SECONDS = 10.0
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


class BadReply(Exception):
    """A reply is not what was asked for. The message continues "It answered, but"."""


class Connection:
    """Sends requests to paths under `root`, and to no other address. Threads may share it."""

    def __init__(self, root: str, key: str, retries: int, timeout: float) -> None:
        import httpx2  # here, so that help is quick

        self.root, self._key, self._retries = root, key, Retries(retries)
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
        import httpx2

        url = self.root + path

        def send() -> T:
            try:
                if body is None:
                    response = self._client.get(url)
                else:
                    # As ASCII, since a response may hold a lone surrogate.
                    content, kind = json.dumps(body()), {"Content-Type": "application/json"}
                    response = self._client.post(url, content=content, headers=kind)
            except httpx2.HTTPError as error:
                raise no_response(error, self._key) from None
            if response.status_code in expected:
                return read(response.status_code)
            try:
                if response.status_code == 200:
                    return read(json.loads(response.content))
            except BadReply as error:
                fault = printable(access.without_key(str(error), self._key))
                raise FailedTry(Failure.BROKEN, f"It answered, but {fault}.") from None
            except _MALFORMED:
                pass
            raise bad_response(response, self._key, _HINTS)

        return self._retries.call(url, send)
