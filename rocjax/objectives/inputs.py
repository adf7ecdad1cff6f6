"""The checks and conversions that every objective starts with."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Real, Shaped

# A pool of k responses lies along the last axis.
Scores = Float[ArrayLike, "*batch k"]
Labels = Real[ArrayLike, "*batch k"]
Rewards = Real[ArrayLike, "*batch k"]
Where = Shaped[ArrayLike, "*batch k"]
PerPool = Float[Array, "*batch"]
PerResponse = Float[Array, "*batch k"]

SATURATED = 1e4
"""A distance in temperatures beyond which a sigmoid is 0 or 1 in any precision."""

_INVALID = -1.0  # stands for a label or reward that makes its pool's value NaN


class MaskedScores(NamedTuple):
    """Arrays `[..., K]` in at least float32, in which masked entries hold harmless values.

    Labels between 0 and 1 are rewards that `prepare_graded` has moved there. Every accuracy is
    linear in the labels, so it needs no other code for them.
    """

    scores: PerResponse
    labels: PerResponse
    where: Bool[Array, "*batch k"]

    @property
    def mass(self) -> PerResponse:
        """The chance of drawing each response."""
        return shares(self.where.astype(self.scores.dtype))

    @property
    def base_rate(self) -> PerPool:
        """The share of correct responses, π."""
        return divide(self.labels.sum(-1), self.where.sum(-1).astype(self.labels.dtype))

    def accuracy(self, value: PerPool) -> PerPool:
        """Finish an accuracy: exactly 0 or 1, with no gradient, where a pool has one class."""
        rate = self.base_rate
        return self.finish(jnp.where((rate > 0) & (rate < 1), value, rate))

    def finish(self, value: PerPool) -> PerPool:
        """Return NaN for pools with a non-finite score or an invalid label.

        Compiled code cannot raise, and a plausible number would hide the fault.
        """
        valid = jnp.isfinite(self.scores) & (self.labels != _INVALID)
        return jnp.where(valid.all(-1), value, jnp.nan)


class RewardScale(NamedTuple):
    """Each pool's lowest reward and the distance to its highest, both `[...]`."""

    low: PerPool
    span: PerPool

    def reward(self, accuracy: PerPool) -> PerPool:
        """Turn the accuracy of pools from `prepare_graded` into their expected reward."""
        return self.low + self.span * accuracy


def prepare(scores: ArrayLike, labels: ArrayLike, where: ArrayLike | None) -> MaskedScores:
    """Prepare pools with labels of 0 and 1."""
    pools = _masked(scores, labels, where, "labels")
    binary = (pools.labels == 0) | (pools.labels == 1)
    return pools._replace(labels=jnp.where(binary, pools.labels, _INVALID))


def prepare_graded(
    scores: ArrayLike, rewards: ArrayLike, where: ArrayLike | None
) -> tuple[MaskedScores, RewardScale]:
    """Prepare pools with each one's rewards moved to [0, 1]. The rewards get no gradient."""
    # Rewards that are not yet in JAX are moved in float64, which a large offset does not round.
    in_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(rewards))
    traced_mask = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(where))
    xp: ModuleType = jnp if in_jax or traced_mask else np
    values = xp.asarray(rewards, float)
    _check_shapes(jnp.asarray(scores).shape, values.shape, "rewards")
    values, mask = xp.broadcast_arrays(values, xp.asarray(True if where is None else where, bool))
    with np.errstate(all="ignore"):
        low = xp.where(mask.any(-1), xp.min(values, -1, where=mask, initial=np.inf), 0)
        heights = xp.where(mask, values - low[..., None], 0)
        span = heights.max(-1)
        unit = heights / xp.where(span > 0, span, 1)[..., None]
    # A compiler may divide through the reciprocal, which can round above 1.
    unit = xp.where(xp.isfinite(unit), xp.minimum(unit, 1), _INVALID)
    pools = _masked(scores, jax.lax.stop_gradient(unit), where, "rewards")
    batch, dtype = pools.scores.shape[:-1], pools.scores.dtype
    scale = RewardScale(
        *(jnp.broadcast_to(jnp.asarray(part, dtype), batch) for part in (low, span))
    )
    return pools, jax.lax.stop_gradient(scale)


def _check_shapes(scores: tuple[int, ...], labels: tuple[int, ...], name: str) -> None:
    if not scores or not scores[-1]:
        raise ValueError(f"scores must have shape [..., K] with K ≥ 1, not {scores}")
    if labels[-1:] != scores[-1:]:
        raise ValueError(f"{name} have shape {labels}, but scores have {scores}")


def _masked(
    scores: ArrayLike, labels: ArrayLike, where: ArrayLike | None, name: str
) -> MaskedScores:
    """Check the shapes, and move masked scores to their pool's top, where they widen no range."""
    scores, labels = jnp.asarray(scores), jnp.asarray(labels)
    mask = jnp.ones(scores.shape, bool) if where is None else jnp.asarray(where).astype(bool)
    _check_shapes(scores.shape, labels.shape, name)
    scores, labels, mask = jnp.broadcast_arrays(scores, labels, mask)
    scores = scores.astype(jnp.float64 if scores.dtype == jnp.float64 else jnp.float32)
    top = jnp.max(jax.lax.stop_gradient(scores), -1, where=mask, initial=-jnp.inf, keepdims=True)
    filler = jnp.where(mask.any(-1, keepdims=True), top, 0)
    labels = jnp.where(mask, labels.astype(scores.dtype), 0)
    return MaskedScores(jnp.where(mask, scores, filler), labels, mask)


def check(name: str, value: ArrayLike, *, least: float = 0, whole: bool = False) -> None:
    """Require a finite positive scalar, at least `least`. A traced value is taken on trust."""
    if np.ndim(value):
        raise ValueError(f"{name} must be one number; use jax.vmap for several")
    if isinstance(value, jax.core.Tracer):
        return
    number = float(np.asarray(value))
    if not (0 < number < math.inf and number >= least) or (whole and not number.is_integer()):
        kind = "a whole number" if whole else "a finite number"
        bound = f"of at least {least:g}" if least else "above 0"
        raise ValueError(f"{name} must be {kind} {bound}, not {value}")


def in_temperatures(difference: Array, temperature: ArrayLike, most: float = SATURATED) -> Array:
    """Divide by the temperature, clipping first so that neither value nor gradient overflows."""
    limit = jax.lax.stop_gradient(most * jnp.asarray(temperature, difference.dtype))
    return jnp.clip(difference, -limit, limit) / temperature


def divide(top: Array, bottom: Array) -> Array:
    """Divide non-negative values, with 0 and a finite gradient where `bottom` vanishes."""
    # The gradient squares `bottom`, which must not underflow.
    usable = bottom > 1e-18
    return jnp.where(usable, top / jnp.where(usable, bottom, 1), 0)


def shares(weights: PerResponse) -> PerResponse:
    """Normalise along the pool axis."""
    return divide(weights, weights.sum(-1, keepdims=True))


def shares_from_logs(logs: Array, where: Array) -> Array:
    """Normalise weights that are given as logarithms, and may all be too small to represent."""
    return jax.nn.softmax(jnp.where(where, logs, -2 * SATURATED), axis=-1) * where
