"""Argument checks, shared so that one mistake gives one message everywhere."""

import numpy as np
from jaxtyping import Float, Real, Shaped
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

# A pool of k responses lies along the last axis.
Scores = Float[np.ndarray, "*batch k"] | ArrayLike
Labels = Real[np.ndarray, "*batch k"] | ArrayLike
Rewards = Real[np.ndarray, "*batch k"] | ArrayLike
Where = Shaped[np.ndarray, "*batch k"] | ArrayLike
PerPool = Float[np.ndarray, "*batch"]
PerResponse = Float[np.ndarray, "*batch k"]
Budgets = Real[np.ndarray, "*budgets"] | ArrayLike
PerBudget = Float[np.ndarray, "*budgets"]


def numbers(name: str, values: ArrayLike) -> Floats:
    """`values` as float64, of any shape."""
    array = np.asarray(values)
    if array.dtype.kind in "USc":
        raise ValueError(f"{name} must be real numbers, got {array.dtype} values")
    try:
        return np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers: {error}") from None


def require(name: str, values: Floats, valid: ArrayLike, rule: str) -> Floats:
    """`values`, if all are `valid`; else an error that shows the first that is not."""
    if not np.all(valid):
        raise ValueError(f"{name} must be {rule}, got {values[np.logical_not(valid)].flat[0]}")
    return values


def counts(name: str, values: ArrayLike, least: int = 1) -> Floats:
    """Whole numbers of samples."""
    array = numbers(name, values)
    whole = np.isfinite(array) & (array == np.floor(array))
    return require(name, array, whole & (array >= least), f"a whole number, at least {least}")


def costs(values: ArrayLike) -> Floats:
    """Expected numbers of samples."""
    array = numbers("cost", values)
    return require("cost", array, np.isfinite(array) & (array >= 1), "finite and at least 1")


def rates(name: str, values: ArrayLike) -> Floats:
    """Probabilities."""
    array = numbers(name, values)
    return require(name, array, (array >= 0) & (array <= 1), "between 0 and 1")


def open_rate(name: str, value: ArrayLike) -> float:
    """One probability that is neither 0 nor 1."""
    array = numbers(name, value)
    return single(name, require(name, array, (array > 0) & (array < 1), "above 0 and below 1"))


def positive(name: str, values: ArrayLike) -> Floats:
    """Finite numbers above zero."""
    array = numbers(name, values)
    return require(name, array, np.isfinite(array) & (array > 0), "finite and above 0")


def thresholds(values: ArrayLike) -> Floats:
    """Levels of the score. They may be infinite, to accept all responses or none."""
    array = numbers("threshold", values)
    return require("threshold", array, ~np.isnan(array), "a number")


def single(name: str, values: Floats) -> float:
    """The one number in `values`."""
    if values.ndim:
        raise ValueError(f"{name} must be a single number, got shape {values.shape}")
    return float(values)


def pools(
    scores: ArrayLike,
    labels: ArrayLike,
    where: ArrayLike | None,
    name: str = "scores",
    *,
    graded: bool = False,
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Scores, labels (or rewards) and mask in one shape `[..., K]`, with zeros under the mask."""
    target = "rewards" if graded else "labels"
    if any(np.ma.is_masked(array) for array in (scores, labels)):
        raise ValueError("pass plain arrays, and mark the entries to keep with `where`")
    try:
        given = {name: np.asarray(scores), target: np.asarray(labels)}
    except ValueError:
        raise ValueError(
            "pools differ in size: pad them and pass `where`, or use `rank_ragged`"
        ) from None
    if where is not None:
        flags = numbers("where", where)
        given["where"] = require("where", flags, (flags == 0) | (flags == 1), "true or false")
    shapes = ", ".join(f"{key} {array.shape}" for key, array in given.items())
    if given[name].ndim == 0 or len({array.shape[-1:] for array in given.values()}) > 1:
        raise ValueError(f"the last axis is the pool and must have one length, got {shapes}")
    try:
        shape = np.broadcast_shapes(*(array.shape for array in given.values()))
    except ValueError:
        raise ValueError(f"the shapes do not match: {shapes}") from None
    keep = np.ones(shape, dtype=bool) & (given.get("where", 1) == 1)

    def kept(key: str) -> Floats:
        values = np.broadcast_to(given[key], shape)
        if where is None:
            return numbers(key, values)
        filled = np.zeros(shape)
        filled[keep] = numbers(key, values[keep])
        return filled

    s, y = kept(name), kept(target)
    require(name, s, np.isfinite(s), "finite")
    if graded:
        return s, require("rewards", y, np.isfinite(y), "finite"), keep
    if (others := y[(y != 0) & (y != 1)]).size:
        raise ValueError(
            f"labels must be 0 or 1, got {others[0]}. Real values are rewards: use `bon_reward`, "
            "`rs_reward` or `rank(..., graded=True)`"
        )
    return s, y, keep
