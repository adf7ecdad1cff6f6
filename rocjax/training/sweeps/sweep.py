"""Run a grid, and gather its held-out accuracies."""

import dataclasses
import functools
import json
import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal

import jax
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from rocjax.evaluation import SweepResult, SweepRow
from rocjax.pools import Pool
from rocjax.pools.overlap import prompt_digests, seen_before
from rocjax.pools.splits import hold_out, shuffled_queries, split
from rocjax.pools.targets import Target, check_rewards
from rocjax.pools.views import chained, selected
from rocjax.support.errors import InputError
from rocjax.support.files import Claimed, PathLike, claim_output, is_taken, write_json
from rocjax.support.progress import only_bar
from rocjax.support.schema import closed, read_checked
from rocjax.support.urls import check_writable, local_path, resolved
from rocjax.training.data import (
    check_pool_sizes,
    check_pools,
    divided,
    short_pools,
    spread_sample,
    with_target,
)
from rocjax.training.large_pools import with_bounded_step
from rocjax.training.loss import Loss, parse_budget
from rocjax.training.recipe import Hardware, with_recipe
from rocjax.training.runs.config import (
    WITHOUT_RECIPE,
    Config,
    ResolvedConfig,
    check_paths,
    resolve,
    with_defaults,
)
from rocjax.training.runs.data import DataUse
from rocjax.training.runs.folder import Run
from rocjax.training.start import adopt_settings, initial_run
from rocjax.training.sweeps.grid import Arm, Sweep
from rocjax.training.sweeps.job import Job, Split
from rocjax.training.sweeps.rows import HeldOut, rows_of
from rocjax.verifiers.build import identify_weights
from rocjax.verifiers.execution.encoding import shared_encodings
from rocjax.verifiers.options import VerifierOptions

log = logging.getLogger(__name__)

_TEST_SHARE = 0.2
_MARKER = ".rocjax-sweep"  # a folder, which the parts of a job array can all make at once
_RECIPE = f"{_MARKER}/recipe.json"


@closed
class _StoredHardware(TypedDict):
    accelerator: bool
    bfloat16: bool


@closed
class _StoredRecipe(TypedDict):
    """A change to the recipe needs a new version, and older sweeps must keep theirs."""

    version: Literal[1]
    hardware: _StoredHardware


def sweep(
    pools: Sequence[Pool],
    out: PathLike,
    grid: Sweep,
    *,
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
        val: Validation pools; by default they are split off. With folds, they join `pools`.
        test: Pools to report on.
        index: With `count`, do only part `index` (from 0) of `count` equal parts of the runs.
        count: The size of the job array.

    Returns:
        The result, or None while other parts are unfinished.
    """
    folder = check_folder(out)
    if (index is None) != (count is None) or not 0 <= (index or 0) < (
        1 if count is None else count
    ):
        raise InputError("--index and --count go together, with 0 ≤ index < count.")
    hardware, arms = _recipe_hardware(folder), grid._arms()
    budgets = _budgets(grid, arms)
    check_pools(pools, "training")
    named = {name: Target.of(pools, name) for name in (a.configs[0].target_from for a in arms)}
    targets = [*dict.fromkeys(named.values())]
    reported = targets[0] if len(targets) == 1 else Target.of(pools)
    needed = [*dict.fromkeys([reported, *targets])]
    pools = with_target(pools, needed, "training")
    val, test = _given(val, needed, "validation"), _given(test, [reported], "test")
    for target in needed if hardware is not None else ():
        check_rewards(chained(pools, val or (), (test or ()) if target == reported else ()), target)
    folds = _folds(pools, val, test, grid.folds)
    own_val = None if grid.folds else val

    @functools.cache
    def divide(
        fold: int, seed: int, share: float, use: DataUse, init: Run | None, keep_shared: bool
    ) -> Split:
        rest, held_out = folds[fold]
        training, chosen_on = divided(rest, own_val, share, seed, init, keep_shared=keep_shared)
        # A job only scores the held-out pools, so they need not have its target.
        digests = [
            *map(use.sha256, (training, chosen_on)),
            DataUse(Target(), use.steps).sha256(held_out),
        ]
        return Split(training, chosen_on, held_out, " ".join(digests), sum(map(len, held_out)))

    starts = functools.cache(identify_weights)
    widest = max(max(map(len, rest)) for rest, _ in folds)

    def settled(asked: Config) -> tuple[Config, ResolvedConfig]:
        check_paths(asked)
        config = dataclasses.replace(asked, target_from=named[asked.target_from].name)
        if hardware is not None:
            queries = len(folds[0][0]) * (1 if own_val else 1 - asked.val_share)
            config = with_recipe(config, round(queries), hardware, download=True)
        config = with_defaults(config, WITHOUT_RECIPE)
        complete = with_bounded_step(resolve(config, pools), widest)
        loss = Loss.of(complete)  # What the target rules out is refused before any run starts.
        if hardware is None:
            complete = dataclasses.replace(complete, keep_shared_queries=True)
        else:
            check_pool_sizes(complete, loss, pools)
        return dataclasses.replace(config, target_from=asked.target_from), complete

    def job(asked: Config, config: ResolvedConfig, fold: int, seed: int) -> Job:
        division = fold, 0 if own_val else seed, config.val_share, DataUse.of(config)
        parts = divide(*division, initial_run(config), config.keep_shared_queries)
        parts = parts._replace(val=spread_sample(parts.val, config.val_queries))
        if config.init is None:
            start = starts(VerifierOptions(model=config.model, revision=config.revision))
        else:
            start = _identify_run(config, parts.test)
        return Job(dataclasses.replace(config, seed=seed), parts, budgets, folder, start, asked)

    # For each arm: [tuned settings][fold][seed].
    tree = [
        [
            [[job(*configs, fold, seed) for seed in grid.seeds] for fold in range(len(folds))]
            for configs in map(settled, map(adopt_settings, arm.configs))
        ]
        for arm in arms
    ]
    jobs = [job for arm in tree for tuned in arm for fold in tuned for job in fold]
    with _claimed(folder, hardware, index, count):
        _execute(list({job.name: job for job in jobs}.values())[index::count], grid.keep_runs)
    if waiting := sum(not job.is_finished(keep_run=False) for job in jobs):
        log.warning("%d of %d runs are left; the last part writes the report.", waiting, len(jobs))
        return None
    held_out = chained(*(own for _, own in folds))
    held_out = list(held_out) if isinstance(pools, list) else held_out

    def measured(target: Target) -> list[SweepRow]:
        parts = [HeldOut.of(own, target) for _, own in folds]
        pairs = zip(arms, tree, strict=True)
        return [row for pair in pairs for row in rows_of(*pair, grid, budgets, parts)]

    rows = measured(reported)
    notes = [note for job in jobs if (note := job.stopped())] + _notes(rows, budgets, held_out)
    if len(targets) > 1:
        notes.append(
            f"Each row is trained and chosen on its own target. The report uses {reported.name}."
        )
    for note in notes:
        log.warning("%s", note)
    on_labels = None
    labelled = [at for at, pool in enumerate(held_out) if pool.labels is not None]
    if reported.is_proxy and labelled:
        on_labels = SweepResult(budgets, measured(Target()), selected(held_out, labelled))
    result = SweepResult(budgets, rows, held_out, notes, reported, on_labels)
    with claim_output(folder, folder=True, wait=True):  # two parts may finish together
        result.save(folder)
    return result


def check_folder(out: PathLike) -> Path:
    """Return a sweep's folder, or stop if it is something else or cannot be written."""
    folder = local_path(out, "a sweep's folder").resolve()
    if is_taken(folder) and not (folder / _MARKER).is_dir():
        raise InputError(f"{folder} exists and is not a sweep. Choose another path.")
    check_writable(folder, inside=True)
    return folder


def _recipe_hardware(folder: Path) -> Hardware | None:
    """What a sweep's recipe is chosen for, wherever it continues. None if it began without one."""
    has_begun = (folder / "finished").exists()  # asked first, because it is made last
    if (folder / _RECIPE).exists():
        return Hardware(**read_checked(_StoredRecipe, folder / _RECIPE)["hardware"])
    if has_begun:
        log.info("%s keeps the defaults of the release that began it.", folder)
        return None
    return Hardware.of(jax.devices()[0])


@contextmanager
def _claimed(
    folder: Path, hardware: Hardware | None, index: int | None, count: int | None
) -> Iterator[None]:
    """Refuse a second whole sweep, or a second of one part. Different parts share the folder."""
    (folder / _MARKER).mkdir(parents=True, exist_ok=True)
    if hardware is not None and not (folder / _RECIPE).exists():
        write_json(folder / _RECIPE, {"version": 1, "hardware": hardware._asdict()})
    (folder / "finished").mkdir(exist_ok=True)
    which = "a sweep" if index is None else f"part {index} of {count} of a sweep"
    with ExitStack() as stack:
        try:
            stack.enter_context(claim_output(folder / _MARKER / f"{index or 0}-of-{count or 1}"))
        except Claimed:
            raise Claimed(
                f"Another process is running {which} in {folder}. Wait for it, or share the runs "
                "between processes with --index and --count."
            ) from None
        yield


def _identify_run(config: ResolvedConfig, held_out: Sequence[Pool]) -> tuple[str, ...]:
    """Identify the weights of the `init` run, which must not have seen the held-out queries."""
    run = Run(resolved(str(config.init)))
    seen = {
        digest for own in (*run.prompts().values(), *run.responses().values()) for digest in own
    }
    if leaked := seen_before(seen, held_out):
        raise InputError(
            f"{leaked[0].origin} is held out, but the run {config.init} has seen it, and "
            f"{len(leaked) - 1} more such queries. Pass --test with queries that it has not seen."
        )
    return json.dumps(run.manifest()["data"]), json.dumps(run.checkpoints.history())


def _notes(rows: list[SweepRow], budgets: tuple[str, ...], pools: Sequence[Pool]) -> list[str]:
    """What a reader of the matrix would otherwise misread."""
    sizes = list(map(len, pools))
    notes = [
        f"{short} of {len(pools)} held-out pools are smaller than {budget}, so cannot show all "
        "that it gains."
        for budget in budgets
        if (short := short_pools(sizes, parse_budget(budget)))
    ]
    for row in rows:
        if untrained := sorted({c["budget"] for c in row.choices if c["step"] == 0}):
            notes.append(
                f"{row.name} at {', '.join(untrained)}: in some runs no step beat the starting "
                "weights on validation, so those are reported."
            )
    return notes


def _budgets(grid: Sweep, arms: list[Arm]) -> tuple[str, ...]:
    heads = [head for arm in arms for config in arm.configs for head in Loss.of(config).heads]
    trained = [head.budget for head in heads if head.budget]
    budgets = tuple(dict.fromkeys(grid.budgets or trained or [head.select for head in heads]))
    for budget in budgets:
        parse_budget(budget)
    return budgets


def _given(
    pools: Sequence[Pool] | None, targets: Sequence[Target], role: str
) -> Sequence[Pool] | None:
    if pools is None:
        return None
    check_pools(pools, role)
    return with_target(pools, targets, role)


def _folds(
    pools: Sequence[Pool],
    val: Sequence[Pool] | None,
    test: Sequence[Pool] | None,
    count: int | None,
) -> list[tuple[Sequence[Pool], Sequence[Pool]]]:
    """Return the pools to train and choose on, and those to report on, for each fold."""
    if not count:
        if test is None:
            pools, test = split(pools, _TEST_SHARE, seed=0)
        seen = prompt_digests(chained(pools, val or ()))
        if leaked := seen_before(seen, test):
            raise InputError(
                f"{leaked[0].origin} is held out, but is also in the training or validation pools, "
                f"as are {len(leaked) - 1} more such queries. Remove them from one side."
            )
        return [(pools, test)]
    if test:
        raise InputError("Cross-validation reports on its folds: give folds or --test, not both.")
    pools = chained(pools, val or ())
    queries = shuffled_queries(pools, seed=0)
    if len(queries) < 2 * count:
        raise InputError(f"{len(queries)} queries are too few for {count} folds.")
    return [hold_out(pools, queries[fold::count]) for fold in range(count)]


@shared_encodings()
def _execute(jobs: list[Job], keep_runs: bool) -> None:
    left = [job for job in jobs if not job.is_finished(keep_run=keep_runs)]
    with only_bar(left, "sweep", total=len(jobs), initial=len(jobs) - len(left), unit="run") as bar:
        for job in bar:
            job.finish(keep_run=keep_runs)
