"""Grade the responses of one pool, in pieces that workers can share."""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from rocjax.pools.grading.decimal_marks import with_decimal_points
from rocjax.pools.grading.final_answer import breaks_off, reply
from rocjax.pools.grading.kinds import Grader, grader_named
from rocjax.pools.grading.reasoning import first_tag, opens_reasoning
from rocjax.pools.grading.scales import question_scales
from rocjax.pools.pool import Pool, parallel_extra


class Question(NamedTuple):
    """What a worker needs beside the responses. `cut_off` holds positions."""

    grader: str
    decimal: str | None
    prompt: str
    reference: str
    cut_off: frozenset[int]


class Grade(NamedTuple):
    """One response.

    `written` is its answer as it stands. `reply` says whether any text is left to read the answer
    from, and is None if the response ended while thinking. `tag` is its first tag of reasoning.
    """

    correct: bool
    spelling: str | None
    written: str
    reply: bool | None
    tag: str | None


class PoolGrades(NamedTuple):
    """A pool's labels and answers, and its counts for `doubts.report_cut_offs`."""

    labels: list[int]
    answers: list[str | None]
    thinking: int
    unanswered: int
    untagged: int


def cut_off_records(pool: Pool) -> Sequence[bool | None]:
    """Whether each response was cut off. Where files were joined, only some may have a record."""
    return parallel_extra(pool.extra, len(pool)).get("cut_off", [None] * len(pool))


def grade_responses(question: Question, start: int, responses: Sequence[str]) -> list[Grade]:
    """Grade the responses from position `start` of a pool, each on its grade."""
    rules, prompt = grader_named(question.grader), question.prompt
    accepted = _accepted(rules.reference(question.reference, prompt), prompt, rules)
    read = functools.cache(rules.read)

    @functools.cache
    def grade(response: str, cut_off: bool) -> Grade:
        text = reply(response, prompt, cut_off=cut_off)
        if question.decimal == ",":
            text = text and with_decimal_points(text)
        facts = None if text is None else bool(text), first_tag(response)
        if text is None or (answer := read(text, prompt, question.reference)) is None:
            return Grade(False, None, "", *facts)
        correct = any(rules.equal(reference, answer) for reference in accepted)
        return Grade(correct, rules.spell(answer), "".join(str(answer).split()), *facts)

    return [grade(text, at in question.cut_off) for at, text in enumerate(responses, start)]


def _accepted(reference: Any, prompt: str, rules: Grader) -> list[Any]:
    """A question that counts in millions may have the reference 4 for the answer 4 million."""
    spelling = rules.spell(reference)
    powers = question_scales(prompt) if re.fullmatch(r"-?[\d.]+", spelling) else ()
    scaled = (rules.reference(f"{spelling}e{power}", "") for power in powers)
    return [reference, *filter(None, scaled)]


def pool_grades(pool: Pool, grades: list[Grade]) -> PoolGrades:
    """Settle what only the whole pool can tell."""
    recorded, untagged = cut_off_records(pool), 0
    if any(grade.tag == "close" for grade in grades) and not opens_reasoning(pool.prompt_text):
        # A chat template opened the block, so a response that never closed it has no tag at all.
        for row in [row for row, grade in enumerate(grades) if grade.tag is None]:
            cut_off = recorded[row]
            if breaks_off(pool.need("responses")[row]) if cut_off is None else cut_off:
                grades[row] = Grade(False, None, "", None, None)
            untagged += cut_off is None and grades[row].reply is not None
    # Both x = 3 and y = 3 are spelled 3. Where they are not equally right, they are two answers.
    right = {grade.spelling for grade in grades if grade.correct}
    return PoolGrades(
        [int(grade.correct) for grade in grades],
        [g.written if g.spelling in right and not g.correct else g.spelling for g in grades],
        sum(grade.reply is None for grade in grades),
        sum(
            grade.reply is False for grade, cut_off in zip(grades, recorded, strict=True) if cut_off
        ),
        untagged,
    )
