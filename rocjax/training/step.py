"""The exact gradient of one batch, in memory that is bounded at any pool size.

The objective couples all responses of a pool, so gradients of micro-batches' own losses would not
add up to it. Instead the step scores a pool's micro-batches, differentiates the loss by the scores
alone, and pushes those cotangents back through each micro-batch. One whose activations did not fit
the budget runs forward again, with the dropout that it had.

Scores and cotangents stay on the devices, so the host does not wait for them within a step.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import NDArray

from rocjax.support.devices.memory import GB
from rocjax.support.devices.mesh import Devices, replicate
from rocjax.support.errors import InputError
from rocjax.training import schedule
from rocjax.training.batches import Batch
from rocjax.training.config import ResolvedConfig
from rocjax.training.loss import Loss, Mix, loss_and_cotangents
from rocjax.training.passes import Round, plan_passes
from rocjax.training.sampled import sample_cotangents, subset
from rocjax.verifiers.base import MicroBatch
from rocjax.verifiers.execution.network import (
    Keep,
    KeyData,
    Network,
    Residuals,
    Weights,
    check_indices,
)
from rocjax.verifiers.options import CUSTOM


class Diverged(InputError):
    """Training met a value that is not finite."""


class _Totals(NamedTuple):
    """What the rounds so far have found. The arrays have a row for each distinct item."""

    scores: Any
    cotangents: Any
    loss: Any


class _Targets(NamedTuple):
    """The fields of a `Batch` that the loss reads."""

    item_of: Any
    labels: Any
    where: Any
    rewards: Any
    answers: Any


class Findings(NamedTuple):
    """A batch's scores and loss, which the devices may still be computing."""

    totals: _Totals
    batch: Batch
    devices: Devices

    def loss(self) -> float:
        """Wait for the loss. Raise `Diverged` if anything that led to it is not finite."""
        totals = self.devices.fetch(self.totals)
        _check_finite(totals, self.batch)
        return float(totals.loss)


def gradient(
    network: Network,
    weights: Weights,
    batch: Batch,
    loss: Loss,
    config: ResolvedConfig,
    step: int,
    *,
    position: float | None = None,
    reference: Array | None = None,
) -> tuple[Findings, Weights]:
    """Start computing the batch's loss and its gradient.

    `position` is where the schedules stand, if not at `step`. `reference` has the starting model's
    log-probability of each training item.
    """
    check_indices([micro.index for micro in batch.micro_batches], sum(map(len, batch.items)))
    devices, passes = network.devices, _Passes(network, network.gather(weights), config, step)
    network.compile_ahead(passes.weights, batch.micro_batches, passes.keys(0), passes.keep)
    sums = network.zero_sums(weights)
    rounds, kept = passes.plan(batch, loss)
    totals = devices.run(_start, devices.mesh, batch.where.size, network.outputs)
    mix = schedule.mix(config, step if position is None else position)
    if reference is not None and loss.has_reference:
        reference = devices.run(_take_scores, devices.mesh, reference, batch.sources, batch.where)
    else:
        reference = None
    residuals: dict[int, list[Residuals]] = {}
    for forward, pools, backward in rounds:
        for number in forward:
            micro = batch.micro_batches[number]
            scores, residuals[number] = passes.forward(micro, number, keep=number in kept)
            totals = devices.run(_add_scores, devices.mesh, totals, scores, passes.index(micro))
        # Masking the other pools keeps one shape, so the loss compiles once.
        where = batch.where & pools[:, None]
        targets = _Targets(
            batch.item_of, batch.labels.astype("f4"), where, batch.rewards, batch.answers
        )
        share = np.float32(pools.mean())
        totals = devices.run(_add_loss, devices.mesh, loss, totals, targets, share, mix, reference)
        for number in backward:
            micro = batch.micro_batches[number]
            passes.backward(micro, number, residuals.pop(number), totals.cotangents, sums)

    if config.backward_share < 1:
        totals = devices.fetch(totals)  # The host draws the sample, so here it must wait.
        _check_finite(totals, batch)
        rng = np.random.default_rng([config.seed, 2, step])
        cotangents = totals.cotangents[: sum(map(len, batch.items))]
        chosen, weighted = sample_cotangents(cotangents, config.backward_share, rng)
        # The padding keeps the shape, and so the compiled programs, of every other step.
        weighted = np.pad(weighted, [(0, batch.where.size - len(weighted)), (0, 0)])
        items = subset(batch.items, chosen)
        for number, micro in enumerate(
            network.model(weights).collate_for(items, devices.mesh.size)
        ):
            passes.backward(micro, number, [], weighted, sums)
    del passes  # Its copy of the weights leaves its memory to the gradient.
    return Findings(totals, batch, devices), network.reduce(sums)


@dataclasses.dataclass(frozen=True)
class _Passes:
    """The passes of one step over single micro-batches, which are known by their number."""

    network: Network
    weights: Weights
    config: ResolvedConfig
    step: int

    @property
    def keep(self) -> Keep:
        return "inputs" if self.config.remat else "activations"

    def plan(self, batch: Batch, loss: Loss) -> tuple[list[Round], set[int]]:
        config, count = self.config, len(batch.micro_batches)
        if config.backward_share < 1:
            return [Round(range(count), np.ones(len(batch.pools), bool), [])], set()
        pool_of = np.repeat(np.arange(len(batch.items)), list(map(len, batch.items)))
        members, sizes, keys = np.zeros((count, len(batch.pools)), bool), [], self.keys(0)
        for is_member, micro in zip(members, batch.micro_batches, strict=True):
            is_member[pool_of[micro.index[micro.index >= 0]]] = True
            sizes.append(self.network.kept_bytes(self.weights, micro, keys, self.keep))
        budget = (config.activation_gb or 0) * GB
        return plan_passes(members, sizes, budget, coupled=loss.couples_pools)

    def forward(
        self, micro: MicroBatch, number: int, *, keep: bool
    ) -> tuple[Array, list[Residuals]]:
        kept = self.keep if keep else "nothing"
        scores, residuals = self.network.forward(self.weights, micro, self.keys(number), kept)
        self.network.devices.limit_queue(scores)
        return scores, residuals

    def backward(
        self,
        micro: MicroBatch,
        number: int,
        residuals: list[Residuals],
        cotangents: Any,
        sums: Weights,
    ) -> None:
        devices = self.network.devices
        of_scores = devices.run(_take_cotangents, devices.mesh, cotangents, self.index(micro))
        residuals = residuals or self.forward(micro, number, keep=True)[1]
        self.network.backward(residuals, of_scores, sums)

    def index(self, micro: MicroBatch) -> NDArray[np.int32]:
        """The micro-batch's index, with as many rows as its scores."""
        return self.network.devices.pad_rows(micro.index, mode="constant", constant_values=-1)

    def keys(self, number: int) -> KeyData:
        """A dropout key for each stage. Without any, training shares validation's programs."""
        if not self.config.dropout and self.config.model != CUSTOM:
            return None
        seeds = np.random.SeedSequence([self.config.seed, 3, self.step, number])
        words = seeds.generate_state(2 * len(self.network.calls), np.uint32)
        return np.asarray(words, np.uint32).reshape(-1, 2)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _start(mesh: Mesh, items: int, outputs: int) -> _Totals:
    zeros = jnp.zeros((items, outputs), jnp.float32)
    return replicate(mesh, _Totals(zeros, zeros, jnp.zeros((), jnp.float32)))


@functools.partial(jax.jit, static_argnums=0)
def _add_scores(mesh: Mesh, totals: _Totals, scores: Array, index: Array) -> _Totals:
    places = jnp.where(index >= 0, index, len(totals.scores))
    return replicate(
        mesh, totals._replace(scores=totals.scores.at[places].set(scores, mode="drop"))
    )


@functools.partial(jax.jit, static_argnums=0)
def _take_scores(mesh: Mesh, scores: Array, item_of: Array, where: Array) -> Array:
    return replicate(mesh, jnp.where(where[..., None], scores[item_of], 0))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _add_loss(
    mesh: Mesh,
    loss: Loss,
    totals: _Totals,
    pools: _Targets,
    share: Array,
    mix: Mix,
    reference: Array | None,
) -> _Totals:
    """Add these pools' `share` of the loss, and its gradient by their scores."""
    item_of, labels, where, rewards, answers = pools
    pooled = _take_scores(mesh, totals.scores, item_of, where)
    value, grads = loss_and_cotangents(
        loss, pooled, labels, where, mix, reference, rewards, answers
    )
    cotangents = totals.cotangents.at[item_of].add(jnp.where(where[..., None], share * grads, 0))
    return replicate(mesh, _Totals(totals.scores, cotangents, totals.loss + share * value))


@functools.partial(jax.jit, static_argnums=0)
def _take_cotangents(mesh: Mesh, cotangents: Array, index: Array) -> Array:
    return replicate(mesh, jnp.where(index[..., None] >= 0, cotangents[index], 0))


def _check_finite(totals: _Totals, batch: Batch) -> None:
    scores = totals.scores[batch.item_of[batch.where]]
    if not (finite := np.isfinite(scores).all(-1)).all():
        pool = batch.pools[np.nonzero(batch.where)[0][np.argmin(finite)]]
        raise Diverged(f"the loss is not finite, because a score for {pool.origin} is not")
    if not (np.isfinite(totals.loss) and np.isfinite(totals.cotangents).all()):
        raise Diverged(
            f"the loss ({totals.loss:g}) or its gradient is not finite, at finite scores from "
            f"{scores.min():.3g} to {scores.max():.3g}"
        )
