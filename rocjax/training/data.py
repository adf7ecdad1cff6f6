"""The pools that a run learns from: their checks, their split and the settings that they decide.

The pools may be read on demand, so all that is handed on is a view of them, and never a list.
"""

import dataclasses
import logging
import math
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from rocjax.pools.overlap import (
    prompt_digests,
    query_digest,
    response_digests,
    warn_shared_prompts,
    without_shared_queries,
)
from rocjax.pools.pool import Pool
from rocjax.pools.splits import hold_out, shuffled_queries, split
from rocjax.pools.targets import Target, check_rewards
from rocjax.pools.views import chained, mapped, selected
from rocjax.support.errors import InputError
from rocjax.training.config import Config, ResolvedConfig, check_paths, with_defaults
from rocjax.training.loss import Loss, parse_budget
from rocjax.training.migrations import WITHOUT_RECIPE
from rocjax.training.objectives import Objectives
from rocjax.training.recipe import Hardware, resolve, with_bounded_step, with_recipe
from rocjax.training.runs.folder import Run
from rocjax.training.start import initial_run
from rocjax.training.supervision import has_step_label

log = logging.getLogger(__name__)

# The settings whose defaults may differ on other devices, or in another release.
_CHOSEN = (
    *WITHOUT_RECIPE,
    *("steps", "batch_size", "pool_size", "pair_size", "learning_rate", "lm_learning_rate"),
    *("warm_start", "eval_every", "val_queries", "micro_batch_tokens", "activation_gb"),
)


def settle(
    config: Config,
    pools: Sequence[Pool],
    val: Sequence[Pool] | None,
    resumed: Run | None = None,
    *,
    hardware: Hardware | None = None,
    download: bool = False,
    objectives: Objectives | None = None,
) -> tuple[ResolvedConfig, Sequence[Pool], Sequence[Pool]]:
    """Check both sets, split off validation pools if there are none, and fill in the defaults.

    A `resumed` run keeps what was chosen when it began. A new one gets the recipe for `hardware`,
    which is by default that of this process.
    """
    check_pools(pools, "training")
    check_paths(config)
    target = Target.of(pools, config.target_from)
    config = dataclasses.replace(config, target_from=target.name)
    if resumed is not None:
        config = _as_begun(config, resumed.config())
    pools = with_target(pools, [target], "training")
    if val is not None:
        check_pools(val, "validation")
        val = with_target(val, [target], "validation")
    earlier = None if config.init is None else resumed or initial_run(config)
    keep = config.keep_shared_queries
    pools, val = divided(pools, val, config.val_share, config.seed, earlier, keep_shared=keep)
    if resumed is not None:
        resolved = resolve(config, pools)
    else:
        check_rewards(chained(pools, val), target)
        hardware = hardware or Hardware.of(jax.devices()[0])
        chosen = with_recipe(config, len(pools), hardware, download=download)
        resolved = with_bounded_step(resolve(chosen, pools), max(map(len, pools)), objectives)
        if resolved.pool_size != config.pool_size:
            log.info("A step draws at most %d responses from a pool.", resolved.pool_size)
    return resolved, pools, spread_sample(val, resolved.val_queries)


def _as_begun(config: Config, stored: Config) -> Config:
    """Take over what was chosen for a run that resumes, as far as the devices allow."""
    config = with_defaults(config, **{name: getattr(stored, name) for name in _CHOSEN})
    if jax.device_count() % (stored.shards or 1) == 0:
        config = with_defaults(config, shards=stored.shards)
    if config.shards == stored.shards:
        config = with_defaults(config, gather=stored.gather)
    keep = config.keep_shared_queries or stored.keep_shared_queries
    return dataclasses.replace(config, keep_shared_queries=keep)


def divided(
    pools: Sequence[Pool],
    val: Sequence[Pool] | None,
    share: float,
    seed: int,
    earlier: Run | None,
    *,
    keep_shared: bool,
) -> tuple[Sequence[Pool], Sequence[Pool]]:
    """Return training pools, and validation pools on which neither they nor `earlier` train."""
    if val is None and (earlier is None or keep_shared):
        return split(pools, share, seed)
    seen: set[str] = set()
    if earlier is not None:
        seen = {*earlier.prompts()["training"], *earlier.responses().get("training", ())}
    if val is None:
        queries = shuffled_queries(pools, seed)
        queries.sort(key=lambda positions: query_digest(pools[positions[0]]) in seen)
        count = len(shuffled_queries(split(pools, share, seed)[1], seed))
        pools, val = hold_out(pools, queries[:count])
    seen |= prompt_digests(pools) | response_digests(pools)
    if keep_shared:
        warn_shared_prompts(seen, val)
    return pools, val if keep_shared else without_shared_queries(seen, val)


def check_pool_sizes(config: ResolvedConfig, loss: Loss, pools: Sequence[Pool]) -> None:
    """Stop if ranking would skip most of the pools, and warn if a step sees too little of each."""
    sizes = list(map(len, pools))
    singles = sizes.count(1)
    learns_otherwise = loss.lm_weight or loss.step_weight or not loss.only_ranks(config)
    if 2 * singles > len(sizes) and not learns_otherwise:
        raise InputError(
            f"{singles:,} of {len(sizes):,} training pools have one response, so "
            f"{config.objective} has nothing to rank in them and would skip them. Use --objective "
            f"{'regression' if loss.ranks_rewards else 'bce'}, which learns from single responses, "
            "or take those pools out."
        )
    for head in loss.heads:
        n = max(parse_budget(head.aim).costs) if head.aim else 1
        if config.pool_size and config.pool_size < min(n, max(sizes)):
            log.warning(
                "Warning: pool_size is %d, so %s learns only to pick the best of %d, which can be "
                "far worse at its budget. Raise pool_size to at least %d.",
                config.pool_size,
                head.name,
                config.pool_size,
                math.ceil(n),
            )


def spread_sample(pools: Sequence[Pool], most: int | None) -> Sequence[Pool]:
    """Take at most this many pools: a random one from each stretch of the file, always the same.

    A file may be sorted by difficulty, or go through its levels in turn. The first pools or evenly
    spaced ones could then all be easy.
    """
    if most is None or len(pools) <= most:
        return pools
    bounds = np.arange(most + 1) * len(pools) // most
    return selected(pools, np.random.default_rng(0).integers(bounds[:-1], bounds[1:]))


def check_pools(pools: Sequence[Pool], role: str) -> None:
    if not isinstance(pools, Sequence) or not all(isinstance(pool, Pool) for pool in pools):
        raise InputError(
            f"The {role} pools must be a list of Pool, as rocjax.load_pools returns, or another "
            "sequence of them."
        )
    if not len(pools):
        raise InputError(f"There are no {role} pools.")


def with_target(pools: Sequence[Pool], targets: Iterable[Target], role: str) -> Sequence[Pool]:
    """Stop unless every pool has these targets. Step labels stand in for missing labels."""
    for target in targets:
        if target.kind == "labels":
            pools = _with_labels_from_steps(pools, role)
        for pool in pools:
            if not len(target.values(pool)):
                raise InputError(f"{pool.origin}: the pool has no responses.")
    return pools


def _with_labels_from_steps(pools: Sequence[Pool], role: str) -> Sequence[Pool]:
    lacking, usable = 0, []
    for position, pool in enumerate(pools):
        lacks = pool.labels is None and pool.step_labels is not None
        lacking += lacks
        if not lacks or has_step_label(pool):
            usable.append(position)
    if not lacking:
        return pools
    if not usable:
        raise InputError(f"{pools[0].origin} and all other {role} pools have no label of any kind.")
    log.warning(
        "%d of %d %s pools have step labels but no labels. There a response counts as correct if "
        "no step of it is labelled wrong, and is left out if no step of it has a label.",
        lacking,
        len(pools),
        role,
    )
    return mapped(_labelled_by_steps, selected(pools, usable))


def _labelled_by_steps(pool: Pool) -> Pool:
    if pool.labels is not None or pool.step_labels is None:
        return pool
    labels = np.array([0 not in steps for steps in pool.step_labels])
    known = [has_step_label(pool, [row]) for row in range(len(pool))]
    pool = dataclasses.replace(pool, labels=labels)
    return pool if all(known) else pool.take(known)
