"""What a failed request means, and how long to wait before the next try."""

import email.utils
import enum
import math
import random
import re
import time
from collections.abc import Container, Mapping
from typing import Any

from rocjax.support.errors import InputError

MAX_WAIT = 3600.0

# llama.cpp's "Context size has been exceeded" is left out. It means that the requests under way
# have filled the cache together, so a later try may succeed.
_TOO_LONG = re.compile(
    r"context[ _](length|size|window)(?! has been exceeded)"
    r"|maximum (model|allowed) (input )?length|(prompt|input|request) (is )?too long"
    r"|input token count.{0,40} exceeds|`inputs` (tokens \+|must have less than)",
    re.IGNORECASE,
)
_UNSUPPORTED = re.compile(
    r"unsupported|not (supported|permitted|allowed)|unknown|unrecogni[sz]ed|unexpected|instead",
    re.IGNORECASE,
)
_FEWER_ALTERNATIVES = re.compile(r"top_logprobs|logprobs of \d+")
_MORE_TOKENS = re.compile(r"output limit was reached|max_\w*tokens.*(minimum|at least|>=)")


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


def classify(status: int, message: str) -> Failure:
    """Tell the kind of an HTTP error."""
    if status == 429:
        # OpenAI also gives this status where waiting cannot help.
        if "insufficient_quota" in message:
            return Failure.FATAL
        return Failure.REFUSED if "Request too large" in message else Failure.RATE_LIMIT
    if status in (400, 413, 422, 500) and _TOO_LONG.search(message):
        return Failure.TOO_LONG
    # llama.cpp refuses an `n` above its number of slots, and not always with a 400.
    if status in (400, 413, 422) or "n_cmpl" in message:
        return Failure.REFUSED
    if status in (408, 409, 500, 504):
        return Failure.BROKEN
    return Failure.UNAVAILABLE if status > 500 else Failure.FATAL


def refused_fields(failure: Failure, message: str) -> set[str]:
    """Return what an error holds against a request, among the things that `adapted` can change."""
    refused = failure is Failure.REFUSED
    found = {
        "seed": (refused or failure is Failure.BROKEN) and refuses_seed(message),  # a gateway's 500
        "max_tokens": refused and "max_tokens" in message and _UNSUPPORTED.search(message),
        "top_logprobs": refused and _FEWER_ALTERNATIVES.search(message),
        "one token": refused and _MORE_TOKENS.search(message),
    }
    return {name for name, named in found.items() if named}


def adapted(fields: Mapping[str, Any], refused: Container[str]) -> dict[str, Any]:
    """Return a request's fields in a form that a server which has refused these may take."""
    fields = {key: value for key, value in fields.items() if key != "seed" or key not in refused}
    if "top_logprobs" in fields and "top_logprobs" in refused:
        fields["top_logprobs"] = 5  # the most that OpenAI's GPT-5 models give
    if "top_logprobs" in fields and "one token" in refused:
        fields["max_tokens"] = max(fields.get("max_tokens", 0), 16)
    if "max_tokens" in fields and "max_tokens" in refused:
        fields["max_completion_tokens"] = fields.pop("max_tokens")
    return fields


def refuses_seed(message: str) -> bool:
    """Whether an error names the field `seed`, and not a model such as Seed-OSS."""
    return bool(re.search(r"(?<![\w/-])(random_)?seed(?![\w/-])", message, re.IGNORECASE))


def is_repetition(message: str) -> bool:
    """Whether an error is Ollama's, for a reply that it ended because a token kept repeating."""
    return "token repeat limit" in message


def retry_after(headers: Mapping[str, str]) -> float | None:
    """Return the seconds that a response asks the client to wait, if it does."""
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


def back_off(failure: Failure, failures: int, asked: float | None) -> float:
    """Return the seconds to wait after so many failures, given the wait that the server asked for.

    Rate limits are mostly counted by the minute, so the default five waits take two minutes.
    """
    limited = failure is Failure.RATE_LIMIT
    # A limit that is still there after the wait that it asked for may understate it again.
    if asked is not None and (failures == 1 or not limited):
        return asked
    first, longest = (4.0, 60.0) if limited else (0.5, 8.0)
    seconds = min(first * 2 ** min(failures - 1, 4), longest)
    # The jitter keeps concurrent requests from returning all at once.
    return max(seconds * random.uniform(1, 1.25), asked or 0)
