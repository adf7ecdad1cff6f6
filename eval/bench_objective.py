"""Smooth Bo32, value and gradient of 16 pools, beside the same weights on Rax's approximate ranks.

python eval/bench_objective.py
"""

import argparse
import functools
import statistics

import numpy as np
from scipy.special import expit
from timing import hardware, isolated, median_seconds, seconds

N, POOLS, ROUNDS = 32, 16, 3


def data(size, spread):
    rng = np.random.default_rng(0)
    labels = (rng.random((POOLS, size)) < 0.3).astype(np.float32)
    return (spread * (rng.standard_normal(labels.shape) + labels)).astype(np.float32), labels


def ours(scores, labels):
    import rocjax

    return rocjax.smooth_bon_accuracy(scores, labels, N)


def with_rax(scores, labels):
    import rax

    ranks, size = rax.utils.approx_ranks(scores), scores.shape[-1]
    weights = (1 - (ranks - 1) / size) ** N - (1 - ranks / size) ** N
    return (weights * labels).sum(-1)


def measure(side, size, spread):
    """Return the seconds to compile, the seconds for a call, and each pool's value."""
    import jax

    scores, labels = jax.device_put(data(size, spread))

    def total(scores, labels):
        values = side(scores, labels)
        return values.sum(), values

    jax.eval_shape(side, scores[:, :2], labels[:, :2])  # imports the library, outside the timing
    compiled = jax.jit(jax.value_and_grad(total, has_aux=True))
    call = lambda: jax.block_until_ready(compiled(scores, labels))  # noqa: E731
    first = seconds(call)
    each = median_seconds(call, repeats=5 if seconds(call) > 0.1 else 50)
    return first - each, each, np.asarray(call()[0][1])


def definition(scores, labels):
    """∫ p d(Gᴺ) in float64, on thresholds a tenth of a temperature apart."""
    grid = np.arange(np.median(scores) - 15, scores.max() + 20, 0.1)
    below = expit(grid[:, None] - scores.astype(float))
    total, correct = below.mean(1), (below * labels).mean(1)
    return np.sum(np.diff(correct) / np.maximum(np.diff(total), 1e-15) * np.diff(total**N))


@functools.cache
def rounds(side, size, spread):
    results = [isolated(measure, side, size, spread) for _ in range(ROUNDS)]
    compiling, each, values = zip(*(result for result, _ in results), strict=True)
    error = np.abs(values[0] - list(map(definition, *data(size, spread)))).max()
    return statistics.median(each), statistics.median(compiling), results[0][1], error


def main():
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    print(hardware())
    print("| K | Spread | Side | ms a call | Compile, s | Peak MB | Largest error | Ratio |")
    print("|---|---|---|---|---|---|---|---|")
    # Scores spread over 3 temperatures take the short lattice, and over 30 the long one.
    for size, spread in ((1024, 3), (4096, 3), (1024, 30), (4096, 30)):
        peer = rounds(with_rax, size, spread)[0]
        for name, side in (("rocjax", ours), ("Rax", with_rax)):
            each, compiling, peak, error = rounds(side, size, spread)
            print(
                f"| {size} | {spread} | {name} | {1e3 * each:.1f} | {compiling:.1f} | {peak:.0f} "
                f"| {error:.0e} | {peer / each:.0f}× |",
                flush=True,
            )
    growth = rounds(ours, 10240, 3)[0] / rounds(ours, 1024, 3)[0]
    print(f"Ten times the pool, from K = 1,024, takes {growth:.1f} times as long.")


if __name__ == "__main__":
    main()
