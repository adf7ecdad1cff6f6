"""Task presets: how a data set's rows become questions, worked examples and labels."""

import dataclasses
import random
import re
from collections.abc import Callable

from rocjax.pools import Pool
from rocjax.pools.cells import column_key, is_missing
from rocjax.support.errors import InputError, check_known


def _field(pool: Pool, *names: str) -> str | None:
    """The first of these other columns that the row has."""
    cells = {column_key(name): value for name, value in pool.extra.items()}
    return next((str(cells[name]) for name in names if not is_missing(cells.get(name))), None)


def _solution(pool: Pool) -> str:
    solution = _field(pool, "solution") or pool.reference
    if solution is None:
        raise InputError(f"{pool.origin}: an example needs a `solution` or an `answer`.")
    return solution


def _gsm8k_question(pool: Pool) -> Pool:
    """GSM8K's `answer` is a worked solution, whose last line is `#### number`."""
    if pool.reference is None or "####" not in pool.reference:
        return pool
    reference = pool.reference.rpartition("####")[2].strip()
    extra = {"solution": pool.reference, **pool.extra}
    return dataclasses.replace(pool, reference=reference, extra=extra)


def _gsm8k_solution(pool: Pool) -> str:
    # The data set's <<2*3=6>> notes were written for a calculator, not for a reader.
    worked = re.sub(r"<<[^<>]*>>", "", _solution(pool))
    if "####" in worked or pool.reference is None:
        return worked
    return f"#### {worked}" if worked == pool.reference else f"{worked}\n#### {pool.reference}"


def _math_solution(pool: Pool) -> str:
    worked = _solution(pool)
    if "\\boxed" in worked or pool.reference is None:
        return worked
    boxed = f"$\\boxed{{{pool.reference}}}$"
    return boxed if worked == pool.reference else f"{worked}\n{boxed}"


def _gpqa_question(pool: Pool) -> Pool:
    """Letter the options, in an order that depends on the question alone."""
    if pool.reference is not None:
        return pool  # the options are in the prompt already
    names = ["correct_answer", *(f"incorrect_answer_{i}" for i in (1, 2, 3))]
    options = [(_field(pool, name) or "").strip() for name in names]
    if not all(options):
        raise InputError(
            f"{pool.origin}: a GPQA question needs the columns Correct Answer and Incorrect "
            "Answer 1 to 3, or else a letter as its `answer`."
        )
    order = random.Random(pool.prompt_text.encode(errors="replace")).sample(range(4), 4)
    listed = "\n".join(f"({letter}) {options[i]}" for letter, i in zip("ABCD", order, strict=True))
    explanation = _field(pool, "explanation")
    return dataclasses.replace(
        pool,
        prompt=f"{pool.prompt_text.strip()}\n\n{listed}",
        reference="ABCD"[order.index(0)],
        extra={"solution": explanation} if explanation else {},
    )


def _gpqa_solution(pool: Pool) -> str:
    return f"{_field(pool, 'solution') or ''}\nAnswer: ({pool.reference})".strip()


def _humaneval_question(pool: Pool) -> Pool:
    """Leave the tests behind: they are large, and evalplus has its own copy."""
    body = _field(pool, "canonical_solution")
    solution = _field(pool, "solution") if body is None else pool.prompt_text + body
    return dataclasses.replace(pool, extra={"solution": solution} if solution else {})


def _humaneval_solution(pool: Pool) -> str:
    return f"```python\n{_solution(pool).strip()}\n```"


@dataclasses.dataclass(frozen=True)
class Task:
    """A preset.

    Attributes:
        instruction: The system message.
        grader: The grader of the responses; None leaves them unlabelled.
        question: Turns a row into the question that is asked and stored.
        solution: Writes such a question's worked answer, to show it as an example.
    """

    instruction: str | None = None
    grader: str | None = None
    question: Callable[[Pool], Pool] = lambda pool: pool
    solution: Callable[[Pool], str] = _solution


TASKS = {
    "plain": Task(),
    "gsm8k": Task(
        "Work out the word problem, showing each calculation. On the last line write #### and "
        "then the result as a bare number.",
        "number",
        _gsm8k_question,
        _gsm8k_solution,
    ),
    "math500": Task(
        "Work out the mathematics problem and show how you get there. Close with the result in "
        "its simplest form, written in LaTeX as \\boxed{result}.",
        "math",
        solution=_math_solution,
    ),
    "gpqa": Task(
        "Exactly one of the lettered options answers the science question. Weigh them, then "
        "write your pick on the last line in the form Answer: (X).",
        "choice",
        _gpqa_question,
        _gpqa_solution,
    ),
    "humaneval+": Task(
        "Write the Python function that the signature and docstring describe. Give the whole "
        "function and its imports in one fenced code block, with no tests or example calls.",
        None,
        _humaneval_question,
        _humaneval_solution,
    ),
}


def find_task(name: str) -> Task:
    """Return the preset of this name."""
    check_known(name, TASKS, f"There is no task {name!r}.")
    return TASKS[name]
