"""The script of the live check, with a cheap generator in place of the language model."""

import importlib
import random
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import rocjax
from rocjax.sampling import Rule

ROOT = Path(__file__).parents[2]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "eval")
    reads_number = SimpleNamespace(score=lambda prompt, texts: np.array(texts, float))
    monkeypatch.setattr(rocjax, "load_verifier", lambda run: reads_number)
    return importlib.import_module("live_check")


def random_numbers(questions, count, seed):
    assert seed > 0  # the shipped pools have seed 0
    rngs = [random.Random(f"{question.id} {seed}") for question in questions]
    return [(None, [SimpleNamespace(text=str(r.random())) for _ in range(count)]) for r in rngs]


def test_the_questions_are_in_no_shipped_pool(script):
    shipped = (ROOT / "rocjax/pools/public/smollm").glob("*.jsonl.gz")
    seen = {pool.prompt for path in shipped for pool in rocjax.load_pools(path)}
    new = {question.text for question in script.new_questions(480)}
    assert len(seen) > 1000 and len(new) == 480 and not new & seen


def test_each_rule_reads_the_stream_from_its_start_and_a_second_run_draws_nothing(script, tmp_path):
    questions, rules = script.new_questions(30), [Rule.best_of(8), Rule.capped(0.95, 40)]
    streams = script.Streams(tmp_path / "streams.json")
    streams.generator = SimpleNamespace(respond=random_numbers)
    selections = script.run_samplers(rules, questions, streams, tmp_path)
    for question, best, capped in zip(questions, *selections, strict=True):
        scores = [float(text) for text in streams.responses[question.id]]
        assert len(set(scores)) == len(scores)  # no block repeats another
        assert best.score == max(scores[:8])
        assert capped.cost == next((i + 1 for i, s in enumerate(scores[:40]) if s >= 0.95), 40)
    assert {len(own) for own in streams.responses.values()} == {16, 32, 48}

    resumed = script.Streams(tmp_path / "streams.json")
    resumed.generator = None
    assert script.run_samplers(rules, questions, resumed, tmp_path) == selections
