"""Best-of-N on one query: three forms of one accuracy, and its special cases.

ψ(F) = (1−π)(1−F) + π(1−T(F)) = 1 − u is the share of responses that a threshold rejects.
"""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from rocjax.theory import checks
from rocjax.theory.checks import Budgets, Floats, PerBudget
from rocjax.theory.curve import RocCurve
from rocjax.theory.weights import for_each, survival

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


def bon_integral(curve: RocCurve, n: Budgets) -> PerBudget:
    """BoN accuracy as 1 − (1−π) N ∫ ψ(F)^(N−1) dF, integrated exactly. The form to use.

    Args:
        curve: One query's ROC curve, with its base rate.
        n: N, a whole number of at least 1, or an array of them.

    Returns:
        The accuracy at each N, in the shape of `n`.

    Examples:
        >>> bon_integral(RocCurve([0.2], [0.6], base_rate=0.3), [1, 2, 1000]).round(6)
        array([0.3   , 0.384 , 0.5625])
    """
    u, p = curve.accepted, curve.correctness
    # On a straight piece (1−π) dF = (1−p) du, which makes this ∫ p(u) w(u) du.
    return for_each(checks.counts("n", n), lambda draws: p @ -np.diff(survival(u, draws)))


def bon_conditional(curve: RocCurve, k: ArrayLike, p: ArrayLike) -> Floats:
    """H(k, p): the chance that the best of `k` incorrect and `p` correct responses is correct.

    It is 1 − k ∫ (1−T)^p (1−F)^(k−1) dF, and H(1, 1) is the AUROC, with ties too.

    Args:
        curve: One query's ROC curve, with its base rate.
        k: Numbers of incorrect responses, 0 or more.
        p: Numbers of correct responses, 0 or more. `k + p` must be at least 1.

    Returns:
        The chance, in the shape to which `k` and `p` broadcast.
    """
    wrong, right = np.broadcast_arrays(checks.counts("k", k, 0), checks.counts("p", p, 0))
    if np.any(wrong + right == 0):
        raise ValueError("k + p must be at least 1")
    values = [_correct_wins(curve, *pair) for pair in zip(wrong.flat, right.flat, strict=True)]
    return np.clip(np.array(values, dtype=np.float64), 0, 1).reshape(wrong.shape)[()]


def _correct_wins(curve: RocCurve, k: float, p: float) -> float:
    if k == 0 or p == 0:
        return float(k == 0)
    # Cut wherever (1−F)^k or (1−T)^p falls by a factor of e, so that a few Gauss nodes suffice for
    # any k and p, and stop where either is below e^−36.
    falls = np.arange(37.0)
    by_wrong = -np.expm1(-falls / k)
    by_right = np.interp(-np.expm1(-falls / p), curve.tpr, curve.fpr)
    cuts = np.unique(np.r_[curve.fpr, by_wrong, by_right])
    cuts = cuts[cuts <= min(by_wrong[-1], by_right[-1])]
    widths = np.diff(cuts)
    f = cuts[:-1, None] + widths[:, None] * (_NODES + 1) / 2
    loses = np.exp(
        scipy.special.xlog1py(p, -np.minimum(curve(f), 1)) + scipy.special.xlog1py(k - 1, -f)
    )
    return 1 - k * float(widths @ loses @ _NODE_WEIGHTS) / 2


def bon_binomial(curve: RocCurve, n: Budgets) -> PerBudget:
    """BoN accuracy as the mean of H(N − p, p) over p ~ Binomial(N, π). Slow for large N.

    Args:
        curve: One query's ROC curve, with its base rate.
        n: N, a whole number of at least 1, or an array of them.

    Returns:
        The accuracy at each N, in the shape of `n`.
    """

    def accuracy(draws: float) -> float:
        tail, binomial = 1e-14, scipy.stats.binom(draws, curve.base_rate)
        right = np.arange(binomial.ppf(tail), binomial.isf(tail) + 1)
        return binomial.pmf(right) @ bon_conditional(curve, draws - right, right)

    return for_each(checks.counts("n", n), accuracy)


def bon_concave(curve: RocCurve, n: Budgets) -> PerBudget:
    """BoN accuracy as 1 − (1−π) N (N−1) ∫ ψ⁻¹(a) a^(N−2) da.

    The paper states this for concave curves. It holds for all, if ψ⁻¹ is constant across each
    jump of ψ.

    Args:
        curve: One query's ROC curve, with its base rate.
        n: N, a whole number of at least 1, or an array of them.

    Returns:
        The accuracy at each N, in the shape of `n`.
    """
    u, pi = curve.accepted, curve.base_rate
    slope = (1 - curve.correctness) / (1 - pi)  # ψ⁻¹(1 − u) = intercept + slope · u on each piece
    intercept = curve.fpr[:-1] - slope * u[:-1]

    def accuracy(draws: float) -> ArrayLike:
        beyond = survival(u, draws - 1)  # u = 1 − a is Beta(1, N − 1)
        mass, moment = -np.diff(beyond), -np.diff(beyond * (1 + (draws - 1) * u)) / draws
        return 1 - (1 - pi) * draws * (intercept @ mass + slope @ moment)

    return for_each(checks.counts("n", n), accuracy)


def bo2_gain(auroc: ArrayLike, base_rate: ArrayLike) -> Floats:
    """Bo2 minus Bo1 accuracy: π² + 2π(1−π) AUROC − π, which is π(1−π)(2 AUROC − 1).

    Args:
        auroc: Each query's AUROC, from 0 to 1.
        base_rate: Each query's π, from 0 to 1.

    Returns:
        The gain, in the shape to which the arguments broadcast.
    """
    pi = checks.rates("base_rate", base_rate)
    return pi * (1 - pi) * (2 * checks.rates("auroc", auroc) - 1)


def bon_perfect(base_rate: ArrayLike, n: ArrayLike) -> Floats:
    """pass@N = 1 − (1−π)^N: BoN accuracy with a perfect verifier. The arguments broadcast.

    Args:
        base_rate: Each query's π, from 0 to 1.
        n: N, a whole number of at least 1, or an array of them.

    Returns:
        The accuracy, in the shape to which the arguments broadcast.
    """
    pi = checks.rates("base_rate", base_rate)
    return -np.expm1(scipy.special.xlog1py(checks.counts("n", n), -pi))
