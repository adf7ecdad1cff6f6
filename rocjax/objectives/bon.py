"""Smooth Best-of-N accuracy and reward."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from rocjax.objectives.inputs import (
    Labels,
    MaskedScores,
    PerPool,
    Rewards,
    Scores,
    Where,
    check,
    prepare,
    prepare_graded,
)
from rocjax.objectives.quadrature import best_of_n
from rocjax.objectives.subsets import best_of_subsets


def smooth_bon_accuracy(
    scores: Scores,
    labels: Labels,
    n: ArrayLike,
    *,
    temperature: ArrayLike = 1.0,
    where: Where | None = None,
    replace: bool = True,
) -> PerPool:
    """Return the noisy verifier's Best-of-N accuracy, ∫ p(u) N (1 − u)^(N − 1) du.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        n: The number of draws.
        temperature: The scale of the logistic noise, in the units of the scores.
        where: `[..., K]`, false for padding. By default every response counts.
        replace: Whether the draws are with replacement, each with fresh noise. If not, the accuracy
            is the mean over the subsets of N responses, which is unbiased for the generator, and an
            N above the pool's size counts as that size.

    Returns:
        `[...]`, each pool's accuracy.

    >>> scores, labels = [0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0]
    >>> print(f"{smooth_bon_accuracy(scores, labels, 3, temperature=0.1):.4f}")
    0.3263
    >>> print(f"{smooth_bon_accuracy(scores, labels, 3, temperature=1e-3, replace=False):.3f}")
    0.200
    """
    check("n", n, least=1, whole=True)
    check("temperature", temperature)
    ns = jnp.asarray(n, float)[None]
    return mean_over_ns(prepare(scores, labels, where), ns, temperature, replace=replace)


def smooth_bon_reward(
    scores: Scores,
    rewards: Rewards,
    n: ArrayLike,
    *,
    temperature: ArrayLike = 1.0,
    where: Where | None = None,
    replace: bool = True,
) -> PerPool:
    """Return the expected reward of the response that the noisy verifier picks from N draws.

    It equals `smooth_bon_accuracy` for rewards of 0 and 1, and has the same error as a share of
    the pool's range of rewards.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        rewards: `[..., K]`, finite numbers. Higher is better. They have no gradient.
        n: The number of draws.
        temperature: The scale of the logistic noise, in the units of the scores.
        where: `[..., K]`, false for padding. By default every response counts.
        replace: Whether the draws are with replacement, as in `smooth_bon_accuracy`.

    Returns:
        `[...]`, each pool's expected reward.

    >>> print(f"{smooth_bon_reward([0.9, 0.1], [4.0, -6.0], 2, temperature=1e-3):.3f}")
    1.500
    """
    check("n", n, least=1, whole=True)
    check("temperature", temperature)
    pools, scale = prepare_graded(scores, rewards, where)
    ns = jnp.asarray(n, float)[None]
    return scale.reward(mean_over_ns(pools, ns, temperature, replace=replace))


@functools.partial(jax.jit, static_argnames="replace")
def mean_over_ns(
    pools: MaskedScores, ns: Float[Array, " budgets"], temperature: Array, *, replace: bool
) -> PerPool:
    """Average the accuracy over several N."""
    scores, labels, _ = pools
    ns, temperature = ns.astype(scores.dtype), jnp.asarray(temperature, scores.dtype)
    if replace:
        value = best_of_n(scores, jnp.zeros_like(scores), labels, pools.mass, ns, temperature)
    else:
        value = best_of_subsets(pools, ns, temperature)
    return pools.accuracy(jnp.where(ns.max() > 1, value, pools.base_rate))
