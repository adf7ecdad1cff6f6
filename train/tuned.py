"""Fine-tuning runs, as the studies on `smollm` train, keep and score them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import rocjax
from rocjax import Config, Pool, TrainedVerifier, theory
from rocjax.support.files import atomic
from rocjax.training.data import spread_sample

NO_CHOICE = [Pool("no choice", "?", responses=["1"], labels=[1])]
"""Validation pools that cost nothing and tie every checkpoint, so that a run keeps its latest."""


def train(
    pools: Sequence[Pool], out: Path, config: Config, val: Sequence[Pool] = NO_CHOICE
) -> TrainedVerifier:
    """Train a run, or what is left of it."""
    return rocjax.train(pools, out, config, val=val, resume=True)


def one_in(pools: Sequence[Pool], every: int) -> list[Pool]:
    """A random pool from each run of `every`. The files take their levels in turn."""
    return list(spread_sample(pools, len(pools) // every))


def kept(path: Path, compute: Callable[[], NDArray[Any]]) -> NDArray[Any]:
    """Read an array, which is computed and written first if it is missing."""
    if not path.exists():
        array = compute()
        with atomic(path) as scratch:
            np.save(scratch, array)
    return np.load(path)


def score(verifier: TrainedVerifier, pools: Sequence[Pool]) -> NDArray[np.float64]:
    """Score the pools end to end. Those of one class get zeros, which changes no accuracy."""
    mixed = [pool for pool in pools if 0 < pool.labels.sum() < len(pool)]
    found = dict(zip(mixed, verifier.score_pools(mixed), strict=True))
    return np.concatenate([found.get(pool, np.zeros(len(pool))) for pool in pools])


def bon(scores: NDArray[Any], pools: Sequence[Pool], n: Any) -> NDArray[np.float64]:
    """Each query's Best-of-N accuracy, from scores end to end."""
    split = np.split(scores, np.cumsum([len(pool) for pool in pools])[:-1])
    return theory.rank_ragged(split, [pool.need("labels") for pool in pools]).bon(n, replace=False)
