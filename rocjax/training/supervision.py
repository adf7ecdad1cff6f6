"""The numbers that a run learns from: its target's values, and the step labels."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.answer_keys import numbered, vote_key
from rocjax.pools.pool import Pool
from rocjax.training.config import Config, target_of

_DIGITS = 10  # of the rewards' span, beyond which two of them differ only by rounding


def targets_only(pool: Pool, config: Config, *, answers: bool = False) -> Pool:
    """Return the pool as the loss sees it, with no text and nothing but the target.

    It has `rewards` if the target is graded, and `labels` if it is not or `reward_threshold` makes
    some. So under another target, the pool's own labels cannot reach training. With `answers`, it
    has those too, as numbers.
    """
    target, threshold = target_of(config), config.reward_threshold
    values = target.values(pool)
    labels = values if not target.graded else None if threshold is None else values >= threshold
    return Pool(
        pool.id,
        source=pool.source,
        answers=numbered(map(vote_key, pool.need("answers"))).tolist() if answers else None,
        labels=None if labels is None else labels.astype(np.int8),
        rewards=values if target.graded else None,
        step_labels=pool.step_labels if config.step_weight else None,
    )


def has_step_label(pool: Pool, rows: Iterable[int] | None = None) -> bool:
    """Whether a step of these responses, by default of any, has a label."""
    if (labels := pool.step_labels) is None:
        return False
    chosen = range(len(labels)) if rows is None else rows
    return any(label is not None for row in chosen for label in labels[row])


def varies(values: NDArray[np.generic]) -> bool:
    """Whether there is anything to rank."""
    return bool((values != values[0]).any())


@dataclasses.dataclass(frozen=True)
class RewardUnits:
    """The map to standard rewards, which a shift or a positive factor of the rewards leaves alone.

    Standard rewards have mean 0, and two unequal ones in a pool differ by 1 on average. Labels
    differ by 1 too, so the recipe's weights suit rewards as they suit labels.

    Attributes:
        low: The lowest reward.
        span: The highest less the lowest.
        centre: The mean reward, as a share of the span.
        unit: The mean gap, as a share of the span.
    """

    low: float
    span: float
    centre: float = 0.0
    unit: float = 1.0

    @classmethod
    def spanning(cls, rewards: Sequence[NDArray[np.float64]]) -> Self:
        low, high = float(min(map(np.min, rewards))), float(max(map(np.max, rewards)))
        return cls(low, high - low or 1.0)

    @classmethod
    def of(cls, pools: Sequence[Pool]) -> Self:
        rewards = [pool.need("rewards") for pool in pools]
        bounds = cls.spanning(rewards)
        shares = [bounds._shares(values) for values in rewards]
        means = np.array([values.mean() for values in shares])
        # Regression can still learn from the gaps between pools, if there is none within them.
        gaps = [_mean_gap(values) for values in shares if varies(values)]
        unit = np.mean(gaps) if gaps else _mean_gap(means) if varies(means) else 1
        return dataclasses.replace(bounds, centre=float(means.mean()), unit=float(unit))

    def standard(self, pool: Pool) -> Pool:
        rewards = (self._shares(pool.need("rewards")) - self.centre) / self.unit
        return dataclasses.replace(pool, rewards=rewards)

    def rounded(self, reward: float) -> float:
        """Round a mean reward, so that two checkpoints tie or not whatever the rewards' units."""
        return self.low + self.span * float(self._shares(reward))

    def _shares(self, rewards: Any) -> Any:
        return np.round((rewards - self.low) / self.span, _DIGITS)


def _mean_gap(rewards: NDArray[np.float64]) -> float:
    """The mean of |a − b| over the pairs with a ≠ b, without forming the pairs."""
    levels, counts = np.unique(rewards, return_counts=True)
    below, size = np.cumsum(counts)[:-1], len(rewards)
    pairs = (size**2 - (counts**2).sum()) / 2
    return float(np.diff(levels) @ (below * (size - below) / pairs))
