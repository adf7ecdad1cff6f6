"""Score pools batch by batch, and keep each batch's new columns so that the work can resume."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from rocjax.pools.batching import in_batches, prefetched
from rocjax.pools.lazy import updated
from rocjax.pools.pool import Pool
from rocjax.pools.score_notes import NOTES_FIELD
from rocjax.support.journal import Journal
from rocjax.support.progress import no_bars, resumed_bar
from rocjax.support.tallies import Tally, collecting, summed, tally

T = TypeVar("T")


def scored_pools(
    add_scores: Callable[[T], list[Pool]],
    pools: Sequence[Pool],
    journal: Journal,
    prepare: Callable[[list[Pool]], T],
) -> Iterator[Pool]:
    """Yield each pool with its scores, which are the same however often the work was stopped.

    `add_scores` gets what `prepare` returns for a batch, and meanwhile a thread prepares the next.
    """

    def prepared(batch: list[Pool]) -> tuple[list[Pool], T, list[Tally]]:
        with collecting() as found, no_bars():
            return batch, prepare(batch), found

    def results() -> Iterator[tuple[list[Pool], dict[str, Any], bool]]:
        batches = in_batches(pools)
        for result, batch in zip(iter(journal.next, None), batches, strict=False):
            yield batch, result, True
        for batch, ready, earlier in prefetched(prepared, batches):
            with collecting() as found, no_bars():
                added = list(map(_additions, batch, add_scores(ready)))
            result = {"pools": added, "tallies": list(map(vars, summed(earlier + found)))}
            journal.add(result)
            yield batch, result, False

    counted = []
    with resumed_bar("scoring", sum(map(len, pools))) as advance:
        for batch, result, was_stored in results():
            counted += [Tally(**fields) for fields in result["tallies"]]
            advance(sum(map(len, batch)), was_stored)
            yield from map(_with_additions, batch, result["pools"])
    tally(counted, len(pools))


def _additions(old: Pool, new: Pool) -> dict[str, Any]:
    added: dict[str, Any] = {
        "scores": {k: column.tolist() for k, column in new.scores.items() if k not in old.scores},
        "step_scores": {k: row for k, row in new.step_scores.items() if k not in old.step_scores},
    }
    if new.steps is not None and old.steps is None:
        added["steps"] = list(new.steps)
    if NOTES_FIELD in new.extra:
        added["extra"] = {NOTES_FIELD: new.extra[NOTES_FIELD]}
    return added


def _with_additions(pool: Pool, added: dict[str, Any]) -> Pool:
    return dataclasses.replace(
        pool,
        scores={**pool.scores, **added["scores"]},
        steps=added.get("steps", pool.steps),
        step_scores={**pool.step_scores, **added["step_scores"]},
        extra=updated(pool.extra, added.get("extra", {})),
    )
