"""Pools sorted once, from which the exact accuracy at any budget is a weighted sum.

Sort a pool, best first, and let tied scores share their mean label. A selection rule is then a
weight over the ranks, and its accuracy the weighted sum of those labels. The weights add up to 1,
so real rewards are moved to [0, 1] in each pool, valued as labels are, and moved back.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rocjax.theory import checks
from rocjax.theory.checks import Budgets, Floats, Labels, PerBudget, PerPool, Scores, Where
from rocjax.theory.draws import all_miss, capped_draws

_MATRIX_ENTRIES = 2**22  # budgets are taken in chunks, so that a weight matrix stays at 32 MB


@dataclass(frozen=True, eq=False)
class _SortedPools:
    """All pools of one size K, so that they share their weights and need no mask."""

    rows: NDArray[np.intp]  # [P], each pool's place in the flattened batch
    scores: Floats  # [P, K], best first
    labels: Floats  # [P, K], the mean label of each rank's tie group
    correct: Floats  # [P, K + 1], the expected number of correct responses in the top r
    bounds: tuple[Floats, Floats] | None  # each [P, 1], the rewards that labels 0 and 1 stand for

    @property
    def size(self) -> int:
        return self.scores.shape[1]

    def accepted(self, thresholds: Floats) -> NDArray[np.intp]:
        """How many scores reach each of `thresholds` `[P, B]`: a binary search in every row."""
        count = np.zeros(thresholds.shape, dtype=np.intp)
        for bit in reversed(range(self.size.bit_length())):
            probe = np.minimum(count + 2**bit, self.size)
            reached = np.take_along_axis(self.scores, probe - 1, axis=1) >= thresholds
            count = np.where(reached, probe, count)
        return count

    def precision(self, accepted: NDArray[np.intp]) -> Floats:
        """The share of correct responses among the top `accepted`, or 0 where that is none."""
        total = np.take_along_axis(self.correct, accepted, axis=1)
        # A threshold never splits a tie group, so a count is a whole number but for rounding.
        return (total if self.bounds else total.round()) / np.maximum(accepted, 1)

    def rescaled(self, means: Floats) -> Floats:
        """Weighted means of `labels`, `[P, B]`, as accuracies or as rewards."""
        means = np.clip(means, 0, 1)
        if self.bounds is None:
            return means
        low, high = self.bounds
        return np.clip(low * (1 - means) + high * means, low, high)


def _sort_block(
    rows: NDArray[np.intp], scores: Floats, labels: Floats, graded: bool
) -> _SortedPools:
    bounds = None
    if graded:
        bounds = low, high = labels.min(axis=1, keepdims=True), labels.max(axis=1, keepdims=True)
        half_range = high / 2 - low / 2  # the whole range may overflow
        labels = (labels / 2 - low / 2) / np.where(half_range > 0, half_range, 1)
    order = np.argsort(scores, axis=1)[:, ::-1] + np.arange(len(rows))[:, None] * scores.shape[1]
    scores, labels = scores.take(order), labels.take(order)
    totals = labels.sum(axis=1)
    opens_group = np.ones(scores.shape, dtype=bool)
    np.not_equal(scores[:, 1:], scores[:, :-1], out=opens_group[:, 1:])
    if not opens_group.all():
        starts = np.flatnonzero(opens_group)
        sizes = np.diff(starts, append=scores.size)
        means = np.add.reduceat(labels.ravel(), starts) / sizes
        labels = np.repeat(means, sizes).reshape(scores.shape)
    correct = np.zeros((len(rows), scores.shape[1] + 1))
    np.cumsum(labels, axis=1, out=correct[:, 1:])
    correct[:, -1] = totals  # a whole number, which a sum of means need not be
    return _SortedPools(rows, scores, labels, correct, bounds)


@dataclass(frozen=True, eq=False)
class Ranking:
    """A batch of sorted pools, made by `rank` or `rank_ragged`.

    Each method takes one budget or an array of them, and returns the shape `self.shape` followed
    by the budgets' shape. An empty pool has accuracy 0.

    Attributes:
        shape: The shape of the batch, without the pools' own axis.
        graded: Whether the pools have real rewards in place of labels. Each accuracy, precision
            and base rate is then an expected reward, and `auroc` and `pass_at` are errors.

    Examples:
        >>> ranking = rank([0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0])
        >>> ranking.bon([1, 2, 3]).round(6)
        array([0.4 , 0.36, 0.28])
    """

    shape: tuple[int, ...]
    _blocks: tuple[_SortedPools, ...]
    graded: bool = False

    @property
    def size(self) -> NDArray[np.int64]:
        """The number of responses in each pool."""
        return self._each(lambda block: np.full((1, 1), block.size), ()).astype(np.int64)

    @property
    def base_rate(self) -> PerPool:
        """π, the share of correct responses in each pool, or its mean reward."""
        return self._each(lambda block: block.rescaled(block.correct[:, -1:] / block.size), ())

    def auroc(self) -> PerPool:
        """The area under each pool's ROC curve, a tie counting half. NaN with only one class.

        Returns:
            The areas, in the shape `self.shape`.
        """
        self._need_labels("A ROC curve")

        def area(block: _SortedPools) -> Floats:
            wins = (1 - block.labels) * (block.correct[:, 1:] - block.labels / 2)
            pairs = block.correct[:, -1:] * (block.size - block.correct[:, -1:])
            return wins.sum(axis=1, keepdims=True) / np.where(pairs > 0, pairs, np.nan)

        return np.clip(self._each(area, (), empty=np.nan), 0, 1)

    def bon(self, n: ArrayLike, *, replace: bool = True) -> Floats:
        """Best-of-N accuracy. Without replacement, an N above the pool's size counts as that.

        Args:
            n: N, a whole number of at least 1, or an array of them.
            replace: Whether a response can be drawn again. False is unbiased for the generator
                while the draws are at most K.

        Returns:
            The accuracies, in the shape `self.shape + n.shape`.
        """

        def accuracy(block: _SortedPools, miss: Floats) -> Floats:
            # Summed by parts, so that a pool with one class gives exactly 0 or 1.
            return block.labels[:, :1] + np.diff(block.labels, axis=1) @ miss[1:-1]

        return self._over_draws(accuracy, n, replace)

    def pass_at(self, n: ArrayLike, *, replace: bool = True) -> Floats:
        """pass@N: the chance that one of N draws is correct, or BoN with a perfect verifier.

        Args:
            n: N, a whole number of at least 1, or an array of them.
            replace: Whether a response can be drawn again. False is unbiased for the generator
                while the draws are at most K.

        Returns:
            The chances, in the shape `self.shape + n.shape`.
        """
        self._need_labels("pass@N")
        return self._over_draws(
            lambda block, miss: 1 - miss[block.correct[:, -1].astype(np.intp)], n, replace
        )

    def rs(self, cost: ArrayLike) -> Floats:
        """Rejection-sampling accuracy, with each pool's threshold set to that expected cost.

        Args:
            cost: C, an expected number of draws of at least 1, or an array of them.

        Returns:
            The accuracies, in the shape `self.shape + cost.shape`.
        """
        costs = checks.costs(cost)

        def precision(block: _SortedPools) -> Floats:
            top = np.maximum(block.size / costs.ravel(), 1)
            whole = np.minimum(top.astype(np.intp), block.size - 1)
            total = block.correct[:, whole] + (top - whole) * block.labels[:, whole]
            return block.rescaled(total / top)

        return self._each(precision, costs.shape)

    def acceptance(self, threshold: ArrayLike, *, per_pool: bool = False) -> tuple[Floats, Floats]:
        """The share of scores at or above `threshold`, and their precision (0 if none is).

        RS without a cap has that precision as its accuracy, and one over that share as its cost.

        Args:
            threshold: The score that a response must reach, or an array of them. It may be
                infinite.
            per_pool: Whether each pool has its own thresholds. Their shape then starts with
                `self.shape`.

        Returns:
            The shares and the precisions, each with the pools' axes and then the thresholds'.
        """

        def share_and_precision(block: _SortedPools, accepted: NDArray[np.intp]) -> list[Floats]:
            precision = block.rescaled(block.precision(accepted))
            return [accepted / block.size, np.where(accepted > 0, precision, 0.0)]

        return self._over_thresholds(share_and_precision, threshold, per_pool, empty=(0, 0))

    def capped_rs(
        self, threshold: ArrayLike, cap: int, *, per_pool: bool = False, replace: bool = True
    ) -> tuple[Floats, Floats]:
        """The accuracy and expected cost of RS that returns the best seen after `cap` failures.

        Without replacement, a pool smaller than `cap` is used whole, and costs the whole cap if
        none of its responses is accepted.

        Args:
            threshold: The score that a response must reach, or an array of them. It may be
                infinite.
            cap: The most responses to draw.
            per_pool: Whether each pool has its own thresholds. Their shape then starts with
                `self.shape`.
            replace: Whether a response can be drawn again. False is unbiased for the generator
                while the draws are at most K.

        Returns:
            The accuracies and the costs, each with the pools' axes and then the thresholds'.
        """
        draws = checks.single("cap", checks.counts("cap", cap))

        def accuracy_and_cost(block: _SortedPools, accepted: NDArray[np.intp]) -> list[Floats]:
            stops, cost = capped_draws(accepted, block.size, draws, replace)
            # When every draw fails, the rejected ranks keep their Best-of-cap weights.
            miss = all_miss(block.size, np.array([draws]), replace)[:, 0]
            best_of_top = np.zeros_like(block.correct)
            np.cumsum(block.labels * -np.diff(miss), axis=1, out=best_of_top[:, 1:])
            fallback = best_of_top[:, -1:] - np.take_along_axis(best_of_top, accepted, 1)
            accuracy = stops * block.precision(accepted) + fallback
            all_correct = block.correct[:, -1:] == block.size
            return [block.rescaled(np.where(all_correct, 1.0, accuracy)), cost]

        return self._over_thresholds(accuracy_and_cost, threshold, per_pool, empty=(0, draws))

    def threshold_for_cost(self, cost: Budgets, cap: int, *, replace: bool = True) -> PerBudget:
        """The largest one threshold at which capped RS costs at most `cost`, on average.

        The mean is over the pools that are not empty.
        Cost jumps at each score, most of all where scores tie, so read the cost actually spent
        from `capped_rs`. A `cost` of `cap` or more gives infinity, which is Best-of-`cap`.

        Args:
            cost: C, an expected number of draws of at least 1, or an array of them.
            cap: The most responses to draw.
            replace: Whether a response can be drawn again. False is unbiased for the generator
                while the draws are at most K.

        Returns:
            The thresholds, in the shape of `cost`.
        """
        budgets = checks.costs(cost)
        draws = checks.single("cap", checks.counts("cap", cap))
        if not self._blocks:
            raise ValueError("a threshold needs at least one pool with a response")
        scores = np.unique(np.concatenate([block.scores.ravel() for block in self._blocks]))
        candidates = np.append(scores, np.inf)
        pools = sum(len(block.rows) for block in self._blocks)
        tables = [
            capped_draws(np.arange(b.size + 1), b.size, draws, replace)[1] for b in self._blocks
        ]

        def mean_cost(threshold: float) -> float:
            return (1 / pools) * sum(
                table[np.count_nonzero(block.scores >= threshold, axis=1)].sum()
                for block, table in zip(self._blocks, tables, strict=True)
            )

        # The slack keeps a threshold whose cost equals the budget but for rounding.
        limits = budgets.ravel() * (1 + 1e-12)
        last = [bisect.bisect_right(candidates, limit, key=mean_cost) - 1 for limit in limits]
        return candidates[last].reshape(budgets.shape)[()]

    def _need_labels(self, quantity: str) -> None:
        if self.graded:
            raise ValueError(
                f"{quantity} needs labels of 0 and 1, and these pools have rewards. "
                "Rank them with the labels `rewards >= threshold`"
            )

    def _each(
        self,
        compute: Callable[[_SortedPools], Floats],
        budgets: tuple[int, ...],
        empty: float = 0.0,
    ) -> Floats:
        """Gather each block's `[P, B]` values in the order and shape of the batch."""
        values = np.full((math.prod(self.shape), math.prod(budgets)), empty)
        for block in self._blocks:
            values[block.rows] = compute(block)
        return values.reshape(self.shape + budgets)[()]

    def _over_draws(
        self, compute: Callable[[_SortedPools, Floats], Floats], n: ArrayLike, replace: bool
    ) -> Floats:
        draws = checks.counts("n", n)

        def in_chunks(block: _SortedPools) -> Floats:
            chunks = np.array_split(draws.ravel(), 1 + draws.size * block.size // _MATRIX_ENTRIES)
            values = [compute(block, all_miss(block.size, n, replace)) for n in chunks]
            return block.rescaled(np.hstack(values))

        return self._each(in_chunks, draws.shape)

    def _over_thresholds(
        self,
        compute: Callable[[_SortedPools, NDArray[np.intp]], list[Floats]],
        threshold: ArrayLike,
        per_pool: bool,
        empty: tuple[float, float],
    ) -> tuple[Floats, Floats]:
        given = checks.thresholds(threshold)
        if per_pool and given.shape[: len(self.shape)] != self.shape:
            raise ValueError(
                f"a threshold for each pool needs a shape that starts with {self.shape}, "
                f"got {given.shape}"
            )
        shape = given.shape if per_pool else self.shape + given.shape
        flat = (math.prod(self.shape), math.prod(shape[len(self.shape) :]))
        thresholds = np.broadcast_to(given, shape).reshape(flat)
        first, second = np.full(flat, float(empty[0])), np.full(flat, float(empty[1]))
        for block in self._blocks:
            accepted = block.accepted(thresholds[block.rows])
            first[block.rows], second[block.rows] = compute(block, accepted)
        return first.reshape(shape)[()], second.reshape(shape)[()]


def rank(
    scores: Scores, labels: Labels, *, where: Where | None = None, graded: bool = False
) -> Ranking:
    """Sort pools `[..., K]` once, to evaluate many budgets.

    Args:
        scores: `[..., K]` finite scores. The last axis is the pool, and higher is better.
        labels: `[..., K]`, 1 for a correct response and 0 for a wrong one.
        where: `[..., K]`, false on padding. By default every response counts.
        graded: Whether `labels` holds rewards, which may be any finite numbers.

    Returns:
        A ranking whose `shape` is `[...]`.
    """
    s, y, keep = checks.pools(scores, labels, where, graded=graded)
    flat = (math.prod(s.shape[:-1]), s.shape[-1])
    shape, s, y, keep = s.shape[:-1], s.reshape(flat), y.reshape(flat), keep.reshape(flat)
    sizes = np.count_nonzero(keep, axis=1)
    blocks = []
    for size in np.unique(sizes[sizes > 0]):
        rows = np.flatnonzero(sizes == size)
        kept = [s, y]
        if len(rows) * size < s.size:
            kept = [array[rows][keep[rows]].reshape(-1, size) for array in kept]
        blocks.append(_sort_block(rows, kept[0], kept[1], graded))
    return Ranking(shape, tuple(blocks), graded)


def rank_ragged(
    scores: Sequence[ArrayLike], labels: Sequence[ArrayLike], *, graded: bool = False
) -> Ranking:
    """Like `rank`, for a list of pools of any sizes. Nothing is padded.

    Args:
        scores: A list of P arrays, each with the scores of one pool.
        labels: A list of P arrays of the same lengths, with 1 for a correct response.
        graded: Whether `labels` holds rewards, which may be any finite numbers.

    Returns:
        A ranking whose `shape` is `(P,)`.
    """
    noun = "reward" if graded else "label"
    if len(scores) != len(labels):
        raise ValueError(f"got scores for {len(scores)} pools and {noun}s for {len(labels)}")
    by_size: dict[int, list[int]] = {}
    for row, (s, y) in enumerate(zip(map(np.shape, scores), map(np.shape, labels), strict=True)):
        if len(s) != 1 or s != y:
            raise ValueError(f"pool {row} needs one {noun} for each score, got shapes {s} and {y}")
        by_size.setdefault(s[0], []).append(row)
    by_size.pop(0, None)
    blocks = []
    for rows in by_size.values():
        same_size = [np.array([pools[row] for row in rows]) for pools in (scores, labels)]
        kept_scores, kept_labels, _ = checks.pools(same_size[0], same_size[1], None, graded=graded)
        blocks.append(_sort_block(np.array(rows), kept_scores, kept_labels, graded))
    return Ranking((len(scores),), tuple(blocks), graded)
