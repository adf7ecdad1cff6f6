"""Fresh samples from the generator of the `smollm` pools, drawn on demand and kept on disk."""

import functools
import itertools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from rocjax.support.files import read_json, write_json

sys.path.insert(0, str(Path(__file__).parents[1] / "train"))

from smollm_questions import Question, question_round

BLOCK = 16  # samples that a stream grows by
QUESTIONS_PER_CALL = 24


class Exhausted(Exception):
    """A sampler has asked for more responses than its question's stream holds so far."""


def new_questions(count: int) -> list[Question]:
    """Return questions from the rounds that `smollm` has not used. `smollm-10k` has used most."""
    provenance = Path(__file__).parents[1] / "rocjax/pools/public/smollm/provenance.json"
    rounds = map(question_round, itertools.count(read_json(provenance)["first_unused_round"]))
    return list(itertools.islice(itertools.chain.from_iterable(rounds), count))


class Streams:
    """Each question's responses in the order drawn. A file keeps them, so that a job resumes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.responses: dict[str, list[str]] = read_json(path) if path.exists() else {}

    @functools.cached_property
    def generator(self) -> Any:
        """The model, which is loaded only if a stream has to grow."""
        from smollm_generator import Generator

        return Generator.load()

    def reader(self, question: Question) -> Callable[[Any, int], list[str]]:
        """Return a `generate` function that reads this question's stream from its start."""
        unread = iter(self.responses.get(question.id, []))

        def generate(prompt: Any, n: int) -> list[str]:
            responses = list(itertools.islice(unread, n))
            if len(responses) < n:
                raise Exhausted
            return responses

        return generate

    def extend(self, questions: Sequence[Question]) -> None:
        """Draw another block for each question. Each block has a seed of its own."""

        def blocks(question: Question) -> int:
            return len(self.responses.get(question.id, [])) // BLOCK

        groups = [list(own) for _, own in itertools.groupby(sorted(questions, key=blocks), blocks)]
        calls = [
            group[start : start + QUESTIONS_PER_CALL]
            for group in groups
            for start in range(0, len(group), QUESTIONS_PER_CALL)
        ]
        for call in tqdm(calls, desc=f"Sampling for {len(questions)} questions"):
            drawn = self.generator.respond(call, BLOCK, seed=1 + blocks(call[0]))
            for question, (_, samples) in zip(call, drawn, strict=True):
                self.responses.setdefault(question.id, []).extend(s.text for s in samples)
            write_json(self.path, self.responses)
