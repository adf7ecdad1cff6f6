"""A model's arithmetic and the shapes of its weights, in terms that all families share."""

import dataclasses
import math

from rocjax.verifiers.transformer.pretrained.families import FAMILIES, HEAD_NORMS, Family

Shapes = dict[str, tuple[int, ...]]


@dataclasses.dataclass(frozen=True)
class LayerAttention:
    """The choices in which one layer's attention may differ from another's.

    Attributes:
        window: A token sees those whose position differs from its own by less, or all if None.
        frequencies: Of the rotary position embedding, or None where positions are learned.
    """

    window: int | None
    frequencies: tuple[float, ...] | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Architecture:
    """The sizes and choices of one transformer.

    Its `repr` names the cache of frozen features, so every choice of a config must be a field.

    Attributes:
        family: The config's `model_type`.
        key_heads: Heads of keys and values; each serves `query_heads / key_heads` of queries.
        positions: The most tokens that the model can read.
        token_types: Rows of an encoder's table of token types.
        frequencies: Of the rotary position embedding, or None where positions are learned.
        windows: The window of each layer, None for a global one. It is empty if all are global.
        local_frequencies: Those of the layers with a window, if they have their own.
        attention_scale: The factor of attention's logits, if not `head_width ** -0.5`.
        softcap: The bound that a tanh puts on attention's logits, if any.
        biased: Which matrices of a layer have a bias.
        position_pad: RoBERTa's pad token, after which its positions are numbered.
        mean_pooling: Whether an encoder is read at the mean of its tokens, and not at the first.
        pooler_activation: What follows the first matrix of an encoder's head.
    """

    family: str
    vocabulary: int
    width: int
    layers: int
    query_heads: int
    key_heads: int
    head_width: int
    mlp_width: int
    activation: str
    epsilon: float
    positions: int
    token_types: int = 0
    frequencies: tuple[float, ...] | None = None
    windows: tuple[int | None, ...] = ()
    local_frequencies: tuple[float, ...] | None = None
    attention_scale: float | None = None
    softcap: float | None = None
    biased: tuple[str, ...] = ("query", "key", "value", "out", "up", "down")
    norm_bias: bool = True
    position_pad: int | None = None
    mean_pooling: bool = False
    pooler_activation: str = "tanh"
    pooler_bias: bool = True

    @property
    def traits(self) -> Family:
        """What the family fixes."""
        return FAMILIES[self.family]

    @property
    def causal(self) -> bool:
        """Whether this is a decoder, which is read at the last token."""
        return self.traits.causal

    def attention(self, layer: int) -> LayerAttention:
        """Return the window and the frequencies of the layer with this index."""
        window = self.windows[layer] if self.windows else None
        local = None if window is None else self.local_frequencies
        return LayerAttention(window, local or self.frequencies)

    @property
    def matrices(self) -> dict[str, tuple[int, int]]:
        """The `[inputs, outputs]` shape of each matrix of a layer."""
        queries, keys = self.query_heads * self.head_width, self.key_heads * self.head_width
        gate = {"gate": (self.width, self.mlp_width)} if self.frequencies else {}
        return {
            "query": (self.width, queries),
            "key": (self.width, keys),
            "value": (self.width, keys),
            "out": (queries, self.width),
            **gate,
            "up": (self.width, self.mlp_width),
            "down": (self.mlp_width, self.width),
        }

    @property
    def layer_size(self) -> int:
        """The number of weights in a layer's matrices."""
        return sum(map(math.prod, self.matrices.values()))

    def backbone_shapes(self) -> Shapes:
        """Name every weight below the head."""
        shapes: Shapes = {"tokens.weight": (self.vocabulary, self.width)}
        norms = {"norm": self.width}
        if not self.frequencies:
            unused = 0 if self.position_pad is None else self.position_pad + 1
            shapes["positions.weight"] = (self.positions + unused, self.width)
        if self.token_types:
            shapes["types.weight"] = (self.token_types, self.width)
        for layer in (f"layers.{i}" for i in range(self.layers)):
            for name, shape in self.matrices.items():
                shapes[f"{layer}.{name}.weight"] = shape
                if name in self.biased:
                    shapes[f"{layer}.{name}.bias"] = shape[1:]
            for name in ("attention_norm", "mlp_norm", *self.traits.extra_norms):
                norms[f"{layer}.{name}"] = self.head_width if name in HEAD_NORMS else self.width
        if self.traits.embedding_norm:
            norms["embedding_norm"] = norms.pop("layers.0.attention_norm")
        return shapes | self._norm_shapes(norms)

    def head_shapes(self, labels: int) -> Shapes:
        """Name the weights of transformers' sequence-classification head."""
        if self.causal:
            return {"score.weight": (self.width, labels)}
        shapes: Shapes = {"pooler.weight": (self.width, self.width)}
        if self.pooler_bias:
            shapes["pooler.bias"] = (self.width,)
        if "pooler_norm" in self.traits.names:
            shapes |= self._norm_shapes({"pooler_norm": self.width})
        return shapes | {"score.weight": (self.width, labels), "score.bias": (labels,)}

    def _norm_shapes(self, widths: dict[str, int]) -> Shapes:
        kinds = ("weight", "bias") if self.norm_bias else ("weight",)
        return {f"{name}.{kind}": (width,) for name, width in widths.items() for kind in kinds}
