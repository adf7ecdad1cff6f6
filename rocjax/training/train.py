"""Train a verifier into a run folder."""

import copy
import dataclasses
import functools
import itertools
import logging
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import NDArray

from rocjax.pools import Pool
from rocjax.support.devices.hosts import avoid_unsafe_compilation_cache, warn_of_unjoined_tasks
from rocjax.support.devices.mesh import check_all_agree, is_first_process, wait_for_all
from rocjax.support.errors import InputError
from rocjax.support.files import PathLike, locked
from rocjax.support.urls import as_url, resolved
from rocjax.training.config import Config
from rocjax.training.data import check_pool_sizes, settle
from rocjax.training.loop import Preempted, Trainer
from rocjax.training.loss import Loss
from rocjax.training.monitor import Monitor, announce, summary_writer, tensorboard, warn_of_scaling
from rocjax.training.objectives import LossFunction, Objective, named_objectives
from rocjax.training.runs.checkpoints import CheckpointWriter, Record, State
from rocjax.training.runs.folder import DataUse, Run
from rocjax.training.runs.loading import Loading, load_run
from rocjax.training.runs.trained import TrainedVerifier
from rocjax.training.start import adopt_settings, starting_model
from rocjax.training.step import Diverged
from rocjax.verifiers.base import Verifier
from rocjax.verifiers.build import restore
from rocjax.verifiers.options import CUSTOM

log = logging.getLogger(__name__)

# JAX says yes only to the number after the highest that a process has asked about. If the signal
# comes before training, a resumed run's steps are past that number, so the questions are counted.
_questions = itertools.count()


def train(
    pools: Sequence[Pool],
    out: PathLike,
    config: Config | None = None,
    *,
    val: Sequence[Pool] | None = None,
    verifier: Verifier | None = None,
    objective: Objective | LossFunction | None = None,
    resume: bool = False,
    overwrite: bool = False,
    callback: Callable[[dict[str, Any]], object] | None = None,
) -> TrainedVerifier:
    """Train a verifier, and return it at the checkpoint with the best validation result.

    Args:
        pools: Training pools with labels, or with the target that `config.target_from` names. The
            sequence may read them on demand, and none of their text is kept.
        out: The run folder, which may be a `gs://` URL. With several processes, all must see it.
        config: The settings. The default is `Config()`, or on resuming the run's own.
        val: Validation pools. The default holds out `config.val_share` of the queries. Those
            that are also training pools are left out, unless `config.keep_shared_queries`.
        verifier: Your own verifier, in place of `config.model`. It is not changed. It is refused
            if its score for a response depends on the other responses, or on the labels.
        objective: Your own loss, in place of `config.objective`. It is called as
            `objective(scores, labels, where=where)` on `[pools, K]`, and returns `[pools]`.
            Under a graded target it gets standardised rewards in place of the labels. Wrap it in
            an `Objective` to give it a budget's warm start and anchor, or the responses' answers.
        resume: Continue the run in `out`, if there is one.
        overwrite: Replace the run in `out`, if there is one.
        callback: Called with each validation's record, which is a line of `metrics.jsonl`, once
            its checkpoint is stored. Training then waits for each checkpoint, which it otherwise
            writes in the background. With several processes, only the first calls it. A resumed
            run does not repeat earlier records.

    Returns:
        The trained verifier, which `load_verifier(out)` returns too.

    Raises:
        SystemExit: On SIGTERM, with status 143, once a checkpoint to resume from is stored.
    """
    if callback is not None and not callable(callback):
        raise InputError(f"callback is {callback!r}, but it must be a function of one record.")
    avoid_unsafe_compilation_cache()
    warn_of_unjoined_tasks()
    run = Run(resolved(out))
    run.refuse_writing(resume=resume, overwrite=overwrite)
    resume = resume and run.exists
    config = config or (run.config() if resume else Config())
    objectives = named_objectives({} if objective is None else {CUSTOM: objective})
    given = {"model": verifier, "objective": objective}
    config = dataclasses.replace(config, **{k: CUSTOM for k, v in given.items() if v is not None})  # type: ignore[arg-type]
    if verifier is not None or objective is not None:
        jax.clear_caches()  # An earlier trace of the user's code would ignore a changed global.
    if config.model == CUSTOM and verifier is None:
        raise InputError("This run has a verifier of its own: pass it to rocjax.train.")
    if config.init is not None and resolved(config.init) == run.folder:
        raise InputError(f"init is {config.init}, the run to be written. Choose another path.")
    config = adopt_settings(config, run.config() if resume else None)
    Loss.of(config, objectives)  # A misspelt objective is refused before the pools are read.
    config, pools, val = settle(
        config, pools, val, run if resume else None, download=True, objectives=objectives
    )
    loss = Loss.of(config, objectives)
    if jax.process_count() > 1:
        digests = map(DataUse.of(config, objectives).sha256, (pools, val))
        check_all_agree([dataclasses.asdict(config), *digests])
    # Whatever can be refused is refused before an old run is replaced.
    if objective is not None:
        loss.check_shapes()
    if config.tensorboard:
        summary_writer()

    if resume:
        run.check_same(config, pools, val, objectives)
    else:
        check_pool_sizes(config, loss, pools)
    announce(config, loss, len(pools), len(val))
    if resume and run.checkpoints.steps():
        heads = len(loss.heads)
        model = restore(config, run.verifier_folder, heads=heads) if verifier is None else verifier
    else:
        model = starting_model(config, pools, heads=len(loss.heads), custom=verifier)
    trainer = Trainer.prepare(model, config, loss, pools, val)
    trainer.validation.warn_of_limits(loss)

    wait_for_all("run folder inspected")
    with _locked(run), _watch_for_sigterm() as should_stop:
        if not resume and is_first_process():
            run.refuse_writing(resume=False, overwrite=overwrite)
            run.create(trainer.config, model, pools, val, objectives)
        wait_for_all("run folder made")
        monitor = Monitor(run)
        validations = train_and_checkpoint(trainer, run, should_stop, wait=callback is not None)
        with closing(validations):
            # Nothing holds on to a state, so its memory is free when the best one is loaded.
            for history in (state.history for state, _ in validations):
                if is_first_process():
                    monitor.show(history)
                    if callback is not None:
                        callback(copy.deepcopy(history[-1]))  # A tracker may change it.
        if is_first_process():
            monitor.draw(history := run.checkpoints.history())
            warn_of_scaling(history, config)
    return load_run(run, None, Loading(verifier=model), network=trainer.network)


def train_and_checkpoint(
    trainer: Trainer,
    run: Run,
    should_stop: Callable[[], bool] = lambda: False,
    *,
    wait: bool = False,
) -> Generator[tuple[State, list[NDArray[np.float64]]], None, None]:
    """Run the loop from the run's latest checkpoint, storing what it yields in the background.

    With `wait`, a state is yielded only once it is stored. All are stored when the loop has ended.
    """
    checkpoints = run.checkpoints
    if not checkpoints.steps():
        state = trainer.start()
    else:
        state = checkpoints.latest(trainer.state_shapes())
        log.info("Resuming from step %d of %d.", state.step, trainer.config.steps)
        if is_first_process():
            run.log(state.history)
    with (
        tensorboard(run, trainer.config, state.step) as plot,
        CheckpointWriter(checkpoints) as writer,
    ):

        def log_metrics(history: Sequence[Record]) -> None:
            if is_first_process():
                run.log(history)
                plot(history[-1])

        begun = state.step
        try:
            for state, scores in trainer.run(state, should_stop):  # noqa: B020
                # The log follows the commit, so a kill leaves no line that has no checkpoint.
                writer.save(state, then=functools.partial(log_metrics, state.history))
                if wait:
                    writer.wait()
                yield state, scores
            writer.wait_together()
            # A signal during the last step must still end the program, which may have more to do.
            if should_stop():
                raise Preempted(state)
        except Preempted as stop:
            # The step at which the loop began is stored already, and so is a validated one.
            if stop.state.step > begun and stop.state.recent:
                writer.save(stop.state)
            writer.wait_together()
            reached = f"step {stop.state.step} of {trainer.config.steps}"
            message = "Stopped by SIGTERM at %s, with a checkpoint in %s. Continue with --resume."
            log.warning(message, reached, run.folder)
            raise
        except Diverged as error:
            writer.wait_together()
            steps = checkpoints.steps()
            kept = f" The checkpoint of step {steps[-1]} is kept in {run.folder}." if steps else ""
            raise Diverged(
                f"Training stopped: {error}.{kept} Check the inputs, or lower the learning rate."
            ) from error


def _locked(run: Run) -> AbstractContextManager[object]:
    """Keep a second training away from a local run. A bucket has no locks.

    The lock lies beside the folder, which may be replaced.
    """
    if not is_first_process() or as_url(run.folder):
        return nullcontext()
    return locked(run.folder.with_name(f".{run.folder.name}.lock"), run.folder, wait=False)


@contextmanager
def _watch_for_sigterm() -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether to stop. All processes must call it at the same points.

    If any of them gets the signal, all are told at the same call. A program that handles or ignores
    SIGTERM itself is left to do so.
    """
    if jax.distributed.is_initialized() and jax.config.values["jax_enable_preemption_service"]:
        # JAX's runtime has installed a handler, which Python can neither see nor put back.
        yield lambda: multihost_utils.reached_preemption_sync_point(next(_questions))
    elif (
        jax.process_count() > 1
        or threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    ):
        yield lambda: False
    else:
        received: list[int] = []
        signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
        try:
            yield lambda: bool(received)
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
