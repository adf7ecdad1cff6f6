"""The defaults that bound a step's work, however many responses a pool has."""

import dataclasses
import math

from rocjax.objectives import Budget
from rocjax.training.loss import lambdarank_n, parse_objective
from rocjax.training.runs.config import ResolvedConfig, head_names
from rocjax.verifiers.options import CUSTOM

_LARGEST_WHOLE_POOL = 1024
_PAIR_SIZE = 256
_RESPONSES_PER_DRAW = 2  # a step takes at least this many times the N that it trains for


def with_bounded_step(config: ResolvedConfig, widest: int) -> ResolvedConfig:
    """Fill in `pool_size` and `pair_size`, if the largest training pool is too large without."""
    if min(widest, config.pool_size or widest) <= _LARGEST_WHOLE_POOL:
        return config
    names = [name for name in head_names(config) if name != CUSTOM]
    budgets = [own for own in map(parse_objective, names) if isinstance(own, Budget)]
    paired = _RESPONSES_PER_DRAW * max((lambdarank_n(name) or 1 for name in names), default=1)
    drawn = [_RESPONSES_PER_DRAW * math.ceil(own.cap or max(own.costs)) for own in budgets]
    return dataclasses.replace(
        config,
        pool_size=config.pool_size or max([_LARGEST_WHOLE_POOL, *drawn]),
        pair_size=config.pair_size or min(max(_PAIR_SIZE, paired), _LARGEST_WHOLE_POOL),
    )
