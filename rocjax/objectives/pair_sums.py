"""The logistic loss summed over the pairs of a large pool, without visiting each pair.

A pair whose scores are g ≥ 0 apart costs log(1 + exp(−g)), and g more if it is in the wrong order.
The logarithm is a polynomial in exp(−g) to float32's precision, and both g and each power of
exp(−g) can be summed over all pairs in one scan of the sorted pool.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

# Of u, u², ... in log(1 + u) on [0, 1], with a relative error below 1e-7.
_COEFFICIENTS = (
    Chebyshev.interpolate(lambda u: np.log1p(u) / u, 8, domain=[0, 1]).convert(kind=Polynomial).coef
)


class _Stretch(NamedTuple):
    """Neighbours in a sorted pool. Each sum is over those in the last one's group."""

    drop: Array  # in score, from the response before the stretch to its last one
    unbroken: Array  # 1 if that earlier response is in the last one's group, and otherwise 0
    losers: Array  # the sum of their weights
    excess: Array  # Σ loser's weight · g, where g is the distance to the last score
    tails: Array  # `[2, powers]`: Σ weight · exp(−power · g), for the losers and the winners


@functools.partial(jnp.vectorize, signature="(k),(k),(k)->()")
def between_classes(scores: Array, winners: Array, losers: Array) -> Array:
    """Return Σ winners[i] · losers[j] · softplus(s[j] − s[i]). No response has both weights."""
    order = jnp.argsort(scores, descending=True)
    return _within_groups(scores[order], winners[order], losers[order], jnp.zeros_like(order))


@functools.partial(jnp.vectorize, signature="(k),(k),(k),(k)->()")
def between_places(scores: Array, places: Array, winners: Array, losers: Array) -> Array:
    """The same sum over the pairs with `places[i] < places[j]`, which are whole numbers below K."""

    # Each pair is counted at the highest bit in which its places differ.
    @jax.checkpoint
    def at_bit(bit: Array) -> Array:
        groups, worse = places >> (bit + 1), (places >> bit) % 2 == 1
        order = by_score[jnp.argsort(groups[by_score], stable=True)]
        columns = scores, jnp.where(worse, 0, winners), jnp.where(worse, losers, 0), groups
        return _within_groups(*(column[order] for column in columns))

    by_score = jnp.argsort(scores, descending=True)
    return jax.lax.map(at_bit, jnp.arange(len(scores).bit_length(), dtype=places.dtype)).sum()


def _within_groups(scores: Array, winners: Array, losers: Array, groups: Array) -> Array:
    """Sum over the pairs of each group. The responses are sorted by group, and then best first."""
    coefficients = jnp.asarray(_COEFFICIENTS, scores.dtype)[None, None, :]
    powers = jnp.arange(1, len(_COEFFICIENTS) + 1, dtype=scores.dtype)[None, None, :]

    def joined(upper: _Stretch, lower: _Stretch) -> _Stretch:
        decay = lower.unbroken[:, None, None] * jnp.exp(-powers * lower.drop[:, None, None])
        return _Stretch(
            upper.drop + lower.drop,
            upper.unbroken * lower.unbroken,
            lower.losers + lower.unbroken * upper.losers,
            lower.excess + lower.unbroken * (upper.excess + upper.losers * lower.drop),
            lower.tails + decay * upper.tails,
        )

    # The first response starts a group, so nothing that `roll` brings round is counted.
    unbroken = jnp.diff(groups, prepend=groups[:1] - 1) == 0
    drops = jnp.where(unbroken, -jnp.diff(scores, prepend=scores[:1]), 0)
    weights = jnp.stack([losers, winners], axis=1)[:, :, None]
    tails = weights * jnp.ones_like(powers)
    each = _Stretch(drops, unbroken.astype(scores.dtype), losers, jnp.zeros_like(losers), tails)

    # `associative_scan` does less work, but is unrolled and takes twenty seconds to compile.
    @jax.checkpoint
    def doubled(stretch: _Stretch, length: Array) -> tuple[_Stretch, None]:
        return joined(
            jax.tree.map(lambda sums: jnp.roll(sums, length, axis=0), stretch), stretch
        ), None

    above, _ = jax.lax.scan(doubled, each, 2 ** jnp.arange(len(scores).bit_length()))
    return (winners * above.excess).sum() + (weights[:, ::-1] * above.tails * coefficients).sum()
