"""The exact accuracy or reward of pools at one budget. For many budgets, sort once with `rank`.

Scores and labels are `[..., K]`, the last axis being the pool, and each function returns one
float64 for each pool. Ties are broken at random. `where` is false on padding, which changes
nothing whatever it holds. A fully masked pool has accuracy 0.
"""

import numpy as np
from numpy.typing import ArrayLike

from rocjax.theory import checks
from rocjax.theory.checks import Labels, PerPool, Rewards, Scores, Where
from rocjax.theory.ranking import rank


def bon_accuracy(
    scores: Scores,
    labels: Labels,
    n: int,
    *,
    where: Where | None = None,
    replace: bool = True,
) -> PerPool:
    """The chance that the best-scored of `n` draws from the pool is correct.

    With replacement, rank r of K weighs (1 − (r−1)/K)^n − (1 − r/K)^n: the paper's integral on
    the pool's own ROC curve. Without, it weighs C(K−r, n−1) / C(K, n), which is unbiased for the
    generator while n ≤ K; a larger n counts as K.

    Args:
        scores: `[..., K]` finite scores. The last axis is the pool, and higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        n: N, a whole number of at least 1.
        where: `[..., K]`, false on padding. By default every response counts.
        replace: Whether a response can be drawn again. False is unbiased for the generator while
            the draws are at most K.

    Returns:
        Each pool's accuracy, `[...]`.

    Examples:
        >>> float(bon_accuracy([0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0], 2).round(6))
        0.36
    """
    draws = checks.single("n", checks.counts("n", n))
    return rank(scores, labels, where=where).bon(draws, replace=replace)


def rs_accuracy(
    scores: Scores, labels: Labels, cost: float, *, where: Where | None = None
) -> PerPool:
    """The accuracy of rejection sampling that draws `cost` responses on average.

    It is the mean label of the top K / `cost` responses, the last one in part. The threshold comes
    from each pool's own scores, as in the paper; `capped_rs` is the rule that can be deployed.

    Args:
        scores: `[..., K]` finite scores. The last axis is the pool, and higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        cost: C, the expected number of draws, at least 1.
        where: `[..., K]`, false on padding. By default every response counts.

    Returns:
        Each pool's accuracy, `[...]`.

    Examples:
        >>> float(rs_accuracy([0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0], 2).round(6))
        0.3
    """
    budget = checks.single("cost", checks.costs(cost))
    return rank(scores, labels, where=where).rs(budget)


def bon_reward(
    scores: Scores,
    rewards: Rewards,
    n: int,
    *,
    where: Where | None = None,
    replace: bool = True,
) -> PerPool:
    """The expected reward of the best-scored of `n` draws from the pool.

    The ranks have the weights of `bon_accuracy`, which it equals for rewards of 0 and 1.

    Args:
        scores: `[..., K]` finite scores. The last axis is the pool, and higher is better.
        rewards: `[..., K]` finite numbers. Higher is better.
        n: N, a whole number of at least 1.
        where: `[..., K]`, false on padding. By default every response counts.
        replace: Whether a response can be drawn again. False is unbiased for the generator while
            the draws are at most K.

    Returns:
        Each pool's expected reward, `[...]`.

    Examples:
        >>> float(bon_reward([0.9, 0.1], [2.0, -6.0], 2).round(6))
        0.0
    """
    draws = checks.single("n", checks.counts("n", n))
    return rank(scores, rewards, where=where, graded=True).bon(draws, replace=replace)


def rs_reward(
    scores: Scores, rewards: Rewards, cost: float, *, where: Where | None = None
) -> PerPool:
    """The expected reward of rejection sampling that draws `cost` responses on average.

    It is the mean reward of the top K / `cost` responses, the last one in part.

    Args:
        scores: `[..., K]` finite scores. The last axis is the pool, and higher is better.
        rewards: `[..., K]` finite numbers. Higher is better.
        cost: C, the expected number of draws, at least 1.
        where: `[..., K]`, false on padding. By default every response counts.

    Returns:
        Each pool's expected reward, `[...]`.

    Examples:
        >>> float(rs_reward([0.9, 0.7, 0.4, 0.1], [2.0, 5.0, 9.0, -6.0], 2).round(6))
        3.5
    """
    budget = checks.single("cost", checks.costs(cost))
    return rank(scores, rewards, where=where, graded=True).rs(budget)


def capped_rs(
    scores: Scores,
    labels: Labels,
    threshold: ArrayLike,
    cap: int,
    *,
    where: Where | None = None,
    replace: bool = True,
    graded: bool = False,
) -> tuple[PerPool, PerPool]:
    """The accuracy and expected cost of rejection sampling with a cap on the draws.

    It draws until a score reaches `threshold`, and after `cap` failures returns the best seen. If
    a share a of the pool reaches the threshold, the cost with replacement is (1 − (1−a)^cap) / a.
    Without, A accepted responses of K cost (K + 1 − (K + 1 − cap) m) / (A + 1), where
    m = C(K−A, cap) / C(K, cap). Where none is accepted the cost is `cap`, even beyond K.

    Args:
        scores: `[..., K]` finite scores. The last axis is the pool, and higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        threshold: The score that a response must reach: one number, or `[...]`.
        cap: The most responses to draw.
        where: `[..., K]`, false on padding. By default every response counts.
        replace: Whether a response can be drawn again. False is unbiased for the generator while
            the draws are at most K.
        graded: Whether `labels` holds rewards, which may be any finite numbers.

    Returns:
        Each pool's accuracy (or reward) and its expected number of draws, both `[...]`.

    Examples:
        >>> np.round(capped_rs([0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0], 0.7, 3), 6)
        array([0.368, 1.56 ])
    """
    ranking = rank(scores, labels, where=where, graded=graded)
    if np.shape(threshold) not in ((), ranking.shape):
        raise ValueError(
            f"threshold must be a single number or have the batch's shape {ranking.shape}, "
            f"got shape {np.shape(threshold)}"
        )
    return ranking.capped_rs(threshold, cap, per_pool=np.ndim(threshold) > 0, replace=replace)


def pass_at_n(
    labels: Labels, n: int, *, where: Where | None = None, replace: bool = True
) -> PerPool:
    """The chance that one of `n` draws is correct: 1 − (1−π)^n with replacement.

    Args:
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        n: N, a whole number of at least 1.
        where: `[..., K]`, false on padding. By default every response counts.
        replace: Whether a response can be drawn again. False is unbiased for the generator while
            the draws are at most K.

    Returns:
        Each pool's chance, `[...]`.

    Examples:
        >>> float(pass_at_n([0, 1, 0, 1, 0], 2, replace=False).round(6))
        0.7
    """
    draws = checks.single("n", checks.counts("n", n))
    return rank(np.zeros(np.shape(labels)), labels, where=where).pass_at(draws, replace=replace)


def auroc(scores: Scores, labels: Labels, *, where: Where | None = None) -> PerPool:
    """The chance that a correct response outscores an incorrect one, a tie counting half.

    It is NaN for a pool that lacks either class.

    Args:
        scores: `[..., K]` finite scores. The last axis is the pool, and higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        where: `[..., K]`, false on padding. By default every response counts.

    Returns:
        Each pool's area under its ROC curve, `[...]`.

    Examples:
        >>> float(auroc([0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0]).round(6))
        0.416667
    """
    return rank(scores, labels, where=where).auroc()
