"""What a concave ROC curve guarantees, and what goes wrong without one.

A curve is concave when a higher score never means a lower chance of being correct. Then BoN never
falls with N, and RS is at least as accurate at the same cost.
"""

import numpy as np
import scipy

from rocjax.theory import checks
from rocjax.theory.best_of_n import bon_integral
from rocjax.theory.checks import Budgets, PerBudget
from rocjax.theory.curve import RocCurve, correctness_at_slope
from rocjax.theory.rejection_sampling import rs_at_cost

_SEARCH_POINTS = 1024


def concave_hull(curve: RocCurve) -> RocCurve:
    """The least concave curve above `curve`: the verifier after tying its misordered scores.

    The hull of a pool's own curve is fitted to that pool's labels, so it is optimistic.

    Args:
        curve: One query's ROC curve, with its base rate.

    Returns:
        A concave curve with the same base rate.
    """
    pi = curve.base_rate
    widths = pi * np.diff(curve.tpr) + (1 - pi) * np.diff(curve.fpr)
    widths = np.maximum(widths, np.finfo(np.float64).tiny)
    kept = scipy.optimize.isotonic_regression(
        curve.correctness, weights=widths, increasing=False
    ).blocks
    hull = RocCurve(curve.fpr[kept], curve.tpr[kept], pi)
    if curve.end_slopes is None:
        return hull
    ends = max(curve.origin_slope, hull.origin_slope), min(curve.corner_slope, hull.corner_slope)
    return RocCurve(hull.fpr, hull.tpr, pi, end_slopes=ends)


def is_concave(curve: RocCurve, *, tolerance: float = 1e-8) -> bool:
    """Whether the hull would add no more than `tolerance` to RS accuracy at any cost.

    Accuracy is the measure, not height, because a dent too small to see decides the limit if it
    lies at the origin. An analytic curve's true end slopes must agree too.

    Args:
        curve: One query's ROC curve, with its base rate.
        tolerance: The gain in accuracy that still counts as none.

    Returns:
        True if the curve is concave to within the tolerance.
    """
    allowed = checks.single("tolerance", checks.rates("tolerance", tolerance))
    hull, u = concave_hull(curve), curve.accepted[1:]
    gains = curve.base_rate * (hull.point(u)[1] - curve.tpr[1:])
    if np.any(gains > allowed * u):
        return False
    if curve.end_slopes is None:
        return True
    ends = correctness_at_slope(np.array([curve.end_slopes, hull.slopes[[0, -1]]]), curve.base_rate)
    origin, corner = ends[0] - ends[1]
    return bool(max(-origin, corner) <= max(allowed, 1e-6))  # slopes near (1, 1) round coarsely


def rs_advantage(curve: RocCurve, n: Budgets) -> PerBudget:
    """RS accuracy at cost N minus BoN accuracy. On a concave curve it is never negative.

    Args:
        curve: One query's ROC curve, with its base rate.
        n: N, a whole number of at least 1, or an array of them.

    Returns:
        The difference at each N, in the shape of `n`.
    """
    return rs_at_cost(curve, checks.counts("n", n)) - bon_integral(curve, n)


def best_n(curve: RocCurve, max_n: int) -> int:
    """The smallest N up to `max_n` with the highest BoN accuracy (to within 1e-12).

    Up to 1,024 every N is tried. Beyond, a geometric grid is refined around its best point, which
    can take the lower of two peaks if they differ by less than about 1e-5.

    Args:
        curve: One query's ROC curve, with its base rate.
        max_n: The largest N to consider.

    Returns:
        That N, from 1 to `max_n`.

    Examples:
        >>> best_n(RocCurve([0.05, 0.2], [0.0, 0.8], base_rate=0.3), 1000)
        6
    """
    low, high = 1.0, checks.single("max_n", checks.counts("max_n", max_n))
    high = min(high, 2.0**53)  # beyond this, floats skip whole numbers and the search cannot end
    while True:
        exhaustive = high - low < _SEARCH_POINTS
        if exhaustive:
            n = np.arange(low, high + 1)
        else:
            n = np.unique(np.clip(np.geomspace(low, high, _SEARCH_POINTS).round(), low, high))
        accuracy = bon_integral(curve, n)
        best = int(np.argmax(accuracy >= accuracy.max() - 1e-12))
        if exhaustive:
            return int(n[best])
        low, high = n[max(best - 1, 0)], n[min(best + 1, len(n) - 1)]


def overoptimisation(curve: RocCurve, max_n: int) -> float:
    """The BoN accuracy lost by drawing `max_n` responses and not the best smaller number.

    Args:
        curve: One query's ROC curve, with its base rate.
        max_n: The N that is drawn.

    Returns:
        The loss, which is 0 if no smaller N is more accurate.
    """
    peak, last = bon_integral(curve, [best_n(curve, max_n), max_n])
    return float(max(peak - last, 0))
