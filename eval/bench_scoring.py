"""Scoring pools with distilgpt2, beside transformers on PyTorch with batches sorted by length.

    python eval/bench_scoring.py POOL

Both sides load the same folder in their own process, and go from text to scores in `--dtype` on all
cores. Compiling is not timed. PyTorch gets the fastest of several batch sizes.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import compile_clock, hardware, isolated, seconds

import rocjax


def write_model(model, folder):
    """Give the model a random head."""
    from rocjax.verifiers.transformer import export
    from rocjax.verifiers.transformer.build import build
    from rocjax.verifiers.transformer.options import TransformerOptions

    options = TransformerOptions(readout="head")
    export.write_model(build(model, options, heads=1, seed=0, pools=[]), 0, Path(folder))


def time_rocjax(folder, rounds, dtype):
    from rocjax.support.devices.hosts import prepare_backends

    prepare_backends()  # as the commands do
    verifier, compiling = rocjax.load_verifier(folder, dtype=dtype), compile_clock()
    times, scores = [], []
    for pools in rounds:
        start = time.perf_counter() - compiling()
        scores += verifier.score_pools(pools)
        times.append(time.perf_counter() - compiling() - start)
    return times, np.concatenate(scores), compiling()


def time_torch(folder, rounds, dtype):
    import torch
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(folder)
    network = AutoModelForSequenceClassification.from_pretrained(folder, dtype=dtype)

    @torch.inference_mode()
    def score(pools, size):
        texts = [f"{pool.prompt_text}\n{text}" for pool in pools for text in pool.responses]
        ids = tokenizer(texts, truncation=True)["input_ids"]
        order, scores = np.argsort([len(text) for text in ids]), np.zeros(len(ids))
        for rows in np.split(order, range(size, len(order), size)):
            batch = tokenizer.pad({"input_ids": [ids[i] for i in rows]}, return_tensors="pt")
            scores[rows] = network(**batch, use_cache=False).logits[:, 0].float().numpy()
        return scores

    score([rounds[0][0].take([0])], 1)
    size = min((2, 4, 8, 16), key=lambda size: seconds(lambda: score(rounds[0][:2], size)))
    times, scores = [], []
    for pools in rounds:
        start = time.perf_counter()
        scores.append(score(pools, size))
        times.append(time.perf_counter() - start)
    return times, np.concatenate(scores), size


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pool", help="pools of text")
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--pools", type=int, default=6, help="pools in each round")
    args = parser.parse_args()
    pools = rocjax.load_pools(args.pool)
    rounds = [pools[i * args.pools : (i + 1) * args.pools] for i in range(args.rounds)]
    with tempfile.TemporaryDirectory() as folder:
        isolated(write_model, "distilbert/distilgpt2", folder)
        (ours, scores, compiled), our_peak = isolated(time_rocjax, folder, rounds, args.dtype)
        (theirs, expected, size), their_peak = isolated(time_torch, folder, rounds, args.dtype)

    ratios = [other / own for own, other in zip(ours, theirs, strict=True)]
    print(f"distilgpt2 in {args.dtype} on {hardware()}: {len(scores)} responses")
    print("| | Responses/s | Compile s | Peak MB |\n|---|---|---|---|")
    print(f"| rocjax | {len(scores) / sum(ours):.1f} | {compiled:.0f} | {our_peak:.0f} |")
    print(f"| PyTorch, batch {size} | {len(scores) / sum(theirs):.1f} | 0 | {their_peak:.0f} |")
    print(f"Median ratio {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
    print(f"Largest difference of a score: {np.abs(scores - expected).max():.1e}")


if __name__ == "__main__":
    main()
