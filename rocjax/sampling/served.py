"""Where a plan or a sampler takes a verifier, it takes the address of a served reward model."""

import functools
from collections.abc import Sequence
from typing import Any

from rocjax.pools import Pool, open_pools
from rocjax.pools.batching import map_batches
from rocjax.support.urls import is_served


def connected(verifier: Any) -> Any:
    """Return the served model at an address, and any other verifier as it is."""
    if not (isinstance(verifier, str) and is_served(verifier)):
        return verifier
    from rocjax.sampling.servers.rewards.verifier import ServedVerifier

    return ServedVerifier(verifier)


def with_served_scores(
    pools: Sequence[Pool], verifiers: Sequence[str]
) -> tuple[Sequence[Pool], dict[str, list[str]]]:
    """Score the pools at each address, and return them with each verifier's score columns.

    As in the commands, a column has the model's name, or the address where that name is taken.
    """
    columns: dict[str, list[str]] = {}
    for source in verifiers:
        before = set(pools[0].scores)
        if source in before or (served := connected(source)) is source:
            columns[source] = [source]
            continue
        taken = any(name.partition("/")[0] == served.name for name in before)
        add = functools.partial(served.add_scores, name=source if taken else served.name)
        pools = open_pools(map_batches(add, pools, "scoring"))
        columns[source] = [name for name in pools[0].scores if name not in before]
    return pools, columns
