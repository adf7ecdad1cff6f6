"""Change one region of a verifier's ROC curve and leave the rest, to see which budgets notice.

A region is a range of quantiles from the top: (0, 0.1) is the best-scored tenth of the responses.
Its responses are put in a new order among themselves: "perfect" puts the correct ones first,
"worst" puts them last, and "chance" ties them all. The base rate stays as it was.
"""

from typing import Literal, get_args

import numpy as np

from rocjax.theory import checks
from rocjax.theory.checks import Floats, Labels, PerResponse, Scores, Where
from rocjax.theory.curve import RocCurve, through

Order = Literal["perfect", "chance", "worst"]


def _bounds(region: tuple[float, float], to: Order) -> tuple[float, float]:
    if to not in get_args(Order):
        raise ValueError(f"to must be one of {', '.join(get_args(Order))}, got {to!r}")
    bounds = checks.rates("region", region)
    if bounds.shape != (2,) or bounds[0] >= bounds[1]:
        raise ValueError(f"region must be two rising quantiles, such as (0, 0.1), got {region}")
    return float(bounds[0]), float(bounds[1])


def edit_curve(curve: RocCurve, region: tuple[float, float], to: Order) -> RocCurve:
    """The curve with one region reordered.

    Args:
        curve: One query's ROC curve, with its base rate.
        region: Two rising quantiles from the top, such as `(0, 0.1)` for the best-scored tenth.
        to: The region's new order: `"perfect"` puts its correct responses first, `"worst"` puts
            them last, and `"chance"` ties them all.

    Returns:
        The new curve, with the same base rate.

    Examples:
        >>> edit_curve(RocCurve([], [], base_rate=0.5), (0, 0.5), "perfect").tpr
        array([0. , 0.5, 0.5, 1. ])
    """
    start, stop = _bounds(region, to)
    u = curve.accepted
    (f0, t0), (f1, t1) = (point_or_vertex(curve, end) for end in (start, stop))
    f, t = {"perfect": (f0, t1), "chance": (f0, t0), "worst": (f1, t0)}[to]
    edited = through(
        np.r_[curve.fpr[u < start], f0, f, f1, curve.fpr[u > stop]],
        np.r_[curve.tpr[u < start], t0, t, t1, curve.tpr[u > stop]],
        curve.base_rate,
    )
    if curve.end_slopes is None:
        return edited
    ends = (
        (curve if start > 0 else edited).origin_slope,
        (curve if stop < 1 else edited).corner_slope,
    )
    return RocCurve(edited.fpr, edited.tpr, curve.base_rate, end_slopes=ends)


def point_or_vertex(curve: RocCurve, accepted: float) -> tuple[float, float]:
    """(F, T) at a quantile, or the vertex that differs from it only by rounding.

    A sliver of the next piece, moved to the origin, would decide the high-compute limit.
    """
    u = curve.accepted
    nearest = u[np.argmin(np.abs(u - accepted))]
    fpr, tpr = curve.point(nearest if abs(nearest - accepted) <= 1e-12 * accepted else accepted)
    return float(fpr), float(tpr)


def edit_scores(
    scores: Scores,
    labels: Labels,
    region: tuple[float, float],
    to: Order,
    *,
    where: Where | None = None,
) -> PerResponse:
    """New scores `[..., K]`, with one region of each pool reordered by its labels.

    The region widens to whole responses and whole groups of tied scores. Scores outside it are
    unchanged, and masked ones are 0.

    Args:
        scores: `[..., K]` finite scores. The last axis is the pool, and higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        region: Two rising quantiles from the top, such as `(0, 0.1)` for the best-scored tenth.
        to: The region's new order: `"perfect"` puts its correct responses first, `"worst"` puts
            them last, and `"chance"` ties them all.
        where: `[..., K]`, false on padding. By default every response counts.

    Returns:
        The edited scores, `[..., K]`.

    Examples:
        >>> edit_scores([0.9, 0.7, 0.4, 0.1], [0, 1, 0, 1], (0, 0.5), "perfect")
        array([0.7, 0.9, 0.4, 0.1])
    """
    start, stop = _bounds(region, to)
    s, y, keep = checks.pools(scores, labels, where)
    edited = s.copy()
    for pool in np.ndindex(s.shape[:-1]):
        if keep[pool].any():
            kept = keep[pool]
            edited[pool][kept] = _edit_pool(s[pool][kept], y[pool][kept], start, stop, to)
    return edited


def _edit_pool(scores: Floats, labels: Floats, start: float, stop: float, to: Order) -> Floats:
    ordered = np.sort(-scores)
    first, last = (np.searchsorted(ordered, -scores, side) for side in ("left", "right"))
    inside = (first / len(scores) < stop) & (last / len(scores) > start)
    high, low = scores[inside].max(), scores[inside].min()
    if to == "chance":
        return np.where(inside, high, scores)
    if high == low:  # one tie group has to split, so it needs a second score
        below = scores[scores < low]
        low = low / 2 + below.max() / 2 if len(below) else low - max(1, abs(low) / 2)
    return np.where(inside, np.where(labels == (to == "perfect"), high, low), scores)
