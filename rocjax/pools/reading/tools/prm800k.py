"""PRM800K's rows, each of which is one person's ratings along one solution."""

from typing import Any

from rocjax.pools.cells import BadValue, Row, as_object, as_steps, as_text, each, is_missing, naming
from rocjax.pools.reading.tools.stepwise import response_row
from rocjax.pools.reading.values import Reading
from rocjax.support.words import shown

_OUTCOMES = {"solution": 1, "found_error": 0}
_UNFINISHED = ("give_up", "bad_problem")
_CHECKS = ("is_quality_control_question", "is_initial_screening_question")
_RATINGS = {1: 1, 0: 1, -1: 0}  # A neutral step makes no progress, but is not wrong.
_ANSWER = "# Answer\n"

_Step = tuple[str, int | None]


def derive(row: Row, reading: Reading) -> list[Row]:
    """Return the solution that the labeller followed, or no row if it has no verdict."""
    question, label = as_object(row["question"]), as_object(row["label"])
    reason = label.get("finish_reason")
    if reason in _UNFINISHED:
        reading.note("the labeller gave up or found the problem broken, so it is left out.")
        return []
    if any(str(row.get(name)).casefold() == "true" for name in _CHECKS):
        reading.note("the solution was a test for all labellers, so it is left out.")
        return []
    if not isinstance(reason, str) or reason not in _OUTCOMES:
        known = ", ".join([*_OUTCOMES, *_UNFINISHED])
        raise BadValue(f"label.finish_reason is {shown(reason)}, not one of {known}")
    with naming("label.steps"):
        rated = each(as_object, label.get("steps"))
    if is_missing(generated := question.get("pre_generated_steps")):
        steps = _chosen(rated, reading)
    else:
        with naming("question.pre_generated_steps"):
            steps = _generated(as_steps(generated), rated, reading)
    derived = response_row([text for text, _ in steps], [verdict for _, verdict in steps])
    _, marker, stated = steps[-1][0].rpartition(_ANSWER)
    answer = question.get("pre_generated_answer") or (stated.strip() if marker else None)
    return [derived | {"verdict": _OUTCOMES[reason], "stated_answer": answer}]


def _completions(step: dict[str, Any], reading: Reading) -> list[_Step]:
    with naming("a step's completions"):
        completions = each(_completion, step.get("completions") or [])
    if len(completions) > 1:
        reading.note("a step has rated alternatives that lead nowhere. They are left out.")
    return completions


def _completion(value: Any) -> _Step:
    completion = as_object(value)
    rating: Any = completion.get("rating")
    if not is_missing(rating) and rating not in tuple(_RATINGS):
        raise BadValue(f"has the rating {shown(rating)}, not -1, 0 or 1")
    return as_text(completion.get("text")), None if is_missing(rating) else _RATINGS[rating]


def _choice(step: dict[str, Any], completions: list[_Step]) -> _Step | None:
    chosen: Any = step.get("chosen_completion")
    if is_missing(chosen):
        return None
    if chosen not in range(len(completions)):
        raise BadValue(f"a chosen_completion is {shown(chosen)}, which its step does not have")
    return completions[int(chosen)]


def _chosen(rated: list[dict[str, Any]], reading: Reading) -> list[_Step]:
    """In phase 1, the labeller chose each step among several, or wrote it."""
    steps: list[_Step] = []
    for step in rated:
        completions, written = _completions(step, reading), step.get("human_completion")
        if choice := _choice(step, completions):
            steps.append(choice)
        elif not is_missing(written):
            reading.note("the labeller wrote a step, which counts as correct.")
            with naming("a step's human_completion"):
                text = written if isinstance(written, str) else _completion(written)[0]
            steps.append((text, 1))
        else:
            return steps + [completion for completion in completions if completion[1] == 0][:1]
    return steps


def _generated(texts: list[str], rated: list[dict[str, Any]], reading: Reading) -> list[_Step]:
    """In phase 2, the solution was written first, and rated up to its first error."""
    labels: list[int | None] = [None] * len(texts)
    for position, (text, step) in enumerate(zip(texts, rated, strict=False)):
        completions = _completions(step, reading)
        ratings = [label for rated_text, label in completions if rated_text.strip() == text.strip()]
        if completions and not ratings:
            reading.note(
                "the rated steps depart from the solution, whose later steps get no label."
            )
        labels[position] = ratings[0] if ratings else None
        choice = _choice(step, completions)
        if choice is None or choice[0].strip() != text.strip():
            break
    return list(zip(texts, labels, strict=True))
