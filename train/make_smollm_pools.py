"""Sample the `smollm` pools from SmolLM2-135M-Instruct. Run it again to resume."""

import argparse
import dataclasses
import hashlib
import importlib.metadata
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import smollm_questions
from smollm_generator import MAX_TOKENS, MODEL, REVISION, Generator
from smollm_questions import KINDS, LEVELS, Question, question_round
from tqdm import tqdm

from rocjax.pools import Pool, grade_pools, save_pools
from rocjax.support.files import atomic

ROUNDS = 42
POOL_SIZE = 64
LARGE_POOL_SIZE = 1000
SPLITS = ("train", "test", "train", "val", "train", "test")
"""The rounds from 1 on go to these splits in turn, so each split has every kind and level."""


@dataclasses.dataclass(frozen=True)
class Batch:
    """Questions that are sampled together, and the file that keeps their ungraded responses."""

    path: Path
    split: str
    questions: Sequence[Question]
    size: int

    def request(self) -> dict[str, Any]:
        """Return all that decides the responses."""
        prompts = [
            smollm_questions.examples(question.kind) + smollm_questions.asked(question)
            for question in self.questions
        ]
        return {"revision": REVISION, "limit": MAX_TOKENS, "size": self.size, "prompts": prompts}

    def sample(self, generator: Generator) -> None:
        """Write the file."""
        responses = [
            [dataclasses.asdict(response) for response in (greedy, *samples)]
            for greedy, samples in generator.respond(self.questions, self.size)
        ]
        versions = {
            name: importlib.metadata.version(name)
            for name in ("numpy", "tokenizers", "torch", "transformers")
        }
        stored = {"request": self.request(), "versions": versions, "responses": responses}
        with atomic(self.path) as scratch:
            scratch.write_text(json.dumps(stored), "utf-8")

    def read(self) -> dict[str, Any]:
        """Return the file's contents, or stop if it answers another request."""
        stored = json.loads(self.path.read_text("utf-8"))
        if stored["request"] != self.request():
            raise SystemExit(f"{self.path} has other prompts or settings. Use a new --work folder.")
        return stored


def batches(work: Path, rounds: int) -> list[Batch]:
    """Return the rounds from 1 on, then the large pools: one question of each kind from round 0."""
    levels = {kind: LEVELS[index % len(LEVELS)] for index, kind in enumerate(KINDS)}
    large = [question for question in question_round(0) if question.level == levels[question.kind]]
    found = []
    for number in range(1, rounds + 1):
        split = SPLITS[(number - 1) % len(SPLITS)]
        found.append(Batch(work / f"round-{number}.json", split, question_round(number), POOL_SIZE))
    return [*found, Batch(work / "large.json", "large", large, LARGE_POOL_SIZE)]


def graded_pools(questions: Sequence[Question], responses: Sequence[Any]) -> list[Pool]:
    """Grade each question's responses, of which the first is the greedy one."""
    ungraded = [
        Pool(question.id, question.text, str(question.answer), [row["text"] for row in rows])
        for question, rows in zip(questions, responses, strict=True)
    ]
    pools = []
    for question, rows, pool in zip(questions, responses, grade_pools(ungraded), strict=True):
        greedy, *samples = rows
        extra = {
            "completion_tokens": [row["tokens"] for row in samples],
            "cut_off": [row["cut_off"] for row in samples],
            "kind": question.kind,
            "level": question.level,
            "greedy": {
                "response": greedy["text"],
                "answer": pool.need("answers")[0],
                "label": int(pool.need("labels")[0]),
                "tokens": greedy["tokens"],
            },
        }
        logprobs = np.round([row["logprob"] for row in samples], 5)
        sampled = pool.take(range(1, len(pool))).with_scores("logprob", logprobs)
        pools.append(dataclasses.replace(sampled, extra=extra))
    return pools


def write_pools(done: Sequence[Batch], out: Path) -> list[Pool]:
    """Write each split's pool file and the provenance, and return the pools of `POOL_SIZE`."""
    files, versions, pools = {}, [], {}
    for split in dict.fromkeys(batch.split for batch in done):
        questions, responses = [], []
        for batch in (batch for batch in done if batch.split == split):
            stored = batch.read()
            questions += batch.questions
            responses += stored["responses"]
            if stored["versions"] not in versions:
                versions.append(stored["versions"])
        pools[split] = graded_pools(questions, responses)
        path = out / f"smollm-{split}.jsonl.gz"
        save_pools(pools[split], path, overwrite=True)
        files[path.name] = {
            "queries": len(questions),
            "responses_per_query": len(pools[split][0]),
            "sha256": hashlib.sha256(path.read_bytes()).hexdigest(),
        }
    provenance = {
        "made_by": f"python train/make_smollm_pools.py --rounds {len(done) - 1}",
        "questions": "Generated from templates by train/smollm_questions.py.",
        "responses": "Sampled from the model. Every sample is kept, in the order drawn.",
        "labels": "From rocjax's `number` grader, which checks the final answer, not the working.",
        "licence": "Apache-2.0, for these files and for the model.",
        "model": MODEL,
        "revision": REVISION,
        "versions": versions,
        "settings": {
            "dtype": "float32",
            "temperature": 1,
            "top_k": None,
            "top_p": None,
            "max_tokens": MAX_TOKENS,
            "stop": "A line break or a special token. It counts in the tokens and in `logprob`.",
            "prompt": "{examples of the kind}Q: {question}\nA:",
            "chat_template": False,
        },
        "examples": {kind: smollm_questions.examples(kind) for kind in KINDS},
        "first_unused_round": len(done),
        "files": files,
    }
    (out / "provenance.json").write_text(json.dumps(provenance, indent=2) + "\n", "utf-8")
    return [pool for split, own in pools.items() if split != "large" for pool in own]


def solve_rates(pools: Sequence[Pool]) -> str:
    """Return a Markdown table of the share of correct samples, by kind and level."""
    lines = ["| Kind | " + " | ".join(f"Level {level}" for level in LEVELS) + " |"]
    lines.append("|---" * (1 + len(LEVELS)) + "|")
    for kind in KINDS:
        own = [pool for pool in pools if pool.extra["kind"] == kind]
        rates = (np.mean([p.labels for p in own if p.extra["level"] == level]) for level in LEVELS)
        lines.append(f"| `{kind}` | " + " | ".join(f"{rate:.0%}" for rate in rates) + " |")
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    """Sample the batches that are missing, then grade all of them and write the pool files."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default="runs/smollm", help="keeps the raw samples")
    parser.add_argument("--out", type=Path, help="where to write the pools (default: --work)")
    parser.add_argument("--rounds", type=int, default=ROUNDS, help="of 24 questions each")
    args = parser.parse_args(arguments)
    if args.rounds < 1:
        parser.error("--rounds must be at least 1.")
    try:
        wanted = batches(args.work, args.rounds)
    except ValueError as error:
        parser.error(str(error))
    for batch in wanted:
        if batch.path.exists():
            batch.read()
    if missing := [batch for batch in wanted if not batch.path.exists()]:
        generator = Generator.load()
        for batch in tqdm(missing, unit="batch"):
            batch.sample(generator)
    print(solve_rates(write_pools(wanted, args.out or args.work)))


if __name__ == "__main__":
    main()
