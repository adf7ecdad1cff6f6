"""The defaults that bound a step's work, however many responses a pool has."""

import dataclasses
import math

from rocjax.training.loss import Loss, parse_budget
from rocjax.training.objectives import Objectives
from rocjax.training.runs.config import ResolvedConfig

_LARGEST_WHOLE_POOL = 1024
_PAIR_SIZE = 256
_RESPONSES_PER_DRAW = 2  # a step takes at least this many times the N that it trains for


def with_bounded_step(
    config: ResolvedConfig, widest: int, objectives: Objectives | None = None
) -> ResolvedConfig:
    """Fill in `pool_size` and `pair_size`, if the largest training pool is too large without."""
    if min(widest, config.pool_size or widest) <= _LARGEST_WHOLE_POOL:
        return config
    drawn, paired = [_LARGEST_WHOLE_POOL], [_PAIR_SIZE]
    for head in Loss.of(config, objectives).heads:
        if head.aim:
            aim = parse_budget(head.aim)
            size = _RESPONSES_PER_DRAW * math.ceil(aim.cap or max(aim.costs))
            (paired if head.kind.pairwise else drawn).append(size)
    return dataclasses.replace(
        config,
        pool_size=config.pool_size or max(drawn),
        pair_size=config.pair_size or min(max(paired), _LARGEST_WHOLE_POOL),
    )
