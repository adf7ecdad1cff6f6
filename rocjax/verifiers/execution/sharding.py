"""A step's one exchange of weights and gradients between devices.

Checkpoints and the optimiser hold each weight split over the shards. A step first gathers those
that fit. Each device then sums its own gradients, and the step ends by adding up those sums.
"""

import functools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rocjax.support.devices.mesh import REPLICA, ROWS, SHARD, on_each_device, split_along

Gather = Literal["all", "trained", "none"]
"""The weights that each device holds whole during a step."""


class Placement(NamedTuple):
    """How the devices hold a weight.

    Attributes:
        stored: The axis that is split over the shards between steps, if any.
        split: That axis if it stays split within a step, so that each use must gather it.
        dtype: What it is rounded to before it is sent, if anything.
    """

    stored: int | None
    split: int | None
    dtype: str | None

    @property
    def spec(self) -> PartitionSpec:
        return split_along(self.split)


def gathered(placement: Placement, part: Array) -> Array:
    """On each device: return the whole of a weight that is stored split."""
    assert placement.stored is not None
    part = part.astype(placement.dtype or part.dtype)
    return jax.lax.all_gather(part, SHARD, axis=placement.stored, tiled=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def gather(mesh: Mesh, placements: tuple[Placement, ...], weights: list[Array]) -> list[Array]:
    """Give each device the whole of these weights."""

    def on_device(parts: list[Array]) -> list[Array]:
        return list(map(gathered, placements, parts))

    stored = [split_along(placement.stored) for placement in placements]
    return on_each_device(mesh, on_device, (stored,), PartitionSpec())(weights)


@functools.partial(jax.jit, static_argnums=(0, 1))
def zero_sums(mesh: Mesh, placements: tuple[Placement, ...], weights: list[Array]) -> list[Array]:
    """Start the sums of the gradient. Several devices each have their own, along a first axis."""

    def zeros(placement: Placement, weight: Any) -> Array:
        shape = NamedSharding(mesh, placement.spec).shard_shape(weight.shape)
        shape, spec = ((mesh.size, *shape), ROWS) if mesh.size > 1 else (shape, PartitionSpec())
        sharding = NamedSharding(mesh, spec)
        return jax.lax.with_sharding_constraint(jnp.zeros(shape, weight.dtype), sharding)

    return list(map(zeros, placements, weights))


@functools.partial(jax.jit, static_argnums=(0, 1))
def reduce(mesh: Mesh, placements: tuple[Placement, ...], sums: list[Array]) -> list[Array]:
    """Add up several devices' sums, and return each gradient split as its weight is stored."""

    def total(placement: Placement, part: Array) -> Array:
        part, axis = part[0], placement.stored
        if axis is None:
            return jax.lax.psum(part, (REPLICA, SHARD))
        if placement.split is None:
            part = jax.lax.psum_scatter(part, SHARD, scatter_dimension=axis, tiled=True)
        return jax.lax.psum(part, REPLICA) if mesh.shape[REPLICA] > 1 else part

    def on_device(parts: list[Array]) -> list[Array]:
        return list(map(total, placements, parts))

    stored = [split_along(placement.stored) for placement in placements]
    return on_each_device(mesh, on_device, (ROWS,), stored)(sums)
