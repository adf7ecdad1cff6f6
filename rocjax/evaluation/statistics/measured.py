"""Pools as they are measured: with the target in place, and without the responses' text."""

import dataclasses
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rocjax.pools import Pool
from rocjax.pools.lazy import LazyList
from rocjax.pools.pool import PARALLEL_EXTRA
from rocjax.pools.targets import Target
from rocjax.support.errors import InputError

_KEPT_EXTRA = (*PARALLEL_EXTRA, "score_notes")
_LISTS = (list, tuple, np.ndarray, LazyList)
_SAMPLED_POOLS = 20  # in which the responses' fields are looked for
_LONGEST_NAME = 100  # characters of a value that is a name, and no text

LENGTH = "length in characters"


@dataclasses.dataclass(frozen=True, eq=False)
class MeasuredPool(Pool):
    """A pool whose responses are hashes, which still tell which of them are equal.

    A graded target stands in `rewards`. Then `labels` marks the rewards that reach a threshold, or
    is None without one. Any other target stands in `labels`.

    Attributes:
        true_labels: The pool's own labels, whatever the target is.
        characters: The length of all its responses together.
        fields: Its value of each field by which queries are grouped.
        traits: `[K]` for the responses' length and each of their fields: numbers, or else names.
    """

    true_labels: NDArray[np.int8] | None = None
    characters: int = 0
    fields: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    traits: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def graded(self) -> bool:
        """Whether the target is a real number."""
        return self.rewards is not None

    @property
    def values(self) -> NDArray[Any]:
        """`[K]`, the target."""
        return self.need("rewards" if self.graded else "labels")

    def take(self, rows: ArrayLike) -> Self:
        """Return the pool of the responses at these positions."""
        truth = None if self.true_labels is None else self.true_labels[np.asarray(rows)]
        traits = {name: column[np.asarray(rows)] for name, column in self.traits.items()}
        return dataclasses.replace(super().take(rows), true_labels=truth, traits=traits)


MeasuredPools = Sequence[MeasuredPool]


def measured_pools(
    pools: Sequence[Pool],
    target: Target,
    reward_threshold: float | None = None,
    fields: Callable[[Pool], Mapping[str, Any]] = lambda pool: {},
) -> list[MeasuredPool]:
    """Read each pool once, and keep only what an evaluation needs of it."""
    traits = response_fields(pools)
    return [_measured(pool, target, reward_threshold, fields(pool), traits) for pool in pools]


def response_fields(pools: Sequence[Pool]) -> list[str]:
    """The `extra` lists that hold a number for each response, or a name that repeats."""
    values: dict[str, list[np.ndarray]] = {}
    for pool in (pools[index] for index in range(min(len(pools), _SAMPLED_POOLS))):
        for field, column in pool.extra.items():
            if isinstance(column, _LISTS) and (trait := _trait(column, len(pool))) is not None:
                values.setdefault(field, []).append(trait)
    sampled = {field: np.concatenate(columns) for field, columns in values.items()}
    return [f for f, v in sampled.items() if v.dtype != object or len(set(v)) <= len(v) / 2]


def _trait(column: Any, size: int) -> np.ndarray | None:
    """A field as `[size]` numbers or names. One value stands for all responses of its pool."""
    values: list[Any] = list(column) if isinstance(column, _LISTS) else [column] * size
    if len(values) != size or any(isinstance(value, (Mapping, *_LISTS)) for value in values):
        return None
    numeric = all(isinstance(v, int | float | np.number) and type(v) is not bool for v in values)
    if numeric and all(abs(value) < 1e100 for value in values):
        return np.array(values, float)
    names = [sys.intern(str(value)) for value in values]
    return np.array(names, object) if max(map(len, names)) <= _LONGEST_NAME else None


def labels_from_steps(pool: Pool) -> bool:
    """Whether the pool has only step labels to say which responses are correct."""
    return pool.labels is None and pool.step_labels is not None


def target_values(pool: Pool, target: Target) -> NDArray[Any]:
    """The target's values. With step labels alone, a response is correct if all its steps are."""
    if target.kind == "labels" and labels_from_steps(pool):
        steps = pool.need("step_labels")
        if all(0 in labels or (labels and None not in labels) for labels in steps):
            return np.array([0 not in labels for labels in steps], np.int8)
    return target.values(pool)


def _measured(
    pool: Pool,
    target: Target,
    reward_threshold: float | None,
    fields: Mapping[str, Any],
    traits: Sequence[str],
) -> MeasuredPool:
    if not len(values := target_values(pool, target)):
        raise InputError(f"{pool.origin}: there are no responses. Leave this query out.")
    labels = None if target.graded else values
    if target.graded and reward_threshold is not None:
        labels = values >= reward_threshold
    hashes, characters = None, 0
    columns = {field: _trait(pool.extra.get(field), len(pool)) for field in traits}
    if pool.responses is not None:
        found = np.array([(hash(text), len(text)) for text in pool.responses], np.int64)
        hashes, characters = LazyList(hex, found[:, 0].copy()), int(found[:, 1].sum())
        columns = {LENGTH: found[:, 1].astype(np.float32)} | columns
    named_by_features = hashes is None and not pool.prompt_text.strip()
    return MeasuredPool(
        pool.id,
        pool.prompt,
        pool.reference,
        hashes,
        pool.answers,
        labels,
        pool.scores,
        pool.features if named_by_features else None,
        {name: pool.extra[name] for name in _KEPT_EXTRA if name in pool.extra},
        pool.source,
        rewards=values if target.graded else None,
        step_labels=pool.step_labels,
        step_scores=pool.step_scores,
        true_labels=pool.labels,
        characters=characters,
        fields=fields,
        traits={name: column for name, column in columns.items() if column is not None},
    )
