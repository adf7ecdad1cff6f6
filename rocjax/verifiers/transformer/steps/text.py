"""From a prompt and its responses' steps to tokens, and the tokens at which steps are scored."""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.pool import Pool, prompt_text
from rocjax.support.errors import InputError
from rocjax.verifiers.transformer.text.markup import Markup, encodable
from rocjax.verifiers.transformer.text.reader import TOKENIZER_LOCK, Reader

UNLABELLED = -1
_Labels = tuple[int | None, ...]


class StepTokens(NamedTuple):
    """One response with its prompt. The text ends with the last step that is read.

    Attributes:
        ids: The tokens.
        ends: The index of the last token of each step that is read. There is always one.
        labels: For each of those, 1, 0 or `UNLABELLED`.
        steps: The response's number of steps.
        scored: How many of them, from the first, are read whole. If none is, `ends` has one entry
            all the same, which gives the response a score and is no step's.
        prompt_cut: Whether the length limit took part of the prompt.
    """

    ids: NDArray[np.int32]
    ends: NDArray[np.int32]
    labels: NDArray[np.int8]
    steps: int
    scored: int
    prompt_cut: bool


class _Text(NamedTuple):
    """Tokens before any cut. The prompt lies between `lead` special tokens and `start`."""

    ids: list[int]
    ends: list[int]
    lead: int
    start: int


def unescaped(text: str) -> str:
    r"""Read `\n` and `\t` as a line break and a tab, which are hard to type in a shell."""
    return text.replace(r"\n", "\n").replace(r"\t", "\t")


def split_steps(response: str, separator: str) -> list[str]:
    """Split a response, and leave out blank pieces. A blank response is one step."""
    return [step for step in response.split(separator) if step.strip()] or [response]


@dataclasses.dataclass(frozen=True, eq=False)
class StepReader(Reader):
    """Tokenises steps as TRL's PRM trainer does: BOS, the prompt, and each step with the tag.

    Each of these is tokenised alone, and no chat template is used. A text that is too long loses
    its last steps, because a step can only be judged after those before it.

    Attributes:
        separator: Where a response without `steps` is split.
        tag: What follows each step. A step is scored at its last token.
    """

    separator: str = "\n"
    tag: str = "\n"

    @property
    def joined(self) -> bool:
        return True

    @property
    def description(self) -> str:
        return f"the prompt, then each step followed by {self.tag!r}"

    def _digest(self) -> str:
        parts = super()._digest(), type(self).__name__, self.separator, self.tag
        return hashlib.sha256(ascii(parts).encode()).hexdigest()

    def steps_of(self, pool: Pool) -> Sequence[Sequence[str]]:
        """Return the pool's own steps, or else its responses split at the separator."""
        if pool.steps is not None:
            return pool.steps
        steps = [split_steps(response, self.separator) for response in pool.need("responses")]
        others = {f"step_scores[{name!r}]": lists for name, lists in pool.step_scores.items()}
        for field, lists in ({"step_labels": pool.step_labels} | others).items():
            for at, entries in enumerate(lists or ()):
                if len(entries) != len(steps[at]):
                    raise InputError(
                        f"{pool.origin}: {field}[{at}] has {len(entries)} entries, but the "
                        f"separator {self.separator!r} splits that response into {len(steps[at])} "
                        "steps. Give the pool `steps`, or choose another --step-separator."
                    )
        return steps

    def labelled_steps(self, pool: Pool) -> list[tuple[tuple[str, ...], _Labels]]:
        """Return all that decides each response's item: the texts that are read, and the labels.

        A response without steps has no labels, and its whole text is read in their place.
        """
        found = []
        for at, steps in enumerate(self.steps_of(pool)):
            labels = [None] * len(steps) if pool.step_labels is None else pool.step_labels[at]
            if len(labels) != len(steps):
                raise InputError(
                    f"{pool.origin}: step_labels[{at}] has {len(labels)} entries, for "
                    f"{len(steps)} steps."
                )
            whole = "" if len(steps) or pool.responses is None else pool.responses[at]
            found.append((tuple(steps) or (whole,), tuple(labels)))
        return found

    @functools.cached_property
    def markup(self) -> Markup:
        return Markup(self.tokenizer)

    def read(
        self, pools: Sequence[Pool], *, spans: bool = False, spare: int = 0
    ) -> list[list[Any]]:
        """Return the `StepTokens` of each pool's responses."""
        return [self._checked(pool, list(self._read(pool))) for pool in pools]

    def _read(self, pool: Pool) -> Iterator[StepTokens]:
        if not (responses := self.labelled_steps(pool)):
            return
        prompt, firsts = self.conversation(pool, [steps[0] for steps, _ in responses])
        kept = []
        for first, (steps, _) in zip(firsts, responses, strict=True):
            *earlier, last = first, *map(encodable, steps[1:])
            last = self.markup.without_end(last) if self.version > 2 else last
            kept.append(self._within_reach([*earlier, last]))
        texts = self._step_texts(pool, self._abridged(prompt_text(prompt)), kept)
        for text, (_, labels) in zip(texts, responses, strict=True):
            yield self._fitted(text, labels)

    def _within_reach(self, steps: list[str]) -> list[str]:
        """Leave out text that lies far beyond the length limit, which would only cost time."""
        reach, ends = self._reach("".join(steps)), itertools.accumulate(map(len, steps))
        count = 1 + sum(end <= reach for end in ends)
        return [step[:reach] for step in steps[: min(count, self.max_length + 1)]]

    def _step_texts(self, pool: Pool, prompt: str, responses: list[list[str]]) -> list[_Text]:
        distinct = list(dict.fromkeys(itertools.chain(*responses)))
        encodings = self._encodings([prompt, encodable(self.tag), *distinct], special=False)
        asked, tag, *pieces = (encoding.ids for encoding in encodings)
        if not tag:
            raise InputError(f"The model's tokenizer gives no token for the step tag {self.tag!r}.")
        tokens = dict(zip(distinct, pieces, strict=True))
        bos = [] if self.tokenizer.bos_token_id is None else [self.tokenizer.bos_token_id]
        texts = []
        for steps in responses:
            ids, ends = bos + asked, []
            for step in steps:
                ids += tokens[step] + tag
                ends.append(len(ids) - 1)
            texts.append(_Text(ids, ends, len(bos), len(bos) + len(asked)))
        return texts

    def _fitted(self, text: _Text, labels: _Labels) -> StepTokens:
        """Cut as the code in `usage` does.

        A prompt stays whole if it leaves a quarter of the tokens, and else gets at least half.
        """
        (ids, ends, lead, start), limit, lost = text, self.max_length, 0
        if ends[-1] >= limit and start > 3 * limit // 4:
            lost = start - max(limit // 2, limit - (ends[-1] + 1 - start))
            ids, ends = ids[:lead] + ids[lead + lost :], [end - lost for end in ends]
        kept = [end for end in ends if end < limit]
        ids = ids[: kept[-1] + 1] if kept else [*ids[: limit - 1], ids[ends[0]]]
        read = [UNLABELLED if label is None else label for label in labels[: len(kept)]]
        return StepTokens(
            np.array(ids, np.int32),
            np.array(kept or [limit - 1], np.int32),
            np.array(read or [UNLABELLED], np.int8),
            len(labels),
            len(read),
            lost > 0,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class TagReader(StepReader):
    """Tokenises steps as Math-Shepherd does: as one text, with the tokenizer's special tokens.

    The text is the prompt, a space, and a line for each step, which ends in a space and the tag.
    """

    @property
    def description(self) -> str:
        return f"the prompt, a space, and a line for each step, ending in {' ' + self.tag!r}"

    def _step_texts(self, pool: Pool, prompt: str, responses: list[list[str]]) -> list[_Text]:
        tag = encodable(f" {self.tag}")
        joined = [f"{prompt} " + "\n".join(step + tag for step in steps) for steps in responses]
        with TOKENIZER_LOCK:
            output = self.tokenizer(joined, return_offsets_mapping=True, verbose=False)
        texts = []
        for steps, ids, offsets in zip(
            responses, output["input_ids"], output["offset_mapping"], strict=True
        ):
            # Tags are found by their place, because a step's own text may hold one too.
            stops = len(prompt) + np.cumsum([1 + len(step) + len(tag) for step in steps])
            ending = {stop: at for at, (_, stop) in enumerate(offsets)}
            ends = [ending.get(stop, -1) for stop in stops.tolist()]
            if min(ends) < 0 or len({ids[end] for end in ends}) > 1:
                raise InputError(
                    f"{pool.origin}: the tokenizer joins the step tag {self.tag!r} with the text "
                    "around it, so there is no token at which to score a step."
                )
            lead = next(at for at, (_, stop) in enumerate(offsets) if stop)
            start = next(at for at, (_, stop) in enumerate(offsets) if stop > len(prompt))
            texts.append(_Text(ids, ends, lead, start))
        return texts

    def prompt_warnings(self, pool: Pool, *, prompt_cut: bool) -> list[str]:
        warnings = super().prompt_warnings(pool, prompt_cut=prompt_cut)
        firsts = (steps[0] for steps in self.steps_of(pool) if len(steps))
        if self.tag == "ки" and not any(step.lstrip().startswith("Step 1") for step in firsts):
            warnings.append(
                'no response begins with "Step 1:". Math-Shepherd was trained on steps with such '
                "headings, and rocjax adds none."
            )
        return warnings

    def token_after_tag(self, word: str, origin: str) -> int:
        """Return the token that stands for a word after the tag and a space."""
        texts = [encodable(f". {self.tag}"), encodable(f". {self.tag} {word}")]
        before, (*same, token) = (found.ids for found in self._encodings(texts, special=False))
        unknown = token == self.tokenizer.unk_token_id or token >= self.architecture.vocabulary
        if same != before or unknown:
            raise InputError(f"{origin}: {word!r} is not one token of this model, after a space.")
        return int(token)
