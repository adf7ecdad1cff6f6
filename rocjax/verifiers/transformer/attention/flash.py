"""Attention on an NVIDIA GPU: FlashAttention in Pallas, over only the blocks that the mask needs.

The kernels of cuDNN and Tokamax skip blocks only for a plain causal mask, so in a packed row their
time for each token grows with the row's width. These read a list of the needed blocks, and compare
two numbers for each key in place of a dense mask. Logits are in base 2, which is faster than e.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import pallas as pl

from rocjax.verifiers.transformer.attention.blockwise import needed_blocks
from rocjax.verifiers.transformer.attention.mask import Mask
from rocjax.verifiers.transformer.attention.tiles import MASKED

_LOG2_E = math.log2(math.e)
_LARGE_SHARED_MEMORY = ("8.0", "9.0", "10.0")  # the compute capabilities of the A100, H100 and B200
_MIN_HEAD_WIDTH, _MAX_HEAD_WIDTH = 16, 256
_BLOCK = 64  # of which every kernel's blocks are divisors or multiples


class Tiling(NamedTuple):
    """A kernel's blocks of queries and of keys, its warps, and the depth of its pipeline."""

    queries: int
    keys: int
    warps: int
    stages: int


class Tilings(NamedTuple):
    """Those of the forward pass, and of the gradients by the queries and by keys and values."""

    forward: Tiling
    queries: Tiling
    keys: Tiling


_FAST = Tilings(Tiling(64, 64, 4, 3), Tiling(64, 64, 4, 3), Tiling(64, 64, 4, 2))
_SMALL = Tilings(*[Tiling(32, 32, 4, 2)] * 3)


@dataclasses.dataclass(frozen=True)
class _Settings:
    window: int | None
    softcap: float | None
    tilings: Tilings
    interpret: bool


def supports(query: Array, key: Array) -> bool:
    """Whether `attend` takes arrays of these shapes."""
    return query.shape[1] % _BLOCK == key.shape[1] % _BLOCK == 0 and key.shape[3] <= _MAX_HEAD_WIDTH


@functools.cache
def kernel_for(device: Any, dtype: Any, head_width: int) -> Callable[..., Array]:
    """Return `attend` with the fastest blocks that fit the device's shared memory."""
    widest = 128 if device.compute_capability in _LARGE_SHARED_MEMORY else 64
    fast = dtype == jnp.bfloat16 and head_width <= widest
    return functools.partial(attend, tilings=_FAST if fast else _SMALL)


def attend(
    query: Array,
    key: Array,
    value: Array,
    mask: Mask,
    *,
    window: int | None,
    softcap: float | None,
    tilings: Tilings = _FAST,
    interpret: bool = False,
) -> Array:
    """Attend as the package's `attend` does, on one device. With `interpret`, on a CPU."""
    # The bound on jax in pyproject.toml keeps the backend, so users need not be told of its end.
    warnings.filterwarnings("ignore", "The Pallas Triton backend is deprecated")
    width = query.shape[3]
    padding = [(0, 0)] * 3 + [(0, max(_MIN_HEAD_WIDTH, pl.next_power_of_2(width)) - width)]
    arrays = (jnp.pad(array, padding) for array in (query, key, value))
    return _attend(_Settings(window, softcap, tilings, interpret), *arrays, mask)[..., :width]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _attend(settings: _Settings, query: Array, key: Array, value: Array, mask: Mask) -> Array:
    return _forward(settings, query, key, value, mask)[0]


def _forward(settings: _Settings, *inputs: Any) -> tuple[Array, Any]:
    query, key, _, mask = inputs
    rows, width, heads, _ = query.shape
    tiling = _fitted(settings.tilings.forward, query, key)
    shapes = query, jax.ShapeDtypeStruct((rows, heads, width), jnp.float32)
    call = _call(_forward_kernel, settings, tiling, (heads, width // tiling.queries, rows), shapes)
    mixed, log_total = call(*inputs, _key_blocks(settings, tiling, mask))
    return mixed, (*inputs, mixed, log_total)


def _backward(settings: _Settings, residuals: Any, cotangent: Array) -> tuple[Array | None, ...]:
    *inputs, mixed, log_total = residuals
    query, key, value, mask = inputs
    tiling = _fitted(settings.tilings.queries, query, key)
    grid = query.shape[2], query.shape[1] // tiling.queries, len(query)
    d_query, mean = _call(_queries_kernel, settings, tiling, grid, (query, log_total))(
        *inputs, _key_blocks(settings, tiling, mask), cotangent, log_total, mixed
    )
    tiling = _fitted(settings.tilings.keys, query, key)
    grid = key.shape[2], key.shape[1] // tiling.keys, len(key)
    d_key, d_value = _call(_keys_kernel, settings, tiling, grid, (key, value))(
        *inputs, _query_ranges(settings, tiling, mask), cotangent, log_total, mean
    )
    return d_query, d_key, d_value, None


_attend.defvjp(_forward, _backward)


def _fitted(tiling: Tiling, query: Array, key: Array) -> Tiling:
    queries, keys = math.gcd(tiling.queries, query.shape[1]), math.gcd(tiling.keys, key.shape[1])
    return tiling._replace(queries=queries, keys=keys)


def _call(kernel: Any, settings: _Settings, tiling: Tiling, grid: Any, results: Any) -> Any:
    from jax.experimental.pallas import triton  # slow to import

    return pl.pallas_call(
        functools.partial(kernel, settings, tiling),
        [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results],
        grid=grid,
        compiler_params=triton.CompilerParams(num_warps=tiling.warps, num_stages=tiling.stages),
        interpret=settings.interpret,
        name=f"attention{kernel.__name__}",
    )


def _needed(settings: _Settings, tiling: Tiling, mask: Mask) -> Array:
    """Return `[rows, query blocks, key blocks]`."""

    def of_row(row: Mask) -> Array:
        sizes = [tiling.keys] * 3 + [tiling.queries] * 2
        blocks = Mask._make(x.reshape(-1, 1, size) for x, size in zip(row, sizes, strict=True))
        return needed_blocks(blocks, settings.window)

    return jax.vmap(of_row)(mask)


def _key_blocks(settings: _Settings, tiling: Tiling, mask: Mask) -> tuple[Array, Array]:
    """For each block of queries, list the blocks of keys that it needs, and count them."""
    needed = _needed(settings, tiling, mask)
    blocks = jnp.arange(count := needed.shape[2], dtype=jnp.int32)
    return jnp.sort(jnp.where(needed, blocks, count - 1)), needed.sum(2, jnp.int32)


def _query_ranges(settings: _Settings, tiling: Tiling, mask: Mask) -> tuple[Array, Array, Array]:
    """Return the blocks of keys, most work first, and each one's range of blocks of queries."""
    needed = _needed(settings, tiling, mask)
    blocks = jnp.arange(count := needed.shape[1], dtype=jnp.int32)[:, None]
    start, stop = jnp.where(needed, blocks, count).min(1), jnp.where(needed, blocks + 1, 0).max(1)
    # A prompt's keys serve a whole pool. If they began last, the rest of the GPU would wait.
    return jnp.argsort(start - stop).astype(jnp.int32), start, stop


# The kernels get references to whole arrays. Each instance has one head, one block and one row.


def _dot(a: Array, b: Array, *, transposed: bool = False) -> Array:
    """Multiply in the dtype of `b`, or with `transposed` by its transpose, into float32."""
    precision = "highest" if b.dtype == jnp.float32 else None
    axes = ((1,), (int(transposed),)), ((), ())
    return jax.lax.dot_general(a.astype(b.dtype), b, axes, precision, jnp.float32)


def _logits(settings: _Settings, products: Array) -> tuple[Array, Any]:
    """Return the logits in base 2, and the slope of the bound on them."""
    if settings.softcap is None:
        return _LOG2_E * products, 1.0
    share = jnp.tanh(products / settings.softcap)
    return _LOG2_E * settings.softcap * share, 1 - share * share


def _visible(settings: _Settings, of_keys: Any, of_queries: Any, key_axis: int) -> Array:
    first, last, key_positions = (jnp.expand_dims(x, 1 - key_axis) for x in of_keys)
    columns, positions = (jnp.expand_dims(x, key_axis) for x in of_queries)
    seen = (first <= columns) & (columns <= last)
    if settings.window is not None:
        seen &= jnp.abs(positions - key_positions) < settings.window
    return seen


def _forward_kernel(settings: _Settings, tiling: Tiling, *references: Any) -> None:
    query, key, value, mask, (blocks, counts), mixed_out, log_total_out = references
    head, row = pl.program_id(0), pl.program_id(2)
    block = pl.num_programs(1) - 1 - pl.program_id(1)
    key_head = jax.lax.div(head, query.shape[2] // key.shape[2])
    here = pl.ds(block * tiling.queries, tiling.queries)
    queries, of_queries = query[row, here, head], [x[row, here] for x in mask[3:]]

    def visit(turn: Array, carry: Any) -> Any:
        mixed, total, earlier = carry
        there = pl.ds(blocks[row, block, turn] * tiling.keys, tiling.keys)
        logits, _ = _logits(settings, _dot(queries, key[row, there, key_head], transposed=True))
        seen = _visible(settings, [x[row, there] for x in mask[:3]], of_queries, key_axis=1)
        logits = jnp.where(seen, logits, MASKED)
        most = jnp.maximum(earlier, logits.max(1))
        weights, decay = jnp.exp2(logits - most[:, None]), jnp.exp2(earlier - most)
        mixed = decay[:, None] * mixed + _dot(weights, value[row, there, key_head])
        return mixed, decay * total + weights.sum(1), most

    zeros = jnp.zeros(tiling.queries, jnp.float32)
    start = jnp.zeros(queries.shape, jnp.float32), zeros, zeros + MASKED
    mixed, total, most = jax.lax.fori_loop(0, counts[row, block], visit, start)
    mixed_out[row, here, head] = (mixed * (1 / total)[:, None]).astype(mixed_out.dtype)
    log_total_out[row, head, here] = most + jnp.log2(total)


def _queries_kernel(settings: _Settings, tiling: Tiling, *references: Any) -> None:
    query, key, value, mask, (blocks, counts), cotangent, log_totals, mixed = references[:-2]
    d_query_out, mean_out = references[-2:]
    head, row = pl.program_id(0), pl.program_id(2)
    block = pl.num_programs(1) - 1 - pl.program_id(1)
    key_head = jax.lax.div(head, query.shape[2] // key.shape[2])
    here = pl.ds(block * tiling.queries, tiling.queries)
    queries, of_queries = query[row, here, head], [x[row, here] for x in mask[3:]]
    d_mixed, log_total = cotangent[row, here, head], log_totals[row, head, here]
    mean = (d_mixed.astype(jnp.float32) * mixed[row, here, head]).sum(1)

    def visit(turn: Array, d_query: Array) -> Array:
        there = pl.ds(blocks[row, block, turn] * tiling.keys, tiling.keys)
        keys = key[row, there, key_head]
        logits, slope = _logits(settings, _dot(queries, keys, transposed=True))
        d_weights = _dot(d_mixed, value[row, there, key_head], transposed=True)
        seen = _visible(settings, [x[row, there] for x in mask[:3]], of_queries, key_axis=1)
        weights = jnp.where(seen, jnp.exp2(logits - log_total[:, None]), 0)
        return d_query + _dot(slope * weights * (d_weights - mean[:, None]), keys)

    d_query = jax.lax.fori_loop(0, counts[row, block], visit, jnp.zeros(queries.shape, jnp.float32))
    d_query_out[row, here, head] = d_query.astype(d_query_out.dtype)
    mean_out[row, head, here] = mean


def _keys_kernel(settings: _Settings, tiling: Tiling, *references: Any) -> None:
    """Its squares are transposed, with a row for each key."""
    query, key, value, mask, (order, starts, stops), cotangent, log_totals, means = references[:-2]
    d_key_out, d_value_out = references[-2:]
    key_head, row, group = pl.program_id(0), pl.program_id(2), query.shape[2] // key.shape[2]
    block = order[row, pl.program_id(1)]
    here = pl.ds(block * tiling.keys, tiling.keys)
    keys, values = key[row, here, key_head], value[row, here, key_head]
    of_keys = [x[row, here] for x in mask[:3]]

    def visit(turn: Array, carry: Any) -> Any:
        d_key, d_value = carry
        head = key_head * group + jax.lax.rem(turn, group)
        there = pl.ds(jax.lax.div(turn, group) * tiling.queries, tiling.queries)
        queries, d_mixed = query[row, there, head], cotangent[row, there, head]
        logits, slope = _logits(settings, _dot(keys, queries, transposed=True))
        d_weights = _dot(values, d_mixed, transposed=True)
        seen = _visible(settings, of_keys, [x[row, there] for x in mask[3:]], key_axis=0)
        weights = jnp.where(seen, jnp.exp2(logits - log_totals[row, head, there][None]), 0)
        d_logits = slope * weights * (d_weights - means[row, head, there][None])
        return d_key + _dot(d_logits, queries), d_value + _dot(weights, d_mixed)

    zeros = jnp.zeros(keys.shape, jnp.float32)
    turns = starts[row, block] * group, stops[row, block] * group
    d_key, d_value = jax.lax.fori_loop(*turns, visit, (zeros, zeros))
    d_key_out[row, here, key_head] = d_key.astype(d_key_out.dtype)
    d_value_out[row, here, key_head] = d_value.astype(d_value_out.dtype)
