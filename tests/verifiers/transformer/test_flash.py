"""Attention for a GPU: the fused kernel in Pallas's interpreter, and what XLA compiles."""

import functools
import re
import subprocess
import sys
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import pallas
from jax.sharding import NamedSharding, PartitionSpec

from rocjax.compiling.targets import parse_target
from rocjax.compiling.topology import compiler_options, describe_devices
from rocjax.compute.devices import arrange
from rocjax.verifiers.transformer.attention import attend, check, flash
from rocjax.verifiers.transformer.attention.mask import Mask

pytestmark = pytest.mark.filterwarnings("ignore:jax.experimental.pallas.dot:DeprecationWarning")

A100, L4 = parse_target("a100-80gb"), parse_target("l4-24gb")
TURING = parse_target("t4-16gb")


@pytest.fixture
def in_pallas():
    if not find_spec("tokamax._src.ops.attention.pallas_triton"):
        pytest.skip("this Tokamax needs a real GPU to compile its kernel")


@pytest.fixture
def interpreted(in_pallas, monkeypatch):
    """Tokamax has no switch for the interpreter, which knows no `program_id` inside a loop."""
    pallas_call, program_id = pallas.pallas_call, pallas.program_id

    def call(kernel, *arguments, grid_spec, **settings):
        def with_ids(*refs):
            ids = [program_id(axis) for axis in range(len(grid_spec.grid))]
            with monkeypatch.context() as patch:
                patch.setattr(pallas, "program_id", lambda i: ids[i] if ids[i:] else program_id(i))
                kernel(*refs)

        return pallas_call(with_ids, *arguments, grid_spec=grid_spec, interpret=True, **settings)

    monkeypatch.setattr(pallas, "pallas_call", call)


def tree(width, rng):
    """Whom each token of a decoder's row sees. The row ends in padding."""
    seen, path = np.eye(width, dtype=bool), []
    for column in range(width - 9):
        if rng.random() < 8 / width:
            path = path[: rng.integers(len(path) + 1)]
        path.append(column)
        seen[column, path] = True
    return seen


def side_by_side(width, rng):
    starts = rng.random(width) < 4 / width
    starts[-9:] = True
    return np.cumsum(starts)[:, None] == np.cumsum(starts)


def plain(query, key, value, seen):
    key, value = (jnp.repeat(x, query.shape[2] // x.shape[2], axis=2) for x in (key, value))
    weights = jax.nn.softmax(jnp.einsum("rqhd,rkhd->rhqk", query, key), where=seen[:, None])
    return jnp.einsum("rhqk,rkhd->rqhd", weights, value)


@functools.partial(jax.jit, static_argnums=0)
def output_and_gradients(function, *arrays):
    output, backward = jax.vjp(function, *arrays[:3])
    return output, *backward(arrays[3])


@pytest.mark.parametrize(
    ("row", "queries", "head_width", "window", "limits", "dtype"),
    [
        # Float32 shows errors that rounding would hide.
        (tree, 192, 32, None, {}, "float32"),
        (side_by_side, 192, 24, 20, {}, "float32"),
        (tree, 64, 32, None, {}, "float32"),  # as in the final layer
        (tree, 192, 32, 40, {"_MAX_KEPT_WIDTH": 0}, "bfloat16"),
        (tree, 192, 32, 40, {"_MAX_KEPT_WIDTH": 0, "_MAX_MASK_BYTES": 40_000}, "float32"),
    ],
)
def test_values_and_gradients_match_a_plain_softmax(
    interpreted, monkeypatch, row, queries, head_width, window, limits, dtype
):
    for name, limit in limits.items():
        monkeypatch.setattr(flash, name, limit)
    rng, width = np.random.default_rng(0), 192
    seen = np.stack([row(width, rng) for _ in range(2)])
    first, last = seen.argmax(1), width - 1 - seen[:, ::-1].argmax(1)
    positions = np.tril(seen).sum(2) - 1
    if window is not None:
        seen &= abs(positions[:, :, None] - positions[:, None]) < window
    columns = np.arange(width) if queries == width else rng.permutation(width)[:queries]
    mask = Mask(first, last, positions, np.stack([columns] * 2), positions[:, columns])
    query, cotangent = rng.normal(size=(2, 2, queries, 4, head_width))
    key, value = rng.normal(size=(2, 2, width, 2, head_width))
    arrays = [jnp.asarray(x, dtype) for x in (2 * query / head_width**0.5, key, value, cotangent)]

    causal = row is tree and queries == width
    fused = functools.partial(flash.attend, mask=mask, window=window, causal=causal)
    reference = functools.partial(plain, seen=seen[:, columns])
    for actual, expected in zip(
        output_and_gradients(fused, *arrays),
        output_and_gradients(reference, *(x.astype("float32") for x in arrays)),
        strict=True,
    ):
        assert actual.dtype == dtype
        tolerance = (1e-5 if dtype == "float32" else 1e-2) * np.abs(expected).max()
        np.testing.assert_allclose(actual.astype("float32"), expected, atol=tolerance)


@pytest.mark.parametrize("causal", [False, True])
def test_the_kernel_passes_its_check_with_room_to_spare(interpreted, causal):
    call = check._Call(jnp.bfloat16, 2, 1, 128, causal)
    assert max(check._errors(flash.attend, call, jax.devices()[0]).values()) < check._TOLERANCE / 3


def compile_layers(target, width, dtype="bfloat16", head_width=128, softcap=None, causal=True):
    """Compile both passes of two layers as training does, in a scan inside `shard_map`."""
    mesh = arrange(describe_devices(target), 1)
    rows, one = PartitionSpec(mesh.axis_names), arrange(mesh.devices.flat[:1], 1)

    def loss(query, key, value, mask):
        def layer(x, _):
            return attend(x, key, value, mask, softcap=softcap, causal=causal, mesh=one), None

        return jax.lax.scan(layer, query, length=2)[0].astype("float32").sum()

    def shape(*sizes, dtype=dtype):
        sharding = NamedSharding(mesh, rows)
        return jax.ShapeDtypeStruct((mesh.size, width, *sizes), dtype, sharding=sharding)

    gradient = jax.shard_map(
        jax.grad(loss, (0, 1, 2)), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
    )
    query, key, mask = shape(4, head_width), shape(2, head_width), Mask(*[shape(dtype="int32")] * 5)
    return jax.jit(gradient).lower(query, key, key, mask).compile(compiler_options(target))


def is_fused(compiled):
    return "pallas_flash_attention_vjp" in compiled.as_text()


def assert_nothing_is_read_back(compiled):
    text = compiled.as_text()
    loops = re.findall(r".* while\(.*", text)
    assert loops and all("known_trip_count" in loop for loop in loops)
    assert " conditional(" not in text


@pytest.mark.parametrize(
    ("target", "head_width"),
    [(parse_target("h100-80gb:2"), 64), (L4, 128)],
)
@pytest.mark.needs_cuda_tools
def test_the_kernel_compiles(in_pallas, target, head_width):
    compiled = compile_layers(target, 384, head_width=head_width)
    assert is_fused(compiled)
    assert_nothing_is_read_back(compiled)


@pytest.mark.needs_cuda_tools
def test_the_mask_of_a_wide_row_is_never_whole(in_pallas):
    compiled = compile_layers(L4, 32768)
    assert is_fused(compiled)
    assert compiled.memory_analysis().temp_size_in_bytes < 32768**2
    assert_nothing_is_read_back(compiled)


@pytest.mark.parametrize(
    ("target", "settings"), [(TURING, {}), (A100, {"dtype": "float32"}), (A100, {"softcap": 50.0})]
)
@pytest.mark.needs_cuda_tools
def test_the_fallback_reads_nothing_back_from_a_gpu(target, settings):
    compiled = compile_layers(target, 2048, **settings)
    assert not is_fused(compiled)
    assert_nothing_is_read_back(compiled)


@pytest.mark.needs_cuda_tools
def test_the_fallback_s_memory_is_linear_in_the_width():
    narrow, wide = (
        compile_layers(A100, width, "float32", 16).memory_analysis().temp_size_in_bytes
        for width in (4096, 32768)
    )
    assert wide < 9 * narrow


@pytest.mark.needs_cuda_tools
def test_a_kernel_that_does_not_compile_gives_the_fallback(in_pallas, caplog):
    """An L4 has too little shared memory for the widest heads."""
    assert not is_fused(compile_layers(L4, 128, head_width=256))
    assert "Shared memory size limit exceeded" in caplog.text


def test_the_kernel_ignores_the_command_line_and_prints_nothing(in_pallas):
    program = """
import jax, jax.numpy as jnp
from rocjax.verifiers.transformer.attention import Mask, flash
x, mask = jnp.ones((1, 64, 1, 32), "bfloat16"), Mask(*[jnp.zeros((1, 64), int)] * 5)
jax.eval_shape(jax.grad(lambda x: flash.attend(x, x, x, mask, window=None, causal=True).sum()), x)
"""
    command = [sys.executable, "-c", program, "--out", "run"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")
