"""Lays texts out in one row for each device, and reads their responses back from it.

In an encoder's row the texts lie side by side. A decoder's row is a tree in depth-first order:
texts that begin alike, as all do in a pool, share those tokens. Either way the tokens that may
attend to a given token are contiguous, so two numbers for each token describe the whole mask.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import NDArray

from rocjax.verifiers.base import MicroBatch
from rocjax.verifiers.transformer.arranging import RowOfTexts, Widths, arrange, tree_of
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.text.reader import Tokens

Texts = Sequence[Tokens]
"""The texts of one pool."""


class Rows(NamedTuple):
    """What a transformer reads. Each text of a row has a slot, which its score fills.

    Attributes:
        ids: The tokens.
        positions: Each token's position in its own text.
        types: Each token's type.
        first: The first column that may attend to each token.
        last: The last such column.
        previous: The column of the token before each in its text.
        pooled: The column at which each text's score is read.
        response_end: The column of its response's last token.
        response_length: The tokens of its response, if they are marked.
    """

    ids: Int[Any, "rows tokens"]
    positions: Int[Any, "rows tokens"]
    types: Int[Any, "rows tokens"]
    first: Int[Any, "rows tokens"]
    last: Int[Any, "rows tokens"]
    previous: Int[Any, "rows tokens"]
    pooled: Int[Any, "rows slots"]
    response_end: Int[Any, "rows slots"]
    response_length: Int[Any, "rows slots"]


def pack(
    pools: Sequence[Texts], widths: Widths, architecture: Architecture, devices: int
) -> Iterator[MicroBatch]:
    """Yield micro-batches with one row for each device."""
    items = [item for pool in pools for item in pool]
    tree = tree_of([item.ids for item in items], share=architecture.causal)
    pool_of = np.repeat(np.arange(len(pools)), list(map(len, pools)))
    for width, rows in arrange(tree, pool_of, widths, devices):
        # The first number of slots nearly always suffices, so that it adds no shape to compile.
        counts = (width // 4, width) if architecture.causal else (width // 32, width // 4, width)
        fullest = max(len(row.texts) for row in rows)
        slots = next((count for count in counts if count >= fullest), fullest)
        laid_out = [_lay_out(items, row, width, slots, architecture) for row in rows]
        *fields, index = map(np.stack, zip(*laid_out, strict=True))
        yield MicroBatch(Rows(*fields), index)


def _lay_out(
    items: Sequence[Tokens], row: RowOfTexts, width: int, slots: int, architecture: Architecture
) -> list[NDArray[np.int32]]:
    """Return one row of each field of `Rows`, and of the index."""
    texts, added = [items[at] for at in row.texts], row.lengths - row.shared
    ends, columns = np.cumsum(added), np.arange(row.size)
    text_of = np.repeat(np.arange(len(texts)), added)
    depths = columns - (ends - row.lengths)[text_of]
    by_depth = np.sort(depths * width + columns)

    def column_at(depth: NDArray[Any], before: NDArray[Any]) -> NDArray[Any]:
        """In depth-first order, a token's ancestor is the nearest earlier token of that depth."""
        return by_depth[np.searchsorted(by_depth, depth * width + before) - 1] % width

    ids = [text.ids[shared:] for text, shared in zip(texts, row.shared.tolist(), strict=True)]
    previous = np.where(depths > 0, column_at(depths - 1, columns), columns)
    marks = np.array([(text.start, text.stop, text.second) for text in texts], np.intp)
    start, stop, second = marks.reshape(-1, 3).T
    if architecture.causal:
        first, types, pooled = columns, np.zeros(row.size, bool), column_at(row.lengths - 1, ends)
    else:
        first, types, pooled = columns - depths, columns >= (ends - second)[text_of], ends - added
    if (pad := architecture.position_pad) is not None:
        positions = _joined([pad + np.cumsum(text != pad) * (text != pad) for text in ids])
    else:
        positions = depths

    def padded(values: NDArray[Any], size: int, padding: Any = 0) -> NDArray[np.int32]:
        whole = np.full(size, padding, np.int32)
        whole[: len(values)] = values
        return whole

    # Padding attends to itself alone, so that its softmax is defined.
    itself, last = np.arange(width), _last_descendants(previous)
    return [
        *(padded(values, width) for values in (_joined(ids), positions, types)),
        *(padded(values, width, itself) for values in (first, last, previous)),
        *(padded(values, slots) for values in (pooled, column_at(stop - 1, ends), stop - start)),
        padded(row.texts, slots, -1),
    ]


def _joined(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return np.concatenate([np.zeros(0, np.int32), *arrays])


def _last_descendants(previous: NDArray[Any]) -> NDArray[Any]:
    """Follow each token's last child down to a leaf, with twice as long a jump in each round."""
    last = np.arange(len(previous))
    np.maximum.at(last, previous, last.copy())
    while not np.array_equal(further := last[last], last):
        last = further
    return last


def over_responses(
    combine: Callable[[Array, Array], Array],
    empty: float,
    values: Float[Array, "rows tokens *features"],
    rows: Rows,
) -> Float[Array, "rows slots *features"]:
    """Reduce the values over each response's tokens.

    Round b combines each token's 2^b nearest ancestors, and a response takes the rounds that are
    the bits of its length. So not even its rounding depends on the row's other texts.
    """

    def of_row(values: Array, previous: Any, ends: Any, lengths: Any) -> Array:
        def double(carry: Any, bit: Array) -> tuple[Any, None]:
            totals, ends, values, jumps = carry
            used = (lengths >> bit) & 1 == 1
            wide = jnp.expand_dims(used, range(1, totals.ndim))
            totals = jnp.where(wide, combine(totals, values[ends]), totals)
            ends = jnp.where(used, jumps[ends], ends)
            return (totals, ends, combine(values, values[jumps]), jumps[jumps]), None

        totals = jnp.full((len(ends), *values.shape[1:]), empty, values.dtype)
        bits = jnp.arange(len(values).bit_length())
        return jax.lax.scan(double, (totals, ends, values, previous), bits)[0][0]

    return jax.vmap(of_row)(values, rows.previous, rows.response_end, rows.response_length)


def response_mean(
    values: Float[Array, "rows tokens *features"], rows: Rows
) -> Float[Array, "rows slots *features"]:
    """Average the values of each response's tokens. A response without tokens has 0."""
    return over_responses(jnp.add, 0, values, rows) / jnp.maximum(_lengths(values, rows), 1)


def response_max(
    values: Float[Array, "rows tokens *features"], rows: Rows
) -> Float[Array, "rows slots *features"]:
    """Take their maximum. A response without tokens has 0."""
    highest = over_responses(jnp.maximum, -jnp.inf, values, rows)
    return jnp.where(_lengths(values, rows) > 0, highest, 0)


def _lengths(values: Array, rows: Rows) -> Array:
    return jnp.expand_dims(rows.response_length, range(2, values.ndim))
