"""Run a grid's unfinished jobs, and write the report."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import jax

from rocjax.evaluation import SweepResult
from rocjax.evaluation.sweep_scores import MARKER
from rocjax.pools import Pool
from rocjax.support.errors import InputError
from rocjax.support.files import Claimed, PathLike, claim_output, is_taken
from rocjax.support.progress import only_bar
from rocjax.support.urls import check_writable, local_path
from rocjax.training.objectives import LossFunction, Objective
from rocjax.training.sweeps.grid import Sweep
from rocjax.training.sweeps.job import Job
from rocjax.training.sweeps.plan import SweepPlan
from rocjax.training.sweeps.rows import gather
from rocjax.training.sweeps.user_code import MakeVerifier, NamedCode
from rocjax.verifiers.execution.encoding import shared_encodings

log = logging.getLogger(__name__)


def sweep(
    pools: Sequence[Pool],
    out: PathLike,
    grid: Sweep,
    *,
    objectives: Mapping[str, Objective | LossFunction] | None = None,
    verifiers: Mapping[str, MakeVerifier] | None = None,
    val: Sequence[Pool] | None = None,
    test: Sequence[Pool] | None = None,
    index: int | None = None,
    count: int | None = None,
) -> SweepResult | None:
    """Train every run of the grid that `out` lacks, and write the report there.

    Checkpoints and tuned settings are chosen on validation pools. Accuracies come from other pools:
    `test`, or each fold in turn, or else a fifth of the queries. Rows with one target are
    reported on it. Rows with different targets are all reported on labels, or else on rewards.

    Args:
        pools: Pools with labels, or with the target that the setting `target_from` names. The
            sequence may read them on demand.
        out: The sweep's folder.
        grid: What to train and compare.
        objectives: Your own losses, each as `train` takes one, by the names that the grid uses for
            `objective`. Runs are trained again if their code, or anything that it refers to, has
            changed. Files and environment variables that it reads while it runs are not watched.
        verifiers: Likewise for `model`: functions that take a seed and return a new `Verifier`.
        val: Validation pools; by default they are split off. With folds, they join `pools`.
        test: Pools to report on.
        index: With `count`, do only part `index` (from 0) of `count` equal parts of the runs.
        count: The size of the job array.

    Returns:
        The result, or None while other parts are unfinished.
    """
    folder = check_folder(out)
    if not isinstance(grid, Sweep):
        raise InputError("The grid must be a rocjax.Sweep(...), or a rocjax.Sweep.load(FILE).")
    if (index, count) != (None, None) and (index is None or index not in range(count or 0)):
        raise InputError("--index and --count go together, with 0 ≤ index < count.")
    code = NamedCode(objectives or {}, verifiers or {})
    if verifiers and not any(config.model for arm in grid._arms() for config in arm.configs):
        example = {"model": next(iter(verifiers))}
        raise InputError(f"The grid uses none of your verifiers. Name one, as in train={example}.")
    plan = SweepPlan(folder, grid, code, pools, val, test)
    with shared_encodings():
        starts, start_arms = list[Job](), []
        for arm in grid._start_arms():
            starts = plan.start_jobs(arm)
            start_arms.append((arm, [[[job] for job in starts]]))
            with _claimed(plan, index, count):
                _execute(starts, True)  # One part of an array trains each, and the others wait.
        arms = [(arm, plan.jobs(arm, starts)) for arm in grid._arms()]
        jobs = {job.key: job for _, tree in arms for tune in tree for fold in tune for job in fold}
        with _claimed(plan, index, count):
            _execute([*jobs.values()][index::count], grid.keep_runs)
    if waiting := sum(not job.is_finished(keep_run=False) for job in jobs.values()):
        log.warning("%d of %d runs are left; the last part writes the report.", waiting, len(jobs))
        return None
    notes = [note for job in (*starts, *jobs.values()) if (note := job.stopped())]
    result = gather(plan, arms + start_arms, notes, lazy=not isinstance(pools, list))
    for note in result.notes:
        log.warning("%s", note)
    with claim_output(folder, folder=True, wait=True):  # two parts may finish together
        result.save(folder)
    return result


def check_folder(out: PathLike) -> Path:
    """Return a sweep's folder, or stop if it is something else or cannot be written."""
    folder = local_path(out, "a sweep's folder").resolve()
    if is_taken(folder) and not (folder / MARKER).is_dir():
        raise InputError(f"{folder} exists and is not a sweep. Choose another path.")
    check_writable(folder, inside=True)
    return folder


@contextmanager
def _claimed(plan: SweepPlan, index: int | None, count: int | None) -> Iterator[None]:
    """Refuse a second whole sweep, or a second of one part. Different parts share the folder."""
    plan.format.begin(folder := plan.folder)
    which = "a sweep" if index is None else f"part {index} of {count} of a sweep"
    with ExitStack() as stack:
        try:
            stack.enter_context(claim_output(folder / MARKER / f"{index or 0}-of-{count or 1}"))
        except Claimed:
            raise Claimed(
                f"Another process is running {which} in {folder}. Wait for it, or share the runs "
                "between processes with --index and --count."
            ) from None
        yield


def _execute(jobs: list[Job], keep_runs: bool) -> None:
    left = [job for job in jobs if not job.is_finished(keep_run=keep_runs)]
    if any(job.code.facts for job in left):
        jax.clear_caches()  # An earlier trace of the user's code would ignore a changed global.
    with only_bar(left, "sweep", total=len(jobs), initial=len(jobs) - len(left), unit="run") as bar:
        for job in bar:
            job.finish(keep_run=keep_runs)
