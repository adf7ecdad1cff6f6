"""Which score columns an evaluation measures, and which of them are seeds of one recipe."""

import fnmatch
import itertools
from collections.abc import Mapping, Sequence

from rocjax.evaluation.statistics.measured import MeasuredPools
from rocjax.evaluation.statistics.steps import Combination, with_combined_steps
from rocjax.pools.targets import Target
from rocjax.selection.answers import find_answers
from rocjax.support.errors import InputError, suggest

Steps = dict[str, Combination]


def select_verifiers(
    pools: MeasuredPools, chosen: Sequence[str] | None, target: Target
) -> tuple[MeasuredPools, list[str], Steps]:
    """The pools with their step scores combined, the columns to measure, and those combinations.

    A name stands for its score column and for its step scores. By default every name is chosen but
    the target's.
    """
    stored = dict.fromkeys(name for pool in pools for name in pool.scores)
    stepped = dict.fromkeys(name for pool in pools for name in pool.step_scores)
    wanted = [name for name in stored | stepped if name != target.column]
    names, steps = [], {}
    for name in dict.fromkeys(wanted if chosen is None else chosen):
        names += [name] if name in stored or name not in stepped else []
        if name in stepped:
            pools, steps[name] = with_combined_steps(pools, name)
            names += steps[name].combined.values()
    names = list(dict.fromkeys(names))
    if not names and find_answers(pools) is None:
        beside = " beside the target" if target.column else ""
        raise InputError(
            f"{pools[0].origin}: there are no scores to evaluate{beside}, and no answers to vote "
            "on. Pass --verifier RUN, or add a score column with `rocjax score` or `rocjax judge`."
        )
    for name, pool in itertools.product(names, pools):
        if chosen is None and name not in pool.scores:
            raise InputError(
                f"{pool.origin}: there is no score column {name!r}, which other queries have. "
                "All must score the same queries: name the complete columns with --only."
            )
        pool.column(name)
    return pools, names, steps


def select_seeds(
    seeds_of: Mapping[str, Sequence[str]], names: Sequence[str], steps: Steps
) -> dict[str, list[str]]:
    """Each row's columns, with patterns expanded. Each way of combining steps gets a row too."""
    derived = {c for name, found in steps.items() for c in found.combined.values() if c != name}
    known = [name for name in dict.fromkeys([*names, *steps]) if name not in derived]
    rows = {}
    for row, patterns in seeds_of.items():
        runs = list(dict.fromkeys(run for pattern in patterns for run in _matching(pattern, known)))
        if not runs:
            raise InputError(f"The row {row!r} names no score column.")
        if all(run in names for run in runs):
            rows[row] = runs
        elif not all(run in steps for run in runs):
            raise InputError(f"Some seeds of {row!r} have step scores, and others do not.")
        for way in steps[runs[0]].combined if all(run in steps for run in runs) else ():
            columns = [steps[run].combined.get(way, "") for run in runs]
            if all(column in derived for column in columns):
                rows[f"{row} ({way})"] = columns
    merged = list(itertools.chain(*rows.values()))
    if twice := next((run for run in merged if merged.count(run) > 1), None):
        raise InputError(f"{twice!r} is among the seeds of two rows.")
    if taken := next((row for row in rows if row in names and rows[row] != [row]), None):
        raise InputError(f"The row {taken!r} has the name of a score column. Choose another.")
    return rows


def _matching(pattern: str, names: Sequence[str]) -> list[str]:
    found = [pattern] if pattern in names else [n for n in names if fnmatch.fnmatchcase(n, pattern)]
    if not found:
        raise InputError(f"No evaluated verifier matches {pattern!r}. {suggest(pattern, names)}")
    return sorted(found)  # so that the same seeds are paired, whatever the columns' order
