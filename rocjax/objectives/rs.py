"""Smooth rejection-sampling accuracy and reward, with a threshold for each query."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool

from rocjax.objectives.inputs import (
    Labels,
    MaskedScores,
    PerPool,
    PerResponse,
    Rewards,
    Scores,
    Where,
    check,
    in_temperatures,
    prepare,
    prepare_graded,
    shares_from_logs,
)
from rocjax.objectives.roots import bisect, follow


def smooth_rs_accuracy(
    scores: Scores,
    labels: Labels,
    cost: ArrayLike,
    *,
    temperature: ArrayLike = 1.0,
    where: Where | None = None,
) -> PerPool:
    """Return the noisy verifier's precision at the threshold that accepts one draw in `cost`.

    The gradient includes the movement of that threshold.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        cost: The mean number of draws, at least 1.
        temperature: The scale of the logistic noise, in the units of the scores.
        where: `[..., K]`, false for padding. By default every response counts.

    Returns:
        `[...]`, each pool's accuracy.

    >>> value = smooth_rs_accuracy([0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0], 2, temperature=0.1)
    >>> print(f"{value:.4f}")
    0.3313
    """
    check("cost", cost, least=1)
    check("temperature", temperature)
    return at_cost(prepare(scores, labels, where), jnp.asarray(cost, float), temperature)


def smooth_rs_reward(
    scores: Scores,
    rewards: Rewards,
    cost: ArrayLike,
    *,
    temperature: ArrayLike = 1.0,
    where: Where | None = None,
) -> PerPool:
    """Return the mean reward of the draws that the noisy verifier accepts, one in `cost`.

    It equals `smooth_rs_accuracy` for rewards of 0 and 1.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        rewards: `[..., K]`, finite numbers. Higher is better. They have no gradient.
        cost: The mean number of draws, at least 1.
        temperature: The scale of the logistic noise, in the units of the scores.
        where: `[..., K]`, false for padding. By default every response counts.

    Returns:
        `[...]`, each pool's expected reward.

    >>> value = smooth_rs_reward([0.9, 0.7, 0.4, 0.1], [2.0, 5.0, 9.0, -6.0], 2, temperature=1e-3)
    >>> print(f"{value:.3f}")
    3.500
    """
    check("cost", cost, least=1)
    check("temperature", temperature)
    pools, scale = prepare_graded(scores, rewards, where)
    return scale.reward(at_cost(pools, jnp.asarray(cost, float), temperature))


@jax.jit
def at_cost(pools: MaskedScores, cost: Array, temperature: Array) -> PerPool:
    """`smooth_rs_accuracy` of prepared pools."""
    scores, labels, where = pools
    cost, temperature = cost.astype(scores.dtype), jnp.asarray(temperature, scores.dtype)
    wanted = where.sum(-1, keepdims=True).astype(scores.dtype) / cost

    # Measured from the last score that exact RS would accept, the threshold is within a few
    # temperatures, or else in a gap where its place does not matter.
    ranked = -jnp.sort(jnp.where(where, -jax.lax.stop_gradient(scores), jnp.inf), axis=-1)
    last = jnp.take_along_axis(ranked, jnp.maximum(jnp.ceil(wanted).astype(int) - 1, 0), axis=-1)
    heights = in_temperatures(scores - jnp.where(wanted > 0, last, 0), temperature)

    def accepts_too_many(threshold: Array) -> Array:
        # Whole responses and sigmoid tails are summed apart, or rounding would swallow the tails.
        margins = jax.lax.stop_gradient(heights) - threshold
        above = where & (margins > 0)
        tails = jnp.where(above, -1, 1) * where * jax.nn.sigmoid(-jnp.abs(margins))
        return above.sum(-1, keepdims=True) - wanted + tails.sum(-1, keepdims=True) > 0

    reach = jnp.full_like(wanted, 20) + jnp.log(scores.shape[-1] * cost)
    threshold = bisect(accepts_too_many, -reach, reach, steps=24)
    margins = heights - threshold
    log_slopes = jax.nn.log_sigmoid(margins) + jax.nn.log_sigmoid(-margins)
    threshold = follow(threshold, heights, shares_from_logs(log_slopes, where))
    value = precision(heights - threshold, labels, where)
    return pools.accuracy(jnp.where(cost > 1, value, pools.base_rate))


def precision(margins: PerResponse, labels: PerResponse, where: Bool[Array, "*batch k"]) -> PerPool:
    """The share of correct responses among those accepted, given (s − t) / temperature."""
    return jnp.minimum((shares_from_logs(jax.nn.log_sigmoid(margins), where) * labels).sum(-1), 1)
