"""A readout as it is set up for one model: its settings, and the tokens that it adds."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import jinja2
import numpy as np

from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.verifiers.transformer.options import (
    TransformerOptions,
    trains_next_token,
)
from rocjax.verifiers.transformer.readout_kinds import READOUTS, ReadoutKind
from rocjax.verifiers.transformer.text.markup import encodable
from rocjax.verifiers.transformer.text.reader import Reader, Tokens, common_prefix
from rocjax.verifiers.transformer.text.template import PLACEHOLDER

AUXILIARY = ("log_probability", "tokens", "likelihood_weight")
"""What a language model gives the losses beside its scores."""

# Adam moves each weight about equally fast. At a backbone's learning rate the scale and the bias
# would stand still, so they are stored divided by this.
_GAIN = 30.0
_LEAST_ROOM = 4  # tokens that a verdict's question must leave of max_length


@dataclasses.dataclass(frozen=True)
class Readout:
    """The default is the linear head, which needs no language model. It also scores steps.

    Attributes:
        kind: One of `READOUTS`.
        log_probabilities: Whether the response's tokens are scored, for the score or for a loss.
        mean: Whether the likelihood is the mean over tokens, and not their sum.
        scale: The likelihood's factor before training.
        gain: The factor from the stored parameters to the scale's logarithm and to the bias.
        question: The tokens that a verdict appends to each text.
        answers: The tokens of Yes and No.
        tied: Whether the output matrix is the table of embeddings.
        softcap: The bound that a tanh puts on the logits, if any.
    """

    kind: str = "head"
    log_probabilities: bool = False
    mean: bool = False
    scale: float = 1.0
    gain: float = 1.0
    question: tuple[int, ...] = ()
    answers: tuple[int, ...] = ()
    tied: bool = True
    softcap: float | None = None

    @classmethod
    def of(cls, options: TransformerOptions, config: Mapping[str, Any], **known: Any) -> Self:
        """Read the settings, and the model's complete config. `known` has the other fields."""
        return cls(
            options.readout,
            log_probabilities=READOUTS[options.readout].likelihood or trains_next_token(options),
            mean=options.likelihood == "mean",
            scale=options.likelihood_scale or 1.0,
            gain=1.0 if options.tuning == "frozen" else _GAIN,
            softcap=config.get("final_logit_softcapping"),
            **known,
        )

    @property
    def terms(self) -> ReadoutKind:
        return READOUTS[self.kind]

    @property
    def scores_likelihood(self) -> bool:
        return self.terms.likelihood

    @property
    def marks_responses(self) -> bool:
        """Whether it must know which tokens are the response's."""
        return self.log_probabilities or self.terms.reads_tokens

    @property
    def marks(self) -> Hashable:
        """All that `read` adds to a reader's tokens."""
        return self.marks_responses, self.question

    def read_pools(self, reader: Reader, pools: Sequence[Pool]) -> list[list[Tokens]]:
        """Tokenise pools, mark their responses if they are scored, and append the question."""
        read = reader.read(pools, spans=self.marks_responses, spare=len(self.question))
        if self.marks_responses:  # Nothing predicts a text's first token.
            read = [[i if i.start else i._replace(start=1) for i in items] for items in read]
        if self.question:
            question = np.array(self.question, np.int32)
            read = [[i._replace(ids=np.append(i.ids, question)) for i in items] for items in read]
        return read


def closed(reader: Reader, origin: str) -> Reader:
    """Make a reader end each response with a token, whose probability then counts too."""
    tokenizer = reader.tokenizer
    if reader.chat or reader.form == "trl":
        return reader
    if not tokenizer.eos_token:
        raise InputError(
            f"{origin}: this readout ends a response with EOS, but the model has none."
        )
    if not reader.joined and tokenizer("A")["input_ids"][-1] == tokenizer.eos_token_id:
        return reader
    return dataclasses.replace(reader, end=tokenizer.eos_token)


def verdict_tokens(reader: Reader, question: str, origin: str) -> dict[str, tuple[int, ...]]:
    """Return a verdict's `question` and `answers`. In a chat, the question is the user's turn."""
    question = encodable(question)
    text = (_next_turn(reader, question) if reader.chat else None) or f"\n{question}\n"
    encoded = reader.tokenizer([f"{text}Yes", f"{text}No"], add_special_tokens=False)
    yes, no = map(np.array, encoded["input_ids"])
    if (shared := common_prefix(yes, no)) == min(len(yes), len(no)):
        raise InputError(f"{origin}: the tokenizer cannot tell Yes from No, which verdict needs.")
    if max(yes.max(), no.max()) >= reader.architecture.vocabulary:
        raise InputError(f"{origin}: verdict_question has a token that the model lacks.")
    return {
        "question": tuple(yes[:shared].tolist()),
        "answers": (int(yes[shared]), int(no[shared])),
    }


def check_room(readout: Readout, reader: Reader) -> None:
    """Stop if a verdict's question would crowd out the response."""
    if readout.question and len(readout.question) > reader.max_length - _LEAST_ROOM:
        raise InputError(
            f"verdict_question has {len(readout.question)} tokens, which leaves no room for a "
            f"response within max_length {reader.max_length}."
        )


def _next_turn(reader: Reader, question: str) -> str | None:
    """What a chat template writes after a finished response, to ask and await an answer."""
    chat = [{"role": "user", "content": "?"}, {"role": "assistant", "content": PLACEHOLDER}]
    asking = [*chat, {"role": "user", "content": question}]
    render = reader.tokenizer.apply_chat_template
    try:
        before = render(chat, tokenize=False)
        after = render(asking, tokenize=False, add_generation_prompt=True, enable_thinking=False)
    except jinja2.TemplateError:
        return None
    before, after = (text.partition(PLACEHOLDER)[2] for text in (before, after))
    return after.removeprefix(before) if after.startswith(before) else None
