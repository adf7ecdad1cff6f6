"""A pattern that is tried only at its cues must find what it finds at every position."""

import ast
import random
import re
import sys
from pathlib import Path

import pytest

from rocjax.pools.grading import (
    final_answer,
    languages,
    markers,
    reasoning,
    run_on,
    scanning,
    turns,
)

PATTERNS = {
    f"{module.__name__.rpartition('.')[2]}.{name}": value
    for module in (final_answer, languages, markers, reasoning, run_on, turns)
    for name, value in vars(module).items()
    if isinstance(value, scanning.CuedPattern)
}
# Each is as far from its cue as its pattern allows.
EXTREMES = [
    "1.   #########follow-up exercise 1234**.",
    "1.   #########Q1234)",
    '\\"correct_answer\\": \\"7\\"}',
    "selected letters: A",
    ".         correction",
    "that was not right",
    "7 is the correct answer, for 2 days",
    "</tool_call>\n\ntool\n42",
    "الإجابة هي 4",
    "ÌDÁHÙN ni 4",
]


@pytest.fixture(scope="module")
def texts():
    """The texts of the graders' other tests, spliced, cut and in other letter cases."""
    files = sorted(Path(__file__).parent.glob("test_*.py"))
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    pieces = [n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    rng = random.Random(0)
    odd = str.maketrans("isko", "İſ\N{KELVIN SIGN}O") | str.maketrans("от", "ᲂᲄ")
    changes = [str, str, str.upper, lambda t: t.translate(odd), lambda t: t[rng.randrange(9) :]]
    spliced = (
        rng.choice(["", " ", "\n"]).join(rng.choice(changes)(t) for t in rng.sample(pieces, 4))
        for _ in range(1500)
    )
    return [*(f"\ud800 {piece}" for piece in pieces + EXTREMES), *spliced]


@pytest.mark.parametrize("name", PATTERNS)
def test_cues_miss_no_match(texts, name, monkeypatch):
    monkeypatch.setattr(scanning, "SHORT", 0)
    monkeypatch.setattr(scanning, "SPARSE", 1e-6)
    cued, matched = PATTERNS[name], 0
    for text in texts:
        expected = [match.span() for match in cued.pattern.finditer(text)]
        assert [match.span() for match in cued.finditer(text)] == expected, text
        assert cued.removed(text) == cued.pattern.sub("", text)
        matched += bool(expected)
    assert matched >= 5


def test_a_text_full_of_cues_is_searched_to_its_end():
    assert reasoning.first_tag("<" * 500 + "</think>") == "close"


def test_a_cue_is_found_in_every_letter_case_that_re_accepts():
    everything = "".join(map(chr, range(sys.maxunicode + 1)))
    letters = "abcdefghijklmnopqrstuvwxyzáéìóöùźđвдіоптеь"
    cased = "".join(re.findall(f"[{letters}]", everything, re.IGNORECASE))
    for letter in letters:
        expected = [match.start() for match in re.finditer(letter, cased, re.IGNORECASE)]
        assert list(scanning.Cue(letter).starts(cased)) == expected
