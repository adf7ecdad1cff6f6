"""One source's rows to drafts of pools, with a line that says how they were read."""

import dataclasses
import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

from rocjax.pools.cells import BadValue, Incomplete, Row, cell, column_key, has_cell, is_missing
from rocjax.pools.reading.columns import FIELDS, STEP_FIELDS, Columns, resolve
from rocjax.pools.reading.fields import read_row
from rocjax.pools.reading.grouping import Draft, add_row, prompt_key
from rocjax.pools.reading.layouts import (
    BATCH_INPUT,
    BATCH_OUTPUT,
    KNOWN_COLUMNS,
    LAYOUTS,
    QUESTIONS,
    ROCJAX,
    Layout,
    recognise,
)
from rocjax.pools.reading.sources import RowSource
from rocjax.pools.reading.text import check_depth, too_deep
from rocjax.pools.reading.tools import preference
from rocjax.pools.reading.tools.repeats import Repeats
from rocjax.pools.reading.values import SKIP_ADVICE, Reading
from rocjax.pools.text_store import TextStore
from rocjax.support.errors import InputError, suggest
from rocjax.support.words import counted, shown

log = logging.getLogger(__name__)

# Written back as extra fields, these would be taken for fields when the pool file is read.
_STORED = {"id", "prompt", "reference", "responses", "answers", "labels", "scores", "features"}
_RESERVED = set(" ".join(ROCJAX.fields.values()).split())
_NUMBERED_SIDE = re.compile(r"(.*(?:response|answer|output|completion|solution|text))s?_?[ab012]")
_VERDICTS = {"label", "winner", "verdict", "preference", "preferred", "choice"}


class NoResponses(InputError):
    """A file holds no responses. Beside the output of a batch, it may hold the questions."""


@dataclasses.dataclass
class _Rows:
    """The rows that have the same fields. Only the last row can show that they lack a column."""

    repeats: Repeats
    first: str
    drafts: dict[Any, Draft] = dataclasses.field(default_factory=dict)
    responses: int = 0
    error: InputError | None = None


@dataclasses.dataclass
class SourceReader:
    """The reading of one source. Its first row settles the layout."""

    source: RowSource
    layout: Layout | None
    reading: Reading
    warns: bool = True
    store: TextStore | None = None
    per_response: Sequence[str] = ()
    sides: Mapping[str, str] = dataclasses.field(default_factory=dict)  # of a pair, from --map
    _names: dict[Any, dict[str, Any]] = dataclasses.field(default_factory=dict)
    _columns: dict[Any, Columns] = dataclasses.field(default_factory=dict)
    _row_number: int = -1
    _rows: dict[frozenset[str], _Rows] = dataclasses.field(default_factory=dict)

    def read(self, encoding: str | None) -> list[Draft]:
        """Read the rows. Only the output of a batch, whose requests may all fail, can have none."""
        reading = self.reading
        named = [*reading.mapping.values(), *self.sides.values()]
        mapped = {column_key(c) for names in named for c in names.split(",")}
        try:
            for where, row in self.source.rows(encoding, KNOWN_COLUMNS | mapped - {""}, reading):
                reading.where, self._row_number = where, self._row_number + 1
                if not isinstance(row, dict):
                    raise InputError(
                        f"{where}: a row must have named fields, but this is {shown(row)}."
                    )
                if not all(map(is_missing, row.values())):
                    self._add(row)
        except MemoryError:
            raise InputError(f"{self.source.name}: a row does not fit in memory.") from None
        if self.layout is None:
            raise InputError(f"{self.source.name} is empty: it has no rows of data.")
        complete = self._rows.pop(frozenset().union(*self._rows), _Rows(Repeats(), ""))
        if complete.error:
            raise complete.error
        for lacking in self._rows.values():
            reading.skip(lacking.responses, lacking.first)
        drafts, notes = list(complete.drafts.values()), list(reading.notes())
        if not drafts and self.layout is not BATCH_OUTPUT:
            raise InputError(f"{self.source.name} has no usable rows. {' '.join(notes)}")
        reading.check_marks()
        _check_long_form([row for row in drafts if not row.wide])
        if self.layout is ROCJAX and "id" not in reading.mapping:
            _check_ids(drafts)
        if drafts:
            self._announce(self.layout, drafts)
        for note in notes if self.warns else ():
            log.warning("Warning: %s", note)
        complete.repeats.finish(drafts)
        return drafts

    def _add(self, raw: dict[Any, Any]) -> None:
        where, is_first = self.reading.where, not self._names
        given, raw = raw, _with_sides(raw, self.sides, where)
        if (header := tuple(raw)) not in self._names:
            self._names[header] = _keyed(header, where)
        row = dict(zip(self._names[header], raw.values(), strict=True))
        if is_first:
            self._settle_layout(row)
            if (self.layout is ROCJAX and "response" not in self.reading.mapping) or self.sides:
                _check_no_verdict(given, where)
        layout = self.layout or ROCJAX
        if lacking := [mark for mark in layout.marks if mark not in row]:
            raise InputError(f"{where}: the {layout.name} layout needs the column {lacking[0]!r}.")
        try:
            derived = layout.derive(row, self.reading) if layout.derive else [{}]
        except BadValue as error:
            advice = f" {SKIP_ADVICE}" if isinstance(error, Incomplete) else ""
            if advice and self.reading.skip_incomplete:
                self.reading.skip(1)
                return
            cause = f"{where}: this {layout.name} row is unusable: {error}.{advice}"
            raise InputError(cause) from None
        except RecursionError:
            raise too_deep(where) from None
        for more in derived:
            self._add_derived(raw, row | dict(more) if more else row, layout)

    def _settle_layout(self, row: Row) -> None:
        if self.layout is None:
            self.layout = LAYOUTS["trl-pairs"] if self.sides else recognise(row, self.reading)
        if self.layout in (BATCH_OUTPUT, BATCH_INPUT) and BATCH_INPUT.fits(row):
            # --layout and --map speak of the output that this file goes with.
            self.layout, self.reading.mapping = BATCH_INPUT, {}

    def _add_derived(self, raw: dict[Any, Any], row: Row, layout: Layout) -> None:
        where, header = self.reading.where, tuple(raw)
        key = (header, tuple(row)) if layout.derive else header
        if key not in self._columns:
            spelled = {key: str(name) for key, name in self._names[header].items()}
            self._columns[key] = resolve(row, spelled, layout, self.reading)
        columns = self._columns[key]
        others = {name: raw[name] for name in columns.unused if name in raw}
        if others:
            check_depth(others, where)
        found = read_row(row, columns, _kept(others, layout, columns.wide), self.reading)
        if found is None:
            return
        if layout is BATCH_INPUT:
            found.extra["request"] = row["request"]
        found.per_response = self.per_response
        may_skip = self.reading.skip_incomplete and layout.has_responses
        needed = frozenset(_needed_fields(found) if may_skip else ())
        if needed not in self._rows:
            self._rows[needed] = _Rows((layout.repeats or Repeats)(), where)
        rows = self._rows[needed]
        rows.responses += found.size or 1
        try:
            if self._group(rows, found, raw, row, columns):
                found.other_cells = {name: hash(str(value)) for name, value in others.items()}
        except InputError as error:
            if not may_skip:
                raise
            rows.error = rows.error or error

    def _group(
        self, rows: _Rows, found: Draft, raw: dict[Any, Any], row: Row, columns: Columns
    ) -> bool:
        """Add a row to its query, and return whether that query is new."""
        layout = self.layout or ROCJAX
        first = next(iter(rows.drafts.values()), found)
        _check(found, first, layout, tuple(raw))
        if not rows.repeats.is_new(found, row):
            return False
        if self.store:
            self._store(found, raw, columns, self.store)
        try:
            whole = columns.wide and layout.repeats is None
            return add_row(rows.drafts, found, has_id="id" in columns.of, whole=whole)
        except InputError as error:
            if found.lists.keys() == first.lists.keys():
                raise
            raise InputError(f"{error} {SKIP_ADVICE}") from None

    def _store(self, found: Draft, raw: dict[Any, Any], columns: Columns, store: TextStore) -> None:
        """Move a row's text out of memory."""
        found.compact()
        if (texts := found.lists.get("response")) is not None:
            column: Any = self._names[tuple(raw)].get(columns.of.get("response", ""))
            if self.source.is_dataset and column in raw and texts in (raw[column], [raw[column]]):
                texts = store.cell(self.source.data, column, self._row_number, texts)
            else:
                texts = store.texts(texts)
            found.lists["response"] = texts
        if "steps" in found.lists:
            found.lists["steps"] = store.values(found.lists["steps"])
        if found.wide and found.lists:
            found.extra = store.extra(found.extra)

    def _announce(self, layout: Layout, drafts: Sequence[Draft]) -> None:
        columns = next(iter(self._columns.values()))
        read = {field.partition(".")[0] for field in drafts[0].lists}
        of = {**columns.of, **{f: c for f, c in columns.candidates.items() if f in read}}
        responses = sum(row.size for row in drafts)
        shape = (
            "" if layout is not ROCJAX else " (a pool a row)" if columns.wide else " (long form)"
        )
        text = f"{self.source.name}: {layout.name} layout{shape}, {counted(len(drafts))}"
        text += f", {counted(responses, 'response', 'responses')}." if responses else "."
        if (
            not columns.wide
            or layout is not ROCJAX
            or {*of.values()} - {*_STORED, "rewards", *STEP_FIELDS}
        ):
            text += f" Fields: {', '.join(f'{field}={column}' for field, column in of.items())}."
            used = {column.partition(".")[0] for column in of.values()}
            used |= set(preference.CONTEXT_COLUMNS if "shared_prompt" in used else ())
            if unused := [name for name in columns.unused if column_key(name) not in used]:
                text += f" {'Other columns' if layout.derive else 'Not used'}: "
                text += f"{', '.join(unused[:20])}."
        elif any("score.score" in row.lists for row in drafts):
            text += " `scores` is read as a verifier's scores, named 'score'."
        log.info("%s", f"{text} {layout.note}".strip())


def _needed_fields(row: Draft) -> list[str]:
    """A verifier may have scored only some whole pools, which is no fault."""
    needed = ("label", "response", "reward", *(() if row.wide else ("score.",)))
    return [field for field in row.lists if field.startswith(needed)]


def _with_sides(raw: dict[Any, Any], sides: Mapping[str, str], where: str) -> dict[Any, Any]:
    """Give the columns that --map names as a pair's sides the names `chosen` and `rejected`."""
    if not sides:
        return raw
    row = {column_key(name): value for name, value in raw.items()}
    for side, column in sides.items():
        if not has_cell(row, column_key(column)):
            advice = suggest(column, map(str, raw))
            raise InputError(f"{where}: there is no column {column!r} for --map {side}. {advice}")
    moved = {*sides, *map(column_key, sides.values())}
    rest = {name: value for name, value in raw.items() if column_key(name) not in moved}
    return rest | {side: cell(row, column_key(column)) for side, column in sides.items()}


def _check_no_verdict(raw: dict[Any, Any], where: str) -> None:
    """Stop at two responses and a verdict on them, which would pass for one response's label."""
    names = {column_key(name): name for name in raw}
    sides = [name for key, name in names.items() if _NUMBERED_SIDE.fullmatch(key)]
    verdicts = [name for key, name in names.items() if key in _VERDICTS]
    if len(sides) > 1 and verdicts and not {"response", "responses"} & names.keys():
        raise InputError(
            f"{where}: {verdicts[0]!r} seems to be a verdict on {sides[0]!r} and {sides[1]!r}, and "
            "tools number the sides in different ways. Name the columns response_A, response_B "
            "and label, and write each verdict as A>B, B>A or A=B."
        )


def _check(found: Draft, first: Draft, layout: Layout, header: tuple[Any, ...]) -> None:
    if found.wide != first.wide:
        raise InputError(f"{found.where}: the file mixes rows of a pool and of one response.")
    if found.lists and not found.size:
        raise InputError(f"{found.where}: the pool is empty: its lists have no entries.")
    if found.prompt is None if layout is QUESTIONS else layout.has_responses and not found.lists:
        wanted = "prompt" if layout is QUESTIONS else "responses, labels or scores"
        raise NoResponses(
            f"{found.where}: found no {wanted}. The columns are "
            f"{', '.join(shown(name) for name in header[:40])}. Say which is which with "
            f"--map FIELD=COLUMN, where FIELD is one of {', '.join(FIELDS)}."
        )


def _check_ids(drafts: Sequence[Draft]) -> None:
    """Stop if the ids seem to number the rows, so that a query's responses would stay apart."""
    if all(not row.wide and row.size == 1 and row.prompt is not None for row in drafts) and (
        2 * len({prompt_key(row.prompt) for row in drafts}) <= len(drafts)
    ):
        raise InputError(
            f"{drafts[0].where}: every id has one response, yet the prompts repeat. Pass --map id= "
            "to group the rows by prompt, or --map id=COLUMN to keep them apart."
        )


def _check_long_form(drafts: Sequence[Draft]) -> None:
    """Stop if a query lacks a field that others have, as a row of totals or notes does."""
    fields = [{*row.lists, *(["prompt"] if row.prompt is not None else [])} for row in drafts]
    known = set[str]().union(*fields)
    for row, present in zip(drafts, fields, strict=True):
        if lacking := [field for field in known - present if not row.may_lack(field)]:
            raise InputError(
                f"{row.where}: the {min(lacking)} is missing, but other queries have one."
                + ("" if min(lacking) == "prompt" else f" {SKIP_ADVICE}")
            )


def _keyed(header: tuple[Any, ...], where: str) -> dict[str, Any]:
    """Map a distinct key to each column. Of `id` and `ID`, the exact spelling is the field."""
    names: dict[str, Any] = {}
    exact = set(header)
    for name in header:
        key = column_key(name)
        if key != name and (key in exact or key in names):
            if key in KNOWN_COLUMNS and key not in exact:
                raise InputError(f"{where}: {names[key]!r} and {name!r} name the same column.")
            key = f"{name}\0"
        names[key] = name
    return names


def _kept(extra: dict[str, Any], layout: Layout, wide: bool) -> dict[str, Any]:
    """Choose the other columns that stay with the pool."""
    if layout is ROCJAX and wide:
        return {name: value for name, value in extra.items() if name not in _STORED}
    return {
        name: value
        for name, value in extra.items()
        if not isinstance(value, list | dict)
        and (key := column_key(name)) not in _RESERVED
        and not key.startswith("response_")
    }
