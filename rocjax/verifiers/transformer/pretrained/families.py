"""What each `model_type` fixes, whatever its config says: its blocks and its tensors' names."""

import dataclasses
from collections.abc import Mapping
from typing import Literal

_BERT = {
    "tokens": "embeddings.word_embeddings",
    "positions": "embeddings.position_embeddings",
    "types": "embeddings.token_type_embeddings",
    "norm": "embeddings.LayerNorm",
    "layers": "encoder.layer",
    "query": "attention.self.query",
    "key": "attention.self.key",
    "value": "attention.self.value",
    "out": "attention.output.dense",
    "attention_norm": "attention.output.LayerNorm",
    "up": "intermediate.dense",
    "down": "output.dense",
    "mlp_norm": "output.LayerNorm",
    "pooler": "pooler.dense",
    "score": "classifier",
}
_GPT2 = {
    "tokens": "wte",
    "positions": "wpe",
    "norm": "ln_f",
    "layers": "h",
    **dict.fromkeys(("query", "key", "value"), "attn.c_attn"),  # side by side in one tensor
    "out": "attn.c_proj",
    "attention_norm": "ln_1",
    "up": "mlp.c_fc",
    "down": "mlp.c_proj",
    "mlp_norm": "ln_2",
}
_LLAMA = {
    "tokens": "embed_tokens",
    "query": "self_attn.q_proj",
    "key": "self_attn.k_proj",
    "value": "self_attn.v_proj",
    "out": "self_attn.o_proj",
    "query_norm": "self_attn.q_norm",
    "key_norm": "self_attn.k_norm",
    "attention_norm": "input_layernorm",
    "gate": "mlp.gate_proj",
    "up": "mlp.up_proj",
    "down": "mlp.down_proj",
    "mlp_norm": "post_attention_layernorm",
}
_ROBERTA = _BERT | {"pooler": "classifier.dense", "score": "classifier.out_proj"}
_DISTILBERT = _BERT | {
    "layers": "transformer.layer",
    "query": "attention.q_lin",
    "key": "attention.k_lin",
    "value": "attention.v_lin",
    "out": "attention.out_lin",
    "attention_norm": "sa_layer_norm",
    "up": "ffn.lin1",
    "down": "ffn.lin2",
    "mlp_norm": "output_layer_norm",
    "pooler": "pre_classifier",
}
_MODERNBERT = {
    "tokens": "embeddings.tok_embeddings",
    "embedding_norm": "embeddings.norm",
    "norm": "final_norm",
    **dict.fromkeys(("query", "key", "value"), "attn.Wqkv"),
    "out": "attn.Wo",
    "attention_norm": "attn_norm",
    **dict.fromkeys(("gate", "up"), "mlp.Wi"),
    "down": "mlp.Wo",
    "pooler": "head.dense",
    "pooler_norm": "head.norm",
    "score": "classifier",
}
_GEMMA = _LLAMA | {
    "attention_out_norm": "post_attention_layernorm",
    "mlp_norm": "pre_feedforward_layernorm",
    "mlp_out_norm": "post_feedforward_layernorm",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family:
    """One `model_type` of transformers.

    Attributes:
        classes: How the names of its classes begin. An export uses the first.
        prefix: Of the backbone's tensors, in a model with a head.
        names: The checkpoint's word for each word of our names that differs.
        ignored: Matches the tensors that a checkpoint may hold but no classifier reads: buffers,
            and the heads of pretraining.
        causal: Whether it is a decoder, which is read at the last token.
        pre_norm: Whether a block normalises its input, and not the stream after it.
        norm: Layer norm, RMS norm, or an RMS norm that multiplies by one plus its weight.
        extra_norms: A layer's norms beside `attention_norm` and `mlp_norm`.
        embedding_norm: Whether the embeddings have a norm, which replaces the first layer's.
        scaled_embeddings: Whether the embeddings are multiplied by the root of their width.
    """

    classes: tuple[str, ...]
    prefix: str
    names: Mapping[str, str]
    ignored: str
    causal: bool = True
    pre_norm: bool = True
    norm: Literal["layer", "rms", "offset_rms"] = "layer"
    extra_norms: tuple[str, ...] = ()
    embedding_norm: bool = False
    scaled_embeddings: bool = False


def _bert(name: str, prefix: str, names: Mapping[str, str], heads: str) -> Family:
    ignored = rf"embeddings\.(position|token_type)_ids|{heads}"
    return Family(
        classes=(name,), prefix=prefix, names=names, ignored=ignored, causal=False, pre_norm=False
    )


def _llama(*classes: str, extra_norms: tuple[str, ...] = ()) -> Family:
    return Family(
        classes=classes,
        prefix="model.",
        names=_LLAMA,
        ignored=r"(layers\.\d+\.self_attn\.)?rotary_emb\.inv_freq|lm_head\.weight",
        norm="rms",
        extra_norms=extra_norms,
    )


def _gemma(*classes: str, extra_norms: tuple[str, ...] = ()) -> Family:
    llama = _llama(*classes, extra_norms=("attention_out_norm", "mlp_out_norm", *extra_norms))
    return dataclasses.replace(llama, names=_GEMMA, norm="offset_rms", scaled_embeddings=True)


HEAD_NORMS = ("query_norm", "key_norm")
_ROBERTA_HEADS = r"lm_head\..*|pooler\.dense\.(weight|bias)"

FAMILIES = {
    "bert": _bert("Bert", "bert.", _BERT, r"cls\.(predictions|seq_relationship)\..*"),
    "roberta": _bert("Roberta", "roberta.", _ROBERTA, _ROBERTA_HEADS),
    "xlm-roberta": _bert("XLMRoberta", "roberta.", _ROBERTA, _ROBERTA_HEADS),
    "distilbert": _bert(
        "DistilBert", "distilbert.", _DISTILBERT, r"vocab_(transform|layer_norm|projector)\..*"
    ),
    "modernbert": Family(
        classes=("ModernBert",),
        prefix="model.",
        names=_MODERNBERT,
        ignored=r"decoder\.(weight|bias)",
        causal=False,
        embedding_norm=True,
    ),
    "gpt2": Family(
        classes=("GPT2",),
        prefix="transformer.",
        names=_GPT2,
        ignored=r"h\.\d+\.attn\.(masked_)?bias|lm_head\.weight",
    ),
    "llama": _llama("Llama"),
    "mistral": _llama("Mistral"),
    "qwen2": _llama("Qwen2"),
    "qwen3": _llama("Qwen3", extra_norms=HEAD_NORMS),
    "gemma2": _gemma("Gemma2"),
    "gemma3_text": _gemma("Gemma3Text", "Gemma3", extra_norms=HEAD_NORMS),
}
