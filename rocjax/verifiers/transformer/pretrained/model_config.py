"""Reads a model's `config.json`, and refuses any arithmetic that is not implemented."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rocjax.support.errors import InputError
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.pretrained.families import FAMILIES

_ACTIVATIONS = {
    "gelu": "gelu",
    "gelu_new": "gelu_tanh",
    "gelu_pytorch_tanh": "gelu_tanh",
    "relu": "relu",
    "silu": "silu",
    "swish": "silu",
}
_CLASSES = (
    "Model",
    "LMHeadModel",
    "ForCausalLM",
    "ForMaskedLM",
    "ForPreTraining",
    "ForSequenceClassification",
)
_OPENRLHF_CLASSES = ("rewardmodel", "llmforsequenceregression")
# Options that change the arithmetic, with the one value that is implemented.
_REQUIRED = {
    "add_cross_attention": False,
    "auto_map": None,
    "partial_rotary_factor": 1.0,
    "per_layer_config": None,
    "quantization_config": None,
    "scale_attn_by_inverse_layer_idx": False,
    "scale_attn_weights": True,
    "use_bidirectional_attention": False,
}
_ABSOLUTE = {"position_embedding_type": "absolute"}
_REQUIRED_OF: dict[str, Mapping[str, Any]] = {
    "bert": _ABSOLUTE,
    "roberta": _ABSOLUTE,
    "xlm-roberta": _ABSOLUTE,
    # transformers loads a Mistral that has layer types as another family.
    "mistral": {"layer_types": None},
    # transformers reads this option of Gemma 3 and does not apply it, so its meaning is unclear.
    "gemma3_text": {"attn_logit_softcapping": None},
}
_GLOBAL, _LOCAL = "full_attention", "sliding_attention"
_ATTENTION, _MLP = ("query", "key", "value", "out"), ("gate", "up", "down")

Config = Mapping[str, Any]
Fields = dict[str, Any]


def is_classifier(config: Config) -> bool:
    """Whether the config names a class that has a trained head."""
    names = config.get("architectures") or []
    return any("Classification" in name or name.lower() in _OPENRLHF_CLASSES for name in names)


def is_token_classifier(config: Config) -> bool:
    return any(
        name.endswith("ForTokenClassification") for name in config.get("architectures") or []
    )


def is_openrlhf(config: Config) -> bool:
    """Whether OpenRLHF trained it. An export may have kept the keys of the model before it."""
    marked = "value_head_prefix" in config or "normalize_reward" in config
    return marked and not any(key.startswith("rocjax_") for key in config)


def check_supported(config: Any, origin: str) -> None:
    """Stop unless `config`, as read from `config.json`, describes a model that is implemented."""
    name = config.get("model_type") if isinstance(config, dict) else None
    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(
            f"{origin}: the architecture {name!r} (model_type in config.json) is not supported. "
            f"Supported: {', '.join(FAMILIES)}."
        )
    family = FAMILIES[name]
    kinds = (*_CLASSES, "ForTokenClassification") if family.causal else _CLASSES
    known = [(start + kind).lower() for start in family.classes for kind in kinds]
    known += _OPENRLHF_CLASSES if family.causal and is_openrlhf(config) else ()
    for model_class in config.get("architectures") or []:
        if model_class.lower() not in known:
            raise InputError(
                f"{origin}: the architecture {model_class} is not supported. Use a bare model, a "
                "language model, a sequence classifier, a decoder's token classifier, or a reward "
                "model of OpenRLHF."
            )
    direction = {"is_causal": family.causal} | ({} if family.causal else {"is_decoder": False})
    for option, value in {**_REQUIRED, **direction, **_REQUIRED_OF.get(name, {})}.items():
        if config.get(option) not in (None, value):
            raise _unsupported(origin, option, config[option])


def read_architecture(config: Config, origin: str) -> Architecture:
    """Read a config whose defaults transformers has filled in."""
    family = config["model_type"]
    fields = _READERS[family](config, origin)
    window, types = fields.pop("window", None), config.get("layer_types") or []
    if set(types) - ({_GLOBAL} if window is None else {_GLOBAL, _LOCAL}):
        raise _unsupported(origin, "layer_types", types)
    if family == "mistral" and window is not None:
        types = [_LOCAL] * fields["layers"]
    if _LOCAL in types:
        if window < 1:
            option = "local_attention" if family == "modernbert" else "sliding_window"
            raise _unsupported(origin, option, config[option])
        fields["windows"] = tuple(window if kind == _LOCAL else None for kind in types)
    heads = fields["query_heads"]
    defaults = {"key_heads": heads, "head_width": fields["width"] // heads}
    return Architecture(family=family, vocabulary=config["vocab_size"], **defaults | fields)


def _gpt2(config: Config, origin: str) -> Fields:
    return {
        "width": config["n_embd"],
        "layers": config["n_layer"],
        "query_heads": config["n_head"],
        "mlp_width": config["n_inner"] or 4 * config["n_embd"],
        "positions": config["n_positions"],
        "activation": _activation(config, "activation_function", origin),
        "epsilon": config["layer_norm_epsilon"],
    }


def _distilbert(config: Config, origin: str) -> Fields:
    return {
        "width": config["dim"],
        "layers": config["n_layers"],
        "query_heads": config["n_heads"],
        "mlp_width": config["hidden_dim"],
        "positions": config["max_position_embeddings"],
        "activation": _activation(config, "activation", origin),
        "epsilon": 1e-12,
        "pooler_activation": "relu",
    }


def _sizes(config: Config) -> Fields:
    return {
        "width": config["hidden_size"],
        "layers": config["num_hidden_layers"],
        "query_heads": config["num_attention_heads"],
        "mlp_width": config["intermediate_size"],
        "positions": config["max_position_embeddings"],
    }


def _bert(config: Config, origin: str) -> Fields:
    return _sizes(config) | {
        "activation": _activation(config, "hidden_act", origin),
        "epsilon": config["layer_norm_eps"],
        "token_types": config["type_vocab_size"],
    }


def _roberta(config: Config, origin: str) -> Fields:
    if (pad := config["pad_token_id"]) is None:
        raise _unsupported(origin, "pad_token_id", pad)
    positions = config["max_position_embeddings"] - pad - 1
    return _bert(config, origin) | {"positions": positions, "position_pad": pad}


def _modernbert(config: Config, origin: str) -> Fields:
    if config["classifier_pooling"] not in ("cls", "mean"):
        raise _unsupported(origin, "classifier_pooling", config["classifier_pooling"])
    head_width = config["hidden_size"] // config["num_attention_heads"]
    biased = _ATTENTION if config["attention_bias"] else ()
    return {
        **_sizes(config),
        **_two_ropes(config, head_width, origin),
        "activation": _activation(config, "hidden_activation", origin),
        "epsilon": config["norm_eps"],
        "biased": biased + (_MLP if config["mlp_bias"] else ()),
        "norm_bias": config["norm_bias"],
        # A token sees half of `local_attention` on each side, the farthest included.
        "window": config["local_attention"] // 2 + 1,
        "mean_pooling": config["classifier_pooling"] == "mean",
        "pooler_activation": _activation(config, "classifier_activation", origin),
        "pooler_bias": config["classifier_bias"],
    }


def _llama(config: Config, origin: str) -> Fields:
    """Read Llama, or one of the decoders that descend from it."""
    family = config["model_type"]
    gemma = family.startswith("gemma")
    head_width = config.get("head_dim") or config["hidden_size"] // config["num_attention_heads"]
    biased: tuple[str, ...] = ()
    if family == "qwen2":
        biased = ("query", "key", "value")
    elif family != "mistral" and config["attention_bias"]:
        biased = _ATTENTION
    if family == "llama" and config["mlp_bias"]:
        biased += _MLP
    fields = _sizes(config) | {
        "key_heads": config["num_key_value_heads"],
        "head_width": head_width,
        "activation": _activation(config, "hidden_activation" if gemma else "hidden_act", origin),
        "epsilon": config["rms_norm_eps"],
        "biased": biased,
        "norm_bias": False,
        "window": None if family == "llama" else config["sliding_window"],
    }
    if gemma:
        fields["attention_scale"] = config["query_pre_attn_scalar"] ** -0.5
        fields["softcap"] = config["attn_logit_softcapping"]
    if family == "gemma3_text":
        return fields | _two_ropes(config, head_width, origin)
    if config["rope_parameters"].get("rope_type") == "yarn":
        return fields | _yarn(config["rope_parameters"], fields, origin)
    return fields | {"frequencies": _frequencies(config["rope_parameters"], head_width, origin)}


_READERS = {
    "bert": _bert,
    "roberta": _roberta,
    "xlm-roberta": _roberta,
    "distilbert": _distilbert,
    "modernbert": _modernbert,
    "gpt2": _gpt2,
    **dict.fromkeys(("llama", "mistral", "qwen2", "qwen3", "gemma2", "gemma3_text"), _llama),
}


def _activation(config: Config, option: str, origin: str) -> str:
    if config[option] not in _ACTIVATIONS:
        raise _unsupported(origin, option, config[option])
    return _ACTIVATIONS[config[option]]


def _two_ropes(config: Config, head_width: int, origin: str) -> Fields:
    """Read the frequencies of a family whose global and local layers each have their own."""
    fields = {}
    for field, kind in [("frequencies", _GLOBAL), ("local_frequencies", _LOCAL)]:
        rope = config["rope_parameters"][kind]
        # In these families transformers 4 obeys the oldest spelling, and transformers 5 does not.
        if rope.get("type") not in (None, rope.get("rope_type")):
            raise InputError(
                f"{origin}: config.json names a RoPE scaling under type, which releases of "
                "transformers read differently. Name it under rope_type."
            )
        fields[field] = _frequencies(rope, head_width, origin)
    return fields


def _frequencies(rope: Config, head_width: int, origin: str) -> tuple[float, ...]:
    kind = rope.get("rope_type", "default")
    if kind not in ("default", "linear", "llama3"):
        raise _unsupported(origin, "rope_type", kind)
    frequencies = _unscaled_frequencies(rope, head_width, origin)
    if kind == "linear":
        frequencies /= rope["factor"]
    elif kind == "llama3":
        # Waves that turn often within the original context stay; slow ones are stretched.
        turns = rope["original_max_position_embeddings"] * frequencies / (2 * math.pi)
        kept = np.interp(turns, [rope["low_freq_factor"], rope["high_freq_factor"]], [0, 1])
        frequencies *= kept + (1 - kept) / rope["factor"]
    return tuple(frequencies.tolist())


def _unscaled_frequencies(rope: Config, head_width: int, origin: str) -> NDArray[np.float64]:
    if rope.get("partial_rotary_factor", 1.0) != 1.0:
        raise _unsupported(origin, "partial_rotary_factor", rope["partial_rotary_factor"])
    if not rope.get("rope_theta") or _GLOBAL in rope or _LOCAL in rope:
        raise _unsupported(origin, "rope_parameters", rope)
    return float(rope["rope_theta"]) ** -(np.arange(0, head_width, 2) / head_width)


def _yarn(rope: Config, fields: Fields, origin: str) -> Fields:
    """Read YaRN (Peng et al., arXiv 2309.00071) as transformers does, for all layers alike."""

    def positive(option: str, default: float | None = None) -> float:
        value = default if rope.get(option) is None else rope[option]
        if not isinstance(value, int | float) or not 0 < value < math.inf:
            raise _unsupported(origin, option, value)
        return value

    head_width, original = fields["head_width"], positive("original_max_position_embeddings")
    factor = positive("factor", fields["positions"] / original)
    fast, slow = positive("beta_fast", 32), positive("beta_slow", 1)
    if factor < 1 or fast < slow or positive("rope_theta") <= 1:
        raise _unsupported(origin, "rope_parameters", rope)
    frequencies = _unscaled_frequencies(rope, head_width, origin)

    # Waves that turn more than `fast` times within the original context stay, and those that turn
    # less than `slow` times are stretched. Between them, the share is linear in a wave's index.
    first, last = (
        head_width / 2 * math.log(original / (2 * math.pi * turns), rope["rope_theta"])
        for turns in (fast, slow)
    )
    if rope.get("truncate", True):
        first, last = math.floor(first), math.ceil(last)
    first, last = max(first, 0), min(last, head_width - 1)
    stretched = np.clip((np.arange(len(frequencies)) - first) / (last - first or 0.001), 0, 1)
    frequencies *= 1 - stretched + stretched / factor

    growth = 0.1 * math.log(factor)
    implied = 1 + growth
    if rope.get("mscale") and rope.get("mscale_all_dim"):
        implied = (1 + growth * positive("mscale")) / (1 + growth * positive("mscale_all_dim"))
    # The attention factor multiplies all of a query and of a key, so the logits get its square.
    scale = fields.get("attention_scale", head_width**-0.5)
    return {
        "frequencies": tuple(frequencies.tolist()),
        "attention_scale": scale * positive("attention_factor", implied) ** 2,
        # Users add the scaling to Qwen's config, and often leave max_position_embeddings as it was.
        "positions": round(factor * original),
    }


def _unsupported(origin: str, option: str, value: Any) -> InputError:
    return InputError(f"{origin}: config.json sets {option} to {value!r}, which is not supported.")
