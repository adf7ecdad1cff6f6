"""Attention on a TPU, by JAX's splash attention kernel.

The kernel skips masked blocks, but it reads a mask that changes between calls from a dense array.
To keep memory linear in the width, it is given one chunk of one row's queries at a time, and the
backward pass builds each chunk's mask again.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.pallas.ops.tpu import splash_attention
from jaxtyping import Float

from rocjax.verifiers.transformer.attention.mask import Mask, visible
from rocjax.verifiers.transformer.attention.scopes import in_both_passes

_LANES = 128  # The kernel's blocks are multiples of the width of a TPU's registers.
_MAX_BLOCK = 512
_MAX_HEAD_WIDTH = 256
_MAX_UNSPLIT_WIDTH = 2048  # The kernel reads a mask as int32, so this one takes 17 MB.
_MAX_CHUNK = 1024
_RESIDUALS = "splash_residuals"  # the kernel's output, and the log of each softmax's total


def supports(query: Array, key: Array) -> bool:
    """Whether `attend` takes arrays of these shapes and dtypes."""
    _, width, _, head_width = query.shape
    return (
        query.dtype == key.dtype
        and query.dtype in (jnp.float32, jnp.bfloat16)
        and width == key.shape[1]
        and width % _LANES == 0
        and head_width <= _MAX_HEAD_WIDTH
    )


def attend(
    query: Float[Array, "rows queries heads head_width"],
    key: Float[Array, "rows keys key_heads head_width"],
    value: Float[Array, "rows keys key_heads head_width"],
    mask: Mask,
    *,
    window: int | None,
    softcap: float | None,
    interpret: bool = False,
) -> Float[Array, "rows queries heads head_width"]:
    """Attend as the package's `attend` does. With `interpret`, the kernel needs no TPU.

    The compiler cannot partition the kernel, so on several devices call this inside
    `jax.shard_map`, with `check_vma=False`.
    """
    return _attend(query, key, value, mask, window, softcap, interpret)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _attend(
    query: Array,
    key: Array,
    value: Array,
    mask: Mask,
    window: int | None,
    softcap: float | None,
    interpret: bool,
) -> Array:
    rows, width = query.shape[:2]
    chunk = width if width <= _MAX_UNSPLIT_WIDTH else math.gcd(width, _MAX_CHUNK)
    dtype, shape = query.dtype, query.shape
    if chunk < width:
        # The chunks' gradients are summed in this dtype, and bfloat16 would lose the small ones.
        key, value = key.astype(jnp.float32), value.astype(jnp.float32)

    def split(x: Array) -> Array:
        return x.reshape(rows, -1, chunk, *x.shape[2:])

    def all_rows(*inputs: Any) -> Array:
        one = functools.partial(_attend_row, window=window, softcap=softcap, interpret=interpret)
        return jax.lax.map(lambda row: one(*row), inputs)

    # The kernel names no precision, and by default a TPU would round float32 to bfloat16.
    precision = jax.default_matmul_precision("highest" if dtype == jnp.float32 else "default")
    mixed = in_both_passes(all_rows, precision)(
        split(query).swapaxes(2, 3),
        key.swapaxes(1, 2),
        value.swapaxes(1, 2),
        mask._replace(columns=split(mask.columns), query_positions=split(mask.query_positions)),
    )
    return mixed.swapaxes(2, 3).reshape(shape)


def _attend_row(
    query: Array,
    key: Array,
    value: Array,
    mask: Mask,
    window: int | None,
    softcap: float | None,
    interpret: bool,
) -> Array:
    """Attend in one row, with `query` as `[chunks, heads, chunk, head_width]`."""

    @functools.partial(
        jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names(_RESIDUALS)
    )
    def one_chunk(inputs: tuple[Array, ...]) -> Array:
        queries, columns, positions = inputs
        part = mask._replace(columns=columns, query_positions=positions)
        # The kernel shares a mask among all heads if its first axis has size one.
        seen = visible(jax.tree.map(lambda x: x[None], part), window)
        kernel = _make_kernel(seen, softcap, interpret)
        return kernel(queries, key.astype(query.dtype), value.astype(query.dtype))

    return jax.lax.map(one_chunk, (query, mask.columns, mask.query_positions))


def _make_kernel(seen: Array, softcap: float | None, interpret: bool) -> Any:
    block = math.gcd(seen.shape[1], _MAX_BLOCK)
    kernel = splash_attention.make_splash_mha_single_device(
        seen,
        # The fused backward kernel is not used, because its memory is quadratic in the width.
        block_sizes=splash_attention.BlockSizes(
            block_q=block,
            block_kv=block,
            block_q_dkv=block,
            block_kv_dkv=block,
            block_q_dq=block,
            block_kv_dq=block,
        ),
        attn_logits_soft_cap=softcap,
        residual_checkpoint_name=_RESIDUALS,
        interpret=interpret,
    )
    # JAX turns this flag into a tracer under `jit`, and then branches on it.
    kernel.fwd_mask_info = kernel.fwd_mask_info._replace(is_dynamic_mask=True)
    return kernel
