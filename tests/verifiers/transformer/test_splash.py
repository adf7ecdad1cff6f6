"""The splash attention kernel, run in Pallas's interpreter, against a plain softmax."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from rocjax.hardware.compiling.targets import parse_target
from rocjax.hardware.compiling.topology import describe_devices
from rocjax.verifiers.transformer.attention import splash
from rocjax.verifiers.transformer.attention.mask import Mask


def tree(width, rng):
    """A decoder's row: its first and last columns, positions, and whom each token sees."""
    seen, path = np.zeros((width, width), bool), []
    for column in range(width):
        if rng.random() < 8 / width:
            path = path[: rng.integers(len(path) + 1)]
        path.append(column)
        seen[column, path] = True
    return np.arange(width), width - 1 - seen[::-1].argmax(0), seen.sum(1) - 1, seen


def side_by_side(width, rng):
    """The same for an encoder's row, which ends in padding."""
    starts = rng.random(width) < 4 / width
    starts[-9:] = True
    text = np.cumsum(starts)
    seen = text[:, None] == text
    first = seen.argmax(0)
    return first, width - 1 - seen[::-1].argmax(0), np.arange(width) - first, seen


def plain_softmax(query, key, value, seen, softcap):
    key, value = (jnp.repeat(x, query.shape[2] // x.shape[2], axis=2) for x in (key, value))
    logits = jnp.einsum("rqhd,rkhd->rhqk", query, key)
    if softcap is not None:
        logits = softcap * jnp.tanh(logits / softcap)
    return jnp.einsum("rhqk,rkhd->rqhd", jax.nn.softmax(logits, where=seen[:, None]), value)


@functools.partial(jax.jit, static_argnums=0)
def output_and_gradients(function, inputs, cotangent):
    output, backward = jax.vjp(function, *inputs)
    return output, *backward(cotangent)


def shapes(width, dtype, head_width=128):
    query = jax.ShapeDtypeStruct((2, width, 4, head_width), dtype)
    key = jax.ShapeDtypeStruct((2, width, 2, head_width), dtype)
    return query, key, key, Mask(*[jax.ShapeDtypeStruct((2, width), jnp.int32)] * 5)


def forward(query, key, value, mask):
    attend = functools.partial(splash.attend, mask=mask, window=100, softcap=None)
    return jax.vjp(attend, query, key, value)


def both_passes(*inputs):
    output, backward = forward(*inputs)
    return backward(output)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


@pytest.mark.parametrize(
    ("row", "shape", "key_heads", "window", "softcap", "dtype"),
    [
        (tree, (2, 384, 4, 128), 2, None, None, jnp.float32),
        (side_by_side, (2, 384, 2, 64), 2, 40, None, jnp.float32),
        # These rows are wide enough to be split into chunks.
        (tree, (1, 2560, 2, 32), 1, 300, 2.0, jnp.float32),
        (side_by_side, (1, 3072, 1, 32), 1, None, None, jnp.bfloat16),
    ],
)
def test_values_and_gradients_match_a_plain_softmax(row, shape, key_heads, window, softcap, dtype):
    rng = np.random.default_rng(0)
    rows, width, _, head_width = shape
    first, last, positions, seen = map(
        np.stack, zip(*[row(width, rng) for _ in range(rows)], strict=True)
    )
    if window is not None:
        seen &= abs(positions[:, :, None] - positions[:, None]) < window
    mask = Mask(first, last, positions, np.tile(np.arange(width), (rows, 1)), positions)
    query, cotangent = rng.normal(size=(2, *shape))
    key, value = rng.normal(size=(2, rows, width, key_heads, head_width))
    arrays = [x.astype(dtype) for x in (2 * query / head_width**0.5, key, value, cotangent)]
    exact = [x.astype(np.float32) for x in arrays]

    attend = functools.partial(
        splash.attend, mask=mask, window=window, softcap=softcap, interpret=True
    )
    reference = functools.partial(plain_softmax, seen=seen, softcap=softcap)
    assert splash.supports(*arrays[:2])
    for actual, expected in zip(
        output_and_gradients(attend, arrays[:3], arrays[3]),
        output_and_gradients(reference, exact[:3], exact[3]),
        strict=True,
    ):
        assert actual.dtype == dtype
        tolerance = (1e-5 if dtype == jnp.float32 else 1e-2) * np.abs(expected).max()
        np.testing.assert_allclose(np.asarray(actual, np.float32), expected, atol=tolerance)


def test_masked_blocks_are_skipped():
    """A block that was computed and then masked would spread its NaNs, as 0 * NaN is NaN."""
    columns = np.arange(1024)[None]
    first = columns // 512 * 512
    mask = Mask(first, first + 511, columns, columns, columns)
    ones = np.ones((1, 1024, 1, 32), np.float32)
    value = ones.copy()
    value[:, 512:] = np.nan
    attend = functools.partial(splash.attend, mask=mask, window=None, softcap=None, interpret=True)
    for result in output_and_gradients(attend, (ones, ones, value), ones):
        assert np.isfinite(np.asarray(result)[:, :512]).all()


@pytest.mark.parametrize(("width", "dtype"), [(2048, jnp.bfloat16), (32768, jnp.float32)])
def test_residuals_are_the_inputs_the_output_and_one_number_for_each_softmax(width, dtype):
    def size(arrays):
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(arrays))

    inputs = shapes(width, dtype)
    output, residuals = jax.eval_shape(forward, *inputs)
    assert size(residuals) <= size(inputs) + size(output) + 4 * np.prod(output.shape[:3])


def test_no_array_is_quadratic_in_the_width():
    def largest(width):
        jaxpr = jax.make_jaxpr(both_passes)(*shapes(width, jnp.bfloat16)).jaxpr
        return max(x.aval.size for equation in equations(jaxpr) for x in equation.outvars)

    assert largest(65536) <= 2 * largest(32768)


def test_float32_products_are_not_rounded_in_either_pass():
    """A CPU never rounds them, so this reads the precision that a TPU would be asked for."""
    jaxpr = jax.make_jaxpr(both_passes)(*shapes(256, jnp.float32)).jaxpr
    precisions = {
        equation.params["precision"]
        for equation in equations(jaxpr)
        if equation.primitive.name == "dot_general"
    }
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.needs_libtpu
def test_the_backward_pass_does_not_repeat_the_forward_kernel():
    chip = jax.sharding.SingleDeviceSharding(describe_devices(parse_target("v5e-4"))[0])
    inputs = shapes(4096, jnp.bfloat16)
    output, pullback = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=chip),
        jax.eval_shape(forward, *inputs),
    )
    compiled = jax.jit(lambda f, x: f(x)).lower(pullback, output).compile()
    # One kernel gives the queries' gradient, and one those of keys and values.
    assert compiled.as_text().count('"tpu_custom_call"') == 2


def test_what_the_kernel_cannot_take_is_refused():
    query, key, *_ = shapes(1024, jnp.bfloat16)
    assert splash.supports(query, key)
    assert not splash.supports(shapes(128, jnp.bfloat16)[0], key)
    assert not splash.supports(shapes(1024, jnp.float32)[0], key)
    assert not splash.supports(*shapes(64, jnp.bfloat16)[:2])
    assert not splash.supports(*shapes(1024, jnp.float16)[:2])
    assert not splash.supports(*shapes(1024, jnp.bfloat16, head_width=512)[:2])
