"""Prepare a verifier for a long life: few shapes, all of them compiled, and nothing on disk."""

import dataclasses
from typing import Any

import numpy as np

from rocjax.pools.pool import Pool, take
from rocjax.support.tallies import collecting
from rocjax.training.runs.trained import TrainedVerifier
from rocjax.verifiers.base import bucket
from rocjax.verifiers.dense import DenseVerifier
from rocjax.verifiers.execution.encoding import Encoded, encode_pools
from rocjax.verifiers.execution.stages import split_arrays
from rocjax.verifiers.transformer.arranging import Widths
from rocjax.verifiers.transformer.verifier import TunedTransformer

_NARROWEST = 512  # tokens
_POOL = Pool("warm-up", "?", responses=["a"])
_STACKED_ROWS = [2**power for power in range(3, 14)]  # the shapes of `Verifier.collate`


def prepared(verifier: TrainedVerifier) -> TrainedVerifier:
    """Return a verifier with the same scores, for which no ordinary request is compiled."""
    model: Any = verifier.model
    if store := getattr(model, "store", None):
        store.uses_disk = False
    with collecting():  # Warnings about made-up texts would mislead.
        if blueprint := getattr(model, "blueprint", None):
            # Only powers of two, which are few enough to compile them all now.
            most = Widths.up_to(blueprint.row_tokens()).most
            widths = Widths(most, min(most, _NARROWEST), steps=1)
            width, widest = widths.least, max(most, bucket(blueprint.reader.max_length))
            while width <= widest:
                _with_widths(verifier, Widths(width, width)).score_pools([_POOL])
                width *= 2
            verifier = _with_widths(verifier, widths)
        if not isinstance(model, TunedTransformer):
            _score_each_count(verifier)
    return verifier


def _with_widths(verifier: TrainedVerifier, widths: Widths) -> TrainedVerifier:
    model: Any = verifier.model
    model.blueprint = dataclasses.replace(model.blueprint, widths=widths)
    if store := getattr(model, "store", None):
        store.blueprint = model.blueprint
    network = dataclasses.replace(verifier._network, graph=split_arrays(model)[0])
    return dataclasses.replace(verifier, _network=network)


def _score_each_count(verifier: TrainedVerifier) -> None:
    model, pool = verifier.model, _POOL
    if isinstance(model, DenseVerifier):
        scores = {name: np.zeros(1) for name in model.columns}
        pool = Pool("warm-up", scores=scores, features=np.zeros((1, len(model.mean))))
    (encoded,) = encode_pools(model, [pool])
    for count in _STACKED_ROWS:
        repeated = Encoded(pool, take(encoded.items, np.zeros(count, np.intp)), np.arange(count))
        verifier._network.score(verifier._weights, [repeated])
