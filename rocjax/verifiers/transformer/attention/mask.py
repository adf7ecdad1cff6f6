"""Which keys a query sees, in memory that is linear in the width of a row."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int


class Mask(NamedTuple):
    """The columns that may attend to a key are contiguous, so two numbers describe them.

    Attributes:
        first: The first column that may attend to each key.
        last: The last such column.
        key_positions: Each key's position in its own text.
        columns: Each query's column in the row.
        query_positions: Each query's position in its own text.
    """

    first: Int[Array, "rows keys"]
    last: Int[Array, "rows keys"]
    key_positions: Int[Array, "rows keys"]
    columns: Int[Array, "rows queries"]
    query_positions: Int[Array, "rows queries"]


def visible(mask: Mask, window: int | None) -> Bool[Array, "rows queries keys"]:
    """Whether each query sees each key."""
    columns = mask.columns[:, :, None]
    seen = (mask.first[:, None] <= columns) & (columns <= mask.last[:, None])
    if window is not None:
        # A decoder's row is a tree, so columns do not tell how far apart two tokens are.
        seen &= jnp.abs(mask.query_positions[:, :, None] - mask.key_positions[:, None]) < window
    return seen
