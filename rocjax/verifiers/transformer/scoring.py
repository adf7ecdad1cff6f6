"""From a transformer's last layer to scores: each text's features, and the head that weighs them.

The features are the text's vector, then the readout's plain term, then the response's
log-probability and its number of tokens. Only those that a readout needs are there.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from rocjax.support.errors import InputError
from rocjax.verifiers.base import Stage
from rocjax.verifiers.transformer.last_layer import LastLayer
from rocjax.verifiers.transformer.layers import (
    ACTIVATIONS,
    LayerConfig,
    Linear,
    NamedWeight,
    Norm,
    optional_norm,
)
from rocjax.verifiers.transformer.model import Backbone
from rocjax.verifiers.transformer.packing import Rows
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.pretrained.weights import Weights
from rocjax.verifiers.transformer.readout import Readout


class Head(nnx.Module):
    """From a text's features to a score for each head, in float32. It is always trained.

    `weights` has a `score.weight` for every readout, because its shape gives the number of heads.
    """

    def __init__(self, architecture: Architecture, readout: Readout, weights: Weights) -> None:
        self.architecture, self.readout = architecture, readout
        self.heads = weights["score.weight"].shape[1]
        self.pooler = (
            Linear(weights, "pooler", trained=True) if "pooler.weight" in weights else None
        )
        self.pooler_norm = optional_norm(weights, "pooler_norm", trained=True)
        self.score = Linear(weights, "score", trained=True) if readout.terms.vector else None
        if readout.scores_likelihood:
            self.log_scale = nnx.Param(np.zeros(1, np.float32))
            self.offset = nnx.Param(np.zeros(self.heads, np.float32) + weights.get("offset", 0))

    def calibration(self) -> tuple[Array, Array]:
        """Return the likelihood's factor, which is always positive, and each head's bias."""
        gain = self.readout.gain
        return self.readout.scale * jnp.exp(gain * self.log_scale[...]), gain * self.offset[...]

    def __call__(
        self,
        features: Float[Array, "*texts features"],
        mesh: Mesh | None = None,
        *,
        auxiliary: bool,
    ) -> Float[Array, "*texts outputs"]:
        config, readout = LayerConfig(self.architecture, mesh=mesh), self.readout
        x, others = jnp.split(features, [self.architecture.width], axis=-1)
        scores = jnp.zeros((*x.shape[:-1], self.heads), jnp.float32)
        if self.pooler is not None:
            x = ACTIVATIONS[self.architecture.pooler_activation](self.pooler(x, config))
        if self.pooler_norm is not None:
            x = self.pooler_norm(x, config)
        if self.score is not None:
            scores += self.score(x, config)
        if readout.terms.term:
            scores += others[..., :1]
        if not (readout.scores_likelihood or auxiliary):
            return scores
        total, tokens = others[..., -2:-1], others[..., -1:]
        weight = jnp.zeros_like(total)
        if readout.scores_likelihood:
            scale, bias = self.calibration()
            weight += scale / jnp.maximum(tokens, 1) if readout.mean else scale
            # A response without tokens scores as a random token would, and not as a certain one.
            unknown = -np.log(self.architecture.vocabulary)
            scores += weight * jnp.where(tokens > 0, total, unknown) + bias
        return jnp.concatenate([scores, total, tokens, weight], axis=-1) if auxiliary else scores


def readout_stages(
    backbone: Backbone, readout: Readout, head: Head | None, mesh: Mesh | None, auxiliary: bool
) -> list[Stage]:
    """From packed rows to each text's scores, or without a `head` to its features."""
    config = dataclasses.replace(backbone.config, mesh=mesh)
    auxiliary = auxiliary and readout.log_probabilities
    all_tokens = auxiliary or readout.scores_likelihood or readout.terms.reads_tokens
    stages, shortcut = backbone_stages(backbone, mesh, all_tokens=all_tokens)
    norm = backbone.norm if config.architecture.traits.pre_norm else None
    matrix = "tokens" if backbone.lm_head is None else "lm_head"
    table = getattr(backbone, matrix) if all_tokens or readout.answers else None
    last = _ReadoutStage(norm, table, head, config, readout, shortcut=shortcut, auxiliary=auxiliary)
    places = {"norm": ("backbone", "norm"), "table": ("backbone", matrix), "head": ("head",)}
    return [*stages, Stage(last, places)]


def backbone_stages(
    backbone: Backbone, mesh: Mesh | None, *, all_tokens: bool
) -> tuple[list[Stage], bool]:
    """Return the stages below the readout, and whether they give only the pooled tokens."""
    needs_all = all_tokens or backbone.config.architecture.mean_pooling
    shortcut = not needs_all and _worth_a_last_layer(mesh)
    return backbone.token_stages(mesh, shortcut=shortcut), shortcut


def _worth_a_last_layer(mesh: Mesh | None) -> bool:
    """The last layer can skip all but the scored tokens. That doubles what compiles."""
    return mesh is None or mesh.devices.flat[0].platform == "cpu"


class _ReadoutStage(nnx.Module):
    def __init__(
        self,
        norm: Norm | None,
        table: NamedWeight | None,
        head: Head | None,
        config: LayerConfig,
        readout: Readout,
        *,
        shortcut: bool,
        auxiliary: bool,
    ) -> None:
        self.norm, self.table, self.head = norm, table, head
        self.config, self.readout, self.shortcut, self.auxiliary = (
            config,
            readout,
            shortcut,
            auxiliary,
        )

    def __call__(self, x: Array, rows: Rows, key: Array | None) -> Array:
        readout, kind = self.readout, self.readout.terms
        table = None if self.table is None else jnp.asarray(self.table.weight[...])
        layer = LastLayer(
            x, rows, self.config, self.norm, table, readout.softcap, readout.answers, self.shortcut
        )
        numbers = [kind.term(layer)] if kind.term else []
        if self.auxiliary or kind.likelihood:
            lengths = jnp.asarray(rows.response_length, jnp.float32)
            numbers += [layer.sum(layer.log_probabilities), lengths]
        vector = kind.vector(layer) if kind.vector else layer.scored
        if vector.shape != (*rows.pooled.shape, x.shape[-1]):  # The head finds the rest by that.
            raise InputError(f"The vector of the readout {readout.kind} needs the model's width.")
        features = jnp.concatenate([vector, *(number[..., None] for number in numbers)], axis=-1)
        if self.head is None:
            return features
        return self.head(features, self.config.mesh, auxiliary=self.auxiliary)
