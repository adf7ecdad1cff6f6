"""`ngram`: the fast text verifier, on hashed features of a response and its prompt."""

from collections.abc import Hashable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from numpy.typing import NDArray

from rocjax.pools.batching import map_responses
from rocjax.pools.pool import Pool
from rocjax.verifiers.base import Frozen, MicroBatch, Verifier, bucket
from rocjax.verifiers.ngram.features import BLOCK, bucket_values, feature_blocks

_TASK_TEXT = 2**16
_MAX_BLOCKS = 4096


class NgramVerifier(Verifier):
    """A weighted sum of the features, plus a hidden layer over them if `hidden` is not 0."""

    text_only = True

    def __init__(self, buckets: int, *, hidden: int, heads: int, seed: int = 0) -> None:
        self.buckets = buckets
        self.values = Frozen(jnp.asarray(bucket_values(buckets)))
        self.table = nnx.Param(jnp.zeros((buckets, heads + hidden)))
        self.bias = nnx.Param(jnp.zeros(heads + hidden))
        # The units differ by their random output weights, so the table can start at zero, and a
        # feature that training never saw adds no noise.
        rngs = nnx.Rngs(seed)
        self.mixer = nnx.Linear(hidden, heads, use_bias=False, rngs=rngs) if hidden else None

    def encoding_key(self) -> Hashable:
        return "ngram", self.buckets

    def encode(self, pool: Pool) -> list[NDArray[np.int32]]:
        return next(self.encode_pools([pool]))

    def encode_pools(self, pools: Sequence[Pool]) -> Iterator[list[NDArray[np.int32]]]:
        """Yield `[blocks, 32]` buckets for each response of each pool."""
        work = (((pool.prompt_text, self.buckets), pool.need("responses")) for pool in pools)
        return map_responses(feature_blocks, work, _TASK_TEXT)

    def collate(self, encoded: Sequence[Sequence[NDArray[np.int32]]]) -> Iterator[MicroBatch]:
        """Put many responses' blocks in one row, each block marked with its response."""
        items = [item for pool in encoded for item in pool]
        sizes = np.array([len(item) for item in items])
        ends, start = np.cumsum(sizes), 0
        while start < len(items):
            room = ends[start] - sizes[start] + _MAX_BLOCKS
            stop = max(start + 1, int(np.searchsorted(ends, room, side="right")))
            used, count = int(sizes[start:stop].sum()), stop - start
            blocks = np.zeros((bucket(used, _MAX_BLOCKS), BLOCK), np.int32)
            np.concatenate(items[start:stop], out=blocks[:used])
            owners = np.zeros(len(blocks), np.int32)
            owners[:used] = np.repeat(np.arange(count), sizes[start:stop])
            slots = np.arange(len(blocks), dtype=np.int32)
            index = np.where(slots < count, start + slots, -1)
            yield MicroBatch((blocks[None], owners[None]), index[None])
            start = stop

    def __call__(self, inputs: tuple[jax.Array, ...], key: jax.Array | None = None) -> jax.Array:
        def row(blocks: jax.Array, owners: jax.Array) -> jax.Array:
            table = self.table[...] * self.values[...][:, None]
            sums = table.at[blocks].get(mode="promise_in_bounds").sum(1)
            return jax.ops.segment_sum(sums, owners, len(owners)) + self.bias[...][None, :]

        sums = jax.vmap(row)(*inputs)
        if self.mixer is None:
            return sums
        heads = self.mixer.out_features
        return sums[..., :heads] + self.mixer(jnp.tanh(sums[..., heads:]))
