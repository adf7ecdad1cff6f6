"""How far concavity lets BoN accuracy be extrapolated: a linear programme over hinge mixtures.

With mᵢ = (1−π) wᵢ/xᵢ, the error of BoN is Σ mᵢ xᵢ^N, and the mixture's constraint is Σ mᵢ ≤ 1. Put
the spare mass at x = 0, and the errors are the moments of a distribution m on [0, 1]. Given some
moments, the extremes of another are a linear programme in m.
"""

import numpy as np
import scipy
from jaxtyping import Float, Real
from numpy.typing import ArrayLike, NDArray

from rocjax.theory import checks
from rocjax.theory.checks import Floats

_KNOTS = 30_000
_MIN_TOLERANCE = 1e-7  # the solver and the spacing of the knots are good to about this
_SOLVERS = [("highs-ds", False), ("highs-ds", True), ("highs-ipm", False), ("highs-ipm", True)]


def _solve(misses: Floats, objective: Floats, fit: bool) -> "scipy.optimize.OptimizeResult":
    """The programme of `_minimise` on the knots given. Its last variable is the largest miss."""
    rows = np.column_stack([np.vstack([misses, -misses]), np.full(2 * len(misses), -1.0)])
    # Powers of x are nearly collinear, and now and then that defeats one method but not the next.
    for method, presolve in _SOLVERS:
        solved = scipy.optimize.linprog(
            np.r_[objective, float(fit)],
            A_ub=rows,
            b_ub=np.zeros(len(rows)),
            A_eq=[np.r_[np.ones(len(objective)), 0]],
            b_eq=[1],
            bounds=[(0, None)] * len(objective) + [(0.5, None) if fit else (1, 1)],
            method=method,
            options={"presolve": presolve},
        )
        if solved.success:
            return solved
    raise ValueError("the linear programme failed: use fewer accuracies or a larger tolerance")


def _minimise(
    misses: Floats, objective: Floats | None, knots: NDArray[np.intp]
) -> tuple[float, NDArray[np.intp]]:
    """The least `objective` · m with |`misses` · m| ≤ 1, and the knots that this m uses.

    With no objective, the largest miss is minimised, down to 1/2. The programme is solved on a few
    `knots`, and those that would improve it are added until none does.
    """
    fit = objective is None
    costs = np.zeros(misses.shape[1]) if objective is None else objective
    bound = 0.5 if fit else costs.min()
    for _ in range(100):
        solved = _solve(misses[:, knots], costs[knots], fit)
        used = knots[solved.x[:-1] != 0]
        above, below = solved.ineqlin.marginals.reshape(2, -1)
        reduced = costs - (above - below) @ misses
        # The dual bounds the optimum over all knots, so stopping early can only widen the band.
        bound = max(bound, reduced.min() - (0 if fit else np.abs(above - below).sum()))
        padded = np.r_[np.inf, reduced, np.inf]
        dips = np.flatnonzero((reduced < padded[:-2]) & (reduced <= padded[2:]))
        new = np.setdiff1d(dips[reduced[dips] < solved.eqlin.marginals[0]], knots)
        if solved.fun - bound < 1e-6 or len(new) == 0:
            break
        knots = np.union1d(knots, new[np.argsort(reduced[new])[:20]])
    return (solved.fun if fit else bound), used


def concave_bon_band(
    accuracies: Float[np.ndarray, " m"] | ArrayLike,
    n: ArrayLike,
    tolerance: ArrayLike = 1e-6,
    *,
    measured_at: Real[np.ndarray, " m"] | ArrayLike | None = None,
) -> tuple[Floats, Floats]:
    """The lowest and highest BoN accuracy at each `n` of any concave curve that fits `accuracies`.

    `accuracies` are those of Bo1, Bo2, ..., or of the budgets in `measured_at`. A curve fits if it
    is within `tolerance` (one number, or one for each) of them all, so pass the measurement error.
    The band also holds for a mean over queries, if each query's curve is concave. It is a
    ValueError if no concave curve fits.

    Args:
        accuracies: `[M]` measured BoN accuracies.
        n: The budgets to bound: one N or an array of them.
        tolerance: How far a curve may be from each accuracy: one number, or `[M]`.
        measured_at: `[M]`, the N of each accuracy; by default 1 to M.

    Returns:
        The lower and the upper bounds, each in the shape of `n`.

    Examples:
        >>> np.round(concave_bon_band([0.3, 0.45], 1000), 3)
        array([0.6, 1. ])
    """
    measured, larger = checks.rates("accuracies", accuracies), checks.counts("n", n)
    at = checks.counts(
        "measured_at", 1 + np.arange(measured.size) if measured_at is None else measured_at
    )
    slack = checks.rates("tolerance", tolerance)
    checks.require("tolerance", slack, slack >= _MIN_TOLERANCE, f"at least {_MIN_TOLERANCE}")
    if measured.ndim != 1 or not measured.size:
        raise ValueError(f"accuracies must be a list of one or more, got shape {measured.shape}")
    if at.shape != measured.shape or slack.shape not in ((), measured.shape):
        raise ValueError("measured_at and tolerance must have one entry for each accuracy")

    # x = exp(−decay), spaced to resolve x^N at every N in play, with x = 1 and x = 0 at the ends.
    largest = max(at.max(), larger.max(initial=1))
    decay = np.r_[0, np.geomspace(1e-7 / largest, 18, _KNOTS), np.inf]
    misses = (np.exp(-at[:, None] * decay) - (1 - measured[:, None])) / slack.reshape(-1, 1)
    coarse = np.linspace(0, len(decay) - 1, 60).astype(np.intp)
    miss, fitting = _minimise(misses, None, coarse)
    if miss > 1:
        raise ValueError(
            f"no concave curve has these accuracies: the nearest misses one by {miss:.3g} times "
            "the tolerance"
        )
    start = np.union1d(coarse, fitting)

    def extreme(sign: int) -> Floats:
        errors = [
            sign * _minimise(misses, sign * np.exp(-draws * decay), start)[0]
            for draws in larger.flat
        ]
        return np.clip(1 - np.array(errors), 0, 1).reshape(larger.shape)[()]

    return extreme(-1), extreme(1)
