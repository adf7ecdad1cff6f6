"""One verifier's view of the pools, and finding a single query."""

from collections.abc import Sequence

import numpy as np

from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.simulation import FlatPools
from rocjax.pools import Pool
from rocjax.support.errors import InputError, suggest
from rocjax.theory import Ranking, rank_ragged


def flatten_pools(pools: MeasuredPools, verifier: str) -> FlatPools:
    """One verifier's scores and the target of these pools, end to end."""
    scores = np.concatenate([pool.column(verifier) for pool in pools])
    values = np.concatenate([pool.values for pool in pools])
    sizes = np.array([len(pool) for pool in pools], dtype=np.intp)
    return FlatPools(scores, values if pools[0].graded else values.astype(bool), sizes)


def rank_pools(pools: MeasuredPools, verifier: str) -> Ranking:
    """The target of these pools, sorted by one verifier's scores."""
    scores = [pool.column(verifier) for pool in pools]
    return rank_ragged(scores, [pool.values for pool in pools], graded=pools[0].graded)


def rank_labels(pools: MeasuredPools, verifier: str) -> Ranking:
    """The same for their labels, which for rewards come from a threshold."""
    return rank_ragged([p.column(verifier) for p in pools], [p.need("labels") for p in pools])


def find_query(pools: Sequence[Pool], query: str) -> int:
    """The position of the pool with this id."""
    ids = [pool.id for pool in pools]
    if query not in ids:
        hint = suggest(str(query), ids)
        if len(hint) > 200:
            hint = f"The first is {ids[0]!r}."
        raise InputError(f"There is no query with the id {query!r}. {hint}")
    return ids.index(query)


def typical_query(pools: MeasuredPools, verifier: str) -> int:
    """A query worth drawing: of the larger pools with both classes, the one at the median AUROC.

    With rewards, it is the one at the median gain of Bo2, of the pools whose rewards differ.
    """
    ranking = rank_pools(pools, verifier)
    if pools[0].graded:
        mixed = np.flatnonzero([np.ptp(pool.values) for pool in pools])
        by_gain = mixed[np.argsort((ranking.bon(2) - ranking.base_rate)[mixed], kind="stable")]
        return int(by_gain[len(by_gain) // 2]) if mixed.size else 0
    rarer = np.minimum(ranking.base_rate, 1 - ranking.base_rate) * ranking.size
    if rarer.max() == 0:
        return 0
    candidates = np.flatnonzero(rarer >= rarer.max() / 2)
    by_area = candidates[np.argsort(ranking.auroc()[candidates], kind="stable")]
    return int(by_area[len(by_area) // 2])
