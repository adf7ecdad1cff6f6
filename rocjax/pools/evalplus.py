"""Grade code with evalplus: write the samples that it reads, and read its results.

rocjax runs no response. evalplus does, in whatever sandbox the user gives it.
"""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from rocjax.pools.grading.code import extract_code, function_to_complete
from rocjax.pools.load import load_pools
from rocjax.pools.pool import Pool
from rocjax.pools.write import write_rows
from rocjax.support.errors import InputError
from rocjax.support.files import PathLike

_FUTURE = re.compile(r"^from __future__ import .*\n", re.MULTILINE)


def _solutions(pool: Pool) -> list[str]:
    # A HumanEval prompt has imports and helpers that a response takes for granted. After it, a
    # bare body completes its function, and a whole function replaces it.
    lead = pool.prompt_text.rstrip("\n") + "\n" if function_to_complete(pool.prompt_text) else ""
    codes = (extract_code(response, pool.prompt_text) for response in pool.need("responses"))
    return ["".join(_FUTURE.findall(code)) + lead + _FUTURE.sub("", code) for code in codes]


def save_evalplus_samples(
    pools: Sequence[Pool], path: PathLike, *, overwrite: bool = False
) -> None:
    """Write each response's code as a sample for `evalplus.evaluate`.

    Args:
        pools: Pools with responses. Each pool's id must be its evalplus task id.
        path: The file to write, whose name must end in `.jsonl`.
        overwrite: Replace the file if it exists.
    """
    if not str(path).endswith(".jsonl"):
        raise InputError(f"{path}: evalplus reads samples only from a file that ends in .jsonl.")
    rows = ({"task_id": p.id, "solution": code} for p in pools for code in _solutions(p))
    write_rows(rows, path, overwrite=overwrite)


def with_evalplus_labels(pools: Sequence[Pool], results: PathLike) -> list[Pool]:
    """Label pools from the results of evalplus on their samples, matched by task and by code.

    Args:
        pools: The pools that were given to `save_evalplus_samples`.
        results: The file of results that evalplus wrote.

    Returns:
        The pools with new labels: 1 where the code passed the base tests and any plus tests.
    """
    tasks = {task.id: task for task in load_pools(results, layout="evalplus")}
    labelled = []
    for pool in pools:
        if pool.id not in tasks:
            raise InputError(f"{results}: there are no results for {pool.origin}.")
        tested, labels = tasks[pool.id].need("responses"), tasks[pool.id].need("labels")
        solutions = _solutions(pool)
        if solutions != tested:
            outcome = dict(zip(tested, labels, strict=True))
            if (row := next((i for i, s in enumerate(solutions) if s not in outcome), -1)) >= 0:
                raise InputError(
                    f"{results}: the code of response {row} of {pool.origin} was not tested. "
                    "Run evalplus on the samples that `rocjax convert --to evalplus` writes."
                )
            labels = np.array([outcome[solution] for solution in solutions])
        labelled.append(dataclasses.replace(pool, labels=labels))
    return labelled
