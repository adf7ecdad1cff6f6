"""How one evaluation turns a value for each query into a mean with an interval."""

import dataclasses
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rocjax.evaluation.statistics.simulation import Bools, Ints
from rocjax.support.intervals import (
    UNBOUNDED,
    Interval,
    gap_bounds,
    mean_interval,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Averaging:
    """The seed of the resampling, each row's query if prompts repeat, and any rewards' range."""

    seed: int
    groups: Ints | None = None
    reward_range: tuple[float, float] | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        """What no mean can pass. The rewards of other queries may lie anywhere."""
        return (0.0, 1.0) if self.reward_range is None else UNBOUNDED

    @property
    def unit(self) -> float:
        """The size against which a difference counts as rounding."""
        low, high = self.reward_range or (0.0, 1.0)
        return max(high - low, 1e-2 * max(abs(low), abs(high))) or 1.0

    def mean(self, values: ArrayLike, is_gap: ArrayLike = False) -> Interval:
        """The mean of `[queries, ...]` values. `is_gap` marks the columns that are differences.

        A single query says nothing about others, so it gets the whole range of the target.
        """
        found = mean_interval(values, bounds=self.bounds, seed=self.seed, groups=self.groups)
        if (np.shape(values)[0] if self.groups is None else len(np.unique(self.groups))) > 1:
            return found
        whole = self.reward_range or (0.0, 1.0)
        low, high = (np.where(is_gap, *ends) for ends in zip(gap_bounds(whole), whole, strict=True))
        return Interval(found.mean, np.minimum(low, found.mean), np.maximum(high, found.mean))

    def gap(self, values: ArrayLike) -> Interval:
        """The mean of paired differences."""
        return self.mean(values, is_gap=True)

    def among(self, rows: Bools) -> Self:
        """The same for some of the rows."""
        return self if self.groups is None else dataclasses.replace(self, groups=self.groups[rows])

    def of_shares(self) -> Self:
        """The same for values from 0 to 1, such as accuracies beside rewards."""
        return dataclasses.replace(self, reward_range=None)
