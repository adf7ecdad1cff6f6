"""The batch that each step takes from the encoded pools."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.answer_keys import numbered
from rocjax.pools.pool import Pool, pad, take
from rocjax.verifiers.base import MicroBatch, Verifier, bucket
from rocjax.verifiers.execution.encoding import Encoded

Teaches = Callable[[Pool, NDArray[np.intp]], bool]
"""Whether the loss can learn anything from these responses of a pool."""


@dataclasses.dataclass(frozen=True)
class Batch:
    """The pools of one step.

    Attributes:
        pools: For error messages.
        items: Each pool's distinct items.
        micro_batches: All those items, collated.
        item_of: `[pools, K]`, each response's position among all the items.
        labels: `[pools, K]`, all 0 if the target is graded and has no threshold.
        where: `[pools, K]`, false for padding.
        sources: `[pools, K]`, each response's position among the items of all training pools.
        rewards: `[pools, K]` standard rewards, if the target is graded.
        answers: `[pools, K]` numbers as `Objective` describes them, if the loss needs them.
    """

    pools: list[Pool]
    items: list[Any]
    micro_batches: list[MicroBatch]
    item_of: NDArray[np.intp]
    labels: NDArray[np.int8]
    where: NDArray[np.bool_]
    sources: NDArray[np.intp]
    rewards: NDArray[np.float32] | None = None
    answers: NDArray[np.int32] | None = None


@dataclasses.dataclass(frozen=True)
class Batches:
    """The batch of any step, from the seed alone: so a resumed run sees the same data.

    The pools are those of `targets_only`, with any rewards standardised. The loss groups neighbours
    in a pool with over `pair_size` responses, so such a pool is shuffled.
    """

    model: Verifier
    encoded: Sequence[Encoded]
    size: int
    pool_size: int | None
    seed: int
    teaches: Teaches
    devices: int = 1
    pair_size: int | None = None

    def __getitem__(self, step: int) -> Batch:
        pools, items, item_of, labels, rewards, sources, start = [], [], [], [], [], [], 0
        answers = []
        for number, rows in self.draws(step):
            pool, own, positions = self.encoded[number]
            positions = positions[rows]
            sources.append(self.starts[number] + positions)
            if len(rows) < len(pool):
                used, positions = np.unique(positions, return_inverse=True)
                own = take(own, used)
            pools.append(pool)
            items.append(own)
            item_of.append(start + positions)
            labels.append(
                np.zeros(len(rows), np.int8) if pool.labels is None else pool.labels[rows]
            )
            if pool.rewards is not None:
                rewards.append(pool.rewards[rows].astype(np.float32))
            if pool.answers is not None:
                answers.append(numbered(pool.answers[row] or None for row in rows))
            start += len(own)
        width = min(bucket(max(map(len, labels))), self._widest)
        padded, where = pad(labels, width)
        micro_batches = list(self.model.collate_for(items, self.devices))
        places, origins = pad(item_of, width)[0], pad(sources, width)[0]
        graded = pad(rewards, width)[0] if rewards else None
        numbers = pad(answers, width)[0].astype(np.int32) - 1 if answers else None
        return Batch(pools, items, micro_batches, places, padded, where, origins, graded, numbers)

    def draws(self, step: int) -> Iterator[tuple[int, NDArray[np.intp]]]:
        """Yield the number of each pool of a step, and the responses that it takes from it."""
        count = len(self.encoded)
        size = min(self.size, count)
        rng = np.random.default_rng([self.seed, 1, step])
        for position in range(step * size, (step + 1) * size):
            epoch, place = divmod(position, count)
            number = int(_order(self.seed, epoch, count)[place])
            yield number, self._draw(rng, self.encoded[number].pool)

    @functools.cached_property
    def starts(self) -> NDArray[np.intp]:
        """Where each pool's items begin among those of all pools, and then their total."""
        return np.cumsum([0, *(len(encoded.items) for encoded in self.encoded)])

    @functools.cached_property
    def _widest(self) -> int:
        widest = max(len(encoded.pool) for encoded in self.encoded)
        return min(widest, self.pool_size or widest)

    def _draw(self, rng: np.random.Generator, pool: Pool) -> NDArray[np.intp]:
        """Draw without replacement, and again if the loss could learn nothing from the draw."""
        size = len(pool)
        if size <= (self.pool_size or size):
            return np.arange(size) if size <= (self.pair_size or size) else rng.permutation(size)
        while True:
            rows = np.asarray(rng.choice(size, self.pool_size, replace=False))
            if self.teaches(pool, rows):
                return rows


@functools.lru_cache(maxsize=4)
def _order(seed: int, epoch: int, count: int) -> NDArray[np.intp]:
    return np.random.default_rng([seed, 0, epoch]).permutation(count)
