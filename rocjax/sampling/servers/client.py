"""A model behind an OpenAI-compatible server, at the address that the user gives."""

import dataclasses
import functools
import logging
import threading
from collections.abc import Mapping, Sequence
from typing import Any

from rocjax.sampling.servers import access, failures
from rocjax.sampling.servers.failures import Failure
from rocjax.sampling.servers.reasons import error_in_success, reason_in
from rocjax.sampling.servers.replies import Reply, are_copies, read_replies
from rocjax.sampling.servers.retries import Failed, Traffic, Tries, failed_with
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
# It is no field of a `Server`, because a lock cannot be copied or pickled.
_LEARNING = threading.Lock()


@dataclasses.dataclass
class _Seen(Traffic):
    """What the requests to one server have shown so far."""

    refuses_n: bool = False
    copies_replies: bool | None = None
    refused: frozenset[str] = frozenset()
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
    _seen: _Seen = dataclasses.field(default_factory=_Seen, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # The client takes a missing address for its own default host, so none may get through.
        access.check_address(self.url, "http://localhost:8000/v1")
        access.check_limits(self.concurrency, self.retries, self.timeout)
        check_whole("max_n", self.max_n, 1)

    def _key(self) -> str:
        return access.read_key(self.api_key_env, required=self.api_key_env != "OPENAI_API_KEY")

    def _without_key(self, text: str, least: int = 1) -> str:
        return access.without_key(text, self._key(), least)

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
            api_key=self._key() or "none",
            max_retries=self.retries,
            timeout=self.timeout,
        )

    @functools.cached_property
    def _completions(self) -> Any:
        # The client's own retries end within seconds, and it does not say how many it made.
        return self.client.with_options(max_retries=0).chat.completions.with_raw_response

    def complete(self, messages: Messages, n: int, **sampling: Any) -> list[Reply]:
        """Ask for `n` replies, and return between one and `n`: a server may ignore `n`.

        Args:
            messages: The conversation.
            n: The number of replies.
            **sampling: Further arguments of the `openai` client's `chat.completions.create`.

        Returns:
            The replies, each with its text and, where it is known, its number of tokens.
        """
        seen = self._seen
        wanted = n = 1 if seen.refuses_n or seen.copies_replies else min(n, self.max_n)
        refused, tries = seen.refused, Tries(self.url, self.retries, seen)
        while True:
            tries.sent += 1
            asked = sampling | ({"n": n} if n > 1 else {})
            fields = failures.adapted(asked, refused)
            result = self._try(messages, fields)
            if not isinstance(result, Failed):
                # Only a success shows that the field was at fault, and not the prompt.
                seen.refuses_n |= n < wanted
                self._learn(refused)
                seen.answered += 1
                if n > 1 and self._are_one_sample(result, fields):
                    wanted = n = 1
                    continue
                return result[:n]
            seen.too_long_with_n |= result.failure is Failure.TOO_LONG and n > 1
            refused |= failures.refused_fields(result.failure, result.detail)
            if failures.adapted(asked, refused) != fields:
                continue
            if result.failure is Failure.REFUSED and n > 1:
                n = 1
                continue
            if result.failure is Failure.UNAVAILABLE and seen.too_long_with_n:
                result = dataclasses.replace(result, hint=_CRASH_HINT)
            tries.wait_or_raise(result)

    def _learn(self, refused: frozenset[str]) -> None:
        with _LEARNING:
            if "seed" in refused - self._seen.refused:
                log.warning(
                    "Warning: %s refuses the field `seed`, so requests go without it. "
                    "The same job will give other replies.",
                    self.url,
                )
            self._seen.refused |= refused

    def _are_one_sample(self, replies: Sequence[Reply], fields: Mapping[str, Any]) -> bool:
        """Whether a request's replies are copies, because one seed served them all.

        Short replies may agree by chance, and to redraw those would bias the pool against its
        likeliest answer. So an open question decides, once for each server.
        """
        seen = self._seen
        if len(replies) < 2 or fields.get("temperature") == 0:
            return False
        if not are_copies(replies):
            seen.copies_replies = bool(seen.copies_replies)
            return False
        with _LEARNING:
            if seen.copies_replies is None:
                test = self._try(_OPEN_QUESTION, {**fields, "n": 2, "temperature": 1.0})
                # If the test fails, single requests are the safe choice.
                seen.copies_replies = isinstance(test, Failed) or len(test) < 2 or are_copies(test)
                if seen.copies_replies:
                    log.warning(
                        "Warning: %s gave identical replies to one request, as SGLang does with "
                        "deterministic inference. Each reply is now asked for singly, with its own "
                        "seed.",
                        self.url,
                    )
            return seen.copies_replies

    def _try(self, messages: Messages, fields: Mapping[str, Any]) -> list[Reply] | Failed:
        completions = self._completions
        import openai

        try:
            raw = completions.create(model=self.model, messages=messages, **fields)
        except openai.APIError as error:
            if not isinstance(error, openai.APIStatusError):
                # A time-out may come from a long reply, but not if no connection was made.
                slow = type(error.__cause__).__name__ == "ReadTimeout"
                return Failed(
                    Failure.BROKEN if slow else Failure.UNAVAILABLE, self._without_key(str(error))
                )
            # The client's own message has the reason only if the body has OpenAI's form.
            response = error.response
            return self._from_error(
                error.status_code, reason_in(response.content), response.headers
            )
        limit = fields.get("max_tokens", fields.get("max_completion_tokens"))
        # A placeholder key such as EMPTY is no secret, and may be a word of the reply.
        replies = read_replies(raw.content, limit, functools.partial(self._without_key, least=12))
        if not replies and (hidden := error_in_success(raw.content)):
            return self._from_error(*hidden, raw.headers)
        return replies or Failed(Failure.BROKEN, "It answered, but not with a chat completion.")

    def _from_error(
        self, status: int, reason: str, headers: Mapping[str, str]
    ) -> list[Reply] | Failed:
        if failures.is_repetition(reason):
            # The same seed would end the same way, and to drop the reply would flatter the model.
            return [Reply("", cut_off=True, reasoning="", aborted=True)]
        # Only the masked text is kept, because a server may quote the key that it refuses.
        return failed_with(status, self._without_key(reason), headers, _HINTS)
