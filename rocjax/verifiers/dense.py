"""`linear` and `mlp`: verifiers on a pool's features, or on its stored score columns."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Self

import jax
import numpy as np
from flax import nnx
from numpy.typing import NDArray
from pydantic import Field
from typing_extensions import TypedDict

from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.support.files import write_json
from rocjax.support.schema import Finite, closed, read_checked
from rocjax.verifiers.base import Verifier

_FILE = "inputs.json"


@closed
class _Inputs(TypedDict):
    columns: list[str]
    mean: Annotated[list[Finite], Field(min_length=1)]
    scale: list[Annotated[Finite, Field(gt=0)]]


class DenseVerifier(Verifier):
    """A linear map, after one hidden layer if `hidden` is not 0, of standardised inputs."""

    def __init__(
        self,
        columns: Sequence[str],
        mean: Sequence[float],
        scale: Sequence[float],
        *,
        hidden: int,
        heads: int,
        seed: int = 0,
    ) -> None:
        self.columns, self.mean, self.scale = tuple(columns), tuple(mean), tuple(scale)
        rngs = nnx.Rngs(seed)
        self.layer = nnx.Linear(len(mean), hidden, rngs=rngs) if hidden else None
        self.head = nnx.Linear(
            hidden or len(mean), heads, kernel_init=nnx.initializers.zeros, rngs=rngs
        )

    @classmethod
    def for_pools(
        cls, pools: Sequence[Pool], columns: Sequence[str], *, hidden: int, heads: int, seed: int
    ) -> Self:
        """Start a verifier that standardises as these training pools require."""
        return cls(
            columns, *input_statistics(pools, columns), hidden=hidden, heads=heads, seed=seed
        )

    @classmethod
    def restore(cls, folder: Path, *, hidden: int, heads: int) -> Self:
        inputs = read_checked(_Inputs, folder / _FILE)
        # NumPy would broadcast a single scale over all the inputs.
        for name in ("scale", "columns") if inputs["columns"] else ("scale",):
            if len(inputs[name]) != len(inputs["mean"]):
                raise InputError(f"{folder / _FILE}: {name} and mean differ in length.")
        return cls(**inputs, hidden=hidden, heads=heads)

    def save(self, folder: Path) -> None:
        write_json(
            folder / _FILE, {"columns": self.columns, "mean": self.mean, "scale": self.scale}
        )

    def encode(self, pool: Pool) -> NDArray[np.float32]:
        return standard_inputs(pool, self.columns, self.mean, self.scale)

    def __call__(self, inputs: jax.Array, key: jax.Array | None = None) -> jax.Array:
        # At an accelerator's default precision, distinct responses would tie.
        with jax.default_matmul_precision("highest"):
            return self.head(jax.nn.gelu(self.layer(inputs)) if self.layer else inputs)


def input_statistics(
    pools: Sequence[Pool], columns: Sequence[str]
) -> tuple[list[float], list[float]]:
    """Return the means and deviations of these score columns, or of the features if none."""
    width = _inputs(pools[0], columns).shape[1]
    rows = np.concatenate([_inputs(pool, columns, width) for pool in pools])
    # Rounding gives a constant column a tiny deviation, which must not be divided by.
    with np.errstate(over="ignore", invalid="ignore"):
        scale = np.where(np.ptp(rows, axis=0) > 0, rows.std(0), 1)
    if (bad := np.flatnonzero(~np.isfinite(scale) | (scale == 0))).size:
        name = repr(columns[bad[0]]) if columns else f"feature {bad[0]}"
        raise InputError(
            f"{pools[0].origin} and the other training pools: {name} is too large or small to "
            "standardise."
        )
    return rows.mean(0).tolist(), scale.tolist()


def standard_inputs(
    pool: Pool, columns: Sequence[str], mean: Sequence[float], scale: Sequence[float]
) -> NDArray[np.float32]:
    rows = _inputs(pool, columns, len(mean))
    return ((rows - np.array(mean)) / np.array(scale)).astype(np.float32)


def _inputs(pool: Pool, columns: Sequence[str], width: int | None = None) -> NDArray[np.float64]:
    if columns:
        return np.stack([pool.column(name) for name in columns], axis=1)
    features = pool.need("features")
    if not features.shape[1] or width not in (None, features.shape[1]):
        raise InputError(
            f"{pool.origin}: each response has {features.shape[1]} features, but the verifier "
            f"reads {width or 'at least one'}."
        )
    return features
