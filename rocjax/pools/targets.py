"""The target: what a verifier is trained to pick, and what a report measures."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.answer_keys import NO_ANSWER, numbered, vote_key
from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError, suggest

TARGET_HELP = (
    "what makes a response good: labels, rewards, majority (it has the pool's most frequent "
    "answer), or a score column as NAME or score.NAME (default: labels, or else rewards)"
)

_LARGEST_REWARD = 1e100  # so that sums of squares stay finite
_OUTLIER_FACTOR = 500


@dataclasses.dataclass(frozen=True)
class Target:
    """One number for each response, whose mean over the selected responses is to be high.

    Attributes:
        kind: Where the numbers come from.
        column: For the kind `score`, the score column.
    """

    kind: Literal["labels", "rewards", "majority", "score"] = "labels"
    column: str | None = None

    @classmethod
    def of(cls, pools: Sequence[Pool], name: str | None = None) -> "Target":
        """Read `--target-from`. The default is labels, or rewards if no pool has labels."""
        if name is None:
            graded = not any(pool.labels is not None for pool in pools) and any(
                pool.rewards is not None for pool in pools
            )
            return cls("rewards" if graded else "labels")
        if name in ("labels", "rewards", "majority"):
            return cls(name)  # type: ignore[arg-type]
        columns = pools[0].scores if len(pools) else {}
        column = name if name in columns else name.removeprefix("score.")
        if len(pools) and column not in columns:
            raise InputError(
                f"{pools[0].origin}: there is no target {name!r}. "
                + suggest(name, ["labels", "rewards", "majority", *columns])
            )
        return cls("score", column)

    @property
    def name(self) -> str:
        """The spelling that `of` reads back, whatever the column is called."""
        return f"score.{self.column}" if self.kind == "score" else self.kind

    @property
    def graded(self) -> bool:
        """Whether the values are real numbers. Otherwise they are 0 or 1."""
        return self.kind in ("rewards", "score")

    @property
    def is_proxy(self) -> bool:
        """Whether figures measure agreement with another judge, and not true quality."""
        return self.kind in ("majority", "score")

    @property
    def noun(self) -> str:
        """What tables and figures call the mean value of the selected responses."""
        return {"labels": "accuracy", "majority": "agreement"}.get(self.kind, "reward")

    def values(self, pool: Pool) -> NDArray[Any]:
        """Return `[K]` values: float64 if they are graded, and otherwise int8."""
        if self.kind == "score":
            return pool.column(self.column or "")
        if self.kind == "majority":
            return _agrees_with_majority(pool)
        return pool.need(self.kind)


def proxy_note(target: Target) -> str:
    """The sentence that goes with any figure under a proxy target."""
    judge = f"the score column {target.column}" if target.column else "each pool's majority answer"
    figures = "reward figures" if target.graded else "figures"
    return f"The {figures} measure agreement with {judge}, and not true accuracy."


def number_format(span: float) -> str:
    """The format of means that lie within this span: three decimals, or more for small rewards."""
    return f".{3 - math.floor(math.log10(span))}f" if 0 < span < 0.1 else ".3f"


def check_rewards(pools: Sequence[Pool], target: Target) -> None:
    """Stop at a reward so far from the others that every mean would only count such rewards.

    That is how a code for a failure looks, such as −1e9. Its distance from the middle reward is at
    least 500, and 500 times that of any nearer reward. A long tail has no such gap.
    """
    if not target.graded or not len(pools):
        return
    levels = np.unique(np.concatenate([target.values(pool) for pool in pools]))
    middle, limit = 0.0, _LARGEST_REWARD
    if len(levels) and np.abs(levels).max() <= limit:
        middle = np.median(levels)
        distances = np.sort(np.abs(levels - middle))[(len(levels) - 1) // 2 :]
        gaps = distances[1:] > _OUTLIER_FACTOR * np.maximum(distances[:-1], 1)
        if not gaps.any():
            return
        limit = distances[gaps.argmax()]
    for pool in pools:
        values = target.values(pool)
        if (far := np.flatnonzero(np.abs(values - middle) > limit)).size:
            raise InputError(
                f"{pool.origin}: {target.name}[{far[0]}] is {values[far[0]]:g}, an outlier that "
                "would decide every mean. If it marks a failure, give it the lowest real reward, "
                "or make it null and pass --skip-incomplete. Otherwise clip or rescale the rewards."
            )


def _agrees_with_majority(pool: Pool) -> NDArray[np.int8]:
    """Every answer that ties for the most votes agrees. A response with no answer does not."""
    numbers = numbered(map(vote_key, pool.need("answers")))
    votes = np.bincount(numbers, minlength=1)
    votes[NO_ANSWER] = 0
    return ((numbers != NO_ANSWER) & (votes[numbers] == votes.max())).astype(np.int8)
