"""The smooth accuracy of any rule that selects by rank: ∫ p(u) w(u) du, for a weight of your own.

With c(u) the share of responses that are both accepted and correct, the integral is ∫ w dc. The
smoothed ROC curve comes from Best-of-N's lattice of thresholds, and is read at fixed values of u.
So the scores' gradient never passes through the weight, which may have kinks and jumps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from rocjax.objectives.inputs import (
    Labels,
    MaskedScores,
    PerPool,
    Scores,
    Where,
    check,
    divide,
    prepare_graded,
)
from rocjax.objectives.quadrature import Block, LongLattice

_BINS = 4096  # of u, with edges (i / _BINS)³, so that they are narrow where large budgets look
_SAMPLES = 8  # of the weight in each bin
_SPACING, _WINDOW, _HEADROOM = 0.4, 96, 22.0  # the weight is unknown, so the lattice is generous
_POOLS_AT_ONCE = 32


def smooth_weighted_accuracy(
    scores: Scores,
    labels: Labels,
    weight: Callable[[Float[Array, " points"]], Float[ArrayLike, " points"]],
    *,
    temperature: ArrayLike = 1.0,
    where: Where | None = None,
) -> PerPool:
    """Return the noisy verifier's accuracy under a weight over the ranks, ∫ p(u) w(u) du.

    u is a response's quantile from the top, and p(u) the chance that it is correct. Best-of-N has
    w(u) = N (1 − u)^(N − 1), and rejection sampling at cost C has w(u) = C for u ≤ 1/C. The error
    is about 1e-4 for a smooth weight, and up to 1e-3 for one with a jump.

    The result is differentiable in the scores, the temperature and the weight's parameters. As
    always in JAX, the position of a jump has no gradient, so write a sigmoid to learn a cut-off.

    Args:
        scores: One pool along the last axis. Higher is better.
        labels: 1 for a correct response and 0 for a wrong one. They may instead be rewards, which
            are any finite numbers, and the result is then the expected reward.
        weight: Maps an array of u, strictly between 0 and 1, to w(u) ≥ 0. It is divided by its
            integral, so it needs no normalising constant.
        temperature: The scale of the logistic noise, in the units of the scores.
        where: False for padding. By default every response counts.

    Returns:
        Each pool's accuracy.

    >>> scores, labels = [0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0]
    >>> best_of_3 = lambda u: 3 * (1 - u) ** 2
    >>> print(f"{smooth_weighted_accuracy(scores, labels, best_of_3, temperature=0.1):.4f}")
    0.3263
    """
    check("temperature", temperature)
    pools, scale = prepare_graded(scores, labels, where)
    return scale.reward(_accuracy(pools, _in_bins(weight, pools.scores.dtype), temperature))


def _in_bins(weight: Callable[[Array], ArrayLike], dtype: np.dtype) -> Float[Array, " bins"]:
    """The weight's mean in each bin. It is NaN for a traced weight that is invalid."""
    roots = (np.arange(_BINS * _SAMPLES) + 0.5) / (_BINS * _SAMPLES)
    with jax.ensure_compile_time_eval():  # a weight that is written in NumPy then works under jit
        u = jnp.asarray(roots**3, dtype)
    values = jnp.asarray(weight(u), dtype)
    if values.shape not in ((), u.shape):
        raise ValueError(f"weight must return the shape of u, {u.shape}, and not {values.shape}")
    valid = (jnp.isfinite(values) & (values >= 0)).all() & (values > 0).any()
    if not isinstance(valid, jax.core.Tracer) and not valid:
        raise ValueError("weight must be finite and at least 0 for 0 < u < 1, and not always 0")
    widths = (roots**2).reshape(_BINS, _SAMPLES)
    shares = jnp.asarray(widths / widths.sum(-1, keepdims=True), dtype)
    means = (jnp.broadcast_to(values, u.shape).reshape(shares.shape) * shares).sum(-1)
    return jnp.where(valid, means / jax.lax.stop_gradient(means.max()), jnp.nan)


@jax.jit
def _accuracy(pools: MaskedScores, weights: Float[Array, " bins"], temperature: Array) -> PerPool:
    scores, labels, _ = pools
    edges = jnp.asarray(np.linspace(0, 1, _BINS + 1) ** 3, scores.dtype)
    weights /= (weights * jnp.diff(edges)).sum()

    @jax.checkpoint
    def of_pool(pool: Block) -> Array:
        return (weights * jnp.diff(_correct_among(edges, pool))).sum()

    temperatures = jnp.full((*scores.shape[:-1], 1), temperature, scores.dtype)
    classes = pools.mass * labels, pools.mass * (1 - labels)
    block = Block(scores, jnp.zeros_like(scores), *classes, temperatures)
    rows = jax.tree.map(lambda array: array.reshape(-1, array.shape[-1]), block)
    values = jax.lax.map(of_pool, rows, batch_size=_POOLS_AT_ONCE).reshape(scores.shape[:-1])
    return pools.accuracy(jnp.clip(values, 0, 1)) + 0 * weights[0]  # keeps an invalid weight's NaN


def _correct_among(shares: Float[Array, " edges"], pool: Block) -> Float[Array, " edges"]:
    """c(u) at these shares u, by cubic interpolation from its values and slopes on the lattice."""
    lattice = LongLattice.of(pool, _HEADROOM, _SPACING, _WINDOW)
    correct, mass = lattice.classes[:, 0], lattice.classes.sum(-1)
    u, c = (jnp.pad(lattice.accepted(part), (1, 0)) for part in (mass, correct))
    p = jnp.pad(divide(lattice.density(correct), lattice.density(mass)), (1, 0), mode="edge")

    rising = jax.lax.cummax(jax.lax.stop_gradient(u))  # rounding can make u dip
    left = jnp.minimum(jnp.searchsorted(rising, shares, side="right"), len(u) - 1) - 1
    right = left + 1
    width, step = u[right] - u[left], shares - u[left]
    x = jnp.clip(divide(step, width), 0, 1)
    chord = divide(c[right] - c[left], width)
    bend = (1 - x) * ((1 - x) * (p[left] - chord) - x * (p[right] - chord))
    return c[left] + step * (chord + bend)
