"""How an evaluation or a plan averages over seeds and queries, with an interval."""

import dataclasses
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rocjax.support.intervals import UNBOUNDED, Interval, paired_seeds_interval, seeds_interval


@dataclasses.dataclass(frozen=True, eq=False)
class Averaging:
    """The seed of the resampling, each row's query if prompts repeat, and any rewards' range."""

    seed: int
    groups: NDArray[np.intp] | None = None
    reward_range: tuple[float, float] | None = None

    @property
    def unit(self) -> float:
        """The size against which a difference counts as rounding."""
        low, high = self.reward_range or (0.0, 1.0)
        return max(high - low, 1e-2 * max(abs(low), abs(high))) or 1.0

    def mean(self, values: ArrayLike) -> Interval:
        """The mean of `[seeds, queries, ...]` values."""
        bounds = self._bounds(np.shape(values)[1])
        return seeds_interval(values, bounds=bounds, seed=self.seed, groups=self.groups)

    def gap(self, first: ArrayLike, second: ArrayLike) -> Interval:
        """The mean of one such array minus another."""
        bounds, groups = self._bounds(np.shape(first)[1]), self.groups
        return paired_seeds_interval(first, second, bounds=bounds, seed=self.seed, groups=groups)

    def _bounds(self, rows: int) -> tuple[float, float]:
        """Other queries' rewards may lie anywhere, but a single query gets the range it shows."""
        if self.reward_range is None:
            return 0.0, 1.0
        queries = rows if self.groups is None else len(np.unique(self.groups))
        return self.reward_range if queries == 1 else UNBOUNDED

    def among(self, rows: NDArray[np.bool_]) -> Self:
        """The same for some of the rows."""
        return self if self.groups is None else dataclasses.replace(self, groups=self.groups[rows])

    def of_shares(self) -> Self:
        """The same for values from 0 to 1, such as accuracies beside rewards."""
        return dataclasses.replace(self, reward_range=None)
