"""Split the pools by the value of a field, or by their base rate."""

import bisect
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rocjax.evaluation.statistics.measured import MeasuredPool, MeasuredPools
from rocjax.evaluation.statistics.methods import HARD_QUERY
from rocjax.evaluation.statistics.simulation import Ints
from rocjax.pools import Pool
from rocjax.pools.lazy import LazyList
from rocjax.support.errors import InputError, suggest
from rocjax.support.words import shown

MISSING = "(missing)"
MAX_GROUPS = 200

_BASE_RATE = re.compile(r"base[_-]rate(?::(.*))?")
_LISTS = (list, tuple, np.ndarray, LazyList)

AnyPool = TypeVar("AnyPool", bound=Pool)


class Member(NamedTuple):
    """A pool's position, and those of its responses that are in the group if not all are."""

    pool: int
    responses: Ints | None = None

    def of(self, pools: Sequence[AnyPool]) -> AnyPool:
        """The pool, cut to those responses."""
        return pools[self.pool] if self.responses is None else pools[self.pool].take(self.responses)


def field_values(pool: Pool, fields: Sequence[str]) -> dict[str, str | list[str]]:
    """Each stored field's value as text: one for the query, or a list with one a response."""
    found: dict[str, str | list[str]] = {}
    for field in fields:
        if _BASE_RATE.fullmatch(field):
            continue
        value = _look_up(pool, field)
        if not isinstance(value, _LISTS):
            found[field] = _as_text(value, pool, field)
        elif len(value) == len(pool):
            found[field] = [_as_text(item, pool, field) for item in value]
        else:
            raise InputError(
                f"{pool.origin}: {field} is a list of {len(value)}, for {len(pool)} responses. To "
                "group by it, it must hold one value for the query, or one for each response. "
                f"Its first item is {field}.0."
            )
    return found


def check_fields(pools: Sequence[Pool], fields: Sequence[str]) -> None:
    """Stop at a field that no pool has."""
    for field in fields:
        if match := _BASE_RATE.fullmatch(field):
            _edges(match[1])
        elif all(_look_up(pool, field) is None for pool in pools):
            known = {name for pool in pools for name in pool.extra} | {"base_rate"}
            raise InputError(
                f"{pools[0].origin}: no query has a field {field!r} to group by. "
                + suggest(field, sorted(known))
            )


def members(pools: MeasuredPools, field: str) -> dict[str, list[Member]]:
    """What belongs to each value of the field, with the values in their natural order."""
    if match := _BASE_RATE.fullmatch(field):
        return _by_base_rate(pools, match[1])
    groups: dict[str, list[Member]] = {}
    for position, pool in enumerate(pools):
        if isinstance(value := pool.fields[field], str):
            groups.setdefault(value, []).append(Member(position))
            continue
        rows: dict[str, list[int]] = {}
        for row, text in enumerate(value):
            rows.setdefault(text, []).append(row)
        for text, taken in rows.items():
            groups.setdefault(text, []).append(Member(position, np.array(taken)))
    if len(groups) > MAX_GROUPS:
        raise InputError(
            f"{field} has {len(groups):,} values, and a report holds at most {MAX_GROUPS} groups "
            "of a field. Give the rows a field with fewer."
        )
    return {value: groups[value] for value in sorted(groups, key=_natural_order)}


def group_pools(pools: MeasuredPools, group: Sequence[Member]) -> list[MeasuredPool]:
    """The pools of a group, cut to its responses."""
    return [member.of(pools) for member in group]


def _look_up(pool: Pool, field: str) -> Any:
    """A field of the row, or with dots a field inside one. It is None where there is none."""
    if field in pool.extra:
        return pool.extra[field]
    if field in ("id", "reference"):
        return getattr(pool, field)
    value: Any = pool.extra
    for key in field.split("."):
        if isinstance(value, Mapping):
            value = value.get(key)
        elif isinstance(value, _LISTS) and key.isdecimal():
            value = value[int(key)] if int(key) < len(value) else None
        elif isinstance(value, _LISTS):
            value = [item.get(key) if isinstance(item, Mapping) else None for item in value]
            value = value if any(item is not None for item in value) else None
        else:
            return None
    return value


def _as_text(value: Any, pool: Pool, field: str) -> str:
    if isinstance(value, (Mapping, *_LISTS)):
        raise InputError(
            f"{pool.origin}: {field} holds {shown(value)}, which cannot name a group. Reach into "
            f"it with a dot, as in {field}.NAME."
        )
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or value != value or value == "":
        return MISSING
    if isinstance(value, bool):
        return str(value).lower()
    # A table with a gap stores its whole numbers as floats.
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _natural_order(value: str) -> tuple[Any, ...]:
    """Numbers by size, "Level 2" before "Level 10", and what is missing last."""
    if re.fullmatch(r"-?\d+(\.\d+)?(e[-+]?\d+)?", value):
        return 0, float(value)
    parts = re.split(r"(\d+)", value.casefold())
    return 1 + (value == MISSING), [float(p) if i % 2 else p for i, p in enumerate(parts)], value


def _edges(text: str | None) -> list[float]:
    if text is None:
        return [HARD_QUERY]
    try:
        edges = [float(part) for part in text.split(",")]
    except ValueError:
        edges = [math.nan]
    if not all(map(math.isfinite, edges)) or edges != sorted(set(edges)):
        raise InputError(f"base_rate:{text} needs rising numbers, as in base_rate:0.01,0.5.")
    return edges


def _by_base_rate(pools: MeasuredPools, text: str | None) -> dict[str, list[Member]]:
    """By default the paper's two tiers. Rewards without a threshold are split by their mean."""
    if text is None and pools[0].labels is None:
        raise InputError(
            "A base rate needs labels. Give --reward-threshold, or split the queries by their mean "
            "reward at edges of your own, as in base_rate:0.3,0.7."
        )
    edges = _edges(text)
    between = (f"{low:g} to below {high:g}" for low, high in itertools.pairwise(edges))
    names = [f"below {edges[0]:g}", *between, f"{edges[-1]:g} or more"]
    groups: dict[str, list[Member]] = {name: [] for name in names}
    for position, pool in enumerate(pools):
        rate = (pool.values if pool.labels is None else pool.labels).mean()
        groups[names[bisect.bisect_right(edges, rate)]].append(Member(position))
    return {name: group for name, group in groups.items() if group}
