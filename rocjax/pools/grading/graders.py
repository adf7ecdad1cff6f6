"""Label responses by comparing their final answer with the reference."""

import dataclasses
import itertools
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from rocjax.pools.batching import map_responses
from rocjax.pools.grading import doubts
from rocjax.pools.grading.decimal_marks import MARKS, references_mark, with_decimal_points
from rocjax.pools.grading.kinds import GRADERS, grader_named
from rocjax.pools.grading.responses import (
    PoolGrades,
    Question,
    cut_off_records,
    grade_responses,
    pool_grades,
)
from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError, check_known
from rocjax.support.journal import Journal
from rocjax.support.progress import resumed_bar
from rocjax.support.words import shown

_TASK_TEXT = 2**18
_TASK_REFERENCES = 2**13  # characters too, since a reference takes longer


def references(
    pools: Sequence[Pool],
    grader: str,
    decimal: str | None = None,
    among: Sequence[Pool] | None = None,
) -> list[str]:
    """Return each reference with decimal points, or stop at the first that the grader cannot read.

    If the pools are a part of a file, `among` is the whole, whose references tell their mark.
    """
    rules = grader_named(grader)
    texts = [pool.need("reference") for pool in pools]
    if decimal == "," and references_mark(p.need("reference") for p in among or pools) != ".":
        texts = list(map(with_decimal_points, texts))
    asked = (((grader, p.prompt_text), [text]) for p, text in zip(pools, texts, strict=True))
    for at, [is_readable] in enumerate(map_responses(_is_readable, asked, _TASK_REFERENCES)):
        if not is_readable:
            advice = f"The graders are {', '.join(GRADERS)}."
            if decimal is None and rules.reference(with_decimal_points(texts[at]), "") is not None:
                advice = "If its comma is the decimal separator, pass --decimal ,"
            raise InputError(
                f"{pools[at].origin}: the {grader!r} grader cannot read the reference "
                f"{shown(pools[at].reference)}. {advice}"
            )
    return texts


def _is_readable(question: tuple[str, str], _: int, texts: Sequence[str]) -> list[bool]:
    grader, prompt = question
    return [grader_named(grader).reference(text, prompt) is not None for text in texts]


def grade_pools(
    pools: Sequence[Pool], grader: str = "number", *, decimal: str | None = None
) -> list[Pool]:
    """Return the pools with `labels` and `answers` from their references, replacing any others.

    Args:
        pools: Pools with a reference and responses.
        grader: `number` (the final number), `math` (equivalence by math-verify, in the main
            thread) or `choice` (a letter, or a set of letters).
        decimal: The decimal separator of the responses, `.` or `,`. By default it is a point, and
            responses that seem to use a comma are an error.

    The final answer is read from the model's last turn, after any reasoning and before any run-on
    text. A response with no readable answer, as one that was cut off before it marked one, is
    wrong, and its entry of `answers` is None. Equal answers have one spelling. Long work is shared
    among the cores, with the same result.
    """
    return resume_grading(pools, grader, decimal, None)


def resume_grading(
    pools: Sequence[Pool],
    grader: str,
    decimal: str | None,
    journal: Journal | None,
    among: Sequence[Pool] | None = None,
) -> list[Pool]:
    """Grade the pools that the journal does not hold yet. `among` is as for `references`."""
    if decimal is not None:
        check_known(decimal, MARKS, f"There is no decimal mark {decimal!r}.")
    texts = references(pools, grader, decimal, among)
    if grader != "choice":
        doubts.check_decimal_mark(pools, decimal)
    graded, counts = list[Pool](), np.zeros(3, int)

    def take(pool: Pool, grades: PoolGrades, was_stored: bool) -> None:
        answers = [answer and sys.intern(answer) for answer in grades.answers]
        labels = np.array(grades.labels, np.int8)
        graded.append(dataclasses.replace(pool, answers=answers, labels=labels))
        counts[:] += grades.thinking, grades.unanswered, grades.untagged
        advance(len(pool), was_stored)

    def work(start: int) -> Iterator[tuple[Question, Sequence[str]]]:
        for at in range(start, len(pools)):
            pool = pools[at]
            cut_off = frozenset(itertools.compress(itertools.count(), cut_off_records(pool)))
            question = Question(grader, decimal, pool.prompt_text, texts[at], cut_off)
            yield question, pool.need("responses")

    with resumed_bar("grading", sum(map(len, pools))) as advance:
        while journal and len(graded) < len(pools) and (stored := journal.next()) is not None:
            take(pools[len(graded)], PoolGrades(*stored), True)
        for found in map_responses(grade_responses, work(len(graded)), _TASK_TEXT):
            grades = pool_grades(pool := pools[len(graded)], found)
            if journal:
                journal.add(grades)
            take(pool, grades, False)
    doubts.report_grades(pools, graded, grader)
    doubts.report_cut_offs(*counts.tolist())
    return graded
