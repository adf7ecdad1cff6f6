"""The blocks of a transformer, from which every family is built.

A block has the parts that it finds weights for. The stream between blocks is always float32.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.sharding import Mesh
from jaxtyping import Float, Int, Shaped

from rocjax.verifiers.base import Frozen
from rocjax.verifiers.transformer.attention import attend
from rocjax.verifiers.transformer.attention.mask import Mask
from rocjax.verifiers.transformer.attention.tiles import product
from rocjax.verifiers.transformer.bfloat16 import bfloat16_product
from rocjax.verifiers.transformer.packing import Rows
from rocjax.verifiers.transformer.pretrained.architecture import Architecture, LayerAttention
from rocjax.verifiers.transformer.pretrained.weights import Weights

ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "gelu": lambda x: 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5)),
    "gelu_tanh": jax.nn.gelu,
    "relu": jax.nn.relu,
    "silu": jax.nn.silu,
    "tanh": jnp.tanh,
}


_MIN_JOINED_TOKENS = 2048  # With fewer, copying the matrices together costs more than it saves.

# Between two products, computing again is cheaper than storing what the derivatives need.
_PRODUCT = "product"
_keep_only_products = functools.partial(
    jax.checkpoint,
    policy=jax.checkpoint_policies.save_only_these_names(_PRODUCT),
    prevent_cse=False,
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _kept(y: Array, dtype: str) -> Array:
    """Mark a product's result, which a pass that is differentiated rounds to `dtype` and keeps."""
    return y


@_kept.defjvp
def _keep(dtype: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return checkpoint_name(primals[0].astype(dtype), _PRODUCT).astype(jnp.float32), tangents[0]


@dataclasses.dataclass(frozen=True)
class LayerConfig:
    """All that a backbone's computation depends on, apart from arrays. `mesh` has one device."""

    architecture: Architecture
    dtype: str = "float32"
    dropout: float = 0.0
    mesh: Mesh | None = None

    @property
    def platform(self) -> str:
        """The kind of device that computes."""
        return jax.default_backend() if self.mesh is None else self.mesh.devices.flat[0].platform

    def times(
        self, x: Float[Array, "n inputs"], matrix: Float[Array, "inputs outputs"]
    ) -> Float[Array, "n outputs"]:
        """Multiply in `dtype`, with a float32 result."""
        matrix = matrix.astype(self.dtype)
        if self.dtype == "bfloat16" and self.platform == "cpu":
            return bfloat16_product(x, matrix)
        return product("ni,io->no", x, matrix)


class NamedWeight(nnx.Module):
    """A named weight, with a bias if the checkpoint has one. They may still be in their file."""

    def __init__(self, weights: Weights, name: str, *, trained: bool) -> None:
        kind: Any = nnx.Param if trained else Frozen
        bias = weights.get(f"{name}.bias")
        self.weight = kind(weights[f"{name}.weight"])
        self.bias = None if bias is None else kind(bias)

    def merged(self) -> Array:
        """The weight as a model without adapters would hold it."""
        return self.weight[...]


class Linear(NamedWeight):
    """A matrix product, to which `adapt` adds a low-rank update (LoRA)."""

    def __init__(self, weights: Weights, name: str, *, trained: bool) -> None:
        super().__init__(weights, name, trained=trained)
        self.lora_scale = 0.0

    def adapt(self, rank: int, alpha: float, generator: np.random.Generator) -> None:
        """Add a trained update of this rank, which starts at zero."""
        inputs, outputs = self.weight.shape
        start = generator.uniform(-1, 1, (inputs, rank)) * inputs**-0.5
        self.lora_in = nnx.Param(start.astype(np.float32))
        self.lora_out = nnx.Param(np.zeros((rank, outputs), np.float32))
        self.lora_scale = alpha / rank

    def __call__(
        self, x: Float[Array, "*batch inputs"], config: LayerConfig
    ) -> Float[Array, "*batch outputs"]:
        return side_by_side([self], x, config)[0]

    def merged(self) -> Array:
        if not self.lora_scale:
            return self.weight[...]
        update = product("ir,ro->io", self.lora_in[...], self.lora_out[...])
        return self.weight[...] + self.lora_scale * update


def side_by_side(
    linears: Sequence[Linear], x: Float[Array, "*batch inputs"], config: LayerConfig
) -> list[Float[Array, "*batch _outputs"]]:
    """Apply several matrices to one input. For many tokens, an accelerator joins them in one."""
    flat = x.reshape(-1, x.shape[-1])
    if len(linears) > 1 and not _worth_joining(config, len(flat)):
        return [linear(x, config) for linear in linears]

    def joined(arrays: Iterable[Array]) -> Array:
        return jnp.concatenate(list(arrays), axis=-1)

    # The matrices of a layer all have an update or none does, but only some may have a bias.
    y = config.times(flat, joined(linear.weight[...].astype(config.dtype) for linear in linears))
    if scale := linears[0].lora_scale:
        low = scale * config.times(flat, joined(linear.lora_in[...] for linear in linears))
        up = jax.scipy.linalg.block_diag(*(linear.lora_out[...] for linear in linears))
        y += config.times(_kept(low, config.dtype), up)
    sizes = [linear.weight.shape[1] for linear in linears]
    if any(linear.bias is not None for linear in linears):
        biases = zip((linear.bias for linear in linears), sizes, strict=True)
        y += joined(jnp.zeros(size) if bias is None else bias[...] for bias, size in biases)
    y = _kept(y, config.dtype).reshape(*x.shape[:-1], -1)
    return jnp.split(y, np.cumsum(sizes[:-1], dtype=int), axis=-1)


def _worth_joining(config: LayerConfig, tokens: int) -> bool:
    return config.platform != "cpu" and tokens >= _MIN_JOINED_TOKENS


class Norm(NamedWeight):
    """Layer norm or RMS norm, as the family has it."""

    def __call__(self, x: Array, config: LayerConfig) -> Array:
        kind = config.architecture.traits.norm
        if kind == "layer":
            x = x - x.mean(-1, keepdims=True)
        gain = 1 + self.weight[...] if kind == "offset_rms" else self.weight[...]
        variance = jnp.square(x).mean(-1, keepdims=True)
        x = x * jax.lax.rsqrt(variance + config.architecture.epsilon) * gain
        return x if self.bias is None else x + self.bias[...]


def optional_norm(weights: Weights, name: str, *, trained: bool) -> Norm | None:
    return Norm(weights, name, trained=trained) if f"{name}.weight" in weights else None


class Layer(nnx.Module):
    """Attention, then an MLP."""

    def __init__(
        self, weights: Weights, name: str, attention: LayerAttention, *, trained: bool
    ) -> None:
        def linear(suffix: str) -> Linear:
            return Linear(weights, f"{name}.{suffix}", trained=trained)

        def norm(suffix: str) -> Norm | None:
            return optional_norm(weights, f"{name}.{suffix}_norm", trained=trained)

        self.attention = attention
        self.query, self.key = linear("query"), linear("key")
        self.value, self.out = linear("value"), linear("out")
        self.up, self.down = linear("up"), linear("down")
        self.gate = linear("gate") if f"{name}.gate.weight" in weights else None
        self.attention_norm, self.mlp_norm = norm("attention"), norm("mlp")
        self.attention_out_norm, self.mlp_out_norm = norm("attention_out"), norm("mlp_out")
        self.query_norm, self.key_norm = norm("query"), norm("key")

    def __call__(
        self,
        x: Float[Array, "rows tokens width"],
        rows: Rows,
        key: Array | None,
        config: LayerConfig,
        final: bool,
    ) -> Float[Array, "rows queries width"]:
        """Return the next stream. The `final` layer computes only the pooled tokens."""
        architecture, pre_norm = config.architecture, config.architecture.traits.pre_norm
        frequencies = self.attention.frequencies
        scale = architecture.attention_scale or architecture.head_width**-0.5

        def wanted(array: Array) -> Array:
            return pooled_columns(array, rows) if final else array

        def normed(y: Array, norm: Norm | None) -> Array:
            return y if norm is None else norm(y, config)

        def heads(y: Array, norm: Norm | None, rotation: Sequence[Array]) -> Array:
            y = normed(y.reshape(*y.shape[:2], -1, architecture.head_width), norm)
            return _rotate(y, *rotation) if rotation else y

        rotation = _rotation(rows.positions, frequencies, config) if frequencies else ()

        @_keep_only_products
        def before_attention(x: Float[Array, "rows tokens width"]) -> list[Array]:
            y = normed(x, self.attention_norm) if pre_norm else x
            of_queries = [wanted(factor) for factor in rotation]
            if final:
                products = [
                    self.query(wanted(y), config),
                    self.key(y, config),
                    self.value(y, config),
                ]
            else:
                products = side_by_side([self.query, self.key, self.value], y, config)
            projections = (
                scale * heads(products[0], self.query_norm, of_queries),
                heads(products[1], self.key_norm, rotation),
                heads(products[2], None, ()),
            )
            return [projection.astype(config.dtype) for projection in projections]

        @_keep_only_products
        def after_attention(
            x: Float[Array, "rows tokens width"],
            mixed: Float[Array, "rows queries heads head_width"],
        ) -> Float[Array, "rows queries width"]:
            keys = (None, None) if key is None else jax.random.split(key)
            y = normed(
                self.out(mixed.reshape(*mixed.shape[:2], -1), config), self.attention_out_norm
            )
            x = wanted(x) + dropout(y, config.dropout, keys[0])
            x = x if pre_norm else normed(x, self.attention_norm)

            y = normed(x, self.mlp_norm) if pre_norm else x
            activate = ACTIVATIONS[architecture.activation]
            if self.gate is None:
                y = activate(self.up(y, config))
            else:
                gate, up = side_by_side([self.gate, self.up], y, config)
                y = activate(gate) * up
            x += dropout(normed(self.down(y, config), self.mlp_out_norm), config.dropout, keys[1])
            return x if pre_norm else normed(x, self.mlp_norm)

        columns = wanted(jnp.broadcast_to(jnp.arange(x.shape[1]), x.shape[:2]))
        queries, keys, values = before_attention(x)
        mixed = attend(
            queries,
            keys,
            values,
            Mask(rows.first, rows.last, rows.positions, columns, wanted(rows.positions)),
            window=self.attention.window,
            softcap=architecture.softcap,
            longest=None if architecture.causal or final else architecture.positions,
            mesh=config.mesh,
        )
        return after_attention(x, mixed)


def pooled_columns(
    array: Shaped[Array, "rows tokens *features"], rows: Any
) -> Shaped[Array, "rows slots *features"]:
    """The tokens at which scores are read."""
    return jax.vmap(lambda row, at: row[at])(array, rows.pooled)


def _rotation(
    positions: Int[Array, "rows tokens"], frequencies: tuple[float, ...], config: LayerConfig
) -> tuple[Array, Array]:
    """The cosines and sines of the rotary position embedding."""

    def of(positions: Array) -> tuple[Array, Array]:
        angles = positions[..., None, None] * np.array(frequencies, np.float32)
        return jnp.cos(angles), jnp.sin(angles)

    # Left to itself, XLA computes them again for each head, which takes a tenth of a layer's time.
    if config.platform != "cpu":
        return jax.lax.optimization_barrier(of(positions))
    pieces = jax.lax.map(of, positions.reshape(2, -1))  # A CPU drops the barrier, but not a loop.
    return jax.tree.map(lambda x: x.reshape(*positions.shape, 1, -1), pieces)


def _rotate(x: Array, cos: Array, sin: Array) -> Array:
    low, high = jnp.split(x, 2, axis=-1)
    return jnp.concatenate([low * cos - high * sin, high * cos + low * sin], axis=-1)


def dropout(x: Array, rate: float, key: Array | None) -> Array:
    if key is None or not rate:
        return x
    return jnp.where(jax.random.bernoulli(key, 1 - rate, x.shape), x / (1 - rate), 0)
