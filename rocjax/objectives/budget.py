"""A selection rule with the costs that matter, written `bon:16`, `rs:2-64` or `crs:4/25`."""

import dataclasses
import math
import re
from typing import Literal, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rocjax.objectives import bon, capped, rs
from rocjax.objectives.inputs import (
    Labels,
    MaskedScores,
    PerPool,
    Rewards,
    Scores,
    Where,
    check,
    prepare,
    prepare_graded,
)

Rule = Literal["bon", "rs", "crs"]

_NUMBER = r"(\d{1,9}(?:\.\d+)?)"
_SYNTAX = re.compile(rf"(bon|rs|crs):{_NUMBER}(?:-{_NUMBER})?(?:/(\d{{1,9}}))?")


@dataclasses.dataclass(frozen=True)
class Budget:
    """A selection rule at one cost, or an equal mixture of several.

    Attributes:
        rule: Best-of-N, rejection sampling with a threshold for each query, or capped rejection
            sampling with one threshold for all.
        costs: The values of N, or the mean numbers of draws.
        cap: The most draws, for `crs`.
    """

    rule: Rule
    costs: tuple[float, ...]
    cap: int | None = None

    def __post_init__(self) -> None:
        if self.rule not in ("bon", "rs", "crs") or not self.costs:
            raise ValueError("a budget needs a rule (bon, rs or crs) and at least one cost")
        for cost in self.costs:
            check("N" if self.rule == "bon" else "a cost", cost, least=1, whole=self.rule == "bon")
        if (self.cap is None) == (self.rule == "crs"):
            raise ValueError("crs needs a cap, as in crs:4/25, and the other rules take none")
        if self.cap is not None and max(self.costs) > self.cap:
            raise ValueError(f"a mean cost of {max(self.costs):g} is above the cap of {self.cap}")

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a budget. A range is its two ends and the doublings between them.

        Args:
            text: Such as `bon:16`, `rs:8`, `crs:4/25` or `bon:2-64`.

        Returns:
            The rule, with its costs and any cap.

        >>> Budget.parse("bon:2-24").costs
        (2.0, 4.0, 8.0, 16.0, 24.0)
        """
        match = _SYNTAX.fullmatch(text.strip())
        if not match:
            raise ValueError("write a budget like bon:16, rs:8, crs:4/25 or bon:2-64")
        low, high = float(match[2]), float(match[3] or match[2])
        if not 1 <= low <= high:
            raise ValueError("costs start at 1, and a range goes from low to high")
        costs = [low * 2**i for i in range(math.ceil(math.log2(high / low)))]
        return cls(match[1], (*costs, high), int(match[4]) if match[4] else None)  # type: ignore[arg-type]

    def smooth_accuracy(
        self,
        scores: Scores,
        labels: Labels,
        *,
        temperature: ArrayLike = 1.0,
        where: Where | None = None,
        replace: bool = True,
    ) -> PerPool:
        """Return each pool's smooth accuracy, averaged over the costs.

        For `crs`, all the pools of one call share the threshold that gives their mean cost.

        Args:
            scores: `[..., K]`, with one pool along the last axis. Higher is better.
            labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
            temperature: The scale of the logistic noise, in the units of the scores.
            where: `[..., K]`, false for padding. By default every response counts.
            replace: Whether `bon` draws with replacement.

        Returns:
            `[...]`, each pool's accuracy.
        """
        return self._value(prepare(scores, labels, where), temperature, replace)

    def smooth_reward(
        self,
        scores: Scores,
        rewards: Rewards,
        *,
        temperature: ArrayLike = 1.0,
        where: Where | None = None,
        replace: bool = True,
    ) -> PerPool:
        """Return each pool's smooth expected reward, averaged over the costs.

        It equals `smooth_accuracy` for rewards of 0 and 1.

        Args:
            scores: `[..., K]`, with one pool along the last axis. Higher is better.
            rewards: `[..., K]`, finite numbers. Higher is better. They have no gradient.
            temperature: The scale of the logistic noise, in the units of the scores.
            where: `[..., K]`, false for padding. By default every response counts.
            replace: Whether `bon` draws with replacement.

        Returns:
            `[...]`, each pool's expected reward.
        """
        pools, scale = prepare_graded(scores, rewards, where)
        return scale.reward(self._value(pools, temperature, replace))

    def _value(self, pools: MaskedScores, temperature: ArrayLike, replace: bool) -> Array:
        if not replace and self.rule != "bon":
            raise ValueError(f"only bon can draw without replacement, and this is {self.rule}")
        check("temperature", temperature)
        costs = jnp.asarray(self.costs, pools.scores.dtype)
        if self.rule == "bon":
            return bon.mean_over_ns(pools, costs, temperature, replace=replace)

        def at(cost: Array) -> Array:
            if self.rule == "rs":
                return rs.at_cost(pools, cost, temperature)
            threshold = capped.threshold_for_cost(pools, cost, self.cap, temperature)
            return capped.at_threshold(pools, threshold, self.cap, temperature)[0]

        return at(costs[0]) if len(costs) == 1 else jax.lax.map(at, costs).mean(0)
