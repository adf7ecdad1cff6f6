"""Masked attention, in the form that suits the device. No form keeps a matrix of weights."""

import functools
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from rocjax.support.devices.mesh import compute_capability
from rocjax.verifiers.transformer.attention import blockwise, check, per_text
from rocjax.verifiers.transformer.attention.mask import Mask

_CPU_BLOCK = 64
_ACCELERATOR_BLOCK = 512
_MAX_TEXT_AT_ONCE = 512  # On a CPU, an encoder's texts up to this length need no blocks.


def attend(
    query: Float[Array, "rows queries heads head_width"],
    key: Float[Array, "rows keys key_heads head_width"],
    value: Float[Array, "rows keys key_heads head_width"],
    mask: Mask,
    *,
    window: int | None = None,
    softcap: float | None = None,
    longest: int | None = None,
    mesh: Mesh | None = None,
) -> Float[Array, "rows queries heads head_width"]:
    """Average the values that each query sees, weighted by a softmax of products.

    Args:
        query: Already scaled.
        key: In the same dtype.
        value: Like `key`.
        mask: The keys that each query sees, of which there must be at least one.
        window: If given, a query sees only keys that are fewer positions away than this.
        softcap: If given, each product x becomes `softcap * tanh(x / softcap)`.
        longest: If texts lie side by side, as in an encoder, the most tokens that one can have.
        mesh: One of the devices that compute, if it is known. The arrays hold one device's rows.

    Returns:
        An array with the shape and dtype of `query`.
    """
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    block = _CPU_BLOCK if platform == "cpu" else _ACCELERATOR_BLOCK
    form = functools.partial(blockwise.attend, block=block)
    longest = longest and min(longest, key.shape[1])
    if platform == "cpu" and longest and longest <= _MAX_TEXT_AT_ONCE and query.shape == key.shape:
        form = functools.partial(per_text.attend, longest=longest)
    elif platform == "tpu" and mesh is not None:
        from rocjax.verifiers.transformer.attention import splash  # slow to import

        if splash.supports(query, key):
            form = functools.partial(splash.attend)
    elif mesh is not None and _runs_flash(device := mesh.devices.flat[0]):
        from rocjax.verifiers.transformer.attention import flash  # slow to import

        kernel = flash.kernel_for(device, query.dtype, query.shape[3])
        if flash.supports(query, key) and check.passes(kernel, query, key, softcap, mesh):
            form = functools.partial(kernel)
    return form(query, key, value, mask, window=window, softcap=softcap)


def _runs_flash(device: Any) -> bool:
    """Whether this is an NVIDIA GPU from Ampere on."""
    return (compute_capability(device) or 0) >= 8
