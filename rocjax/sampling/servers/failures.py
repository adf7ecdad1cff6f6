"""What a failed request means, in whichever form a server's framework reports it."""

import dataclasses
import email.utils
import enum
import json
import math
import re
import time
from collections.abc import Mapping
from typing import Any

from rocjax.sampling.servers.access import without_key
from rocjax.support.errors import InputError
from rocjax.support.words import printable

# llama.cpp's "Context size has been exceeded" is left out. It means that the requests under way
# have filled the cache together, so a later try may succeed.
_TOO_LONG = re.compile(
    r"context[ _](length|size|window)(?! has been exceeded)"
    r"|maximum (model|allowed) (input )?length|(prompt|input|request) (is )?too long"
    r"|input token count.{0,40} exceeds|`inputs` (tokens \+|must have less than)",
    re.IGNORECASE,
)
# Other fields are left out on purpose. FastAPI's `input` repeats the request, whose words would
# pass for the server's own.
_TEXTS = ("error", "errors", "message", "msg", "detail", "error_message", "title", "reason")
_NAMES = ("param", "code", "type", "error_type")
_MARKUP = re.compile(r"<(style|script)\b.*?</\1>|<[^<>]*>", re.DOTALL | re.IGNORECASE)
_MOST_BYTES = 2**22


class Failure(enum.Enum):
    """The kinds of failure that call for different handling."""

    TOO_LONG = "the prompt does not fit the model's context"
    REFUSED = "the server will not take this request, but may take others"
    BROKEN = "a 500, a time-out or a malformed reply, which this request may have caused"
    RATE_LIMIT = "the server asks for fewer requests"
    UNAVAILABLE = "the server is down or out of reach"
    FATAL = "no request will succeed, as with a wrong key or model"


class ServerError(InputError):
    """The server refused a request, or still failed after the retries."""

    _failure = Failure.FATAL


@dataclasses.dataclass
class FailedTry(Exception):
    """One try that failed, with the wait that the server asked for. `detail` holds no key."""

    failure: Failure
    detail: str
    retry_after: float | None = None
    hint: str = ""


def no_response(error: BaseException, key: str) -> FailedTry:
    """Describe an HTTP client's error. A time-out after connecting may come from a long reply."""
    kind = type(error).__name__
    failure = Failure.BROKEN if kind == "ReadTimeout" else Failure.UNAVAILABLE
    return FailedTry(failure, printable(without_key(f"{kind}: {error}", key)))


def bad_response(response: Any, key: str, hints: Mapping[int, str]) -> FailedTry:
    """Describe an HTTP response that is not what was asked for."""
    status, text = response.status_code, response.content[:_MOST_BYTES].decode(errors="replace")
    try:
        document = json.loads(text)
        reason, text = _reason(document), json.dumps(document, ensure_ascii=False)
    except (ValueError, RecursionError):
        document, reason = None, ""
    if 200 <= status < 300:  # A gateway sends this early, to keep the connection open.
        if not (isinstance(document, dict) and reason):
            return FailedTry(Failure.BROKEN, "It answered, but not in the form of this API.")
        error = document.get("error")
        code = (error if isinstance(error, dict) else document).get("code")
        status = code if isinstance(code, int) and 400 <= code < 600 else 500
    if not reason:
        reason = _MARKUP.sub(" ", text[: 2**16]) if text.lstrip().startswith("<") else text
    reason = " ".join(printable(without_key(reason, key)).split())  # A server may quote the key.
    detail = f"Error code: {status}" + (f" - {reason}" if reason else "")
    wait = _retry_after(response.headers)
    return FailedTry(_classify(status, reason), detail, wait, hints.get(status, ""))


def _reason(value: Any) -> str:
    if isinstance(value, list):
        return "; ".join(dict.fromkeys(filter(None, map(_reason, value))))
    if not isinstance(value, dict):
        return value.strip() if isinstance(value, str) else ""
    text = _reason([value.get(name) for name in _TEXTS])
    if isinstance(metadata := value.get("metadata"), dict):  # OpenRouter passes on its provider's
        text = _reason([text, metadata.get("raw")])
    if isinstance(place := value.get("loc"), list):
        text = f"{'.'.join(map(str, place))}: {text}"
    names = [value[name] for name in _NAMES if isinstance(value.get(name), str)]
    return f"{text} ({', '.join(dict.fromkeys(names))})" if text and names else text


def _classify(status: int, reason: str) -> Failure:
    if status == 429:
        # OpenAI also gives this status where waiting cannot help.
        if "insufficient_quota" in reason:
            return Failure.FATAL
        return Failure.REFUSED if "Request too large" in reason else Failure.RATE_LIMIT
    if status in (400, 413, 422, 500) and _TOO_LONG.search(reason):
        return Failure.TOO_LONG
    # llama.cpp refuses an `n` above its number of slots, and not always with a 400.
    if status in (400, 413, 422) or "n_cmpl" in reason:
        return Failure.REFUSED
    if status in (408, 409, 500, 504):
        return Failure.BROKEN
    return Failure.UNAVAILABLE if status > 500 else Failure.FATAL


def _retry_after(headers: Mapping[str, str]) -> float | None:
    for name, unit in (("retry-after-ms", 0.001), ("retry-after", 1.0)):
        value = headers.get(name, "")
        try:
            seconds = float(value) * unit
        except ValueError:
            if (date := email.utils.parsedate_tz(value)) is None:
                continue
            seconds = email.utils.mktime_tz(date) - time.time()
        if 0 < seconds < math.inf:
            return seconds
    return None
