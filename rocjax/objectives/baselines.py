"""Losses of classification, regression and ranking. Each maps `[..., K]` to each pool's loss."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rocjax.objectives import pair_sums
from rocjax.objectives.inputs import (
    Labels,
    MaskedScores,
    PerPool,
    Rewards,
    Scores,
    Where,
    check,
    divide,
    prepare,
    prepare_graded,
    shares,
)

_PAIR_ROWS, _PAIRS = 512, 2**20  # the most responses and pairs of a pool to work on at once
_LARGE_POOL = 2048  # responses, above which a scan is used in place of every pair


def bce_loss(scores: Scores, labels: Labels, *, where: Where | None = None) -> PerPool:
    """Return the binary cross-entropy of the scores as logits, averaged over a pool.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        where: `[..., K]`, false for padding. By default every response counts.

    Returns:
        `[...]`, each pool's loss.

    >>> print(f"{bce_loss([0.0, 0.0], [1, 0]):.4f}")
    0.6931
    """
    pools = prepare(scores, labels, where)
    losses = jax.nn.softplus((1 - 2 * pools.labels) * pools.scores)
    return pools.finish((pools.mass * losses).sum(-1))


def regression_loss(scores: Scores, rewards: Rewards, *, where: Where | None = None) -> PerPool:
    """Return the squared error of the scores as predictions of the rewards, averaged over a pool.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        rewards: `[..., K]`, finite numbers. Higher is better. They have no gradient.
        where: `[..., K]`, false for padding. By default every response counts.

    Returns:
        `[...]`, each pool's loss.

    >>> print(f"{regression_loss([0.0, 0.0], [1.0, -3.0]):.4f}")
    5.0000
    """
    pools, _ = prepare_graded(scores, rewards, where)
    targets = jax.lax.stop_gradient(jnp.asarray(rewards, pools.scores.dtype))
    errors = jnp.where(pools.where, pools.scores - jnp.broadcast_to(targets, pools.where.shape), 0)
    return pools.finish((pools.mass * errors**2).sum(-1))


def bradley_terry_loss(
    scores: Scores, labels: Labels, *, where: Where | None = None, graded: bool = False
) -> PerPool:
    """Return −log sigmoid(s⁺ − s⁻), averaged over all correct/wrong pairs of a pool.

    With rewards, the mean is over the pairs whose rewards differ, and s⁺ has the higher reward.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        where: `[..., K]`, false for padding. By default every response counts.
        graded: Whether `labels` holds rewards, which may be any finite numbers.

    Returns:
        `[...]`, each pool's loss.

    >>> print(f"{bradley_terry_loss([1.0, 0.0], [1, 0]):.4f}")
    0.3133
    """
    if not graded:
        pools = prepare(scores, labels, where)
        return _pairwise(pools, pools.where * (1 - pools.labels))
    pools, _ = prepare_graded(scores, labels, where)
    better, _ = _places(pools.labels, pools.where)
    pairs = (pools.where * better).astype(pools.scores.dtype).sum(-1, keepdims=True)
    weight = divide(pools.where.astype(pairs.dtype), pairs)
    if pools.scores.shape[-1] > _LARGE_POOL:
        members = pools.where.astype(weight.dtype)
        return pools.finish(pair_sums.between_places(pools.scores, better, members, weight))
    losses = _against_wrong(pools, lambda label: weight * (pools.labels < label), pools.labels)
    return pools.finish(losses.sum(-1))


def partial_auc_loss(
    scores: Scores, labels: Labels, max_fpr: float = 0.1, *, where: Where | None = None
) -> PerPool:
    """Return the logistic surrogate of the area under the ROC curve up to `max_fpr`.

    That is Bradley-Terry against only the top-scored `max_fpr` of the wrong responses.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        max_fpr: The share of the wrong responses that count, above 0 and at most 1.
        where: `[..., K]`, false for padding. By default every response counts.

    Returns:
        `[...]`, each pool's loss.

    >>> print(f"{partial_auc_loss([1.0, 0.0, -9.0], [1, 0, 0], 0.5):.4f}")
    0.3133
    """
    check("max_fpr", max_fpr)
    if not isinstance(max_fpr, jax.core.Tracer) and max_fpr > 1:
        raise ValueError(f"max_fpr must be at most 1, not {max_fpr}")
    pools = prepare(scores, labels, where)
    wrong = pools.where * (1 - pools.labels)
    # Tied responses share what is left of the allowance.
    higher, tied = (count.astype(wrong.dtype) for count in _places(pools.scores, wrong > 0))
    allowance = max_fpr * wrong.sum(-1, keepdims=True)
    return _pairwise(pools, wrong * jnp.clip(divide(allowance - higher, tied), 0, 1))


def softmax_loss(scores: Scores, labels: Labels, *, where: Where | None = None) -> PerPool:
    """Return the listwise loss KL(uniform on the correct responses ‖ softmax of the scores).

    A pool with one class has nothing to rank, and its loss is 0.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        where: `[..., K]`, false for padding. By default every response counts.

    Returns:
        `[...]`, each pool's loss.

    >>> print(f"{softmax_loss([0.0, 0.0], [1, 0]):.4f}")
    0.6931
    """
    pools = prepare(scores, labels, where)
    logs = jax.nn.log_softmax(jnp.where(pools.where, pools.scores, jnp.finfo(jnp.float32).min))
    target = shares(pools.labels)
    loss = -(target * jnp.where(target > 0, logs, 0)).sum(-1)
    loss -= jnp.log(jnp.maximum(pools.labels.sum(-1), 1))
    return pools.finish(jnp.where(pools.base_rate < 1, loss, 0))


def softmax_mass_loss(scores: Scores, labels: Labels, *, where: Where | None = None) -> PerPool:
    """Return −log of the mass that the softmax of the scores puts on the correct responses.

    Unlike `softmax_loss`, it is content with one correct response at the top. A pool with one class
    has nothing to rank, and its loss is 0.

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        where: `[..., K]`, false for padding. By default every response counts.

    Returns:
        `[...]`, each pool's loss.

    >>> print(f"{softmax_mass_loss([0.0, 0.0, 0.0], [1, 1, 0]):.4f}")
    0.4055
    """
    pools = prepare(scores, labels, where)
    lowest = jnp.finfo(jnp.float32).min
    logs = jax.nn.log_softmax(jnp.where(pools.where, pools.scores, lowest))
    loss = -jax.nn.logsumexp(jnp.where(pools.labels > 0, logs, lowest), axis=-1)
    return pools.finish(jnp.where((pools.base_rate > 0) & (pools.base_rate < 1), loss, 0))


def lambdarank_loss(
    scores: Scores,
    labels: Labels,
    n: ArrayLike = 16,
    *,
    where: Where | None = None,
    graded: bool = False,
) -> PerPool:
    """Return LambdaRank for Best-of-N: −Σ |w⁺ − w⁻| · log sigmoid(s⁺ − s⁻) / K.

    The sum is over a pool's correct/wrong pairs, and w is the chance that Best-of-N with
    replacement picks a response's rank. So a pair weighs what swapping it would change in the
    accuracy. With tied scores, the weight is the mean over the ways to break the ties.
    With rewards, every pair counts, and its weight is multiplied by the gap between its rewards.
    The method is from "Learning to rank with nonsmooth cost functions" (Burges et al., 2006).

    Args:
        scores: `[..., K]`, with one pool along the last axis. Higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        n: The N of Best-of-N.
        where: `[..., K]`, false for padding. By default every response counts.
        graded: Whether `labels` holds rewards, which may be any finite numbers.

    Returns:
        `[...]`, each pool's loss.

    >>> print(f"{lambdarank_loss([0.0, 0.0], [1, 0], 2):.4f}")  # (3/4 − 1/4) · log(2) / 2
    0.1733
    """
    check("n", n, least=1, whole=True)
    pools, scale = (
        prepare_graded(scores, labels, where) if graded else (prepare(scores, labels, where), None)
    )
    higher, tied = _places(pools.scores, pools.where)
    weights, spreads = _rank_weights(pools, higher, tied, jnp.asarray(n, pools.scores.dtype))
    mass = pools.mass

    def pair_weights(place: Array, weight: Array, label: Array) -> Array:
        gaps = mass * jnp.maximum(label - pools.labels, 0)
        return gaps * jnp.where(higher == place, spreads, jnp.abs(weights - weight))

    losses = _against_wrong(pools, pair_weights, higher, weights, pools.labels)
    return pools.finish(losses.sum(-1) * (1 if scale is None else scale.span))


def _places(scores: Array, members: Array) -> tuple[Array, Array]:
    """Count, for each member, the members with a higher score and those with the same."""
    keys = jnp.where(members, -jax.lax.stop_gradient(scores), jnp.inf)

    def count(side: str) -> Array:
        search = jnp.vectorize(
            lambda pool: jnp.searchsorted(jnp.sort(pool), pool, side=side), signature="(k)->(k)"
        )
        return search(keys)

    return count("left"), count("right") - count("left")


def _rank_weights(pools: MaskedScores, higher: Array, tied: Array, n: Array) -> tuple[Array, Array]:
    """Return the mean BoN weight of the ranks that a response's ties take, and their mean gap."""
    ranks = jnp.broadcast_to(jnp.arange(higher.shape[-1]), higher.shape)
    size = jnp.maximum(pools.where.sum(-1, keepdims=True), 1).astype(n.dtype)

    def from_rank(rank: Array) -> Array:
        return jnp.maximum(1 - rank.astype(n.dtype) / size, 0) ** n

    # In a group of m ties, place i from 0 outweighs m − 1 − i others and is outweighed by i.
    first, count = (jnp.take_along_axis(a, jnp.argsort(higher), -1) for a in (higher, tied))
    balance = (count - 1 - 2 * (ranks - first)).astype(n.dtype)
    signed = balance * (from_rank(ranks) - from_rank(ranks + 1))
    by_group = jnp.vectorize(
        lambda values, groups: jnp.zeros_like(values).at[groups].add(values),
        signature="(k),(k)->(k)",
    )
    gaps = jnp.maximum(jnp.take_along_axis(by_group(signed, first), higher, -1), 0)
    ties = tied.astype(n.dtype)
    weights = divide(from_rank(higher) - from_rank(higher + tied), ties)
    return weights, divide(2 * gaps, ties * (ties - 1))


def _pairwise(pools: MaskedScores, wrong: Array) -> Array:
    """Average over pairs, with these weights on the wrong responses."""
    correct, wrong = shares(pools.labels), shares(wrong)
    if pools.scores.shape[-1] > _LARGE_POOL:
        return pools.finish(pair_sums.between_classes(pools.scores, correct, wrong))
    return pools.finish((correct * _against_wrong(pools, lambda: wrong)).sum(-1))


def _against_wrong(pools: MaskedScores, weigh: Callable[..., Array], *facts: Array) -> Array:
    """Return each response's weighted logistic loss against worse ones, in memory linear in K.

    `weigh` maps one response's entries of `facts` to the weights of its pairs, `[..., K]`.
    """

    @jax.checkpoint
    def of_response(response: list[Array]) -> Array:
        score, *its_facts = (entry[..., None] for entry in response)
        weights = weigh(*its_facts)
        margins = jnp.where(weights > 0, pools.scores - score, 0)
        return (weights * jax.nn.softplus(margins)).sum(-1)

    columns = [jnp.moveaxis(array, -1, 0) for array in (pools.scores, *facts)]
    rows = min(_PAIR_ROWS, 1 + _PAIRS // pools.scores.shape[-1])
    losses = jax.lax.map(of_response, columns, batch_size=rows)
    return jnp.where(pools.labels > 0, jnp.moveaxis(losses, 0, -1), 0)
