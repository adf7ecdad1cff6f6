"""Compares a fused kernel with a plain softmax on the user's device, before its first use."""

import functools
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, SingleDeviceSharding

from rocjax.support.devices.mesh import Devices
from rocjax.verifiers.transformer.attention.mask import Mask, visible

log = logging.getLogger(__name__)
# JAX's tracing state belongs to a thread, so this one computes even while its callers trace.
_thread = ThreadPoolExecutor(1)

Kernel = Callable[..., jax.Array]
"""Takes queries, keys, values and a mask, and the keywords `window` and `softcap`."""

# Each row's prompt and texts. They end inside the kernel's blocks, and the ones are padding.
_ROWS = ((70, (90, 3, 93)), (0, (150, 101, 1, 1, 1, 1, 1)))
_WINDOW = 120
_TOLERANCE = 0.015  # of a result's norm; rounding to bfloat16 causes about 0.003
_RESULTS = (
    "output",
    "gradient by the queries",
    "gradient by the keys",
    "gradient by the values",
)


class _Call(NamedTuple):
    """What decides the code of a kernel, apart from the size of a micro-batch."""

    dtype: Any
    heads: int
    key_heads: int
    head_width: int
    softcap: float | None


def passes(
    kernel: Kernel, query: jax.Array, key: jax.Array, softcap: float | None, mesh: Mesh
) -> bool:
    """Whether `kernel` may be used for calls like this one. If not, a warning says why, once.

    For devices that are only described, it passes if it compiles.
    """
    call = _Call(query.dtype, query.shape[2], key.shape[2], query.shape[3], softcap)
    device, local, decide = mesh.devices.flat[0], jax.local_devices(), _passes_here
    if device in jax.devices():
        device = device if device in local else local[0]
        # Inside `shard_map`, the abstract mesh has all the devices that run the program.
        if max(mesh.size, jax.sharding.get_abstract_mesh().size) > len(local):
            decide = _passes_everywhere
    return _thread.submit(decide, kernel, call, device).result()


@functools.cache
def _passes_everywhere(kernel: Kernel, call: _Call, device: Any) -> bool:
    """Processes that compiled different programs could wait for each reference for ever."""
    here = _passes_here(kernel, call, device)
    failed = np.flatnonzero(~multihost_utils.process_allgather(np.bool_(here)))
    if here and failed.size:
        _warn(f"it failed its check in process {failed[0]}")
    return not failed.size


@functools.cache
def _passes_here(kernel: Kernel, call: _Call, device: Any) -> bool:
    try:
        errors = _errors(kernel, call, device)
    except Exception as error:  # Importing, tracing, compiling and running each have their own.
        log.debug("The attention kernel failed.", exc_info=True)
        cause = str(error).strip().partition("\n")[0]
        _warn(f"it raised {type(error).__name__}: {cause}")
        return False
    for name, share in errors.items():
        if not share <= _TOLERANCE:  # also if it is NaN
            _warn(f"its {name} is {share:.1%} off a plain softmax's")
            return False
    return True


def _warn(reason: str) -> None:
    log.warning("Attention uses the slower blockwise form, not the fused kernel: %s", reason)


def _errors(kernel: Kernel, call: _Call, device: Any) -> dict[str, float]:
    """Return the relative error of each result that the device can compute."""
    mask, rng = _mask(), np.random.default_rng(0)
    query, cotangent = rng.normal(size=(2, *mask.first.shape, call.heads, call.head_width))
    key, value = rng.normal(size=(2, *mask.first.shape, call.key_heads, call.head_width))
    arrays = [x.astype(call.dtype) for x in (query * call.head_width**-0.5, key, value, cotangent)]

    fused = _compile(kernel, call.softcap, device, mask, *arrays)
    if device not in jax.devices():
        return {}
    exact, host = [x.astype(np.float32) for x in arrays], Devices.host().mesh.devices.item()
    found = jax.device_get(fused(mask, *arrays))
    expected = jax.device_get(_compile(_plain, call.softcap, host, mask, *exact)(mask, *exact))
    return {
        name: float(
            np.linalg.norm(result.astype(np.float32) - reference) / np.linalg.norm(reference)
        )
        for name, result, reference in zip(_RESULTS, found, expected, strict=True)
    }


def _compile(form: Kernel, softcap: float | None, device: Any, *inputs: Any) -> Any:
    def all_results(mask: Mask, *arrays: jax.Array) -> list[jax.Array]:
        bound = functools.partial(form, mask=mask, window=_WINDOW, softcap=softcap)
        output, backward = jax.vjp(bound, *arrays[:3])
        return [output, *backward(arrays[3])]

    there = SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), inputs)
    # Autotuning needs a real device, and in a job it may wait for processes that are not here.
    can_tune = device in jax.devices() and jax.process_count() == 1
    options: dict[str, Any] | None = None if can_tune else {"xla_gpu_autotune_level": 0}
    return jax.jit(all_results).lower(*shapes).compile(options)


def _mask() -> Mask:
    """A decoder's tree, and an encoder's row, in which tokens see later ones of their text."""
    rows = []
    for prompt, texts in _ROWS:
        lengths = np.array([prompt, *texts])
        ends = np.cumsum(lengths)
        columns, starts = np.arange(ends[-1]), np.repeat(ends - lengths, lengths)
        in_prompt = columns < prompt
        last = np.where(in_prompt, ends[-1], np.repeat(ends, lengths)) - 1
        positions = np.where(in_prompt, columns, prompt + columns - starts)
        rows.append([columns if prompt else starts, last, positions, columns, positions])
    return Mask(*np.array(rows, np.int32).swapaxes(0, 1))


def _plain(
    query: jax.Array,
    key: jax.Array,
    value: jax.Array,
    mask: Mask,
    *,
    window: int | None,
    softcap: float | None,
) -> jax.Array:
    key, value = (jnp.repeat(x, query.shape[2] // x.shape[2], axis=2) for x in (key, value))
    logits = jnp.einsum("rqhd,rkhd->rhqk", query, key, precision="highest")
    logits = logits if softcap is None else softcap * jnp.tanh(logits / softcap)
    weights = jax.nn.softmax(logits, where=visible(mask, window)[:, None])
    return jnp.einsum("rhqk,rkhd->rqhd", weights, value, precision="highest")
