"""The ROC curve of one query, which with the base rate decides every accuracy."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Real, Shaped
from numpy.typing import ArrayLike

from rocjax.theory import checks
from rocjax.theory.checks import Floats


@dataclass(frozen=True, eq=False)
class RocCurve:
    """A ROC curve T(F), straight between its vertices, and the generator's accuracy π.

    The vertices rise from (0, 0) to (1, 1); either end is added if it is left out. A vertical piece
    holds only correct responses, and a sloping one is a group of tied scores. An analytic curve
    has thousands of vertices, and `end_slopes` keeps its true T'(0) and T'(1).

    Attributes:
        fpr: `[V]`, the false positive rate F at each vertex.
        tpr: `[V]`, the true positive rate T at each vertex.
        base_rate: π, the share of correct responses, above 0 and below 1.
        end_slopes: T'(0) and T'(1), if they are not those of the first and the last piece.

    Examples:
        >>> curve = RocCurve([0.2], [0.6], base_rate=0.3)
        >>> round(curve.auroc, 6), round(curve.origin_slope, 6), round(curve.corner_slope, 6)
        (0.7, 3.0, 0.5)
    """

    fpr: Float[np.ndarray, " vertices"]
    tpr: Float[np.ndarray, " vertices"]
    base_rate: float
    end_slopes: tuple[float, float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        fpr, tpr = checks.rates("fpr", self.fpr), checks.rates("tpr", self.tpr)
        if fpr.ndim != 1 or fpr.shape != tpr.shape:
            raise ValueError(f"fpr {fpr.shape} and tpr {tpr.shape} must be lists of one length")
        base_rate = checks.open_rate("base_rate", self.base_rate)
        points = np.stack([np.r_[0, fpr, 1], np.r_[0, tpr, 1]])
        steps = np.diff(points)
        if np.any(steps < 0):
            raise ValueError("fpr and tpr must never fall from one vertex to the next")
        points = np.ascontiguousarray(points[:, np.r_[True, steps.any(axis=0)]])
        points.flags.writeable = False
        object.__setattr__(self, "fpr", points[0])
        object.__setattr__(self, "tpr", points[1])
        object.__setattr__(self, "base_rate", base_rate)
        if self.end_slopes is not None:
            ends = checks.numbers("end_slopes", self.end_slopes)
            if ends.shape != (2,) or not np.all(ends >= 0):
                raise ValueError(f"end_slopes must be two slopes of at least 0, got {ends}")
            object.__setattr__(self, "end_slopes", tuple(ends.tolist()))

    def __call__(
        self, fpr: Float[np.ndarray, "*points"] | ArrayLike
    ) -> Float[np.ndarray, "*points"]:
        """T(F). Where the curve is vertical it is the top, as the paper defines it.

        Args:
            fpr: F, a false positive rate from 0 to 1, or an array of them.

        Returns:
            The true positive rate, in the shape of `fpr`.
        """
        at = checks.rates("fpr", fpr)
        left = np.searchsorted(self.fpr, at, side="right") - 1
        right = np.minimum(left + 1, len(self.fpr) - 1)
        run = self.fpr[right] - self.fpr[left]
        part = (at - self.fpr[left]) / np.where(run > 0, run, 1)
        return self.tpr[left] + part * (self.tpr[right] - self.tpr[left])

    def point(self, accepted: ArrayLike) -> tuple[Floats, Floats]:
        """(F, T) of the threshold that accepts this share of the responses.

        Args:
            accepted: u, a share from 0 to 1, or an array of them.

        Returns:
            F and T, each in the shape of `accepted`.
        """
        at, vertices = checks.rates("accepted", accepted), self.accepted
        return np.interp(at, vertices, self.fpr), np.interp(at, vertices, self.tpr)

    @property
    def accepted(self) -> Float[np.ndarray, " vertices"]:
        """u = πT + (1−π)F at each vertex: the share of responses that its threshold accepts."""
        return self.base_rate * self.tpr + (1 - self.base_rate) * self.fpr

    @property
    def correctness(self) -> Float[np.ndarray, " segments"]:
        """p(u) on each piece between two vertices: the chance that a response there is correct."""
        return correctness_at_slope(self.slopes, self.base_rate)

    @property
    def auroc(self) -> float:
        """The area under the curve."""
        return float(np.trapezoid(self.tpr, self.fpr))

    @property
    def slopes(self) -> Float[np.ndarray, " segments"]:
        """T' on each piece between two vertices, infinite on a vertical one."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.diff(self.tpr) / np.diff(self.fpr)

    @property
    def origin_slope(self) -> float:
        """T'(0), which decides the high-compute limit. Infinite where T(0) > 0."""
        return float((self.end_slopes or self.slopes)[0])

    @property
    def corner_slope(self) -> float:
        """T'(1), the slope at the top-right corner, which decides how RS starts."""
        return float((self.end_slopes or self.slopes)[-1])


def correctness_at_slope(slope: ArrayLike, base_rate: float) -> Floats:
    """πT' / (πT' + 1 − π): Bayes' rule, as the slope of a ROC curve is a likelihood ratio."""
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (1 + (1 - base_rate) / (base_rate * np.asarray(slope, dtype=np.float64)))


def through(
    fpr: ArrayLike, tpr: ArrayLike, base_rate: float, end_slopes: tuple[float, float] | None = None
) -> RocCurve:
    """The curve through computed vertices, which rounding may have put a little out of order."""
    fpr, tpr = np.maximum.accumulate(np.clip([fpr, tpr], 0, 1), axis=1)
    return RocCurve(fpr, tpr, base_rate, end_slopes=end_slopes)


def roc_curve(
    scores: Float[np.ndarray, " k"] | ArrayLike,
    labels: Real[np.ndarray, " k"] | ArrayLike,
    *,
    where: Shaped[np.ndarray, " k"] | ArrayLike | None = None,
) -> RocCurve:
    """The ROC curve of one pool `[K]`, with a vertex for each distinct score.

    A pool that lacks either class has no curve, and is a ValueError.

    Args:
        scores: `[K]` finite scores; higher is better.
        labels: `[K]`, 1 for a correct response and 0 for a wrong one.
        where: `[K]`, false on padding.

    Returns:
        The curve, whose base rate is the pool's share of correct responses.

    Examples:
        >>> roc_curve([0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0]).tpr
        array([0. , 0. , 0.5, 1. , 1. ])
    """
    s, y, keep = checks.pools(scores, labels, where)
    if s.ndim != 1:
        raise ValueError(f"a ROC curve belongs to one pool, got scores of shape {s.shape}")
    s, y = s[keep], y[keep]
    if not 0 < y.sum() < len(y):
        raise ValueError("a ROC curve needs at least one correct and one incorrect response")
    group = np.unique(-s, return_inverse=True)[1]
    wrong, right = np.bincount(group, 1 - y).cumsum(), np.bincount(group, y).cumsum()
    return RocCurve(wrong / wrong[-1], right / right[-1], float(y.mean()))
