"""From finished jobs to the rows of a report."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rocjax import theory
from rocjax.evaluation import SweepRow
from rocjax.pools.pool import Pool
from rocjax.pools.targets import Target
from rocjax.training.loss import Loss, parse_budget
from rocjax.training.sweeps.grid import Arm, Sweep
from rocjax.training.sweeps.job import Job
from rocjax.training.validation import accuracies


class HeldOut(NamedTuple):
    """One fold's pools, as a report measures them.

    Attributes:
        values: The target's values in each pool that counts.
        counted: For each response of the fold, whether its pool counts.
        graded: Whether the values are rewards.
    """

    values: list[NDArray[Any]]
    counted: NDArray[np.bool_]
    graded: bool

    @classmethod
    def of(cls, pools: Sequence[Pool], target: Target) -> "HeldOut":
        """Beside a proxy target, only some pools may have labels. The others do not count."""
        values, counted = [], []
        for pool in pools:
            counts = target.kind != "labels" or pool.labels is not None
            values += [target.values(pool)] if counts else []
            counted.append(np.full(len(pool), counts))
        return cls(values, np.concatenate(counted), target.graded)

    def by_query(self, scores: NDArray[np.float32], budget: str) -> NDArray[np.float64]:
        """Return each query's result, from the counted responses' scores end to end."""
        if not self.values:
            return np.zeros(0)
        by_pool = np.split(scores, np.cumsum([*map(len, self.values)])[:-1])
        ranking = theory.rank_ragged(by_pool, self.values, graded=self.graded)
        return accuracies(ranking, parse_budget(budget))


def rows_of(
    arm: Arm,
    jobs: list[list[list[Job]]],
    grid: Sweep,
    budgets: Sequence[str],
    folds: Sequence[HeldOut],
) -> Iterator[SweepRow]:
    """For each head and fold, take the tuned settings with the best mean validation accuracy."""
    outcomes = [[[job.outcome() for job in fold] for fold in tuned] for tuned in jobs]
    criteria = np.array([[[o.validation for o in fold] for fold in tuned] for tuned in outcomes])
    winners = criteria.mean(axis=2).argmax(axis=0)  # [folds, heads, budgets]
    heads = Loss.of(arm.configs[0]).heads
    for index, head in enumerate(heads):
        accuracy, scores, choices = [], [], []
        for column, budget in enumerate(budgets):
            by_fold, flat = [], []
            for fold, winner in enumerate(winners[:, index, column]):
                held_out, own = folds[fold], outcomes[winner][fold]
                flat.append([o.scores_for(index, column)[held_out.counted] for o in own])
                by_fold.append([held_out.by_query(seed, budget) for seed in flat[-1]])
                choices += [
                    {"budget": budget, "fold": fold, "seed": job.config.seed, "run": job.name}
                    | {key: getattr(job.config, key) for key in grid.tune}
                    | {"step": int(outcome.steps[index, column])}
                    | {"validation": float(outcome.validation[index, column])}
                    for job, outcome in zip(jobs[winner][fold], own, strict=True)
                ]
            accuracy.append(np.concatenate(by_fold, axis=1))
            scores.append(np.concatenate(flat, axis=1))
        yield SweepRow(
            objective=head.name
            if len(heads) == 1
            else f"{head.name} in {arm.configs[0].objective}",
            variant=arm.variant,
            setting=arm.setting,
            is_baseline=head.budget is None,
            accuracy=np.stack(accuracy, axis=-1),
            scores=np.stack(scores, axis=-1),
            choices=choices,
        )
