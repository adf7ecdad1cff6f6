"""From finished jobs to the rows of a result."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from rocjax import theory
from rocjax.evaluation import SweepResult, SweepRow
from rocjax.pools import Pool
from rocjax.pools.targets import Target
from rocjax.pools.views import chained, selected
from rocjax.training.loss import parse_budget
from rocjax.training.sweeps.grid import Arm
from rocjax.training.sweeps.plan import ArmJobs, SweepPlan
from rocjax.training.validation import accuracies, short_pools


def gather(
    plan: SweepPlan, arms: Sequence[tuple[Arm, ArmJobs]], notes: list[str], *, lazy: bool
) -> SweepResult:
    """Measure the chosen runs on the held-out pools, which stay a view if they are `lazy`."""
    budgets, target = plan.budgets, plan.reported
    pools = chained(*(test for _, test in plan.folds))
    pools = pools if lazy else list(pools)

    def rows_on(target: Target) -> list[SweepRow]:
        folds = [_FoldTarget(test, target) for _, test in plan.folds]
        return [row for arm, jobs in arms for row in _rows(arm, jobs, budgets, folds)]

    rows, on_labels, sizes = rows_on(target), None, list(map(len, pools))
    if target.is_proxy and (labelled := np.flatnonzero([p.labels is not None for p in pools])).size:
        on_labels = SweepResult(budgets, rows_on(Target()), selected(pools, labelled))
    notes = notes + [
        f"{short} of {len(pools)} held-out pools are smaller than {budget}, so cannot show all "
        "that it gains."
        for budget in budgets
        if (short := short_pools(sizes, parse_budget(budget)))
    ]
    for row in rows:
        if untrained := sorted({c["budget"] for c in row.choices if c["step"] == 0}):
            notes.append(
                f"{row.name} at {', '.join(untrained)}: in some runs no step beat the starting "
                "weights on validation, so those are reported."
            )
    if plan.grid.start:
        notes.append("All runs branch from one start, so the intervals leave out its variation.")
    if len(plan.targets) > 1:
        notes.append(
            f"Each row is trained and chosen on its own target. The report uses {target.name}."
        )
    thresholds = {config.reward_threshold for arm, _ in arms for config in arm.configs}
    threshold = thresholds.pop() if len(thresholds) == 1 and target.graded else None
    return SweepResult(
        budgets, rows, pools, notes, target, on_labels, plan.largest_budget, threshold
    )


class _FoldTarget:
    """A target's values in one fold. Beside a proxy target, only the pools with labels count."""

    def __init__(self, pools: Sequence[Pool], target: Target) -> None:
        counts = [target.kind != "labels" or pool.labels is not None for pool in pools]
        self.values = [target.values(pool) for pool in selected(pools, np.flatnonzero(counts))]
        self.counted = np.repeat(counts, list(map(len, pools)))
        self.graded = target.graded

    def by_query(self, scores: NDArray[np.float32], budget: str) -> NDArray[np.float64]:
        """Return each query's result, from the counted responses' scores end to end."""
        if not self.values:
            return np.zeros(0)
        by_pool = np.split(scores, np.cumsum([*map(len, self.values)])[:-1])
        ranking = theory.rank_ragged(by_pool, self.values, graded=self.graded)
        return accuracies(ranking, parse_budget(budget))


def _rows(
    arm: Arm, jobs: ArmJobs, budgets: Sequence[str], folds: Sequence[_FoldTarget]
) -> Iterator[SweepRow]:
    """For each head and fold, take the tuned settings with the best mean validation accuracy."""
    results = [[[job.result() for job in fold] for fold in tuned] for tuned in jobs]
    criteria = np.array([[[r.validation for r in fold] for fold in tuned] for tuned in results])
    winners = criteria.mean(axis=2).argmax(axis=0)  # [folds, heads, budgets]
    heads = jobs[0][0][0].loss.heads
    for index, head in enumerate(heads):
        accuracy, scores, choices = [], [], []
        for column, budget in enumerate(budgets):
            by_fold, flat = [], []
            for fold, winner in enumerate(winners[:, index, column]):
                held_out, seeds = folds[fold], results[winner][fold]
                flat.append([r.scores_for(index, column)[held_out.counted] for r in seeds])
                by_fold.append([held_out.by_query(seed, budget) for seed in flat[-1]])
                choices += [
                    {"budget": budget, "fold": fold, "seed": job.config.seed}
                    | {"run": job.run.folder.name, **job.tuned}
                    | {"step": int(result.steps[index, column])}
                    | {"validation": float(result.validation[index, column])}
                    for job, result in zip(jobs[winner][fold], seeds, strict=True)
                ]
            accuracy.append(np.concatenate(by_fold, axis=1))
            scores.append(np.concatenate(flat, axis=1))
        yield SweepRow(
            objective=head.name + (f" in {arm.configs[0].objective}" if len(heads) > 1 else ""),
            variant=arm.variant,
            setting=arm.setting,
            is_baseline=head.budget is None,
            accuracy=np.stack(accuracy, axis=-1),
            scores=np.stack(scores, axis=-1),
            choices=choices,
            reads=sorted({name for tuned in jobs for name in tuned[0][0].config.columns or ()}),
        )
