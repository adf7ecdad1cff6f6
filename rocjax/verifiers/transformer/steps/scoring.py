"""From the last layer at the ends of steps to step scores, a response's score and a step loss."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.sharding import Mesh
from numpy.typing import NDArray

from rocjax.pools.pool import Pool
from rocjax.verifiers.base import MicroBatch, Stage
from rocjax.verifiers.step_verifier import StepScores, StepVerifier
from rocjax.verifiers.transformer.layers import LayerConfig, Norm, pooled_columns
from rocjax.verifiers.transformer.packing import Rows
from rocjax.verifiers.transformer.pretrained.weights import Weights
from rocjax.verifiers.transformer.scoring import Head, backbone_stages
from rocjax.verifiers.transformer.steps.text import UNLABELLED, StepReader, StepTokens
from rocjax.verifiers.transformer.text.reader import Tokens
from rocjax.verifiers.transformer.verifier import Blueprint, TunedTransformer

SOFT_MINIMUM = 0.25
"""The temperature of the smooth minimum of n log-odds, which is at most this × log n too low."""

_OTHER = -2  # marks a place beyond the last step of a text
_EXCLUDED = -1e30  # has no weight in a log-sum-exp, and unlike −∞ gives a finite gradient
_TOKENS_PER_STEP = 4  # Rows with shorter steps are rare, and get a shape of their own.
_MIN_STEPS = 32  # for each text; longer texts take four times as many, and so a shape of their own
_EXACT = {"min": np.min, "product": np.prod, "mean": np.mean, "last": lambda p, axis: p[-1]}


class StepRows(NamedTuple):
    """The fields of `Rows`, in which `pooled` is `[rows, reads]`: the columns that end a step.

    Attributes:
        steps: `[rows, slots, steps]`, the place in `pooled` of each of a text's steps.
        marks: Their labels or `UNLABELLED`. Texts that begin alike share those steps' columns, but
            each has its own labels.
    """

    ids: Any
    positions: Any
    types: Any
    first: Any
    last: Any
    pooled: Any
    steps: Any
    marks: Any


def with_steps(micro: MicroBatch, items: Sequence[StepTokens]) -> MicroBatch:
    """Turn the `Rows` of packed `items` into `StepRows`."""
    rows: Rows = micro.inputs
    index, width = micro.index, rows.ids.shape[1]
    most = _MIN_STEPS
    while most < max(len(items[at].ends) for at in index[index >= 0]):
        most *= 4
    columns, marks = (
        np.zeros((*index.shape, most), np.int32),
        np.full((*index.shape, most), _OTHER, np.int8),
    )
    is_end = np.zeros(rows.ids.shape, bool)
    for row, slot in np.argwhere(index >= 0):
        item, last = items[index[row, slot]], rows.pooled[row, slot]
        ends = np.flatnonzero((rows.first[row] <= last) & (last <= rows.last[row]))[item.ends]
        columns[row, slot, : len(ends)], marks[row, slot, : len(ends)] = ends, item.labels
        is_end[row, ends] = True
    reads = width // _TOKENS_PER_STEP
    reads = reads if is_end.sum(1).max() <= reads else width
    pooled = np.argsort(~is_end, axis=1, kind="stable")[:, :reads].astype(np.int32)
    places = np.maximum(is_end.cumsum(1, np.int32) - 1, 0)
    steps = np.stack([place[column] for place, column in zip(places, columns, strict=True)])
    return MicroBatch(StepRows(*rows[:5], pooled, steps, marks), index)


def smooth_score(logits: Array, where: Array, reduce: str) -> Array:
    """Return the log-odds of the steps' combined probability, or 0 without any step.

    The steps lie in order along the last axis. Only the minimum differs from its exact value.
    """

    def log_sum(values: Array) -> Array:
        return jax.nn.logsumexp(jnp.where(where, values, _EXCLUDED), axis=-1)

    right, wrong = jnp.where(where, jax.nn.log_sigmoid(logits), 0), jax.nn.log_sigmoid(-logits)
    if reduce == "min":
        score = -SOFT_MINIMUM * log_sum(-logits / SOFT_MINIMUM)
    elif reduce == "product":
        # One minus the product is the sum, over steps, of the chance that it is the first wrong.
        score = right.sum(-1) - log_sum(wrong + right.cumsum(-1) - right)
    elif reduce == "mean":
        score = log_sum(right) - log_sum(wrong)
    else:
        is_last = where & (where.cumsum(-1) == where.sum(-1, keepdims=True))
        score = jnp.where(is_last, logits, 0).sum(-1)
    return jnp.where(where.any(-1), score, 0)


class _StepStage(nnx.Module):
    """Gives `[rows, reads, heads]` logits, or with `reduce` the outputs that the losses read."""

    def __init__(
        self, norm: Norm, head: Head, config: LayerConfig, reduce: str | None, *, shortcut: bool
    ) -> None:
        self.norm, self.head = norm, head
        self.config, self.reduce, self.shortcut = config, reduce, shortcut

    def __call__(self, x: Array, rows: StepRows, key: Array | None) -> Array:
        vectors = self.norm(x if self.shortcut else pooled_columns(x, rows), self.config)
        logits = self.head(vectors, self.config.mesh, auxiliary=False)
        if self.reduce is None:
            return logits
        # [rows, slots, heads, steps]
        logits = jax.vmap(lambda row, steps: row[steps])(logits, rows.steps).swapaxes(2, 3)
        marks = jnp.asarray(rows.marks)[:, :, None]  # [rows, slots, 1, steps]
        scores = smooth_score(logits, marks != _OTHER, self.reduce)
        losses = jax.nn.softplus(jnp.where(marks == 1, -logits, logits))
        labelled = marks > UNLABELLED
        loss = jnp.where(labelled, losses, 0).sum(-1).mean(-1, keepdims=True)
        return jnp.concatenate([scores, loss, labelled.sum(-1, jnp.float32)], axis=-1)


class StepTransformer(TunedTransformer, StepVerifier):
    """A decoder whose linear head gives the log-odds that a step is correct, at the step's end."""

    def __init__(self, blueprint: Blueprint, weights: Weights, seed: int) -> None:
        super().__init__(blueprint, weights, seed)
        self.auxiliary_outputs = ("step_loss", "labelled_steps")

    @property
    def reader(self) -> StepReader:
        assert isinstance(self.blueprint.reader, StepReader)
        return self.blueprint.reader

    def steps_of(self, pool: Pool) -> Sequence[Sequence[str]]:
        return self.reader.steps_of(pool)

    def distinct_responses(self, pool: Pool) -> tuple[Pool, NDArray[np.intp]]:
        seen: dict[Hashable, int] = {}
        keys = self.reader.labelled_steps(pool)
        place = np.array([seen.setdefault(key, len(seen)) for key in keys], np.intp)
        return pool.take(np.unique(place, return_index=True)[1]), place

    def collate_for(self, encoded: Sequence[Sequence[Any]], devices: int) -> Iterator[MicroBatch]:
        items = [item for pool in encoded for item in pool]
        texts = [[Tokens(item.ids) for item in pool] for pool in encoded]
        return (with_steps(micro, items) for micro in super().collate_for(texts, devices))

    def split_stages(self, mesh: Mesh | None, auxiliary: bool) -> list[Stage]:
        stages, shortcut = backbone_stages(self.backbone, mesh, all_tokens=False)
        config = dataclasses.replace(self.backbone.config, mesh=mesh)
        reduce = self.blueprint.options.step_reduce if auxiliary else None
        last = _StepStage(self.backbone.norm, self.head, config, reduce, shortcut=shortcut)
        places = {"norm": ("backbone", "norm"), "head": ("head",)}
        return [*stages, Stage(last, places)]

    def step_scores(
        self, items: Sequence[StepTokens], micro: MicroBatch, output: NDArray[Any]
    ) -> Iterator[tuple[int, StepScores]]:
        logits = output.astype(np.float64)
        # An infinite logit must not pass for a certain step.
        chances = np.where(np.isfinite(logits), np.exp(-np.logaddexp(0, -logits)), np.nan)
        combine: Any = _EXACT[self.blueprint.options.step_reduce]
        for row, slot in np.argwhere(micro.index >= 0):
            item = items[at := int(micro.index[row, slot])]
            read = chances[row, micro.inputs.steps[row, slot, : len(item.ends)]]
            steps = np.full((item.steps, read.shape[1]), np.nan)
            steps[: item.scored] = read[: item.scored]
            yield at, StepScores(np.where(np.isnan(read).any(0), np.nan, combine(read, 0)), steps)

    def truncated(self, encoded: Sequence[Any]) -> int:
        return 0  # `cut_steps` counts what is lost.

    def shortened_by_template(self, encoded: Sequence[Any]) -> int:
        return 0

    def cut_steps(self, encoded: Sequence[StepTokens]) -> tuple[int, int]:
        total = sum(item.steps for item in encoded)
        return total - sum(item.scored for item in encoded), total
