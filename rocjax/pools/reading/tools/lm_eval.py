"""The samples that lm-evaluation-harness writes with `--log_samples`."""

import re
from itertools import takewhile
from string import ascii_uppercase
from typing import Any

from rocjax.pools.cells import BadValue, Row, as_object, is_messages, naming, unpacked
from rocjax.pools.pool import Prompt, prompt_text
from rocjax.pools.reading import messages
from rocjax.pools.reading.left_out import texts_in
from rocjax.pools.reading.values import Reading

_END_OF_TURN = re.compile(r"<[|｜][\w▁]+[|｜]>|<end_of_turn>|\[/INST\]")
_QUESTION_CUE = re.compile(r"\s*((Question|Problem|Q):\s*)?")
_ANSWER_CUE = re.compile(r"(\A|\n)\s*(Answer|Solution|A):( Let's think step by step\.)?\s*\Z")
_PART_OF_QUESTION = re.compile(r"option|choice|^[a-j]$|context|passage|story|article|paragraph")
_PASSAGE_LENGTH = 40  # A shorter text, such as a subject or a number, may recur by chance.


def derive(row: Row, reading: Reading) -> list[Row]:
    """Return a document's responses, the prompt that was sent, and the question within it."""
    requests = unpacked(row["resps"])
    if not (
        isinstance(requests, list)
        and len(requests) == 1
        and isinstance(requests[0], list)
        and all(isinstance(reply, str) for reply in requests[0])
    ):
        raise BadValue("resps holds no generated texts; only generate_until tasks make pools")
    with naming("arguments"):
        sent = _sent(unpacked(row.get("arguments")), reading)
    derived: dict[str, Any] = {"resps": requests[0]}
    if sent is not None:
        derived["arguments"] = sent
    if "prompt" not in reading.mapping:
        derived["question_as_sent"] = _question(as_object(row.get("doc")), sent, reading)
    return [derived]


def _sent(arguments: Any, reading: Reading) -> Prompt | None:
    try:
        # The logged file names the arguments; the harness's Python results list them.
        sent = arguments["gen_args_0"]["arg_0"] if isinstance(arguments, dict) else arguments[0][0]
    except (LookupError, TypeError):
        return None
    # For a chat API, the harness wraps the JSON text of the messages in a tuple.
    if isinstance(sent, list) and len(sent) == 1 and isinstance(sent[0], str):
        sent = sent[0]
    if is_messages(turns := unpacked(sent)) and "role" in turns[0]:
        return messages.as_prompt(turns, reading)
    return sent if isinstance(sent, str) else None


def _question(doc: dict[str, Any], sent: Prompt | None, reading: Reading) -> Prompt | None:
    """Cut the question and what follows it from the prompt, which may begin with examples.

    Only the prompt knows the order and the letters of the options, so they are taken from there.
    """
    named = {str(key).casefold(): value for key, value in doc.items()}
    asked = (named.get(key) for key in ("question", "problem", "prompt"))
    question = next((text for text in asked if isinstance(text, str) and text.strip()), None)
    if sent is None:
        return _from_document(question, named, reading)
    if question is None:
        return sent
    turns = [sent] if isinstance(sent, str) else [turn["content"] for turn in sent]
    text = next((turn for turn in reversed(turns) if question.strip() in turn), None)
    if text is None:
        return sent
    before, _, after = text.rpartition(question.strip())
    after, *template = _END_OF_TURN.split(after, maxsplit=1)
    after = _ANSWER_CUE.sub("", after).rstrip()
    kept = question.strip() + after if after else question
    whole = prompt_text(sent)
    if any(part in whole and part not in kept for part in _parts(named)):
        return sent  # A passage or the options come first, and their start is not marked.
    if template or len(turns) > 1 or not _QUESTION_CUE.fullmatch(before):
        reading.note(
            "the text around the question (instructions, solved examples or a chat template) is "
            "left out of the prompt. --map prompt=arguments keeps all that was sent."
        )
    return kept


def _parts(doc: dict[str, Any]) -> list[str]:
    """Return the texts of a document that the question needs, if the prompt shows them."""
    return [
        text
        for key, value in doc.items()
        for text in texts_in(value)
        if len(text) >= _PASSAGE_LENGTH or _PART_OF_QUESTION.search(key)
    ]


def _from_document(question: str | None, doc: dict[str, Any], reading: Reading) -> str | None:
    """Write the question with its options, for a row that lacks the prompt."""
    if question is None:
        if doc:
            reading.note("the row has no prompt. Name its question with --map prompt=doc.NAME.")
        return None
    question += "".join(f"\n{letter}. {text}" for letter, text in _options(doc))
    for key, value in doc.items():
        if _PART_OF_QUESTION.search(key) and any(text not in question for text in texts_in(value)):
            reading.note(f"the column 'doc.{key}' has text that is left out of the prompt.")
    return question


def _options(doc: dict[str, Any]) -> list[tuple[str, Any]]:
    """Return each option with its letter."""
    options = doc.get("options") or doc.get("choices")
    if isinstance(options, list):
        return list(zip(ascii_uppercase, options, strict=False))
    if not isinstance(options, dict):
        return [(a, doc[a.lower()]) for a in takewhile(lambda a: a.lower() in doc, ascii_uppercase)]
    if not isinstance(options.get("text"), list):
        return list(options.items())
    letters = options["label"] if isinstance(options.get("label"), list) else ascii_uppercase
    return list(zip(letters, options["text"], strict=False))
