"""Time and memory of the commands on large generated files, and their speed on more cores.

    python eval/bench_large.py WORK text --gigabytes 0.25 2.5
    python eval/bench_large.py WORK wide
    python eval/bench_large.py WORK cores

WORK is a folder for the generated files and a cache. Memory is the most that a command and its
workers held together, without mapped files, which only Linux reports.
"""

import argparse
import functools
import json
import logging
import multiprocessing
import os
import random
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from timing import hardware, seconds

import rocjax
from rocjax.pools.batching import text_size
from rocjax.support.workers import limit_workers, worker_count

_WORDS = """so the total is then we can check that again wait maybe I should first find how many
each of these must be more than before because if it were less there would not be enough left for
all remaining parts let me try another way and compare both results carefully""".split()  # noqa: SIM905


def sentences(rng: random.Random) -> list[str]:
    """Prose, with an equation in every third sentence."""
    found = []
    for number in range(20_000):
        a, b = rng.randint(2, 99), rng.randint(2, 99)
        sum_up = f", so {a} * {b} = {a * b}" if number % 3 == 0 else ""
        words = " ".join(rng.choices(_WORDS, k=rng.randint(8, 20)))
        found.append(f"{words.capitalize()}{sum_up}." + rng.choice("    \n"))
    return found


def generated_rows(queries: int, size: int, length: int) -> Iterator[dict[str, Any]]:
    """Pools of responses of about `length` characters, with labels, answers and a noisy score."""
    rng, noise = random.Random(0), np.random.default_rng(0)
    stock = sentences(rng)
    count = max(1, round(length / np.mean(list(map(len, stock)))))
    for query in range(queries):
        truth, labels = rng.randint(100, 999), noise.random(size) < rng.betavariate(1, 1.5)
        answers = np.where(labels, truth, truth + noise.zipf(1.3, size) % 5000 + 1).tolist()
        thoughts = ("".join(rng.choices(stock, k=count)) for _ in answers)
        yield {
            "id": f"q{query}",
            "prompt": f"Question {query}: {' '.join(rng.choices(_WORDS, k=40))}?",
            "reference": str(truth),
            "responses": [
                f"<think>{thought}</think>The answer is \\boxed{{{answer}}}."
                for thought, answer in zip(thoughts, answers, strict=True)
            ],
            "answers": list(map(str, answers)),
            "labels": labels.astype(int).tolist(),
            "scores": {"noisy": (labels + noise.normal(size=size)).round(4).tolist()},
        }


def generated_file(work: Path, queries: int, size: int, length: int) -> Path:
    path = work / f"generated-{queries}x{size}x{length}.jsonl"
    if not path.exists():
        with path.with_suffix(".partial").open("w") as file:
            file.writelines(json.dumps(row) + "\n" for row in generated_rows(queries, size, length))
        path.with_suffix(".partial").rename(path)
    return path


def held_megabytes(process: psutil.Process) -> float:
    total = 0
    with suppress(psutil.Error):
        for own in (process, *process.children(recursive=True)):
            memory = own.memory_info()
            total += memory.rss - memory.shared
    return total / 1e6


def measure(work: Path, label: str, *arguments: object) -> None:
    """Run a command with an empty cache, and print its row of the table."""
    shutil.rmtree(work / "cache", ignore_errors=True)
    command = [sys.executable, "-m", "rocjax", *map(str, arguments), "--overwrite"]
    started, peak = time.perf_counter(), 0.0
    with (work / "log.txt").open("a") as log:
        process = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            peak = max(peak, held_megabytes(process))
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"rocjax {arguments[0]} failed: see {work / 'log.txt'}")
    print(f"| {label} | {time.perf_counter() - started:.1f} | {peak:,.0f} |", flush=True)


def text(work: Path, args: argparse.Namespace) -> None:
    print("| Input and command | Seconds | Peak MB |\n|---|---|---|")
    out, run = work / "out.jsonl", work / "run"
    for gigabytes in args.gigabytes:
        pools = generated_file(work, round(gigabytes * 1e9 / 64 / 30_000), 64, 30_000)
        for label, arguments in {
            "convert": ("convert", pools, "--out", out),
            "convert --grade number": ("convert", pools, "--grade", "number", "--out", out),
            "eval": ("eval", pools, "--out", work / "report"),
            "train --model ngram": ("train", pools, "--model", "ngram", "--out", run),
            "score": ("score", run, pools, "--out", out),
        }.items():
            if arguments[0] in args.commands:
                measure(work, f"{pools.stat().st_size / 1e9:.2f} GB, `{label}`", *arguments)


def wide(work: Path, args: argparse.Namespace) -> None:
    print("| Command | Seconds | Peak MB |\n|---|---|---|")
    pools = generated_file(work, 128, 10_000, 200)
    for label, arguments in {
        "eval": ("eval", pools, "--out", work / "report"),
        "plan --votes": ("plan", pools, "--votes", "--budget", 64, "--out", work / "plan.json"),
        "train --model ngram": ("train", pools, "--model", "ngram", "--out", work / "run"),
    }.items():
        if arguments[0] in args.commands:
            measure(work, f"`{label}`", *arguments)


WORKLOADS = {  # queries, characters in a response, and whether it has tags around its reasoning
    "`number`, 30 kB, with tags": (150, 30_000, True),
    "`number`, 30 kB, without tags": (50, 30_000, False),
    "`number`, 300 bytes": (700, 300, False),
    "`ngram` features, 30 kB": (8, 30_000, True),
}


@functools.lru_cache(maxsize=1)
def workload(name: str) -> list[rocjax.Pool]:
    queries, length, tags = WORKLOADS[name]
    rows = list(generated_rows(queries, 64, length))
    for row in () if tags else rows:
        row["responses"] = [own[7:].replace("</think>", " ") for own in row["responses"]]
    return rocjax.load_pools(rows)


def rate(name: str, workers: int) -> float:
    """Megabytes of text a second."""
    from rocjax.verifiers.execution.encoding import encode_pools
    from rocjax.verifiers.ngram.model import NgramVerifier

    logging.getLogger("rocjax").setLevel(logging.ERROR)
    pools, verifier = workload(name), NgramVerifier(2**18, hidden=0, heads=1)
    with limit_workers(workers):
        if "ngram" in name:
            took = seconds(lambda: encode_pools(verifier, pools))
        else:
            took = seconds(lambda: rocjax.pools.grade_pools(pools, "number"))
    return sum(map(text_size, pools)) / 1e6 / took


def cores(work: Path, args: argparse.Namespace) -> None:
    """Separate processes that each do all the work show what the machine's cores can give."""
    most = worker_count()
    print(f"| Work | MB/s on one core | On {most} | Ratio (range) | Of separate processes |")
    print("|---|---|---|---|---|")
    with ProcessPoolExecutor(most, multiprocessing.get_context("spawn")) as others:
        for name in WORKLOADS:
            rates = []
            for _ in range(1 + args.rounds):  # In the first, the workers start.
                own = [rate(name, 1), rate(name, most)]
                rates.append([*own, sum(others.map(rate, [name] * most, [1] * most))])
            one, many, separate = np.transpose(rates[1:])
            cells = [f"{np.median(own):.1f}" for own in (one, many)]
            for ratios in (many / one, separate / one):
                cells.append("{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(ratios, [0.5, 0, 1])))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", type=Path, help="a folder for generated files")
    parser.add_argument("case", choices=["text", "wide", "cores"])
    parser.add_argument("--gigabytes", type=float, nargs="+", default=[0.25, 2.5])
    commands = ["convert", "eval", "plan", "train", "score"]
    parser.add_argument("--commands", nargs="+", choices=commands, default=commands)
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    os.environ["XDG_CACHE_HOME"] = str(args.work.resolve() / "cache")
    logging.getLogger("rocjax").setLevel(logging.ERROR)
    print(hardware())
    {"text": text, "wide": wide, "cores": cores}[args.case](args.work, args)


if __name__ == "__main__":
    main()
