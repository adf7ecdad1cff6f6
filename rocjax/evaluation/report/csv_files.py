"""The report's CSV files: the metrics again, one flat row for each measurement."""

import collections
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import is_dataclass

import numpy as np

from rocjax.evaluation.report.tables import beside
from rocjax.evaluation.statistics import prediction
from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.methods import METHODS, Point
from rocjax.evaluation.statistics.queries import flatten_pools, rank_labels, rank_pools
from rocjax.evaluation.statistics.results import Statistics
from rocjax.support.tables import Table

LONG_FORM = ["field", "group", "queries", "verifier", "runs", "method", "n", "measure"]
LONG_FORM += ["value", "low", "high"]
_F1 = ("cross_validated", "fixed")


def csv_files(pools: MeasuredPools, stats: Statistics) -> dict[str, str]:
    """The text of each file that has rows, by its path."""
    records: dict[str, list[object]] = collections.defaultdict(list)
    for name, verifier in stats.verifiers.items():
        named = {"verifier": name}
        for point, support in zip(verifier.bon, stats.data.budgets, strict=True):
            records["bon"].append(named | vars(point) | vars(support))
        records["methods"] += _methods(name, verifier.methods)
        for fixed in verifier.fixed_thresholds:
            records["thresholds"].append(named | vars(fixed) | {"samples_needed": None})
            at = named | {"threshold": fixed.threshold}
            records["samples-needed"] += [at | vars(counts) for counts in fixed.samples_needed]
        for method, errors in verifier.held_out.items():
            records["held-out"] += [named | {"method": method} | vars(error) for error in errors]
        single = {key: getattr(verifier, key) for key in ("auroc", "peak", "limit")}
        records["verifiers"].append(named | single)
    records["methods"] += _methods("", stats.references)
    records["rules"] += _rules(stats)
    records["pairs"] += stats.comparisons.pairs
    records["seed-pairs"] += stats.seeds.pairs if stats.seeds else ()
    records["crossings"] += stats.comparisons.crossings
    records["pass-at-n"] += () if stats.verifiers else stats.references["pass_at_n"]
    found = {name: _table(rows, stats) for name, rows in records.items() if rows}
    found |= {"queries": _queries(pools, stats)} if stats.verifiers else {}
    found["results"] = Table(LONG_FORM, list(long_form(stats)))
    return {f"tables/{name}.csv": table.csv() for name, table in found.items()}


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


def _methods(name: str, curves: Mapping[str, list[Point]]) -> Iterator[dict[str, object]]:
    for key, method in METHODS.items():
        named = {"verifier": name, "method": key, "oracle": bool(method.oracle)}
        yield from (named | vars(point) for point in curves.get(key, ()))


def _rules(stats: Statistics) -> Iterator[dict[str, object]]:
    """Each chosen rule, with what it was chosen from. An empty cell there stands for all."""
    if (found := stats.deployment) is None:
        return
    scopes = [("", {"": found.recommended}), ("", found.kinds), *found.verifiers.items()]
    for verifier, curves in scopes:
        for kind, points in curves.items():
            scope = {"among_verifier": verifier, "among_kind": kind, "unit": found.unit}
            yield from (scope | vars(point) for point in points)


def _table(records: Iterable[object], stats: Statistics) -> Table:
    rows = [dict(_flatten(record)) for record in records]
    keys = dict.fromkeys(key for row in rows for key in row)
    header = [key.replace("accuracy", stats.noun) for key in keys]
    return Table(header, [list(map(row.get, keys)) for row in rows])


def _flatten(value: object, path: str = "") -> Iterator[tuple[str, object]]:
    """Each value that is not None under its dotted path. The field `from_` is the column `from`."""
    value = vars(value) if is_dataclass(value) else value
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _flatten(inner, f"{path}.{key}".strip("._"))
    elif value is not None:
        yield path, value


def _queries(pools: MeasuredPools, stats: Statistics) -> Table:
    """A row for each verifier and query."""
    budgets, graded, rows = stats.settings.budgets, pools[0].graded, []
    for name in stats.verifiers:
        ranking = rank_pools(pools, name)
        columns = {"mean_reward" if graded else "base_rate": ranking.base_rate}
        if pools[0].labels is not None:
            columns["auroc"] = rank_labels(pools, name).auroc()
        if not graded:
            limit, slope, _ = prediction.near_origin(flatten_pools(pools, name))
            for key, (mean, low, high) in {"limit": limit, "origin_slope": slope}.items():
                columns |= {key: mean, f"{key}.low": low, f"{key}.high": high}
        values = np.column_stack([*columns.values(), ranking.bon(budgets, replace=False)])
        for pool, row in zip(pools, values.tolist(), strict=True):
            rows.append([name, pool.id, len(pool), *(None if v != v else v for v in row)])
    return Table(["verifier", "query", "responses", *columns, *(f"bo{n}" for n in budgets)], rows)
