"""Orbax checkpoints: the latest, to resume from, and the best, to score with."""

import dataclasses
import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Self

import jax
import orbax.checkpoint as ocp
from etils import epath

from rocjax.support import urls
from rocjax.support.devices.mesh import is_first_process, wait_for_all
from rocjax.support.errors import InputError
from rocjax.support.files import full_disk_code, naming_a_full_disk, read_json, remove_folder
from rocjax.training.runs.checksums import CHECKSUMS, verify, write_checksums
from rocjax.training.runs.schemas import check_heads, check_progress
from rocjax.verifiers.execution.network import Weights

log = logging.getLogger(__name__)

Record = dict[str, Any]
"""One line of the metrics log."""

_STEP_OR_REMNANT = re.compile(r"(\.partial-\w+-)?\d+(\.orbax-checkpoint-tmp.*)?")
_ITEMS = ("weights", "optimizer", "history")
# Orbax writes these in this order, once all of a step's arrays are stored.
_METADATA, _COMMIT = "_CHECKPOINT_METADATA", "commit_success.txt"
_WRITE_SECONDS = 4 * 3600  # Orbax's 20 minutes would end a large run on a slow disk.


@dataclasses.dataclass(frozen=True)
class State:
    """A run after `step` updates. The next update reuses the arrays' memory.

    A run that was stopped between two validations has the loss and the gradient norm of each step
    since the last one in `recent`, because the next record holds their means. `seconds` is the
    time that it has spent on its steps.
    """

    step: int
    weights: Weights
    optimizer: Any
    history: tuple[Record, ...] = ()
    recent: tuple[tuple[float, float], ...] = ()
    seconds: float = 0.0


def best_record(history: Sequence[Record]) -> Record:
    """The validation with the highest merit; of equal ones, the latest."""
    return max(reversed(history), key=merit)


def merit(record: Record) -> float:
    """What picks the checkpoint: the accuracy, or the geometric mean chance of a step's label."""
    if "val_step_loss" in record:
        return math.exp(-record["val_step_loss"])
    return float(record["val_accuracy"])


class Checkpoints:
    """A folder with one subfolder a step.

    On a local disk Orbax renames a finished step into place. In a bucket it writes under the final
    name and then marks the step as committed, so only marked steps count. A step's checksums
    follow, and each item is compared with them when it is read.

    `heads` gives the names that the records must have.
    """

    def __init__(self, folder: Path, heads: Callable[[], Sequence[str]]) -> None:
        self.folder = urls.resolved(folder)  # Orbax takes absolute paths only
        self._heads = heads

    def steps(self) -> list[int]:
        folders = self.folder.iterdir() if self.folder.is_dir() else ()
        return sorted(int(f.name) for f in folders if f.name.isdecimal() and _is_committed(f))

    def history(self) -> tuple[Record, ...]:
        """The validations up to the latest checkpoint."""
        if not (steps := self.steps()):
            return ()
        return tuple(self._progress(steps[-1])["records"])

    def weights(self, step: int, like: Weights) -> Weights:
        """Restore to the shapes and shards of `like`, whichever devices wrote the checkpoint."""
        return self._arrays(step, "weights", like)

    def best_step(self) -> int:
        return int(best_record(self.history())["step"])

    def latest(self, like: State) -> State:
        step = self.steps()[-1]
        leaves, layout = jax.tree.flatten(like.optimizer)
        optimizer = jax.tree.unflatten(layout, self._arrays(step, "optimizer", leaves))
        progress = self._progress(step)
        history, recent = tuple(progress["records"]), tuple(map(tuple, progress.get("recent", ())))
        weights = self.weights(step, like.weights)
        # A kill may have come between the commit and the checksums.
        if is_first_process() and not (self.folder / str(step) / CHECKSUMS).exists():
            write_checksums(self.folder / str(step), _ITEMS)
        return State(step, weights, optimizer, history, recent, progress.get("seconds", 0.0))

    def _progress(self, step: int) -> dict[str, Any]:
        progress = self._read(step, "history", ocp.JsonCheckpointHandler())
        path = self.folder / str(step) / "history"
        check_progress(progress, step, path)
        check_heads(progress["records"], self._heads(), path)
        return progress

    def _arrays(self, step: int, item: str, like: Any) -> Any:
        target = ocp.args.StandardRestore(jax.tree.map(ocp.utils.to_shape_dtype_struct, like))
        return self._read(step, item, ocp.StandardCheckpointHandler(), target)

    def _read(self, step: int, item: str, handler: Any, args: Any = None) -> Any:
        path = self.folder / str(step) / item
        verify(path.parent, item)
        try:
            return handler.restore(epath.Path(path), args=args)
        except Exception as error:  # TensorStore and Orbax raise many kinds, bare ones too
            raise InputError(
                f"{path}: the checkpoint is damaged, or does not fit the verifier ({error})."
            ) from error


class CheckpointWriter:
    """Stores checkpoints in the background, one at a time, while training goes on.

    As a context, it is left only once its last checkpoint is stored, or has failed.
    """

    def __init__(self, checkpoints: Checkpoints) -> None:
        self._checkpoints = checkpoints
        self._thread = ThreadPoolExecutor(1, "rocjax-checkpoints")
        self._pending: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()
        # Another error is ending the run, and must not be hidden.
        if self._pending and (error := self._pending.exception()):
            log.warning("Warning: %s", error)

    def save(self, state: State, then: Callable[[], None] = lambda: None) -> None:
        """Wait for the previous checkpoint, copy this state to the host, and begin to write it.

        All processes must call this together, and the next update may follow. `then` is called in
        the background once the checkpoint is stored, so it must start nothing on a device.
        """
        self.wait()
        recent = [[float(number) for number in step] for step in state.recent]
        progress = {"records": state.history, "recent": recent, "seconds": state.seconds}
        items = ocp.args.Composite(
            weights=ocp.args.StandardSave(state.weights),
            optimizer=ocp.args.StandardSave(jax.tree.leaves(state.optimizer)),
            history=ocp.args.JsonSave(progress),
        )
        step, best = state.step, best_record(state.history)["step"]
        # A CheckpointManager would also ask JAX about preemption, which only the loop may do.
        checkpointer = ocp.AsyncCheckpointer(ocp.CompositeCheckpointHandler(), _WRITE_SECONDS)
        with self._writing(step) as folder:
            checkpointer.save(folder, args=items, force=True)

        def finish() -> None:
            with self._writing(step) as folder, closing(checkpointer):
                checkpointer.wait_until_finished()
                if is_first_process():
                    write_checksums(folder, _ITEMS)
            if is_first_process():
                self._keep_only({step, best})
            then()

        self._pending = self._thread.submit(finish)

    def wait(self) -> None:
        """Wait until the last checkpoint is stored, or raise its error. One process may do so."""
        pending, self._pending = self._pending, None
        if pending:
            pending.result()

    def wait_together(self) -> None:
        """Wait in all processes, so that none reads the folder while the first still changes it."""
        self.wait()
        wait_for_all("checkpoint stored")

    @contextmanager
    def _writing(self, step: int) -> Iterator[Path]:
        # Orbax's threads and tasks log a traceback each, also after the first has raised its error.
        for name in ("absl", "asyncio"):
            logging.getLogger(name).addFilter(_is_not_a_full_disk)
        try:
            with naming_a_full_disk(folder := self._checkpoints.folder / str(step)):
                yield folder
        except OSError as error:
            raise self._failure(step, error) from error

    def _failure(self, step: int, error: OSError) -> InputError:
        # Other threads and processes may still be writing, so the next save removes the remnant.
        steps = self._checkpoints.steps()
        kept = f"The checkpoint of step {steps[-1]} is kept. " if steps else ""
        return InputError(
            f"Cannot store the checkpoint of step {step} in {self._checkpoints.folder}: "
            f"{error.strerror or error}. {kept}Once it can be written, continue with --resume."
        )

    def _keep_only(self, steps: set[int]) -> None:
        kept = set(map(str, steps))
        for folder in list(self._checkpoints.folder.iterdir()):
            if folder.name not in kept and _STEP_OR_REMNANT.fullmatch(folder.name):
                _remove_step(folder)


def _is_not_a_full_disk(record: logging.LogRecord) -> bool:
    return not (record.exc_info and full_disk_code(record.exc_info[1]))


def _is_committed(step: Path) -> bool:
    """Whether a step is whole. A run may have been copied to or from a bucket, so all are asked."""
    if (step / _COMMIT).exists():
        return True
    # On a local disk, older releases of Orbax note the commit in the metadata alone.
    return (step / _METADATA).exists() and bool(
        read_json(step / _METADATA).get("commit_timestamp_nsecs")
    )


def _remove_step(step: Path) -> None:
    if urls.as_url(step):
        for path in (step / _METADATA, step / _COMMIT, step):
            urls.remove(path)
    else:
        remove_folder(step)
