"""Renders chat templates, finds what they drop of a response, and rewrites them.

A rewritten template is saved with its tokenizer, so a run and its export need nothing else.
"""

import collections
import contextlib
import datetime
import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jinja2

Turns = Sequence[Mapping[str, str]]

PLACEHOLDER = "\N{OBJECT REPLACEMENT CHARACTER}"
"""Stands for a response, to show where a template puts one. One character cannot be shortened."""

PINNED_DATE = datetime.date(2024, 7, 26)
"""What Llama 3.2's template writes where it has no clock. Runs of any day are alike with it."""

_CLOCK = re.compile(r"strftime_now\s*\(")
_CLOCK_WITH_FORMAT = re.compile(r"""strftime_now\s*\(\s*(?:format\s*=\s*)?("[^"]*"|'[^']*')\s*\)""")
_THINK_TAG = re.compile(r"</?think>")
_TAG = re.compile(r"""[<\[][^\s<>\[\]'"]+[>\]]""")

# The model's template renders the placeholder, and the response then takes its place. The search is
# from the end, since a prompt could hold the placeholder too.
_VERBATIM_START = """\
{#- Added by rocjax: a final assistant message is written as it is. -#}
{%- set rocjax_last = messages[-1] -%}
{%- if rocjax_last['role'] == 'assistant' -%}
    {%- set messages = messages[:-1] + [{'role': 'assistant', 'content': 'PLACEHOLDER'}] -%}
{%- endif -%}
{%- set rocjax_text %}
""".replace("PLACEHOLDER", PLACEHOLDER)
_VERBATIM_END = """\
{%+ endset -%}
{%- if rocjax_last['role'] == 'assistant' -%}
    {%- set rocjax_parts = rocjax_text.rpartition('PLACEHOLDER') -%}
    {%- if not rocjax_parts[1] -%}
        {{- raise_exception('it has no place for a response; use the text form trl') -}}
    {%- endif -%}
    {%- set rocjax_reply = rocjax_last['content'] -%}
    {%- if rocjax_reply is not string -%}
        {%- set rocjax_reply = rocjax_reply | map(attribute='text') | join('\\n') -%}
    {%- endif -%}
    {{- rocjax_parts[0] + rocjax_reply + rocjax_parts[2] -}}
{%- else -%}
    {{- rocjax_text -}}
{%- endif -%}""".replace("PLACEHOLDER", PLACEHOLDER)


def render(tokenizer: Any, chats: Sequence[Turns], **settings: Any) -> list[str]:
    """Apply the tokenizer's chat template to each chat."""
    # Sanitising applies to tokens, and transformers refuses it for text.
    settings |= {"tokenize": False, "sanitize_control_tokens": False}
    return list(tokenizer.apply_chat_template(chats, **settings)) if chats else []


def with_reply(turns: Turns, response: str) -> Turns:
    return [*turns, {"role": "assistant", "content": response}]


def render_responses(
    tokenizer: Any, turns: Turns, responses: Sequence[str]
) -> tuple[str, list[str], list[bool]]:
    """Return what precedes a response, each one's rendering, and whether that lacks part of it.

    A rendering takes longer than tokenising it. So responses with the same whitespace around them
    are put in the place of a placeholder, once the template has left all of them, joined, as they
    are. Joining hides a response's ends, so one with a string of the template there goes alone.
    """

    @functools.cache
    def rendered(response: str) -> str:
        return render(tokenizer, [with_reply(turns, response)])[0]

    strings = _strings(tokenizer.get_chat_template())
    alike = collections.defaultdict[tuple[str, str], dict[str, str]](dict)
    for response in responses:
        if (core := response.strip()) and not (core.startswith(strings) or core.endswith(strings)):
            before, _, after = response.partition(core)
            alike[before, after][response] = core
    known: dict[str, str] = {}
    for (before, after), cores in alike.items():
        if len(cores) > 2:
            opening, found, closing = rendered(before + PLACEHOLDER + after).rpartition(PLACEHOLDER)
            joined = "A".join(cores.values())
            if found and rendered(before + joined + after) == opening + joined + closing:
                known |= {response: opening + core + closing for response, core in cores.items()}
    frame = rendered(PLACEHOLDER)
    texts = [known.get(response) or rendered(response) for response in responses]
    dropped = [
        response not in known and _drops_text(response, text, frame)
        for response, text in zip(responses, texts, strict=True)
    ]
    return frame.rpartition(PLACEHOLDER)[0], texts, dropped


@functools.lru_cache(maxsize=8)
def _strings(template: str) -> tuple[str, ...]:
    """Return the strings that a template may compare a text with: all that it does not print."""
    pairs = itertools.pairwise(jinja2.Environment().lexer.tokenize(template))
    found = (token for before, token in pairs if before.type not in ("variable_begin", "add"))
    return tuple({token.value.strip() for token in found if token.type == "string"} - {""})


def _drops_text(response: str, rendering: str, frame: str) -> bool:
    """Whether a rendering lacks more of its response than whitespace and think tags.

    Args:
        response: The last message of the chat.
        rendering: What the template made of the chat.
        frame: What it made of the same chat with `PLACEHOLDER` for the response.
    """
    # Without the frame, the prompt's words could pass for the response's.
    before, _, after = "".join(pieces(frame)).rpartition(PLACEHOLDER)
    body, position = "".join(pieces(rendering)).removeprefix(before).removesuffix(after), 0
    for piece in pieces(response):
        if (start := body.find(piece, position)) < 0:
            return True
        position = start + len(piece)
    return False


def pieces(text: str) -> list[str]:
    """Return a text without its whitespace, split at think tags."""
    return _THINK_TAG.split("".join(text.split()))


def make_verbatim(tokenizer: Any) -> None:
    """Make the tokenizer's template write the response unchanged."""

    def wrap(template: str) -> str:
        if _VERBATIM_START in template:
            return template
        # Jinja ignores the line break at the end of a template, which is now in the middle.
        return _VERBATIM_START + re.sub(r"\r?\n\Z", "", template) + _VERBATIM_END

    rewrite(tokenizer, wrap)


def keep_reasoning(tokenizer: Any) -> None:
    """Make the template verbatim if it drops the text before or after one of its tags."""
    words = f"{PLACEHOLDER}1", f"{PLACEHOLDER}2"
    for tag in {"</think>", *_TAG.findall(tokenizer.get_chat_template())}:
        with contextlib.suppress(jinja2.TemplateError):
            chat = with_reply([{"role": "user", "content": "?"}], tag.join(words))
            if not all(word in render(tokenizer, [chat])[0] for word in words):
                return make_verbatim(tokenizer)


def is_verbatim(tokenizer: Any) -> bool:
    """Whether `make_verbatim` has wrapped the tokenizer's template."""
    return _VERBATIM_START.partition("\n")[0] in str(tokenizer.chat_template)


def reads_clock(tokenizer: Any) -> bool:
    """Whether the tokenizer's template asks for today's date."""
    return bool(_CLOCK.search(str(tokenizer.chat_template)))


def pin_date(tokenizer: Any, date: datetime.date) -> None:
    """Write `date` into the tokenizer's template wherever that asks for today's."""
    rewrite(tokenizer, lambda text: _CLOCK_WITH_FORMAT.sub(lambda m: date.strftime(m[1]), text))


def rewrite(tokenizer: Any, change: Callable[[str], str]) -> None:
    """Change each of the tokenizer's templates."""
    templates = tokenizer.chat_template
    if isinstance(templates, dict):
        tokenizer.chat_template = {name: change(text) for name, text in templates.items()}
    else:
        tokenizer.chat_template = change(templates)
