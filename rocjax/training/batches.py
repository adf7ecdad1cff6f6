"""The pools that a loss can learn from, encoded, and the batch that each step takes from them."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.answer_keys import numbered
from rocjax.pools.pool import Pool, pad, take
from rocjax.pools.views import selected
from rocjax.support.errors import InputError
from rocjax.training import schedule
from rocjax.training.config import ResolvedConfig
from rocjax.training.loss import Loss
from rocjax.training.supervision import RewardUnits, has_step_label, targets_only, varies
from rocjax.verifiers.base import MicroBatch, Verifier, bucket
from rocjax.verifiers.execution.encoding import Encoded, encode_pools
from rocjax.verifiers.execution.network import Network, Weights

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
        drawn = list(self.draws(step))
        pools, items, item_of, sources, start = [], [], [], [], 0
        for number, rows in drawn:
            pool, distinct, positions = self.encoded[number]
            positions = positions[rows]
            sources.append(self.starts[number] + positions)
            if len(rows) < len(pool):
                used, positions = np.unique(positions, return_inverse=True)
                distinct = take(distinct, used)
            item_of.append(start + positions)
            start += len(distinct)
            pools.append(pool)
            items.append(distinct)
        width = min(bucket(max(map(len, item_of))), self._widest)
        places, where = pad(item_of, width)

        def column(field: str) -> list[Any]:
            values = (getattr(pool, field) for pool in pools)
            return [
                take(v, rows) for v, (_, rows) in zip(values, drawn, strict=True) if v is not None
            ]

        labels, rewards, answers = map(column, ("labels", "rewards", "answers"))
        # They are numbered anew, so that no number is as large as a pool.
        answers = [numbered(number or None for number in numbers) for numbers in answers]
        return Batch(
            pools,
            items,
            list(self.model.collate_for(items, self.devices)),
            places,
            pad(labels, width)[0] if labels else np.zeros(where.shape, np.int8),
            where,
            pad(sources, width)[0],
            pad(rewards, width)[0].astype(np.float32) if rewards else None,
            pad(answers, width)[0].astype(np.int32) - 1 if answers else None,
        )

    def draws(self, step: int) -> Iterator[tuple[int, NDArray[np.intp]]]:
        """Yield the number of each pool of a step, and the responses that it takes from it."""
        count = len(self.encoded)
        size = min(self.size, count)
        rng = np.random.default_rng([self.seed, 1, step])
        for position in range(step * size, (step + 1) * size):
            epoch, place = divmod(position, count)
            number = int(_order(self.seed, epoch, count)[place])
            yield number, self._draw(rng, self.encoded[number].pool)

    def starting_log_probabilities(
        self, network: Network, weights: Weights, steps: Iterable[int]
    ) -> NDArray[np.float32]:
        """Return `[items, 1]`, which a log-ratio subtracts. An item that no step draws has 0."""
        drawn = np.zeros(self.starts[-1], bool)
        for number, rows in itertools.chain.from_iterable(map(self.draws, steps)):
            drawn[self.starts[number] + self.encoded[number].item_of[rows]] = True
        parts = [
            Encoded(encoded.pool, take(encoded.items, rows), np.arange(len(rows)))
            for encoded, start, end in zip(self.encoded, self.starts, self.starts[1:], strict=False)
            if len(rows := np.flatnonzero(drawn[start:end]))
        ]
        found = np.zeros((len(drawn), 1), np.float32)
        if parts:
            outputs = np.concatenate(network.score(weights, parts, auxiliary=True))
            found[drawn, 0] = outputs[:, network.heads + network.auxiliary.index("log_probability")]
        return found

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


def training_batches(
    model: Verifier, config: ResolvedConfig, loss: Loss, pools: Sequence[Pool], devices: int
) -> tuple[Batches, Batches | None]:
    """Encode the pools that teach something. Return the loss's batches, and any warm-up's."""
    targets = [targets_only(pool, config, answers=loss.needs_answers) for pool in pools]
    if loss.graded:
        targets = list(map(RewardUnits.of(targets).standard, targets))
    teaches = _teaches(loss, config, targets)
    warms_up = loss.is_next_token or schedule.warmup_steps(config) > 0
    used = [
        position
        for position, pool in enumerate(targets)
        if _whole(teaches, pool) or (warms_up and _whole(_has_correct, pool))
    ]
    encoded = with_targets(model, selected(pools, used), selected(targets, used))

    def batches(chosen: list[Encoded], wanted: Teaches) -> Batches:
        sizes = config.batch_size, config.pool_size
        return Batches(model, chosen, *sizes, config.seed, wanted, devices, config.pair_size)

    main = batches([each for each in encoded if _whole(teaches, each.pool)], teaches)
    if not warms_up:
        return main, None
    correct = [(each, np.flatnonzero(each.pool.need("labels"))) for each in encoded]
    warmup = batches([each.take(rows) for each, rows in correct if len(rows)], _has_correct)
    return warmup if loss.is_next_token else main, warmup


def with_targets(model: Verifier, pools: Sequence[Pool], targets: Sequence[Pool]) -> list[Encoded]:
    """Encode the pools, and keep only their targets beside the items."""
    pairs = zip(encode_pools(model, pools), targets, strict=True)
    return [encoded._replace(pool=target) for encoded, target in pairs]


def _whole(teaches: Teaches, pool: Pool) -> bool:
    return teaches(pool, np.arange(len(pool)))


def _has_correct(pool: Pool, rows: NDArray[np.intp]) -> bool:
    return bool(pool.need("labels")[rows].any())


def _teaches(loss: Loss, config: ResolvedConfig, pools: Sequence[Pool]) -> Teaches:
    """Return what tells whether some responses give a gradient. Some pools must."""

    def can_rank(pool: Pool, rows: NDArray[np.intp]) -> bool:
        return varies(pool.need("rewards" if loss.ranks_rewards else "labels")[rows])

    def require(test: Teaches, lack: str) -> None:
        if not any(_whole(test, pool) for pool in pools):
            raise InputError(f"{pools[0].origin} and all other training pools have {lack}.")

    if loss.lm_weight or config.lm_warmup:
        require(
            _has_correct, "no correct response, so the next-token loss has nothing to learn from"
        )
    tests: list[Teaches] = [_has_correct] if loss.lm_weight else []
    if loss.step_weight:
        require(has_step_label, "no step label, so the step labels' loss has nothing to learn from")
        tests.append(has_step_label)
    only_ranks = loss.only_ranks(config)
    if not tests and (only_ranks or any(head.budget == head.select for head in loss.heads)):
        alike = "equal rewards" if loss.ranks_rewards else "one class"
        require(can_rank, f"{alike}, so {config.objective} has nothing to rank")
    if not only_ranks:
        return lambda pool, rows: True
    tests += [can_rank] if loss.trains_heads else []
    return lambda pool, rows: any(test(pool, rows) for test in tests)
