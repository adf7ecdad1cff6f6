"""What a vote counts: the answers that pools hold, or that a grader reads from a response."""

import dataclasses
import itertools
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rocjax.pools import Pool
from rocjax.pools.answer_keys import numbered, vote_key
from rocjax.pools.batching import in_pieces
from rocjax.pools.grading.kinds import grader_named
from rocjax.pools.grading.responses import cut_off_records
from rocjax.pools.views import mapped
from rocjax.selection.votes import Ints
from rocjax.support.errors import InputError
from rocjax.support.progress import progress_bar
from rocjax.support.workers import parallel_map

WHOLE_RESPONSE = "response"
"""In place of a grader's name: the response itself is the answer."""

_CHECKED_POOLS, _CHECKED_RESPONSES = 40, 16
_MIN_AGREEMENT = 0.99
_LARGE_POOL = 1000  # responses, whose answers are worth sending to a worker
_TASK_TEXT = 2**16  # characters that a worker reads at once


@dataclasses.dataclass(frozen=True, eq=False)
class Answers:
    """Each pool's answers as numbers from 1, with 0 for none, and the field that they came from."""

    field: str
    numbers: list[Ints]


def find_answers(pools: Sequence[Pool]) -> Answers | None:
    """The pools' `answers`, or else their responses if those are short enough to repeat."""
    for field in ("answers", "responses"):
        if any(getattr(pool, field) is None for pool in pools):
            continue
        columns = (getattr(pool, field) for pool in pools)  # one pool's texts at a time
        if field == "responses":
            numbers = list(map(numbered, columns))
        elif sum(map(len, pools)) >= _LARGE_POOL * len(pools):
            numbers = list(parallel_map(_numbered_answers, ((column,) for column in columns)))
        else:
            numbers = list(map(_numbered_answers, columns))
        distinct = sum(column.max(initial=0) for column in numbers)
        if distinct and (field == "answers" or distinct <= sum(map(len, numbers)) / 2):
            return Answers(field, numbers)
    return None


def _numbered_answers(answers: Sequence[Hashable]) -> Ints:
    return numbered(map(vote_key, answers))


def need_answers(pools: Sequence[Pool]) -> Answers:
    """Like `find_answers`, but stop with a message if there are none."""
    if (answers := find_answers(pools)) is None:
        lacking = next((pool for pool in pools if pool.answers is None), pools[0])
        raise InputError(
            f"{lacking.origin}: there are no answers to vote on. Name their column with "
            "--map answers=COLUMN, or read them from the responses with --answer-grader."
        )
    return answers


def answer_reader(grader: str) -> Callable[..., str | None]:
    """Return `read(response, prompt)`, which gives the final answer as this grader spells it."""
    if grader == WHOLE_RESPONSE:
        return lambda response, prompt, cut_off=False: response
    rules = grader_named(grader)

    def read(response: str, prompt: Any, cut_off: bool = False) -> str | None:
        reference = prompt.reference if isinstance(prompt, Pool) else None
        answer = rules.answer(response, _prompt_text(prompt), reference, cut_off)
        return None if answer is None else rules.spell(answer)

    return read


def _prompt_text(prompt: Any) -> str:
    """A sampler's prompt may be anything that the user's generator takes."""
    try:
        return (prompt if isinstance(prompt, Pool) else Pool("", prompt)).prompt_text
    except (LookupError, TypeError):
        return ""


def with_answers(pools: Sequence[Pool], grader: str) -> Sequence[Pool]:
    """Return the pools with the answers that this grader reads. Their labels stay as they are."""
    answer_reader(grader)  # so that a wrong name is the first error
    if _reproduces(pools, grader):
        return pools

    def tasks() -> Iterator[tuple[Any, ...]]:
        for pool in progress_bar(pools, "Reading answers", unit="pool", leave=False):
            question = Pool(pool.id, pool.prompt, pool.reference)
            cut_off = iter(cut_off_records(pool))
            for texts in in_pieces(pool.need("responses"), _TASK_TEXT):
                yield grader, question, texts, list(itertools.islice(cut_off, len(texts)))

    pieces = parallel_map(_read_all, tasks())
    found = iter([answer and sys.intern(answer) for piece in pieces for answer in piece])
    answers = [list(itertools.islice(found, len(pool))) for pool in pools]
    # A view, since a list of new pools would keep the texts of pools that are made on demand.
    return mapped(lambda i: dataclasses.replace(pools[i], answers=answers[i]), range(len(pools)))


def _read_all(
    grader: str, question: Pool, responses: Sequence[str], cut_off: Sequence[bool | None]
) -> list[str | None]:
    read, records = answer_reader(grader), zip(responses, cut_off, strict=False)
    return [read(response, question, bool(cut)) for response, cut in records]


def find_grader(pools: Sequence[Pool], answers: Answers) -> str | None:
    """The grader that reads these answers from the responses, if there is one."""
    if answers.field == "responses":
        return WHOLE_RESPONSE
    if any(pool.responses is None for pool in pools):
        return None
    for grader in ("number", "choice", WHOLE_RESPONSE, "math"):
        try:
            answer_reader(grader)
        except InputError:  # its extra is not installed
            continue
        if _reproduces(pools, grader):
            return grader
    return None


def _reproduces(pools: Sequence[Pool], grader: str) -> bool:
    """Whether, in a sample, the grader groups the responses as the stored answers do."""

    def groups(answers: Sequence[Hashable]) -> list[int | None]:
        return [None if answer is None else answers.index(answer) for answer in answers]

    if any(pool.answers is None or pool.responses is None for pool in pools):
        return False
    same: list[bool] = []
    for position in range(0, len(pools), -(-len(pools) // _CHECKED_POOLS)):
        pool = pools[position]
        stored = groups(list(map(vote_key, pool.need("answers")[:_CHECKED_RESPONSES])))
        responses = pool.need("responses")[:_CHECKED_RESPONSES]
        found = groups(_read_all(grader, pool, responses, cut_off_records(pool)))
        same += [a == b for a, b in zip(stored, found, strict=True)]
    return bool(np.mean(same) >= _MIN_AGREEMENT)


def looks_curated(labels: Sequence[NDArray[np.int8] | None]) -> bool:
    """Whether the pools seem kept to a quota of each class, so that a count leaks the label."""
    if len(known := [column for column in labels if column is not None]) < len(labels):
        return False
    sizes, correct = np.array([(len(column), np.count_nonzero(column)) for column in known]).T
    mixed = (correct > 0) & (correct < sizes)
    # Free sampling rarely puts many pools at exactly the largest count of one class.
    at_quota = max(np.sum(mixed & (count == count.max())) for count in (correct, sizes - correct))
    return bool(at_quota >= max(20, mixed.sum() / 4))
