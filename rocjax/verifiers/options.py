"""The settings that choose and shape a verifier."""

import dataclasses
from typing import NamedTuple

from rocjax.support.settings import option
from rocjax.verifiers.transformer.options import TransformerOptions

CUSTOM = "custom"
"""What a config calls a verifier or an objective that was passed as a Python object."""


class Kind(NamedTuple):
    """What the rest of rocjax may ask about a verifier before it is built.

    Attributes:
        name: A built-in model's name, or the way in which a pretrained one is tuned.
        dense: Whether it reads features or score columns, and no text.
        transformer: Whether it reads tokens.
        pretrained: Whether it starts from a model's files.
        tuned: Whether a transformer's layers train, so that each step runs them.
    """

    name: str
    dense: bool = False
    transformer: bool = False
    pretrained: bool = False
    tuned: bool = False


_NAMED = {
    "linear": Kind("linear", dense=True),
    "mlp": Kind("mlp", dense=True),
    "ngram": Kind("ngram"),
    "tiny": Kind("tiny", transformer=True, tuned=True),
    CUSTOM: Kind(CUSTOM),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class VerifierOptions(TransformerOptions):
    """The part of a `Config` that builds the verifier."""

    model: str | None = option(
        None,
        "linear, mlp, ngram, tiny, a Hub name or a folder (default: ngram on text, else linear)",
    )
    columns: tuple[str, ...] | None = option(
        None,
        "score columns that linear and mlp read (default: the features, else all columns), "
        "or that a probe reads beside the text (default: none)",
    )
    hidden: int | None = option(
        None, "hidden units of mlp (default: 32), and of ngram and a probe (default: 0)", least=0
    )
    buckets: int = option(2**18, "hash buckets of ngram", least=16, most=2**26)


def kind_of(options: VerifierOptions) -> Kind:
    """Return the kind of the model that the options name."""
    if options.model in _NAMED:
        return _NAMED[options.model]
    tuned = options.tuning != "frozen"
    name = "probe" if options.probe_layers and not tuned else options.tuning or "full"
    return Kind(name, transformer=True, pretrained=True, tuned=tuned)
