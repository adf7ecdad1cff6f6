"""Try a request again. The HTTP clients' own retries end within seconds, and keep no count."""

import dataclasses
import itertools
import logging
import random
import time
from collections.abc import Callable
from typing import TypeVar

from rocjax.sampling.servers.failures import FailedTry, Failure, ServerError

log = logging.getLogger(__name__)

T = TypeVar("T")

_RETRIED = (Failure.BROKEN, Failure.RATE_LIMIT, Failure.UNAVAILABLE)
_LONGEST_WAIT = 3600  # seconds
_DETAIL_SHOWN = 400  # characters


@dataclasses.dataclass
class Retries:
    """The further tries that a request gets, and what the requests to one server share."""

    most: int
    answered: int = 0
    warned: bool = False

    def call(
        self, url: str, send: Callable[[], T], adapt: Callable[[FailedTry], bool] = lambda _: False
    ) -> T:
        """Return what `send` gives once it raises no `FailedTry`, or else raise a `ServerError`.

        If `adapt` says that it has changed the request, that is sent at once and uses up no try.
        """
        failures, answered = 0, self.answered
        for sent in itertools.count(1):
            try:
                result = send()
                break
            except FailedTry as failed:
                if adapt(failed):
                    continue
                # While other requests get through, a rate limit only sets the pace.
                limited = failed.failure is Failure.RATE_LIMIT
                pacing = limited and self.answered != answered
                failures, answered = max(failures + (not pacing), 1), self.answered
                seconds = _back_off(limited, failures, failed.retry_after)
                if (
                    failed.failure not in _RETRIED
                    or failures > self.most
                    or seconds > _LONGEST_WAIT
                ):
                    raise _last_error(url, failed, sent) from None
            if limited and (seconds > 90 or not self.warned):
                self.warned = True
                log.warning("%s limits the rate of requests. Waiting %.0f s.", url, seconds)
            time.sleep(seconds)
        self.answered += 1
        return result


def _back_off(limited: bool, failures: int, asked: float | None) -> float:
    """Rate limits are mostly counted by the minute, so the default five waits take two minutes."""
    # A limit that is still there after the wait that it asked for may understate it again.
    if asked is not None and (failures == 1 or not limited):
        return asked
    first, longest = (4.0, 60.0) if limited else (0.5, 8.0)
    seconds = min(first * 2 ** min(failures - 1, 4), longest)
    # The jitter keeps concurrent requests from returning all at once.
    return max(seconds * random.uniform(1, 1.25), asked or 0)


def _last_error(url: str, failed: FailedTry, sent: int) -> ServerError:
    what = "failed once" if sent == 1 else f"failed {sent} times"
    if failed.failure not in _RETRIED:
        what = "refused the request" + (f" after {sent} tries" if sent > 1 else "")
    elif (failed.retry_after or 0) > _LONGEST_WAIT:
        what += f", and asks for a wait of {failed.retry_after:,.0f} s"
    error = ServerError(f"{url} {what}: {failed.detail[:_DETAIL_SHOWN]}{failed.hint}")
    error._failure = failed.failure
    return error
