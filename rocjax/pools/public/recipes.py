"""How each source's files become pools.

A recipe takes the files of each of its sources, and returns the pools of each part of the data set.
The files have passed their checksums, so a recipe need not expect bad input.
"""

import collections
import csv
import gzip
import hashlib
import json
import random
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from rocjax.pools.pool import Pool
from rocjax.pools.public.sources import Files
from rocjax.support.files import read_json
from rocjax.support.progress import progress_bar

T = TypeVar("T")
Parts = dict[str, list[Pool]]

WHOLE = ""
"""The only part of a data set that has no splits."""

# The files with these questions' correct responses are not among the pinned ones.
_GSM8K_LEFT_OUT = range(2243, 2986)
# The questions from 80 to 99 are reserved for outside checks, and are never written.
_GSM8K_SPLITS = {"train": range(55), "val": range(55, 65), "test": range(65, 80)}
# This defines the published `judge` scores, so it must not follow changes to the `genrm` layout.
_VERDICT = re.compile(r"Is the answer correct \(Yes/No\)\?[\s*]*(Yes|No)")
# Both pairs translate the same five talks, under other names. A talk is in one split for both.
_TED_PAIRS = {
    "en-de": ("English to German", "ref", ["talk.1", "talk.3", "talk.4", "talk.5", "talk.6"]),
    "zh-en": ("Chinese to English", "refB", ["talk.2", "talk.5", "talk.6", "talk.7", "talk.9"]),
}
_TED_SPLITS = {1: "train", 5: "train", 4: "val", 2: "test", 3: "test"}


def _shuffled(items: Iterable[T], key: str) -> list[T]:
    """Give responses an order that is the same on every run, and tells nothing of their labels."""
    items = list(items)
    return random.Random(key).sample(items, len(items))


def _labels(values: Iterable[Any]) -> Any:
    return np.array(list(values), np.int8)


def _json_lines(path: Path) -> Iterator[dict[str, Any]]:
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        yield from map(json.loads, file)


def _gsm8k_split(question: str) -> str | None:
    bucket = int(hashlib.sha256(question.encode()).hexdigest(), 16) % 100
    return next((name for name, buckets in _GSM8K_SPLITS.items() if bucket in buckets), None)


def gsm8k(critiques: Files) -> Parts:
    """A row is one critique of one response, so a response has several rows."""
    questions: dict[int, tuple[str, str, str]] = {}
    responses: dict[int, dict[tuple[int, int], tuple[str, str, list[bool]]]] = {}
    for path in progress_bar(critiques.values(), "Converting", unit="file"):
        for row in _json_lines(path):
            number, split = row["question_id"], _gsm8k_split(row["question"])
            if split is None or number in _GSM8K_LEFT_OUT:
                continue
            questions.setdefault(number, (split, row["question"], row["target"]))
            # The source numbers the correct and the incorrect responses apart.
            _, _, verdicts = responses.setdefault(number, {}).setdefault(
                (row["correctness"], row["model_output_id"]),
                (row["model_output"], row["extracted_answer"], []),
            )
            verdicts += [word == "Yes" for word in _VERDICT.findall(row["verifier_output"])[-1:]]
    parts: Parts = {name: [] for name in _GSM8K_SPLITS}
    for number, (split, question, reference) in sorted(questions.items()):
        keys = _shuffled(sorted(responses[number]), question)
        texts, answers, votes = zip(*(responses[number][key] for key in keys), strict=True)
        judge = [round(sum(said) / len(said), 4) if said else 0.5 for said in votes]
        pool = Pool(
            f"gsm8k-{number}",
            question,
            reference,
            list(texts),
            answers=list(answers),
            labels=_labels(correct for correct, _ in keys),
            scores={"judge": np.array(judge)},
        )
        parts[split].append(pool)
    return parts


def cruxeval(results: Files, benchmark: Files) -> Parts:
    """Each file of results has one model set-up's samples for all functions."""
    samples: dict[str, list[tuple[str, bool]]] = collections.defaultdict(list)
    for result in map(read_json, results.values()):
        for name, texts in result["raw_generations"].items():
            samples[name] += zip(texts, result["raw_scored_generations"][name], strict=True)
    pools = []
    for row in _json_lines(benchmark["data/cruxeval.jsonl"]):
        texts, labels = zip(*_shuffled(samples[row["id"]], row["id"]), strict=True)
        prompt = f"{row['code']}\nWhat does f({row['input']}) return?"
        pools.append(Pool(row["id"], prompt, row["output"], list(texts), labels=_labels(labels)))
    return {WHOLE: pools}


def game24(files: Files) -> Parts:
    """The log names a puzzle by its position in the table of puzzles."""
    by_suffix = {path.suffix: path for path in files.values()}
    with by_suffix[".csv"].open(encoding="utf-8", newline="") as file:
        puzzles = [row["Puzzles"] for row in csv.DictReader(file)]
    pools = [
        Pool(
            f"game24-{row['idx']}",
            f"Make 24 from {puzzles[row['idx']]}.",
            responses=row["ys"],
            labels=_labels(info["r"] for info in row["infos"]),
        )
        for row in read_json(by_suffix[".json"])
    ]
    return {WHOLE: pools}


def rewardmath(results: Files) -> Parts:
    """Each file has one scorer's scores, and all files list a problem's solutions in one order.

    Solutions are joined by that order. Their authors would not do, since one model may have written
    several of a problem's solutions.
    """
    authors: dict[str, list[str]] = {}
    scores: dict[str, dict[str, list[float]]] = collections.defaultdict(dict)
    for path in results.values():
        scorer = path.name.removesuffix("_reward.json")
        for row in read_json(path):
            authors.setdefault(row["problem"], row["solution_reference"])
            scores[row["problem"]][scorer] = [
                min(score) if isinstance(score, list) else score for score in row["score"]
            ]
    pools = []
    for number, (problem, names) in enumerate(authors.items()):
        pool = Pool(
            f"rewardmath-{number}",
            problem,
            labels=_labels(name == "human_to_GPT-4" for name in names),
            scores={scorer: np.array(column) for scorer, column in scores[problem].items()},
        )
        pools.append(pool.take(_shuffled(range(len(names)), problem)))
    return {WHOLE: pools}


def zeroeval(results: Files) -> Parts:
    """Each file has one model's response to each question. A grader labels them afterwards."""
    questions: dict[Any, dict[str, Any]] = {}
    samples = collections.defaultdict(list)
    for path in results.values():
        for row in read_json(path):
            questions.setdefault(row["id"], row)
            samples[row["id"]].append((path.stem, row["output"][0]))
    pools = []
    for number, row in enumerate(questions.values()):
        name = f"zeroeval-{row['dataset']}-{number}"
        if row["dataset"] == "gsm":  # whose references look like "# 2,125"
            prompt, reference = row["question"], row["answer"].removeprefix("# ").replace(",", "")
        else:
            prompt, reference = row["problem"], row["answer"]
        models, texts = zip(*_shuffled(samples[row["id"]], name), strict=True)
        pools.append(Pool(name, prompt, reference, list(texts), extra={"generators": list(models)}))
    return {WHOLE: pools}


def wmt_ted(files: Files) -> Parts:
    """A row marks one error in one translation. A second file has each translation's score."""
    parts: Parts = {name: [] for name in _TED_SPLITS.values()}
    for pair, (languages, human, talks) in _TED_PAIRS.items():
        stem = f"ted/{pair.replace('-', '')}/mqm_ted_{pair.replace('-', '')}"
        lines = files[f"{stem}.avg_seg_scores.tsv"].read_text(encoding="utf-8").splitlines()[1:]
        scores = {(system, number): score for system, score, number in map(str.split, lines)}
        segments = _ted_segments(files[f"{stem}.tsv"])
        repeats = collections.Counter(source for _, _, source in segments)
        for (number, doc, source), texts in segments.items():
            if repeats[source] > 1:  # such as "Thank you.", which would be in several splits
                continue
            name, talk = f"wmt-ted-{pair}-{number}", talks.index(doc) + 1
            # The file of scores has other names for the human translations, so they drop out too.
            rated = [system for system in texts if scores.get((system, number), "None") != "None"]
            systems = _shuffled(sorted(rated), name)
            pool = Pool(
                name,
                f"Translate from {languages}.\n\n{source}",
                texts[human],
                [texts[system] for system in systems],
                # Adding zero turns the source's -0.0 into 0.0.
                rewards=np.array([float(scores[system, number]) for system in systems]) + 0.0,
                extra={"generators": systems, "pair": pair, "talk": talk},
            )
            parts[_TED_SPLITS[talk]].append(pool)
    return parts


def _ted_segments(path: Path) -> dict[tuple[str, str, str], dict[str, str]]:
    """Return each system's translation, by the segment's number, its document and its text."""
    segments = collections.defaultdict[tuple[str, str, str], dict[str, str]](dict)
    with path.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE):
            # The tags surround an error, so they would give the score away.
            source, target = (re.sub("</?v>", "", row[side]) for side in ("source", "target"))
            segments[row["seg_id"], row["doc"], source][row["system"]] = target
    return dict(sorted(segments.items(), key=lambda item: int(item[0][0])))
