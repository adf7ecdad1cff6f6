"""A probe on a frozen backbone: it reads several layers, pooled over the response's tokens."""

from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray
from pydantic import Field
from safetensors.numpy import load_file, save_file
from typing_extensions import TypedDict

from rocjax.pools.pool import Pool, distinct_responses
from rocjax.support.errors import InputError
from rocjax.support.files import write_json
from rocjax.support.schema import Finite, closed, read_checked
from rocjax.verifiers.base import Frozen
from rocjax.verifiers.dense import input_statistics, standard_inputs
from rocjax.verifiers.transformer.frozen import FeatureStore, OnFeatures
from rocjax.verifiers.transformer.layers import dropout, pooled_columns
from rocjax.verifiers.transformer.packing import Rows, response_max, response_mean
from rocjax.verifiers.transformer.pretrained.weights import Weights
from rocjax.verifiers.transformer.text.reader import Tokens
from rocjax.verifiers.transformer.verifier import Blueprint

_STATISTICS_FILE = "probe.safetensors"
_COLUMNS_FILE = "columns.json"
# Adam moves each weight equally fast, so at scale 1 thousands of features would drown a column.
_COLUMN_SCALE = 10.0
_POOLINGS = 3  # the mean, the maximum, and the token at which the model's own head reads
_SAMPLE = 64  # training pools from which the features' means and deviations come
_MIN_DEVIATION = 1e-2  # of features whose root mean square is 1; float16 rounds at a tenth of this


def probed_layers(layers: int, count: int) -> list[int]:
    """Space `count` layers evenly, numbered from 1, so that the last is among them."""
    return [-(-layers * number // count) for number in range(1, count + 1)]


@jax.jit
def _pool_tokens(
    hidden: Float[Array, "rows tokens width"], rows: Rows
) -> Float[Array, "rows slots 3*width"]:
    """From a layer's output, the mean and maximum over each response, and its scored token."""
    # Some tokens have a far larger norm than the others, and would decide the mean alone.
    hidden *= jax.lax.rsqrt(jnp.square(hidden).mean(-1, keepdims=True) + 1e-12)
    mean, peak = response_mean(hidden, rows), response_max(hidden, rows)
    return jnp.concatenate([mean, peak, pooled_columns(hidden, rows)], axis=-1)


class ProbeStore(FeatureStore):
    """Keeps the pooled outputs of the probed layers, in float16."""

    dtype = np.float16
    reads_layers = True

    def __init__(self, blueprint: Blueprint, weights: Weights) -> None:
        architecture, count = blueprint.reader.architecture, blueprint.options.probe_layers
        if count > architecture.layers:
            raise InputError(
                f"probe_layers is {count}, but {blueprint.name} has {architecture.layers} layers."
            )
        self.layers = probed_layers(architecture.layers, count)
        super().__init__(blueprint, weights, variant=f"probe of layers {self.layers}")
        self.width = count * _POOLINGS * architecture.width

    def read(self, pools: Sequence[Pool]) -> list[list[Tokens]]:
        return self.blueprint.reader.read(pools, spans=True)

    def run(self, rows: Rows) -> NDArray[Any]:
        placed = self.network.devices.place_rows(rows)
        outputs = enumerate(self.network.call_outputs({}, rows))
        pooled = [_pool_tokens(hidden, placed) for at, hidden in outputs if at in self.layers]
        return np.concatenate(pooled, axis=-1)


class StoredScores(NamedTuple):
    """The stored scores that a probe reads beside its features, and what standardises them."""

    names: tuple[str, ...]
    mean: tuple[float, ...]
    scale: tuple[float, ...]


@closed
class _ColumnsFile(TypedDict):
    names: list[str]
    mean: list[Finite]
    scale: list[Annotated[Finite, Field(gt=0)]]


def _read_columns(path: Path, expected: Sequence[str] | None) -> StoredScores:
    stored = read_checked(_ColumnsFile, path)
    columns = StoredScores(**{key: tuple(values) for key, values in stored.items()})
    # NumPy would broadcast a single mean or scale over all the columns.
    if len(set(map(len, columns))) > 1:
        raise InputError(f"{path}: names, mean and scale differ in length.")
    if expected is not None and columns.names != tuple(expected):
        raise InputError(
            f"{path}: names is {list(columns.names)}, but the run's config has the columns "
            f"{list(expected)}."
        )
    return columns


class Probe(OnFeatures):
    """A linear map of standardised features, after one hidden layer if `hidden` is not 0."""

    def __init__(
        self,
        store: FeatureStore,
        statistics: Weights,
        columns: StoredScores,
        *,
        hidden: int,
        heads: int,
        seed: int = 0,
    ) -> None:
        self.store, self.blueprint, rngs = store, store.blueprint, nnx.Rngs(seed)
        self.columns = columns
        self.mean, self.scale = Frozen(statistics["mean"]), Frozen(statistics["scale"])
        width = len(columns.names) + store.width
        start = nnx.initializers.normal(1.0)  # The features have a norm of about 1.
        self.layer = nnx.Linear(width, hidden, kernel_init=start, rngs=rngs) if hidden else None
        zeros = nnx.initializers.zeros
        self.head = nnx.Linear(hidden or width, heads, kernel_init=zeros, rngs=rngs)

    @classmethod
    def for_pools(
        cls,
        store: FeatureStore,
        pools: Sequence[Pool],
        names: Sequence[str],
        *,
        hidden: int,
        heads: int,
        seed: int,
    ) -> Self:
        """Start a probe that standardises as these training pools require."""
        means, scales = input_statistics(pools, names) if names else ([], [])
        columns = StoredScores(tuple(names), tuple(means), tuple(scales))
        sample = [distinct_responses(pool)[0] for pool in pools[:: -(-len(pools) // _SAMPLE)]]
        features = np.concatenate(store(store.read(sample)), dtype=np.float32)
        # Inputs of norm 1 let one learning rate suit any width and number of layers.
        scale = np.maximum(features.std(0), _MIN_DEVIATION) * store.width**0.5
        statistics = {"mean": features.mean(0), "scale": scale}
        return cls(store, statistics, columns, hidden=hidden, heads=heads, seed=seed)

    @classmethod
    def restore(
        cls,
        store: FeatureStore,
        folder: Path,
        names: Sequence[str] | None,
        *,
        hidden: int,
        heads: int,
    ) -> Self:
        """Open a saved probe, which must read the columns `names` if they are given."""
        columns = _read_columns(folder / _COLUMNS_FILE, names)
        return cls(store, load_file(folder / _STATISTICS_FILE), columns, hidden=hidden, heads=heads)

    def save(self, folder: Path) -> None:
        self.blueprint.save(folder)
        statistics = {"mean": np.asarray(self.mean[...]), "scale": np.asarray(self.scale[...])}
        save_file(statistics, folder / _STATISTICS_FILE)
        write_json(folder / _COLUMNS_FILE, self.columns._asdict())

    def distinct_responses(self, pool: Pool) -> tuple[Pool, NDArray[np.intp]]:
        return distinct_responses(pool, self.columns.names)

    def encode_pools(self, pools: Sequence[Pool]) -> Iterator[NDArray[Any]]:
        if not self.columns.names:
            yield from super().encode_pools(pools)
            return
        # Equal texts share their features, but may differ in their stored scores.
        scores = [standard_inputs(pool, *self.columns) for pool in pools]
        distinct = [distinct_responses(pool) for pool in pools]
        encoded = super().encode_pools([pool for pool, _ in distinct])
        for columns, (_, place), features in zip(scores, distinct, encoded, strict=True):
            yield np.column_stack([columns, features[place]])

    def encoding_key(self) -> Hashable:
        return super().encoding_key(), self.columns

    def __call__(self, inputs: Array, key: Array | None = None) -> Array:
        scores, x = jnp.split(self.features(inputs), [len(self.columns.names)], axis=1)
        x = (x.astype(jnp.float32) - self.mean[...]) / self.scale[...]
        x = dropout(x, self.blueprint.options.dropout, key)
        x = jnp.concatenate([_COLUMN_SCALE * scores, x], axis=1)
        # At an accelerator's default precision, distinct responses would tie.
        with jax.default_matmul_precision("highest"):
            return self.head(jax.nn.gelu(self.layer(x)) if self.layer else x)
