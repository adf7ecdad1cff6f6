"""Sets up the `Reader` of a model: for a new run, a stored run, an export or a published model."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rocjax.support.errors import InputError
from rocjax.verifiers.transformer.options import TEXT_FORMS, TransformerOptions
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.pretrained.source import (
    CONFIG_FILE,
    TEXT_FORM_KEY,
    TEXT_VERSION_KEY,
    has_export_card,
)
from rocjax.verifiers.transformer.steps.text import StepReader, unescaped
from rocjax.verifiers.transformer.text.reader import TEXT_VERSION, Reader
from rocjax.verifiers.transformer.text.roles import normalise_roles
from rocjax.verifiers.transformer.text.template import (
    PINNED_DATE,
    keep_reasoning,
    make_verbatim,
    pin_date,
    reads_clock,
)

log = logging.getLogger(__name__)


def reader_for(
    tokenizer: Any,
    architecture: Architecture,
    options: TransformerOptions,
    pad: int | None,
    form: str,
    version: int = TEXT_VERSION,
) -> Reader:
    """Make a reader whose texts fit the model's positions."""
    max_length = min(options.max_length, architecture.positions)
    if options.readout == "steps":
        separator = unescaped(options.step_separator)
        return StepReader(
            tokenizer, architecture, max_length, None, version=version, separator=separator
        )
    return Reader(tokenizer, architecture, max_length, pad, form, version=version)


def text_form(
    options: TransformerOptions, config: Mapping[str, Any], tokenizer: Any, origin: str
) -> str:
    """Return the form that was asked for, or else the one that an export records."""
    form = config.get(TEXT_FORM_KEY, "auto") if options.text_form == "auto" else options.text_form
    if form not in TEXT_FORMS:
        raise _unknown(TEXT_FORM_KEY, form, origin)
    if form == "trl" and not tokenizer.eos_token:
        raise InputError(f"{origin}: the text form trl ends in EOS, but the tokenizer has none.")
    return form


def exported_version(config: Mapping[str, Any], folder: Path, origin: str) -> int | None:
    """Return the text version of an export's run, or None for a model that is no export."""
    if TEXT_VERSION_KEY not in config:
        # The earliest exports have no key of ours in their config.
        return 1 if TEXT_FORM_KEY in config or has_export_card(folder) else None
    version = config[TEXT_VERSION_KEY]
    if type(version) is not int or not 1 <= version <= TEXT_VERSION:
        raise _unknown(TEXT_VERSION_KEY, version, origin)
    return version


def _unknown(key: str, value: Any, origin: str) -> InputError:
    return InputError(
        f"{origin}: {CONFIG_FILE} sets {key} to {value!r}, which this rocjax does not know. "
        "Upgrade to open it."
    )


def rewrite_template(reader: Reader, *, training: bool) -> str | None:
    """Make the chat template write what the reader is to read. Return any date that was pinned."""
    if not reader.chat:
        return None
    if reader.version > 1:
        normalise_roles(reader.tokenizer)
    if reader.form == "verbatim":
        make_verbatim(reader.tokenizer)
    elif training:  # A published head, though, knows only its template's text.
        keep_reasoning(reader.tokenizer)
    if not (training and reads_clock(reader.tokenizer)):
        return None
    pin_date(reader.tokenizer, PINNED_DATE)
    return PINNED_DATE.isoformat()


def warn_of_clock(reader: Reader, origin: str) -> None:
    if reader.chat and reads_clock(reader.tokenizer):
        log.warning("%s: the chat template writes today's date, so scores vary by day.", origin)
