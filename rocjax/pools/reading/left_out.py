"""Notice columns whose text belongs to a prompt or a response, but is in neither."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from rocjax.pools.cells import BadValue, Row, optional_cell, unpacked
from rocjax.pools.pool import Prompt, prompt_text
from rocjax.pools.reading.messages import REASONING_FIELDS, as_prompt, is_conversation
from rocjax.pools.reading.values import Reading

_QUESTIONS = ("prompt", "question", "problem", "query", "messages", "conversations")
_OF_PROMPT = re.compile(
    r"system(_prompt|_message)?|instructions?|input|context|passage|history|options|choices"
    r"|starter_code|tools|images?|videos?|audios?"
)
_OF_RESPONSE = re.compile(
    r"((chosen|rejected|model|response)_)?(reasoning|think(ing)?|thoughts?|tool_calls)"
    r"(_(content|text|trace))?(_(chosen|rejected))?"
)
_NOT_TEXT = ("role", "from", "type", "id", "label")


def suspects(spare: Row, response: str, mapped: Collection[str]) -> dict[str, str]:
    """Return the columns to watch, each with the field that it seems to belong to.

    Args:
        spare: The cells of one row that hold no field.
        response: The column of the response.
        mapped: The fields whose columns the user chose.
    """
    found = {}
    for column, value in spare.items():
        may_be_prompt = column in _QUESTIONS or is_conversation(value)
        if _OF_PROMPT.fullmatch(column) or (may_be_prompt and "prompt" not in mapped):
            found[column] = "prompt"
        elif _OF_RESPONSE.fullmatch(column) and "reasoning" not in mapped:
            found[column] = "response"
    if message := response.rpartition(".")[0]:
        found |= {f"{message}.{name}": "response" for name in (*REASONING_FIELDS, "tool_calls")}
    return found


def note_left_out(
    row: Row,
    watched: dict[str, str],
    prompt: Prompt | None,
    responses: list[str] | None,
    reading: Reading,
) -> None:
    """Note each watched column that has text which the row's prompt or responses lack."""
    if not watched:
        return
    read = {"prompt": prompt_text(prompt), "response": "\n".join(responses or ())}
    for column, field in watched.items():
        if (prompt if field == "prompt" else responses) is None:
            continue  # Pools of scores alone have no text that could be incomplete.
        texts = _said(unpacked(optional_cell(row, column)))
        if any(text not in read[field] and text not in read["response"] for text in texts):
            advice = ""
            if column.rpartition(".")[2] in REASONING_FIELDS:
                advice = f" If it is the response's reasoning, pass --map reasoning={column}."
            reading.note(f"the column {column!r} has text that is left out of the {field}.{advice}")


def _said(value: Any) -> Iterator[str]:
    """Return a cell's texts. Those of messages are as a pool would hold them, without their ids."""
    if is_conversation(value):
        with suppress(BadValue):
            value = as_prompt(value, Reading())
    return texts_in(value)


def texts_in(value: Any) -> Iterator[str]:
    """Yield the texts of a cell, however they nest, without their outer spaces."""
    stack = [value]
    while stack:
        value = stack.pop()
        if isinstance(value, dict):
            stack += [item for key, item in value.items() if key not in _NOT_TEXT]
        elif isinstance(value, list | tuple):
            stack += value
        elif isinstance(value, str) and value.strip():
            yield value.strip()
