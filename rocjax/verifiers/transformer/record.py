"""The schema of `transformer.json`, in which a run keeps what its verifier needs beside weights."""

from pathlib import Path
from typing import Annotated, Literal, NotRequired

from pydantic import Field, NonNegativeInt, PositiveInt
from typing_extensions import TypedDict

from rocjax.support.errors import InputError
from rocjax.support.files import read_json
from rocjax.support.schema import checked, closed
from rocjax.verifiers.transformer.options import TEXT_FORMS, TransformerOptions
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.readout_kinds import READOUTS
from rocjax.verifiers.transformer.text.reader import TEXT_VERSION, Reader
from rocjax.verifiers.transformer.text.roles import normalises_roles
from rocjax.verifiers.transformer.text.template import is_verbatim

RECORD_FILE = "transformer.json"
RECORD_VERSION = 1


@closed
class _LanguageModel(TypedDict):
    question: list[NonNegativeInt]
    answers: list[NonNegativeInt]
    tied: bool


@closed
class TransformerRecord(TypedDict):
    """Earlier releases wrote none of the optional fields."""

    version: Literal[1]
    model: str
    commit: str | None
    pad: int | None
    # The shape of rows, which is not read, since rows follow the texts and the devices.
    layout: NotRequired[Annotated[list[PositiveInt], Field(min_length=2, max_length=2)] | None]
    text_form: NotRequired[Literal[TEXT_FORMS]]  # type: ignore[valid-type]
    text_version: NotRequired[PositiveInt]
    date: NotRequired[Annotated[str, Field(pattern=r"^\d{4}-\d\d-\d\d$")] | None]
    language_model: NotRequired[_LanguageModel]


def read_record(folder: Path) -> TransformerRecord:
    """Read a run's record, and refuse fields that are unknown, missing or of the wrong type."""
    record = read_json(folder / RECORD_FILE)
    for field, newest in (("version", RECORD_VERSION), ("text_version", TEXT_VERSION)):
        found = record.get(field) if isinstance(record, dict) else None
        if isinstance(found, int) and found > newest:
            raise InputError(f"{folder} was written by a newer rocjax. Upgrade to open it.")
    return checked(TransformerRecord, record, folder / RECORD_FILE)


def check_record(
    record: TransformerRecord, reader: Reader, options: TransformerOptions, folder: Path
) -> None:
    """Stop if the record contradicts itself, the run's settings or the files beside it."""
    problem = _text_problem(record, reader, options) or _readout_problem(
        record.get("language_model"), reader.architecture, options
    )
    if problem:
        raise InputError(f"{folder / RECORD_FILE}: {problem}.")


def _text_problem(
    record: TransformerRecord, reader: Reader, options: TransformerOptions
) -> str | None:
    if options.text_form not in ("auto", reader.form):
        return f"text_form is {reader.form}, but the run's config has {options.text_form}"
    if reader.form == "trl" and not reader.tokenizer.eos_token:
        return "text_form is trl, but the tokenizer has no EOS"
    if record.get("date") and not reader.chat:
        return "date is set, but the run reads no chat template"
    if reader.chat and reader.form == "verbatim" and not is_verbatim(reader.tokenizer):
        return "text_form is verbatim, but the run's chat template is not"
    if reader.chat and reader.version > 1 and not normalises_roles(reader.tokenizer):
        return f"text_version is {reader.version}, but the run's chat template renames no roles"
    return None


def _readout_problem(
    stored: _LanguageModel | None, architecture: Architecture, options: TransformerOptions
) -> str | None:
    if stored is None:
        needed = options.readout not in ("head", "steps")
        return (
            f"language_model is missing, but the readout is {options.readout}" if needed else None
        )
    if not architecture.causal:
        return "language_model is set, but the model is an encoder"
    if options.readout == "steps":
        return "language_model is set, but the readout is steps"
    question, answers = stored["question"], stored["answers"]
    asks = READOUTS[options.readout].asks
    if not asks and (question or answers):
        return f"language_model has a question or answers, but the readout is {options.readout}"
    if asks and not len(answers) == len(set(answers)) == 2:
        return "language_model.answers must be the two tokens of Yes and No"
    if max((0, *question, *answers)) >= architecture.vocabulary:
        return "language_model has a token that the model lacks"
    return None
