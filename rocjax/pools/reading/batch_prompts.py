"""Give a batch's output the prompts and references that it lacks, from other files."""

import dataclasses
import logging
import re
from collections.abc import Sequence

from rocjax.pools.pool import prompt_text
from rocjax.pools.reading.grouping import Draft, prompt_key
from rocjax.support.errors import InputError
from rocjax.support.words import counted

log = logging.getLogger(__name__)

_SAMPLE_NUMBER = re.compile(r"[-_:#/.]+([a-z]+[-_]?)?\d+$", re.IGNORECASE)


def with_prompts(
    outputs: Sequence[Sequence[Draft]], requests: Sequence[Draft], questions: Sequence[Draft]
) -> list[list[Draft]]:
    """Join by `custom_id`, and make one query of the requests that ask the same.

    Args:
        outputs: The replies of each output file.
        requests: The rows of the input files.
        questions: The rows of the files of questions.

    Returns:
        The queries of each output file, in the order of the requests.
    """
    asked = _by_id(requests or questions)
    if requests and questions:
        _add_references(list(asked.values()), questions)
    first: dict[str | None, str | None] = {}
    names = {name: first.setdefault(_what_is_asked(row), name) for name, row in asked.items()}
    order = {name: position for position, name in enumerate(asked)}
    files = []
    for replies in outputs:
        if stray := next((reply for reply in replies if reply.id not in asked), None):
            raise InputError(
                f"{stray.where}: no request or question has the id {stray.id!r}. "
                "Give the input file of this batch."
            )
        queries: dict[str | None, Draft] = {}
        for reply in sorted(replies, key=lambda reply: order[reply.id]):
            request, name = asked[reply.id], names[reply.id]
            query = dataclasses.replace(
                reply,
                id=name,
                prompt=request.prompt or reply.prompt,
                reference=request.reference or reply.reference,
            )
            if queries.setdefault(name, query) is not query:
                queries[name].absorb(query)
        files.append(list(queries.values()))
    if len(first) < len(asked):
        log.info("Requests with the same prompt are one query, named by the first custom_id.")
    answered = {reply.id for replies in outputs for reply in replies}
    if lost := [row for name, row in asked.items() if name not in answered]:
        count = counted(len(lost), "request has", "requests have")
        log.warning("Warning: %s no response, first %r at %s.", count, lost[0].id, lost[0].where)
    return files


def _what_is_asked(row: Draft) -> str | None:
    return row.extra.get("request") or prompt_key(row.prompt) or row.where


def _by_id(rows: Sequence[Draft]) -> dict[str | None, Draft]:
    found: dict[str | None, Draft] = {}
    for row in rows:
        if row.id is None:
            raise InputError(f"{row.where}: there is no id to match a batch's custom_id with.")
        other = found.setdefault(row.id, row)
        if other is not row and _what_is_asked(other) != _what_is_asked(row):
            raise InputError(
                f"{row.where}: the id {row.id!r} has another prompt at {other.where}, so replies "
                "cannot be matched. Convert each batch on its own, with its input file."
            )
    return found


def _add_references(requests: Sequence[Draft], questions: Sequence[Draft]) -> None:
    by_id = _by_id([question for question in questions if question.id is not None])
    by_text = {prompt_text(q.prompt).strip(): q for q in questions if q.prompt is not None}
    for request in requests:
        text = prompt_text(request.prompt)
        last = text if isinstance(request.prompt, str) else prompt_text((request.prompt or [])[-1:])
        # A numbering may be off by one, so a question counts only if the request holds its text.
        stem = by_id.get(_SAMPLE_NUMBER.sub("", request.id or ""))
        guesses = by_id.get(request.id), stem if stem and stem.prompt else None
        fitting = (q for q in guesses if q and prompt_text(q.prompt).strip() in text)
        question = next(fitting, None) or by_text.get(last.strip())
        if question is None:
            raise InputError(
                f"{request.where}: no question matches the request {request.id!r}. A question "
                "needs that id and a text that the request holds, or the text of its last message."
            )
        request.reference = question.reference
