"""The rules for a pool's steps, step labels and step scores."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rocjax.pools.cells import BadValue, as_steps, each, naming
from rocjax.pools.lazy import LazyList
from rocjax.support.words import counted, shown

_NUMBER = (int, float, np.integer, np.floating, np.bool_)


def joined_steps(steps: Iterable[str]) -> str:
    """The text of a response that is stored only as its steps."""
    return "\n".join(steps)


def _label(value: Any) -> int | None:
    if value is not None and not (isinstance(value, _NUMBER) and value in (0, 1)):
        raise BadValue(f"is {shown(value)}, but a step's label is 1, 0 or null")
    return None if value is None else int(value)


def _score(value: Any) -> float | None:
    if value is not None and not (isinstance(value, _NUMBER) and math.isfinite(value)):
        raise BadValue(f"is {shown(value)}, but a step's score is a finite number or null")
    return None if value is None else float(value)


def check_counts(name: str, column: Sequence[Any], steps: Sequence[Any], *, wide: bool) -> None:
    """Stop unless each response has one entry for each step. A `wide` row has several responses."""
    for response, (entries, texts) in enumerate(zip(column, steps, strict=False)):
        if len(entries) != len(texts):
            raise BadValue(
                f"{name}{f'[{response}]' if wide else ''} has "
                f"{counted(len(entries), 'entry', 'entries')}, but the response has "
                f"{counted(len(texts), 'step', 'steps')}"
            )


def checked_fields(steps: Any, labels: Any, scores: Mapping[str, Any]) -> dict[str, Any]:
    """Return the three fields of a pool by name, with plain lists, or raise `BadValue`."""
    # The reader has checked the steps that are read on demand.
    if is_held := not isinstance(steps, LazyList | None):
        with naming("steps"):
            steps = each(as_steps, steps)

    def checked(name: str, column: Any, convert: Callable[[Any], Any]) -> list[Any]:
        with naming(name):
            column = each(lambda entries: each(convert, entries), column)
        check_counts(name, column, steps if is_held else (), wide=True)
        return column

    return {
        "steps": steps,
        "step_labels": None if labels is None else checked("step_labels", labels, _label),
        "step_scores": {k: checked(f"step_scores[{k!r}]", v, _score) for k, v in scores.items()},
    }
