"""Trains a little on all devices, and measures how far the results are from what they should be."""

import contextlib
import itertools
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from rocjax.hardware.checking import reference
from rocjax.hardware.checking.workload import Workload
from rocjax.hardware.compiling.cost import compute_seconds
from rocjax.hardware.compiling.described import DescribedDevices
from rocjax.hardware.compiling.steps import follow
from rocjax.hardware.compiling.targets import rates_of
from rocjax.support.devices.memory import GB
from rocjax.support.devices.mesh import is_first_process, wait_for_all
from rocjax.training import schedule
from rocjax.training.loop import Preempted
from rocjax.training.loss import loss_and_cotangents
from rocjax.training.runs.folder import Run
from rocjax.training.step import gradient
from rocjax.training.train import train_and_checkpoint
from rocjax.verifiers.execution.network import Weights, weights_of

_TIMED_STEPS = 5


def against_reference(workload: Workload, settings: Mapping[str, Any]) -> dict[str, float]:
    """Return the relative errors of the validation's scores and of a step's gradient."""
    trainer = workload.trainer(**settings)
    network, config, batch = trainer.network, trainer.config, trainer.batches[0]
    trained = _moved(weights_of(trainer.batches.model))
    frozen = {
        f"backbone/{name.replace('.', '/')}": array for name, array in workload.weights.items()
    }
    weights = network.devices.place_parameters(trained)
    encoded = {item.pool.id: item for item in trainer.val}
    scores = np.concatenate(network.score(weights, [encoded[pool.id] for pool in batch.pools]))
    _, grads = gradient(network, weights, batch, trainer.loss, config, 0)

    def cotangents_of(outputs: Any) -> Any:
        pooled, labels = outputs[batch.item_of], batch.labels.astype(np.float32)
        mix, found = schedule.mix(config, 0), np.zeros_like(outputs)
        _, by_response = loss_and_cotangents(trainer.loss, pooled, labels, batch.where, mix)
        np.add.at(found, batch.item_of[batch.where], np.asarray(by_response)[batch.where])
        return found

    readout = trainer.batches.model.blueprint.readout  # type: ignore[attr-defined]
    outputs, expected = reference.scores_and_gradient(
        reference.Llama(workload.architecture, readout, config.lora_alpha / config.lora_rank),
        trained,
        {name: array for name, array in frozen.items() if name not in trained},
        list(itertools.chain(*batch.items)),
        cotangents_of,
    )
    wanted = outputs[batch.item_of[batch.where], :1]
    # Only the differences between scores select a response, so their spread is the scale.
    of_scores = np.abs(scores - wanted).max() / wanted.std()
    return {"scores": _worst(of_scores), "gradient": _gradient_error(grads, expected)}


def _moved(weights: Mapping[str, Any]) -> dict[str, Any]:
    """Move the weights that start at or near zero, which would hide the gradients behind them."""
    generator, moved = np.random.default_rng(1), {}
    for name, weight in sorted(weights.items()):
        moved[name] = np.asarray(weight)
        if name.endswith(("lora_out", "score/weight")):
            noise = generator.standard_normal(weight.shape, np.float32)
            moved[name] = noise * len(noise) ** -0.5 / (10 if name.endswith("lora_out") else 1)
    return moved


def _gradient_error(grads: Weights, expected: Mapping[str, Any]) -> float:
    """The largest relative error of a matrix, or of all vectors together, over all its copies."""
    squares: dict[str, Any] = {}
    for name, whole in sorted(expected.items()):
        group = name if whole.ndim > 1 else "vectors"
        for shard in grads[name].addressable_shards:
            pair = np.asarray(shard.data) - whole[shard.index], whole[shard.index]
            squares[group] = squares.get(group, 0) + np.square(pair).reshape(2, -1).sum(-1)
    # One process's part may be all zeros, as the embeddings of unused tokens are.
    errors, sizes = multihost_utils.process_allgather(np.array([*squares.values()], "f4")).sum(0).T
    return float(np.sqrt(errors / sizes).max())


def after_resuming(
    workload: Workload, settings: Mapping[str, Any], folder: Path
) -> dict[str, float]:
    """Stop a run halfway and resume it. Return how far it ends from one that did not stop.

    The distance is a share of that which the weights moved.
    """
    trainer = workload.trainer(**settings)
    state = trainer.start()
    start = _local(state.weights)
    *_, (state, _) = trainer.run(state)
    straight, half = _local(state.weights), trainer.config.steps // 2
    run = Run(folder)
    if is_first_process():
        run.create(trainer.config, trainer.batches.model, workload.pools, workload.pools)
    wait_for_all("run folder made")
    asked = itertools.count()
    with contextlib.suppress(Preempted):
        list(train_and_checkpoint(trainer, run, lambda: next(asked) == half))
    if half not in run.checkpoints.steps():
        raise RuntimeError(f"The checkpoint of step {half} was not stored.")
    *_, (state, _) = train_and_checkpoint(trainer, run)
    distance = np.linalg.norm(_local(state.weights) - straight) / np.linalg.norm(straight - start)
    return {"weights": _worst(distance)}


def _local(weights: Weights) -> Any:
    """Copy all that this process's devices hold into one vector."""
    arrays = jax.tree.leaves(weights)
    return np.concatenate([np.ravel(part.data) for x in arrays for part in x.addressable_shards])


def _worst(value: Any) -> float:
    """The largest value in any process, so that all reach the same verdict."""
    return float(np.max(multihost_utils.process_allgather(np.float32(value))))


class Speed(NamedTuple):
    """What some steps took.

    Attributes:
        tokens_per_second: Of all devices together, without padding. A prompt counts for each text.
        share_of_peak: `rocjax compile`'s bound on the compute time, over the time that was taken.
        peak_gb: The most memory that a device has had in use, if it says so.
        estimated_gb: What `rocjax compile` would expect that to be.
        fused_attention: Whether attention ran in a fused kernel.
    """

    tokens_per_second: float
    share_of_peak: float | None
    peak_gb: float | None
    estimated_gb: float
    fused_attention: bool


def speed(workload: Workload, settings: Mapping[str, Any]) -> Speed:
    """Time steps on one batch, after one that compiles. Then follow one as `compile` does."""
    trainer = workload.trainer(**settings)
    devices, batch = trainer.network.devices, trainer.batches[0]
    state, outcome = trainer.step(trainer.start(), batch)
    outcome.read()
    jax.block_until_ready(state.weights)
    started = time.perf_counter()
    for _ in range(_TIMED_STEPS):
        earlier, (state, outcome) = outcome, trainer.step(state, batch)
        earlier.read()  # as the training loop does, one step late
    jax.block_until_ready(state.weights)
    seconds = _worst(time.perf_counter() - started) / _TIMED_STEPS
    outcome.read()
    peak = _worst(max(map(_peak_bytes, jax.local_devices())))

    described = DescribedDevices(devices.mesh, devices.memory, {})
    twin = workload.trainer(described, **settings)
    _, step = follow(twin, described.ledger, twin.start(), 0, batch)
    rates = rates_of(jax.local_devices()[0].device_kind)
    return Speed(
        sum(len(text.ids) for pool in batch.items for text in pool) / seconds,
        compute_seconds(step.cost, rates) / seconds if rates else None,
        peak / GB or None,
        described.ledger.peak / GB,
        any(call.has_kernel for call in step.calls),
    )


def _peak_bytes(device: Any) -> int:
    """A TPU reserves its programs' temporary buffers apart from its arrays."""
    stats = device.memory_stats() or {}
    return int(stats.get("peak_bytes_in_use", 0) + stats.get("peak_bytes_reserved", 0))
