"""The rows of the main table: a verifier, or several runs that differ only in their seed."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rocjax.evaluation.statistics.averaging import Averaging
from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.methods import Point
from rocjax.evaluation.statistics.queries import rank_labels, rank_pools
from rocjax.evaluation.statistics.simulation import Floats
from rocjax.support.intervals import Interval, gap_bounds, seed_margin, widened
from rocjax.theory import rank_ragged

Runs = Mapping[str, Sequence[str]]
"""The score columns of each row, by the row's name."""


@dataclass(frozen=True)
class Auroc:
    """The mean AUROC of the queries with both classes, with its interval."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Row:
    """The mean of `runs`. With several, its intervals include the variation between them."""

    runs: list[str]
    bon: list[Point]
    rs: list[Point]
    auroc: Auroc | None


@dataclass(frozen=True)
class Gap:
    """The BoN value of the row `first` minus that of `second`, at budget `n`."""

    first: str
    second: str
    n: int
    difference: float
    low: float
    high: float


@dataclass(frozen=True)
class SeedRows:
    """Every verifier in one row, alone or with its other seeds, and the rows against each other."""

    rows: dict[str, Row]
    pairs: list[Gap]


@dataclass(frozen=True)
class Accuracies:
    """Each row's BoN accuracy by labels that are not the target, on the queries that have them."""

    queries: int
    base_rate: float
    bon: dict[str, list[Point]]
    pass_at_n: list[Point]


def row_runs(names: Sequence[str], seeds_of: Runs | None) -> dict[str, list[str]]:
    """The rows of several seeds, and then one for each other verifier."""
    rows = {name: list(runs) for name, runs in (seeds_of or {}).items()}
    merged = set(itertools.chain(*rows.values()))
    return rows | {name: [name] for name in names if name not in merged}


def seed_rows(
    pools: MeasuredPools, runs: Runs, budgets: Sequence[int], averaging: Averaging
) -> SeedRows:
    """Measure the rows, and each pair of them."""
    rows, bon = {}, {}
    for name, own in runs.items():
        rankings = [rank_pools(pools, run) for run in own]
        bon[name] = np.stack([ranking.bon(budgets, replace=False) for ranking in rankings])
        rs = np.stack([ranking.rs(budgets) for ranking in rankings])
        curves = (points(values, budgets, averaging) for values in (bon[name], rs))
        rows[name] = Row(list(own), next(curves), next(curves), auroc(pools, own, averaging))
    pairs = []
    for first, second in itertools.combinations(rows, 2):
        # Seeds are not paired, since rows may differ in their number and equal seeds share little.
        margin = np.hypot(_margin(bon[first]), _margin(bon[second]))
        gap = averaging.gap(bon[first].mean(0) - bon[second].mean(0))
        found = np.transpose(widened(gap, margin, gap_bounds(averaging.bounds))).tolist()
        pairs += [Gap(first, second, n, *own) for n, own in zip(budgets, found, strict=True)]
    return SeedRows(rows, pairs)


def points(values: Floats, budgets: Sequence[int], averaging: Averaging) -> list[Point]:
    """Average `[runs, queries, budgets]`."""
    found = np.transpose(_over_runs(values, averaging)).tolist()
    return [Point(n, *own) for n, own in zip(budgets, found, strict=True)]


def auroc(pools: MeasuredPools, runs: Sequence[str], averaging: Averaging) -> Auroc | None:
    """It is None if no query has both classes, as with rewards and no threshold."""
    if pools[0].labels is None:
        return None
    areas = np.stack([rank_labels(pools, run).auroc() for run in runs])
    if not (mixed := ~np.isnan(areas[0])).any():
        return None
    return Auroc(*map(float, _over_runs(areas[:, mixed], averaging.of_shares().among(mixed))))


def accuracies(
    pools: MeasuredPools,
    labels: Sequence[NDArray[np.int8] | None],
    runs: Runs,
    budgets: Sequence[int],
    averaging: Averaging,
) -> Accuracies | None:
    """Measure each row by these labels. It is None if no pool has any."""
    has_labels = np.array([own is not None for own in labels])
    if not (known := [own for own in labels if own is not None]):
        return None
    pools = list(itertools.compress(pools, has_labels))
    averaging, perfect = averaging.of_shares().among(has_labels), rank_ragged(known, known)
    bon = {}
    for name, own in runs.items():
        rankings = (rank_ragged([pool.column(run) for pool in pools], known) for run in own)
        values = np.stack([ranking.bon(budgets, replace=False) for ranking in rankings])
        bon[name] = points(values, budgets, averaging)
    pass_at_n = points(perfect.pass_at(budgets, replace=False)[None], budgets, averaging)
    return Accuracies(len(pools), float(perfect.base_rate.mean()), bon, pass_at_n)


def _over_runs(values: Floats, averaging: Averaging) -> Interval:
    if len(values) == 1:
        return averaging.mean(values[0])
    return widened(averaging.mean(values.mean(0)), _margin(values), averaging.bounds)


def _margin(values: Floats) -> Floats:
    return seed_margin(values) if len(values) > 1 else np.zeros(values.shape[2:])
