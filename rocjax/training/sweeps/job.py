"""One run of a sweep: train, choose checkpoints on validation pools, and score held-out pools."""

import dataclasses
import hashlib
import io
import json
import logging
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.support.files import atomic, claim_output, write_text
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss, parse_budget
from rocjax.training.runs.checkpoints import Record, merit
from rocjax.training.runs.config import (
    WITHOUT_RECIPE,
    Config,
    ResolvedConfig,
    head_names,
    target_of,
)
from rocjax.training.runs.folder import Run
from rocjax.training.start import starting_model
from rocjax.training.step import Diverged
from rocjax.training.train import train_and_checkpoint
from rocjax.training.validation import accuracies
from rocjax.verifiers.execution.encoding import encode_pools

log = logging.getLogger(__name__)

# Stored sweeps find their jobs by name, so these two never change. A name holds every setting of
# the first release, and a later one only where the user or the recipe gives it another value than
# it had when it was added. So a job that a new default changes gets a new name.
_FIRST_VERSION = ("0.1.0", 1)
_FIRST_SETTINGS = {
    "tuning", "lora_rank", "lora_alpha", "dtype", "remat", "dropout", "max_length",
    "micro_batch_tokens", "revision", "cache_dir", "tiny_layers", "tiny_width", "model", "columns",
    "hidden", "buckets", "objective", "select", "seed", "steps", "batch_size", "pool_size",
    "learning_rate", "weight_decay", "adam_epsilon", "temperature", "final_temperature",
    "logarithm", "anchor", "anchor_weight", "warm_start", "val_share", "eval_every",
    "kept_micro_batches", "backward_share", "shards", "tensorboard",
}  # fmt: skip


class _Unreadable(InputError):
    """A finished job's file is cut short or corrupt, so it holds nothing to keep."""


class Split(NamedTuple):
    """Pools to learn from, to choose on and to report on, a digest of all three, and the
    number of responses to report on.
    """

    training: Sequence[Pool]
    val: Sequence[Pool]
    test: Sequence[Pool]
    digest: str
    responses: int


class Outcome(NamedTuple):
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
    """A resolved config on one split. `start` identifies its pretrained weights, if it has any.

    `asked` has the settings of the user and the recipe, before the rest were resolved.
    """

    config: ResolvedConfig
    split: Split
    budgets: tuple[str, ...]
    folder: Path
    start: tuple[str, ...]
    asked: Config

    @property
    def name(self) -> str:
        """Changes with the settings, the data and the starting weights."""
        defaults = Config(**WITHOUT_RECIPE)
        settings = {
            name: value
            for name, value in dataclasses.asdict(self.config).items()
            if name in _FIRST_SETTINGS or getattr(self.asked, name) != getattr(defaults, name)
        }
        settings["pool_size"] = self.asked.pool_size  # The first release had no default.
        facts = [settings, self.split.digest, self.budgets, *self.start]
        text = json.dumps([*facts, *_FIRST_VERSION], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @property
    def path(self) -> Path:
        return self.folder / "finished" / f"{self.name}.npz"

    @property
    def run(self) -> Run:
        return Run(self.folder / "runs" / self.name)

    def is_finished(self, *, keep_run: bool) -> bool:
        try:
            self.outcome()
        except _Unreadable:
            return False
        return self.run.exists or not keep_run

    def finish(self, *, keep_run: bool) -> None:
        """Train, unless another process with an overlapping share of the grid has done so."""
        with claim_output(self.path, wait=True):
            if self.is_finished(keep_run=keep_run):
                return
            if self.path.exists() and not self.is_finished(keep_run=False):
                log.warning("%s is damaged, so its run is trained again.", self.path)
                self.path.unlink()
            self.path.with_suffix(".stopped").unlink(missing_ok=True)
            self.execute(keep_run=keep_run)

    def stopped(self) -> str | None:
        """Why the run ended early, if it did."""
        if not (path := self.path.with_suffix(".stopped")).exists():
            return None
        config = self.config
        which = f"{config.objective}, learning rate {config.learning_rate}, seed {config.seed}"
        return f"Run {self.name} ({which}) stopped early: {path.read_text('utf-8')}"

    def outcome(self) -> Outcome:
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            raise _Unreadable(f"{self.path} is missing. Run the sweep again.") from None
        try:
            # Read whole, each member is compared with its CRC. NumPy may stop short of that.
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = {own.filename: archive.read(own) for own in archive.infolist()}
            if len(members) < len(Outcome._fields):
                raise ValueError("an array is missing")
        except Exception as error:  # zipfile raises many kinds for a damaged header
            raise _Unreadable(f"{self.path} is damaged ({error}). Run the sweep again.") from error
        try:
            return self._checked(members)
        except (ValueError, EOFError) as error:
            raise InputError(f"{self.path}: {error}. Delete it to train that run again.") from None

    def _checked(self, members: dict[str, bytes]) -> Outcome:
        names = [f"{field}.npy" for field in Outcome._fields]
        if unknown := members.keys() - set(names):
            raise ValueError(f"unknown field {min(unknown).removesuffix('.npy')!r}")
        arrays = [np.load(io.BytesIO(members[name]), allow_pickle=False) for name in names]
        outcome = Outcome(*arrays)
        heads, responses = len(head_names(self.config)), self.split.responses
        table, checkpoints = (heads, len(self.budgets)), len(np.unique(outcome.steps))
        expected = (
            ("float64", table),
            ("int64", table),
            ("float32", (checkpoints, responses, heads)),
        )
        for field, array, (dtype, shape) in zip(Outcome._fields, arrays, expected, strict=True):
            if (array.dtype.name, array.shape) != (dtype, shape):
                raise ValueError(f"{field} is {array.dtype}{array.shape}, and not {dtype}{shape}")
        if target_of(self.config).graded:
            if not np.isfinite(outcome.validation).all():
                raise ValueError("validation holds a reward that is not finite")
        elif not np.all((outcome.validation >= 0) & (outcome.validation.round(6) <= 1)):
            raise ValueError("validation holds an accuracy outside 0 to 1")
        if not np.all((outcome.steps >= 0) & (outcome.steps <= self.config.steps)):
            raise ValueError(f"steps holds a step outside 0 to {self.config.steps}")
        return outcome

    def execute(self, *, keep_run: bool) -> None:
        config, split, loss = self.config, self.split, Loss.of(self.config)
        model = starting_model(config, split.training, heads=len(loss.heads))
        trainer = Trainer.prepare(model, config, loss, split.training, split.val)
        if keep_run:
            self.run.create(trainer.config, model, split.training, split.val)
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
        network, test = trainer.network, encode_pools(model, split.test)
        placed = map(network.devices.place_parameters, weights.values())
        held_out = np.array([np.concatenate(network.score(own, test)) for own in placed], "f4")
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
