"""Where the fields of a metrics.json contradict each other."""

import math
from collections.abc import Iterator
from typing import Any

from rocjax.selection.costs import UNITS
from rocjax.selection.rule import KINDS

_SHARES, _ACCURACIES = ("p_adjusted", "f1"), ("accuracy", "base_rate")
_ESTIMATES = ("accuracy", "mean", "difference", "error", "f1")
_NAMES = ("verifier", "runner_up", "first", "second", "leads_before", "leads_after")
_ROUNDING = 1e-9


def contradictions(metrics: dict[str, Any]) -> Iterator[str]:
    """Describe each one, in metrics whose fields have the right names and types."""
    budgets, data = metrics["settings"]["budgets"], metrics["data"]
    complete = {f"verifiers.{name}.bon": row["bon"] for name, row in metrics["verifiers"].items()}
    graded = "reward_range" in data
    ceiling = "best_reward" if graded else "pass_at_n"
    complete[f"references.{ceiling}"] = metrics["references"][ceiling]
    seed_rows = metrics.get("seeds", {}).get("rows", {})
    complete |= {f"seeds.rows.{name}.bon": row["bon"] for name, row in seed_rows.items()}
    for path, rows in (complete | {"data.budgets": data["budgets"]}).items():
        if [row["n"] for row in rows] != budgets:
            yield f"{path} does not have one row for each of settings.budgets"
    for name, verifier in metrics["verifiers"].items():
        if None in (verifier["limit"], verifier["peak"]):
            yield f"verifiers.{name} lacks its limit or its peak"
    if not data["mixed_queries"] <= data["queries"] <= data["responses"]:
        yield "data.queries does not lie between data.mixed_queries and data.responses"
    if (deployment := metrics.get("deployment")) and deployment["unit"] not in UNITS:
        yield f"deployment.unit is {deployment['unit']!r}, which is no unit"
    for path, row in _rows(metrics, ""):
        numbers = {key: value for key, value in row.items() if isinstance(value, int | float)}
        holds_rewards = graded and not path.startswith(("true_accuracy", "above_threshold"))
        for key in _SHARES + (() if holds_rewards else _ACCURACIES):
            if not -_ROUNDING <= numbers.get(key, 0) <= 1 + _ROUNDING:
                yield f"{path}.{key} is {row[key]}, which is not between 0 and 1"
        estimate = next((key for key in _ESTIMATES if key in numbers), None)
        low, high = numbers.get("low", -math.inf), numbers.get("high", math.inf)
        if estimate and not low - _ROUNDING <= row[estimate] <= high + _ROUNDING:
            yield f"{path}.{estimate} does not lie between its low and its high"
        names = seed_rows if path.startswith("seeds.") else metrics["verifiers"]
        for key in _NAMES:
            if isinstance(row.get(key), str) and row[key] not in names:
                yield f"{path}.{key} is {row[key]!r}, which is not among the verifiers"
        if "rule" in row and isinstance(row.get("kind"), str):
            title = KINDS[row["kind"]].title if row["kind"] in KINDS else None
            if title is None or not row["rule"].startswith(title.removesuffix("N")):
                yield f"{path}.kind is {row['kind']!r}, but its rule is {row['rule']!r}"


def _rows(value: Any, path: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Every object in `value`, with its dotted path. Prices are by users' names, so are skipped."""
    if isinstance(value, dict) and path:
        yield path, value
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(inner, dict | list) and (path, key) != ("deployment", "prices"):
            yield from _rows(inner, f"{path}.{key}" if path else str(key))
