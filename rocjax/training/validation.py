"""Exact accuracy or reward at a budget: what chooses checkpoints and settings."""

import dataclasses
import logging
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rocjax import theory
from rocjax.evaluation.statistics.scaling import doublings, scaling_faults
from rocjax.objectives import Budget
from rocjax.pools.pool import Pool
from rocjax.pools.targets import Target
from rocjax.training.config import Config, target_of
from rocjax.training.loss import Loss, parse_budget
from rocjax.training.runs.folder import target_fields
from rocjax.training.supervision import RewardUnits, has_step_label, varies

log = logging.getLogger(__name__)

Scores = Sequence[NDArray[np.float64]]


def short_pools(sizes: Iterable[int], budget: Budget) -> int:
    """Count the pools with fewer responses than the budget's N, cost or cap."""
    return sum(size < (budget.cap or max(budget.costs)) for size in sizes)


def thresholds(ranking: theory.Ranking, budget: Budget) -> NDArray[np.float64]:
    """For capped RS: the largest threshold within each of the budget's mean costs."""
    assert budget.cap
    return ranking.threshold_for_cost(budget.costs, budget.cap)


def accuracies(ranking: theory.Ranking, budget: Budget) -> NDArray[np.float64]:
    """Return each query's accuracy, averaged over the costs. BoN is without replacement."""
    if budget.rule == "bon":
        return ranking.bon([int(n) for n in budget.costs], replace=False).mean(-1)
    if budget.rule == "rs":
        return ranking.rs(budget.costs).mean(-1)
    assert budget.cap
    return ranking.capped_rs(thresholds(ranking, budget), budget.cap)[0].mean(-1)


@dataclasses.dataclass(frozen=True)
class Validation:
    """What a verifier's scores of the validation pools are measured against.

    Attributes:
        target: The run's target.
        values: Its values in each pool.
        scale: The range of those values, if the target is graded.
        true_labels: Under a proxy target, the labels of the pools that have some, by position. They
            are shown, and choose nothing.
        by_steps: Whether the step labels' loss picks the checkpoint, because the pools offer little
            to select from.
    """

    target: Target
    values: list[NDArray[Any]]
    scale: RewardUnits | None
    true_labels: dict[int, NDArray[Any]]
    by_steps: bool

    @classmethod
    def of(cls, pools: Sequence[Pool], config: Config) -> Self:
        target, values, labels, has_steps = target_of(config), [], {}, False
        for at, pool in enumerate(pools):
            values.append(target.values(pool))
            if target.is_proxy and pool.labels is not None:
                labels[at] = pool.labels
            has_steps = has_steps or (bool(config.step_weight) and has_step_label(pool))
        singles = 2 * sum(len(pool) == 1 for pool in values) >= len(values)
        by_steps = has_steps and not config.select and (singles or not any(map(varies, values)))
        scale = RewardUnits.spanning(values) if target.graded and values else None
        return cls(target, values, scale, labels, by_steps)

    def warn_of_limits(self, loss: Loss) -> None:
        """Say what these pools cannot tell about a checkpoint."""
        if 0 < len(self.true_labels) < len(self.values):
            log.warning(
                "True accuracy is that of the %d of %d validation pools that have labels.",
                len(self.true_labels),
                len(self.values),
            )
        if self.by_steps:
            log.info(
                "The validation pools offer little to select from, so the step labels' loss on "
                "them picks the checkpoint."
            )
            return
        if not any(map(varies, self.values)):
            alike = "equal rewards" if self.target.graded else "one class"
            log.warning(
                "Every validation pool has %s, so the last checkpoint will be chosen.", alike
            )
        message = "%d of %d validation pools are smaller than %s, so cannot show all that it gains."
        for name in dict.fromkeys(head.select for head in loss.heads):
            if short := short_pools(map(len, self.values), parse_budget(name)):
                log.warning(message, short, len(self.values), name)

    def rank(self, scores: Scores) -> theory.Ranking:
        return theory.rank_ragged(scores, self.values, graded=self.target.graded)

    def mean(self, by_query: NDArray[np.float64]) -> float:
        mean = float(by_query.mean())
        return self.scale.rounded(mean) if self.scale else mean

    def record(self, scores: Scores, loss: Loss) -> dict[str, Any]:
        """Return the validation's part of a record, from each pool's `[K, heads]`."""
        heads = {
            head.name: self._of_head([pool[:, index] for pool in scores], head.select)
            for index, head in enumerate(loss.heads)
        }
        mean = float(np.mean([head["accuracy"] for head in heads.values()]))
        return {"val_accuracy": mean, "heads": heads} | target_fields(self.target)

    def _of_head(self, scores: Scores, select: str) -> dict[str, Any]:
        ranking, budget = self.rank(scores), parse_budget(select)
        at_budget = accuracies(ranking, budget)
        found: dict[str, Any] = {"budget": select, "accuracy": self.mean(at_budget)}
        if self.true_labels:
            labelled = [scores[at] for at in self.true_labels]
            by_labels = theory.rank_ragged(labelled, list(self.true_labels.values()))
            found["true_accuracy"] = float(accuracies(by_labels, budget).mean())
        if budget.rule == "crs":
            # A mean cost equal to the cap accepts nothing, and JSON has no infinity.
            levels = thresholds(ranking, budget).tolist()
            found["thresholds"] = [level if math.isfinite(level) else None for level in levels]
        sizes = doublings(int(ranking.size.max()))
        areas = np.nan if ranking.graded else ranking.auroc()
        curve = ranking.bon(sizes, replace=False).mean(0).tolist()
        return found | {
            "bon": dict(zip(map(str, sizes), curve, strict=True)),
            "auroc": None if np.isnan(areas).all() else float(np.nanmean(areas)),
            "spread": float(np.mean([pool.std() for pool in scores])),
            "warnings": scaling_faults(
                ranking,
                math.ceil(max(budget.costs)),
                None if _is_one_n(budget) else (select, at_budget),
                noun=self.target.noun,
                values=self.values if ranking.graded else None,
            ),
        }


def step_loss(outputs: Scores, loss: Loss) -> dict[str, float]:
    """Return a record's mean cross-entropy of a labelled step, unless all those were cut off."""
    totals = np.sum([pool[:, len(loss.heads) :].sum(0) for pool in outputs], axis=0)
    named = dict(zip(loss.auxiliary, totals.tolist(), strict=True))
    count = named["labelled_steps"]
    return {"val_step_loss": named["step_loss"] / count} if count else {}


def _is_one_n(budget: Budget) -> bool:
    return budget.rule == "bon" and len(budget.costs) == 1
