"""Which column holds which field: a layout and the user's mapping, applied to a row's columns."""

import dataclasses
import re
from collections.abc import Mapping

from rocjax.pools import cells
from rocjax.pools.cells import Entries, Row, cell, is_missing, unpacked
from rocjax.pools.pool import COMPLETION_TOKENS
from rocjax.pools.reading import left_out
from rocjax.pools.reading.layouts import ROCJAX, Layout
from rocjax.pools.reading.shards import in_order
from rocjax.pools.reading.values import Reading
from rocjax.support.errors import InputError, suggest

PER_QUERY = ("id", "prompt", "reference")
SIDES = ("chosen", "rejected")
STEP_FIELDS = ("steps", "step_labels", "step_scores")
FIELDS = (
    *PER_QUERY,
    "response",
    *SIDES,
    "reasoning",
    "answer",
    "label",
    "reward",
    "score",
    "features",
    COMPLETION_TOKENS,
    *STEP_FIELDS,
)
_SCORE_COLUMN = re.compile(r"scores?[._\s]+(.+)|(.+?)[_\s]+scores?", re.IGNORECASE)
_FEATURE_COLUMN = re.compile(r"features?[._\d].*")


def checked_mapping(mapping: Mapping[str, str]) -> dict[str, str]:
    """Return the user's mapping with each field under its singular name."""
    checked = {}
    for given, column in mapping.items():
        word, dot, name = given.strip().partition(".")
        field = next((f for f in FIELDS if f.rstrip("s") == word.lower().rstrip("s")), None)
        if field is None or (dot and (field not in ("score", "step_scores") or not name)):
            raise InputError(
                f"--map: there is no field {given!r}. {suggest(given, (*FIELDS, 'score.NAME'))}"
            )
        checked[field + dot + name] = column.strip()
    return checked


@dataclasses.dataclass(frozen=True)
class Columns:
    """Where the rows that have one set of columns keep each field.

    Attributes:
        of: The column of each field. Score columns are `score.NAME`, and those that hold one
            feature each are `feature NAME`.
        wide: Whether a row holds a whole pool, rather than one response.
        unused: The other columns, as the file names them.
        watched: Those of them that may hold part of a prompt or a response, with that field.
        candidates: The columns that are a field only in rows where they have its shape. A stored
            pool file may use `rewards` or `steps` for anything, and most commands need no counts
            of tokens, so a fault in these must not stop the file.
    """

    of: Mapping[str, str]
    wide: bool
    unused: tuple[str, ...]
    watched: dict[str, str]
    candidates: Mapping[str, str]


def resolve(row: Row, names: Mapping[str, str], layout: Layout, reading: Reading) -> Columns:
    """Find each field's column. `names` gives the file's own name for each key of `row`."""
    mapping = reading.mapping
    of = _mapped(row, names, mapping, reading.where)
    taken = {*of.values()} - {of.get("id")}
    replaced = {field.partition(".")[0] for field in mapping}
    for field, columns in layout.fields.items():
        if field.partition(".")[0] not in replaced:
            free = (c for c in columns.split() if c not in taken and cells.has_cell(row, c))
            if column := next(free, None):
                of[field] = column
    if layout is ROCJAX and isinstance(row.get("scores"), dict) and mapping.get("score") != "":
        of.setdefault("score", "scores")  # named scores stay beside those that are mapped
    if "score.steps" not in mapping and "score.agg_scores" in of and reading.reduce is None:
        of.pop("score.steps", None)  # the tool has reduced them already
    wide = not layout.has_responses or _is_wide(row, of)
    spare = [key for key in names if key not in of.values()]
    has_named_scores = layout.usual_columns or layout.name == "nemo-skills"
    if has_named_scores and "score" not in replaced and not (wide and "score" in of):
        for key in spare:
            match = _SCORE_COLUMN.fullmatch(names[key].strip())
            value = unpacked(row[key]) if match else None
            if match and (isinstance(value, list) if wide else not isinstance(value, dict)):
                name = f"score.{match[1] or match[2]}"
                of[f"score.{key}" if name in of else name] = key
    if layout.usual_columns and not wide:
        if "features" not in replaced and "features" not in of:
            features = in_order(filter(_FEATURE_COLUMN.fullmatch, spare))
            of |= {f"feature {column}": column for column in features}
        # Beside a reference, `answer` is the response's. Alone it may be either, so it is left.
        if "answer" in spare and "answer" not in replaced and "reference" in of:
            of.setdefault("answer", "answer")
        # A column `reasoning` may be a judge's, and give the label away, so only this name counts.
        if "reasoning_content" in spare and "reasoning" not in replaced and "response" in of:
            of["reasoning"] = "reasoning_content"
    used = {*of.values(), *layout.marks, *layout.reads}
    found = _candidates(row, names, layout, wide=wide)
    used |= {key for field, key in found.items() if field in mapping}
    found = {field: key for field, key in found.items() if key not in used and field not in of}
    used |= {found.get(COMPLETION_TOKENS, ""), *(replaced & {COMPLETION_TOKENS})}
    unused = tuple(name for key, name in names.items() if key not in used)
    # ShareGPT's mark is read only if no other column holds the prompt's turns.
    unread = {key: row[key] for key in names if key not in used or key == "conversations"}
    watched = left_out.suspects(unread, of.get("response", ""), replaced)
    return Columns(of, wide, unused, watched, found)


def _candidates(
    row: Row, names: Mapping[str, str], layout: Layout, *, wide: bool
) -> dict[str, str]:
    found = {}
    if layout.usual_columns:
        reward = "reward" if not wide and "reward" in row else "rewards"
        usual = {"reward": reward} | {field: field for field in STEP_FIELDS}
        found = {field: column for field, column in usual.items() if column in row}
    columns = (COMPLETION_TOKENS, f"usage.{COMPLETION_TOKENS}")
    if layout.has_responses and (
        column := next((c for c in columns if cells.has_cell(row, c)), None)
    ):
        counts = cell(row, column)
        # A pool file's own list is written back unchanged, and `Pool.tokens` checks it.
        is_stored = layout is ROCJAX and names.get(column) == column and not isinstance(counts, str)
        # One number beside a whole pool is a total, and no count.
        is_total = not (is_missing(counts) or isinstance(unpacked(counts), list))
        if not (wide and (is_stored or is_total)):
            found[COMPLETION_TOKENS] = column
    return found


def _mapped(
    row: Row, names: Mapping[str, str], mapping: Mapping[str, str], where: str
) -> dict[str, str]:
    of = {}
    for field, given in mapping.items():
        several = field in ("score", "features") and cells.column_key(given) not in row
        columns = [c.strip() for c in (given.split(",") if several else [given]) if c.strip()]
        for column in columns:
            key = cells.column_key(column)
            if not cells.has_cell(row, key):
                raise InputError(
                    f"{where}: there is no column {column!r} for --map {field}. "
                    f"{suggest(column, names.values())}"
                )
            value = unpacked(cell(row, key))
            if field == "features" and (len(columns) > 1 or not isinstance(value, list)):
                of[f"feature {column}"] = key
            elif field in ("score", "step_scores") and not isinstance(value, dict):
                of[f"{field}.{column}"] = key
            else:
                of[field] = key
    return of


def _is_wide(row: Row, of: Mapping[str, str]) -> bool:
    if "response" in of and isinstance(cell(row, of["response"]), Entries):
        return True
    if "label" in of and (label := cell(row, of["label"])) is not None:
        return isinstance(unpacked(label), list)
    if "response" in of and (response := cell(row, of["response"])) is not None:
        # One response may well read "[1, 2]", so only a plural column spells out a list.
        response = unpacked(response) if of["response"].endswith("s") else response
        return isinstance(response, list) and not cells.is_messages(response)
    if isinstance(steps := unpacked(cell(row, of["steps"]) if "steps" in of else None), list):
        return bool(steps) and isinstance(steps[0], list)
    if "reward" in of and (reward := cell(row, of["reward"])) is not None:
        return isinstance(unpacked(reward), list)
    if any(column in ("responses", "labels", "scores", "answers") for column in of.values()):
        return True
    if "features" in of or "score" in of:
        return "features" in of and str(cell(row, of["features"]))[:2] == "[["
    steps = unpacked(row.get("steps"))
    has_lists_of_steps = isinstance(steps, list) and bool(steps) and isinstance(steps[0], list)
    return has_lists_of_steps or isinstance(unpacked(row.get("rewards")), list)
