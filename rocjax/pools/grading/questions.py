"""What a question says about the form of its answer.

Unlike the reference, the question is known when a vote is taken, so a spelling may depend on it.
"""

import re
from collections.abc import Sequence

from rocjax.pools.grading.formulas import INEQUALITY, spelled_out

_BASE = re.compile(
    r"(?i:\bbase[- ]\W{0,2}(\d+|[a-z]+))|(?<=[\dA-F)])_\{?(\d+)|(binary|octal|hexadec)"
)
_NAMED_BASES = {"binary": "2", "octal": "8", "hexadec": "16"}
_NAMES = re.compile(r"\(((?: ?\\?[A-Za-z]{1,7}(?:_\{?\w\}?)? ?[,)]){2,9})")
_ORDERED = re.compile(r"\bordered (?:pair|triple|quadruple|\w*-?tuple)\b", re.IGNORECASE)
_INTERVAL = re.compile(r"\b(?:interval|inequality|domain|range)|[≤≥]", re.IGNORECASE)
_OPTION = re.compile(r"(?:(?<!\w)\(([A-Ja-j])\)|(?<!\S)([A-J])[.):](?=\s))")


def bases(prompt: str) -> set[str]:
    """The number bases that a question names."""
    named = (
        digits or _NAMED_BASES.get(name) or (word if word.isdigit() else spelled_out(word))
        for word, digits, name in _BASE.findall(prompt)
    )
    return set(filter(None, named))


def _key(name: str) -> str:
    return re.sub(r"[\\{}) ]", "", name)


def in_asked_order(names: Sequence[str], prompt: str) -> list[str]:
    """Order variables as the question's own tuple of them does, or else by the alphabet."""
    by_key = {_key(name): name for name in names}
    for listed in reversed(_NAMES.findall(prompt)):
        keys = list(map(_key, listed.split(",")))
        if sorted(keys) == sorted(by_key):
            return [by_key[key] for key in keys]
    return sorted(names)


def asks_for_tuple(prompt: str) -> bool:
    """Whether a question asks for one ordered pair, triple or longer tuple."""
    return bool(_ORDERED.search(prompt))


def asks_for_ratio(prompt: str) -> bool:
    """Whether a question's answer 4:30 is a ratio, and not a time."""
    return bool(re.search(r"(?i)\b(?:ratio|odds|proportion|scale)s?\b|比", prompt))


def may_ask_for_interval(prompt: str) -> bool:
    """Whether a question's answer (1, 5) may be an interval, and not a point."""
    return bool(_INTERVAL.search(prompt) or INEQUALITY.search(prompt))


def options(prompt: str) -> dict[str, str]:
    """The text of each lettered option, if the question lists some."""
    text = re.sub(r"\\(?:text\w{0,6}|math(?:rm|bf)) ?\{ ?(\(?[A-J][.):])[\\ ]*\}", r" \1 ", prompt)
    marks = list(_OPTION.finditer(text))
    found: dict[str, str] = {}
    for mark, following in zip(marks, [*marks[1:], None], strict=False):
        letter = (mark[1] or mark[2]).upper()
        if letter == "A":
            found = {}
        if letter == chr(ord("A") + len(found)):
            found[letter] = (
                text[mark.end() : following and following.start()].strip().split("\n")[0]
            )
    return found if len(found) > 1 else {}
