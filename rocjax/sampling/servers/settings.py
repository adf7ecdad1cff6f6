"""The sampling settings that a generator and a judge share."""

import json
from collections.abc import Mapping
from typing import Any

from rocjax.sampling.servers.client import Server
from rocjax.support.errors import InputError, check_whole

_FLAGS = ("model", "seed", "temperature", "max_tokens", "top_p", "top_k")


class SamplingSettings:
    """What a `Generator` and a `Judge` have in common. Each has these among its fields."""

    server: Server
    temperature: float
    max_tokens: int | None
    seed: int
    top_p: float | None
    top_k: int | None
    extra_body: Mapping[str, Any] | None

    def _sampling(self) -> dict[str, Any]:
        """Check the settings, and return them as arguments of `Server.complete`.

        Journals file replies under a digest of these, so a setting that is not given adds nothing.
        """
        if not 0 <= self.temperature < 100:
            raise InputError(f"temperature is {self.temperature}, but it must be from 0 to 100.")
        fields: dict[str, Any] = {"temperature": float(self.temperature)}
        if self.max_tokens is not None:
            check_whole("max_tokens", self.max_tokens, 1)
            fields["max_tokens"] = int(self.max_tokens)
        if self.top_p is not None:
            if not 0 < self.top_p <= 1:
                raise InputError(f"top_p is {self.top_p}, but it must be above 0 and at most 1.")
            fields["top_p"] = float(self.top_p)
        body = _checked_body(self.extra_body)
        if "max_completion_tokens" in body and self.max_tokens is not None:
            raise InputError("Give either max_tokens or max_completion_tokens in extra_body.")
        if self.top_k is not None:
            check_whole("top_k", self.top_k, -1)
            body["top_k"] = int(self.top_k)  # OpenAI's API and client have no such field.
        return fields | ({"extra_body": body} if body else {})

    def _recorded(self) -> dict[str, Any]:
        """Return the settings as a pool stores them. None means that the server chose."""
        fields = self._sampling()
        body = fields.get("extra_body", {})
        return {
            "model": self.server.model,
            **{name: fields.get(name) for name in ("temperature", "max_tokens", "top_p")},
            "top_k": body.pop("top_k", None),
            "extra_body": body,
            "seed": self.seed,
        }


def _checked_body(given: Mapping[str, Any] | None) -> dict[str, Any]:
    try:
        text = json.dumps({} if given is None else {**given}, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError("extra_body must be an object whose values JSON can hold.") from None
    body: dict[str, Any] = json.loads(text)
    for name in body:
        if name in _FLAGS:
            raise InputError(f"extra_body has {name!r}. Set it with --{name.replace('_', '-')}.")
        if name in ("messages", "n", "stream"):
            raise InputError(f"extra_body has {name!r}, which rocjax must set itself.")
    return body
