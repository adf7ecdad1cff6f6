"""The optimum of KL-regularised reinforcement learning, which tends to rejection sampling.

With the reward 1 for a score that reaches the threshold and 0 otherwise, the policy that maximises
E[reward] − β KL(policy ‖ generator) is the generator reweighted by exp(reward / β).
"""

import numpy as np
from numpy.typing import ArrayLike

from rocjax.theory import checks
from rocjax.theory.checks import Floats, PerResponse, Scores, Where
from rocjax.theory.curve import RocCurve
from rocjax.theory.rejection_sampling import rs_at_cost


def kl_optimum(
    scores: Scores, threshold: float, beta: float, *, where: Where | None = None
) -> PerResponse:
    """The optimal policy's probability `[..., K]` of each response, the generator being uniform.

    As β → 0 it becomes uniform on the accepted responses. If there are none, it is the generator.

    Args:
        scores: `[..., K]` finite scores. The last axis is the pool, and higher is better.
        threshold: The one score at which the reward becomes 1.
        beta: β, the weight of the KL penalty, above 0.
        where: `[..., K]`, false on padding. By default every response counts.

    Returns:
        `[..., K]` probabilities, which sum to 1 in each pool and are 0 on padding.

    Examples:
        >>> kl_optimum([0.9, 0.7, 0.4], threshold=0.7, beta=0.01).round(6)
        array([0.5, 0.5, 0. ])
    """
    s, _, keep = checks.pools(scores, np.zeros(np.shape(scores)), where)
    level = checks.single("threshold", checks.thresholds(threshold))
    rejected_weight = np.exp(-1 / checks.single("beta", checks.positive("beta", beta)))
    accepted = keep & (s >= level)
    weights = keep * np.where(accepted | ~accepted.any(-1, keepdims=True), 1, rejected_weight)
    return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1)


def kl_accuracy(curve: RocCurve, cost: ArrayLike, beta: ArrayLike) -> Floats:
    """The optimal policy's accuracy, when the reward's threshold is that of RS at `cost`.

    It runs from π at large β to `rs_at_cost` as β → 0. The arguments broadcast.

    Args:
        curve: One query's ROC curve, with its base rate.
        cost: C, an expected number of draws of at least 1, or an array of them.
        beta: β, the weight of the KL penalty, above 0, or an array of them.

    Returns:
        The accuracy, in the shape to which `cost` and `beta` broadcast.
    """
    # The policy is a mixture of the generator and RS.
    generator = np.exp(-1 / checks.positive("beta", beta))
    rs = (1 - generator) / checks.costs(cost)
    return (generator * curve.base_rate + rs * rs_at_cost(curve, cost)) / (generator + rs)
