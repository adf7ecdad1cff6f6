"""A transformer's backbone, and the stages in which it runs."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from rocjax.verifiers.base import Stage
from rocjax.verifiers.transformer.layers import (
    Layer,
    LayerConfig,
    Linear,
    NamedWeight,
    Norm,
    dropout,
    optional_norm,
)
from rocjax.verifiers.transformer.options import TransformerOptions
from rocjax.verifiers.transformer.packing import Rows
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.pretrained.weights import LM_HEAD, Weights, narrowed


class Backbone(nnx.Module):
    """Holds all weights below the head. Checkpoints name them by their path from here."""

    def __init__(
        self, architecture: Architecture, weights: Weights, options: TransformerOptions, seed: int
    ) -> None:
        trained = options.tuning == "full"
        weights = weights if trained else narrowed(weights, options.dtype)
        self.config = LayerConfig(architecture, options.dtype, options.dropout)
        self.tokens = NamedWeight(weights, "tokens", trained=trained)
        learned = not architecture.frequencies
        self.positions = NamedWeight(weights, "positions", trained=trained) if learned else None
        self.types = (
            NamedWeight(weights, "types", trained=trained) if architecture.token_types else None
        )
        self.embedding_norm = optional_norm(weights, "embedding_norm", trained=trained)
        # This norm follows the last layer, or the embeddings where layers normalise their output.
        self.norm = Norm(weights, "norm", trained=trained)
        self.layers = nnx.List(
            Layer(weights, f"layers.{i}", architecture.attention(i), trained=trained)
            for i in range(architecture.layers)
        )
        self.lm_head = (
            NamedWeight(weights, "lm_head", trained=trained) if LM_HEAD in weights else None
        )
        if options.tuning == "lora":
            generator = np.random.default_rng([seed, 1])
            for _, part in _parts(self):
                if isinstance(part, Linear):
                    part.adapt(options.lora_rank, options.lora_alpha, generator)

    def token_stages(self, mesh: Mesh | None, *, shortcut: bool = False) -> list[Stage]:
        """The embedding and each layer. With `shortcut`, the last gives only the pooled tokens."""
        config = dataclasses.replace(self.config, mesh=mesh)
        first_norm = "embedding_norm" if config.architecture.traits.pre_norm else "norm"
        tables = {name: ("backbone", name) for name in ("tokens", "positions", "types")}
        embedding = _EmbeddingStage(self, getattr(self, first_norm), config)
        stages = [Stage(embedding, tables | {"norm": ("backbone", first_norm)})]
        for i, layer in enumerate(self.layers):
            final = shortcut and i == len(self.layers) - 1
            block, place = _LayerStage(layer, config, final), {"layer": ("backbone", "layers", i)}
            stages.append(Stage(block, place, matrix_dtype=config.dtype))
        return stages


class _EmbeddingStage(nnx.Module):
    def __init__(self, backbone: Backbone, norm: Norm | None, config: LayerConfig) -> None:
        self.tokens, self.positions = backbone.tokens, backbone.positions
        self.types, self.norm, self.config = backbone.types, norm, config

    def __call__(self, _: None, rows: Rows, key: Array | None) -> Float[Array, "rows tokens width"]:
        config = self.config

        def look_up(table: NamedWeight, index: Any) -> Array:
            return jnp.asarray(table.weight[...])[index].astype(jnp.float32)

        x = look_up(self.tokens, rows.ids)
        if config.architecture.traits.scaled_embeddings:
            x *= config.architecture.width**0.5
        for table, index in [(self.positions, rows.positions), (self.types, rows.types)]:
            if table is not None:
                x += look_up(table, index)
        x = x if self.norm is None else self.norm(x, config)
        return dropout(x, config.dropout, key)


class _LayerStage(nnx.Module):
    def __init__(self, layer: Layer, config: LayerConfig, final: bool) -> None:
        self.layer, self.config, self.final = layer, config, final

    def __call__(self, x: Array, rows: Rows, key: Array | None) -> Array:
        return self.layer(x, rows, key, self.config, self.final)


def merged_weights(module: nnx.Module) -> Weights:
    """Return the weights that would build this module, with LoRA merged."""
    weights = {}
    for name, part in _parts(module):
        weights[f"{name}.weight"] = np.asarray(part.merged(), np.float32)
        if part.bias is not None:
            weights[f"{name}.bias"] = np.asarray(part.bias[...])
    return weights


def _parts(module: nnx.Module) -> Iterator[tuple[str, NamedWeight]]:
    for path, part in list(nnx.iter_modules(module)):
        if isinstance(part, NamedWeight):
            yield ".".join(map(str, path)), part
