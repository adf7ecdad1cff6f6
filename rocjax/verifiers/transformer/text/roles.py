"""Gives a prompt's turns the roles that chat templates know, and finds the turns that they drop.

The roles are renamed in the template itself, so whatever loads an export renames them too.
"""

import json
import re
from collections.abc import Callable
from typing import Any

from rocjax.pools.reading.messages import ROLE_NAMES
from rocjax.verifiers.transformer.text.template import PLACEHOLDER, Turns, pieces, rewrite

_MARK = "{#- Added by rocjax: roles get their usual names. -#}\n"
# A system turn and a developer turn become one, since many templates keep only one system turn.
# Usual roles skip the loop, which takes longer than the rest of a template.
_RENAMING = r"""{%- if messages | rejectattr('role', 'in', ['system', 'user', 'assistant'])
    | list -%}
{%- set rocjax_chat = namespace(turns=[], name='') -%}
{%- for turn in messages -%}
    {%- set name = turn['role'].strip(' \t.:').lower() -%}
    {%- set role = ROLES.get(name, turn['role']) -%}
    {%- set last = rocjax_chat.turns[-1] if rocjax_chat.turns else {} -%}
    {%- if role == 'system' and last.get('role') == role and name != rocjax_chat.name
        and last['content'] is string and turn['content'] is string -%}
        {%- set both = dict(last, content=last['content'] + '\n\n' + turn['content']) -%}
        {%- set rocjax_chat.turns = rocjax_chat.turns[:-1] + [both] -%}
    {%- else -%}
        {%- set rocjax_chat.turns = rocjax_chat.turns + [dict(turn, role=role)] -%}
    {%- endif -%}
    {%- set rocjax_chat.name = name -%}
{%- endfor -%}
{%- set messages = rocjax_chat.turns -%}
{%- endif %}
"""


def normalise_roles(tokenizer: Any) -> None:
    """Make the tokenizer's template read `human` or `User` as `user`, and so on."""

    def wrap(template: str) -> str:
        if _MARK in template:
            return template
        roles = {
            name: name if _tests_for(template, name) else role for name, role in ROLE_NAMES.items()
        }
        return _MARK + _RENAMING.replace("ROLES", json.dumps(roles)) + template

    rewrite(tokenizer, wrap)


def normalises_roles(tokenizer: Any) -> bool:
    """Whether `normalise_roles` has wrapped the tokenizer's template."""
    return _MARK.strip() in str(tokenizer.chat_template)


def _tests_for(template: str, role: str) -> bool:
    """Whether a template has a use of its own for this role."""
    return bool(re.search(rf"""role['"\]\s]*==\s*['"]{role}['"]""", template))


def dropped_roles(turns: Turns, render: Callable[[Turns], str]) -> list[str]:
    """Return the roles of the turns of which a rendering lacks more than whitespace and think tags.

    Args:
        turns: A prompt.
        render: Applies the chat template to a prompt, with some response after it.
    """
    # A dropped turn's words may also stand in another turn, or in the template.
    marks = [f"{PLACEHOLDER}{number}{PLACEHOLDER}" for number in range(len(turns))]
    blank = [{**turn, "content": mark} for turn, mark in zip(turns, marks, strict=True)]
    marked = render(blank) if len(turns) > 1 else marks
    text = "".join(pieces(render(turns)))

    def is_read(content: str, mark: str) -> bool:
        quoted = json.dumps(content, ensure_ascii=False)[1:-1]  # as Llama 3 writes a tool's reply
        found = any(all(piece in text for piece in pieces(form)) for form in (content, quoted))
        return not content.strip() or (mark in marked and found)

    dropped = (t["role"] for t, m in zip(turns, marks, strict=True) if not is_read(t["content"], m))
    return list(dict.fromkeys(dropped))
