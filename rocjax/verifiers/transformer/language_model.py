"""Gives a decoder what its readout needs: when it is new, from a run, or from an export."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pydantic
from numpy.typing import NDArray

from rocjax.support.errors import InputError
from rocjax.support.schema import checked
from rocjax.verifiers.transformer.options import keeps_output_matrix
from rocjax.verifiers.transformer.pretrained.source import CONFIG_FILE, READOUT_KEY, complete_config
from rocjax.verifiers.transformer.pretrained.weights import (
    LM_HEAD,
    Weights,
    placeholders,
    read_lm_head,
)
from rocjax.verifiers.transformer.readout import Readout, check_room, closed, verdict_tokens
from rocjax.verifiers.transformer.readout_kinds import READOUTS
from rocjax.verifiers.transformer.verifier import Blueprint, Transformer

_FIELDS = {
    "likelihood": {"likelihood", "scale", "bias"},
    "hybrid": {"likelihood", "scale", "bias", "head"},
    "verdict": {"question", "answers"},
}


class ExportedReadout(pydantic.BaseModel, extra="forbid", allow_inf_nan=False):
    """What an exported language model's config says of its score. `_FIELDS` has each kind's."""

    kind: Literal["likelihood", "hybrid", "verdict"]
    likelihood: Literal["sum", "mean"] | None = None
    scale: pydantic.PositiveFloat | None = None
    bias: float | None = None
    question: list[pydantic.NonNegativeInt] | None = None
    answers: tuple[pydantic.NonNegativeInt, pydantic.NonNegativeInt] | None = None
    head: list[float] | None = None

    @pydantic.model_validator(mode="after")
    def _has_its_own_fields(self) -> Self:
        if self.model_dump(exclude_none=True).keys() != {"kind", *_FIELDS[self.kind]}:
            raise ValueError(f"{self.kind} has just {', '.join(sorted(_FIELDS[self.kind]))}")
        return self

    @classmethod
    def of(cls, verifier: Transformer, head: int, linear: NDArray[Any] | None) -> Self:
        """Describe one head of a verifier. `linear` is that head's weights, if it has any."""
        readout = verifier.blueprint.readout
        fields: dict[str, Any] = {"kind": readout.kind}
        if not readout.scores_likelihood:
            return cls(**fields, question=[*readout.question], answers=readout.answers)  # type: ignore[arg-type]
        scale, bias = map(np.asarray, verifier.head.calibration())
        return cls(
            **fields,
            likelihood="mean" if readout.mean else "sum",
            scale=scale.item(),
            bias=bias[head].item(),
            head=None if linear is None else linear.ravel().tolist(),
        )


def as_language_model(
    blueprint: Blueprint, weights: Weights, files: Sequence[Path], origin: str
) -> tuple[Blueprint, Weights]:
    """Add the readout that the options ask for. Without `files`, no weights are read."""
    options = blueprint.options
    if not keeps_output_matrix(options):
        return blueprint, weights
    config = complete_config(blueprint.config, origin)
    output = _output_matrix(blueprint, files, bool(config.get("tie_word_embeddings")), origin)
    known: dict[str, Any] = {"tied": not output}
    if READOUTS[options.readout].asks:
        known |= verdict_tokens(blueprint.reader, options.verdict_question, origin)
    return _with(blueprint, Readout.of(options, config, **known), origin), weights | output


def restore_readout(
    blueprint: Blueprint, weights: Weights, stored: Mapping[str, Any] | None, origin: str
) -> tuple[Blueprint, Weights]:
    """Add the readout of a run. `stored` is None if the run did not use the language model."""
    options = blueprint.options
    if stored is None and not keeps_output_matrix(options):
        return blueprint, weights
    config = complete_config(blueprint.config, origin)
    if stored is None:  # A new run starts from it, and adds the next-token loss.
        if not blueprint.reader.architecture.causal:
            raise InputError(f"{origin} is an encoder, but the next-token loss needs a decoder.")
        if not (blueprint.files or config.get("tie_word_embeddings")):
            raise InputError(
                f"{origin}: this run kept no output matrix, which the next-token loss needs. Start "
                "from the pretrained model, or from a run that had lm_weight."
            )
        return as_language_model(blueprint, weights, blueprint.files, origin)
    output = _output_matrix(blueprint, blueprint.files, stored["tied"], origin)
    tokens = {name: tuple(stored[name]) for name in ("question", "answers")}
    readout = Readout.of(options, config, tied=stored["tied"], **tokens)
    return _with(blueprint, readout, origin), weights | output


def as_exported(
    blueprint: Blueprint, weights: Weights, files: Sequence[Path], origin: str
) -> tuple[Blueprint, Weights]:
    """Add the readout that an export records."""
    architecture = blueprint.reader.architecture
    source = f"{origin}: {CONFIG_FILE}, {READOUT_KEY}"
    stored = ExportedReadout(**checked(ExportedReadout, blueprint.config[READOUT_KEY], source))
    linear = np.array(stored.head or np.zeros(architecture.width), np.float32)[:, None]
    question, answers = tuple(stored.question or ()), stored.answers or ()
    if (
        len(linear) != architecture.width
        or max((0, *question, *answers)) >= architecture.vocabulary
    ):
        raise InputError(f"{origin}: in {CONFIG_FILE}, {READOUT_KEY} does not fit the model.")
    config = complete_config(blueprint.config, origin)
    output = _output_matrix(blueprint, files, bool(config.get("tie_word_embeddings")), origin)
    options = dataclasses.replace(
        blueprint.options,
        readout=stored.kind,
        likelihood=stored.likelihood or "sum",
        likelihood_scale=stored.scale,
    )
    readout = Readout.of(options, config, tied=not output, question=question, answers=answers)
    head = {"score.weight": linear, "offset": np.float32(stored.bias or 0)}
    blueprint = dataclasses.replace(blueprint, options=options)
    return _with(blueprint, dataclasses.replace(readout, gain=1.0), origin), weights | output | head


def _output_matrix(blueprint: Blueprint, files: Sequence[Path], tied: bool, origin: str) -> Weights:
    architecture = blueprint.reader.architecture
    if files:
        return read_lm_head(files, architecture, tied=tied, origin=origin)
    return {} if tied else placeholders({LM_HEAD: (architecture.vocabulary, architecture.width)})


def _with(blueprint: Blueprint, readout: Readout, origin: str) -> Blueprint:
    reader = blueprint.reader
    check_room(readout, reader)
    if readout.kind != "head":
        # Only a classifier skips padding at the end of a text.
        reader = dataclasses.replace(reader, pad=None)
    if readout.scores_likelihood:
        reader = closed(reader, origin)
    return dataclasses.replace(blueprint, reader=reader, readout=readout)
