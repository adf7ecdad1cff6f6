"""What lets the metrics.json of every release open whole. A figure that a file lacks is absent."""

from typing import Any

from rocjax.support.errors import InputError


def current_metrics(metrics: dict[str, Any]) -> dict[str, Any]:
    """Complete rows of seeds that were stored with only BoN, RS, AUROC and untested differences."""
    seeds = metrics.get("seeds")
    if not isinstance(seeds, dict) or seeds.keys() != {"rows", "pairs"}:
        return metrics
    try:
        rows = {name: _row(row, metrics["verifiers"]) for name, row in seeds["rows"].items()}
        pairs = [{"p_adjusted": None, "significant": None} | pair for pair in seeds["pairs"]]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError("metrics.json is damaged at seeds: it needs rows of runs.") from None
    return metrics | {"seeds": {"best": [], "pairs": pairs, "crossings": [], "rows": rows}}


def _row(row: dict[str, Any], verifiers: dict[str, Any]) -> dict[str, Any]:
    """A row of one run has that run's other figures."""
    first, *others = (verifiers[run] for run in row["runs"])
    if not others:
        return first | row
    absent: dict[str, Any] = {key: [] for key, part in first.items() if isinstance(part, list)}
    return absent | {"held_out": {}, "limit": None, "peak": None} | row
