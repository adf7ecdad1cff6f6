"""Responses with a label for each step, as TRL, Math-Shepherd, ProcessBench and OpenR write them.

Each `derive` returns one row for each response, with the columns of `response_row`.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from rocjax.pools import cells
from rocjax.pools.cells import BadValue, Incomplete, Row, is_missing, naming, unpacked
from rocjax.pools.reading.values import Reading
from rocjax.pools.step_fields import joined_steps
from rocjax.support.words import counted, shown

_SIGNS = {"+": 1, "-": 0}
_SHEPHERD_TAG = "ки"
_FIRST_STEP = re.compile(r"(?:step 1:\s*)+", re.IGNORECASE)
_SECOND_STEP = re.compile(r"\s*step 2:", re.IGNORECASE)
# OpenR's converter puts a space before a tag, which tells it from a step's own line breaks.
_OPENR_TAGS = (_SHEPHERD_TAG, " " + "\n" * 5, "\n" * 5, " \n\n")
_LIKELY = 0.5  # OpenR's threshold for the share of a step's continuations that are correct


def response_row(steps: Sequence[str], labels: Sequence[int | None]) -> dict[str, Any]:
    """The derived columns of one response. An outcome is None if the step labels leave it open."""
    if not steps:
        raise Incomplete("it has no steps")
    if len(steps) != len(labels):
        raise Incomplete(
            f"it has {counted(len(steps), 'step', 'steps')}, but "
            f"{counted(len(labels), 'label', 'labels')}"
        )
    return {
        "joined_steps": joined_steps(steps),
        "step_texts": list(steps),
        "step_verdicts": list(labels),
        "all_steps": 0 if 0 in labels else None if None in labels else 1,
        "last_step": labels[-1],
    }


def derive_trl(row: Row, reading: Reading) -> list[Row]:
    """The completions are the steps of one response."""
    steps = cells.converted(row, "completions", cells.as_steps)
    labels = cells.converted(row, "labels", cells.as_step_labels)
    return [response_row(steps, labels or [])]


def derive_processbench(row: Row, reading: Reading) -> list[Row]:
    """`label` is the position of the first wrong step, or -1. Later steps were not judged."""
    steps = cells.converted(row, "steps", cells.as_steps)
    if is_missing(row["label"]):
        raise Incomplete("label is missing")
    position = cells.converted(row, "label", cells.as_id)
    if position not in map(str, range(-1, len(steps))):
        raise BadValue(
            f"label is {shown(row['label'])}, but it must be -1 or the position, from 0, of one of "
            f"its {counted(len(steps), 'step', 'steps')}"
        )
    wrong = len(steps) if position == "-1" else int(position)
    labels = [1 if step < wrong else 0 if step == wrong else None for step in range(len(steps))]
    return [response_row(steps, labels)]


def is_shepherd(row: Row) -> bool:
    """Whether `input` has step tags, and `label` is a copy of it with signs."""
    marked, signed = row["input"], row["label"]
    if not (isinstance(marked, str) and isinstance(signed, str)):
        return False
    start, tag, _ = marked.partition(_SHEPHERD_TAG)
    return bool(tag and start) and signed.startswith(start)


def _signed_pieces(marked: str, signed: str) -> Iterator[tuple[str, int | None]]:
    """Yield the text before each tag with the tag's sign, and then the text after the last."""
    *pieces, rest = marked.split(_SHEPHERD_TAG)
    start = position = 0
    for piece in pieces:
        end = position + len(piece)
        is_letters = signed.startswith(_SHEPHERD_TAG, end)  # They are part of a Russian word.
        if not signed.startswith(piece, position) or not (
            is_letters or signed[end : end + 1] in _SIGNS
        ):
            raise Incomplete(f"label must be input with + or - in place of each {_SHEPHERD_TAG}")
        if is_letters:
            position = end + len(_SHEPHERD_TAG)
        else:
            yield signed[start:end], _SIGNS[signed[end]]
            start = position = end + 1
    yield signed[start:position] + rest, None


def derive_shepherd(row: Row, reading: Reading) -> list[Row]:
    """One text holds the question and the steps, of which the first starts with "Step 1:"."""
    marked, signed = (cells.converted(row, name, cells.as_text) for name in ("input", "label"))
    *tagged, (rest, _) = _signed_pieces(marked, signed)
    if rest.strip() or not tagged:
        raise Incomplete("its last step has no label")
    texts, labels = [text for text, _ in tagged], [label for _, label in tagged]
    # A few questions have several lines, of which one was taken for a step and tagged.
    before_second = itertools.takewhile(lambda text: not _SECOND_STEP.match(text), texts)
    first = next((i for i, text in enumerate(before_second) if _FIRST_STEP.search(text)), 0)
    starts = [match.start() for match in _FIRST_STEP.finditer(texts[first])]
    start = starts[-1] if starts else texts[0].find("?") + 1
    question = ("".join(texts[:first]) + texts[first][:start]).strip()
    if not question:
        raise Incomplete("neither 'Step 1:' nor a question mark tells where its question ends")
    if first:
        reading.note("a line of the question has a step's label, which is left out.")
    steps = [text.strip() for text in (texts[first][start:], *texts[first + 1 :])]
    return [response_row(steps, labels[first:]) | {"question_text": question}]


def derive_openr(row: Row, reading: Reading) -> list[Row]:
    """`process` has a tag after each step. The file does not say which tag."""
    process = cells.converted(row, "process", cells.as_text)
    column = "label" if "label" in row or "labels" not in row else "labels"
    labels = cells.converted(row, column, lambda signs: cells.each(_as_sign, signs))
    splits = [process.split(tag) for tag in _OPENR_TAGS]
    splits = [pieces[:-1] for pieces in splits if len(pieces) > 1 and not pieces[-1].strip()]
    if not splits:
        raise Incomplete(
            f"process does not end with a step tag: {_SHEPHERD_TAG} or five line breaks"
        )
    return [response_row([step.strip() for step in splits[0]], labels)]


def _as_sign(value: Any) -> int | None:
    if isinstance(value, str) and value.strip() in _SIGNS:
        return _SIGNS[value.strip()]
    return cells.as_step_label(value)


def derive_omegaprm(row: Row, reading: Reading) -> list[Row]:
    """Each path of a tree is a response. In the flat form, each prefix is one, of one step."""
    question = cells.converted(row, "question", cells.as_text).strip()
    nodes = unpacked(row["reasoning_steps"])
    paths: dict[Any, Row] = {}  # A search may store one path several times.
    stack: list[tuple[Any, str, list[str], list[int | None]]] = [
        (node, question, [], []) for node in reversed(nodes if isinstance(nodes, list) else [nodes])
    ]
    while stack:
        node, before, steps, labels = stack.pop()
        node = cells.as_object(node)
        with naming("a node's text"):
            text = cells.as_text(node.get("text", node.get("solution_prefix"))).strip()
        if step := text.removeprefix(before).strip():
            with naming("a node's mc_value"):
                value = node.get("mc_value")
                label = None if is_missing(value) else int(reading.number(value) > _LIKELY)
            steps, labels = [*steps, step], [*labels, label]
        with naming("a node's children"):
            children = cells.as_list(node.get("children") or [])
        # A text may repeat all that came before it, or hold only its own step.
        before = text if text.startswith(question) else question
        stack += [(child, before, steps, labels) for child in reversed(children)]
        if steps and not children:
            paths[(*steps, *labels)] = response_row(steps, labels)
    if not paths:
        reading.note("the question has no steps, so it is left out.")
    return list(paths.values())
