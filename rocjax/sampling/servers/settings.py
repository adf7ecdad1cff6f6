"""The sampling settings that a generator and a judge share."""

import json
from collections.abc import Mapping
from typing import Any, Protocol

from rocjax.sampling.servers.client import Server
from rocjax.support.errors import InputError, check_whole

_OWN_FLAGS = ("model", "seed", "temperature", "max_tokens", "top_p", "top_k")


class Model(Protocol):
    """What a `Generator` and a `Judge` have in common."""

    @property
    def server(self) -> Server: ...
    @property
    def temperature(self) -> float: ...
    @property
    def max_tokens(self) -> int | None: ...
    @property
    def seed(self) -> int: ...
    @property
    def top_p(self) -> float | None: ...
    @property
    def top_k(self) -> int | None: ...
    @property
    def extra_body(self) -> Mapping[str, Any] | None: ...


def request_fields(model: Model) -> dict[str, Any]:
    """Check the settings, and return them as arguments of `Server.complete`.

    Journals file replies under a digest of these, so a setting that is not given must add nothing.
    """
    if not 0 <= model.temperature < 100:
        raise InputError(f"temperature is {model.temperature}, but it must be from 0 to 100.")
    fields: dict[str, Any] = {"temperature": float(model.temperature)}
    if model.max_tokens is not None:
        check_whole("max_tokens", model.max_tokens, 1)
        fields["max_tokens"] = int(model.max_tokens)
    if model.top_p is not None:
        if not 0 < model.top_p <= 1:
            raise InputError(f"top_p is {model.top_p}, but it must be above 0 and at most 1.")
        fields["top_p"] = float(model.top_p)
    body = _extra_body(model)
    if model.top_k is not None:
        check_whole("top_k", model.top_k, -1)
        body["top_k"] = int(model.top_k)  # OpenAI's API has no such field, so its client has none.
    return fields | ({"extra_body": body} if body else {})


def _extra_body(model: Model) -> dict[str, Any]:
    try:
        given = {} if model.extra_body is None else {**model.extra_body}
        body: dict[str, Any] = json.loads(json.dumps(given, allow_nan=False))
    except (TypeError, ValueError):
        raise InputError("extra_body must be an object whose values JSON can hold.") from None
    for name in body:
        if name in _OWN_FLAGS:
            raise InputError(f"extra_body has {name!r}. Set it with --{name.replace('_', '-')}.")
        if name in ("messages", "n", "stream"):
            raise InputError(f"extra_body has {name!r}, which rocjax must set itself.")
    if "max_completion_tokens" in body and model.max_tokens is not None:
        raise InputError("Give either max_tokens or max_completion_tokens in extra_body.")
    return body


def recorded(model: Model) -> dict[str, Any]:
    """Return the settings as a pool stores them. None means that the server chose."""
    fields = request_fields(model)
    body = fields.get("extra_body", {})
    return {
        "model": model.server.model,
        **{name: fields.get(name) for name in ("temperature", "max_tokens", "top_p")},
        "top_k": body.pop("top_k", None),
        "extra_body": body,
        "seed": model.seed,
    }
