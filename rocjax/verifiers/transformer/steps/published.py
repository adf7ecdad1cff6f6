"""The two published forms of a process reward model, and our own export in the first of them.

A token classifier has a head of its own. A language model gives the logits of two tokens at a tag,
and their difference is a linear head too.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic

from rocjax.support.errors import InputError
from rocjax.support.schema import checked
from rocjax.verifiers.transformer.options import STEP_REDUCTIONS, StepSettings, TransformerOptions
from rocjax.verifiers.transformer.pretrained.model_config import is_token_classifier
from rocjax.verifiers.transformer.pretrained.source import CONFIG_FILE, STEPS_KEY, complete_config
from rocjax.verifiers.transformer.pretrained.weights import LM_HEAD, Weights, read_lm_head
from rocjax.verifiers.transformer.steps.text import StepReader, TagReader, unescaped
from rocjax.verifiers.transformer.verifier import Blueprint


class ExportedSteps(pydantic.BaseModel, extra="forbid"):
    """What an export's config says of its steps."""

    reduce: Literal[STEP_REDUCTIONS]  # type: ignore[valid-type]
    separator: str = pydantic.Field(min_length=1)


def step_options(
    options: TransformerOptions, config: Mapping[str, Any], given: StepSettings, origin: str
) -> TransformerOptions:
    """Return the options of a published model, with the step readout if it is to score steps."""
    if not is_token_classifier(config) and given.tag is None:
        if given != StepSettings():
            raise InputError(
                f"{origin} is no token classifier, so it scores no steps. For a language model "
                "that scores them as Math-Shepherd does, give its --step-tag."
            )
        return options
    if is_token_classifier(config) and given.tokens is not None:
        raise InputError(f"{origin} is a token classifier, so it takes no step_tokens.")
    if STEPS_KEY in config:
        stored = checked(ExportedSteps, config[STEPS_KEY], f"{origin}: {CONFIG_FILE}, {STEPS_KEY}")
        options = StepSettings(**stored).over(options)
    return dataclasses.replace(given.over(options), readout="steps")


def with_tag(
    blueprint: Blueprint, weights: Weights, given: StepSettings, files: Sequence[Path], origin: str
) -> tuple[Blueprint, Weights]:
    """Make a model read the given tag. A language model also gets its head."""
    reader = blueprint.reader
    assert isinstance(reader, StepReader) and given.tag
    reader = dataclasses.replace(reader, tag=unescaped(given.tag))
    if is_token_classifier(blueprint.config):
        return dataclasses.replace(blueprint, reader=reader), weights
    config = complete_config(blueprint.config, origin)
    if "score.weight" in weights:
        raise InputError(f"{origin} scores whole responses, so it takes no step_tag.")
    if config.get("final_logit_softcapping"):
        raise InputError(f"{origin} caps its logits, which is not supported with step_tag.")
    reader = TagReader(
        **{field.name: getattr(reader, field.name) for field in dataclasses.fields(reader)}
    )
    good, bad = (reader.token_after_tag(word, origin) for word in given.tokens or ("+", "-"))
    if good == bad:
        raise InputError(f"{origin}: the two step_tokens are the same token.")
    tied = bool(config.get("tie_word_embeddings"))
    output = read_lm_head(files, reader.architecture, tied=tied, origin=origin)
    rows = ({LM_HEAD: weights["tokens.weight"]} | output)[LM_HEAD][np.array([good, bad])]
    head = {"score.weight": (rows[0] - rows[1])[:, None]}
    return dataclasses.replace(blueprint, reader=reader), weights | head


def as_token_classifier(blueprint: Blueprint, weights: Weights) -> tuple[dict[str, Any], Weights]:
    """Return what an export adds to its config, and the weights with TRL's two labels."""
    architecture, options = blueprint.reader.architecture, blueprint.options
    if architecture.family == "gemma3_text":
        raise InputError(
            "transformers has no token classifier for Gemma 3, so this run cannot be exported. "
            "Score with `rocjax score` or rocjax.load_verifier instead."
        )
    stored = ExportedSteps(reduce=options.step_reduce, separator=unescaped(options.step_separator))
    config = {
        "architectures": [architecture.traits.classes[0] + "ForTokenClassification"],
        "id2label": {"0": "incorrect", "1": "correct"},
        "label2id": {"incorrect": 0, "correct": 1},
        "token_classification_bias": True,
        STEPS_KEY: stored.model_dump(),
    }
    head = {
        name: np.concatenate([np.zeros_like(weights[name]), weights[name]], axis=-1)
        for name in ("score.weight", "score.bias")
    }
    return config, weights | head
