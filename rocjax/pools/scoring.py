"""Score pools batch by batch, and keep each batch's new columns so that the work can resume."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rocjax.pools.batching import in_batches
from rocjax.pools.lazy import updated
from rocjax.pools.pool import Pool
from rocjax.pools.score_notes import NOTES_FIELD
from rocjax.support.journal import Journal
from rocjax.support.progress import no_bars, resumed_bar
from rocjax.support.tallies import Tally, collecting, summed, tally


def scored_pools(
    add_scores: Callable[[list[Pool]], list[Pool]], pools: Sequence[Pool], journal: Journal
) -> Iterator[Pool]:
    """Yield each pool with its scores, which are the same however often the work was stopped."""
    counted = []
    with resumed_bar("scoring", sum(map(len, pools))) as advance:
        for batch in in_batches(pools):
            if not (was_stored := (result := journal.next()) is not None):
                with collecting() as found, no_bars():
                    added = list(map(_additions, batch, add_scores(batch)))
                result = {"pools": added, "tallies": [vars(own) for own in summed(found)]}
                journal.add(result)
            counted += [Tally(**own) for own in result["tallies"]]
            advance(sum(map(len, batch)), was_stored)
            yield from map(_with_additions, batch, result["pools"])
    tally(counted, len(pools))


def _additions(old: Pool, new: Pool) -> dict[str, Any]:
    added: dict[str, Any] = {
        "scores": {k: own.tolist() for k, own in new.scores.items() if k not in old.scores},
        "step_scores": {k: own for k, own in new.step_scores.items() if k not in old.step_scores},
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
