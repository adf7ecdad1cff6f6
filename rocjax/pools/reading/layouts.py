"""The layouts of `layouts.toml`: which column holds which field, in the files of each tool."""

import dataclasses
import fnmatch
import pkgutil
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rocjax.pools.cells import Row, column_key, has_cell, optional_cell, unpacked
from rocjax.pools.reading.tools.repeats import Repeats
from rocjax.pools.reading.values import Reading
from rocjax.support.errors import InputError

_SHAPES = {"[]": list, "{}": dict, '""': str}
_STEP_OUTCOMES = ("all_steps", "last_step", "final_answer_correct")


@dataclasses.dataclass(frozen=True)
class Layout:
    """One tool's way to write pools.

    In `layouts.toml`, spaces separate columns, code is named by its module in `tools/`, and
    `extends` names a layout whose fields are the defaults.

    Attributes:
        name: What `--layout` calls it.
        fields: For each field, the columns that may hold it, best first.
        marks: The columns that each of its rows has, and by which it is recognised.
        when: Conditions, one of which tells its rows from other tables with the same `marks`. In
            `a[] b""|c{} !d|e`, the row has a list a, a text b or an object c, and neither d nor e.
        accepts: A further condition, in code.
        derive: Computes further columns from a row, whose keys are `column_key`s. It returns them
            once for each row to be read in its place, so not at all for a row that is left out.
        reads: The columns that `derive` uses up, besides the `marks`.
        repeats: If a query may be in several rows, what counts each response once.
        usual_columns: Whether it has rocjax's columns for rewards, steps, features and the like.
        note: What the user should know about how it is read.
    """

    name: str
    fields: Mapping[str, str]
    marks: Sequence[str] = ()
    when: Sequence[str] = ("",)
    accepts: Callable[[Row], bool] = lambda row: True
    derive: Callable[[Row, Reading], list[Row]] | None = None
    reads: Sequence[str] = ()
    repeats: type[Repeats] | None = None
    usual_columns: bool = False
    note: str = ""

    @property
    def has_responses(self) -> bool:
        """False for files that hold only questions."""
        return "response" in self.fields

    def fits(self, row: Row) -> bool:
        """Whether a row has this layout."""
        return (
            all(mark in row for mark in self.marks)
            and any(_meets(row, condition) for condition in self.when)
            and self.accepts(row)
        )


def _meets(row: Row, condition: str) -> bool:
    return all(
        any(_has(row, column) for column in term.lstrip("!").split("|")) != term.startswith("!")
        for term in condition.split()
    )


def _has(row: Row, column: str) -> bool:
    if shape := _SHAPES.get(column[-2:]):
        value = optional_cell(row, column[:-2])
        return isinstance(value, shape) or isinstance(unpacked(value), shape)
    return has_cell(row, column) or bool(fnmatch.filter(row, column))


def _layout(name: str, tables: dict[str, dict[str, Any]]) -> Layout:
    keys = dict(tables[name])
    if base := keys.pop("extends", None):
        keys["fields"] = tables[base]["fields"] | keys.get("fields", {})
    for key in keys.keys() & {"marks", "reads"}:
        keys[key] = keys[key].split()
    for key in keys.keys() & {"accepts", "derive", "repeats"}:
        keys[key] = pkgutil.resolve_name(f"{__package__}.tools.{keys[key]}")
    return Layout(name, **keys)


_TABLES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
LAYOUTS = {name: _layout(name, _TABLES) for name in _TABLES}
ROCJAX, QUESTIONS, BATCH_OUTPUT = LAYOUTS["rocjax"], LAYOUTS["questions"], LAYOUTS["batch-output"]
BATCH_INPUT = LAYOUTS.pop("batch-input")  # It is read only beside a batch's output.
REFERENCES = Layout("questions", {**QUESTIONS.fields, "id": f"custom_id {QUESTIONS.fields['id']}"})
"""The questions of a batch, which need no prompt if its input file is given too."""

KNOWN_COLUMNS = frozenset(
    column
    for layout in LAYOUTS.values()
    for column in (*layout.marks, *" ".join(layout.fields.values()).split())
) | {"instruction"}


def recognise(row: Row, reading: Reading) -> Layout:
    """Return the layout of a first row, whose keys are `column_key`s.

    A mapping that names the responses or their labels says that the row is a plain table's, and
    not one of steps.
    """
    mapping = reading.mapping
    may_have_steps = (
        not {"response", "responses"} & row.keys()
        and "response" not in mapping
        and column_key(mapping.get("label", "all_steps")) in _STEP_OUTCOMES
    )
    is_pool = "responses" in row or "labels" in row
    for layout in (*LAYOUTS.values(), BATCH_INPUT):
        is_possible = may_have_steps if "steps" in layout.fields else not is_pool
        if is_possible and layout.marks and layout.fits(row):
            return layout
    lacks_only_prompt = LAYOUTS["trl-stepwise"].fits({**row, "prompt": ""})
    if lacks_only_prompt and not {"response", "label"} & mapping.keys():
        raise InputError(
            f"{reading.where}: `completions` may be the steps of one response, as in TRL's "
            "stepwise supervision, or whole responses. Pass --layout trl-stepwise, or --map "
            "response=completions."
        )
    return ROCJAX
