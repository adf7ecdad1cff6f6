"""Pools as a verifier reads them, encoded once."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rocjax.pools import text_store
from rocjax.pools.batching import text_size
from rocjax.pools.digests import content_digest
from rocjax.pools.lazy import LazyList
from rocjax.pools.pool import Pool, take
from rocjax.support.errors import InputError
from rocjax.support.progress import progress_bar
from rocjax.support.tallies import Tally, tally
from rocjax.verifiers.base import Verifier

_SHORTENED = (
    "The chat template drops part of {count} of {total} distinct responses, such as their "
    "reasoning, so the verifier does not read it. To keep the text, train or load a "
    'published model with --text-form verbatim (text_form="verbatim").'
)
_CUT_STEPS = (
    "{count} of {total} steps of distinct responses lie beyond max_length. They get no score, "
    "their labels are skipped, and their responses are scored on the steps before. Raise "
    "--max-length to keep them."
)
_CUT = "{count} of {total} distinct responses were cut to max_length; ends are kept."

_shared: ContextVar[dict[Any, dict[Any, Any]]] = ContextVar("shared encodings")


class Encoded(NamedTuple):
    """A pool as a verifier reads it: its distinct items, and which one each response is."""

    pool: Pool
    items: Any
    item_of: NDArray[np.intp]

    def take(self, rows: NDArray[np.intp]) -> "Encoded":
        """Keep the responses at these positions, and only their items."""
        used, item_of = np.unique(self.item_of[rows], return_inverse=True)
        return Encoded(self.pool.take(rows), take(self.items, used), item_of)


@contextmanager
def shared_encodings() -> Iterator[None]:
    """Meanwhile, encode each pool once for all verifiers with the same `encoding_key`."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


def encode_pools(model: Verifier, pools: Sequence[Pool]) -> list[Encoded]:
    """Encode pools. If they are large, their items are mapped, and no text stays in memory."""
    key, large = model.encoding_key(), _is_large(pools)
    shared = None if key is None else _shared.get(None)
    by_content = large or shared is not None
    names: list[Any] = list(map(content_digest, pools) if by_content else range(len(pools)))
    known = {} if shared is None else shared.setdefault(key, {})
    fresh = {name: at for at, name in enumerate(names) if name not in known}
    encoded = _encode_large(model, pools, fresh) if large else _encode(model, pools, fresh)
    counted = list[Tally]()
    for name, found in progress_bar(encoded, "encoding", total=len(fresh), unit="pool"):
        known[name] = found.items, found.item_of
        counted += _losses(model, found.pool, found.items)
    tally(counted, len(fresh))
    held = (_without_text(pools, at) if large else pools[at] for at in range(len(pools)))
    return [Encoded(pool, *known[name]) for pool, name in zip(held, names, strict=True)]


def _is_large(pools: Sequence[Pool]) -> bool:
    """The largest pool must fit in memory anyway, so a batch for scoring is never large."""
    total = largest = 0
    for size in map(text_size, pools):
        total, largest = total + size, max(largest, size)
        if total - largest >= text_store.SHARD_TEXT:
            return True
    return False


def _without_text(pools: Sequence[Pool], at: int) -> Pool:
    """A lazy sequence makes a pool's text anew at each access, so go back to it for that."""
    pool = pools[at]
    fields: dict[str, Any] = {
        name: LazyList(functools.partial(_fetch, pools, at, name), range(len(pool)))
        for name in ("responses", "steps")
        if not isinstance(pools, list) and not isinstance(getattr(pool, name), LazyList | None)
    }
    return dataclasses.replace(pool, **fields) if fields else pool


def _fetch(pools: Sequence[Pool], at: int, field: str, row: int) -> Any:
    return pools[at].need(field)[row]


def _losses(model: Verifier, pool: Pool, items: Any) -> Iterator[Tally]:
    """Count what the verifier does not read of a pool."""
    yield Tally(_SHORTENED, model.shortened_by_template(items), len(items), pool.origin)
    yield Tally(_CUT, model.truncated(items), len(items), pool.origin)
    yield Tally(_CUT_STEPS, *model.cut_steps(items), pool.origin)
    for warning in model.prompt_warnings(pool, items) if len(items) else ():
        message = f"In {{count}} of {{queries}} queries, {warning} The first is {{first}}."
        yield Tally(message, 1, first=pool.origin)


def _encode(
    model: Verifier, pools: Sequence[Pool], places: Mapping[Any, int]
) -> Iterator[tuple[Any, Encoded]]:
    chosen = [pools[at] for at in places.values()]
    read = [model.distinct_responses(pool) for pool in chosen]
    encoded = model.encode_pools([distinct for distinct, _ in read])
    for name, pool, (distinct, item_of), items in zip(places, chosen, read, encoded, strict=True):
        if len(items) != len(distinct):
            raise InputError(
                f"{pool.origin}: encode returned {len(items)} items for {len(distinct)} responses."
            )
        yield name, Encoded(pool, items, item_of)


def _encode_large(
    model: Verifier, pools: Sequence[Pool], places: Mapping[bytes, int]
) -> Iterator[tuple[bytes, Encoded]]:
    """Each group is stored as soon as it is finished, so a run that was killed keeps them."""
    from rocjax.verifiers.execution.encoding_cache import EncodingCache  # slow to import

    if not places:
        return
    sample = next(pool for pool in pools if len(pool)).take([0])
    cache = EncodingCache(model, next(iter(model.encode_pools([sample])))[0])
    stored, group, size = cache.find(places), dict[bytes, int](), 0

    def finish_group() -> Iterator[tuple[bytes, Encoded]]:
        encoded = dict(_encode(model, pools, group))
        items = cache.store({name: found.items for name, found in encoded.items()})
        return ((name, found._replace(items=items[name])) for name, found in encoded.items())

    for name, at in places.items():
        pool = pools[at]
        if name in stored:
            yield name, Encoded(pool, stored[name], model.distinct_responses(pool)[1])
            continue
        group[name] = at
        if (size := size + text_size(pool)) >= text_store.SHARD_TEXT // 2:
            yield from finish_group()
            group, size = {}, 0
    if group:
        yield from finish_group()
