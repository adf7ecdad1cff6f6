"""The report's CSV files: the metrics again, one flat row for each measurement."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import is_dataclass

import numpy as np

from rocjax.evaluation.report.tables import beside
from rocjax.evaluation.statistics import prediction
from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.methods import METHODS
from rocjax.evaluation.statistics.queries import flatten_pools, rank_labels, rank_pools
from rocjax.evaluation.statistics.results import Statistics

CsvFile = tuple[list[str], Iterable[Sequence[object]]]

LONG_FORM = ["field", "group", "queries", "verifier", "runs", "method", "n", "measure"]
LONG_FORM += ["value", "low", "high"]
_F1 = ("cross_validated", "fixed")


def csv_files(pools: MeasuredPools, stats: Statistics) -> dict[str, CsvFile]:
    """The header and rows of each file, by name."""
    verifiers = stats.verifiers.items()
    curves = [*((name, verifier.methods) for name, verifier in verifiers), ("", stats.references)]
    thresholds = [
        (name, fixed) for name, verifier in verifiers for fixed in verifier.fixed_thresholds
    ]
    files = {
        "bon": _table(
            {"verifier": name} | vars(point) | vars(support)
            for name, verifier in verifiers
            for point, support in zip(verifier.methods["bon"], stats.data.budgets, strict=True)
        ),
        "methods": _table(
            {"verifier": name, "method": key, "oracle": bool(method.oracle)} | vars(point)
            for name, by_method in curves
            for key, method in METHODS.items()
            for point in by_method.get(key, [])
        ),
        "rules": _table(_rules(stats)),
        "pairs": _table(stats.comparisons.pairs),
        "seed-pairs": _table(stats.seeds.pairs if stats.seeds else ()),
        "crossings": _table(stats.comparisons.crossings),
        "thresholds": _table(
            {"verifier": name} | vars(fixed) | {"samples_needed": None}
            for name, fixed in thresholds
        ),
        "samples-needed": _table(
            {"verifier": name, "threshold": fixed.threshold} | vars(counts)
            for name, fixed in thresholds
            for counts in fixed.samples_needed
        ),
        "held-out": _table(
            {"verifier": name, "method": method} | vars(error)
            for name, verifier in verifiers
            for method, errors in verifier.held_out.items()
            for error in errors
        ),
        "verifiers": _table(
            {
                "verifier": name,
                "auroc": verifier.auroc,
                "peak": verifier.peak,
                "limit": verifier.limit,
            }
            for name, verifier in verifiers
        ),
    }
    if stats.verifiers:
        files["queries"] = _queries(pools, stats)
    else:
        files["pass-at-n"] = _table(stats.references["pass_at_n"])
    words = {
        "accuracy": stats.noun,
        "base_rate": "mean_reward" if stats.target.graded else "base_rate",
    }
    return {
        name: ([re.sub("|".join(words), lambda w: words[w[0]], key) for key in header], rows)
        for name, (header, rows) in files.items()
        if header
    } | {"results": (LONG_FORM, long_form(stats))}


def long_form(stats: Statistics, field: str = "all", group: str = "all") -> Iterator[list[object]]:
    """The rows of `LONG_FORM`, each with one number: first for all queries, then for each group."""
    for name, method, n, measure, *values in _measurements(stats):
        queries = beside(stats).get(measure, stats.data).queries
        runs = None if name is None else len(stats.row(name).runs) if method not in _F1 else 1
        yield [field, group, queries, name, runs, method, n, measure, *values]
    for field, groups in (stats.groups or {}).items():
        for group, part in groups.items():
            yield from long_form(part, field, group)


def _measurements(stats: Statistics) -> Iterator[tuple]:
    """The verifier, method, budget and measure of each number, and then its value and interval."""

    def curve(name: str | None, method: str, points: Iterable, measure: str = stats.noun) -> list:
        return [(name, method, p.n, measure, p.accuracy, p.low, p.high) for p in points]

    for name in dict.fromkeys([*stats.rows(), *stats.verifiers]):
        for method, points in stats.row(name).methods.items():
            yield from curve(name, method, points)
        if area := stats.row(name).auroc:
            yield name, None, None, "auroc", area.mean, area.low, area.high
    for method, points in stats.references.items():
        yield from curve(None, method, points)
    yield from curve(None, "majority_vote_without_replacement", stats.majority_vote or ())
    for name, points in (stats.shortcuts or {}).items():
        yield from curve(None, f"shortcut: {name}", points)
    yield from curve(None, "recommended", stats.deployment.recommended if stats.deployment else ())
    for measure, found in beside(stats).items():
        for name, points in found.bon.items():
            yield from curve(name, "bon", points, measure)
        yield from curve(None, "pass_at_n", found.pass_at_n, measure)
    for name, steps in (stats.steps or {}).items():
        for method in _F1:
            if f1 := getattr(steps.first_error, method, None):
                yield name, method, None, "first_error_f1", f1.f1, f1.low, f1.high


def _rules(stats: Statistics) -> Iterator[dict[str, object]]:
    """Each chosen rule, with what it was chosen from. An empty cell there stands for all."""
    if (found := stats.deployment) is None:
        return
    scopes = [("", {"": found.recommended}), ("", found.kinds), *found.verifiers.items()]
    for verifier, curves in scopes:
        for kind, points in curves.items():
            scope = {"among_verifier": verifier, "among_kind": kind, "unit": found.unit}
            yield from (scope | vars(point) for point in points)


def _table(records: Iterable[object]) -> CsvFile:
    rows = [dict(_flatten(record)) for record in records]
    header = list(dict.fromkeys(key for row in rows for key in row))
    return header, [[row.get(key) for key in header] for row in rows]


def _flatten(value: object, path: str = "") -> Iterator[tuple[str, object]]:
    """Each value that is not None under its dotted path. The field `from_` is the column `from`."""
    value = vars(value) if is_dataclass(value) else value
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flatten(inner, f"{path}.{key}".strip("._"))
    elif value is not None:
        yield path, value


def _queries(pools: MeasuredPools, stats: Statistics) -> CsvFile:
    budgets = stats.settings.budgets
    graded, has_labels = pools[0].graded, pools[0].labels is not None
    estimates = ["auroc"] * has_labels + [
        f"{name}{end}"
        for name in (() if graded else ("limit", "origin_slope"))
        for end in ("", ".low", ".high")
    ]

    def rows() -> Iterator[Sequence[object]]:
        for name in stats.verifiers:
            ranking = rank_pools(pools, name)
            columns = [rank_labels(pools, name).auroc()] if has_labels else []
            if not graded:
                limit, slope, _ = prediction.near_origin(flatten_pools(pools, name))
                columns += [*limit, *slope]
            bon = ranking.bon(budgets, replace=False)
            values = np.column_stack([ranking.base_rate, *columns, bon])
            for pool, row in zip(pools, values.tolist(), strict=True):
                yield [name, pool.id, len(pool), *(None if v != v else v for v in row)]

    fixed = ["verifier", "query", "responses", "base_rate"]
    return [*fixed, *estimates, *(f"bo{n}" for n in budgets)], rows()
