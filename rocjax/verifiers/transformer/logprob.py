"""The log-probability of each token, computed without ever holding all of its logits.

Both passes go through the vocabulary in parts. The backward pass computes a part's logits again,
so it keeps one number for each token where automatic differentiation would keep the vocabulary.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from rocjax.verifiers.transformer.layers import LayerConfig

_CPU_PART = 1024  # entries of the vocabulary; their logits then stay in the processor's cache
_ACCELERATOR_PART = 4096

_Residuals = tuple[Array, Array, Array, Array]


def logits(
    config: LayerConfig,
    softcap: float | None,
    x: Float[Array, "n width"],
    rows: Float[Array, "entries width"],
) -> Float[Array, "n entries"]:
    """The logits of some `rows` of the output matrix."""
    raw = config.times(x, rows.T)
    return raw if softcap is None else softcap * jnp.tanh(raw / softcap)


def _parts(config: LayerConfig, table: Array) -> tuple[int, Array]:
    """Return the size of a part, and where each part begins."""
    size = min(len(table), _CPU_PART if config.platform == "cpu" else _ACCELERATOR_PART)
    return size, jnp.arange(0, len(table), size)


def _part(table: Array, size: int, first: Array) -> tuple[Array, Array, Array]:
    """Return a part's offset, rows and tokens. The last overlaps its neighbour, with token −1."""
    offset = jnp.minimum(first, len(table) - size)
    tokens = offset + jnp.arange(size)
    rows = jax.lax.dynamic_slice_in_dim(table, offset, size)
    return offset, rows, jnp.where(tokens >= first, tokens, -1)[None, :]


def _forward(
    config: LayerConfig, softcap: float | None, x: Array, table: Array, ids: Array
) -> tuple[Array, _Residuals]:
    size, firsts = _parts(config, table)

    def add(totals: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
        _, rows, tokens = _part(table, size, first)
        values = logits(config, softcap, x, rows)
        chosen = jnp.where(tokens == ids[:, None], values, 0).sum(-1)
        normaliser = jax.nn.logsumexp(jnp.where(tokens >= 0, values, -jnp.inf), axis=-1)
        return (totals[0] + chosen, jnp.logaddexp(totals[1], normaliser)), None

    zeros = jnp.zeros(len(x), jnp.float32)
    (chosen, normaliser), _ = jax.lax.scan(add, (zeros, zeros - jnp.inf), firsts)
    return chosen - normaliser, (x, table, ids, normaliser)


def _backward(
    config: LayerConfig, softcap: float | None, residuals: _Residuals, cotangent: Array
) -> tuple[Array, Array, None]:
    x, table, ids, normaliser = residuals
    size, firsts = _parts(config, table)

    def add(totals: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
        offset, rows, tokens = _part(table, size, first)
        values, pullback = jax.vjp(functools.partial(logits, config, softcap), x, rows)
        chances = jnp.where(tokens >= 0, jnp.exp(values - normaliser[:, None]), 0)
        by_logit = cotangent[:, None] * ((tokens == ids[:, None]).astype(values.dtype) - chances)
        by_x, by_rows = pullback(by_logit)
        by_rows = jax.lax.dynamic_slice_in_dim(totals[1], offset, size) + by_rows.astype(
            table.dtype
        )
        by_table = jax.lax.dynamic_update_slice_in_dim(totals[1], by_rows, offset, 0)
        return (totals[0] + by_x, by_table), None

    (by_x, by_table), _ = jax.lax.scan(add, (jnp.zeros_like(x), jnp.zeros_like(table)), firsts)
    return by_x, by_table, None


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def log_probabilities(
    config: LayerConfig,
    softcap: float | None,
    x: Float[Array, "n width"],
    table: Float[Array, "vocabulary width"],
    ids: Int[Array, " n"],
) -> Float[Array, " n"]:
    """Return the log-probability of each of `ids`, from the vector that predicts it.

    Args:
        config: The dtype and the device.
        softcap: The bound that a tanh puts on the logits, if any.
        x: The last layer's output after its norm, at the token before each of `ids`.
        table: The output matrix.
        ids: The tokens.
    """
    return _forward(config, softcap, x, table, ids)[0]


log_probabilities.defvjp(_forward, _backward)
