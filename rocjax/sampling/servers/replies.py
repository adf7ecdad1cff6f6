"""A chat completion's replies: their text, their reasoning and the tokens that they took."""

import dataclasses
import json
import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from rocjax.pools.reading.messages import CUT_OFF
from rocjax.pools.reasoning import with_reasoning
from rocjax.sampling.servers.access import without_key

log = logging.getLogger(__name__)

_FILTERED = ("content_filter", "safety", "recitation", "prohibited_content")
# Ollama gives no reason when it ends a reply that repeats itself.
_ABORTED = ("", "repetition", "repeat")
_FAILED = ("abort", "error", "insufficient_system_resource")


@dataclasses.dataclass(frozen=True)
class Reply:
    """One reply.

    Attributes:
        text: The message's content.
        cut_off: Whether the token limit, a content filter or the server ended it.
        prompt_tokens: The request's count, as reported. It is booked on the request's first reply.
        completion_tokens: Likewise.
        reasoning: What the server returned apart from the content. It is None in a journal from a
            release that did not keep it.
        filtered: Whether it was a content filter that ended the reply.
        shared: Whether its request had other replies, so that the counts are not its own.
        miscounted: Whether the request's count of completion tokens cannot be right.
        aborted: Whether it was the server that ended the reply, as it may one that repeats itself.
        top_tokens: The likeliest first tokens with their log-probabilities, if the server gave any.
    """

    text: str
    cut_off: bool = False
    prompt_tokens: int | None = None
    completion_tokens: int | None = None
    reasoning: str | None = None
    filtered: bool = False
    shared: bool = False
    miscounted: bool = False
    aborted: bool = False
    top_tokens: Sequence[tuple[str, float]] = ()

    @property
    def tokens(self) -> int | None:
        """The completion tokens of this reply alone, if they are known."""
        return None if self.shared or self.miscounted else self.completion_tokens

    def response(self, *, drop_reasoning: bool) -> str:
        """The reply as a pool holds it."""
        if not drop_reasoning:
            return with_reasoning(self.reasoning, self.text, finished=not self.cut_off)
        if self.reasoning:
            return self.text.lstrip("\n")
        # A server with no reasoning parser leaves the block in the content, and some chat
        # templates have opened it in the prompt.
        _, closed, answer = self.text.partition("</think>")
        if closed:
            return answer.lstrip("\n")
        return "" if self.text.lstrip().startswith("<think>") else self.text


def read_replies(body: bytes, max_tokens: int | None, key: str) -> list[Reply]:
    """Parse a completion, and mask the key in its texts. A malformed one has no replies."""
    try:
        completion = json.loads(body)
        choices, usage = completion["choices"], completion.get("usage") or {}
        counts = [usage.get(name) for name in ("prompt_tokens", "completion_tokens")]
        prompt, total = (count if type(count) is int and count >= 0 else None for count in counts)
        replies = [reply for choice in choices if (reply := _read_choice(choice))]
        # llama.cpp's timings describe one reply, and a reply that met the limit took all of it.
        of_one = [(completion.get("timings") or {}).get("predicted_n")]
        of_one += [max_tokens for choice in choices if choice.get("finish_reason") == "length"]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return []
    shared = len(choices) > 1
    miscounted = total is not None and ((shared and total in of_one) or too_few(total, replies))
    return [
        dataclasses.replace(
            reply,
            text=without_key(reply.text, key),
            reasoning=without_key(reply.reasoning or "", key),
            prompt_tokens=prompt and (0 if index else prompt),
            completion_tokens=total and (0 if index else total),
            shared=shared,
            miscounted=miscounted,
        )
        for index, reply in enumerate(replies)
    ]


def _read_choice(choice: Mapping[str, Any]) -> Reply | None:
    # A server that leaves the field out says nothing, unlike one that sets it to null.
    finish = str(choice.get("finish_reason", "stop") or "").partition(":")[0].casefold()
    filtered, aborted = finish in _FILTERED, finish in _ABORTED
    message = (choice.get("message") or {}) if filtered else choice["message"]
    text = message.get("content") or message.get("refusal") or ""
    if not isinstance(text, str) or finish in _FAILED:
        return None
    # Some versions of vLLM fill both fields with the same text.
    fields = (message.get(name) for name in ("reasoning_content", "reasoning"))
    reasoning = next((field for field in fields if isinstance(field, str) and field.strip()), "")
    cut_off = filtered or aborted or finish in CUT_OFF
    top = _top_tokens(choice.get("logprobs"))
    return Reply(
        text, cut_off, reasoning=reasoning, filtered=filtered, aborted=aborted, top_tokens=top
    )


def _top_tokens(logprobs: Any) -> list[tuple[str, float]]:
    """Read the first token's alternatives. There are none if any is malformed."""
    try:
        listed = logprobs["content"][0]["top_logprobs"]
        # JSON has no −∞, so llama.cpp writes null.
        top = [(str(o["token"]), float(o["logprob"])) for o in listed if o["logprob"] is not None]
    except (ValueError, LookupError, TypeError, OverflowError):
        return []
    if not all(value < 1e-3 for _, value in top):  # NaN fails too
        return []
    return [(token, value) for token, value in top if value > -math.inf]


def distinct_replies(replies: Sequence[Reply]) -> int:
    return len({(reply.reasoning, reply.text) for reply in replies})


def too_few(tokens: int, replies: Sequence[Reply]) -> bool:
    """Whether the replies cannot have been written in so few tokens.

    A word takes a token or more. The margin allows for the rare token that spans a space.
    """
    return tokens < 0.9 * sum(len(f"{r.reasoning or ''} {r.text}".split()) for r in replies)


def usage_of(reply: Reply, *, one_token: bool) -> dict[str, int]:
    """Return what a reply adds to a job's counts. A reply of `one_token` is meant to end there."""
    usage: dict[str, int] = {
        "replies": 1,
        "reported": reply.completion_tokens is not None,
        "miscounted shared": reply.shared and reply.miscounted,
        "filtered": reply.filtered,
        "aborted": reply.aborted,
        "cut off": reply.cut_off and not (reply.filtered or reply.aborted or one_token),
        "empty": not (one_token or reply.response(drop_reasoning=False).strip()),
    }
    if reply.completion_tokens is not None and not reply.miscounted:
        kind = "shared" if reply.shared else "single"
        usage[f"{kind} replies"] = 1
        usage[f"{kind} prompt"] = reply.prompt_tokens or 0
        usage[f"{kind} completion"] = reply.completion_tokens
    return usage


def report_usage(usage: Counter[str]) -> None:
    """Log what a job's replies cost, and how many were incomplete or empty."""
    # A server that is caught counting one reply of several does so in every such request.
    doubted = usage["miscounted shared"] > 0
    counted, prompt, completion = (
        usage[f"single {name}"] + (0 if doubted else usage[f"shared {name}"])
        for name in ("replies", "prompt", "completion")
    )
    tokens = f"{prompt:,} prompt and {completion:,} completion tokens"
    if not counted:
        tokens = "no usable token counts"
    elif counted < usage["replies"]:
        tokens += f" for the {counted:,} that had usable counts"
    endings = {
        "cut off": "cut off at the token limit",
        "filtered": usage["filtered"] and "stopped by a content filter",
        "aborted": usage["aborted"] and "ended early by the server",
        "empty": "empty",
    }
    listed = ", ".join(f"{usage[name]:,} {text}" for name, text in endings.items() if text)
    level = logging.WARNING if any(usage[name] for name in endings) else logging.INFO
    log.log(level, "%s replies, %s; %s.", f"{usage['replies']:,}", tokens, listed)
    if usage["aborted"]:
        log.warning(
            "Warning: a reply counts as cut off if the server ended it for repeating itself, or "
            "gave a finish_reason of null, as Ollama then does."
        )
    if counted < usage["reported"]:
        hint = " It seems to count only one reply of a request. Pass --max-n 1 to get true counts."
        log.warning(
            "Warning: the server's token counts for %s replies are too low to be right, and are "
            "left out.%s",
            *(f"{usage['reported'] - counted:,}", hint * doubted),
        )
