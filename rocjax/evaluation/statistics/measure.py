"""Measure every verifier with every method at every budget."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

import rocjax
from rocjax.evaluation.statistics import comparisons, methods, prediction, results, rows
from rocjax.evaluation.statistics.averaging import Averaging
from rocjax.evaluation.statistics.deployment import deployment
from rocjax.evaluation.statistics.findings import check_data, check_scaling, usable_verifiers
from rocjax.evaluation.statistics.groups import group_pools, members
from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.methods import METHODS, PerQuery, Point
from rocjax.evaluation.statistics.queries import flatten_pools, rank_labels, rank_pools
from rocjax.evaluation.statistics.results import FORMAT_VERSION, DataSummary, Settings, Statistics
from rocjax.evaluation.statistics.simulation import Ints
from rocjax.evaluation.statistics.steps import Combination, step_statistics
from rocjax.evaluation.statistics.thresholds import fixed_thresholds
from rocjax.pools import Pool
from rocjax.pools.splits import query_groups
from rocjax.selection.answers import find_answers, looks_curated
from rocjax.selection.costs import Costs
from rocjax.theory import rank_ragged


@dataclasses.dataclass(frozen=True)
class _Whole:
    """What all pools settle for each group of them."""

    names: Sequence[str]
    settings: Settings
    steps: Mapping[str, Combination]
    usable: Sequence[str]
    curated: bool
    reward_range: tuple[float, float] | None


def measure(
    pools: MeasuredPools,
    names: Sequence[str],
    settings: Settings,
    costs: Costs,
    steps: Mapping[str, Combination],
) -> Statistics:
    """The statistics of the score columns `names`, and of the methods that need none."""
    grouped = {field: members(pools, field) for field in settings.by or ()}
    findings = check_data(pools, names, settings.target)
    usable, reward_range = usable_verifiers(names, findings), None
    if pools[0].graded:
        values = np.concatenate([pool.values for pool in pools])
        reward_range = float(values.min()), float(values.max())
    whole = _Whole(names, settings, steps, usable, _looks_curated(pools), reward_range)
    groups: dict[str, dict[str, Statistics]] = {field: {} for field in grouped}
    for field, by_value in grouped.items():
        for value, group in by_value.items():
            own = group_pools(pools, group)
            own_costs = dataclasses.replace(Costs.of(own, [], costs.unit), prices=costs.prices)
            groups[field][value] = _measure(own, own_costs, whole)
    findings += check_scaling(pools, usable, settings.budgets[-1], settings.target)
    stats = _measure(pools, costs, whole)
    return dataclasses.replace(stats, findings=findings or None, groups=groups or None)


def _measure(pools: MeasuredPools, costs: Costs, whole: _Whole) -> Statistics:
    names, settings = whole.names, whole.settings
    budgets, target = settings.budgets, settings.target
    found = find_answers(pools)
    answers = None if found is None else np.concatenate(found.numbers)
    averaging = Averaging(settings.seed, query_groups(pools), whole.reward_range)
    compared, peaks = _compare(pools, names, budgets, averaging)
    verifiers = {
        name: _verifier(pools, name, peak, answers, settings, averaging)
        for name, peak in zip(names, peaks, strict=True)
    }
    deployed, runs = None, rows.row_runs(names, settings.seeds_of)
    if whole.usable or not names:
        # A vote agrees with the majority by construction.
        voted = None if whole.curated or target.kind == "majority" else found
        deployed = deployment(pools, whole.usable, voted, costs, budgets, averaging)
    true_accuracy = above_threshold = None
    if target.kind != "labels":
        truth = [pool.true_labels for pool in pools]
        true_accuracy = rows.accuracies(pools, truth, runs, budgets, averaging)
    if target.graded:
        reached = [pool.labels for pool in pools]
        above_threshold = rows.accuracies(pools, reached, runs, budgets, averaging)
    steps = {
        name: step_statistics(pools, name, own, settings.step_threshold, averaging)
        for name, own in whole.steps.items()
    }
    return Statistics(
        format_version=FORMAT_VERSION,
        rocjax_version=rocjax.__version__,
        settings=settings,
        data=_summarise_data(pools, found.field if found else None, whole, averaging),
        oracles={key: method.oracle for key, method in METHODS.items() if method.oracle},
        verifiers=verifiers,
        references=_references(pools, answers, budgets, averaging),
        comparisons=compared,
        deployment=deployed,
        seeds=rows.seed_rows(pools, runs, budgets, averaging) if settings.seeds_of else None,
        true_accuracy=true_accuracy,
        above_threshold=above_threshold,
        steps=steps or None,
    )


def _verifier(
    pools: MeasuredPools,
    name: str,
    peak: comparisons.Peak,
    answers: Ints | None,
    settings: Settings,
    averaging: Averaging,
) -> results.VerifierStatistics:
    budgets, cap = settings.budgets, settings.cap
    # Each verifier starts from the same seed, so that adding one changes no other's numbers.
    rng, split_rng = np.random.default_rng(settings.seed).spawn(2)
    data, ranking = flatten_pools(pools, name), rank_pools(pools, name)
    values = [
        *methods.best_of_n(data, ranking, budgets, rng),
        *methods.per_query_rs(data, ranking, budgets, rng),
        *methods.shared_threshold_rs(data, ranking, budgets, cap, rng),
    ]
    if answers is not None:
        values += methods.votes("weighted_vote", data, answers, budgets, rng)
    return results.VerifierStatistics(
        methods=methods.average(values, results.WITH_VERIFIER, averaging),
        auroc=rows.auroc(pools, [name], averaging),
        fixed_thresholds=list(fixed_thresholds(data, ranking, settings.thresholds, cap, rng)),
        held_out=prediction.held_out(data, budgets, split_rng, averaging),
        limit=prediction.limit(data, ranking, averaging),
        peak=peak,
    )


def _compare(
    pools: MeasuredPools, names: Sequence[str], budgets: list[int], averaging: Averaging
) -> tuple[comparisons.Comparisons, list[comparisons.Peak]]:
    if not names:
        return comparisons.Comparisons([], [], []), []
    bon = [rank_pools(pools, name).bon(budgets, replace=False) for name in names]
    accuracy = np.ascontiguousarray(np.stack(bon, axis=-1))
    peaks = list(comparisons.peaks(accuracy, budgets, averaging))
    return comparisons.compare(accuracy, names, budgets, averaging), peaks


def _references(
    pools: MeasuredPools, answers: Ints | None, budgets: Sequence[int], averaging: Averaging
) -> dict[str, list[Point]]:
    """The methods that use no verifier."""
    tied = [pool.with_scores("", np.zeros(len(pool))) for pool in pools]
    keys = results.references_of(pools[0].graded)
    if pools[0].graded:
        rewards = [pool.values for pool in pools]
        curves = {
            results.BEST_REWARD: rank_ragged(rewards, rewards, graded=True).bon(
                budgets, replace=False
            )
        }
    else:
        ranking = rank_labels(tied, "")
        curves = {
            "pass_at_n": ranking.pass_at(budgets, replace=False),
            "pass_at_n_with_replacement": ranking.pass_at(budgets),
        }
    values = [
        PerQuery(method, n, accuracy)
        for method, curve in curves.items()
        for n, accuracy in zip(budgets, curve.T, strict=True)
    ]
    if answers is not None:
        rng = np.random.default_rng(averaging.seed)
        values += methods.votes("majority_vote", flatten_pools(tied, ""), answers, budgets, rng)
    return methods.average(values, keys, averaging)


def _looks_curated(pools: MeasuredPools) -> bool:
    """A quota shows in the true labels, whatever the target is."""
    known = [Pool(pool.id, labels=pool.true_labels) for pool in pools]
    return all(pool.labels is not None for pool in known) and looks_curated(known)


def _summarise_data(
    pools: MeasuredPools, votes_on: str | None, whole: _Whole, averaging: Averaging
) -> DataSummary:
    sizes, groups = np.array(list(map(len, pools))), averaging.groups
    short = {n: int((sizes < n).sum()) for n in whole.settings.budgets}
    from_steps = whole.settings.target.kind == "labels" and any(
        pool.true_labels is None for pool in pools
    )
    return DataSummary(
        queries=len(sizes),
        responses=int(sizes.sum()),
        base_rate=float(np.mean([pool.values.mean() for pool in pools])),
        mixed_queries=sum(bool(np.ptp(pool.values)) for pool in pools),
        pool_size=results.PoolSize(int(sizes.min()), float(np.median(sizes)), int(sizes.max())),
        looks_curated=whole.curated,
        budgets=[results.BudgetSupport(n, k, k <= len(sizes) / 2) for n, k in short.items()],
        votes_on=votes_on,
        distinct_queries=None if groups is None else int(groups.max()) + 1,
        reward_range=None if whole.reward_range is None else list(whole.reward_range),
        labels_from_steps=from_steps or None,
    )
