"""Validation accuracy of the sampled backward pass beside the exact gradient, at equal time.

    python eval/bench_sampled.py TRAIN VAL

Both sides train `tiny` for Bo32 from the same weights, each for as many steps as it does in the
given time. The last step is reported, so the validation pools choose nothing.
"""

import argparse
import dataclasses
import time

import numpy as np
from timing import hardware

import rocjax
from rocjax.evaluation import mean_interval, paired_interval
from rocjax.support.devices.hosts import prepare_backends
from rocjax.training import validation
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss
from rocjax.training.runs.config import resolve
from rocjax.verifiers.build import build
from rocjax.verifiers.execution.encoding import shared_encodings

WAYS = {"exact": {}, "sampled quarter": {"backward_share": 0.25}}
PROBE = 15  # steps


def train(trainer, steps):
    """Return the weights after these steps, and the seconds that they took."""
    config = dataclasses.replace(trainer.config, steps=steps, eval_every=steps)
    # One pool is validated, so that the time is that of training.
    first = dataclasses.replace(trainer.validation, values=trainer.validation.values[:1])
    brief = dataclasses.replace(trainer, config=config, val=trainer.val[:1], validation=first)
    states = brief.run(trainer.start())
    next(states)
    start = time.perf_counter()
    state, _ = next(states)
    return state.weights, time.perf_counter() - start


def accuracies(trainer, weights, val):
    scores = [own[:, 0] for own in trainer.network.score(weights, trainer.val)]
    return validation.rank(scores, val).bon(16, replace=False)


@shared_encodings()
def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("train", help="labelled pools of text, of which 1,000 are used")
    parser.add_argument("val", help="likewise")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    prepare_backends()  # as the commands do
    pools, val = (rocjax.load_pools(path)[:1000] for path in (args.train, args.val))
    base_rate = np.mean([pool.labels.mean() for pool in val])
    print(f"{hardware()}; {len(val)} validation queries with a base rate of {base_rate:.3f}")
    print("| Backward pass | Seed | Steps | Seconds | Bo16 |\n|---|---|---|---|---|")
    found, steps = {name: [] for name in WAYS}, {}
    for seed in range(args.seeds):
        base = resolve(rocjax.Config(model="tiny", objective="bon:32", seed=seed), pools)
        model = build(base, pools, heads=1, seed=seed)
        for name, way in WAYS.items():
            config = dataclasses.replace(base, **way)
            trainer = Trainer.prepare(model, config, Loss.of(config), pools, val)
            train(trainer, PROBE)  # compiles
            if name not in steps:
                steps[name] = round(PROBE * args.seconds / train(trainer, PROBE)[1])
            weights, took = train(trainer, steps[name])
            found[name].append(own := accuracies(trainer, weights, val))
            print(
                f"| {name} | {seed} | {steps[name]} | {took:.0f} | {own.mean():.3f} |", flush=True
            )

    exact, sampled = means = [np.mean(runs, axis=0) for runs in found.values()]
    for name, own in zip(WAYS, means, strict=True):
        print("{}: {:.3f} ({:.3f}, {:.3f})".format(name, *mean_interval(own)))
    print(
        "Sampled minus exact: {:+.3f} ({:+.3f}, {:+.3f})".format(*paired_interval(sampled, exact))
    )


if __name__ == "__main__":
    main()
