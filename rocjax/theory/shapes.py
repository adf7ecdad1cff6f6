"""Families of ROC curves for ablations, and scored pools drawn from any curve.

A piecewise-linear curve is `RocCurve(fpr, tpr, base_rate)` itself.
"""

import numpy as np
import scipy
from jaxtyping import Float, Int

from rocjax.theory import checks
from rocjax.theory.curve import RocCurve, correctness_at_slope, through

# A smooth curve gets vertices evenly spaced in z, where F = Φ(−z) runs from 1e-19 to 1 − 3e-7. That
# keeps accuracies within about 1e-6 at any budget that can be run.
_Z_RANGE = (-5.0, 9.0)
_VERTICES = 8001


def binormal_curve(auroc: float, base_rate: float, spread: float = 1.0) -> RocCurve:
    """Normal scores, those of correct responses having `spread` times the standard deviation.

    It is concave only at a spread of 1. Below 1 the very top scores are incorrect, and the limit
    is 0; above 1 the very lowest are correct.

    Args:
        auroc: The area under the curve, above 0 and below 1.
        base_rate: π, the share of correct responses, above 0 and below 1.
        spread: The correct responses' standard deviation over that of the incorrect ones.

    Returns:
        The curve, as 8,001 vertices with its true end slopes.
    """
    sigma = checks.single("spread", checks.positive("spread", spread))
    shift = np.hypot(1, sigma) * scipy.special.ndtri(checks.open_rate("auroc", auroc))
    # Space the thresholds evenly in the sum of both classes' z, each counted within its own range.
    bends = np.sort(np.r_[_Z_RANGE, shift + sigma * np.array(_Z_RANGE)])
    progress = np.clip([bends, (bends - shift) / sigma], *_Z_RANGE).sum(axis=0)
    z = np.interp(np.linspace(progress[-1], progress[0], _VERTICES), progress, bends)
    if sigma != 1:
        ends = (np.inf, np.inf) if sigma > 1 else (0.0, 0.0)
    else:
        ends = (np.inf, 0.0) if shift > 0 else (0.0, np.inf) if shift < 0 else (1.0, 1.0)
    return through(scipy.special.ndtr(-z), scipy.special.ndtr((shift - z) / sigma), base_rate, ends)


def power_curve(auroc: float, base_rate: float) -> RocCurve:
    """T = F^a with a = 1/AUROC − 1: infinitely steep at the origin, with slope a at the corner.

    Args:
        auroc: The area under the curve, above 0 and below 1.
        base_rate: π, the share of correct responses, above 0 and below 1.

    Returns:
        The curve, as 8,001 vertices with its true end slopes.
    """
    power = 1 / checks.open_rate("auroc", auroc) - 1
    fpr = scipy.special.ndtr(-np.linspace(_Z_RANGE[1], _Z_RANGE[0], _VERTICES))
    origin = np.inf if power < 1 else float(power == 1)
    return through(fpr, fpr**power, base_rate, (origin, power))


def two_slope_curve(
    origin_slope: float, corner_slope: float, base_rate: float, auroc: float | None = None
) -> RocCurve:
    """A piecewise-linear curve with chosen slopes T'(0) and T'(1), and a chosen AUROC if given.

    T'(0) sets the high-compute limit, and may be infinite. T'(1) sets how fast RS starts. Without
    `auroc` the two end pieces run until they meet. A smaller area cuts off their corner, and keeps
    the curve concave if T'(0) > 1 > T'(1). Any other area takes short end pieces with a bend
    between them, and is not concave.

    Args:
        origin_slope: T'(0), 0 or more.
        corner_slope: T'(1), 0 or more.
        base_rate: π, the share of correct responses, above 0 and below 1.
        auroc: The area under the curve, above 0 and below 1.

    Returns:
        The curve, which has at most five vertices.

    Examples:
        >>> curve = two_slope_curve(8, 0.25, base_rate=0.3, auroc=0.75)
        >>> round(curve.auroc, 6), curve.slopes.round(6)
        (0.75, array([8.  , 1.  , 0.25]))
    """
    slopes = checks.numbers("slopes", [origin_slope, corner_slope])
    checks.require("slopes", slopes, slopes >= 0, "at least 0")
    ends = (float(slopes[0]), float(slopes[1]))
    rise = correctness_at_slope(slopes, 0.5)
    leaves, arrives = np.stack([1 - rise, rise], axis=1)  # the end pieces' (dF, dT), summing to 1
    area = None if auroc is None else checks.open_rate("auroc", auroc)

    if ends == (1, 1) and area in (None, 0.5):
        return RocCurve(np.empty(0), np.empty(0), base_rate)
    if (rise[0] - 0.5) * (rise[1] - 0.5) < 0:
        meeting = leaves * (1 - 2 * rise[1]) / (rise[0] - rise[1])
        part = 1.0 if area is None else (2 * area - 1) / (meeting[1] - meeting[0])
        if abs(part - 1) < 1e-12:
            return through(meeting[:1], meeting[1:], base_rate, ends)
        if 0 < part < 1:
            reach = 1 - np.sqrt(1 - part)
            fpr, tpr = np.stack([reach * meeting, 1 - reach * (1 - meeting)], axis=1)
            return through(fpr, tpr, base_rate, ends)
    if area is None:
        raise ValueError(
            f"lines of slopes {ends[0]:g} and {ends[1]:g} meet nowhere inside the ROC square: "
            "give an auroc, or one slope above 1 and one below"
        )
    for reach in 0.1 * 0.5 ** np.arange(40):
        first, last = reach * leaves, 1 - reach * arrives
        (f0, t0), (f1, t1) = first, last
        lowest = f0 * t0 / 2 + (f1 - f0) * t0 + (1 - f1) * (1 + t1) / 2
        lift = (area - lowest) / np.prod(last - first)  # the bend moves from (f1, t0) to (f0, t1)
        if 0 <= lift <= 1:
            fpr, tpr = [f0, f1 - lift * (f1 - f0), f1], [t0, t0 + lift * (t1 - t0), t1]
            return through(fpr, tpr, base_rate, ends)
    raise ValueError(f"auroc {area} is too close to 0 or 1 for these slopes")


def fooled_curve(curve: RocCurve, share: float) -> RocCurve:
    """The verifier after a random `share` of the incorrect responses learns to outscore all others.

    The curve is not concave: BoN rises, peaks and falls to 0.

    Args:
        curve: One query's ROC curve, with its base rate.
        share: The share of the incorrect responses, above 0 and below 1.

    Returns:
        The new curve, with the same base rate.
    """
    moved = checks.open_rate("share", share)
    ends = (0.0, curve.corner_slope / (1 - moved))
    return through(moved + (1 - moved) * curve.fpr, curve.tpr, curve.base_rate, ends)


def sample_pools(
    curve: RocCurve, queries: int, responses: int, seed: int = 0
) -> tuple[Float[np.ndarray, "queries k"], Int[np.ndarray, "queries k"]]:
    """Scores and labels `[queries, responses]`, drawn independently from this curve.

    A score is one minus the response's quantile from the top, so scores are uniform on (0, 1].

    Args:
        curve: One query's ROC curve, with its base rate.
        queries: The number of pools.
        responses: K, the size of each pool.
        seed: Seeds the draws.

    Returns:
        The scores and the labels, both `[queries, responses]`.
    """
    shape = [
        int(checks.single(name, checks.counts(name, count)))
        for name, count in [("queries", queries), ("responses", responses)]
    ]
    u, coin = np.random.default_rng(seed).random((2, *shape))
    piece = np.searchsorted(curve.accepted, u, side="right") - 1
    return 1 - u, (coin < curve.correctness[piece]).astype(np.int64)
