"""A server's address, and its key, which comes from the environment and is never shown."""

import ipaddress
import math
import os
from urllib.parse import urlsplit

from rocjax.support.errors import InputError, check_whole

REWARD_KEY_ENV = "ROCJAX_API_KEY"
"""Holds a reward server's key. It is not a provider's variable, whose key is for that provider."""


def check_address(url: str, example: str) -> None:
    """Stop unless `url` is a whole HTTP address that is safe to show."""
    try:
        parts = urlsplit(url if isinstance(url, str) else "")
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or url != "".join(url.split()):
        raise InputError(f"Give the server's address in full, as in {example}.")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise InputError(
            "The server's address appears in messages, so it may hold no password or query. "
            "Put the key in the environment variable that --api-key-env names."
        )


def check_limits(concurrency: int, retries: int, timeout: float) -> None:
    check_whole("concurrency", concurrency, 1)
    check_whole("retries", retries, 0)
    if not 0 < timeout < math.inf:
        raise InputError(f"timeout is {timeout}, but it must be a positive number.")


def is_loopback(host: str) -> bool:
    """Whether a host's name or address stands for this machine alone. Nothing is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def read_key(variable: str, *, required: bool) -> str:
    """Return the key in an environment variable, or an empty text if there is none."""
    key = os.environ.get(variable, "").strip()
    # Neither message repeats the variable's name, which may be the key itself by mistake.
    if not key and required:
        raise InputError("The environment variable that --api-key-env names is not set.")
    if not (key.isascii() and key.isprintable()):
        raise InputError("The API key has a character that an HTTP header cannot carry.")
    return key


def without_key(text: str, key: str) -> str:
    return text.replace(key, "[API key]") if key else text
