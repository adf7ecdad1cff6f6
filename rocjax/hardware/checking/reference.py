"""A Llama's scores and gradient in float32 on the CPU, written out plainly.

It shares the objective with training, and nothing else. It reads one whole text at a time, with no
packing, no kernels and no loop over parts of the vocabulary.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rocjax.support.devices.mesh import Devices
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.readout import Readout
from rocjax.verifiers.transformer.text.reader import Tokens

Arrays = dict[str, Any]
"""Weights by their names in a checkpoint, such as `backbone/layers/0/up/weight`."""


class Llama(NamedTuple):
    """All of the verifier but its weights. Its likelihood is the mean over tokens."""

    architecture: Architecture
    readout: Readout
    lora_scale: float


def scores_and_gradient(
    model: Llama,
    trained: Arrays,
    frozen: Arrays,
    texts: Sequence[Tokens],
    cotangents_of: Callable[[Any], Any],
) -> tuple[Any, Arrays]:
    """Return the texts' outputs, and the gradient of a loss that `cotangents_of` differentiates."""
    width = max(len(text.ids) for text in texts)
    inputs = [
        (np.pad(text.ids, (0, width - len(text.ids))), len(text.ids), text.start, text.stop)
        for text in texts
    ]
    host = Devices.host().mesh.devices.flat[0]
    with jax.default_device(host), jax.default_matmul_precision("highest"):
        trained, frozen = jax.device_put((trained, frozen), host)
        outputs = np.array([_outputs(model, trained, frozen, text) for text in inputs])
        total = jax.tree.map(lambda weight: np.zeros(weight.shape), trained)
        for text, cotangent in zip(inputs, cotangents_of(outputs), strict=True):
            for name, part in _gradient(model, trained, frozen, text, cotangent).items():
                total[name] += np.asarray(part)
    return outputs, total


@functools.partial(jax.jit, static_argnums=0)
def _gradient(model: Llama, trained: Arrays, frozen: Arrays, text: Any, cotangent: Array) -> Arrays:
    return jax.grad(lambda weights: _outputs(model, weights, frozen, text) @ cotangent)(trained)


@functools.partial(jax.jit, static_argnums=0)
def _outputs(model: Llama, trained: Arrays, frozen: Arrays, text: Any) -> Array:
    """Return the score, and for a likelihood also the auxiliary outputs."""
    weights, (ids, length, start, stop) = frozen | trained, text
    table, readout = weights["backbone/tokens/weight"], model.readout
    x = table[ids]
    for layer in range(model.architecture.layers):
        x = _layer(model, weights, f"backbone/layers/{layer}", x)
    x = _norm(model, weights["backbone/norm/weight"], x)
    if readout.kind == "head":
        return x[length - 1] @ weights["head/score/weight"]
    positions = jnp.arange(1, len(ids))
    by_token = jax.nn.log_softmax(x @ table.T)[positions - 1, ids[1:]]
    total = jnp.where((start <= positions) & (positions < stop), by_token, 0).sum()
    factor = readout.scale * jnp.exp(readout.gain * weights["head/log_scale"][0]) / (stop - start)
    score = factor * total + readout.gain * weights["head/offset"][0]
    return jnp.array([score, total, stop - start, factor])


def _layer(model: Llama, weights: Arrays, name: str, x: Array) -> Array:
    shape = model.architecture

    def linear(part: str, y: Array) -> Array:
        matrix = weights[f"{name}/{part}/weight"]
        if (lora_in := weights.get(f"{name}/{part}/lora_in")) is not None:
            matrix += model.lora_scale * lora_in @ weights[f"{name}/{part}/lora_out"]
        return y @ matrix

    def heads(part: str, y: Array) -> Array:
        split = linear(part, y).reshape(len(y), -1, shape.head_width)
        return split.repeat(shape.query_heads // split.shape[1], axis=1)

    def rotated(y: Array) -> Array:
        angles = np.arange(len(y))[:, None, None] * np.tile(np.array(shape.frequencies), 2)
        low, high = jnp.split(y, 2, axis=-1)
        return y * np.cos(angles) + jnp.concatenate([-high, low], axis=-1) * np.sin(angles)

    y = _norm(model, weights[f"{name}/attention_norm/weight"], x)
    logits = jnp.einsum("qhd,khd->hqk", rotated(heads("query", y)), rotated(heads("key", y)))
    causal = jnp.where(jnp.tri(len(x), dtype=bool), logits * shape.head_width**-0.5, -jnp.inf)
    mixed = jnp.einsum("hqk,khd->qhd", jax.nn.softmax(causal), heads("value", y))
    x += linear("out", mixed.reshape(len(x), -1))
    y = _norm(model, weights[f"{name}/mlp_norm/weight"], x)
    return x + linear("down", jax.nn.silu(linear("gate", y)) * linear("up", y))


def _norm(model: Llama, gain: Array, x: Array) -> Array:
    return gain * x / jnp.sqrt(jnp.square(x).mean(-1, keepdims=True) + model.architecture.epsilon)
