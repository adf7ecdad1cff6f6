"""The check of a fused kernel before its first use, with the CPU as the user's device."""

import functools
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from rocjax.support.devices.mesh import arrange
from rocjax.verifiers.transformer import attention
from rocjax.verifiers.transformer.attention import attend, blockwise, flash
from rocjax.verifiers.transformer.attention.mask import Mask


def right(query, key, value, mask, **settings):
    return blockwise.attend(query, key, value, mask, **settings, block=256)


def sees_other_responses(query, key, value, mask, **settings):
    return right(query, key, value, mask._replace(last=jnp.full_like(mask.last, 999)), **settings)


def gives_nan(*inputs, **settings):
    return right(*inputs, **settings).at[0, 5].set(jnp.nan)


def wrong_backward(query, key, value, mask, **settings):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, cotangent: (1.05 * cotangent,))
    return right(query, same(key), value, mask, **settings)


def raises(*inputs, **settings):
    raise RuntimeError("No kernel image is available.\nMany more lines.")


def gradient_in_a_scan(head_width=16):
    """Reach `attend` as training does, while `jit`, `shard_map`, `grad` and `scan` trace."""
    mesh, columns = arrange(jax.devices()[:1], 1), np.arange(64)[None]
    mask = Mask(columns, columns // 32 * 32 + 31, columns % 32, columns, columns % 32)

    def loss(x):
        def layer(x, _):
            return attend(x, x, x, mask, mesh=mesh), None

        return jax.lax.scan(layer, x, length=2)[0].astype("float32").sum()

    rows = PartitionSpec(mesh.axis_names)
    mapped = jax.shard_map(
        jax.grad(loss), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
    )
    x = np.random.default_rng(0).normal(0, 0.3, (1, 64, 2, head_width)).astype(jnp.bfloat16)
    return np.asarray(jax.jit(mapped)(x), np.float32)


@pytest.fixture
def install(monkeypatch):
    """Put a kernel in the fused one's place, and return the widths of the rows that it is given."""

    def install(kernel):
        widths = []

        def recorded(query, key, value, mask, **settings):
            widths.append(query.shape[1])
            return kernel(query, key, value, mask, **settings)

        monkeypatch.setattr(attention, "_runs_flash", lambda device: True)
        monkeypatch.setattr(flash, "kernel_for", lambda *_: recorded)
        return widths

    return install


@functools.cache
def without_a_kernel():
    return gradient_in_a_scan()


def test_a_right_kernel_is_checked_once_for_each_kind_of_call_and_then_used(install, caplog):
    expected, widths = without_a_kernel(), install(right)
    for head_width, checked in [(32, True), (16, True), (16, False)]:
        widths.clear()
        found = gradient_in_a_scan(head_width)
        assert (256 in widths) == checked and widths[-1] == 64
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (sees_other_responses, "its output is"),
        (gives_nan, "its output is nan%"),
        (wrong_backward, "its gradient by the keys is 4."),
        (raises, "RuntimeError: No kernel image is available."),
    ],
)
def test_a_faulty_kernel_is_not_used_and_one_warning_says_why(install, caplog, kernel, cause):
    expected, widths = without_a_kernel(), install(kernel)
    for _ in range(2):
        np.testing.assert_array_equal(gradient_in_a_scan(), expected)
    (message,) = caplog.messages
    assert cause in message and "\n" not in message and 64 not in widths


JOB = """
import sys
import jax, jax.numpy as jnp
from jax.sharding import PartitionSpec
from rocjax.support.devices.mesh import arrange
from rocjax.verifiers.transformer.attention import check

address, number = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)

def kernel(*inputs, mask, **settings):
    return (1 + number) * check._plain(*inputs, mask, **settings)

def report(x, devices):
    print("passes", check.passes(kernel, x, x, None, arrange(devices[:1], 1)))
    return x

x, rows = jax.ShapeDtypeStruct((2, 64, 1, 16), jnp.float32), PartitionSpec("replica")
if number == 0:  # Work that the other process does not join must not wait for it.
    report(x, jax.local_devices())
mesh = arrange(jax.devices(), 1)
joint = jax.shard_map(lambda x: report(x, jax.devices()), mesh=mesh, in_specs=rows, out_specs=rows)
jax.eval_shape(joint, x)
"""


def test_if_one_process_fails_the_check_all_that_share_its_program_fall_back():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    start = functools.partial(
        subprocess.Popen,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    processes = [start([sys.executable, "-c", JOB, address, number]) for number in "01"]
    try:
        first, second = (process.communicate(timeout=180)[0] for process in processes)
    finally:
        for process in processes:
            process.kill()
    verdicts = [
        [line.split()[1] for line in output.splitlines() if line.startswith("passes")]
        for output in (first, second)
    ]
    assert verdicts == [["True", "False"], ["False"]], first + second
    assert "failed its check in process 1" in first and "its output is" in second
