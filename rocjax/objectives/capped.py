"""Smooth capped rejection sampling, with one threshold for all queries."""

import jax
import jax.numpy as jnp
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
    in_temperatures,
    prepare,
    prepare_graded,
    shares,
    shares_from_logs,
)
from rocjax.objectives.quadrature import best_of_n
from rocjax.objectives.roots import bisect, follow
from rocjax.objectives.rs import precision


def smooth_capped_rs(
    scores: Scores,
    labels: Labels,
    threshold: ArrayLike,
    cap: ArrayLike,
    *,
    temperature: ArrayLike = 1.0,
    where: Where | None = None,
    graded: bool = False,
) -> tuple[PerPool, PerPool]:
    """Return the noisy verifier's `(accuracy, cost)` under capped rejection sampling.

    It draws until a noisy score reaches `threshold`, and after `cap` failures returns the best
    seen. With a the chance of acceptance, the cost is (1 − (1 − a)^cap) / a.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        threshold: A number or `[...]`. It has a gradient too.
        cap: The most draws for a query.
        temperature: The scale of the logistic noise, in the units of the scores.
        where: `[..., K]`, false for padding. By default every response counts.
        graded: Whether `labels` holds rewards, which may be any finite numbers.

    Returns:
        Each pool's accuracy, or its expected reward, and its mean number of draws, both `[...]`.

    >>> scores, labels = [0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0]
    >>> print("{:.3f} {:.2f}".format(*smooth_capped_rs(scores, labels, 0.6, 3, temperature=1e-3)))
    0.368 1.56
    """
    check("cap", cap, least=1, whole=True)
    check("temperature", temperature)
    pools, scale = (
        prepare_graded(scores, labels, where) if graded else (prepare(scores, labels, where), None)
    )
    value, cost = at_threshold(pools, jnp.asarray(threshold, pools.scores.dtype), cap, temperature)
    return (value if scale is None else scale.reward(value)), cost


@jax.jit
def at_threshold(
    pools: MaskedScores, threshold: Array, cap: Array, temperature: Array
) -> tuple[PerPool, PerPool]:
    """`smooth_capped_rs` of prepared pools."""
    scores, labels, where = pools
    cap, temperature = jnp.asarray(cap, scores.dtype), jnp.asarray(temperature, scores.dtype)
    threshold = jnp.broadcast_to(threshold, scores.shape[:-1])[..., None]
    margins = in_temperatures(scores - threshold, temperature)
    stops, cost = _stopping(margins, pools.mass, cap)

    # A logistic variable that is known to lie below t is, on a stretched axis, logistic again and
    # centred on softmin(s, t). So the best of the rejected draws is an ordinary Best-of-N.
    above = margins > 0
    fallback = best_of_n(
        jnp.where(above, threshold, scores),
        jax.nn.log_sigmoid(jnp.where(above, margins, -margins)),
        labels,
        shares_from_logs(jax.nn.log_sigmoid(-margins), where),
        cap[None],
        temperature,
    )
    accuracy = stops * precision(margins, labels, where) + (1 - stops) * fallback
    return pools.accuracy(accuracy), pools.finish(cost)


def _stopping(margins: Array, mass: Array, cap: Array) -> tuple[Array, Array]:
    """Return the chance that some draw is accepted, and the expected number of draws."""
    rate = jnp.minimum((mass * jax.nn.sigmoid(margins)).sum(-1), 1 - 1e-7)
    stops = -jnp.expm1(cap * jnp.log1p(-rate))
    # Near a = 0 the quotient's gradient cancels badly, and its series is exact to rounding.
    rare = rate * cap < 1e-2
    series = cap * (1 - (cap - 1) * rate / 2 * (1 - (cap - 2) * rate / 3))
    return stops, jnp.where(rare, series, stops / jnp.where(rare, 1, rate))


@jax.jit
def threshold_for_cost(
    pools: MaskedScores, mean_cost: Array, cap: Array, temperature: Array
) -> Float[Array, ""]:
    """Return the one threshold at which the pools' mean cost is `mean_cost`.

    Its implicit gradient keeps the cost fixed, so ascending the accuracy at this threshold solves
    the constrained problem with no multiplier to tune.
    """
    scores, mass, counted = pools.scores, pools.mass, pools.where.any(-1)
    fixed = jax.lax.stop_gradient(scores)
    temperature = jax.lax.stop_gradient(temperature)

    def excess(scores: Array, threshold: Array) -> Array:
        _, costs = _stopping(in_temperatures(scores - threshold, temperature), mass, cap)
        return jnp.where(counted, costs - mean_cost, 0).sum()

    # Masked pools hold zeros, which must not stretch the bracket.
    reach = (20 + jnp.log(cap)) * temperature
    top = jnp.where(counted.any(), jnp.max(fixed, where=pools.where, initial=-jnp.inf), 0)
    bottom = jnp.min(fixed, where=pools.where, initial=top)
    root = bisect(lambda t: excess(fixed, t) < 0, bottom - reach, top + reach, steps=40)
    pull = shares(-jax.grad(excess)(fixed, root).ravel() * temperature)
    return follow(root, scores.ravel(), pull)[0]
