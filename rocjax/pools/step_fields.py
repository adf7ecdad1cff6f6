"""The rules for a pool's steps, step labels and step scores."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rocjax.pools.lazy import LazyList
from rocjax.support.words import counted, shown

_NUMBER = (int, float, np.integer, np.floating, np.bool_)


class BadSteps(Exception):
    """A step field cannot be used. The message names the field, the response and the cause."""


def joined_steps(steps: Iterable[str]) -> str:
    """The text of a response that is stored only as its steps."""
    return "\n".join(steps)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise BadSteps("a step is text")
    return value


def _label(value: Any) -> int | None:
    if value is not None and not (isinstance(value, _NUMBER) and value in (0, 1)):
        raise BadSteps("a step's label is 1, 0 or null")
    return None if value is None else int(value)


def _score(value: Any) -> float | None:
    if value is not None and not (isinstance(value, _NUMBER) and math.isfinite(value)):
        raise BadSteps("a step's score is a finite number or null")
    return None if value is None else float(value)


def _as_list(name: str, value: Any) -> Sequence[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str) or not isinstance(value, Sequence):
        raise BadSteps(f"{name} is {shown(value)}, but it must be a list")
    return value


def _checked(name: str, column: Any, check: Callable[[Any], Any]) -> list[list[Any]]:
    lists: list[list[Any]] = []
    for response, entries in enumerate(_as_list(name, column)):
        lists.append([])
        for step, entry in enumerate(_as_list(f"{name}[{response}]", entries)):
            try:
                lists[-1].append(check(entry))
            except BadSteps as rule:
                raise BadSteps(
                    f"{name}[{response}][{step}] is {shown(entry)}, but {rule}"
                ) from None
    return lists


def check_counts(name: str, column: Sequence[Any], steps: Sequence[Any], *, wide: bool) -> None:
    """Stop unless each response has one entry for each step. A `wide` row has several responses."""
    for response, (entries, texts) in enumerate(zip(column, steps, strict=False)):
        if len(entries) != len(texts):
            raise BadSteps(
                f"{name}{f'[{response}]' if wide else ''} has "
                f"{counted(len(entries), 'entry', 'entries')}, but the response has "
                f"{counted(len(texts), 'step', 'steps')}"
            )


def checked_fields(steps: Any, labels: Any, scores: Mapping[str, Any]) -> dict[str, Any]:
    """Return the three fields of a pool by name, with plain lists, or raise `BadSteps`."""
    # The reader has checked the steps that are read on demand.
    is_held = steps is not None and not isinstance(steps, LazyList)
    if is_held:
        steps = _checked("steps", steps, _text)
    labels = None if labels is None else _checked("step_labels", labels, _label)
    scores = {key: _checked(f"step_scores[{key!r}]", own, _score) for key, own in scores.items()}
    if is_held:
        check_counts("step_labels", labels or (), steps, wide=True)
        for key, own in scores.items():
            check_counts(f"step_scores[{key!r}]", own, steps, wide=True)
    return {"steps": steps, "step_labels": labels, "step_scores": scores}
