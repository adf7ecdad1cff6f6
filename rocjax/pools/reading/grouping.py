"""Rows to pools: which rows belong to one query, within a file and across files."""

import array
import dataclasses
import logging
import sys
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from rocjax.pools.lazy import lazy_mapping
from rocjax.pools.pool import Pool, Prompt, parallel_extra
from rocjax.support.errors import InputError
from rocjax.support.words import counted

log = logging.getLogger(__name__)


def prompt_key(prompt: Prompt | None) -> str | None:
    """A prompt, without the differences that copying and pasting make."""
    if prompt is None:
        return None
    if not isinstance(prompt, str):
        prompt = "\0".join(f"{turn['role']}\0{turn['content']}" for turn in prompt)
    return unicodedata.normalize("NFC", prompt).replace("\N{NO-BREAK SPACE}", " ").strip()


@dataclasses.dataclass
class Draft:
    """A pool that rows are still being added to."""

    where: str
    id: str | None
    prompt: Prompt | None
    reference: str | None
    lists: dict[str, Any]
    extra: dict[str, Any]
    wide: bool
    partial: str | None = None  # a field that is left out, since only some responses have it
    per_response: Collection[str] = ()  # extra fields that become lists where its rows differ
    varying: frozenset[str] = frozenset()  # the other extra fields in which its rows differ
    other_cells: Mapping[str, int] | None = None  # the hashes of its first row's unused cells

    @property
    def size(self) -> int:
        """The number of responses."""
        return len(next(iter(self.lists.values()), ()))

    @property
    def key(self) -> tuple[str | None, str | None]:
        """What is equal for one query in several files."""
        return self.id, prompt_key(self.prompt)

    def pool(self, name: str, dropped: Collection[str] = ()) -> Pool:
        """The finished pool, without the `dropped` extra fields."""
        fields: dict[str, Any] = {"scores": {}, "step_scores": {}}
        for field, column in self.lists.items():
            kind, _, verifier = field.partition(".")
            plural = kind.removesuffix("s") + "s"
            if plural in ("scores", "step_scores"):
                fields[plural][verifier] = column
            else:
                fields[plural] = column
        extra = lazy_mapping(
            {key: value for key, value in self.extra.items() if key not in dropped}
        )
        return Pool(name, self.prompt, self.reference, extra=extra, source=self.where, **fields)

    def compact(self) -> None:
        """Hold each score and answer in eight bytes, which matters for millions of responses."""
        for field, column in self.lists.items():
            if field == "reward" or field.startswith("score."):
                self.lists[field] = array.array("d", column)
            elif field == "answer":
                self.lists[field] = [answer and sys.intern(str(answer)) for answer in column]

    def may_lack(self, field: str) -> bool:
        """Whether the pool is whole without a field that other rows have."""
        has_target = self.wide or "label" in self.lists or self.reference is not None
        return field.startswith("step") or (field == "reward" and has_target)

    def _match_fields(self, other: "Draft") -> None:
        """Give both the same fields, or stop if one lacks what it cannot do without."""
        for field in sorted(self.lists.keys() ^ other.lists.keys()):
            has, lacks = (self, other) if field in self.lists else (other, self)
            if field == "step_labels" and "steps" in lacks.lists:
                lacks.lists[field] = [[None] * len(steps) for steps in lacks.lists["steps"]]
            elif self.may_lack(field):
                del has.lists[field]
                self.partial = field
            else:
                raise InputError(
                    f"{lacks.where}: {field} is missing, but the same query has it at {has.where}."
                )

    def absorb(self, other: "Draft") -> None:
        """Add another row of this query, and note the extra fields in which the two differ."""
        for field, key in (("prompt", prompt_key), ("reference", str.strip)):
            earlier, later = getattr(self, field), getattr(other, field)
            if earlier is None:
                setattr(self, field, later)
            elif later is not None and earlier != later and key(earlier) != key(later):
                raise InputError(
                    f"{other.where}: the {field} differs from that of the same query at "
                    f"{self.where}. Give each query its own id, or name it with --map id=COLUMN."
                )
        if self.lists.keys() != other.lists.keys():
            self._match_fields(other)
        joined = _joined_extra(self, other)
        for field, column in self.lists.items():
            column.extend(other.lists[field])
        self.varying |= other.varying | {
            key
            for key, value in self.extra.items()
            if key not in joined and other.extra.get(key) != value
        }
        self.extra.update(joined)


def _joined_extra(first: Draft, second: Draft) -> dict[str, list[Any]]:
    """Join the extra fields that have a value for each response, with None where one lacks them."""
    if not first.extra and not second.extra:
        return {}
    sizes = first.size, second.size
    before, after = parallel_extra(first.extra, sizes[0]), parallel_extra(second.extra, sizes[1])
    joined = {}
    for name in before | after:
        column = before.get(name) or [None] * sizes[0]
        # A long table joins row after row, so its own lists grow in place.
        joined[name] = column if isinstance(column, list) and not first.wide else list(column)
        joined[name] += after.get(name) or [None] * sizes[1]
    for name in set(first.per_response) - joined.keys():
        earlier, later = first.extra.get(name), second.extra.get(name)
        if isinstance(earlier, list) or earlier != later:
            column = earlier if isinstance(earlier, list) else [earlier] * sizes[0]
            joined[name] = list(column) if first.wide else column
            joined[name] += later if isinstance(later, list) else [later] * sizes[1]
    return joined


def add_row(drafts: dict[Any, Draft], row: Draft, *, has_id: bool, whole: bool) -> bool:
    """Add a row to the queries of its file, and return whether its query is new.

    A `whole` row is a query of its own, and others are grouped by id or prompt.
    """
    key: Any
    if whole:
        key = len(drafts) if row.id is None else row.key
        if key in drafts:
            raise InputError(
                f"{row.where}: query {row.id!r} is already at {drafts[key].where}. "
                "Give each query one row."
            )
    elif has_id and row.id is None:
        raise InputError(f"{row.where}: the id is missing.")
    elif (key := ("id", row.id) if has_id else prompt_key(row.prompt)) is None:
        raise InputError(
            f"{row.where}: there is no id or prompt to tell the row's query by. "
            "Name one with --map id=COLUMN or --map prompt=COLUMN."
        )
    if (first := drafts.setdefault(key, row)) is not row:
        first.absorb(row)
    return first is row


def merge_files(files: Sequence[Sequence[Draft]]) -> list[Pool]:
    """Join the files' queries. Those with the same id and prompt become one pool."""
    drafts: list[Draft] = []
    earlier: dict[Any, Draft] = {}
    joined = set()
    _refuse_copies(files)
    for file in files:
        found = {}
        for row in file:
            key = row.key
            # Shards often number their rows from zero, so a whole row's id alone says little.
            if key in earlier and not (row.wide and row.prompt is None):
                earlier[key].absorb(row)
                joined.add(key)
            else:
                drafts.append(row)
                found[key] = row
        earlier |= found
    if joined:
        log.warning(
            "%d queries are in more than one file; their responses are joined.", len(joined)
        )
    if partial := [row for row in drafts if row.partial]:
        log.warning(
            "Warning: in %s, only some responses have a field such as %s, so it is left out "
            "there. The first is at %s.",
            counted(len(partial)),
            partial[0].partial,
            partial[0].where,
        )
    varying = set[str]().union(*(row.varying for row in drafts))
    return [row.pool(name, varying) for row, name in zip(drafts, _names(drafts), strict=True)]


def _refuse_copies(files: Sequence[Sequence[Draft]]) -> None:
    """A file that is given twice would count twice. Any cell that differs shows that it is new."""

    def is_copy(row: Draft, other: Draft) -> bool:
        # A table that was converted to a pool file has lost some of its other cells.
        same_cells = row.wide != other.wide or row.other_cells == other.other_cells
        return same_cells and row.lists == other.lists

    earlier = defaultdict[Any, list[Draft]](list)
    for file in files if len(files) > 1 else ():
        keyed = [(row.key, row) for row in file]
        if all(any(is_copy(row, other) for other in earlier[key]) for key, row in keyed):
            raise InputError(f"{file[0].where}: this file only repeats rows of an earlier one.")
        for key, row in keyed:
            earlier[key].append(row)


def _names(drafts: Sequence[Draft]) -> list[str]:
    """Give each query an id of its own."""
    given = {row.id for row in drafts}
    seen = Counter[str]()
    names, renamed = [], []
    for position, row in enumerate(drafts):
        name = base = str(position) if row.id is None else row.id
        while seen[name] or (name != row.id and name in given):
            seen[base] += 1
            name = f"{base}#{seen[base]}"
        seen[name] += 1
        names.append(name)
        if row.id not in (None, name):
            renamed.append((row.where, name))
    if renamed:
        log.warning(
            "%d queries reuse the id of another. They stay apart: the one at %s is now %r.",
            len(renamed),
            *renamed[0],
        )
    return names
