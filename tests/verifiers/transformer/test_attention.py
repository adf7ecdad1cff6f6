"""Each form of attention against a plain softmax over the whole square."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rocjax.verifiers.transformer.attention import attend, blockwise, flash, per_text
from rocjax.verifiers.transformer.attention.mask import Mask, visible

FORMS = {
    "blockwise": functools.partial(blockwise.attend, block=16),
    "flash": functools.partial(
        flash.attend,
        tilings=flash.Tilings(flash.Tiling(32, 16, 4, 2), *[flash.Tiling(16, 32, 4, 2)] * 2),
        interpret=True,
    ),
}


def row(lengths, prompt):
    """Texts side by side, or with a `prompt`, a decoder's branches after it."""
    ends = (prompt or 0) + np.cumsum(lengths)
    last, first = np.repeat(ends - 1, lengths), np.repeat(ends - lengths, lengths)
    positions = np.concatenate([np.arange(length) for length in lengths])
    if prompt is None:
        return first, last, positions
    last = np.concatenate([np.full(prompt, ends[-1] - 1), last])
    return np.arange(ends[-1]), last, np.concatenate([np.arange(prompt), prompt + positions])


def mask_of(rows, columns=slice(None)):
    first, last, positions = map(np.array, zip(*rows, strict=True))
    everyone = np.broadcast_to(np.arange(first.shape[1]), first.shape)
    return Mask(first, last, positions, everyone[:, columns], positions[:, columns])


def plain(query, key, value, mask, *, window, softcap):
    key, value = (jnp.repeat(x, query.shape[2] // key.shape[2], axis=2) for x in (key, value))
    logits = jnp.einsum("rqhd,rkhd->rhqk", query, key)
    logits = logits if softcap is None else softcap * jnp.tanh(logits / softcap)
    weights = jax.nn.softmax(logits, where=visible(mask, window)[:, None])
    return jnp.einsum("rhqk,rkhd->rqhd", weights, value)


ENCODER = [row([20, 5, 39], None), row([33, 31], None)]
TREE = [row([30, 3, 21], 10), row([8, 8, 8], 40)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("mask", "window", "softcap", "dtype", "tolerance"),
    [
        (mask_of(ENCODER), 7, None, "float32", 2e-5),
        (mask_of(TREE), None, 2.0, "float32", 2e-5),
        (mask_of(TREE), 12, None, "bfloat16", 0.06),
        (mask_of(TREE, [63, 39, 0, 42]), 17, None, "float32", 2e-5),
    ],
)
def test_values_and_gradients_are_a_plain_softmax_s(form, mask, window, softcap, dtype, tolerance):
    queries = mask.columns.shape[1]
    shapes = [(2, queries, 4, 8), (2, 64, 2, 8), (2, 64, 2, 8), (2, queries, 4, 8)]
    assert_like_plain(FORMS[form], shapes, mask, window, softcap, dtype, tolerance)


@pytest.mark.parametrize(
    ("window", "dtype", "tolerance"), [(None, "float32", 2e-5), (9, "bfloat16", 0.06)]
)
def test_an_encoder_s_texts_of_every_size_attend_one_at_a_time(window, dtype, tolerance):
    rows = [[1, 96, 97, 300, 2, 4], [290, 145, 60, *[1] * 5], [200, 288, 12]]
    mask = mask_of([row(lengths, None) for lengths in rows])
    form = functools.partial(per_text.attend, longest=300)
    assert_like_plain(form, [(3, 500, 2, 8)] * 4, mask, window, None, dtype, tolerance)


def assert_like_plain(form, shapes, mask, window, softcap, dtype, tolerance):
    rng = np.random.default_rng(0)
    arrays = [jnp.asarray(rng.normal(0, 0.8, shape), dtype) for shape in shapes]

    @functools.partial(jax.jit, static_argnums=0)
    def both(function, *arrays):
        bound = functools.partial(
            function, mask=Mask(*map(jnp.asarray, mask)), window=window, softcap=softcap
        )
        output, pullback = jax.vjp(bound, *arrays[:3])
        return output, *pullback(arrays[3])

    expected = both(plain, *(array.astype("float32") for array in arrays))
    for own, other in zip(both(form, *arrays), expected, strict=True):
        assert own.dtype == dtype
        np.testing.assert_allclose(own.astype("float32"), other, atol=tolerance)


@pytest.mark.parametrize(("window", "blocks"), [(None, 36), (17, 15)])
def test_masked_blocks_are_skipped(window, blocks):
    mask = mask_of([row([28], 100)])
    in_blocks = Mask(*(array.reshape(8, 1, 16) for array in mask))
    assert blockwise.needed_blocks(in_blocks, window).sum() == blocks


def test_memory_is_linear_in_the_width():
    def temporary_bytes(width):
        heads = jax.ShapeDtypeStruct((1, width, 2, 8), "float32")
        mask = Mask(*[jax.ShapeDtypeStruct((1, width), "int32")] * 5)
        gradient = jax.jit(jax.grad(lambda *arrays: attend(*arrays).sum(), (0, 1, 2)))
        compiled = gradient.lower(heads, heads, heads, mask).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(32768) < 9 * temporary_bytes(4096)
