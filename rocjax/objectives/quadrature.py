"""The integral ∫ p(u) w(u) du over the smoothed ROC curve, for a Best-of-N weight w.

As a function of the threshold t, the integrand is analytic and never sharper than a Gumbel density
one temperature wide, whatever N is. So the trapezoid rule on a lattice of thresholds converges
exponentially in the spacing, in value and gradient. What is left is to keep the lattice short:

- Usually 64 thresholds down from the top score hold all the weight. That needs no sort.
- Otherwise, gaps so wide that no noise crosses them are shortened, which changes nothing, and each
  response adds to the 40 thresholds around it. That is O(K log K) at any spread or temperature.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from rocjax.objectives.inputs import PerPool, PerResponse, divide, in_temperatures

SPACING = 0.8  # in temperatures; the rule's error is about 15 exp(−π² / spacing) = 7e-5
TAIL = 9.0  # in temperatures; weight of exp(−9) is left out above the lattice
LEFT_OUT = 1e-5  # the weight that may lie below the short lattice
_SHORT = 64
_WINDOW = 40
_BLOCK = 512  # responses worked on at once, unless one pool has more


class Block(NamedTuple):
    """Arrays `[pools, K]`, but `temperature` is `[pools, 1]`."""

    scores: Float[Array, "*pools k"]
    nudge: Float[Array, "*pools k"]
    correct_mass: Float[Array, "*pools k"]
    wrong_mass: Float[Array, "*pools k"]
    temperature: Float[Array, "*pools 1"]

    @property
    def classes(self) -> Float[Array, "*pools k 2"]:
        return jnp.stack([self.correct_mass, self.wrong_mass], axis=-1)

    def heights(self, headroom: Array) -> Array:
        """How far each score lies above the short lattice's first threshold, in temperatures."""
        top = jax.lax.stop_gradient(self.scores.max(-1, keepdims=True))
        return in_temperatures(self.scores - top, self.temperature) + self.nudge - headroom


def best_of_n(
    scores: PerResponse,
    nudge: PerResponse,
    labels: PerResponse,
    mass: PerResponse,
    ns: Float[Array, " budgets"],
    temperature: Array,
) -> PerPool:
    """Return the Best-of-N accuracy of the noisy verifier, averaged over the N in `ns`.

    Args:
        scores: `[..., K]`, finite.
        nudge: Added to the scores, in temperatures, between −1 and 0. It comes apart because it
            would be rounded away beside large scores.
        labels: `[..., K]`.
        mass: `[..., K]`, the chance of drawing each response.
        ns: `[B]`.
        temperature: A scalar.
    """
    *batch, size = scores.shape
    count = math.prod(batch)
    together = max(1, min(count, _BLOCK // size))

    def in_blocks(array: Array) -> Array:
        rows = array.reshape(count, array.shape[-1])
        rows = jnp.pad(rows, ((0, -count % together), (0, 0)), mode="edge" if count else "constant")
        return rows.reshape(-1, together, rows.shape[-1])

    arrays = scores, nudge, mass * labels, mass * (1 - labels), jnp.full((*batch, 1), temperature)
    return _accuracy(ns, *map(in_blocks, arrays)).ravel()[:count].reshape(batch)


@jax.custom_jvp
def _accuracy(ns: Array, *blocks: Array) -> Array:
    """Work through blocks of pools that are small enough to stay in a CPU's cache."""
    return jax.lax.map(lambda block: _on_a_lattice(lambda rule: rule, ns, block), blocks)


@functools.partial(_accuracy.defjvp, symbolic_zeros=True)
def _accuracy_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Take each block's gradient at once, so that no lattice is stored or computed twice."""
    ns, *blocks = primals
    moving = {i: t for i, t in enumerate(tangents[1:]) if not isinstance(t, SymbolicZero)}

    def with_gradient(rule: Callable[..., Array]) -> Callable[..., Any]:
        def summed(*block: Array) -> tuple[Array, Array]:
            values = rule(*block)
            return values.sum(), values

        return jax.grad(summed, argnums=tuple(moving), has_aux=True)

    grads, values = jax.lax.map(lambda block: _on_a_lattice(with_gradient, ns, block), blocks)
    changes = [(grad * move).sum(-1) for grad, move in zip(grads, moving.values(), strict=True)]
    return values, sum(changes, jnp.zeros_like(values))


def _on_a_lattice(transform: Callable[..., Any], ns: Array, block: Sequence[Array]) -> Any:
    """Apply the transformed rule to a block, on the short lattice if that holds all the weight."""
    # The best of N draws of the noise lies about log N temperatures above a score.
    headroom = jnp.log(ns.max()) + TAIL

    def rule(lattice: Callable[[Block, Array], tuple[Array, Array]]) -> Any:
        return transform(lambda *arrays: _weigh(*lattice(Block(*arrays), headroom), ns))

    pools = Block(*block)
    rejected = jax.nn.sigmoid(-(_SHORT - 1) * SPACING - pools.heights(headroom))
    below = (pools.classes.sum(-1) * rejected).sum(-1)
    fits = (below ** ns.min() < LEFT_OUT).all()
    long_lattices = jax.vmap(_long_lattice, in_axes=(0, None))
    return jax.lax.cond(fits, rule(_short_lattice), rule(long_lattices), *block)


def _weigh(
    accepted: Float[Array, "pools m"], densities: Float[Array, "pools m 2"], ns: Array
) -> Float[Array, " pools"]:
    """Average p over the lattice, given u and each class's density at its m thresholds."""
    log_rejected = jnp.log1p(-jnp.minimum(accepted, 1 - 1e-6))
    ns = ns.reshape((1,) * accepted.ndim + (-1,))
    weight = (ns * jnp.exp((ns - 1) * log_rejected[..., None])).mean(-1)
    totals = (weight[..., None] * densities).sum(-2)
    # Dividing by the rule's own total keeps the result in [0, 1], and cancels most of its error.
    return divide(totals[..., 0], totals.sum(-1))


def _sigmoid_and_slope(margins: Array) -> tuple[Array, Array]:
    accept = jax.nn.sigmoid(margins)
    return accept, accept * (1 - accept)


def _short_lattice(pools: Block, headroom: Array) -> tuple[Array, Array]:
    heights, classes = pools.heights(headroom), pools.classes
    depths = SPACING * jnp.arange(_SHORT, dtype=heights.dtype)[None, :, None]
    accept, slope = _sigmoid_and_slope(heights[..., None, :] + depths)
    accepted = jnp.einsum("...mk,...k->...m", accept, classes.sum(-1), precision="highest")
    return accepted, jnp.matmul(slope, classes, precision="highest")


def _long_lattice(pool: Block, headroom: Array) -> tuple[Array, Array]:
    lattice = LongLattice.of(pool, headroom, SPACING, _WINDOW)
    densities = [lattice.density(mass) for mass in lattice.classes.T]
    return lattice.accepted(lattice.classes.sum(-1)), jnp.stack(densities, axis=-1)


class LongLattice(NamedTuple):
    """One pool, best first, with the window of thresholds to which each response adds."""

    classes: Float[Array, "k 2"]
    cells: Int[Array, "k window"]
    accept: Float[Array, "k window"]
    slope: Float[Array, "k window"]

    @classmethod
    def of(cls, pool: Block, headroom: ArrayLike, spacing: float, width: int) -> Self:
        """Positions count lattice cells downwards from the top score's first threshold."""
        order = jnp.argsort(pool.scores, descending=True)
        scores, nudge = pool.scores[order], pool.nudge[order]
        gaps = -jnp.diff(scores, prepend=scores[:1])
        gaps = in_temperatures(gaps, pool.temperature, width * spacing) / spacing
        # Whole cells and fractions are summed apart, so that deep positions keep their precision.
        whole = jnp.round(gaps)
        fraction = jnp.cumsum(gaps - whole) - nudge / spacing
        carry = jnp.floor(fraction)
        first = jnp.maximum(jnp.cumsum(whole.astype(int)) + carry.astype(int) + 1, 0)
        window = jnp.arange(width)[None, :]
        margins = (window - (fraction - carry)[:, None]) * spacing - headroom
        return cls(pool.classes[order], first[:, None] + window, *_sigmoid_and_slope(margins))

    def accepted(self, mass: Float[Array, " k"]) -> Float[Array, " thresholds"]:
        """How much of this mass each threshold accepts."""
        passed = jnp.cumsum(self._zeros().at[self.cells[:, -1] + 1].add(mass))
        return passed.at[self.cells].add(mass[:, None] * self.accept)

    def density(self, mass: Float[Array, " k"]) -> Float[Array, " thresholds"]:
        """The rate at which that grows as the threshold falls."""
        return self._zeros().at[self.cells].add(mass[:, None] * self.slope)

    def _zeros(self) -> Float[Array, " thresholds"]:
        return jnp.zeros(self.cells.size + self.cells.shape[1], self.accept.dtype)
