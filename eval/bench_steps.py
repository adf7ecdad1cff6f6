"""Scoring each step of a response, beside scoring the response alone with a head.

    python eval/bench_steps.py POOL

Both verifiers are the same decoder with a random head, and go from text to scored pools. The head
reads the shortest text form, with no chat template. They take turns, after an untimed pass in which
they compile.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

from timing import hardware, seconds

import rocjax
from rocjax.support.devices.hosts import prepare_backends
from rocjax.verifiers.transformer.build import build
from rocjax.verifiers.transformer.export import write_model
from rocjax.verifiers.transformer.options import TransformerOptions


def load(model, folder, **settings):
    folder.mkdir()
    write_model(build(model, TransformerOptions(**settings), heads=1, seed=0, pools=[]), 0, folder)
    return rocjax.load_verifier(folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pool", help="pools of text")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--step-separator", default=r"\n")
    parser.add_argument("--pools", type=int, default=4, help="how many of the file's pools")
    parser.add_argument("--responses", type=int, default=16, help="how many of each pool")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    prepare_backends()  # as the commands do
    pools = rocjax.load_pools(args.pool)[: args.pools]
    pools = [pool.take(range(min(len(pool), args.responses))) for pool in pools]
    with tempfile.TemporaryDirectory() as folder:
        head = load(args.model, Path(folder, "head"), readout="head", text_form="grpo")
        own = {"readout": "steps", "step_separator": args.step_separator}
        steps = load(args.model, Path(folder, "steps"), **own)
        head.add_scores(pools, "timed")
        counts = [len(own) for pool in steps.add_scores(pools, "timed") for own in pool.steps]
        times = [
            [seconds(lambda own=own: own.add_scores(pools, "timed")) for own in (head, steps)]
            for _ in range(args.rounds)
        ]

    ratios = [of_steps / of_head for of_head, of_steps in times]
    print(f"{args.model} on {hardware()}: {len(counts)} responses with {sum(counts)} steps")
    for name, own in zip(("head", "steps"), zip(*times, strict=True), strict=True):
        print(f"{name}: {len(counts) / statistics.median(own):.1f} responses/s")
    print(f"Median ratio {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


if __name__ == "__main__":
    main()
