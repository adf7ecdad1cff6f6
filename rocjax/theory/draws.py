"""The chances of drawing the top of a pool, with replacement or without."""

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from rocjax.theory.checks import Floats


def all_miss(
    size: int, n: Float[np.ndarray, " budgets"], replace: bool
) -> Float[np.ndarray, "k+1 budgets"]:
    """The chance that `n` draws all miss the top r of K responses, r = 0..K."""
    top = np.arange(size, dtype=np.float64)[:, None]
    miss = np.zeros((size + 1, len(n)))
    if replace:
        logs = np.multiply(np.log1p(-top / size), n, out=miss[:-1])
        np.exp(np.maximum(logs, -500, out=logs), out=logs)
    else:
        miss[0] = 1
        np.cumprod(np.maximum(1 - n / (size - top), 0), axis=0, out=miss[1:])
    miss[miss < 1e-200] = 0  # subnormal numbers make a matrix product many times slower
    return miss


def capped_draws(
    accepted: NDArray[np.intp], size: int, cap: float, replace: bool
) -> tuple[Floats, Floats]:
    """The chance that capped RS accepts a response, and its expected number of draws.

    `accepted` of the pool's `size` responses reach the threshold. Where none does, the cost is the
    whole cap, even if the pool is smaller than that.
    """
    if replace:
        share = accepted / size
        with np.errstate(divide="ignore", invalid="ignore"):
            stops = -np.expm1(cap * np.log1p(-share))
            cost = stops / share
    else:
        miss = all_miss(size, np.array([cap]), replace=False)[accepted, 0]
        # The sum over j < cap of the chance that the first j draws all miss.
        stops, cost = 1 - miss, (size + 1 - (size + 1 - cap) * miss) / (accepted + 1)
    return stops, np.where(accepted > 0, np.clip(cost, 1, cap), cap)
