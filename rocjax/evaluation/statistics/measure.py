"""Measure every verifier with every method at every budget.

A score column is a run. It is measured query by query, and a row is the mean of one or more runs.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import rocjax
from rocjax.evaluation.statistics import comparisons, failures, methods, prediction, results
from rocjax.evaluation.statistics.comparisons import Comparisons, Peak
from rocjax.evaluation.statistics.deployment import deployment
from rocjax.evaluation.statistics.findings import check_data, check_scaling, usable_verifiers
from rocjax.evaluation.statistics.groups import group_pools, members
from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.methods import METHODS, PerQuery, Point
from rocjax.evaluation.statistics.queries import flatten_pools, rank_labels, rank_pools
from rocjax.evaluation.statistics.results import Settings, Statistics, VerifierStatistics
from rocjax.evaluation.statistics.simulation import Floats
from rocjax.evaluation.statistics.steps import Combination, step_statistics
from rocjax.evaluation.statistics.thresholds import FixedThreshold, fixed_thresholds
from rocjax.pools.splits import query_groups
from rocjax.selection.answers import find_answers, looks_curated
from rocjax.selection.costs import Costs
from rocjax.selection.planner import vote_leak
from rocjax.support.averaging import Averaging
from rocjax.theory import rank_ragged

Rows = Mapping[str, Sequence[str]]
"""The runs of each row, by the row's name."""


def measure(
    pools: MeasuredPools,
    names: Sequence[str],
    settings: Settings,
    costs: Costs,
    steps: Mapping[str, Combination],
    rules: bool = True,
) -> Statistics:
    """The statistics of the score columns `names`. With `rules`, also which rule to deploy."""
    grouped = {field: members(pools, field) for field in settings.by or ()}
    findings = check_data(pools, names, settings.target)
    usable, reward_range = usable_verifiers(names, findings), None
    findings += check_scaling(pools, usable, settings.budgets[-1], settings.target)
    if pools[0].graded:
        values = np.concatenate([pool.values for pool in pools])
        reward_range = float(values.min()), float(values.max())
    # A quota shows in the true labels, whatever the target is.
    curated = looks_curated([pool.true_labels for pool in pools])

    def statistics(part: MeasuredPools) -> Statistics:
        """All pools settle the prices, the usable verifiers and the range for each part of them."""
        priced = dataclasses.replace(Costs.of(part, [], costs.unit), prices=costs.prices)
        measurement = _Measurement(part, settings, reward_range)
        return measurement.all(names, usable, priced if rules else None, steps, curated)

    groups = {
        field: {value: statistics(group_pools(pools, group)) for value, group in by_value.items()}
        for field, by_value in grouped.items()
    }
    return dataclasses.replace(statistics(pools), findings=findings or None, groups=groups or None)


class _Run(NamedTuple):
    """One score column's results on each query."""

    methods: list[PerQuery]
    fixed_thresholds: list[FixedThreshold]
    predictions: prediction.Predictions


class _Measurement:
    """The pools of a data set or of one group, and how their queries are averaged."""

    def __init__(
        self, pools: MeasuredPools, settings: Settings, reward_range: tuple[float, float] | None
    ) -> None:
        self.pools, self.settings, self.budgets = pools, settings, settings.budgets
        self.averaging = Averaging(settings.seed, query_groups(pools), reward_range)
        self.answers = find_answers(pools)

    def all(
        self,
        names: Sequence[str],
        usable: Sequence[str],
        costs: Costs | None,
        steps: Mapping[str, Combination],
        curated: bool,
    ) -> Statistics:
        pools, settings, target = self.pools, self.settings, self.settings.target
        merged = set(itertools.chain(*(settings.seeds_of or {}).values()))
        rows = (settings.seeds_of or {}) | {name: [name] for name in names if name not in merged}
        verifiers, compared, seeds = self.verifiers(names, rows)
        deployed = true_accuracy = above_threshold = None
        voted = None if vote_leak(target, curated=curated) else self.answers
        if costs is not None and (usable or not names):
            deployed = deployment(pools, usable, voted, costs, self.budgets, settings.seed)
        data, majority = self.summary(curated), None
        if (supported := [budget.n for budget in data.budgets if budget.supported]) and voted:
            majority = failures.majority_vote(pools, voted, supported, self.averaging)
        plateaus = failures.plateaus(pools, rows, supported, self.averaging) if supported else None
        if target.kind != "labels":
            true_accuracy = self.accuracies(rows, [pool.true_labels for pool in pools])
        if target.graded:
            above_threshold = self.accuracies(rows, [pool.labels for pool in pools])
        stepped = {
            name: step_statistics(pools, name, combination, settings.step_threshold, self.averaging)
            for name, combination in steps.items()
        }
        return Statistics(
            format_version=results.FORMAT_VERSION,
            rocjax_version=rocjax.__version__,
            settings=settings,
            data=data,
            oracles={key: method.oracle for key, method in METHODS.items() if method.oracle},
            verifiers=verifiers,
            references=self.references(),
            comparisons=compared,
            deployment=deployed,
            seeds=seeds,
            true_accuracy=true_accuracy,
            above_threshold=above_threshold,
            steps=stepped or None,
            majority_vote=majority,
            shortcuts=failures.shortcuts(pools, self.budgets, self.averaging) or None,
            plateaus=plateaus or None,
        )

    def verifiers(
        self, names: Sequence[str], rows: Rows
    ) -> tuple[dict[str, VerifierStatistics], Comparisons, results.SeedRows | None]:
        """Measure and compare the single runs, and also the rows if any were asked for."""
        bon = {
            name: rank_pools(self.pools, name).bon(self.budgets, replace=False) for name in names
        }

        def compare(rows: Rows) -> tuple[Comparisons, dict[str, Peak]]:
            accuracy = {row: np.array([bon[run] for run in runs]) for row, runs in rows.items()}
            peaks = comparisons.peaks(accuracy, self.budgets, self.averaging)
            return comparisons.compare(accuracy, self.budgets, self.averaging), dict(peaks)

        compared, peaks = compare({name: [name] for name in names})
        between_rows, row_peaks = compare(rows if self.settings.seeds_of else {})
        alone: dict[str, VerifierStatistics] = {}
        merged = {}
        for row, columns in rows.items():  # One row's runs are in memory at a time.
            runs = {name: self._run(name) for name in columns}
            alone |= {name: self._mean({name: run}, peaks[name]) for name, run in runs.items()}
            if row_peaks:
                merged[row] = dataclasses.replace(self._mean(runs, row_peaks[row]), runs=[*runs])
        seeds = results.SeedRows(**vars(between_rows), rows=merged) if merged else None
        return {name: alone[name] for name in names}, compared, seeds

    def _run(self, name: str) -> _Run:
        settings, budgets = self.settings, self.budgets
        # Each run starts from the same seed, so that adding one changes no other's numbers.
        rng, split_rng = np.random.default_rng(settings.seed).spawn(2)
        data, ranking = flatten_pools(self.pools, name), rank_pools(self.pools, name)
        values = list(
            methods.with_verifier(data, ranking, self.answers, budgets, settings.cap, rng)
        )
        fixed = list(fixed_thresholds(data, ranking, settings.thresholds, settings.cap, rng))
        return _Run(
            values, fixed, prediction.predict_halves(data, budgets, split_rng, settings.seed)
        )

    def _mean(self, by_name: Mapping[str, _Run], peak: Peak) -> VerifierStatistics:
        names, runs, averaging = list(by_name), list(by_name.values()), self.averaging
        curves = methods.average([run.methods for run in runs], results.WITH_VERIFIER, averaging)
        return VerifierStatistics(
            **curves,  # type: ignore[arg-type]
            auroc=self._auroc(names),
            fixed_thresholds=runs[0].fixed_thresholds if len(runs) == 1 else [],
            held_out=prediction.held_out([run.predictions for run in runs], averaging),
            limit=prediction.limit([flatten_pools(self.pools, name) for name in names], averaging),
            peak=peak,
        )

    def _auroc(self, runs: Sequence[str]) -> results.Auroc | None:
        """It is None if no query has both classes, as with rewards and no threshold."""
        if self.pools[0].labels is None:
            return None
        areas = np.stack([rank_labels(self.pools, run).auroc() for run in runs])
        if not (mixed := ~np.isnan(areas[0])).any():
            return None
        return results.Auroc(*self.averaging.of_shares().among(mixed).mean(areas[:, mixed]))

    def accuracies(
        self, rows: Rows, labels: Sequence[NDArray[np.int8] | None]
    ) -> results.Accuracies | None:
        """Measure each row by these labels. It is None if no pool has any."""
        has_labels = np.array([column is not None for column in labels])
        if not (known := [column for column in labels if column is not None]):
            return None
        pools = list(itertools.compress(self.pools, has_labels))
        averaging, perfect = self.averaging.of_shares().among(has_labels), rank_ragged(known, known)

        def curve(values: Sequence[Floats]) -> list[Point]:
            means = np.transpose(averaging.mean(values)).tolist()
            return [Point(n, *mean) for n, mean in zip(self.budgets, means, strict=True)]

        def bon(run: str) -> Floats:
            ranking = rank_ragged([pool.column(run) for pool in pools], known)
            return ranking.bon(self.budgets, replace=False)

        curves = {name: curve([bon(run) for run in runs]) for name, runs in rows.items()}
        pass_at_n = curve([perfect.pass_at(self.budgets, replace=False)])
        return results.Accuracies(len(pools), float(perfect.base_rate.mean()), curves, pass_at_n)

    def references(self) -> dict[str, list[Point]]:
        """The methods that use no verifier. A perfect one scores each response by its value."""
        pools, budgets = [pool.with_scores("", pool.values) for pool in self.pools], self.budgets
        perfect, graded = rank_pools(pools, ""), pools[0].graded
        if graded:
            curves = {results.BEST_REWARD: perfect.bon(budgets, replace=False)}
        else:
            curves = {
                "pass_at_n": perfect.pass_at(budgets, replace=False),
                "pass_at_n_with_replacement": perfect.pass_at(budgets),
            }
        values = [
            PerQuery(method, n, accuracy)
            for method, curve in curves.items()
            for n, accuracy in zip(budgets, curve.T, strict=True)
        ]
        rng, data = np.random.default_rng(self.settings.seed), flatten_pools(pools, "")
        values += methods.votes("majority_vote", data, self.answers, budgets, rng)
        return methods.average([values], results.references_of(graded), self.averaging)

    def summary(self, curated: bool) -> results.DataSummary:
        pools, groups, reward_range = self.pools, self.averaging.groups, self.averaging.reward_range
        sizes = np.array(list(map(len, pools)))
        short = {n: int((sizes < n).sum()) for n in self.budgets}
        unlabelled = any(pool.true_labels is None for pool in pools)
        return results.DataSummary(
            queries=len(sizes),
            responses=int(sizes.sum()),
            base_rate=float(np.mean([pool.values.mean() for pool in pools])),
            mixed_queries=sum(bool(np.ptp(pool.values)) for pool in pools),
            pool_size=results.PoolSize(int(sizes.min()), float(np.median(sizes)), int(sizes.max())),
            looks_curated=curated,
            budgets=[results.BudgetSupport(n, k, k <= len(sizes) / 2) for n, k in short.items()],
            votes_on=self.answers.field if self.answers else None,
            distinct_queries=None if groups is None else int(groups.max()) + 1,
            reward_range=None if reward_range is None else list(reward_range),
            labels_from_steps=(self.settings.target.kind == "labels" and unlabelled) or None,
        )
