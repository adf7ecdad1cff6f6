"""A concave ROC curve is a mixture of hinges, and its BoN error a mixture of geometric decays."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from rocjax.theory import checks
from rocjax.theory.checks import Budgets, PerBudget
from rocjax.theory.concavity import concave_hull, is_concave
from rocjax.theory.curve import RocCurve, through
from rocjax.theory.weights import for_each


@dataclass(frozen=True, eq=False)
class HingeMixture:
    """ψ⁻¹(a) = Σ wᵢ max(1 − a/xᵢ, 0), with `weights` w and `knots` x.

    The weights sum to 1, the knots lie in (0, 1], and Σ wᵢ/xᵢ ≤ 1/(1−π). Each such mixture is a
    concave curve, and each concave curve is such a mixture.

    Attributes:
        weights: `[H]`, the weight of each hinge.
        knots: `[H]`, where each hinge bends.
        base_rate: π, the share of correct responses, above 0 and below 1.

    Examples:
        >>> HingeMixture([0.5, 0.5], [1.0, 0.6], base_rate=0.3).bon([1, 2, 1000]).round(6)
        array([0.3 , 0.44, 0.65])
    """

    weights: Float[np.ndarray, " hinges"]
    knots: Float[np.ndarray, " hinges"]
    base_rate: float

    def __post_init__(self) -> None:
        w, x = checks.numbers("weights", self.weights), checks.rates("knots", self.knots)
        pi = checks.open_rate("base_rate", self.base_rate)
        if w.ndim != 1 or w.shape != x.shape:
            raise ValueError(f"weights {w.shape} and knots {x.shape} must be lists of one length")
        checks.require("knots", x, x > 0, "above 0")
        checks.require("weights", w, w >= 0, "at least 0")
        if abs(w.sum() - 1) > 1e-9:
            raise ValueError(f"weights must sum to 1, got {w.sum()}")
        if (1 - pi) * (w / x).sum() > 1 + 1e-9:
            raise ValueError(
                f"this mixture beats a perfect verifier: weights / knots sum to {(w / x).sum():g}, "
                f"above 1 / (1 − base_rate) = {1 / (1 - pi):g}"
            )
        object.__setattr__(self, "weights", w.copy())
        object.__setattr__(self, "knots", x.copy())
        object.__setattr__(self, "base_rate", pi)

    def bon(self, n: Budgets) -> PerBudget:
        """BoN accuracy, 1 − (1−π) Σ wᵢ xᵢ^(N−1), which plainly never falls with N.

        Args:
            n: N, a whole number of at least 1, or an array of them.

        Returns:
            The accuracy at each N, in the shape of `n`.
        """
        errors = (1 - self.base_rate) * self.weights
        return for_each(checks.counts("n", n), lambda draws: 1 - errors @ self.knots ** (draws - 1))

    def curve(self) -> RocCurve:
        """The concave ROC curve of this mixture.

        Returns:
            The curve, with a vertex for each knot.
        """
        order, pi = np.argsort(-self.knots), self.base_rate
        w, x = self.weights[order], self.knots[order]
        # Below each knot's quantile, the chance of being incorrect steps up by (1−π) w/x.
        wrong = np.minimum(np.r_[0, np.cumsum((1 - pi) * w / x)], 1)
        widths = -np.diff(np.r_[1, x, 0])
        return through(
            np.cumsum(wrong * widths) / (1 - pi), np.cumsum((1 - wrong) * widths) / pi, pi
        )


def hinge_mixture(curve: RocCurve) -> HingeMixture:
    """The mixture of a concave curve, with a knot at ψ of each vertex where the slope falls.

    Args:
        curve: A concave ROC curve. Any other is a ValueError.

    Returns:
        The mixture whose `curve()` is this curve.
    """
    require_concave(curve)
    hull, pi = concave_hull(curve), curve.base_rate
    knots = (1 - pi) * (1 - hull.fpr[:-1]) + pi * (1 - hull.tpr[:-1])
    steps = -np.diff(np.minimum.accumulate(np.r_[1, hull.correctness]))
    weights = knots * steps / (1 - pi)
    return HingeMixture(weights[weights > 0], knots[weights > 0], pi)


def require_concave(curve: RocCurve) -> None:
    if not is_concave(curve):
        raise ValueError("the curve is not concave; `concave_hull` gives the nearest one above it")
