"""The input and output files of OpenAI's Batch API and of `vllm run-batch`."""

import hashlib
import json
from typing import Any

from rocjax.pools.cells import BadValue, Row, as_id, as_object, as_text, naming, unpacked
from rocjax.pools.pool import Prompt
from rocjax.pools.reading import messages
from rocjax.pools.reading.grouping import prompt_key
from rocjax.pools.reading.values import Reading
from rocjax.support.words import shown

_ADDED = {"label": ("label", "is_correct", "correct"), "score": ("score", "scores"), "answer": ()}


def is_output(row: Row) -> bool:
    """Whether `response` is a server's reply, and not a text in the user's own table."""
    response = unpacked(row["response"])
    if isinstance(response, dict):
        return any(key in response for key in ("body", "status_code", "choices"))
    return not response and bool(row.get("error"))


def derive_output(row: Row, reading: Reading) -> list[Row]:
    """Return a row for each choice of a reply, and none for a request that failed."""
    response = unpacked(row["response"]) or {}
    if not isinstance(response, dict):
        raise BadValue(f"response is {shown(response)}, but it must be a server's reply")
    body = response.get("body", response)  # Early versions of vLLM wrote the body alone.
    body = body if isinstance(body, dict) else {}
    status = response.get("status_code") or 200
    error = unpacked(row.get("error")) or body.get("error")
    if error or as_id(str(status)) != "200" or not body:
        reading.note(
            "the request failed, so it has no response.",
            f"The first is {shown(row['custom_id'])}: {_cause(error) or f'status {status}'}",
        )
        return []
    with naming("response.body"):
        choices = _choices(body)
        replies = [_reply(choice, reading) for choice in choices]
    if "" in replies:
        reading.note("a reply has no text, so its response is empty.")
    if not replies:
        reading.note("the reply has no choices, so it has no response.")
    if "response" in reading.mapping and len(replies) > 1:
        reading.note("the reply has several choices, of which --map response reads only one.")
        del replies[1:]
    if len(replies) > 1 and (name := _of_one_response(row, reading)):
        raise BadValue(f"the reply has {len(replies)} choices, but the row has one {name}")
    return [
        {"choice": reply} | messages.cut_off_column(choice.get("finish_reason"))
        for reply, choice in zip(replies, choices, strict=False)
    ]


def _of_one_response(row: Row, reading: Reading) -> str | None:
    """Return a field that the user has added to the row, which cannot hold for every choice."""
    for field, columns in _ADDED.items():
        mapped = [c for name, c in reading.mapping.items() if name.partition(".")[0] == field]
        if any(mapped) if mapped else any(column in row for column in columns):
            return field
    return None


def _cause(error: Any) -> str:
    while isinstance(error, dict) and (inner := error.get("message") or error.get("error")):
        error = inner
    return str(error or "")[:200]


def _choices(body: dict[str, Any]) -> list[Any]:
    if isinstance(body.get("choices"), list):
        return body["choices"]
    if isinstance(body.get("output"), list):  # the Responses API
        message = {"role": "assistant", "content": body["output"]}
        return [{"message": message, "finish_reason": body.get("status")}]
    raise BadValue("has no choices; only requests that generate text make pools")


def _reply(choice: Any, reading: Reading) -> str:
    if not isinstance(choice, dict) or not {"message", "text"} & choice.keys():
        raise BadValue(f"has the choice {shown(choice)}, but a choice has a message or a text")
    finished = messages.is_finished(choice.get("finish_reason"), reading)
    if isinstance(choice.get("message"), dict):
        message = {"role": "assistant", "content": None} | choice["message"]
        return messages.as_turn(message, reading, finished=finished)["content"]
    return as_text(choice.get("text"))


def derive_input(row: Row, reading: Reading) -> list[Row]:
    """Return a request's prompt, and a digest that is equal for requests which ask the same."""
    body = as_object(row["body"])
    name = next((key for key in ("messages", "input", "prompt") if body.get(key)), None)
    if name is None:
        raise BadValue("body has no messages, input or prompt")
    with naming(f"body.{name}"):
        prompt: Prompt = messages.as_prompt(body[name], reading)
    if isinstance(body.get("instructions"), str):
        turns = messages.as_turns(prompt, "user", reading)
        prompt = [{"role": "system", "content": body["instructions"]}, *turns]
    if body.get("tools"):
        reading.note("the definitions of the request's tools are left out of the prompt.")
    # Requests may differ only in what the prompt leaves out, such as an image.
    contents = [turn.get("content") for turn in body[name] if isinstance(turn, dict)]
    parts = [content for content in contents if isinstance(content, list)]
    asked = json.dumps([prompt_key(prompt), parts, body.get("tools")], sort_keys=True, default=str)
    return [{"body_prompt": prompt, "request": hashlib.sha256(asked.encode()).hexdigest()}]
