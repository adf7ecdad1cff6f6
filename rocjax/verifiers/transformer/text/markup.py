"""Takes chat markup off a text: a template around a prompt, and end tokens after a response.

Rollouts and preference data often keep both, and RL trainers send one finished text. A model is to
read the same tokens as for the bare conversation, so its own template is applied only once.
"""

import collections
import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jinja2

from rocjax.pools.pool import Pool, Prompt
from rocjax.pools.reading.messages import as_turns, reading_messages
from rocjax.verifiers.transformer.text.template import PLACEHOLDER, Turns, render

# A turn of the system, the user and the assistant, in the templates that most data is stored in.
_ROLES = ("system", "user", "assistant")
_COMMON_TEMPLATES = [
    [f"<|im_start|>{role}\n{{}}<|im_end|>\n" for role in _ROLES],
    [f"<|start_header_id|>{role}<|end_header_id|>\n\n{{}}<|eot_id|>" for role in _ROLES],
    [f"<start_of_turn>{role}\n{{}}<end_of_turn>\n" for role in ("system", "user", "model")],
    *([f"<|{role}|>\n{{}}{end}\n" for role in _ROLES] for end in ("<|end|>", "</s>")),
    ["{}", "<｜User｜>{}", "<｜Assistant｜>{}<｜end▁of▁sentence｜>"],
    ["[SYSTEM_PROMPT]{}[/SYSTEM_PROMPT]", "[INST] {} [/INST]", " {}</s>"],
]
# `<s>` and `</s>` are HTML too, so they count only where the tokenizer or the prompt has them.
_STARTS = ("<bos>", "<|begin_of_text|>", "<｜begin▁of▁sentence｜>")
_PADS = ("<pad>", "<|endoftext|>", "<|end_of_text|>", "<|finetune_right_pad_id|>")
_ENDS = ("<eos>", "<|im_end|>", "<|eot_id|>", "<end_of_turn>", "<|end|>", "<｜end▁of▁sentence｜>")
_CHATS = [
    ("user",),
    ("user", "assistant"),
    ("system", "user", "assistant"),
    ("user", "assistant", "user", "assistant"),
    ("user", "assistant", "tool", "assistant"),
]
# A client's template may have written another day's date.
_DATE_PART = re.compile(r"\d+|(?:Jan|Feb|Ma[ry]|Apr|Ju[nl]|Aug|Sep|Oct|Nov|Dec)[a-z]*|\w+day")
_NO_THOUGHT = r"(?:<think>\s*)?</think>\s*"


class _Turn(NamedTuple):
    """Where a turn's content lies. After a closed turn comes an empty one without a role."""

    role: str
    start: int
    stop: int


class _Template:
    """The markers that one chat template writes around turns.

    Args:
        examples: Its renderings of chats in which each content is its role between placeholders.
    """

    def __init__(self, examples: Iterable[str]) -> None:
        following = collections.defaultdict[str, dict[str, str]](dict)
        self.ending, self._words = "", set[str]()
        for parts in (example.split(PLACEHOLDER) for example in examples):
            roles = ["", *parts[1:-1:2], parts[-1] if len(parts) % 2 == 0 else ""]
            for role, marker, after in zip(roles, parts[::2], roles[1:], strict=False):
                if pattern := _pattern(marker, role, after):
                    following[role].setdefault(pattern, after)
                    self._words.update(marker.split()[:1])
                if (role, after) == ("assistant", ""):
                    self.ending = marker.rstrip()
        self._following = {}
        for role, markers in following.items():
            longest_first = sorted(markers, key=len, reverse=True)
            either = re.compile("|".join(f"({pattern})" for pattern in longest_first))
            self._following[role] = either, [markers[pattern] for pattern in longest_first]

    def marker(self, role: str, text: str, at: int, *, search: bool) -> tuple[str, int, int] | None:
        """Return the role that follows a turn of `role`, and where the marker between them lies."""
        if role not in self._following:
            return None
        either, roles = self._following[role]
        found = either.search(text, at) if search else either.match(text, at)
        return found and (roles[(found.lastindex or 1) - 1], *found.span())

    def turns(self, text: str) -> list[_Turn]:
        """Split a text at the markers. The first turn starts at 0 if no marker opens it."""
        if not any(word in text for word in self._words):
            return []
        at = len("<s>") * text.startswith("<s>")
        role, _, start = self.marker("", text, at, search=False) or ("user", 0, 0)
        turns = []
        while role and (found := self.marker(role, text, start, search=True)):
            turns.append(_Turn(role, start, found[1]))
            role, _, start = found
        return [*turns, _Turn(role, start, len(text))]

    def opens(self, text: str) -> bool:
        """Whether a text begins as this template's do."""
        return bool(self.marker("", text.removeprefix("<s>"), 0, search=False))


def _pattern(marker: str, role: str, next_role: str) -> str | None:
    """Match a marker, also if it was stripped or respaced, or lacks its empty think block."""
    marker, *thought = re.split("</?think>", marker) if next_role == "assistant" else [marker]
    end = "" if next_role else r"\Z"
    if not marker.strip():  # Whitespace separates no turns, and a reply with no end is still open.
        unmarked = role and (next_role or (role == "assistant" and not marker))
        return None if unmarked else f"(?:{re.escape(marker)}){end}"
    before, _, after = map(re.escape, marker.partition(marker.strip()))
    words = (_DATE_PART.sub(r"\\w{1,9}", re.escape(word)) for word in marker.split())
    pattern = f"(?:{before})?" + r"\s*".join(words) + rf"(?:{after}|\s*\Z)"
    return pattern + f"(?:{_NO_THOUGHT})?" * bool(thought) + end


def _content(role: str) -> str:
    return f"{PLACEHOLDER}{role}{PLACEHOLDER}"


@functools.cache
def _common_templates() -> list[_Template]:
    return [
        _Template(
            "".join(turns[_ROLES.index(role)].format(_content(role)) for role in chat)
            for chat in _CHATS[:-1]
        )
        for turns in _COMMON_TEMPLATES
    ]


class Markup:
    """Knows one tokenizer's template and end tokens, and those of the common model families.

    Args:
        tokenizer: A tokenizer of transformers, or None.
        templates: False if prompt and response are read as one text, with any template in it.
    """

    def __init__(self, tokenizer: Any = None, *, templates: bool = True) -> None:
        def named(*kinds: str) -> tuple[str, ...]:
            tokens = (getattr(tokenizer, f"{kind}_token", None) for kind in kinds)
            return tuple(token for token in tokens if token and len(token) > 1)

        self._starts, self._ends = named("bos", "pad"), named("eos", "pad", "sep")
        self._templates: list[_Template] = []
        if not templates:
            return
        self._starts, self._ends = self._starts + _STARTS + _PADS, self._ends + _ENDS + _PADS
        if tokenizer is not None and tokenizer.chat_template:
            self._templates.append(template := _Template(self._examples(tokenizer)))
            if closing := [t for t in tokenizer.get_added_vocab() if t in template.ending]:
                self._ends += (template.ending, *filter(str.strip, closing))
        self._templates += _common_templates()

    def _examples(self, tokenizer: Any) -> Iterator[str]:
        for roles, asking in [*((chat, False) for chat in _CHATS), (("user",), True)]:
            chat = [{"role": role, "content": _content(role)} for role in roles]
            try:
                (text,) = render(tokenizer, [chat], add_generation_prompt=asking)
            except (jinja2.TemplateError, TypeError):
                continue
            if text.split(PLACEHOLDER)[1::2] == list(roles):
                yield self.without_start(text) + f"{PLACEHOLDER}assistant" * asking

    def without_start(self, text: str) -> str:
        """Remove BOS, and padding on the left."""
        at = 0
        while token := next((t for t in self._starts if text.startswith(t, at)), None):
            at += len(token)
        return text[at:]

    def without_end(self, text: str, *others: str) -> str:
        """Remove all end tokens and padding, but not the whitespace before the first of them."""
        ends = (*self._ends, *filter(None, others)) if others else self._ends
        if not (ends and text.rstrip().endswith(ends)):
            return text
        # Matched backwards, since a search for a run at the end takes quadratic time.
        either = "|".join(re.escape(end[::-1]) for end in sorted(ends, key=len, reverse=True))
        return text[: len(text) - len(re.findall(rf"\A(?:\s*(?:{either}))*+", text[::-1])[0])]

    def bare(self, prompt: Prompt | None, responses: Sequence[str]) -> tuple[Prompt, list[str]]:
        """Return a prompt without its template, and its responses without their end tokens.

        What a templated prompt has begun of the assistant's turn, such as `<think>`, moves to each
        response. Responses are not searched for turns, so none can bring itself another prompt.
        """
        if not isinstance(prompt, str | None) and [turn["role"] for turn in prompt] == ["user"]:
            prompt = prompt[0]["content"]
        if isinstance(prompt, str | None):
            prompt = self.without_start(prompt or "")
            for template in self._templates:
                if len(turns := template.turns(prompt)) > 1 and _is_prompt(prompt, turns):
                    role, _, stop = turns[-2]
                    rest = re.sub(r"<think>\s*</think>\s*\Z", "", prompt[stop:])
                    responses = [_after_header(template, role, rest, text) for text in responses]
                    ending = template.ending if template.ending.endswith("</s>") else ""
                    bare = [self.without_end(text, ending) for text in responses]
                    return _as_prompt(prompt, turns[:-1]), bare
        return prompt, list(map(self.without_end, responses))

    def split(self, text: str) -> tuple[Prompt, str] | None:
        """Return the prompt and the last response of a whole conversation, if the text is one."""
        text = self.without_end(self.without_start(text))
        for template in self._templates:
            turns = template.turns(text) if template.opens(text) else []
            if replies := [at for at, turn in enumerate(turns) if turn.role == "assistant"]:
                start, stop = turns[replies[-1]].start, turns[-1 if turns[-1].role else -2].stop
                return _as_prompt(text, turns[: replies[-1]]), text[start:stop]
        return None


def conversation(
    pool: Pool, responses: Sequence[str], markup: Markup | None
) -> tuple[Prompt, list[str]]:
    """Return a pool's prompt and these responses, as every model and server is given them.

    With `markup`, messages are read as those of a file are, and the texts lose that markup.
    """
    prompt = pool.prompt or ""
    if isinstance(prompt, str):
        prompt = encodable(prompt)
    else:
        if markup:
            with reading_messages(f"{pool.origin}: the prompt") as reading:
                prompt = as_turns(list(map(dict, prompt)), "user", reading)
        prompt = [{**turn, "content": encodable(turn["content"])} for turn in prompt]
    responses = list(map(encodable, responses))
    return markup.bare(prompt, responses) if markup else (prompt, responses)


def as_chat(prompt: Prompt) -> Turns:
    """Return a prompt as messages."""
    return [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt


def encodable(text: str) -> str:
    """Replace lone surrogates, which JSON allows and tokenizers reject."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def _is_prompt(text: str, turns: Sequence[_Turn]) -> bool:
    """A text that no marker opens may only quote a chat, unless it ends where a reply begins."""
    role, start, _ = turns[-1]
    if turns[0].start > len("<s>") * text.startswith("<s>"):
        return role in ("assistant", "")
    return role == "assistant" and not re.sub("</?think>", "", text[start:]).strip()


def _after_header(template: _Template, role: str, rest: str, response: str) -> str:
    """The assistant's header may be in the `rest` of the prompt, in the response, or in both."""
    found = template.marker(role, rest + response, 0, search=False)
    return (rest + response)[found[2] :] if found and found[0] == "assistant" else response


def _as_prompt(text: str, turns: Sequence[_Turn]) -> Prompt:
    messages = [{"role": role, "content": text[start:stop]} for role, start, stop in turns]
    return messages[0]["content"] if [turn.role for turn in turns] == ["user"] else messages
