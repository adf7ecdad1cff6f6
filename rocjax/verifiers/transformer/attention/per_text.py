"""Attention for an encoder on a CPU: one text at a time, so that little of it is masked.

A text is read through the smallest of a few fixed sizes that holds it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from rocjax.verifiers.transformer.attention import tiles
from rocjax.verifiers.transformer.attention.mask import Mask, visible

_SIZES = (96, 144, 192, 288)


def attend(
    query: Float[Array, "rows queries heads head_width"],
    key: Float[Array, "rows keys key_heads head_width"],
    value: Float[Array, "rows keys key_heads head_width"],
    mask: Mask,
    *,
    window: int | None,
    softcap: float | None,
    longest: int,
) -> Float[Array, "rows queries heads head_width"]:
    """The three arrays have one shape, and its rows hold texts of up to `longest` side by side."""
    return _attend(window, softcap, longest, query, key, value, mask)


def _over_texts(
    mask: Mask, window: int | None, longest: int, step: Callable[..., Any], read: Any, written: Any
) -> Any:
    """Replace each text's part of `written` by `step(visible pairs, its part of read)`.

    The parts are `[heads, size, ...]`. Texts of one token, as padding is, are left as they are.
    """
    dtypes = jax.tree.map(jnp.result_type, written)
    written = jax.tree.map(lambda x: x.astype(jnp.float32), written)
    lengths = jnp.where(mask.first == mask.columns, mask.last - mask.first + 1, 0)
    sizes = [*(size for size in _SIZES if size < longest), longest]
    for smaller, size in zip([1, *sizes], sizes, strict=False):
        chosen = (smaller < lengths) & (lengths <= size)
        rows, starts = jnp.nonzero(chosen, size=lengths.size // (smaller + 1))

        def one(number: Any, written: Any, size: int = size, at: Any = (rows, starts)) -> Any:
            row, start = (array[number] for array in at)

            def part(x: Array) -> Array:
                # Near the end of a row, the slice starts earlier.
                corner = row, start, *[0] * (x.ndim - 2)
                return jax.lax.dynamic_slice(x, corner, (1, size, *x.shape[2:]))

            def put(whole: Array, new: Array) -> Array:
                in_text = (around.first == start)[..., None, None]
                merged = jnp.where(in_text, new.swapaxes(0, 1), part(whole))
                return jax.lax.dynamic_update_slice(whole, merged, (row, start, 0, 0))

            around = jax.tree.map(part, mask)
            new = step(visible(around, window), *(part(x)[0].swapaxes(0, 1) for x in read))
            return jax.tree.map(put, written, new)

        written = jax.lax.fori_loop(0, chosen.sum(), one, written)
    return jax.tree.map(jnp.astype, written, dtypes)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _attend(
    window: int | None,
    softcap: float | None,
    longest: int,
    query: Array,
    key: Array,
    value: Array,
    mask: Mask,
) -> Array:
    return _forward(window, softcap, longest, query, key, value, mask)[0]


def _forward(
    window: int | None, softcap: float | None, longest: int, *inputs: Any
) -> tuple[Array, Any]:
    *read, mask = inputs

    def step(seen: Array, query: Array, key: Array, value: Array) -> Any:
        return tiles.softmax(query, key, value, seen, softcap)

    alone = read[2], jnp.zeros((*read[0].shape[:3], 1), jnp.float32)
    mixed, log_total = _over_texts(mask, window, longest, step, read, alone)
    return mixed, ([*read, mixed, log_total], mask)


def _backward(
    window: int | None, softcap: float | None, longest: int, kept: Any, cotangent: Array
) -> tuple[Array | None, ...]:
    read, mask = kept

    def step(seen: Array, query: Array, key: Array, value: Array, *rest: Any) -> Any:
        d_query, d_key, d_value = tiles.gradients((query, *rest), key, value, seen, softcap)
        return d_query, d_key.mT, d_value.mT

    alone = jnp.zeros_like(cotangent), jnp.zeros_like(cotangent), cotangent
    return *_over_texts(mask, window, longest, step, [*read, cotangent], alone), None


_attend.defvjp(_forward, _backward)
