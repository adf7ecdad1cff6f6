"""The starting model's log-probabilities, which a log-ratio subtracts. They are computed once."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from rocjax.training.batches import Batches
from rocjax.verifiers.execution.network import Network, Weights

_POOLS_AT_ONCE = 128


def starting_log_probabilities(
    network: Network, weights: Weights, batches: Batches, steps: Iterable[int]
) -> NDArray[np.float32]:
    """Return `[training items, 1]`. An item that none of `steps` draws is skipped, and has 0."""
    drawn = [np.zeros(len(own.pool), bool) for own in batches.encoded]
    for step in steps:
        for number, rows in batches.draws(step):
            drawn[number][rows] = True
    wanted = [(at, np.flatnonzero(own)) for at, own in enumerate(drawn) if own.any()]
    column = network.heads + network.auxiliary.index("log_probability")
    found = np.zeros((batches.starts[-1], 1), np.float32)
    for start in range(0, len(wanted), _POOLS_AT_ONCE):
        some = wanted[start : start + _POOLS_AT_ONCE]
        parts = [batches.encoded[at].take(rows) for at, rows in some]
        outputs = network.score(weights, parts, auxiliary=True)
        for (at, rows), own in zip(some, outputs, strict=True):
            found[batches.starts[at] + batches.encoded[at].item_of[rows], 0] = own[:, column]
    return found
