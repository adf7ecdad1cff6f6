"""Pools of responses: the type, the reader and writer, graders, and generated tasks."""

from rocjax.pools.evalplus import save_evalplus_samples, with_evalplus_labels
from rocjax.pools.generated import arithmetic_pools, two_cue_pools
from rocjax.pools.grading.graders import grade_pools
from rocjax.pools.load import load_pools, open_pools
from rocjax.pools.overlap import warn_shared_prompts
from rocjax.pools.pool import Pool
from rocjax.pools.splits import split_pools
from rocjax.pools.write import save_pools

__all__ = [
    "Pool",
    "arithmetic_pools",
    "grade_pools",
    "load_pools",
    "open_pools",
    "save_evalplus_samples",
    "save_pools",
    "split_pools",
    "two_cue_pools",
    "warn_shared_prompts",
    "with_evalplus_labels",
]
