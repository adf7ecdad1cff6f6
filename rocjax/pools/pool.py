"""The pool type: one query with its responses. A data set is a sequence of pools."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rocjax.pools import display
from rocjax.pools.cells import BadValue
from rocjax.pools.lazy import LazyList
from rocjax.pools.step_fields import checked_fields, joined_steps
from rocjax.support.errors import InputError, suggest

Prompt = str | Sequence[Mapping[str, str]]
"""Plain text, or chat messages with `role` and `content`."""

COMPLETION_TOKENS = "completion_tokens"
PARALLEL_EXTRA = (COMPLETION_TOKENS, "cut_off")
"""The `extra` fields that hold a value for each response, and stay with it."""


@dataclasses.dataclass(frozen=True, eq=False)
class Pool:
    """One query and its K responses. The per-response fields run in parallel; any may be absent.

    Attributes:
        id: Names the query.
        prompt: What the generator was asked.
        reference: The correct answer, for grading.
        responses: K texts.
        answers: K final answers, for voting; None where a response has none.
        labels: [K] int8, 1 for a correct response and 0 for a wrong one.
        scores: A [K] float64 column for each verifier, by name.
        features: [K, D] float64.
        extra: Other fields of the row, which are written back unchanged.
        source: The file and row that the pool came from, for error messages.
        rewards: [K] float64, a graded reward for each response, in place of labels or beside them.
        steps: Each response's steps, as a list of texts. If there are no `responses`, each is
            its steps, joined by line breaks.
        step_labels: Each response's step labels: 1, 0, or None where a step has none.
        step_scores: For each verifier, by name, each response's step scores, with None for a step
            that a length limit cut off.
    """

    id: str
    prompt: Prompt | None = None
    reference: str | None = None
    responses: Sequence[str] | None = None
    answers: Sequence[str | None] | None = None
    labels: NDArray[np.int8] | None = None
    scores: Mapping[str, NDArray[np.float64]] = dataclasses.field(default_factory=dict)
    features: NDArray[np.float64] | None = None
    extra: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    source: str = ""
    rewards: NDArray[np.float64] | None = None
    steps: Sequence[Sequence[str]] | None = None
    step_labels: Sequence[Sequence[int | None]] | None = None
    step_scores: Mapping[str, Sequence[Sequence[float | None]]] = dataclasses.field(
        default_factory=dict
    )

    def __post_init__(self) -> None:
        def store(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if self.labels is not None:
            labels = self._numbers("labels", self.labels, ndim=1)
            if (bad := np.flatnonzero((labels != 0) & (labels != 1))).size:
                raise InputError(
                    f"{self.origin}: labels[{bad[0]}] is {labels[bad[0]]:g}, but a label is 0 or "
                    "1. Graded values belong in `rewards`."
                )
            store("labels", labels.astype(np.int8))
        if self.rewards is not None:
            store("rewards", self._numbers("rewards", self.rewards, ndim=1))
        if self.features is not None:
            store("features", self._numbers("features", self.features, ndim=2))
        store(
            "scores",
            {k: self._numbers(f"scores[{k!r}]", v, ndim=1) for k, v in self.scores.items()},
        )
        if self.steps is not None or self.step_labels is not None or self.step_scores:
            try:
                checked = checked_fields(self.steps, self.step_labels, self.step_scores)
            except BadValue as error:
                raise InputError(f"{self.origin}: {error}.") from None
            for name, value in checked.items():
                store(name, value)
        if self.responses is None and (steps := self.steps) is not None:
            texts = LazyList(lambda row: joined_steps(steps[row]), range(len(steps)))
            store("responses", texts if isinstance(steps, LazyList) else list(texts))
        lengths = self._lengths()
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {n}" for name, n in lengths.items())
            raise InputError(f"{self.origin}: the lists differ in length ({found}).")

    def _numbers(self, name: str, values: ArrayLike, *, ndim: int) -> NDArray[np.float64]:
        try:
            array = np.asarray(values, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            array = None
        if array is None or array.ndim != ndim:
            shape = "a list of numbers" if ndim == 1 else "equally long lists of numbers"
            raise InputError(f"{self.origin}: {name} must be {shape}.")
        if not np.isfinite(array).all():
            row = np.argwhere(~np.isfinite(array))[0][0]
            raise InputError(f"{self.origin}: {name}[{row}] is missing, NaN or infinite.")
        return array

    def _lengths(self) -> dict[str, int]:
        columns = {name: getattr(self, name) for name in _PARALLEL}
        columns |= {f"scores[{name!r}]": column for name, column in self.scores.items()}
        columns |= {f"step_scores[{name!r}]": rows for name, rows in self.step_scores.items()}
        return {name: len(column) for name, column in columns.items() if column is not None}

    def __len__(self) -> int:
        """The number of responses, K."""
        return next(iter(self._lengths().values()), 0)

    def __repr__(self) -> str:
        return display.summary(self)

    def _repr_html_(self) -> str:
        return display.table(self)

    @property
    def origin(self) -> str:
        """Where an error message says this pool is."""
        return f"{self.source} (query {self.id!r})" if self.source else f"query {self.id!r}"

    @property
    def prompt_text(self) -> str:
        """The prompt as plain text: messages are joined by line breaks."""
        return prompt_text(self.prompt)

    @property
    def tokens(self) -> NDArray[np.float64] | None:
        """[K] tokens that the generator wrote for each response, with NaN where that is unknown.

        They are stored as the list `completion_tokens` in `extra`. Without one, this is None.
        """
        counts = self.extra.get(COMPLETION_TOKENS)
        if not isinstance(counts, list | tuple):
            return None
        known = [0 if count is None else count for count in counts]
        array = self._numbers(COMPLETION_TOKENS, known, ndim=1)
        if len(array) != len(self) or (array < 0).any():
            raise InputError(
                f"{self.origin}: {COMPLETION_TOKENS} must have a count of 0 or more, or null, "
                f"for each of the {len(self)} responses."
            )
        return np.where([count is None for count in counts], np.nan, array)

    def need(self, field: str) -> Any:
        """Return a field, or raise an `InputError` that names the query if this pool lacks it.

        Args:
            field: An attribute's name, such as `labels` or `responses`.
        """
        value = getattr(self, field)
        if value is None:
            meant = "rewards" if field == "labels" else field
            if meant in ("rewards", "steps") and self.extra.get(meant) is not None:
                raise InputError(
                    f"{self.origin}: there is no {field!r} field, and it is needed here. The "
                    f"column {meant!r} does not have a usable entry for each response: --map "
                    f"{meant}={meant} says why, and --skip-incomplete leaves out any gaps."
                )
            graded = ", or grade the responses with --grade" if field == "labels" else ""
            raise InputError(
                f"{self.origin}: there is no {field!r} field, and it is needed here. "
                f"Name its column with --map {field}=COLUMN{graded}."
            )
        return value

    def column(self, name: str) -> NDArray[np.float64]:
        """Return a `[K]` score column, or raise an `InputError` if this pool lacks it.

        Args:
            name: The column's key in `scores`.
        """
        if name not in self.scores:
            raise InputError(
                f"{self.origin}: there is no score column {name!r}. {suggest(name, self.scores)}"
            )
        return self.scores[name]

    def with_scores(self, name: str, scores: ArrayLike) -> Self:
        """Return a copy of this pool with a score column added or replaced.

        Args:
            name: The column's key in `scores`.
            scores: `[K]` finite numbers, where higher is better.
        """
        return dataclasses.replace(self, scores={**self.scores, name: np.asarray(scores)})

    def take(self, rows: ArrayLike) -> Self:
        """Return the pool of the responses at these positions.

        Of the `extra` fields, it keeps only the lists `completion_tokens` and `cut_off`.

        Args:
            rows: Positions from 0, in the order wanted. A position may repeat. Or a `[K]` boolean
                mask, which is true for the responses to keep.
        """
        if (given := np.asarray(rows)).dtype == bool:
            if given.shape != (len(self),):
                raise InputError(
                    f"{self.origin}: the mask has shape {given.shape}, for {len(self)} responses."
                )
            given = np.flatnonzero(given)
        rows = given.astype(np.intp)
        columns = {
            name: take(column, rows)
            for name in _PARALLEL
            if (column := getattr(self, name)) is not None
        }
        scores = {name: column[rows] for name, column in self.scores.items()}
        extra = {
            name: take(column, rows)
            for name, column in parallel_extra(self.extra, len(self)).items()
        }
        step_scores = {name: take(column, rows) for name, column in self.step_scores.items()}
        return dataclasses.replace(
            self, scores=scores, step_scores=step_scores, extra=extra, **columns
        )


_PARALLEL = ("responses", "answers", "labels", "features", "rewards", "steps", "step_labels")


def prompt_text(prompt: Prompt | None) -> str:
    """Return a prompt as plain text: messages are joined by line breaks."""
    if prompt is None or isinstance(prompt, str):
        return prompt or ""
    contents = (message.get("content") or "" for message in prompt)
    return "\n".join(text if isinstance(text, str) else _text_of_parts(text) for text in contents)


def _text_of_parts(parts: Sequence[Any]) -> str:
    return "\n".join(part if isinstance(part, str) else part.get("text") or "" for part in parts)


def given_pool(
    prompt: Prompt | None, responses: Sequence[Any], columns: Sequence[str] | None
) -> Pool:
    """Return the pool of texts, or of rows of numbers: these score `columns`, or else features."""
    if isinstance(responses, str):
        raise InputError("responses must be a list, even of one response.")
    if all(isinstance(response, str) for response in responses):
        return Pool("given", prompt, responses=list(responses))
    pool = Pool("given", prompt, features=responses)  # type: ignore[arg-type]
    if not columns:
        return pool
    if (rows := pool.need("features")).shape[1] != len(columns):
        raise InputError(f"Each response needs these scores, in order: {columns}.")
    return Pool("given", scores=dict(zip(columns, rows.T, strict=True)))


def parallel_extra(extra: Mapping[str, Any], size: int) -> dict[str, Sequence[Any]]:
    """Return those `PARALLEL_EXTRA` fields that have a value for each of `size` responses."""
    return {
        name: column
        for name in PARALLEL_EXTRA
        if isinstance(column := extra.get(name), list | tuple) and len(column) == size
    }


def take(column: Any, rows: NDArray[np.intp]) -> Any:
    """Select rows from a sequence, or from anything that indexes like an array."""
    if isinstance(column, LazyList):
        return column.take(rows)
    return [column[i] for i in rows] if isinstance(column, Sequence) else column[rows]


def pad(
    columns: Sequence[ArrayLike], width: int | None = None
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Stack one column for each pool into `[queries, width]`; return it and its `where` mask."""
    arrays = [np.asarray(column) for column in columns]
    sizes = np.array([len(array) for array in arrays])
    where = np.arange(sizes.max() if width is None else width) < sizes[:, None]
    flat = np.concatenate(arrays)
    padded = np.zeros(where.shape + flat.shape[1:], flat.dtype)
    padded[where] = flat
    return padded, where


def distinct_responses(pool: Pool, columns: Sequence[str] = ()) -> tuple[Pool, NDArray[np.intp]]:
    """Return the pool without repeats in text and `columns`, and each response's place in it."""
    seen: dict[tuple[Any, ...], int] = {}
    keys = zip(pool.need("responses"), *map(pool.column, columns), strict=True)
    place = np.array([seen.setdefault(key, len(seen)) for key in keys])
    return pool.take(np.unique(place, return_index=True)[1]), place
