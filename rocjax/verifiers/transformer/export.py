"""Writes a transformer verifier as a classifier or a language model of transformers."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from rocjax.support.errors import InputError
from rocjax.support.files import read_json, write_json
from rocjax.verifiers.transformer.language_model import ExportedReadout
from rocjax.verifiers.transformer.pretrained.source import (
    CONFIG_FILE,
    READOUT_KEY,
    SINGLE_FILE,
    STEPS_KEY,
    TEXT_FORM_KEY,
    TEXT_VERSION_KEY,
)
from rocjax.verifiers.transformer.pretrained.weights import LM_HEAD, Weights, write_weights
from rocjax.verifiers.transformer.steps.published import as_token_classifier
from rocjax.verifiers.transformer.verifier import Transformer

_STALE = (
    *("_name_or_path", "_num_labels", "num_labels", "problem_type", "torch_dtype"),
    *("value_head_prefix", "normalize_reward", "mean", "std"),  # OpenRLHF's
    *(READOUT_KEY, STEPS_KEY),
)
_NEW_PAD = "<|rocjax_pad|>"


def write_model(verifier: Transformer, head: int, folder: Path) -> None:
    """Write the config, the float32 weights of one head, and the tokenizer."""
    reader, kind = verifier.blueprint.reader, verifier.blueprint.readout.kind
    if not verifier.blueprint.readout.terms.exports:
        raise InputError(
            f"transformers has no class for the readout {kind}. Score with `rocjax score` or "
            "rocjax.load_verifier instead."
        )
    weights = verifier.merged_weights()
    for name in weights.keys() & {"score.weight", "score.bias"}:
        weights[name] = weights[name][..., [head]]
    config = {k: v for k, v in verifier.blueprint.config.items() if k not in _STALE}
    config |= {"dtype": "float32", TEXT_FORM_KEY: reader.form, TEXT_VERSION_KEY: reader.version}
    traits, classifier = reader.architecture.traits, kind == "head"
    if steps := verifier.blueprint.options.readout == "steps":
        of_classifier, weights = as_token_classifier(verifier.blueprint, weights)
        config |= of_classifier
    elif classifier:
        weights.pop(LM_HEAD, None)
        config |= {
            "architectures": [traits.classes[0] + "ForSequenceClassification"],
            "id2label": {"0": "LABEL_0"},
            "label2id": {"LABEL_0": 0},
        }
    else:
        readout = ExportedReadout.of(verifier, head, weights.pop("score.weight", None))
        task = "LMHeadModel" if reader.architecture.family == "gpt2" else "ForCausalLM"
        config |= {
            "architectures": [traits.classes[-1] + task],
            "tie_word_embeddings": LM_HEAD not in weights,
            READOUT_KEY: readout.model_dump(exclude_none=True),
        }
    tokenizer = reader.copy_tokenizer()
    if reader.joined:
        # A server would apply a template that the run never used.
        tokenizer.chat_template = None
        tokenizer.init_kwargs.pop("chat_template", None)
    # A further token would change a language model's softmax.
    if reader.architecture.causal and classifier and not steps:
        config["pad_token_id"] = _give_pad(tokenizer, reader.pad, weights)
        config["vocab_size"] = len(weights["tokens.weight"])
    # Padding on the left would shift learned positions, and an encoder's first token.
    settings = {"padding_side": "right", "truncation_side": "left"}
    for name, value in (settings | {"model_max_length": reader.max_length}).items():
        setattr(tokenizer, name, value)
        tokenizer.init_kwargs[name] = value
    _save_tokenizer(tokenizer, folder)
    write_json(folder / CONFIG_FILE, config)
    write_weights(weights, reader.architecture, folder, per_token=steps)
    # safetensors makes its file private, which a server under another account could not read.
    shutil.copymode(folder / CONFIG_FILE, folder / SINGLE_FILE)


def _save_tokenizer(tokenizer: Any, folder: Path) -> None:
    """Save it in the terms that transformers 4 and 5 both know."""
    tokenizer.save_pretrained(folder)
    config = read_json(path := folder / "tokenizer_config.json")
    if isinstance(config.get("extra_special_tokens"), list):
        config["additional_special_tokens"] = config.pop("extra_special_tokens")
    if isinstance(tokenizer.chat_template, str):  # Early releases read no chat_template.jinja.
        config["chat_template"] = tokenizer.chat_template
    # A model's own class would rebuild parts of tokenizer.json, in each release differently.
    config["tokenizer_class"] = "PreTrainedTokenizerFast"
    write_json(path, config | {"model_input_names": tokenizer.model_input_names})


def _give_pad(tokenizer: Any, pad: int | None, weights: Weights) -> int:
    """Set the pad token. transformers scores a decoder at the last token that is not this one."""
    token = tokenizer.convert_ids_to_tokens(pad) if pad is not None and pad >= 0 else None
    if token is None:
        # Padding with EOS would move the score of a text that ends in EOS.
        tokenizer.add_special_tokens({"pad_token": _NEW_PAD})
    else:
        tokenizer.pad_token = token
    table = weights["tokens.weight"]
    if (missing := tokenizer.pad_token_id + 1 - len(table)) > 0:
        weights["tokens.weight"] = np.pad(table, [(0, missing), (0, 0)])
    return tokenizer.pad_token_id
