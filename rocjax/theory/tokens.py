"""Cost in tokens as well as in samples."""

import numpy as np
from jaxtyping import Real
from numpy.typing import ArrayLike

from rocjax.theory import checks
from rocjax.theory.checks import Floats, Where


def token_cost(
    samples: ArrayLike,
    tokens: Real[np.ndarray, "*batch k"] | ArrayLike,
    *,
    where: Where | None = None,
) -> Floats:
    """The expected tokens spent: expected samples × the pool's mean tokens, by Wald's identity.

    It holds for BoN, RS and capped RS, even if long responses score higher. `tokens` `[..., K]`
    counts what the generator and the verifier spend on each response. `samples` is one number, or
    has the batch's shape followed by any axes of budgets. Average over queries afterwards, since
    the queries that need more samples may also have longer responses.

    Args:
        samples: Expected numbers of draws, at least 1.
        tokens: `[..., K]`, the tokens of each response.
        where: `[..., K]`, false on padding. By default every response counts.

    Returns:
        The tokens, with the batch's shape followed by any axes of budgets.

    Examples:
        >>> token_cost([1, 2.5], tokens=[100, 300])
        array([200., 500.])
    """
    counts, _, keep = checks.pools(tokens, np.zeros(np.shape(tokens)), where, name="tokens")
    checks.require("tokens", counts, counts >= 0, "at least 0")
    draws = checks.numbers("samples", samples)
    checks.require("samples", draws, draws >= 1, "at least 1")
    mean = counts.sum(axis=-1) / np.maximum(keep.sum(axis=-1), 1)
    if draws.ndim and draws.shape[: mean.ndim] != mean.shape:
        raise ValueError(
            f"samples must be one number or have a shape that starts with {mean.shape}, "
            f"got {draws.shape}"
        )
    return draws * np.reshape(mean, mean.shape + (1,) * (draws.ndim - mean.ndim))
