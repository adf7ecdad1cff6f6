"""Preference pairs: those of TRL, ShareGPT, Alpaca and RewardBench 2."""

import os.path
import re
from typing import Any

from rocjax.pools import cells
from rocjax.pools.cells import BadValue, Row, is_missing, naming, unpacked
from rocjax.pools.pool import Prompt, prompt_text
from rocjax.pools.reading import messages
from rocjax.pools.reading.messages import Turn
from rocjax.pools.reading.values import Reading

_CONVERSATIONS = ("conversations", "conversation", "messages")
_PROMPTS = ("prompt", "question", "instruction", *_CONVERSATIONS, "problem", "query", "input")
_EARLIER_STEPS = "initial_reason_steps"  # Step-DPO's, which both sides continue
CONTEXT_COLUMNS = (*_PROMPTS, "system", "history", _EARLIER_STEPS)
"""The columns from which a pair's prompt is made."""

_ASSISTANT_HEADER = re.compile(
    r"<[|｜]?\w+[|｜]?>(?:assistant|model)(?:<\|\w+\|>\n*|\n)|<[|｜](?:assistant|chatbot\w*)[|｜]>\n?"
    r"|\[/INST\]|(?-i:Assistant|ASSISTANT):|### Response:\n?",
    re.IGNORECASE,
)
_BREAK = re.compile(r"(?= )|[\n?？。]|\|>")


def has_lists(row: Row) -> bool:
    """Whether each side is a list of responses, as in RewardBench 2."""
    chosen = unpacked(row["chosen"]) if "num_correct" in row else row["chosen"]
    return isinstance(chosen, list) and not cells.is_messages(chosen)


def derive(row: Row, reading: Reading) -> list[Row]:
    """Return the pair's prompt, its responses and their labels."""
    prompt, (good, bad) = split_pair(row, ("chosen", "rejected"), reading)
    derived = {
        "shared_prompt": prompt,
        "chosen+rejected": good + bad,
        "is_chosen": [1] * len(good) + [0] * len(bad),
    }
    return [derived]


def prompt_of(row: Row, reading: Reading) -> Prompt | None:
    """Return the prompt that a row has in columns of its own."""
    return _with_context(_prompt_column(row, reading), row, reading)


def split_pair(
    row: Row, columns: tuple[str, str], reading: Reading
) -> tuple[Prompt | None, list[list[str]]]:
    """Return the prompt of two columns, and the responses that each holds."""
    prompt = _prompt_column(row, reading)
    sides = {name: _cell(row, name, reading) for name in columns}
    chosen, rejected = sides.values()
    if "num_correct" in row:  # RewardBench 2, whose lists a table spells out
        sides = {name: unpacked(side) for name, side in sides.items()}
    elif any(isinstance(side, dict) or cells.is_messages(side) for side in sides.values()):
        prompt, sides = _split_turns(prompt, sides, reading)
    elif isinstance(chosen, str) and isinstance(rejected, str):
        end = _end_of_prompt(row, prompt, chosen, rejected)
        if end or prompt is None:
            prompt, sides = chosen[:end], {name: side[end:] for name, side in sides.items()}
        if "prompt" in reading.mapping and end:
            reading.note(
                "the text that both sides begin with is left out, as --map names a prompt."
            )
    if isinstance(prompt, str) and not is_missing(row.get(_EARLIER_STEPS)):
        prompt += "\n" + cells.converted(row, _EARLIER_STEPS, cells.as_text)
    texts = []
    for name, side in sides.items():
        with naming(name):
            texts.append(
                cells.each(cells.as_text, side) if isinstance(side, list) else [cells.as_text(side)]
            )
    return _with_context(prompt, row, reading), texts


def _cell(row: Row, name: str, reading: Reading) -> Any:
    """Return a cell, with the messages that a table spells out as messages."""
    value = unpacked(row[name]) if reading.table_separator else row[name]
    return (
        value if messages.is_conversation(value) or messages.is_conversation([value]) else row[name]
    )


def _prompt_column(row: Row, reading: Reading) -> Prompt | None:
    given = {name: _cell(row, name, reading) for name in _PROMPTS if name in row}
    given = {name: value for name, value in given.items() if value is not None and value != []}
    if not given:
        return None
    name = next((name for name, value in given.items() if not is_missing(value)), next(iter(given)))
    with naming(name):
        prompt = messages.as_prompt(given[name], reading)
    if name == "instruction" and isinstance(prompt, str) and not is_missing(row.get("input")):
        # Alpaca's prompt has two parts.
        prompt += "\n" + cells.converted(row, "input", cells.as_text)
    other = next((key for key in _CONVERSATIONS if messages.is_conversation(given.get(key))), None)
    if other and isinstance(prompt, str):
        with naming(other):
            turns = messages.as_turns(given[other], "user", reading)
        return messages.full_prompt(prompt, turns[: messages.after_last_question(turns)], reading)
    return prompt


def _with_context(prompt: Prompt | None, row: Row, reading: Reading) -> Prompt | None:
    """Put the columns `system` and `history` before the prompt, as LLaMA-Factory does."""
    if prompt is None or is_missing(prompt):
        return prompt
    turns = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else list(prompt)
    before = []
    system, history = row.get("system"), unpacked(row.get("history"))
    if isinstance(system, str) and system.strip() not in prompt_text(prompt):
        before.append({"role": "system", "content": system})
    if turns[0]["role"] == "system":
        return prompt
    if isinstance(history, list) and all(isinstance(p, list) and len(p) == 2 for p in history):
        with naming("history"):
            for pair in history:
                before += messages.as_turns(pair[0], "user", reading)
                before += messages.as_turns(pair[1], "assistant", reading)
    return [*before, *turns] if before else prompt


def _split_turns(
    prompt: Prompt | None, sides: dict[str, Any], reading: Reading
) -> tuple[Prompt | None, dict[str, Any]]:
    """Split two conversations at the first turn that differs, as TRL's `extract_prompt` does."""
    turns: dict[str, list[Turn]] = {}
    for name, side in sides.items():
        with naming(name):
            turns[name] = messages.as_turns(side, "assistant", reading)
        for turn in turns[name]:
            turn["role"] = messages.usual_role(turn["role"])
            if turn["role"] not in messages.ROLES:
                reading.note("a message has an unknown role.", f"The first is {turn['role']!r}.")
    # One side may be a conversation, and the other only a reply to its last question.
    if len(whole := [side for side in turns.values() if messages.asks(side[0])]) == 1:
        opening = whole[0][: messages.after_last_question(whole[0])]
        turns = {name: side if side is whole[0] else opening + side for name, side in turns.items()}
    chosen, rejected = turns.values()
    if prompt and not isinstance(prompt, str) and prompt[-1] in (chosen[-1], rejected[-1]):
        prompt = prompt[:-1] or None  # The column holds a whole conversation, with its reply.
    # Each side keeps at least its last turn, also where the two are the same.
    last = min(len(chosen), len(rejected)) - 1
    start = next((i for i in range(last) if chosen[i] != rejected[i]), last)
    if not messages.asks(chosen[0]):  # Both continue the prompt column, and may open alike.
        start = messages.after_last_question(chosen[:start])
    shared = chosen[:start]
    if messages.asks(chosen[start]) or messages.asks(rejected[start]):
        if start == 0 and prompt is None and "prompt" not in reading.mapping:
            raise BadValue(f"{' and '.join(sides)} differ in their first turn, so share no prompt")
        reading.note("the sides differ in a turn of the user or system, which joins the response.")
    texts = {}
    for name, side in turns.items():
        with naming(name):
            texts[name] = messages.response_text(side[start:], reading)
    if "prompt" not in reading.mapping:
        return messages.full_prompt(prompt, shared, reading), texts
    if len(shared) > 1:
        reading.note("the turns that both sides share are left out, as --map names a prompt.")
    return prompt or shared, texts


def _end_of_prompt(row: Row, prompt: Prompt | None, chosen: str, rejected: str) -> int:
    """Where the prompt ends, if both texts begin with it. Two responses may open alike too."""
    shared = os.path.commonprefix([chosen, rejected])  # noqa: RUF071  (texts, not paths)
    end = max((header.end() for header in _ASSISTANT_HEADER.finditer(shared)), default=0)
    if prompt is not None:
        return end if prompt_text(prompt).strip() in shared[:end] else 0
    # With no header, any further text column may be the prompt, and nothing is cut.
    if end or sum(isinstance(value, str) for value in row.values()) > 2:
        return end
    if _ASSISTANT_HEADER.search(chosen) and _ASSISTANT_HEADER.search(rejected):
        raise BadValue("the two sides differ before the assistant's turn, so share no prompt")
    end = max((found.end() for found in _BREAK.finditer(shared)), default=0)
    # A word or two, such as "The" or "It is", is how two responses open, and no prompt.
    return 0 if shared[end : end + 1] == " " and re.fullmatch(r"\w+( \w+)?", shared[:end]) else end
