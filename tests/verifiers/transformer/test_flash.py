"""Attention for a GPU: the fused kernel in Pallas's interpreter, and what XLA compiles."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

from rocjax.hardware.compiling.targets import parse_target
from rocjax.hardware.compiling.topology import compiler_options, describe_devices
from rocjax.support.devices.mesh import arrange
from rocjax.verifiers.transformer.attention import attend, check, flash
from rocjax.verifiers.transformer.attention.mask import Mask

interpreted = functools.partial(flash.attend, interpret=True)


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
    ("row", "queries", "head_width", "window", "dtype"),
    [
        # Float32 shows errors that rounding would hide.
        (tree, 192, 32, None, "float32"),
        (side_by_side, 192, 24, 20, "float32"),
        (tree, 64, 32, None, "float32"),  # as in the final layer
        (tree, 192, 32, 40, "bfloat16"),
    ],
)
def test_values_and_gradients_match_a_plain_softmax(row, queries, head_width, window, dtype):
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

    fused = functools.partial(interpreted, mask=mask, window=window, softcap=None)
    reference = functools.partial(plain, seen=seen[:, columns])
    for actual, expected in zip(
        output_and_gradients(fused, *arrays),
        output_and_gradients(reference, *(x.astype("float32") for x in arrays)),
        strict=True,
    ):
        assert actual.dtype == dtype
        tolerance = (1e-5 if dtype == "float32" else 1e-2) * np.abs(expected).max()
        np.testing.assert_allclose(actual.astype("float32"), expected, atol=tolerance)


def test_the_kernel_passes_its_check_with_room_to_spare():
    call = check._Call(jnp.bfloat16, 2, 1, 128, None)
    assert max(check._errors(interpreted, call, jax.devices()[0]).values()) < check._TOLERANCE / 3


@pytest.mark.parametrize("texts", [2, 16])
def test_the_blocks_that_a_text_needs_do_not_depend_on_the_row_s_width(texts):
    """A prompt of two blocks, and responses of four."""
    columns = np.arange(128 + 256 * texts)
    last = np.where(columns < 128, columns[-1], (columns - 128) // 256 * 256 + 383)
    mask = Mask(*(jnp.array([x]) for x in (columns, last, columns, columns, columns)))
    settings, tiling = flash._Settings(None, None, flash._FAST, True), flash.Tiling(64, 64, 4, 2)
    expected = 3 + texts * (4 * 2 + 10)
    assert flash._key_blocks(settings, tiling, mask)[1].sum() == expected
    order, start, stop = flash._query_ranges(settings, tiling, mask)
    assert (stop - start).sum() == expected and order[0, :2].tolist() == [0, 1]


def compile_both_passes(target, width, dtype="bfloat16", head_width=128, softcap=None):
    """Compile them as training does, inside `shard_map`."""
    target = parse_target(target)
    mesh = arrange(describe_devices(target), 1)
    rows, one = PartitionSpec(mesh.axis_names), arrange(mesh.devices.flat[:1], 1)

    def loss(query, key, value, mask):
        return attend(query, key, value, mask, softcap=softcap, mesh=one).astype("float32").sum()

    def shape(*sizes, dtype=dtype):
        sharding = NamedSharding(mesh, rows)
        return jax.ShapeDtypeStruct((mesh.size, width, *sizes), dtype, sharding=sharding)

    gradient = jax.shard_map(
        jax.grad(loss, (0, 1, 2)), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
    )
    query, key, mask = shape(4, head_width), shape(2, head_width), Mask(*[shape(dtype="int32")] * 5)
    return jax.jit(gradient).lower(query, key, key, mask).compile(compiler_options(target))


@pytest.mark.needs_cuda_tools
@pytest.mark.parametrize(
    ("target", "settings"),
    [
        ("h100-80gb:2", {"head_width": 64}),
        ("a100-80gb", {}),
        ("a100-80gb", {"head_width": 256, "softcap": 50.0}),
        ("l4-24gb", {}),
        ("l4-24gb", {"head_width": 64}),
        ("l4-24gb", {"dtype": "float32"}),
    ],
)
def test_the_kernel_compiles_and_holds_no_dense_mask(target, settings, caplog):
    compiled = compile_both_passes(target, 32_768, **settings)
    assert "attention_keys_kernel" in compiled.as_text(), caplog.text
    assert compiled.memory_analysis().temp_size_in_bytes < 32_768**2 / 2


@pytest.mark.needs_cuda_tools
def test_an_older_card_gets_the_blockwise_form_in_linear_memory():
    narrow, wide = (compile_both_passes("t4-16gb", n, "float32", 16) for n in (4096, 32_768))
    assert "attention_keys_kernel" not in wide.as_text()
    assert (
        wide.memory_analysis().temp_size_in_bytes < 9 * narrow.memory_analysis().temp_size_in_bytes
    )
