"""Attention in blocks of queries and keys, with all heads together.

Each block of queries keeps a running softmax over the blocks of keys that it may see. The backward
pass computes the weights again, so memory is linear in the width of a row.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from rocjax.verifiers.transformer.attention import tiles
from rocjax.verifiers.transformer.attention.mask import Mask, visible


def attend(
    query: Float[Array, "rows queries heads head_width"],
    key: Float[Array, "rows keys key_heads head_width"],
    value: Float[Array, "rows keys key_heads head_width"],
    mask: Mask,
    *,
    window: int | None,
    softcap: float | None,
    block: int,
) -> Float[Array, "rows queries heads head_width"]:
    """Masked blocks are left out, by loops whose lengths depend on the mask."""
    rows, _, heads, head_width = query.shape
    key_heads = key.shape[2]

    def in_blocks(x: Array) -> Array:
        size = x.shape[1] if x.shape[1] <= block else math.gcd(x.shape[1], block)
        return x.reshape(rows, -1, size, *x.shape[2:]).swapaxes(0, 1)

    # The query heads that share a key head count as further queries of that head.
    grouped = in_blocks(query).swapaxes(2, 3)
    mixed = _attend(
        window,
        softcap,
        grouped.reshape(len(grouped), rows, key_heads, -1, head_width),
        in_blocks(key).swapaxes(2, 3),
        in_blocks(value).swapaxes(2, 3),
        Mask._make(in_blocks(jnp.asarray(array)) for array in mask),
    )
    return (
        mixed.reshape(grouped.shape).transpose(1, 0, 3, 2, 4).reshape(rows, -1, heads, head_width)
    )


# From here on, arrays are `[blocks, rows, key heads, block, head width]`, and those of the mask
# are `[blocks, rows, block]`.


def needed_blocks(mask: Mask, window: int | None) -> Bool[Array, "query_blocks key_blocks"]:
    """Return `[query blocks, key blocks]`, false where no row has a pair that is visible."""
    low, high = (jax.tree.map(lambda x, f=f: f(x, -1), mask) for f in (jnp.min, jnp.max))
    needed = (low.first <= high.columns[:, None]) & (low.columns[:, None] <= high.last)
    if window is not None:
        needed &= low.query_positions[:, None] - high.key_positions < window
        needed &= low.key_positions - high.query_positions[:, None] < window
    return needed.any(-1)


def _over_keys(mask: Mask, window: int | None, at: Array, step: Any, start: Any) -> Any:
    """Fold `step(carry, key block, visible pairs)` over what the query block `at` may see."""
    block_mask = mask._replace(columns=mask.columns[at], query_positions=mask.query_positions[at])

    def visit(block: Any, carry: Any) -> Any:
        keys = [array[block] for array in block_mask[:3]]
        return step(carry, block, visible(Mask._make([*keys, *block_mask[3:]]), window))

    if (count := len(mask.first)) == 1:
        return visit(0, start)
    (needed,) = needed_blocks(
        Mask(*block_mask[:3], *(array[None] for array in block_mask[3:])), window
    )
    (blocks,) = jnp.nonzero(needed, size=count)
    return jax.lax.fori_loop(0, needed.sum(), lambda i, carry: visit(blocks[i], carry), start)


def _for_all_heads(seen: Array, query: Array) -> Array:
    return jnp.tile(seen, (1, query.shape[-2] // seen.shape[1], 1))[:, None]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _attend(
    window: int | None,
    softcap: float | None,
    query: Array,
    key: Array,
    value: Array,
    mask: Mask,
) -> Array:
    return _forward(window, softcap, query, key, value, mask)[0]


def _forward(window: int | None, softcap: float | None, *inputs: Any) -> tuple[Array, Any]:
    query, key, value, mask = inputs

    def one_block(at: Array) -> tuple[Array, Array]:
        queries = query[at]

        def step(carry: Any, block: Any, seen: Array) -> Any:
            mixed, total, earlier = carry
            logits = tiles.logits(queries, key[block], softcap)
            logits = jnp.where(_for_all_heads(seen, queries), logits, tiles.MASKED)
            most = jnp.maximum(earlier, logits.max(-1, keepdims=True))
            weights, decay = jnp.exp(logits - most), jnp.exp(earlier - most)
            mixed = decay * mixed + tiles.mix(weights, value[block])
            return mixed, decay * total + weights.sum(-1, keepdims=True), most

        zeros = jnp.zeros(queries.shape, jnp.float32)
        start = zeros, zeros[..., :1], zeros[..., :1] + tiles.MASKED
        mixed, total, most = _over_keys(mask, window, at, step, start)
        return mixed / total, most + jnp.log(total)

    mixed, log_total = jax.lax.map(one_block, jnp.arange(len(query)))
    mixed = mixed.astype(query.dtype)
    # A TPU would pad a last axis of one to 128.
    return mixed, (query, key, value, mask, mixed, log_total[..., 0])


def _backward(
    window: int | None, softcap: float | None, kept: Any, cotangent: Array
) -> tuple[Array | None, ...]:
    query, key, value, mask, mixed, log_total = kept

    def one_block(totals: Any, at: Array) -> tuple[Any, Array]:
        of_queries = query[at], mixed[at], log_total[at][..., None], cotangent[at]

        def step(carry: Any, block: Any, seen: Array) -> Any:
            d_query, *sums = carry
            seen = _for_all_heads(seen, of_queries[0])
            more, *parts = tiles.gradients(of_queries, key[block], value[block], seen, softcap)
            return d_query + more, *(
                jax.lax.dynamic_update_index_in_dim(total, total[block] + part, block, 0)
                for total, part in zip(sums, parts, strict=True)
            )

        start = jnp.zeros(of_queries[0].shape, jnp.float32), *totals
        d_query, *totals = _over_keys(mask, window, at, step, start)
        return totals, d_query

    zeros = jnp.zeros(key.mT.shape, jnp.float32)
    totals, d_query = jax.lax.scan(one_block, [zeros, zeros], jnp.arange(len(query)))
    return d_query.astype(query.dtype), *(total.mT.astype(key.dtype) for total in totals), None


_attend.defvjp(_forward, _backward)
