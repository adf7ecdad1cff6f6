"""The responses that a sampled backward pass goes through."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.pool import take


def sample_cotangents(
    cotangents: NDArray[np.float32], share: float, rng: np.random.Generator
) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
    """Choose a share of the items by the size of their cotangents, and reweight them to no bias.

    An item's chance is min(1, c · size), with c such that the chances add up to the share.
    """
    sizes = np.abs(cotangents, dtype=np.float64).sum(-1)
    count = min(int(np.ceil(share * len(sizes))), int(np.count_nonzero(sizes)))
    if not count:
        return np.zeros(1, np.intp), cotangents[:1]
    # With the j largest certain, c = (count − j) / (sum of the rest); the right j maximises that.
    rests = np.cumsum(np.sort(sizes))[::-1][:count]
    chances = np.minimum(1, sizes * ((count - np.arange(count)) / rests).max())
    # Systematic sampling: each item has its chance, and the number chosen does not vary.
    marks = np.floor(np.cumsum(chances) + rng.random())
    chosen = np.flatnonzero(np.diff(marks, prepend=0))
    return chosen, (cotangents[chosen] / chances[chosen, None]).astype(np.float32)


def subset(items: list[Any], chosen: NDArray[np.intp]) -> list[Any]:
    """Take the chosen positions from the pools' items, counted end to end."""
    starts = np.cumsum([0, *map(len, items)])
    parts = np.split(chosen, np.searchsorted(chosen, starts[1:-1]))
    pools = zip(items, parts, starts[:-1], strict=True)
    return [take(pool, rows - start) for pool, rows, start in pools if len(rows)]
