"""From a grid and pools to jobs: the splits, the resolved settings and the names."""

import dataclasses
import functools
import json
from collections.abc import Sequence
from pathlib import Path

from rocjax.pools import Pool
from rocjax.pools.overlap import prompt_digests, seen_before
from rocjax.pools.splits import hold_out, shuffled_queries, split
from rocjax.pools.targets import Target, check_rewards
from rocjax.pools.views import chained
from rocjax.support.errors import InputError
from rocjax.training.config import Config, ResolvedConfig, check_paths, with_defaults
from rocjax.training.data import check_pool_sizes, check_pools, divided, spread_sample, with_target
from rocjax.training.loss import Loss, parse_budget
from rocjax.training.migrations import WITHOUT_RECIPE
from rocjax.training.objectives import Objectives
from rocjax.training.recipe import resolve, with_bounded_step, with_recipe
from rocjax.training.runs.folder import DataUse, Run
from rocjax.training.start import adopt_settings, initial_run
from rocjax.training.sweeps.grid import Arm, Sweep, words
from rocjax.training.sweeps.job import Job, JobPools
from rocjax.training.sweeps.migrations import SweepFormat
from rocjax.training.sweeps.user_code import NamedCode
from rocjax.verifiers.build import identify_weights
from rocjax.verifiers.options import CUSTOM, VerifierOptions

_TEST_SHARE = 0.2

ArmJobs = list[list[list[Job]]]
"""The jobs of one arm, as `[tuned settings][fold][seed]`."""


class SweepPlan:
    """Checks a sweep's input, and makes its jobs.

    Attributes:
        budgets: Where the rows are evaluated.
        targets: What the rows are trained on.
        reported: The target on which they are all measured.
        folds: For each fold, the pools to train and choose on, and those to report on.
    """

    def __init__(
        self,
        folder: Path,
        grid: Sweep,
        code: NamedCode,
        pools: Sequence[Pool],
        val: Sequence[Pool] | None,
        test: Sequence[Pool] | None,
    ) -> None:
        self.folder, self.grid, self.format = folder, grid, SweepFormat.of(folder)
        self._code = code
        configs = [config for arm in grid._arms() for config in arm.configs]
        heads = [head for config in configs for head in Loss.of(config, code.objectives).heads]
        configs += [arm.configs[0] for arm in grid._start_arms()]
        for loss in {Loss.of(config, code.objectives) for config in configs}:
            if any(head.custom for head in loss.heads):
                loss.check_shapes()
        trained = [head.budget for head in heads if head.budget]
        self.budgets = tuple(dict.fromkeys(grid.budgets or trained or [h.select for h in heads]))
        self.largest_budget = max(self.budgets, key=lambda name: max(parse_budget(name).costs))

        check_pools(pools, "training")
        self._target = functools.cache(functools.partial(Target.of, pools))
        self.targets = [*dict.fromkeys(self._target(config.target_from) for config in configs)]
        self.reported = self.targets[0] if len(self.targets) == 1 else self._target(None)
        needed = [*dict.fromkeys([self.reported, *self.targets])]
        self._pools = pools = with_target(pools, needed, "training")
        val, test = _checked(val, needed, "validation"), _checked(test, [self.reported], "test")
        for target in needed if self.format.version else ():
            measured = test if target == self.reported else None
            check_rewards(chained(pools, val or (), measured or ()), target)
        self.folds = _folds(pools, val, test, grid.folds)
        self._val = None if grid.folds else val
        self._widest = max(max(map(len, rest)) for rest, _ in self.folds)
        self._divide = functools.cache(self._divided)
        self._identify_weights = functools.cache(identify_weights)

    def start_jobs(self, arm: Arm) -> list[Job]:
        """The shared start of each fold. Its row is the checkpoint from which the others go on."""
        (config,) = arm.configs
        config = dataclasses.replace(config, select=config.select or self.largest_budget)
        folds = range(len(self.folds))
        return [self._of_fold(config, fold, self.grid.seeds[:1], arm, {})[0] for fold in folds]

    def jobs(self, arm: Arm, starts: Sequence[Job]) -> ArmJobs:
        """An arm's jobs. They branch from the finished `starts`, if there are any."""
        return [
            [
                self._of_fold(config, fold, self.grid.seeds, arm, tuned, start)
                for fold, start in enumerate(starts or [None] * len(self.folds))
            ]
            for config, tuned in zip(arm.configs, self.grid._tunings(), strict=True)
        ]

    def _of_fold(
        self,
        config: Config,
        fold: int,
        seeds: Sequence[int],
        arm: Arm,
        tuned: dict[str, object],
        start: Job | None = None,
    ) -> list[Job]:
        """The jobs of one config on one fold, which differ in their seeds."""
        code = self._code.used_by(config)
        config = dataclasses.replace(config, model=CUSTOM) if code.make else config
        config = dataclasses.replace(config, init=str(start.run.folder)) if start else config
        asked, resolved = self._settled(adopt_settings(config), code.objectives)
        if init := initial_run(resolved):
            weights = _identify_run(init, self.folds[fold][1])
        else:
            options = VerifierOptions(model=resolved.model, revision=resolved.revision)
            weights = self._identify_weights(options)
        use, keep_shared = DataUse.of(resolved, code.objectives), resolved.keep_shared_queries
        jobs = []
        for seed in seeds:
            division = fold, 0 if self._val else seed, resolved.val_share, use, init, keep_shared
            pools, digest = self._divide(*division)
            pools = pools._replace(val=spread_sample(pools.val, resolved.val_queries))
            seeded = dataclasses.replace(resolved, seed=seed)
            # The start counts by its key and not its path, so that the folder can be moved.
            keyed = dataclasses.replace(seeded, init=start.key) if start else seeded
            facts = [digest, self.budgets, *weights, *code.facts]
            key = self.format.job_key(asked, keyed, {**arm.written, **tuned}, facts)
            place = ({"fold": fold} if self.grid.folds else {}) | {"seed": seed}
            label = f"{arm.name} {words(tuned | place)}"
            jobs.append(Job(seeded, pools, self.budgets, self.folder, key, label, tuned, code))
        return jobs

    def _settled(self, config: Config, objectives: Objectives) -> tuple[Config, ResolvedConfig]:
        """The settings of the user and the recipe, and those with all other defaults."""
        check_paths(config)
        named, hardware = config.target_from, self.format.hardware
        config = dataclasses.replace(config, target_from=self._target(named).name)
        if hardware:
            queries = len(self.folds[0][0]) * (1 if self._val else 1 - config.val_share)
            config = with_recipe(
                self.format.as_begun(config), round(queries), hardware, download=True
            )
        config = with_defaults(config, **WITHOUT_RECIPE)
        resolved = with_bounded_step(resolve(config, self._pools), self._widest, objectives)
        loss = Loss.of(resolved, objectives)  # What the target rules out is refused at once.
        if hardware:
            check_pool_sizes(resolved, loss, self._pools)
        else:
            resolved = dataclasses.replace(resolved, keep_shared_queries=True)
        return dataclasses.replace(config, target_from=named), resolved

    def _divided(
        self, fold: int, seed: int, share: float, use: DataUse, init: Run | None, keep_shared: bool
    ) -> tuple[JobPools, str]:
        """A fold's three parts, and their digest."""
        rest, test = self.folds[fold]
        training, val = divided(rest, self._val, share, seed, init, keep_shared=keep_shared)
        # A job only scores the held-out pools, so they need not have its target.
        digests = use.sha256(training), use.sha256(val), DataUse(Target(), use.steps).sha256(test)
        return JobPools(training, val, test, sum(map(len, test))), " ".join(digests)


def _identify_run(run: Run, held_out: Sequence[Pool]) -> tuple[str, ...]:
    """Identify the weights of the `init` run, which must not have seen the held-out queries."""
    seen = set().union(*run.prompts().values(), *run.responses().values())
    if leaked := seen_before(seen, held_out):
        raise InputError(
            f"{leaked[0].origin} is held out, but the run {run.folder} has seen it, and "
            f"{len(leaked) - 1} more such queries. Pass --test with queries that it has not seen."
        )
    return json.dumps(run.manifest()["data"]), json.dumps(run.checkpoints.history())


def _checked(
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
