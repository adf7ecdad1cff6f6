"""One run of a sweep: train, choose checkpoints on validation pools, and score held-out pools."""

import dataclasses
import io
import logging
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.support.files import atomic, claim_output, write_text
from rocjax.training.config import ResolvedConfig, head_names, target_of
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss, parse_budget
from rocjax.training.runs.checkpoints import Record, merit
from rocjax.training.runs.folder import Run
from rocjax.training.start import starting_model
from rocjax.training.step import Diverged
from rocjax.training.sweeps.user_code import UserCode
from rocjax.training.train import train_and_checkpoint
from rocjax.training.validation import accuracies
from rocjax.verifiers.execution.encoding import encode_pools

log = logging.getLogger(__name__)


class _Unreadable(InputError):
    """A finished job's file is cut short or corrupt, so it holds nothing to keep."""


class JobPools(NamedTuple):
    """Pools to learn from, to choose on and to report on. `responses` counts those of `test`."""

    training: Sequence[Pool]
    val: Sequence[Pool]
    test: Sequence[Pool]
    responses: int


class JobResult(NamedTuple):
    """What a finished job leaves.

    Attributes:
        validation: `[heads, budgets]`, the accuracy or reward that chose each checkpoint.
        steps: `[heads, budgets]`, the checkpoints' steps.
        scores: `[distinct steps, responses, heads]`, of the held-out pools end to end.
    """

    validation: NDArray[np.float64]
    steps: NDArray[np.int64]
    scores: NDArray[np.float32]

    def scores_for(self, head: int, budget: int) -> NDArray[np.float32]:
        place = np.searchsorted(np.unique(self.steps), self.steps[head, budget])
        return self.scores[place, :, head]


@dataclasses.dataclass(frozen=True)
class Job:
    """A resolved config on one split of the pools.

    Attributes:
        key: Changes with all that decides its result: settings, data, starting weights and code.
        label: What tells it from the other jobs of its grid, in words.
        tuned: Its values of the tuned settings.
        code: What it uses of the user's code.
    """

    config: ResolvedConfig
    pools: JobPools
    budgets: tuple[str, ...]
    folder: Path
    key: str
    label: str
    tuned: Mapping[str, object]
    code: UserCode

    @property
    def loss(self) -> Loss:
        return Loss.of(self.config, self.code.objectives)

    @property
    def path(self) -> Path:
        return self.folder / "finished" / f"{self.key}.npz"

    @property
    def _unfinished(self) -> Path:
        """Marks a run in training, beside which the scores of an earlier one may lie."""
        return self.path.with_suffix(".unfinished")

    @property
    def run(self) -> Run:
        """It is found by its key, because its label may change as the grid grows."""
        runs, ending = self.folder / "runs", f"_{self.key[:8]}"
        stored = [*runs.glob(self.key), *runs.glob(f"[!.]*{ending}")]
        name = re.sub(r"[^\w.=+-]+", "_", self.label.replace(":", "-"), flags=re.ASCII)
        return Run(min(stored, default=runs / (name[:180].lstrip(".") + ending)))

    def is_finished(self, *, keep_run: bool) -> bool:
        try:
            self.result()
        except _Unreadable:
            return False
        return not keep_run or (self.run.exists and not self._unfinished.exists())

    def finish(self, *, keep_run: bool) -> None:
        """Train, unless another process with an overlapping share of the grid has done so."""
        with claim_output(self.path, wait=True):
            if self.is_finished(keep_run=keep_run):
                return
            if self.path.exists() and not self.is_finished(keep_run=False):
                log.warning("%s is damaged, so its run is trained again.", self.path)
            self.path.with_suffix(".stopped").unlink(missing_ok=True)
            self._unfinished.touch()
            self.execute(keep_run=keep_run)
            self._unfinished.unlink()

    def stopped(self) -> str | None:
        """Why the run ended early, if it did."""
        if not (path := self.path.with_suffix(".stopped")).exists():
            return None
        return f"The run {' '.join(self.label.split())} stopped early: {path.read_text('utf-8')}"

    def result(self) -> JobResult:
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            raise _Unreadable(f"{self.path} is missing. Run the sweep again.") from None
        try:
            # Read whole, each member is compared with its CRC. NumPy may stop short of that.
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = {name: archive.read(name) for name in archive.namelist()}
            if len(members) < len(JobResult._fields):
                raise ValueError("an array is missing")
        except Exception as error:  # zipfile raises many kinds for a damaged header
            raise _Unreadable(f"{self.path} is damaged ({error}). Run the sweep again.") from error
        try:
            return self._checked(members)
        except (ValueError, EOFError) as error:
            raise InputError(f"{self.path}: {error}. Delete it to train that run again.") from None

    def _checked(self, members: dict[str, bytes]) -> JobResult:
        names = [f"{field}.npy" for field in JobResult._fields]
        if unknown := members.keys() - set(names):
            raise ValueError(f"unknown field {min(unknown).removesuffix('.npy')!r}")
        arrays = [np.load(io.BytesIO(members[name]), allow_pickle=False) for name in names]
        result = JobResult(*arrays)
        heads, responses = len(head_names(self.config)), self.pools.responses
        table, checkpoints = (heads, len(self.budgets)), len(np.unique(result.steps))
        expected = (
            ("float64", table),
            ("int64", table),
            ("float32", (checkpoints, responses, heads)),
        )
        for field, array, (dtype, shape) in zip(JobResult._fields, arrays, expected, strict=True):
            if (array.dtype.name, array.shape) != (dtype, shape):
                raise ValueError(f"{field} is {array.dtype}{array.shape}, and not {dtype}{shape}")
        if target_of(self.config).graded:
            if not np.isfinite(result.validation).all():
                raise ValueError("validation holds a reward that is not finite")
        elif not np.all((result.validation >= 0) & (result.validation.round(6) <= 1)):
            raise ValueError("validation holds an accuracy outside 0 to 1")
        if not np.all((result.steps >= 0) & (result.steps <= self.config.steps)):
            raise ValueError(f"steps holds a step outside 0 to {self.config.steps}")
        return result

    def execute(self, *, keep_run: bool) -> None:
        config, pools, loss = self.config, self.pools, self.loss
        custom = self.code.verifier(config.seed)
        model = starting_model(config, pools.training, heads=len(loss.heads), custom=custom)
        trainer = Trainer.prepare(model, config, loss, pools.training, pools.val)
        if keep_run:
            self.run.create(trainer.config, model, pools.training, pools.val, self.code.objectives)
        shape = len(loss.heads), len(self.budgets)
        best, steps = np.full(shape, -np.inf), np.zeros(shape, np.int64)
        weights: dict[int, Any] = {}
        stream = (
            train_and_checkpoint(trainer, self.run) if keep_run else trainer.run(trainer.start())
        )
        try:
            for state, scores in stream:
                reached = self._criteria(trainer, scores, state.history[-1])
                steps[reached >= best], best = state.step, np.maximum(reached, best)
                weights = {
                    step: weights.get(step) or jax.tree.map(np.array, state.weights)
                    for step in np.unique(steps).tolist()
                }
        except Diverged as error:
            # A learning rate from the grid may be too high, so a diverged job is no error. Its good
            # checkpoints compete, and the report says so.
            if not weights:
                raise
            write_text(self.path.with_suffix(".stopped"), str(error))
        network, test = trainer.network, encode_pools(model, pools.test)
        placed = map(network.devices.place_parameters, weights.values())
        held_out = np.array([np.concatenate(network.score(step, test)) for step in placed], "f4")
        with atomic(self.path) as scratch:
            np.savez(scratch, validation=best, steps=steps, scores=held_out)

    def _criteria(
        self, trainer: Trainer, scores: list[NDArray[np.float64]], record: Record
    ) -> NDArray[np.float64]:
        """A budget's verifier is chosen as its run chooses it; a baseline, at each budget anew."""
        heads, validation = trainer.loss.heads, trainer.validation
        criteria = np.full((len(heads), len(self.budgets)), merit(record))
        if self.config.select is not None or validation.by_steps:
            return criteria
        for index, head in enumerate(heads):
            if head.budget is None:
                ranking = validation.rank([pool[:, index] for pool in scores])
                for column, budget in enumerate(map(parse_budget, self.budgets)):
                    criteria[index, column] = validation.mean(accuracies(ranking, budget))
        return criteria
