"""Chat messages to text, in the forms of OpenAI, Anthropic, ShareGPT and inspect.

A pool's message has a role and a text. Reasoning and tool calls go into that text, and whatever
cannot, such as an image, is noted.
"""

import functools
import json
import logging
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rocjax.pools.cells import BadValue, as_text, is_messages, is_missing
from rocjax.pools.pool import Prompt, prompt_text
from rocjax.pools.reading.padding import has_null_field
from rocjax.pools.reading.values import Reading
from rocjax.pools.reasoning import with_reasoning
from rocjax.support.errors import InputError
from rocjax.support.words import shown

log = logging.getLogger(__name__)

Turn = dict[str, str]

REASONING_FIELDS = ("reasoning_content", "reasoning", "thinking")
CUT_OFF = ("length", "max_tokens", "model_length", "content_filter", "incomplete")
"""The reasons to stop that leave a reply unfinished."""

ROLES = ("system", "developer", "user", "assistant", "tool", "function")

ROLE_NAMES = {
    **dict.fromkeys(["system", "developer"], "system"),
    **dict.fromkeys(["user", "human", "prompter"], "user"),
    **dict.fromkeys(["assistant", "ai", "bot", "chatbot", "chatgpt", "gpt", "model"], "assistant"),
    **dict.fromkeys(["tool", "function", "ipython", "observation", "environment"], "tool"),
    **{"function_call": "assistant", "function_response": "tool", "tool_response": "tool"},
}
"""For each name of a role, the one that chat templates know."""
NOT_TEXT = "is left out, as a pool holds only text."

_CONTENT_FIELDS = ("content", "value", "tool_calls", "function_call", "refusal", *REASONING_FIELDS)
_REASONING_NAME = re.compile(
    r"(reasoning|think(ing)?|thoughts?)(_?(content|text|trace|blocks))?", re.IGNORECASE
)
_ATTACHED = ("audio", "image", "images", "files", "attachments", "tools", "functions")
_SENTENCE_WORDS = 3  # A shorter value is more often a name, an id or a setting.


def _keyword(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip(" \t.:").casefold()


def usual_role(name: str) -> str:
    """A role under its name in `ROLES`, however it is spelled. An unknown role stays as it is."""
    word = _keyword(name)
    return word if word in ROLES else ROLE_NAMES.get(word, name)


def template_role(name: str) -> str:
    """A role as chat templates know it, which have no `developer` or `function`."""
    return ROLE_NAMES.get(_keyword(name), name)


def is_finished(reason: Any, reading: Reading) -> bool:
    """Whether a reply that stopped for this reason is whole. One that is not is noted."""
    if reason in CUT_OFF:
        reading.note("a reply was cut off by the token limit or a filter. It is kept as it is.")
    return reason not in CUT_OFF


def cut_off_column(reason: Any) -> dict[str, Any]:
    """The column that tells the reader of an unfinished reply, whose reason a tool has nested."""
    return {"finish_reason": reason} if reason in CUT_OFF else {}


def is_conversation(value: Any) -> bool:
    """Whether a cell holds messages, and not some other list of objects."""
    return is_messages(value) and any(key in value[0] for key in ("role", "from"))


def as_turn(message: Any, reading: Reading, *, finished: bool = True) -> Turn:
    """One message as a role and a text. `finished` is False if the message was cut off."""
    if isinstance(message, dict) and isinstance(message.get("from"), str):
        message = message | {"role": message.get("role") or usual_role(message["from"])}
    if not (
        isinstance(message, dict)
        and isinstance(message.get("role"), str)
        and any(field in message for field in _CONTENT_FIELDS)
    ):
        raise BadValue(f"has {shown(message)}, but a message has a role and a content")
    content = _first_given(message, "content", "value")
    if content is None and usual_role(message["role"]) == "user":
        raise BadValue("has a message of the user whose content is missing")
    thoughts, texts = _content(content, reading)
    for field, value in message.items():
        if _REASONING_NAME.fullmatch(str(field)):
            thoughts += _readable(value, reading)
        elif field not in _CONTENT_FIELDS and _says_something(field, value):
            reading.note(f"the field {field!r} of a message is left out.")
    if not thoughts:
        thoughts = _readable(message.get("reasoning_details"), reading)
    if isinstance(message.get("refusal"), str):
        texts.append(message["refusal"])
    calls = message.get("tool_calls") or message.get("function_call") or []
    texts += [_tool_call(call, reading) for call in (calls if isinstance(calls, list) else [calls])]
    # Some servers send the same reasoning under two names.
    reasoning = "\n\n".join(dict.fromkeys(filter(None, thoughts)))
    text = "\n".join(filter(None, texts))
    return {"role": message["role"], "content": joined_reply(reasoning, text, finished=finished)}


def _first_given(fields: Mapping[str, Any], *names: str) -> Any:
    """Return the first value that is not null. Arrow adds nulls for the fields of other rows."""
    return next((fields[name] for name in names if fields.get(name) is not None), None)


def _says_something(field: str, value: Any) -> bool:
    if field in _ATTACHED:
        return bool(value)
    return isinstance(value, str) and len(value.split()) >= _SENTENCE_WORDS


def joined_reply(reasoning: str | None, text: str, *, finished: bool = True) -> str:
    """Put the reasoning before the text, unless the text has that think block already."""
    if reasoning and reasoning.lstrip().startswith("<think>"):
        reasoning = reasoning.strip().removeprefix("<think>").removesuffix("</think>")
    if reasoning and reasoning.strip() in text.rpartition("</think>")[0]:
        return text
    return with_reasoning(reasoning, text, finished=finished)


def _content(content: Any, reading: Reading) -> tuple[list[str], list[str]]:
    """Return the reasoning and the text of a message's content, which may be a list of parts."""
    thoughts: list[str] = []
    texts: list[str] = []
    for part in content if isinstance(content, list) else [content]:
        if not isinstance(part, dict):
            texts.append("" if part is None else as_text(part))
            continue
        typed = part.get("type")
        kind = _keyword(str(typed or "text"))
        text = next((part[key] for key in ("text", "value", "refusal") if part.get(key)), "")
        if "reasoning" in kind or "thinking" in kind or part.get("thought") is True:
            thoughts += _readable(part, reading)
        elif kind in ("message", "tool_result"):
            inner_thoughts, inner_texts = _content(part.get("content"), reading)
            thoughts += inner_thoughts
            texts += inner_texts
        elif kind in ("tool_use", "tool_call", "function_call"):
            texts.append(_tool_call(part, reading))
        elif kind in ("text", "input_text", "output_text", "refusal") and (text or typed):
            texts.append(as_text(text))
        else:
            named = f"of the type {shown(kind)}" if typed else "with no type"
            reading.note(f"content {named} {NOT_TEXT}")
    return thoughts, texts


def _readable(reasoning: Any, reading: Reading) -> list[str]:
    """Return the texts of a reasoning field or part. Of hidden reasoning, its summary."""
    if isinstance(reasoning, list):
        return [text for part in reasoning for text in _readable(part, reading)]
    if not isinstance(reasoning, dict):
        return [reasoning] if isinstance(reasoning, str) and not is_missing(reasoning) else []
    if not reasoning.get("redacted"):
        for key in ("text", "value", "content", *REASONING_FIELDS):
            if texts := _readable(reasoning.get(key), reading):
                return texts
    reading.note("the reasoning is hidden or encrypted, so at most its summary is kept.")
    return _readable(reasoning.get("summary"), reading)


def _tool_call(call: Any, reading: Reading) -> str:
    """Write a call as Qwen's and Hermes' chat templates do. Its random id is no part of it."""
    if isinstance(call, dict):
        inner = call["function"] if isinstance(call.get("function"), dict) else call
        if name := inner.get("name") or inner.get("function"):
            arguments = _first_given(inner, "arguments", "input")
            if has_null_field(arguments):
                reading.note(
                    "a tool call has null arguments, which are kept. If they are padding from "
                    "Parquet or `datasets`, read that source instead."
                )
            call = {"name": name, "arguments": _parsed(arguments)}
    text = call if isinstance(call, str) else json.dumps(call, ensure_ascii=False, default=str)
    return f"<tool_call>\n{text}\n</tool_call>"


def _parsed(arguments: Any) -> Any:
    try:
        return json.loads(arguments)
    except (TypeError, ValueError, RecursionError):
        return arguments


def as_turns(value: Any, role: str, reading: Reading) -> list[Turn]:
    """Messages as turns. A text, or a list of parts, is one turn of `role`."""
    items = [value] if isinstance(value, dict) else value
    if not is_messages(items):
        return [{"role": role, "content": as_text(value)}]
    if all(isinstance(i, dict) and "type" in i and not {"role", "from"} & i.keys() for i in items):
        items = [{"role": role, "content": items}]
    return [as_turn(item, reading) for item in items]


def as_prompt(value: Any, reading: Reading) -> Prompt:
    """A prompt as text or as turns."""
    return as_turns(value, "user", reading) if is_messages(value) else as_text(value)


@contextmanager
def reading_messages(origin: str) -> Iterator[Reading]:
    """Read messages that come from no file. Each kind of note is logged once."""
    reading = Reading(where=origin)
    try:
        yield reading
    except BadValue as error:
        raise InputError(f"{origin} {error}.") from None
    for note in reading.notes():
        _warn_once(note.removeprefix(f"{origin}: "))


@functools.lru_cache(maxsize=256)
def _warn_once(note: str) -> None:
    log.warning("In chat messages, %s", note)


def asks(turn: Turn) -> bool:
    """Whether a turn is the user's or the system's."""
    return template_role(turn["role"]) in ("system", "user")


def after_last_question(turns: Sequence[Turn]) -> int:
    """The position that follows the last turn of the user or the system."""
    return max((i + 1 for i, turn in enumerate(turns) if asks(turn)), default=0)


def response_text(turns: Sequence[Turn], reading: Reading) -> str:
    """The turns that follow a prompt, as one text."""
    if all(map(asks, turns)):
        raise BadValue("ends with no turn of the assistant")
    if len(turns) > 1:
        reading.note("a response has several turns. They are joined, and tool replies are tagged.")
    return "\n".join(map(_in_response, turns))


def _in_response(turn: Turn) -> str:
    """Tag what a tool wrote, or a grader would take it for the model's answer."""
    text = turn["content"]
    if template_role(turn["role"]) != "tool" or text.lstrip().startswith("<tool_response>"):
        return text
    return f"<tool_response>\n{text}\n</tool_response>"


def split_conversation(value: Any, reading: Reading) -> tuple[list[Turn], str]:
    """Return a response, after the turns of its prompt if the cell holds those too."""
    turns = as_turns(value, "assistant", reading)
    start = after_last_question(turns) if asks(turns[0]) else 0
    return turns[:start], response_text(turns[start:], reading)


def full_prompt(column: Prompt | None, turns: list[Turn], reading: Reading) -> Prompt | None:
    """Combine a prompt column with the turns that precede the response in its own cell."""
    if not turns or column is None:
        return turns or column
    if isinstance(column, str):
        if all(usual_role(turn["role"]) != "user" for turn in turns):
            start = after_last_question(turns)
            return [*turns[:start], {"role": "user", "content": column}, *turns[start:]]
        if len(turns) == 1 and turns[0]["content"].strip() == column.strip():
            return column
        # As in TRL, the conversation wins over a text, which is most often its first question.
        if column.strip() not in prompt_text(turns):
            reading.note("the prompt column is left out, as the conversation has another prompt.")
        return turns
    given, held = list(map(_stripped, column)), list(map(_stripped, turns))
    if all(turn in held for turn in given):
        return turns
    if given[0] == held[0]:
        reading.note("the prompt column goes on past the turns before the response; it is cut.")
        return turns
    overlap = max(n for n in range(len(given) + 1) if given[len(given) - n :] == held[:n])
    return [*column, *turns[overlap:]]


def _stripped(turn: Mapping[str, str]) -> tuple[str, str]:
    return usual_role(turn["role"]), turn["content"].strip()
