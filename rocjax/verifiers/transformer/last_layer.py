"""What a readout can read of a micro-batch, once the transformer's layers have run."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from rocjax.verifiers.transformer.attention.mask import Mask, visible
from rocjax.verifiers.transformer.attention.tiles import product
from rocjax.verifiers.transformer.layers import LayerConfig, Norm, pooled_columns
from rocjax.verifiers.transformer.logprob import log_probabilities, logits
from rocjax.verifiers.transformer.packing import Rows, over_responses, response_max, response_mean

PerToken = Float[Array, "rows tokens *features"]
PerText = Float[Array, "rows slots *features"]


@dataclasses.dataclass(frozen=True)
class LastLayer:
    """A row holds the tokens of many texts, and a slot for each. Only what is read is computed.

    Attributes:
        stream: The last layer's output. With `shortcut`, it has only the scored tokens.
        norm: The norm that follows it, if any.
        table: The output matrix, if the verifier keeps it.
        softcap: The bound that a tanh puts on the logits, if any.
        answers: The tokens of Yes and No.
    """

    stream: Float[Array, "rows tokens width"]
    rows: Rows
    config: LayerConfig
    norm: Norm | None
    table: Float[Array, "vocabulary width"] | None
    softcap: float | None
    answers: tuple[int, ...]
    shortcut: bool

    @functools.cached_property
    def scored(self) -> Float[Array, "rows slots width"]:
        """The vector that the model's own head reads: for a decoder, that of the last token."""
        rows = self.rows
        if not self.config.architecture.mean_pooling:
            return self._normed(self.stream if self.shortcut else pooled_columns(self.stream, rows))
        mask = Mask(rows.first, rows.last, rows.positions, rows.pooled, rows.pooled)
        in_text = visible(mask, None)
        return product("rst,rtw->rsw", in_text, self.vectors) / in_text.sum(-1, keepdims=True)

    @property
    def verdict(self) -> Float[Array, "rows slots"]:
        """The log-odds that the next token is Yes, and not No."""
        assert self.table is not None and self.answers, "the readout needs `asks`"
        # In bfloat16 the difference of two large logits would tie distinct responses.
        config = dataclasses.replace(self.config, dtype="float32")
        flat = self.scored.reshape(-1, self.scored.shape[-1])
        both = logits(config, self.softcap, flat, self.table[np.array(self.answers)])
        return (both[:, 0] - both[:, 1]).reshape(self.scored.shape[:-1])

    @functools.cached_property
    def vectors(self) -> Float[Array, "rows tokens width"]:
        """The vector of every token."""
        assert not self.shortcut, "the readout needs `reads_tokens`"
        return self._normed(self.stream)

    @functools.cached_property
    def log_probabilities(self) -> Float[Array, "rows tokens"]:
        """The log-probability of every token, given those before it."""
        before = jax.vmap(lambda row, at: row[at])(self.vectors, self.rows.previous)
        flat, ids = before.reshape(-1, before.shape[-1]), self.rows.ids
        found = log_probabilities(self.config, self.softcap, flat, self.table, jnp.ravel(ids))
        return found.reshape(ids.shape)

    def sum(self, values: PerToken) -> PerText:
        """Add up the values of each response's tokens."""
        return over_responses(jnp.add, 0, values, self.rows)

    def mean(self, values: PerToken) -> PerText:
        """Average them. A response without tokens has 0."""
        return response_mean(values, self.rows)

    def max(self, values: PerToken) -> PerText:
        """Take their maximum. A response without tokens has 0."""
        return response_max(values, self.rows)

    def _normed(self, x: Array) -> Array:
        return x if self.norm is None else self.norm(x, self.config)
