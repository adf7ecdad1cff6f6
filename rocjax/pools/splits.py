"""Splits by query, and the fingerprint by which a set of pools is recognised again."""

import hashlib
import json
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.overlap import query_digest
from rocjax.pools.pool import Pool
from rocjax.pools.views import selected
from rocjax.support.errors import InputError
from rocjax.support.words import counted


def shuffled_queries(pools: Sequence[Pool], seed: int) -> list[list[int]]:
    """Group the pools' positions by query, in a random order.

    Pools with the same prompt are one query, whatever their ids, so that no split parts them.
    """
    groups: dict[str, list[int]] = {}
    for position, pool in enumerate(pools):
        groups.setdefault(query_digest(pool) or pool.id, []).append(position)
    queries = list(groups.values())
    return [queries[i] for i in np.random.default_rng(seed).permutation(len(queries))]


def prompt_keys(pools: Sequence[Pool]) -> list[Hashable]:
    """A key for each pool, which is equal where pools are rows of one query.

    Without prompts, equal short responses prove nothing, so the scores must be equal too.
    """
    keys: list[Hashable] = []
    for position, pool in enumerate(pools):
        scores = () if pool.prompt_text.strip() else pool.scores.values()
        keys.append((query_digest(pool) or position, *(column.tobytes() for column in scores)))
    return keys


def query_groups(pools: Sequence[Pool]) -> NDArray[np.intp] | None:
    """Number each pool's query from 0, for intervals, tests and folds.

    It is None where each row is a query: no prompt repeats, or all rows have the same one, which
    then cannot be what tells their questions apart.
    """
    numbers: dict[Hashable, int] = {}
    groups = [numbers.setdefault(key, len(numbers)) for key in prompt_keys(pools)]
    return np.array(groups, np.intp) if 1 < len(numbers) < len(pools) else None


def split_pools(
    pools: Sequence[Pool], *, val: float = 0.1, test: float = 0.2, seed: int = 0
) -> dict[str, list[Pool]]:
    """Split pools by query, at random, so that no query is in two parts.

    Pools with the same prompt are one query, whatever their ids, letter case and spacing. The test
    part depends only on the pools, `test` and `seed`, so it stays the same when `val` changes.

    Args:
        pools: The pools to split.
        val: The share of the queries for validation, or 0 for no such part.
        test: The share of the queries for testing, or 0 for no such part.
        seed: Chooses the queries of each part.

    Returns:
        The parts under the names `train`, `val` and `test`, each in the order of `pools`.

    Example:
        >>> pools = [Pool(str(n), f"Question {n}") for n in range(10)]
        >>> {name: len(part) for name, part in split_pools(pools).items()}
        {'train': 7, 'val': 1, 'test': 2}
    """
    if not (val >= 0 and test >= 0 and 0 < val + test < 1):
        raise InputError(
            f"val is {val} and test is {test}, but they are shares of the queries: neither is "
            "negative, and their sum is above 0 and below 1."
        )
    if seed < 0:
        raise InputError(f"seed is {seed}, but must be at least 0.")
    queries = shuffled_queries(pools, seed)
    tested, validated = (max(round(share * len(queries)), share > 0) for share in (test, val))
    if tested + validated >= len(queries):
        raise InputError(
            f"Of {counted(len(queries))}, val={val} and test={test} leave none for training. "
            "Pools with the same prompt are one query."
        )
    parts = {
        "train": queries[tested + validated :],
        "val": queries[tested : tested + validated],
        "test": queries[:tested],
    }
    return {name: list(hold_out(pools, part)[1]) for name, part in parts.items() if part}


def split(pools: Sequence[Pool], share: float, seed: int) -> tuple[Sequence[Pool], Sequence[Pool]]:
    """Hold out a share of the queries, at least one, and return the rest and those."""
    queries = shuffled_queries(pools, seed)
    if len(queries) < 2:
        raise InputError(
            f"{pools[0].origin}: one query cannot be split for validation. Give more, or --val."
        )
    count = min(max(round(share * len(queries)), 1), len(queries) - 1)
    return hold_out(pools, queries[:count])


def hold_out(
    pools: Sequence[Pool], queries: Sequence[list[int]]
) -> tuple[Sequence[Pool], Sequence[Pool]]:
    """Return the other pools and those at these positions: as views, unless `pools` is a list."""
    held = np.zeros(len(pools), bool)
    held[[position for query in queries for position in query]] = True
    rest, taken = (selected(pools, np.flatnonzero(mask)) for mask in (~held, held))
    return (list(rest), list(taken)) if isinstance(pools, list) else (rest, taken)


def fingerprint(pools: Sequence[Pool]) -> dict[str, int | str]:
    """Count the pools, and hash all in them that a verifier could learn from."""
    digest = hashlib.sha256()
    for pool in pools:
        names = sorted(pool.scores)
        responses = None if pool.responses is None else list(pool.responses)
        digest.update(json.dumps([pool.prompt, responses, names], sort_keys=True).encode())
        for array in (pool.labels, pool.features, *(pool.scores[name] for name in names)):
            digest.update(b"-" if array is None else array.astype("<f8").tobytes())
        # Pools without these fields keep the hash that stored runs have.
        if pool.rewards is not None:
            digest.update(b"rewards" + pool.rewards.astype("<f8").tobytes())
        for name in ("steps", "step_labels"):
            if (column := getattr(pool, name)) is not None:
                digest.update(json.dumps([name, list(column)]).encode())
    return {"queries": len(pools), "responses": sum(map(len, pools)), "sha256": digest.hexdigest()}
