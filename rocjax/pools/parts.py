"""The parts of a job array: which pools each takes, and how their outputs are joined."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

from rocjax.pools.lazy import updated
from rocjax.pools.pool import Pool
from rocjax.pools.reading.grouping import Draft
from rocjax.support.errors import InputError
from rocjax.support.words import counted

log = logging.getLogger(__name__)

_FIELD = "rocjax_part"


@dataclasses.dataclass(frozen=True)
class Part:
    """Part `index` of `count`, from 0."""

    index: int
    count: int

    @classmethod
    def of(cls, index: int | None, count: int | None) -> "Part | None":
        """Check `--index` and `--count`."""
        if index is None and count is None:
            return None
        if index is None or count is None or not 0 <= index < count:
            raise InputError("--index and --count go together, with 0 ≤ index < count.")
        return cls(index, count)

    def positions(self, queries: int) -> range:
        """Its queries. Parts take turns, since a file may be sorted by length."""
        if queries < self.count:
            raise InputError(f"--count is {self.count}, but there are only {counted(queries)}.")
        return range(self.index, queries, self.count)

    def marked(self, pools: Sequence[Pool], job: str) -> list[Pool]:
        """Return its pools, each with a mark that says where it belongs in the job's output."""
        if stray := next((pool for pool in pools if _FIELD in pool.extra), None):
            raise InputError(f"{stray.origin} is from a part of a job array. Join that one first.")
        mark = {"job": job, "count": self.count, "queries": len(pools)}
        return [
            dataclasses.replace(
                pools[at], extra=updated(pools[at].extra, {_FIELD: mark | {"query": at}})
            )
            for at in self.positions(len(pools))
        ]


def join_parts(files: list[list[Draft]], *, need_all: bool) -> list[list[Draft]]:
    """Put the rows of a job's parts back in their order, and take off their marks."""
    marked = [row for rows in files for row in rows if _FIELD in row.extra]
    if not marked:
        return files
    first, found = _mark(marked[0]), dict[int, Draft]()
    for row in (row for rows in files for row in rows):
        mark = _mark(row) if _FIELD in row.extra else {}
        if any(mark.get(name) != first[name] for name in ("job", "count", "queries")):
            raise InputError(
                f"{row.where} is not from the job array that wrote {marked[0].where}. Parts "
                "belong together only if input, verifier, settings and --count were the same."
            )
        if (other := found.setdefault(mark["query"], row)) is not row:
            raise InputError(
                f"{row.where}: part {mark['query'] % mark['count']} is repeated. The same query "
                f"is at {other.where}."
            )
    rows = [found[query] for query in sorted(found)]
    if lost := [query for query in range(first["queries"]) if query not in found]:
        parts = sorted({query % first["count"] for query in lost})
        listed = ", ".join(map(str, parts[:20])) + ", ..." * (len(parts) > 20)
        fault = (
            f"{marked[0].where}: of the job array's {first['count']} parts, these are missing or "
            f"incomplete: --index {listed}. They have {len(lost)} of {counted(first['queries'])}."
        )
        if need_all:
            raise InputError(fault)
        log.warning("Warning: %s", fault)
        return [rows]
    for row in rows:
        del row.extra[_FIELD]
    return [rows]


def _mark(row: Draft) -> dict[str, Any]:
    mark = row.extra[_FIELD]
    is_whole = isinstance(mark, dict) and all(
        isinstance(mark.get(name), int) for name in ("count", "queries", "query")
    )
    if not (is_whole and "job" in mark and mark["count"] and 0 <= mark["query"] < mark["queries"]):
        raise InputError(f"{row.where}: {_FIELD} is damaged. Run that part again.")
    return mark
