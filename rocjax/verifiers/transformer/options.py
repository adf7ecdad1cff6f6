"""The settings of a transformer verifier. They are config keys and flags of `rocjax train`."""

import dataclasses
from typing import TypeVar

from rocjax.support.errors import InputError
from rocjax.support.settings import check_options, option
from rocjax.verifiers.transformer.readout_kinds import READOUTS

TINY_HEAD_WIDTH = 32
CPU_TOKENS = 2048
"""The usual size of a micro-batch on a CPU."""
DTYPES = ("float32", "bfloat16")
STEP_REDUCTIONS = ("min", "product", "mean", "last")
LIKELIHOOD_READOUTS = tuple(name for name, kind in READOUTS.items() if kind.likelihood)
TEXT_FORMS = ("auto", "verbatim", "trl", "grpo")
TEXT_FORM_HELP = (
    "auto (the chat template, if there is one), verbatim (the same, but the template cannot drop "
    "text such as reasoning), trl (prompt + response + EOS), or grpo (prompt + response with no "
    "special tokens, as TRL's GRPO and RLOO give plain text to a reward model)"
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TransformerOptions:
    """How a transformer is loaded, tuned and fed. Other verifiers ignore these.

    `Config` leaves some of them at None for the recipe to choose, and the help describes that.
    """

    tuning: str = option(
        "full",
        "what a pretrained model trains: full (all), lora, or frozen (only the head) "
        "(default: full, and lora for the likelihood on a CPU with max_seconds and few queries)",
        choices=("full", "lora", "frozen"),
    )
    readout: str = option(
        "head",
        "how the model's output becomes a score: "
        + "; ".join(f"{name} ({kind.description})" for name, kind in READOUTS.items())
        + " (default: the model's trained head, likelihood for a language model, and otherwise "
        "head)",
        choices=tuple(READOUTS),
    )
    likelihood: str = option(
        "sum",
        "whether likelihood and hybrid take the sum or the mean of the tokens' log-probabilities "
        "(default: mean, and sum for a log-ratio)",
        choices=("sum", "mean"),
    )
    likelihood_scale: float | None = option(
        None,
        "the learned factor of the likelihood starts here "
        "(default: 1 for the sum, 10 for the mean, and a tenth of that for a log-ratio)",
        above=0,
    )
    verdict_question: str = option("Is that correct?", "what verdict asks after the response")
    step_reduce: str = option(
        "min",
        "how steps combines its steps' probabilities: min, product, mean or last",
        choices=STEP_REDUCTIONS,
    )
    step_separator: str = option(
        r"\n", r"where steps splits a response whose steps are not given; \n is a line break"
    )
    lm_weight: float = option(
        0.0,
        "weight of a next-token loss on the correct responses, for a decoder "
        "(default: 0.3 with the likelihood, and otherwise 0)",
        least=0,
    )
    lm_warmup: float = option(
        0.0,
        "share of the steps that first train on the next-token loss alone "
        "(default: 0.5 with a likelihood that is not yet trained, and otherwise 0)",
        least=0,
        below=1,
    )
    probe_layers: int = option(
        0,
        "with frozen, train a probe on this many evenly spaced layers, pooled over the response's "
        "tokens (default: 0, the model's own head on its last layer)",
        least=0,
    )
    lora_rank: int = option(16, "rank of the LoRA update to each matrix of each layer", least=1)
    lora_alpha: float = option(32.0, "the LoRA update is scaled by lora_alpha / lora_rank", above=0)
    dtype: str = option(
        "float32",
        "float32 or bfloat16, for matrix products and frozen matrices; the rest stays float32 "
        "(default: bfloat16 on a GPU or TPU that has it)",
        choices=DTYPES,
    )
    remat: bool = option(False, "keep only each layer's input, and compute the layer again")
    dropout: float = option(
        0.0, "dropout rate on the embeddings and on each layer's outputs", least=0, below=1
    )
    max_length: int = option(
        2048,
        "most tokens of prompt and response, capped by the model; longer texts lose their middle",
        least=8,
    )
    text_form: str = option(
        "auto", f"the text that a transformer reads: {TEXT_FORM_HELP}", choices=TEXT_FORMS
    )
    micro_batch_tokens: int | None = option(
        None,
        "most tokens in one call of a transformer, on each device (default: by the device, its "
        "memory and the texts)",
        least=8,
    )
    revision: str | None = option(None, "branch, tag or commit of a model on the Hub")
    cache_dir: str | None = option(
        None, "folder for the features of frozen models (default: rocjax in the user's cache)"
    )
    tiny_layers: int = option(2, "layers of the tiny model", least=1)
    tiny_width: int = option(
        64, f"width of the tiny model, a multiple of {TINY_HEAD_WIDTH}", least=TINY_HEAD_WIDTH
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.tiny_width % TINY_HEAD_WIDTH:
            raise InputError(
                f"tiny_width is {self.tiny_width}, but must be a multiple of {TINY_HEAD_WIDTH}."
            )
        if not self.step_separator:
            raise InputError(r"step_separator is empty. Give a text such as \n.")
        if self.readout == "steps":
            _check_steps(self)


_Options = TypeVar("_Options", bound=TransformerOptions)


@dataclasses.dataclass(frozen=True)
class StepSettings:
    """What `load_verifier` was told of steps. None leaves a model's own setting or the default."""

    reduce: str | None = None
    separator: str | None = None
    tag: str | None = None
    tokens: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        self.over(TransformerOptions())  # checks them
        if self.tag is not None and not (isinstance(self.tag, str) and self.tag):
            raise InputError(f"step_tag is {self.tag!r}, but must be a text that is not empty.")
        if self.tokens is not None and [type(word) for word in self.tokens] != [str, str]:
            raise InputError("step_tokens must be two texts: for a correct and for a wrong step.")

    def over(self, options: _Options) -> _Options:
        """Return the options with those of these settings that they hold."""
        return dataclasses.replace(
            options,
            step_reduce=options.step_reduce if self.reduce is None else self.reduce,
            step_separator=options.step_separator if self.separator is None else self.separator,
        )


def _check_steps(options: TransformerOptions) -> None:
    if options.tuning == "frozen":
        raise InputError("readout steps keeps no frozen features. Use --tuning lora or full.")
    if trains_next_token(options):
        raise InputError(
            "readout steps has no next-token loss. Leave out lm_weight and lm_warmup. To start "
            "with that loss, train with --objective lm, export the run, and pass that as the model."
        )
    if options.text_form != "auto":
        raise InputError(
            f"text_form is {options.text_form}, but a verifier of steps reads a text of its own. "
            "Leave the form out."
        )


def scores_likelihood(options: TransformerOptions) -> bool:
    """Whether the response's log-probability is part of the score."""
    return options.readout in LIKELIHOOD_READOUTS


def trains_next_token(options: TransformerOptions) -> bool:
    return bool(options.lm_weight or options.lm_warmup)


def language_model_setting(options: TransformerOptions) -> str | None:
    """Name a setting for which the verifier must be a decoder, if there is one."""
    if options.readout != "head":
        return f"readout {options.readout}"
    return "the next-token loss (lm_weight, lm_warmup)" if trains_next_token(options) else None


def keeps_output_matrix(options: TransformerOptions) -> bool:
    """Whether the verifier computes the logits of tokens."""
    return options.readout != "steps" and language_model_setting(options) is not None


PUBLISHED = TransformerOptions(max_length=8192)
"""How a published reward model is scored."""
