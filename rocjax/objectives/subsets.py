"""Smooth Best-of-N without replacement: the noisy verifier's mean accuracy over subsets of N.

Let F_j(t) be the chance that response j's noisy score lies below t. Put each response in the subset
with chance p = N/K, on its own. Then the coefficient of z^N in

    H(t, z) = Π_j (1 − p + p F_j(t) z)

is proportional to the chance that the best of a subset of exactly N lies below t. A Fourier sum
over z on the unit circle picks that coefficient. The subset's size is binomial, with a standard
deviation σ, so only the first few multiples of an angle near 1/σ are needed, whatever N is.

With u_j = ∂/∂t log(1 − p + p F_j z), the best response is j and lies at t with density H u_j. That
is summed over a lattice of thresholds, as in `quadrature`, from the top until no weight is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from rocjax.objectives.inputs import MaskedScores, PerPool, divide, in_temperatures
from rocjax.objectives.quadrature import LEFT_OUT, SPACING, TAIL

_ANGLES = 6  # counting 0; the negative ones are their conjugates
_PERIOD = 5.6  # in σ; the Fourier sum cannot tell sizes apart that differ by this much
_CHUNK = 16  # thresholds worked on at once
_WIDEST_GAP = 30.0  # in temperatures; no noise crosses a wider one


class _Sums(NamedTuple):
    """Sums over the thresholds so far, and a bound on the weight that lies below them."""

    cells: Array
    correct: Array
    total: Array
    grads: Array
    left: Array


def best_of_subsets(
    pools: MaskedScores, ns: Float[Array, " budgets"], temperature: Array
) -> PerPool:
    """Return each pool's accuracy, averaged over the N in `ns`. An N above K counts as K."""
    *batch, size = pools.scores.shape
    order = jnp.argsort(pools.scores, axis=-1, descending=True)
    scores, labels, where = (jnp.take_along_axis(a, order, -1).reshape(-1, size) for a in pools)
    # Shortening the widest gaps changes nothing, and bounds the lattice at any spread.
    gaps = -jnp.diff(scores, prepend=scores[:, :1])
    gaps = in_temperatures(gaps, temperature, _WIDEST_GAP)
    return _accuracy(gaps, labels, where.astype(scores.dtype), ns).reshape(batch)


@jax.custom_jvp
def _accuracy(gaps: Array, labels: Array, present: Array, ns: Array) -> Array:
    return _values_and_grads(gaps, labels, present, ns)[0]


@_accuracy.defjvp
def _accuracy_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    values, grads = _values_and_grads(*primals)
    # A wider gap lowers every score below it.
    return values, -(grads * jnp.cumsum(tangents[0], axis=-1)).sum(-1)


def _values_and_grads(gaps: Array, labels: Array, present: Array, ns: Array) -> tuple[Array, Array]:
    def mean_over_ns(pool: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        values, grads = jax.lax.map(lambda n: _integrate(*pool, n), ns)
        return values.mean(), grads.mean(0)

    return jax.lax.map(mean_over_ns, (gaps, labels, present))


def _integrate(gaps: Array, labels: Array, present: Array, n: Array) -> tuple[Array, Array]:
    """Return one sorted pool's accuracy, and its gradient by the scores in temperatures."""
    size = jnp.maximum(present.sum(), 1)
    n = jnp.minimum(n, size)
    chances = (present * n / size)[:, None, None]
    circle, picks = _fourier_sum(n, size)
    classes = jnp.stack([labels, present - labels])
    # Whole cells and fractions are summed apart, so that deep positions keep their precision.
    whole = jnp.round(gaps / SPACING)
    whole, fraction = jnp.cumsum(whole), jnp.cumsum(gaps / SPACING - whole)
    headroom = jnp.log(n) + TAIL

    def add_chunk(sums: _Sums) -> _Sums:
        cells = sums.cells + jnp.arange(_CHUNK, dtype=gaps.dtype)
        margins = (whole[:, None] - cells[None, :] + fraction[:, None]) * SPACING + headroom
        # The floor keeps a factor from vanishing where p = 1.
        below = jax.nn.sigmoid(jnp.maximum(margins, -_WIDEST_GAP))  # [K, cells]
        terms = (chances * below[:, None, :]).astype(circle.dtype) * circle[None, :, None]
        factors = (1 - chances).astype(circle.dtype) + terms  # [K, angles, cells]
        scale = (1 - below[:, None, :]) / (factors.real**2 + factors.imag**2)
        rates = terms * factors.conj() * scale.astype(circle.dtype)
        rates = jnp.concatenate([rates.real, rates.imag], 1).reshape(len(gaps), -1)
        by_class = jnp.matmul(classes, rates, precision="highest").reshape(2, 2, _ANGLES, _CHUNK)
        products = picks[:, None] * factors.prod(0)
        densities = products[None] * jax.lax.complex(by_class[:, 0], by_class[:, 1])
        # Integrating by parts leaves the density of a tie for the top with the other class.
        parts = jnp.concatenate([densities.real, -densities.imag], 1).reshape(2, -1)
        ties = jnp.matmul(parts, rates.T, precision="highest")
        correct, wrong = densities.real.sum((1, 2))
        return _Sums(
            cells=sums.cells + _CHUNK,
            correct=sums.correct + correct,
            total=sums.total + correct + wrong,
            grads=sums.grads + classes[0] * ties[1] - classes[1] * ties[0],
            # By Maclaurin's inequality, draws with replacement leave at least as much.
            left=((present * below[:, -1]).sum() / size) ** n,
        )

    zero = jnp.zeros((), gaps.dtype)
    start = _Sums(zero, zero, zero, jnp.zeros_like(gaps), zero + 1)
    sums = jax.lax.while_loop(lambda sums: sums.left > LEFT_OUT, add_chunk, start)
    value = jnp.clip(divide(sums.correct, sums.total), 0, 1)
    return value, divide(sums.grads, sums.total)


def _fourier_sum(n: Array, size: Array) -> tuple[Array, Array]:
    """Return points z, and weights whose sum with H(z) has a real part ∝ H's coefficient of z^N."""
    deviation = jnp.sqrt(n * (1 - n / size))
    period = jnp.maximum(jnp.floor(_PERIOD * deviation), 2 * _ANGLES - 1)
    steps = jnp.arange(_ANGLES, dtype=n.dtype)

    def on_circle(turns: Array, radius: Array) -> Array:
        angles = 2 * jnp.pi * (turns % period) / period
        return jax.lax.complex(radius * jnp.cos(angles), radius * jnp.sin(angles))

    return on_circle(steps, jnp.ones_like(steps)), on_circle(-steps * n, 1 + jnp.sign(steps))
