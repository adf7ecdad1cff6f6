"""AdamW with clipped gradients, on sharded weights.

It goes through the weights stage by stage, so that equal layers share one program. A single program
for all weights would take longer to compile than both passes.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from rocjax.support.devices.mesh import constrain_parameters, replicate
from rocjax.verifiers.execution.network import Network, Weights

_MAX_GRAD_NORM = 1.0


@functools.partial(jax.jit, static_argnums=0)
def start_optimizer(mesh: Mesh, weights: Weights) -> Any:
    """The state that checkpoints store: that of Optax's clipping, and then of its AdamW."""
    return constrain_parameters(mesh, (optax.EmptyState(), optax.adamw(0.0).init(weights)))


def update(
    network: Network, weights: Weights, optimizer: Any, grads: Weights, settings: tuple[float, ...]
) -> tuple[Weights, Any, Array]:
    """Apply AdamW with `settings` (rate, decay, epsilon). Also return the gradient's norm.

    The given weights and state are used up.
    """
    run, mesh = network.devices.run, network.devices.mesh
    placed = network.devices.place(np.array(settings, np.float32), PartitionSpec())
    norm = run(_norm, mesh, grads)
    clipping, (adam, *stateless) = optimizer
    weights, mu, nu = dict(weights), dict(adam.mu), dict(adam.nu)
    for names in _groups(network):
        state = [[tree[name] for name in names] for tree in (weights, mu, nu)]
        stage_grads = [grads[name] for name in names]
        state, count = run(_adamw, mesh, state, adam.count, stage_grads, norm, placed)
        for tree, arrays in zip((weights, mu, nu), state, strict=True):
            tree.update(zip(names, arrays, strict=True))
    return weights, (clipping, (optax.ScaleByAdamState(count, mu, nu), *stateless)), norm


@functools.partial(jax.jit, static_argnums=0)
def masked(mesh: Mesh, grad: Array, keep: Array) -> Array:
    return constrain_parameters(mesh, jnp.where(keep, grad, 0))


def _groups(network: Network) -> Iterator[list[str]]:
    """Each stage's weights. One that several stages use, as a tied embedding, is the first's."""
    seen: set[str] = set()
    for call in network.calls:
        if names := [name for name in dict.fromkeys(call.trained) if name not in seen]:
            yield names
        seen.update(names)


@functools.partial(jax.jit, static_argnums=0)
def _norm(mesh: Mesh, grads: Weights) -> Array:
    return replicate(mesh, optax.tree.norm(grads))


@functools.partial(jax.jit, static_argnums=0, donate_argnames="state")
def _adamw(
    mesh: Mesh,
    state: list[list[Array]],
    count: Array,
    grads: list[Array],
    norm: Array,
    settings: Array,
) -> tuple[list[list[Array]], Array]:
    (weights, mu, nu), (rate, decay, epsilon) = state, settings
    clipped = [jnp.where(norm < _MAX_GRAD_NORM, g, g / norm * _MAX_GRAD_NORM) for g in grads]
    adamw = optax.adamw(rate, eps=epsilon, weight_decay=decay)
    before = optax.ScaleByAdamState(count, mu, nu), *adamw.init([])[1:]
    changes, (adam, *_) = adamw.update(clipped, before, weights)
    state = [optax.apply_updates(weights, changes), adam.mu, adam.nu]
    return constrain_parameters(mesh, (state, adam.count))
