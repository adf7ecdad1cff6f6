"""Which tokens of a text are its response, and where they lie in a packed row."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from rocjax.compute.verifier import MicroBatch
from rocjax.pools.pool import Pool
from rocjax.verifiers.transformer.packing import Rows
from rocjax.verifiers.transformer.text import Reader, Tokens


class SpanRows(NamedTuple):
    """The fields of `Rows`, and further ones.

    Attributes:
        start: `[rows, slots]`, the index in each text of its response's first token.
        stop: The index after its last.
        previous: `[rows, width]`, the column of the token before each.
    """

    ids: Any
    positions: Any
    types: Any
    first: Any
    last: Any
    pooled: Any
    start: Any
    stop: Any
    previous: Any


def read_with_spans(reader: Reader, pool: Pool) -> list[Tokens]:
    """Tokenise a pool, and mark each response together with any token that closes it."""
    return reader.read([pool], spans=True)[0]


def with_spans(batches: Iterator[MicroBatch], items: Sequence[Tokens]) -> Iterator[MicroBatch]:
    """Turn the `Rows` of packed `items` into `SpanRows`. An empty slot's span is empty."""
    start, stop = np.array([*((item.start, item.stop) for item in items), (0, 0)], np.int32).T
    for rows, index in batches:
        previous = _previous_columns(rows.positions)
        yield MicroBatch(SpanRows._make((*rows, start[index], stop[index], previous)), index)


def _previous_columns(positions: NDArray[np.int32]) -> NDArray[np.int32]:
    """In a depth-first row, a token follows the nearest earlier one of the previous position."""
    width = positions.shape[1]
    previous = np.zeros_like(positions)
    for row, keys in enumerate(positions.astype(np.int64) * width + np.arange(width)):
        ordered = np.sort(keys)
        previous[row] = ordered[np.searchsorted(ordered, keys - width) - 1] % width
    return previous


def response_columns(rows: Rows | SpanRows, at: jax.Array, start: Any, stop: Any) -> jax.Array:
    """Mark in `[rows, width]` the response of one text in each row, the one that is read `at`."""
    own = (rows.first <= at[:, None]) & (at[:, None] <= rows.last)
    offset = jnp.cumsum(own, axis=-1) - 1
    return own & (start[:, None] <= offset) & (offset < stop[:, None])
