"""From a prompt and its responses to tokens, exactly as an exported model will read them."""

import copy
import dataclasses
import functools
import hashlib
import itertools
import json
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jinja2
import numpy as np
from numpy.typing import NDArray

from rocjax.pools.pool import Pool, Prompt, prompt_text
from rocjax.pools.reading.messages import ROLE_NAMES
from rocjax.support.errors import InputError
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.text import template
from rocjax.verifiers.transformer.text.markup import Markup, as_chat, conversation
from rocjax.verifiers.transformer.text.roles import dropped_roles

TEXT_VERSION = 3
"""How new runs read.

Version 2 keeps any chat markup that a prompt or a response has. Version 1 also takes roles as they
come, and cuts a long text's beginning.
"""

STAND_INS = ("A", "7", ".")
"""Two texts that share no token, so that their renderings share only what surrounds them.

The third replaces the second where both would join the prompt's last word in one unknown token.
"""

# A call of a tokenizer sets its truncation, so two threads must not call it at once.
TOKENIZER_LOCK = threading.Lock()
# What decides a text's tokens, beside the tokenizer's backend.
_SETTINGS = (
    "chat_template",
    "model_input_names",
    "sanitize_control_tokens",
    "special_tokens_map",
    "split_special_tokens",
)
_BATCH_CHARACTERS = 2**20  # in one call of the tokenizer, which needs some 200 bytes for each


class Tokens(NamedTuple):
    """One response with its prompt.

    Attributes:
        ids: The tokens. An encoder is scored at the first and a decoder at the last.
        second: How many tokens at the end have token type 1.
        cut: Whether the text was truncated.
        dropped: Whether the chat template left out part of the response.
        start: The index of the response's first token. A decoder's is set only on request.
        stop: The index after its last.
        prompt_cut: Whether truncation took part of the prompt.
    """

    ids: NDArray[np.int32]
    second: int = 0
    cut: bool = False
    dropped: bool = False
    start: int = 0
    stop: int = 0
    prompt_cut: bool = False


class _Texts(NamedTuple):
    """What the tokenizer is given for a pool. A text's tokens are those of `head`, then its own."""

    head: str
    responses: list[Any]
    stand_ins: list[Any]
    dropped: list[bool]


def common_prefix(a: NDArray[np.int32], b: NDArray[np.int32]) -> int:
    """Count the tokens with which two texts begin alike."""
    size = min(len(a), len(b))
    same = a[:size].tobytes() == b[:size].tobytes()
    return size if same else int((a[:size] != b[:size]).argmax())


@dataclasses.dataclass(frozen=True, eq=False)
class Reader:
    """Tokenises pools for one model.

    An encoder reads the pair `(prompt, response)`. A decoder reads the chat template's rendering,
    or else the two joined by a line break. In the forms `trl` and `grpo`, both read prompt and
    response as one text. A text that is too long loses its middle, so the question and the final
    answer stay. The code in an export's model card does the same.

    Attributes:
        pad: The token that transformers' pooling skips at the end of a decoder's text, if any.
        form: One of `TEXT_FORMS`. For `verbatim`, the tokenizer's template is already rewritten.
        end: What closes a decoder's response where neither a template nor the form does.
        version: The `TEXT_VERSION` with which the model was trained.
    """

    tokenizer: Any
    architecture: Architecture
    max_length: int
    pad: int | None
    form: str = "auto"
    end: str = ""
    version: int = TEXT_VERSION

    def __post_init__(self) -> None:
        self.tokenizer.truncation_side = "left"

    @property
    def chat(self) -> bool:
        """Whether texts go through a chat template."""
        templated = self.architecture.causal and bool(self.tokenizer.chat_template)
        return templated and not self.joined

    @property
    def joined(self) -> bool:
        """Whether the response follows the prompt directly, whatever the model."""
        return self.form in ("trl", "grpo")

    @property
    def pair(self) -> bool:
        """Whether the tokenizer gets prompt and response as two texts."""
        return not self.architecture.causal and not self.joined

    @property
    def cuts_middle(self) -> bool:
        """Whether long texts are cut here, because the tokenizer would cut the question."""
        return self.version > 1 and not self.pair

    @property
    def description(self) -> str:
        """The text that the model reads, in words."""
        if self.form == "trl":
            return "prompt + response + EOS"
        if self.form == "grpo":
            return "prompt + response" + (" + EOS" if self.end else ", with no special tokens")
        if self.chat:
            whole = ", with the response unchanged" * template.is_verbatim(self.tokenizer)
            return f"the chat template's rendering{whole}"
        if self.architecture.causal:
            return "prompt + line break + response" + " + EOS" * bool(self.end)
        return "the pair (prompt, response)"

    @functools.cached_property
    def digest(self) -> str:
        """A value that is equal for readers that give the same tokens."""
        return self._digest()

    def _digest(self) -> str:
        tokenizer = self.copy_tokenizer()
        settings = [getattr(tokenizer, name, None) for name in _SETTINGS]
        parts = tokenizer.backend_tokenizer.to_str(), settings, self.architecture
        text = repr((parts, self.max_length, self.pad, self.form, self.end, self.version))
        return hashlib.sha256(text.encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reader) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def copy_tokenizer(self) -> Any:
        """Return a copy of the tokenizer, without the truncation that its last call left set."""
        with TOKENIZER_LOCK:
            tokenizer = copy.deepcopy(self.tokenizer)
        tokenizer.backend_tokenizer.no_truncation()
        tokenizer.backend_tokenizer.no_padding()
        return tokenizer

    @functools.cached_property
    def markup(self) -> Markup:
        """Recognises this model's chat template and end tokens in a text."""
        return Markup(self.tokenizer, templates=not self.joined)

    def conversation(self, pool: Pool, responses: Sequence[str]) -> tuple[Prompt, list[str]]:
        """Return a pool's prompt and these responses, as this reader's version takes them."""
        return conversation(pool, responses, self.markup if self.version > 2 else None)

    def __call__(self, pool: Pool) -> list[Tokens]:
        """Return the tokens of each response."""
        return self.read([pool])[0]

    def read(
        self, pools: Sequence[Pool], *, spans: bool = False, spare: int = 0
    ) -> list[list[Tokens]]:
        """Tokenise many pools in few calls of the tokenizer, which uses all cores.

        Args:
            pools: The pools, with their responses.
            spans: Whether to mark each response, together with any token that closes it.
            spare: How many tokens of `max_length` to leave free.
        """
        limit = self.max_length - spare
        texts = [self._texts(pool, pool.need("responses")) for pool in pools]
        heads = self._encode([text.head for text in texts if text.head])
        items = self._encode([response for text in texts for response in text.responses])
        # Under a chat template, the stand-ins of all pools are the same after their heads.
        ids_of = functools.cache(lambda text: next(self._encode([text])).ids)
        read = []
        for pool, text in zip(pools, texts, strict=True):
            head = next(heads).ids if text.head else np.zeros(0, np.int32)
            whole = list(itertools.islice(items, len(text.responses)))
            if text.head:
                whole = [Tokens(np.concatenate([head, item.ids])) for item in whole]
            if spans or any(len(item.ids) > limit for item in whole):
                whole = self._marked_and_cut(text, head, whole, limit, ids_of)
            if any(text.dropped):
                whole = [i._replace(dropped=d) for i, d in zip(whole, text.dropped, strict=True)]
            read.append(self._checked(pool, whole))
        return read

    def prompt_warnings(self, pool: Pool, *, prompt_cut: bool) -> list[str]:
        """Say what the model does not read of a pool's prompt. Stop for a turn of unknown role."""
        warnings, old = [], self.version == 1
        if self.chat:

            def rendered(turns: template.Turns) -> str:
                return template.render(self.tokenizer, [template.with_reply(turns, ".")])[0]

            with _naming(pool):
                roles = dropped_roles(as_chat(self.conversation(pool, [])[0]), rendered)
            unknown = [role for role in roles if role.strip(" \t.:").lower() not in ROLE_NAMES]
            if unknown and self.version > 2:
                raise InputError(
                    f"{pool.origin}: the chat template skips the role {unknown[0]!r}, so the "
                    "verifier would not read that turn. Use system, user, assistant or tool."
                )
            advice = (
                "This verifier was trained before rocjax normalised roles. Use system, user and "
                "assistant, or move the text into a user turn"
                if old
                else "Move the text into a user turn"
            )
            warnings += [
                f"the chat template drops all or part of a turn with the role {role!r}, so the "
                f"verifier does not read it. {advice}."
                for role in roles
            ]
        if prompt_cut:
            advice = (
                "This verifier was trained when long texts lost their beginning. Raise "
                "--max-length, or train a new run, which keeps the question"
                if old and not self.pair
                else "Raise --max-length to keep it"
            )
            warnings.append(f"the prompt is cut to fit {self.max_length} tokens. {advice}.")
        return warnings

    def _texts(self, pool: Pool, responses: Sequence[str]) -> _Texts:
        prompt, responses = self.conversation(pool, responses)
        count, responses = len(responses), [*responses, *STAND_INS]
        head, dropped, texts = "", list[bool](), list[Any]()
        if self.pair:  # The longer text must stay the longer, since that decides the cut.
            asked = prompt_text(prompt)
            texts = [(self._abridged(asked, r), self._abridged(r, asked)) for r in responses]
            return _Texts(head, texts[:count], texts[count:], dropped)
        if self.chat:
            with _naming(pool):
                turns = as_chat(prompt)
                opening, texts, dropped = template.render_responses(
                    self.tokenizer, turns, responses
                )
        else:
            opening = prompt_text(prompt) + "\n" * (not self.joined)
            end = self.tokenizer.eos_token if self.form == "trl" else self.end
            texts = [opening + response.removesuffix(end) + end for response in responses]
        size = len(opening)
        if self._sanitises:  # transformers must then see which text is the user's.
            texts = [json.dumps(template.with_reply(turns, response)) for response in responses]
        elif max(map(len, texts)) > 32 * self.max_length:
            reach = self._reach(opening)
            gap = slice(reach, max(reach, size - reach))
            texts = [t[: gap.start] + t[gap.stop : size] + self._abridged(t[size:]) for t in texts]
            opening = opening[: gap.start] + opening[gap.stop :]
        if self.chat and not self._sanitises:
            at, token = max(((opening.rfind(t), t) for t in self._separators), default=(0, ""))
            shared = opening[: at + len(token)]
            if at > 0 and all(text.startswith(shared) for text in texts):
                head, texts = opening[:at], [text[at:] for text in texts]
        return _Texts(head, texts[:count], texts[count:], dropped[:count])

    @property
    def _sanitises(self) -> bool:
        return self.chat and getattr(self.tokenizer, "sanitize_control_tokens", False)

    @functools.cached_property
    def _separators(self) -> list[str]:
        """The template's tokens at which the tokenizer splits a text before it does all else."""
        written = f"{self.tokenizer.chat_template}{self.tokenizer.special_tokens_map}"
        added = self.tokenizer.backend_tokenizer.get_added_tokens_decoder().values()
        plain = [t.content for t in added if not (t.lstrip or t.single_word or t.normalized)]
        return [
            token
            for token in plain
            if token in written
            and not self.tokenizer.split_special_tokens
            and sum(token in other.content for other in added) == 1
            and not token.isspace()
        ]

    def _reach(self, text: str, other: str = "") -> int:
        """Return how many characters at each end of a text hold more tokens than are read."""
        reach = 8 * max(self.max_length, len(other))
        while len(text) > 4 * reach:
            ends = self._encodings([text[:reach], text[-reach:]], special=False)
            if min(map(len, ends)) > self.max_length + 64:  # Tokens next to a gap may differ.
                return reach
            reach *= 4
        return len(text)

    def _abridged(self, text: str, other: str = "") -> str:
        """Leave out the middle of a text that is far too long, which would only cost time."""
        reach = self._reach(text, other)
        return text if reach == len(text) else text[:reach] + text[-reach:]

    def _encodings(self, texts: Sequence[Any], *, special: bool, limit: int = 0) -> list[Any]:
        backend = self.tokenizer.backend_tokenizer
        with TOKENIZER_LOCK:
            backend.no_padding()
            backend.no_truncation()
            if limit:  # Of a pair, it shortens the longer text first.
                backend.enable_truncation(limit, direction="left")
            backend.encode_special_tokens = self.tokenizer.split_special_tokens
            return list(backend.encode_batch_fast(texts, add_special_tokens=special))

    def _encode(self, texts: Sequence[Any], limit: int = 0) -> Iterator[Tokens]:
        if self._sanitises:
            for chat in map(json.loads, texts):
                with TOKENIZER_LOCK:
                    ids = self.tokenizer.apply_chat_template(chat, return_dict=False)
                yield Tokens(np.array(ids[-limit:], np.int32))
            return
        # A template writes its own special tokens, so BOS is not doubled.
        special, pair = not (self.chat or self.form == "grpo"), self.pair
        typed = self.architecture.token_types > 1
        typed = typed and "token_type_ids" in self.tokenizer.model_input_names
        sizes = np.cumsum([len("".join(text) if pair else text) for text in texts])
        stops = [*np.flatnonzero(np.diff(sizes // _BATCH_CHARACTERS)) + 1, len(texts)]
        for start, stop in itertools.pairwise([0, *stops]):
            for encoding in self._encodings(texts[start:stop], special=special, limit=limit):
                second = sum(encoding.type_ids) if typed else 0
                item = Tokens(np.fromiter(encoding.ids, np.int32), second)
                if pair:  # An empty response is only the separator that closes it.
                    parts = [*encoding.sequence_ids[:-1], 1]
                    item = item._replace(start=parts.index(1), stop=len(parts))
                yield item

    def _marked_and_cut(
        self,
        texts: _Texts,
        head: NDArray[np.int32],
        whole: list[Tokens],
        limit: int,
        ids_of: Callable[[Any], NDArray[np.int32]],
    ) -> list[Tokens]:
        """Mark the responses, and cut as the code in `usage` does."""
        long = [at for at, item in enumerate(whole) if len(item.ids) > limit]
        if not self.cuts_middle:
            again = [texts.responses[at] for at in long]
            again = [texts.head + text for text in again] if texts.head else again
            truncated = dict(zip(long, self._encode(again, limit), strict=True))
        if self.pair:  # The tokenizer has marked the second text.
            for at, item in truncated.items():
                whole[at] = item._replace(cut=True, prompt_cut=item.start < whole[at].start)
            return whole
        one, other = map(ids_of, texts.stand_ins[:2])
        other = ids_of(texts.stand_ins[2]) if np.array_equal(one, other) else other
        opening = np.concatenate([head, one[: common_prefix(one, other)]])
        # A chat template may write more after the closing token, such as a line break.
        trailing = max(common_prefix(*(self._unpadded(ids)[::-1] for ids in (one, other))) - 1, 0)
        marked = []
        for at, item in enumerate(whole):
            ids, start, prompt_cut = item.ids, common_prefix(opening, item.ids), False
            if (cut := len(ids) > limit) and self.cuts_middle:
                # A prompt stays whole if it leaves a quarter of the tokens, and else gets half.
                fits = start <= 3 * limit // 4
                room = start if fits else max(limit // 2, limit - (len(ids) - start))
                lead = min(common_prefix(self._header, ids), room // 2)
                parts = ids[:lead], ids[start - room + lead : start], ids[len(ids) - limit + room :]
                ids, start, prompt_cut = np.concatenate(parts), room, room < start
            elif cut:
                ids, prompt_cut = truncated[at].ids, start > len(self._header)
                start = max(start - (len(item.ids) - len(ids)), 0)
            start = min(start, size := len(self._unpadded(ids)))
            stop = max(start, size - trailing)
            marked.append(Tokens(ids, item.second, cut, False, start, stop, prompt_cut))
        return marked

    @functools.cached_property
    def _header(self) -> NDArray[np.int32]:
        """What comes before any prompt: BOS, and the header of the template's first turn."""
        texts = [self._texts(Pool("", prompt), ["."]) for prompt in STAND_INS[:2]]
        one, other = (i.ids for i in self._encode([t.head + t.responses[0] for t in texts]))
        return one[: common_prefix(one, other)]

    def _unpadded(self, ids: NDArray[np.int32]) -> NDArray[np.int32]:
        if ids.size and ids.item(-1) == self.pad and self.architecture.causal:
            return ids[: np.flatnonzero(ids != self.pad).max(initial=0) + 1]
        return ids

    def _checked(self, pool: Pool, items: list[Any]) -> list[Any]:
        """Return the named tuples with a pool's `ids`, less any padding at their end."""
        if not all(item.ids.size for item in items):
            raise InputError(f"{pool.origin}: the prompt and a response give no tokens.")
        # JAX would read another row of the table and give no error.
        last = np.concatenate([item.ids for item in items]).max() if items else 0
        if last >= self.architecture.vocabulary:
            raise InputError(
                f"{pool.origin}: the tokenizer gives token {last}, but the model has "
                f"only {self.architecture.vocabulary} tokens."
            )
        return [
            i._replace(ids=self._unpadded(i.ids)) if i.ids.item(-1) == self.pad else i
            for i in items
        ]


@contextmanager
def _naming(pool: Pool) -> Iterator[None]:
    try:
        yield
    except jinja2.TemplateError as error:
        raise InputError(
            f"{pool.origin}: the model's chat template refuses this prompt ({error})."
        ) from error
