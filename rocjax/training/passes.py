"""The order of a step's forward and backward passes, within a budget for their activations.

A pool's loss needs all of its scores, and a micro-batch's backward pass needs the loss of every
pool that has a response in it. So a step goes in rounds, each of which finishes some pools.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Pools that keep less than this between them share a round, which saves calls of the loss.
_SMALL_ROUND_BYTES = 128 * 2**20


class Round(NamedTuple):
    """Score the micro-batches `forward`, take the loss of `pools`, then go through `backward`."""

    forward: range
    pools: NDArray[np.bool_]
    backward: list[int]


def plan_passes(
    members: NDArray[np.bool_], sizes: Sequence[int], budget: float, *, coupled: bool
) -> tuple[list[Round], set[int]]:
    """Return the rounds, and the micro-batches that keep their activations.

    Args:
        members: `[micro-batches, pools]`, whether a pool has a response in a micro-batch.
        sizes: The bytes that each micro-batch would keep.
        budget: The most bytes that are kept at once. One micro-batch is kept whatever its size,
            because its backward pass needs that memory anyway.
        coupled: Whether one pool's gradient depends on the scores of others.
    """
    count = len(members)
    ends = count - np.argmax(members[::-1], axis=0)  # of each pool's micro-batches
    if coupled:
        ends[:] = count
    ready = (members * ends).max(axis=1)  # the end after which each can go backward
    stops = sorted({*ends.tolist(), count})
    rounds: list[Round] = []
    kept: set[int] = set()
    waiting: list[int] = []
    start = 0
    for earlier, stop, later in zip([0, *stops], stops, [*stops[1:], None], strict=False):
        for index in range(earlier, stop):
            held = [sizes[i] for i in waiting if i in kept]
            if not held or sum(held) + sizes[index] <= budget:
                kept.add(index)
            waiting.append(index)
        needed = sum(sizes[i] for i in waiting) + sum(sizes[stop:later])
        if later is None or needed > min(budget, _SMALL_ROUND_BYTES):
            # Those that were kept go first, and leave their memory to those that are run again.
            done = sorted((i for i in waiting if ready[i] <= stop), key=lambda i: i not in kept)
            rounds.append(Round(range(start, stop), (start < ends) & (ends <= stop), done))
            waiting, start = [i for i in waiting if ready[i] > stop], stop
    return rounds, kept
