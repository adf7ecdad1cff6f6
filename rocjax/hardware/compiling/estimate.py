"""Follows a run's steps on described devices, to say whether it fits and how long it must take."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rocjax.hardware.compiling.advice import to_be_faster, to_fit
from rocjax.hardware.compiling.cost import Cost, compute_seconds, exchange_seconds, least_seconds
from rocjax.hardware.compiling.described import DescribedDevices, DeviceLedger, ProgramTooLarge
from rocjax.hardware.compiling.steps import (
    FollowedStep,
    follow,
    item_sizes,
    phase_seconds,
    token_counts,
)
from rocjax.hardware.compiling.targets import Accelerators, Rates
from rocjax.hardware.compiling.topology import compiler_options, describe_devices
from rocjax.pools.pool import Pool
from rocjax.pools.views import chained
from rocjax.support.devices.memory import GB, bytes_on_a_device
from rocjax.support.devices.mesh import arrange
from rocjax.training import schedule
from rocjax.training.batches import Batch
from rocjax.training.config import Config
from rocjax.training.data import settle
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss
from rocjax.training.recipe import Hardware
from rocjax.training.runs.checkpoints import State
from rocjax.training.start import adopt_settings, starting_model
from rocjax.verifiers.execution.encoding import Encoded, encode_pools
from rocjax.verifiers.execution.network import Network, weights_of
from rocjax.verifiers.options import kind_of
from rocjax.verifiers.transformer.verifier import CPU_TOKENS, GPU_TOKENS

_FOLLOWED_STEPS = 3  # of the warm-up, and of the steps after it


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What `rocjax compile` writes. Sizes and times are those of one device.

    The figures of a step and of the run are None if the compiler refused a step, and for a frozen
    backbone, which takes no part in steps.

    Attributes:
        target: The target's name.
        devices: How many devices it has.
        fits: Whether `peak_gb` is within `usable_gb`.
        peak_gb: The most memory in use at once.
        device_gb: The memory that the device has.
        usable_gb: The part of it that JAX would use.
        state_gb: The part of the peak that is weights, gradient and optimiser state.
        activation_gb: The budget for kept activations that the run would get.
        shards: The setting that the run would get.
        gather: Likewise.
        micro_batch_tokens: Likewise.
        exchanged_gb: What passes through collectives in a typical step.
        uncounted_collectives: How many of that step's collectives may run more often than counted.
        micro_batches: Those of a typical step.
        text_tokens: The tokens of its whole texts, on all devices, if a transformer reads them.
        tree_tokens: How many are left if texts that begin alike share those tokens.
        computed_tokens: How many the layers' matrices see, with padding and repeated prompts.
        calls_per_step: The programs that the host starts in it.
        compute_seconds: A lower bound on the time of its matrix products.
        exchange_seconds: A lower bound on the time of its collectives.
        total_seconds: A lower bound on the time of all steps.
        compile_seconds: The time that compiling took on this machine.
        programs: How many programs were compiled.
        advice: The settings to change, if the run does not fit.
        faster: The settings that would make it faster, if it fits.
    """

    target: str
    devices: int
    fits: bool
    peak_gb: float
    device_gb: float
    usable_gb: float
    state_gb: float
    activation_gb: float
    shards: int
    gather: str | None
    micro_batch_tokens: int
    exchanged_gb: float
    uncounted_collectives: int
    micro_batches: int | None
    text_tokens: int | None
    tree_tokens: int | None
    computed_tokens: int | None
    calls_per_step: int | None
    compute_seconds: float | None
    exchange_seconds: float | None
    total_seconds: float | None
    compile_seconds: float
    programs: int
    advice: list[str]
    faster: list[str]


def estimate(
    pools: Sequence[Pool], val: Sequence[Pool] | None, config: Config, target: Accelerators
) -> Estimate:
    """Compile what `train` would run with these arguments, without the model's weights."""
    described = describe_devices(target)
    hardware = Hardware(
        accelerator=True, bfloat16=not target.gpu or target.gpu.capability >= (8, 0)
    )
    config, pools, val = settle(adopt_settings(config), pools, val, hardware=hardware)
    frozen = kind_of(config).name in ("frozen", "probe")
    if frozen and target.gpu and not config.micro_batch_tokens:  # It would get the CPU's here.
        config = dataclasses.replace(config, micro_batch_tokens=GPU_TOKENS)
    mesh = arrange(described[:1] if frozen else described, 1)
    devices = DescribedDevices(mesh, int(target.usable_gb * GB), compiler_options(target))
    ledger, loss, time_limit = devices.ledger, Loss.of(config), config.max_seconds or np.inf
    # A frozen backbone runs forward, whole on each device, and beside it the head is nothing.
    shaped = dataclasses.replace(config, init=None) if frozen else config
    model = starting_model(shaped, pools, heads=len(loss.heads), shapes_only=True)
    # No checkpoint is read, and no clock runs.
    config = dataclasses.replace(config, init=None, max_seconds=None, eval_seconds=None)
    state_bytes, budget, refused, step, total = 0, 0.0, False, None, None
    try:
        if frozen:
            network = Network.of(model, len(loss.heads), devices)
            weights, state_bytes = devices.place_parameters(weights_of(model)), ledger.used
            network.score(weights, _heaviest(encode_pools(model, chained(pools, val)), 1, None))
        else:
            trainer = Trainer.prepare(model, config, loss, pools, val, devices)
            config, budget = trainer.config, trainer.config.activation_gb or 0
            state = trainer.start(reference=False)
            state_bytes = ledger.used + bytes_on_a_device(state.weights)
            trainer.network.score(state.weights, _heaviest(trainer.val, config.batch_size, None))
            followed = _Follower(trainer, ledger, state)
            del state
            step, total = followed.ordinary_steps(target.rates)
            followed.heaviest_steps()
    except ProgramTooLarge as error:
        ledger.peak, refused = max(ledger.peak, ledger.used, error.needed), True

    # A frozen backbone has no step, for which these would have been chosen.
    shards, tokens = config.shards or 1, config.micro_batch_tokens or CPU_TOKENS
    config = dataclasses.replace(config, micro_batch_tokens=tokens)
    peak_gb, state_gb = ledger.peak / GB, state_bytes / GB
    fits, faster = peak_gb <= target.usable_gb and not refused, []
    if fits and step:
        faster = to_be_faster(trainer, followed.state.weights, step, target, peak_gb)
    counts = token_counts(trainer, step.batch) if step and kind_of(config).tuned else None
    cost = step.cost if step else Cost()
    return Estimate(
        target=target.name,
        devices=target.count,
        fits=fits,
        peak_gb=peak_gb,
        device_gb=target.device_gb,
        usable_gb=target.usable_gb,
        state_gb=state_gb,
        activation_gb=budget,
        shards=shards,
        gather=config.gather,
        micro_batch_tokens=tokens,
        exchanged_gb=cost["exchanged"] / GB,
        uncounted_collectives=cost["uncounted"],
        micro_batches=len(step.batch.micro_batches) if step else None,
        text_tokens=counts.text if counts else None,
        tree_tokens=counts.tree if counts else None,
        computed_tokens=counts.computed if counts else None,
        calls_per_step=len(step.calls) if step else None,
        compute_seconds=compute_seconds(cost, target.rates) if step else None,
        exchange_seconds=exchange_seconds(cost, target.rates) if step else None,
        total_seconds=None if total is None else min(total, time_limit),
        compile_seconds=ledger.compile_seconds,
        programs=len(ledger.programs),
        advice=[] if fits else to_fit(config, target, peak_gb, state_gb, budget),
        faster=faster,
    )


@dataclasses.dataclass
class _Follower:
    """Holds the only reference to the state, because an older one would count as memory in use."""

    trainer: Trainer
    ledger: DeviceLedger
    state: State

    def ordinary_steps(self, rates: Rates) -> tuple[FollowedStep, float]:
        """Return a typical step of those after the warm-up, and the least time of the run."""
        trainer, total = self.trainer, 0.0
        warm = schedule.warmup_steps(trainer.config)
        phases = [
            (trainer.warmup, range(warm)),
            (trainer.batches, range(warm, trainer.config.steps)),
        ]
        for batches, numbers in phases:
            if batches and numbers:
                steps = [self._step(at, batches[at]) for at in numbers[:_FOLLOWED_STEPS]]
                total += phase_seconds(steps, batches, numbers, rates)
        steps.sort(key=lambda step: least_seconds(step.cost, rates))
        return steps[(len(steps) - 1) // 2], total

    def heaviest_steps(self) -> None:
        config, batches = self.trainer.config, self.trainer.batches
        heavy = _heaviest(batches.encoded, config.batch_size, config.pool_size)
        size = min(config.batch_size, len(batches.encoded))
        for part in (heavy[:size], heavy[size:]):
            self._step(config.steps - 1, dataclasses.replace(batches, encoded=part)[0])

    def _step(self, number: int, batch: Batch) -> FollowedStep:
        self.state, step = follow(self.trainer, self.ledger, self.state, number, batch)
        return step


def _heaviest(encoded: Sequence[Encoded], count: int, pool_size: int | None) -> list[Encoded]:
    """Return the `count` pools with the most input, then the `count` with the longest response.

    Each is cut to its `pool_size` longest responses, the worst that a step could draw from it.
    """
    cut, totals, longest = [], [], []
    for pool in encoded:
        sizes = item_sizes(pool)
        rows = np.argsort(-sizes[pool.item_of], kind="stable")[:pool_size]
        cut.append(pool.take(rows))
        totals.append(sizes[np.unique(pool.item_of[rows])].sum())
        longest.append(sizes.max())
    return [cut[i] for measure in (totals, longest) for i in np.argsort(measure)[::-1][:count]]
