"""What a run knew when it scored a pool, kept in the row so that it survives a pool file."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rocjax.pools.lazy import updated
from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError

NOTES_FIELD = "score_notes"


@dataclasses.dataclass(frozen=True)
class ScoreNote:
    """Where one score column of one pool came from.

    Attributes:
        reads: The other score columns that its verifier reads.
        seen_in: "training" or "validation", if the query was in that data of the verifier.
        trained_for: Its verifier's objective, such as `bon:16`. Only the first pool has it.
        identity: What tells its verifier from another: its weights, its text form and so on.
    """

    reads: Sequence[str] = ()
    seen_in: str | None = None
    trained_for: str | None = None
    identity: Mapping[str, Any] | None = None


def score_note(pool: Pool, column: str) -> ScoreNote:
    """The note on a column, which is blank if the row has none."""
    stored = _notes(pool).get(column)
    if not isinstance(stored, Mapping):
        return ScoreNote()
    reads = tuple(map(str, stored.get("reads") or ()))
    identity = stored["identity"] if isinstance(stored.get("identity"), Mapping) else None
    return ScoreNote(reads, stored.get("seen_in"), stored.get("trained_for"), identity)


def with_score_note(pool: Pool, column: str, **facts: Any) -> Pool:
    """Add fields of `ScoreNote` to a column's note. Empty ones leave the row as it is."""
    if not (facts := {name: value for name, value in facts.items() if value}):
        return pool
    notes = {**_notes(pool), column: {**(_notes(pool).get(column) or {}), **facts}}
    return dataclasses.replace(pool, extra=updated(pool.extra, {NOTES_FIELD: notes}))


def score_columns(name: str, heads: Sequence[str]) -> list[str]:
    """The column of each of a verifier's heads."""
    return [name] if len(heads) == 1 else [f"{name}/{head}" for head in heads]


def refuse_taken(pools: Iterable[Pool], columns: Sequence[str], *, steps: bool = False) -> None:
    """Stop if a pool has one of these score columns, or with `steps` such step scores."""
    for pool in pools:
        for column in columns:
            if column in pool.scores or (steps and column in pool.step_scores):
                raise InputError(
                    f"{pool.origin} already has a score column {column!r}. "
                    "Choose another name, which rocjax score takes as --name."
                )


def _notes(pool: Pool) -> Mapping[str, Any]:
    notes = pool.extra.get(NOTES_FIELD)
    return notes if isinstance(notes, Mapping) else {}
