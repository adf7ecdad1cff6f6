"""A model behind an OpenAI-compatible server, at the address that the user gives."""

import dataclasses
import functools
import logging
import re
import threading
from collections.abc import Container, Mapping, Sequence
from typing import Any

from rocjax.sampling.servers import access
from rocjax.sampling.servers.failures import FailedTry, Failure, bad_response, no_response
from rocjax.sampling.servers.replies import Reply, distinct_replies, read_replies
from rocjax.sampling.servers.retries import Retries
from rocjax.support.errors import InputError, check_whole

log = logging.getLogger(__name__)

Messages = Sequence[Mapping[str, str]]

_HINTS = {
    401: " Check the key in the variable that --api-key-env names.",
    404: " Check the model's name, and that the address ends in /v1.",
}
# Without this, each rerun would send the same request and stop the server again.
_CRASH_HINT = (
    " Earlier it refused a prompt as too long, and llama.cpp's server can crash after that if `n`"
    " was above 1. Restart it, and resume with --max-n 1."
)
# A model that samples will hardly answer this twice in the same words.
_OPEN_QUESTION = [
    {"role": "user", "content": "Make up one strange sentence of about twenty words."}
]
_SEED = re.compile(r"(?<![\w/-])(random_)?seed(?![\w/-])", re.IGNORECASE)  # but not Seed-OSS
_UNSUPPORTED = re.compile(
    r"unsupported|not (supported|permitted|allowed)|unknown|unrecogni[sz]ed|unexpected|instead",
    re.IGNORECASE,
)
_FEWER_ALTERNATIVES = re.compile(r"top_logprobs|logprobs of \d+")
_MORE_TOKENS = re.compile(r"output limit was reached|max_\w*tokens.*(minimum|at least|>=)")
# It is no field of a `Server`, because a lock cannot be copied or pickled.
_LEARNING = threading.Lock()


@dataclasses.dataclass
class _Quirks:
    """What the requests to one server have shown so far."""

    refused: frozenset[str] = frozenset()
    copies_replies: bool | None = None
    too_long_with_n: bool = False


@dataclasses.dataclass(frozen=True)
class Server:
    """Where requests go, and how hard they are tried.

    Attributes:
        url: The API's root, such as `http://localhost:8000/v1`. There is no default.
        model: The model's name on that server.
        api_key_env: The environment variable that holds the key, if the server needs one.
        concurrency: The most requests under way at once.
        retries: Further tries, with back-off, after a 429, a 5xx, a time-out or a broken reply.
            A 429 does not count if other requests have got through since the last try.
        timeout: Seconds to wait for a reply.
        max_n: The most replies to ask for in one request. With 1, each has its own token count.
    """

    url: str
    model: str
    api_key_env: str = "OPENAI_API_KEY"
    concurrency: int = 8
    retries: int = 5
    timeout: float = 600.0
    max_n: int = 16
    _quirks: _Quirks = dataclasses.field(
        default_factory=_Quirks, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        # The client takes a missing address for its own default host, so none may get through.
        access.check_address(self.url, "http://localhost:8000/v1")
        access.check_limits(self.concurrency, self.retries, self.timeout)
        check_whole("max_n", self.max_n, 1)

    @property
    def _key(self) -> str:
        return access.read_key(self.api_key_env, required=self.api_key_env != "OPENAI_API_KEY")

    @functools.cached_property
    def client(self) -> Any:
        """The `openai` client."""
        try:
            import openai
        except ImportError:
            raise InputError(
                "A model server is reached through the openai client: "
                "install rocjax with its `openai` extra."
            ) from None
        return openai.OpenAI(
            base_url=self.url,
            api_key=self._key or "none",
            max_retries=self.retries,
            timeout=self.timeout,
        )

    @functools.cached_property
    def _completions(self) -> Any:
        return self.client.with_options(max_retries=0).chat.completions.with_raw_response

    @functools.cached_property
    def _retries(self) -> Retries:
        return Retries(self.retries)

    def complete(self, messages: Messages, n: int, **sampling: Any) -> list[Reply]:
        """Ask for `n` replies, and return between one and `n`: a server may ignore `n`.

        Args:
            messages: The conversation.
            n: The number of replies.
            **sampling: Further arguments of the `openai` client's `chat.completions.create`.

        Returns:
            The replies, each with its text and, where it is known, its number of tokens.
        """
        quirks, refused = self._quirks, set(self._quirks.refused)
        n = 1 if quirks.copies_replies else min(n, self.max_n)
        fields = functools.partial(_adapted, sampling, n, refused)

        def adapt(failed: FailedTry) -> bool:
            sent = fields()
            quirks.too_long_with_n |= failed.failure is Failure.TOO_LONG and "n" in sent
            if failed.failure is Failure.UNAVAILABLE and quirks.too_long_with_n:
                failed.hint = _CRASH_HINT
            refused.update(_refused_fields(failed))
            if failed.failure is Failure.REFUSED and fields() == sent:
                refused.add("n")
            return fields() != sent

        replies = self._retries.call(self.url, lambda: self._send(messages, fields()), adapt)
        with _LEARNING:  # Only a success shows that a field was at fault, and not the prompt.
            if "seed" in refused - quirks.refused:
                log.warning(
                    "Warning: %s refuses the field `seed`, so requests go without it. "
                    "The same job will give other replies.",
                    self.url,
                )
            quirks.refused |= refused
        replies = replies[: fields().get("n", 1)]
        if self._are_one_sample(replies, fields()):
            return self.complete(messages, 1, **sampling)
        return replies

    def _are_one_sample(self, replies: Sequence[Reply], fields: Mapping[str, Any]) -> bool:
        """Whether a request's replies are copies, because one seed served them all.

        Short replies may agree by chance, and to redraw those would bias the pool against its
        likeliest answer. So an open question decides, once for each server.
        """
        quirks = self._quirks
        if len(replies) < 2 or fields.get("temperature") == 0:
            return False
        if distinct_replies(replies) > 1:
            quirks.copies_replies = bool(quirks.copies_replies)
            return False
        with _LEARNING:
            if quirks.copies_replies is None:
                try:
                    test = self._send(_OPEN_QUESTION, {**fields, "n": 2, "temperature": 1.0})
                except FailedTry:
                    test = []  # Single requests are the safe choice.
                quirks.copies_replies = distinct_replies(test) < 2
                if quirks.copies_replies:
                    log.warning(
                        "Warning: %s gave identical replies to one request, as SGLang does with "
                        "deterministic inference. Each reply is now asked for singly, with its own "
                        "seed.",
                        self.url,
                    )
            return quirks.copies_replies

    def _send(self, messages: Messages, fields: Mapping[str, Any]) -> list[Reply]:
        completions, key = self._completions, self._key
        import openai

        try:
            response = completions.create(model=self.model, messages=messages, **fields)
        except openai.APIStatusError as error:
            response = error.response
        except openai.APIError as error:
            raise no_response(error.__cause__ or error, key) from None
        else:
            limit = fields.get("max_tokens", fields.get("max_completion_tokens"))
            # A placeholder key such as EMPTY is no secret, and may be a word of the reply.
            if replies := read_replies(response.content, limit, key if len(key) >= 12 else ""):
                return replies
        failed = bad_response(response, key, _HINTS)
        if "token repeat limit" not in failed.detail:
            raise failed
        # Ollama has ended a reply that repeats itself. The same seed would end the same way, and
        # to drop the reply would flatter the model.
        return [Reply("", cut_off=True, reasoning="", aborted=True)]


def _refused_fields(failed: FailedTry) -> set[str]:
    """Return what an error holds against a request, among the things that `_adapted` can change."""
    refused, reason = failed.failure is Failure.REFUSED, failed.detail
    found = {
        # A gateway passes on this refusal as a 500.
        "seed": (refused or failed.failure is Failure.BROKEN) and _SEED.search(reason),
        "max_tokens": refused and "max_tokens" in reason and _UNSUPPORTED.search(reason),
        "top_logprobs": refused and _FEWER_ALTERNATIVES.search(reason),
        "one token": refused and _MORE_TOKENS.search(reason),
    }
    return {name for name, named in found.items() if named}


def _adapted(sampling: Mapping[str, Any], n: int, refused: Container[str]) -> dict[str, Any]:
    """Return a request's fields in a form that a server which has refused these may take."""
    fields = {key: value for key, value in sampling.items() if key != "seed" or key not in refused}
    if n > 1 and "n" not in refused:
        fields["n"] = n
    if "top_logprobs" in fields and "top_logprobs" in refused:
        fields["top_logprobs"] = 5  # the most that OpenAI's GPT-5 models give
    if "top_logprobs" in fields and "one token" in refused:
        fields["max_tokens"] = max(fields.get("max_tokens", 0), 16)
    if "max_tokens" in fields and "max_tokens" in refused:
        fields["max_completion_tokens"] = fields.pop("max_tokens")
    return fields
