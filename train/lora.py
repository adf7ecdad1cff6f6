"""Budget objectives beside three baselines, with LoRA on SmolLM2-135M and the `smollm` pools.

All runs branch from one Bradley-Terry warm start. They share their settings, and those of a seed
also their batches.
"""

import argparse
import dataclasses
import functools
from pathlib import Path

import numpy as np
import study
import tuned
from numpy.typing import NDArray

from rocjax import Config, Pool
from rocjax.evaluation import SweepResult, SweepRow
from rocjax.support.devices.hosts import prepare_backends

BUDGETS = {"bon:2": 2, "bon:32": 32}
OBJECTIVES = (*BUDGETS, "bce", "bt", "lambdarank:32")
SEEDS = (1, 2, 3)  # The warm start has seed 0.
SIXTHS = 2  # of the test queries that are scored, which is most of the work
BRANCH = Config.load(study.ROOT / "configs" / "smollm-lora.toml")
WARM_START = dataclasses.replace(BRANCH, objective="bt", steps=120, batch_size=4, pool_size=16)


def results(args: argparse.Namespace) -> SweepResult | None:
    """Train what `args.out` lacks. None means that other parts of a job array are left."""
    folder = args.out / "lora-smollm"
    train, every = study.load(args, "smollm-train"), study.load(args, "smollm-test")
    parts = [every[start::6] for start in range(SIXTHS)]
    runs = {
        (objective, seed): folder / f"{objective.replace(':', '')}-{seed}"
        for seed in SEEDS
        for objective in OBJECTIVES
    }
    for number, pools in enumerate(parts):
        for run in list(runs)[args.index or 0 :: args.count or 1]:
            compute = functools.partial(_scores, runs[run], train, pools, *run)
            tuned.kept(runs[run] / f"{number}.npy", compute)
    files = {run: [own / f"{at}.npy" for at in range(SIXTHS)] for run, own in runs.items()}
    if not all(file.exists() for own in files.values() for file in own):
        return None
    test = [pool for part in parts for pool in part]
    scores = {
        objective: np.stack([np.hstack([*map(np.load, files[objective, seed])]) for seed in SEEDS])
        for objective in OBJECTIVES
    }
    result = _compare(scores, test)
    result.save(folder)
    return result


def with_logprob(result: SweepResult) -> SweepResult:
    """Add the generator's log-probability to each run's scores, with equal spread and no tuning."""
    logprob = np.concatenate([pool.column("logprob") for pool in result.pools])
    scores = {}
    for row in result.rows:
        own = row.scores[..., -1]
        scored = own.any(axis=0)  # pools of one class were not scored
        spread = own[:, scored].std(axis=1, keepdims=True)
        scores[row.name] = own / spread + logprob / logprob[scored].std()
    return _compare(scores, list(result.pools))


def _compare(scores: dict[str, NDArray[np.float64]], test: list[Pool]) -> SweepResult:
    """Make a result from each objective's scores, which have a row for each seed."""
    rows = []
    for objective, seeds in scores.items():
        accuracy = np.stack([tuned.bon(own, test, list(BUDGETS.values())) for own in seeds])
        at_budgets = np.stack([seeds] * len(BUDGETS), axis=-1, dtype=np.float32)
        baseline = objective not in BUDGETS
        rows.append(SweepRow(objective, "", "", baseline, accuracy, at_budgets, choices=[]))
    return SweepResult(list(BUDGETS), rows, test)


def _scores(
    run: Path, train: list[Pool], test: list[Pool], objective: str, seed: int
) -> NDArray[np.float64]:
    """Score pools with a run, which is trained first if it is missing."""
    tuned.train(train, start := run.with_name("warm-start"), WARM_START)
    config = dataclasses.replace(BRANCH, objective=objective, seed=seed, init=str(start))
    return tuned.score(tuned.train(train, run / "run", config), test)


if __name__ == "__main__":
    prepare_backends()
    if found := results(study.arguments(__doc__)):
        print(found.table())
