"""The training loop. It writes no file: the caller stores what it yields."""

import dataclasses
import math
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import NDArray

from rocjax.pools.pool import Pool
from rocjax.support.devices.mesh import Devices
from rocjax.support.errors import InputError
from rocjax.support.progress import progress_bar
from rocjax.training import schedule
from rocjax.training.batches import Batch, Batches, training_batches, with_targets
from rocjax.training.config import ResolvedConfig
from rocjax.training.loss import Loss
from rocjax.training.monitor import Forecast
from rocjax.training.optimizer import masked, start_optimizer, update
from rocjax.training.runs.checkpoints import State, best_record
from rocjax.training.sizing import sized
from rocjax.training.start import starting_weights
from rocjax.training.step import Diverged, Findings, gradient
from rocjax.training.supervision import targets_only
from rocjax.training.validation import Validation, step_loss
from rocjax.verifiers.base import Verifier
from rocjax.verifiers.execution.encoding import Encoded
from rocjax.verifiers.execution.network import Network, weights_of
from rocjax.verifiers.execution.sharding import Gather
from rocjax.verifiers.independence import IndependenceCheck, disturbed


class Preempted(SystemExit):
    """The loop was asked to stop, and did so at `state`. The status is that of SIGTERM."""

    def __init__(self, state: State) -> None:
        super().__init__(128 + signal.SIGTERM)
        self.state = state


class StepOutcome(NamedTuple):
    """What a step will have found, once the devices have finished it."""

    findings: Findings
    norm: jax.Array

    def read(self) -> tuple[float, float]:
        """Wait for the step, and return its loss and the norm of its gradient."""
        loss = self.findings.loss()
        if not math.isfinite(norm := float(self.findings.devices.fetch(self.norm))):
            raise Diverged("the loss is finite, but its gradient by the weights is not")
        return loss, norm


@dataclasses.dataclass(frozen=True)
class Trainer:
    """A verifier, a loss and encoded pools, ready to train.

    The encoded pools keep only their targets. `warmup` has the batches of the steps on the
    next-token loss alone, which hold only correct responses. `prepared_seconds` is the time that
    encoding took. `independence` checks a user's verifier.
    """

    config: ResolvedConfig
    loss: Loss
    network: Network
    batches: Batches
    val: list[Encoded]
    validation: Validation
    warmup: Batches | None = None
    prepared_seconds: float = 0.0
    independence: IndependenceCheck | None = None

    @classmethod
    def prepare(
        cls,
        model: Verifier,
        config: ResolvedConfig,
        loss: Loss,
        pools: Sequence[Pool],
        val: Sequence[Pool],
        devices: Devices | None = None,
    ) -> Self:
        started, loss = time.perf_counter(), loss.reading(tuple(model.auxiliary_outputs), config)
        if not weights_of(model):
            raise InputError("The verifier has no nnx.Param to train.")
        devices = (devices or Devices.all()).with_shards(config.shards or 1)
        main, warmup = training_batches(model, config, loss, pools, devices.mesh.size)
        config = sized(config, model, (main[step].items for step in range(4)), devices)
        devices = devices.with_shards(config.shards or 1)
        network = Network.of(model, len(loss.heads), devices, cast(Gather, config.gather))
        seconds = time.perf_counter() - started
        if independence := IndependenceCheck.of(model, pools):
            independence.run(network, devices.place_parameters(disturbed(weights_of(model))))
        held = with_targets(model, val, [targets_only(pool, config) for pool in val])
        validation = Validation.of(val, config)
        return cls(config, loss, network, main, held, validation, warmup, seconds, independence)

    def start(self, *, reference: bool = True) -> State:
        """The state at step 0. Without `reference`, the log-ratio gets zeros in its place."""
        devices, started = self.network.devices, time.perf_counter()
        weights = starting_weights(self.config, self.batches.model, devices)
        optimizer = devices.run(start_optimizer, devices.mesh, weights)
        if self.loss.has_reference:
            steps = range(schedule.warmup_steps(self.config), self.config.steps)
            if self.config.max_seconds is not None:  # The clock may end the warm-up at any step.
                steps = range(self.config.steps)
            steps = steps if reference else range(0)
            found = self.batches.starting_log_probabilities(self.network, weights, steps)
            optimizer = (*optimizer, devices.place_parameters(found))
        seconds = self.prepared_seconds + time.perf_counter() - started
        return State(0, weights, optimizer, seconds=seconds)

    def state_shapes(self) -> State:
        """Describe the state, to restore a checkpoint without first making one."""
        devices = self.network.devices
        weights = devices.parameter_shapes(weights_of(self.batches.model))
        optimizer = start_optimizer.eval_shape(devices.mesh, weights)
        if self.loss.has_reference:
            optimizer = (*optimizer, np.empty((self.batches.starts[-1], 1), np.float32))
        return State(0, weights, devices.parameter_shapes(optimizer))

    def run(
        self, state: State, should_stop: Callable[[], bool] = lambda: False
    ) -> Iterator[tuple[State, list[NDArray[np.float64]]]]:
        """Train on, and yield the state with the validation scores at each validation.

        Raises:
            Preempted: If `should_stop`, which is asked once before each step, says so.
        """
        config, steps = self.config, self.config.steps
        state = dataclasses.replace(state, seconds=self._agreed(state.seconds))
        if not state.history:
            state, scores = self._validate(state, [], None)
            yield state, scores
        bar = progress_bar(None, "training", total=steps, initial=state.step, unit="step", delay=0)
        forecast = Forecast(config)
        with bar, ThreadPoolExecutor(1) as host:
            upcoming: dict[tuple[int, bool], Future[Batch]] = {}
            # A step's outcome is read once the next is queued, so the devices never run dry.
            recent, unread = [*state.recent], list[StepOutcome]()
            while not self._has_ended(state):
                if should_stop():
                    recent += [outcome.read() for outcome in unread]
                    raise Preempted(dataclasses.replace(state, recent=tuple(recent)))
                started, before, warming = time.perf_counter(), state, self._warms_up(state)
                ahead = upcoming.get((state.step, warming))
                batch = self._batch(state.step, warming) if ahead is None else ahead.result()
                following = state.step + 1, warming
                upcoming = {following: host.submit(self._batch, *following)}
                state, latest = self.step(state, batch)
                recent, unread = recent + [outcome.read() for outcome in unread], [latest]
                state = self._timed(state, before, started)
                duration = state.seconds - before.seconds
                forecast.note(state.step, state.seconds, duration, warming=warming)
                bar.update()
                if self._is_due(before, state):
                    recent.append(unread.pop().read())
                    state, value = self._timed(state, before, started), recent[-1][0]
                    rate = schedule.learning_rate(config, self._position(before))
                    (state, scores), recent = self._validate(state, recent, rate), []
                    best = best_record(state.history)["val_accuracy"]
                    bar.set_postfix_str(f"loss {value:.3f}, best val {best:.4f}", refresh=False)
                    yield state, scores

    def step(self, state: State, batch: Batch) -> tuple[State, StepOutcome]:
        """Start one update, without waiting for an accelerator."""
        config, network, position = self.config, self.network, self._position(state)
        loss = self.loss.next_token_alone() if self._warms_up(state) else self.loss
        # The starting model's log-probabilities are stored and restored with the optimiser.
        adam, reference = state.optimizer[:2], state.optimizer[2:]
        findings, grads = gradient(
            network,
            state.weights,
            batch,
            loss,
            config,
            state.step,
            position=position,
            reference=reference[0] if reference else None,
        )
        for name in self.batches.model.offset_weights:
            keep = np.array([loss.sees_offset(head) for head in loss.heads])
            grads[name] = network.devices.run(masked, network.devices.mesh, grads[name], keep)
        rate = schedule.learning_rate(config, position)
        settings = rate, config.weight_decay, config.adam_epsilon
        weights, adam, norm = update(network, state.weights, adam, grads, settings)
        network.devices.limit_queue(weights)
        optimizer = (*adam, *reference)
        after = State(state.step + 1, weights, optimizer, state.history, seconds=state.seconds)
        return after, StepOutcome(findings, norm)

    def _timed(self, state: State, before: State, started: float) -> State:
        seconds = self._agreed(before.seconds + time.perf_counter() - started)
        return dataclasses.replace(state, seconds=seconds)

    def _position(self, state: State) -> float:
        position = schedule.position(self.config, state.step, state.seconds)
        return min(position, self.config.steps)

    def _has_ended(self, state: State) -> bool:
        return state.step > 0 and self._position(state) >= self.config.steps

    def _warms_up(self, state: State) -> bool:
        steps = schedule.warmup_steps(self.config)
        return self.warmup is not None and self._position(state) < steps

    def _batch(self, step: int, warming: bool) -> Batch:
        return (self.warmup if warming and self.warmup else self.batches)[step]

    def _is_due(self, before: State, after: State) -> bool:
        """Whether to validate. The warm-up's last weights are a candidate too."""
        span = self.config.eval_seconds
        return (
            after.step % self.config.eval_every == 0
            or self._has_ended(after)
            or self._warms_up(before) != self._warms_up(after)
            or (span is not None and after.seconds // span > before.seconds // span)
        )

    def _agreed(self, seconds: float) -> float:
        """Where the clock decides anything, all processes go by the first one's."""
        if jax.process_count() == 1 or not (self.config.max_seconds or self.config.eval_seconds):
            return seconds
        return float(multihost_utils.broadcast_one_to_all(np.float32(seconds)))

    def _validate(
        self, state: State, recent: list[tuple[float, float]], rate: float | None
    ) -> tuple[State, list[NDArray[np.float64]]]:
        scores = self._validation_outputs(state, auxiliary=False)
        if self.independence:
            self.independence.run(self.network, state.weights)
        value, norm = np.mean(recent, axis=0).tolist() if recent else (None, None)
        record = {
            "step": state.step,
            "seconds": state.seconds,
            "learning_rate": rate,
            "loss": value,
            "gradient_norm": norm,
        } | self.validation.record(scores, self.loss)
        if self.validation.by_steps:
            record |= step_loss(self._validation_outputs(state, auxiliary=True), self.loss)
        if self._has_ended(state) and state.step < self.config.steps:
            record["finished"] = True
        return dataclasses.replace(state, history=(*state.history, record)), scores

    def _validation_outputs(self, state: State, *, auxiliary: bool) -> list[NDArray[np.float64]]:
        outputs = self.network.score(state.weights, self.val, auxiliary=auxiliary)
        for encoded, scores in zip(self.val, outputs, strict=True):
            if not np.isfinite(scores).all():
                raise Diverged(f"a validation score for {encoded.pool.origin} is not finite")
        return outputs
