"""The smoothed ROC curve: the exact curve of the noisy verifier s + temperature · logistic."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from rocjax.objectives.inputs import Labels, Scores, Where, check, in_temperatures, prepare, shares


def smooth_roc(
    scores: Scores,
    labels: Labels,
    thresholds: Float[ArrayLike, "..."],
    *,
    temperature: ArrayLike = 1.0,
    where: Where | None = None,
) -> tuple[Float[Array, "*batch m"], Float[Array, "*batch m"]]:
    """Return `(fpr, tpr)`: the mean of sigmoid((s − t) / temperature) over each class.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        thresholds: `[M]`, `[..., M]` or one number.
        temperature: The scale of the logistic noise, in the units of the scores.
        where: `[..., K]`, false for padding. By default every response counts.

    Returns:
        The false and the true positive rates, both `[..., M]`, or `[...]` for one number. The rate
        of a class that a pool lacks is 0.

    >>> fpr, tpr = smooth_roc([1.0, 0.0], [1, 0], [0.0])
    >>> print(f"{fpr[0]:.3f} {tpr[0]:.3f}")
    0.500 0.731
    """
    check("temperature", temperature)
    pools = prepare(scores, labels, where)
    thresholds = jnp.asarray(thresholds, pools.scores.dtype)
    levels = jnp.atleast_1d(thresholds)
    levels = jnp.broadcast_to(levels, pools.scores.shape[:-1] + levels.shape[-1:])
    margins = in_temperatures(pools.scores[..., None, :] - levels[..., None], temperature)
    accepted = jax.nn.sigmoid(margins)

    def rate(members: Array) -> Array:
        rates = (accepted * shares(members)[..., None, :]).sum(-1)
        rates += pools.finish(jnp.zeros_like(pools.base_rate))[..., None]
        return rates if thresholds.ndim else rates[..., 0]

    return rate(pools.where * (1 - pools.labels)), rate(pools.labels)
