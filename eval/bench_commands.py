"""Time and memory of `rocjax train --model ngram` and `rocjax eval`, as the data grows.

python eval/bench_commands.py data
"""

import argparse
import dataclasses
import os
import tempfile
from pathlib import Path

from timing import hardware, isolated, seconds

import rocjax
from rocjax.cli.main import main as command
from rocjax.support.urls import local_argument


def write_copies(source, times, path):
    """Each copy is a new query with a prompt of its own, so nothing is shared between copies."""
    pools = rocjax.load_pools(source)
    copies = [
        dataclasses.replace(pool, id=f"{pool.id}/{copy}", prompt=pool.prompt + " " * copy)
        for copy in range(times)
        for pool in pools
    ]
    rocjax.save_pools(copies, path)


def timed(*arguments):
    def run():
        if command(list(map(str, arguments))):
            raise SystemExit(f"rocjax {arguments[0]} failed")

    return seconds(run)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=local_argument, help="the folder with the GSM8K pools")
    parser.add_argument("--times", type=int, nargs="+", default=[1, 10])
    args = parser.parse_args()
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    lines = [hardware(), "| Copies | Command | Seconds | Peak MB |", "|---|---|---|---|"]
    for times in args.times:
        with tempfile.TemporaryDirectory() as folder:
            train, val, test, run, report = (
                Path(folder, name)
                for name in ("train.jsonl", "val.jsonl", "test.jsonl", "run", "out")
            )
            for path in (train, val, test):
                isolated(write_copies, args.data / f"gsm8k-{path.name}.gz", times, path)
            for arguments in (
                ("train", train, "--val", val, "--model", "ngram", "--out", run),
                ("eval", test, "--verifier", run, "--out", report),
            ):
                took, peak = isolated(timed, *arguments)
                lines.append(f"| {times} | `{arguments[0]}` | {took:.0f} | {peak:,.0f} |")
                print(lines[-1], flush=True)
    print("\n".join(lines))


if __name__ == "__main__":
    main()
