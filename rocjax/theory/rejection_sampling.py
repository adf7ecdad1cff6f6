"""Rejection sampling on one query: its cost, its accuracy, and how one buys the other."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from rocjax.theory import checks
from rocjax.theory.checks import Budgets, PerBudget
from rocjax.theory.curve import RocCurve, correctness_at_slope
from rocjax.theory.limit import high_compute_limit


def rs_cost(
    curve: RocCurve, fpr: Float[np.ndarray, "*points"] | ArrayLike
) -> Float[np.ndarray, "*points"]:
    """C(F) = 1 / (πT(F) + (1−π)F): the expected number of samples until one is accepted.

    C(0) is the most that is worth spending. It is finite only if T(0) > 0.

    Args:
        curve: One query's ROC curve, with its base rate.
        fpr: F, a false positive rate from 0 to 1, or an array of them.

    Returns:
        The cost, in the shape of `fpr`.
    """
    f, pi = checks.rates("fpr", fpr), curve.base_rate
    with np.errstate(divide="ignore"):
        return 1 / (pi * curve(f) + (1 - pi) * f)


def rs_precision(
    curve: RocCurve, fpr: Float[np.ndarray, "*points"] | ArrayLike
) -> Float[np.ndarray, "*points"]:
    """A(F) = πT / (πT + (1−π)F): the accuracy at a false positive rate, and at 0 its limit.

    Args:
        curve: One query's ROC curve, with its base rate.
        fpr: F, a false positive rate from 0 to 1, or an array of them.

    Returns:
        The accuracy, in the shape of `fpr`.
    """
    f, pi = checks.rates("fpr", fpr), curve.base_rate
    correct = pi * curve(f)
    with np.errstate(invalid="ignore"):
        return np.where(f > 0, correct / (correct + (1 - pi) * f), high_compute_limit(curve))[()]


def rs_at_cost(curve: RocCurve, cost: Budgets) -> PerBudget:
    """A(C) = C π T(F(C)): the accuracy at an expected cost.

    C(F) skips the costs that fall on a vertical piece of the curve. There, and beyond C(0), the
    threshold accepts a part of that piece at random.

    Args:
        curve: One query's ROC curve, with its base rate.
        cost: C, an expected number of draws of at least 1, or an array of them.

    Returns:
        The accuracy, in the shape of `cost`.

    Examples:
        >>> rs_at_cost(RocCurve([0.2], [0.6], base_rate=0.3), [1, 2, 10]).round(4)
        array([0.3   , 0.4235, 0.5625])
    """
    costs = checks.costs(cost)
    return np.minimum(costs * curve.base_rate * curve.point(1 / costs)[1], 1)


def rs_slope(curve: RocCurve, cost: Budgets) -> PerBudget:
    """dA/dC = π(1−π)(T − F T') / (πT' + 1 − π). At a vertex it is the slope as the cost grows.

    Args:
        curve: One query's ROC curve, with its base rate.
        cost: C, an expected number of draws of at least 1, or an array of them.

    Returns:
        The accuracy gained for each further sample, in the shape of `cost`.
    """
    costs = checks.costs(cost)
    u = 1 / costs
    piece = np.searchsorted(curve.accepted, u * (1 - 1e-12)) - 1
    # The same formula as πT − u p(u), which stays finite where T' does not.
    slope = curve.base_rate * curve.point(u)[1] - u * curve.correctness[piece]
    return np.where(costs == 1, rs_initial_slope(curve), slope)[()]


def rs_initial_slope(curve: RocCurve) -> float:
    """dA/dC at C = 1, which is π(1−π)(1 − T'(1)) / (πT'(1) + 1 − π), and at most π.

    Args:
        curve: One query's ROC curve, with its base rate.

    Returns:
        The accuracy gained for each further sample, at a cost of one.
    """
    return curve.base_rate - float(correctness_at_slope(curve.corner_slope, curve.base_rate))
