"""One row to the draft of a pool: its cells converted, and the incomplete responses left out."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from rocjax.pools import cells
from rocjax.pools.cells import BadValue, Incomplete, Row, cell, is_missing, naming, unpacked
from rocjax.pools.pool import COMPLETION_TOKENS, parallel_extra, prompt_text
from rocjax.pools.reading import left_out, messages
from rocjax.pools.reading.columns import PER_QUERY, Columns
from rocjax.pools.reading.grouping import Draft
from rocjax.pools.reading.values import SKIP_ADVICE, Reading
from rocjax.pools.step_fields import check_counts, joined_steps
from rocjax.support.errors import InputError
from rocjax.support.words import counted, shown

_NEEDED = ("response", "label", "reward", "score", "steps")
_REASONS = ("finish_reason", "stop_reason", "done_reason", "finishreason")
_REASON_COLUMNS = (*_REASONS, *(f"{name}s" for name in _REASONS))
_CONVERTERS: dict[str, Callable[[Reading, Any], Any]] = {
    "answer": lambda _, value: cells.as_answer(value),
    "reasoning": lambda _, value: cells.as_answer(value),
    "label": Reading.label,
    "reward": Reading.number,
    "score": Reading.score,
    "feature": Reading.number,
    "features": lambda reading, value: cells.each(reading.number, value),
    "steps": lambda _, value: cells.as_steps(value),
    "step_labels": lambda _, value: cells.as_step_labels(value),
    "step_scores": lambda reading, value: cells.each(reading.step_score, value),
    COMPLETION_TOKENS: Reading.count,
}


class _Column(NamedTuple):
    """One field's entry for each response. Where that is None, `faults` may say why."""

    name: str
    entries: list[Any]
    faults: dict[int, BadValue]


def read_row(row: Row, columns: Columns, extra: dict[str, Any], reading: Reading) -> Draft | None:
    """Convert a row, whose other cells are `extra`. It is None if every response is left out."""
    try:
        return _RowReader(row, columns, reading).draft(extra)
    except BadValue as error:
        advice = f" {SKIP_ADVICE}" if isinstance(error, Incomplete) else ""
        raise InputError(f"{reading.where}: {error}.{advice}") from None


@dataclasses.dataclass
class _RowReader:
    row: Row
    columns: Columns
    reading: Reading
    found: dict[str, _Column] = dataclasses.field(default_factory=dict)
    openings: list[list[messages.Turn]] = dataclasses.field(default_factory=list)

    def draft(self, extra: dict[str, Any]) -> Draft | None:
        columns = self.columns
        for field, column in columns.of.items():
            if field not in PER_QUERY:
                self.found |= self._converted(field, column)
        if columns.candidates:
            taken = list(self._take_candidates())
            extra = {
                name: value for name, value in extra.items() if cells.column_key(name) not in taken
            }
        kept = self._complete_positions(size := self._size())
        if size and not kept:
            return None
        if not isinstance(extra.get("cut_off"), list) and (record := self._cut_off(size)):
            extra = extra | {"cut_off": record}
        lists = {field: column.entries for field, column in self.found.items()}
        if (counts := lists.pop(COMPLETION_TOKENS, None)) and counts.count(None) < size:
            extra = extra | {COMPLETION_TOKENS: counts}
        if len(kept) < size:
            lists = _at(kept, lists)
            extra = extra | _at(kept, parallel_extra(extra, size))
        if features := [lists.pop(field) for field in list(lists) if field.startswith("feature ")]:
            lists["features"] = list(zip(*features, strict=True))
        _complete_steps(lists, wide=columns.wide)
        if (reasoning := lists.pop("reasoning", None)) and "response" in lists:
            cut_off = parallel_extra(extra, len(kept)).get("cut_off") or [None] * len(kept)
            lists["response"] = [
                messages.joined_reply(thought, text, finished=not was_cut_off)
                for thought, text, was_cut_off in zip(
                    reasoning, lists["response"], cut_off, strict=True
                )
            ]
        query_id, prompt, reference = map(self._of_query, PER_QUERY)
        if any(self.openings):
            prompt = self._with_openings(prompt, has_id=query_id is not None)
        left_out.note_left_out(
            self.row, columns.watched, prompt, lists.get("response"), self.reading
        )
        return Draft(self.reading.where, query_id, prompt, reference, lists, extra, columns.wide)

    def _cell(self, column: str) -> Any:
        try:
            return cell(self.row, column)
        except KeyError:
            if self.reading.skip_incomplete:
                return None
            raise Incomplete(f"this row has no {column}") from None

    def _size(self) -> int:
        return len(next(iter(self.found.values())).entries) if self.found else 0

    def _of_query(self, field: str) -> Any:
        if (column := self.columns.of.get(field)) is None or is_missing(
            value := self._cell(column)
        ):
            return None
        if self.reading.table_separator and isinstance(value, str):
            value = value.strip()
        try:
            if field == "id":
                return cells.as_id(value)
            if field == "reference" and cells.is_messages(value):
                return messages.split_conversation(value, self.reading)[1]
            if field == "reference":
                return cells.as_text(value)
            # A table spells out its messages. In a pool file, a text is only ever a text.
            may_be_spelled = self.reading.table_separator or not self.columns.wide
            if may_be_spelled and messages.is_conversation(spelled := unpacked(value)):
                value = spelled
            return messages.as_prompt(value, self.reading)
        except BadValue as error:
            raise BadValue(f"{column}{cells.joined(error)}") from None

    def _converted(self, field: str, column: str) -> dict[str, _Column]:
        """Convert one cell. An object of scores gives a field for each verifier."""
        is_optional = field == COMPLETION_TOKENS and not cells.has_cell(self.row, column)
        value = None if is_optional else self._cell(column)
        if field in ("score", "step_scores") and isinstance(named := unpacked(value), dict):
            return {
                f"{field}.{name}": self._column(field, f"{column}[{name!r}]", scores)
                for name, scores in named.items()
                # Arrow gives each row the names of all the others, as nulls.
                if not is_missing(scores) or (field == "score" and not self.columns.wide)
            }
        if (self.columns.wide or field == "step_scores") and is_missing(value):
            return {}
        if field == "step_scores":
            raise BadValue(
                f"{column} is {shown(value)}, but it must hold scores by a verifier's name"
            )
        kind = field.partition(".")[0].partition(" ")[0]
        return {"score.score" if field == "score" else field: self._column(kind, column, value)}

    def _column(self, kind: str, name: str, value: Any) -> _Column:
        wide, entries = self.columns.wide, [value]
        if wide:
            with naming(name):
                entries = cells.as_list(value)
        column = _Column(name, [], {})
        for position, entry in enumerate(entries):
            try:
                if kind == "response":
                    column.entries.append(self._as_response(entry))
                else:
                    column.entries.append(_CONVERTERS[kind](self.reading, entry))
            except BadValue as error:
                column.entries.append(None)
                is_gap = kind in _NEEDED and (cells.is_blank(entry) or entry == [])
                place = f"{name}[{position}]" if wide else name
                fault = Incomplete if is_gap else type(error)
                column.faults[position] = fault(f"{place}{cells.joined(error)}")
        return column

    def _as_response(self, value: Any) -> str:
        if isinstance(value, list | dict):
            opening, text = messages.split_conversation(value, self.reading)
            self.openings.append(opening)
            return text
        if value is None and (column := self.columns.of.get("reasoning")) and self._cell(column):
            return ""  # A server sends no content if the reply ended while thinking.
        return cells.as_text(value)

    def _take_candidates(self) -> Iterator[str]:
        """Add the candidates that are fields in this row, yield their columns, and note others."""
        has_other_steps = False
        for field, column in self.columns.candidates.items():
            value = cells.optional_cell(self.row, column)
            cause = None
            if self._is_meant(field, unpacked(value)):
                self.found |= self._converted(field, column)
            elif is_missing(value) or value == {}:
                cause = "it is blank" if field == "reward" and not self.columns.wide else ""
            elif field.startswith("step_") and has_other_steps:
                cause = "the steps are not read"
            else:
                cause = self._add_if_fitting(field, column)
            if cause is None:
                yield column
            elif cause:
                has_other_steps |= field == "steps"
                text = f"the column {column!r} is not read as the field {field}."
                self.reading.note(text, f"First, {cause}.")

    def _is_meant(self, field: str, value: Any) -> bool:
        """Whether a candidate is so plainly the field that a fault in it is an error."""
        of, wide = self.columns.of, self.columns.wide
        if field == "reward":
            # A stored pool has an id. Any other row with no label or reference needs its rewards.
            is_needed = not {"label", "reference"} & of.keys() and not (wide and "id" in of)
            entries = value if wide else [value]
            return (
                (is_needed or self.reading.skip_incomplete)
                and isinstance(entries, list)
                and len(entries) == (self._size() or len(entries))
                and not any(isinstance(unpacked(entry), list | dict) for entry in entries)
            )
        if field == "step_scores" and isinstance(value, dict) and value:
            lists = list(value.values())
        elif field == "step_labels":
            lists = [value]
        else:
            return False
        return "steps" in self.found and all(
            isinstance(column, list) and (not wide or any(isinstance(e, list) for e in column))
            for column in lists
        )

    def _add_if_fitting(self, field: str, column: str) -> str | None:
        """Add a candidate that has a usable entry for each response, or else return the cause."""
        try:
            found = self._converted(field, column)
        except BadValue as error:
            return str(error)
        for name, entries, faults in found.values():
            if field == "step_scores" and any(isinstance(f, Incomplete) for f in faults.values()):
                continue  # Step scores with a NaN are step scores still.
            if faults:
                return str(next(iter(faults.values())))
            if self.found and len(entries) != self._size():
                responses = counted(self._size(), "response", "responses")
                return f"{name} has {counted(len(entries), 'entry', 'entries')} for {responses}"
            if field == "step_labels" and None in entries:
                return f"{name} has a null in place of a list"
        self.found |= found
        return None

    def _complete_positions(self, size: int) -> list[int]:
        """Return the positions of the responses to keep, and stop at a fault in any of them."""
        found = self.found.values()
        faults = [fault for column in found for fault in column.faults.items()]
        gaps: set[int] = set()
        if self.reading.skip_incomplete:
            gaps = {position for position, fault in faults if isinstance(fault, Incomplete)}
            self.reading.skip(len(gaps))
        for position, fault in faults:
            if position not in gaps:
                raise fault
        if self.columns.wide and len({len(column.entries) for column in found}) > 1:
            sizes = ", ".join(f"{column.name} has {len(column.entries)}" for column in found)
            raise BadValue(f"the lists differ in length ({sizes})")
        return [position for position in range(size) if position not in gaps]

    def _cut_off(self, size: int) -> list[bool | None] | None:
        """Whether each of the `size` responses was cut off, if a column gives the reasons."""
        row, response = self.row, self.columns.of.get("response", "")
        if "response" not in self.found and "steps" not in self.found:
            return None
        if not self.columns.wide and not is_missing(flag := row.get("cut_off")):
            return [str(flag).strip().casefold() in ("true", "1", "1.0")]
        name = next((name for name in _REASON_COLUMNS if row.get(name) is not None), None)
        while name is None and (response := response.rpartition(".")[0]):
            # In a server's reply, the reason stands beside the message.
            name = nested if cells.has_cell(row, nested := f"{response}.finish_reason") else None
        if name is None:
            return None
        reasons = value if isinstance(value := unpacked(cell(row, name)), list) else [value]
        return list(map(_was_cut_off, reasons)) if len(reasons) == size else None

    def _with_openings(self, prompt: Any, *, has_id: bool) -> Any:
        """Give the prompt the turns that precede the responses in their own cells."""
        # The rows of one id must agree on the prompt, but their conversations may differ.
        is_settled = "prompt" in self.reading.mapping or (has_id and not self.columns.wide)
        if not is_settled and all(opening == self.openings[0] for opening in self.openings):
            return messages.full_prompt(prompt, self.openings[0], self.reading)
        text = prompt_text(prompt)
        if any(turn["content"].strip() not in text for turns in self.openings for turn in turns):
            self.reading.note(
                f"{self.columns.of['response']} has turns before the response that the prompt "
                "lacks. They are left out."
            )
        return prompt


def _at(positions: list[int], lists: dict[str, Any]) -> dict[str, list[Any]]:
    return {name: [entries[i] for i in positions] for name, entries in lists.items()}


def _was_cut_off(reason: Any) -> bool | None:
    reason = reason.get("type") if isinstance(reason, dict) else reason  # as SGLang writes it
    if is_missing(reason):
        return None
    words = (*messages.CUT_OFF, "max_output_tokens", "max_new_tokens")
    return str(reason).strip().casefold() in words


def _complete_steps(lists: dict[str, list[Any]], *, wide: bool) -> None:
    """Check the step fields against the steps, and fill in what follows from them."""
    if (steps := lists.get("steps")) is None:
        if None in lists.get("step_labels", ()):
            raise BadValue("a response's step_labels are missing, and it has no steps to count")
        return
    if "response" not in lists:
        lists["response"] = list(map(joined_steps, steps))
    for position, labels in enumerate(lists.get("step_labels", ())):
        if labels is None:
            lists["step_labels"][position] = [None] * len(steps[position])
    for name, column in lists.items():
        if name.startswith("step_"):
            check_counts(name, column, steps, wide=wide)
