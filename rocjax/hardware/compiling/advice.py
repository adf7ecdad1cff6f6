"""The settings that would make a run fit, and those that would make it faster."""

import math
from typing import Any, NamedTuple

import jax

from rocjax.hardware.compiling.steps import Step, token_counts
from rocjax.hardware.compiling.targets import Target
from rocjax.support.devices.memory import GB
from rocjax.training.loop import Trainer
from rocjax.training.runs.config import ResolvedConfig
from rocjax.verifiers.execution import programs
from rocjax.verifiers.execution.network import Weights
from rocjax.verifiers.options import kind_of

_MAX_GPU_SHARE = 0.95  # CUDA's libraries need the rest
_USED_ROOM = 0.8  # the share of the free memory that a suggestion may take
_FEW_TOKENS = 1024  # With fewer, a product waits for its weights to come from memory.


def to_fit(
    config: ResolvedConfig, target: Target, peak_gb: float, state_gb: float, budget_gb: float
) -> list[str]:
    """Name the settings that would make a run smaller, for the parts of it that are too large."""
    kind, trained = kind_of(config), config.tuning != "frozen"
    transformer, pretrained = kind.transformer, kind.pretrained
    state_dominates = state_gb > target.usable_gb / 2
    state_fits = state_gb < target.usable_gb
    options = {
        f"Set XLA_PYTHON_CLIENT_MEM_FRACTION={_MAX_GPU_SHARE} to give JAX more of the card.": (
            target.gpu and peak_gb <= _MAX_GPU_SHARE * target.device_gb
        ),
        f"--shards {target.count} splits the weights and the optimiser's state over all devices.": (
            trained and config.shards < target.count
        ),
        "--gather trained leaves the frozen weights split during a step.": (
            config.shards > 1 and config.gather == "all" and config.tuning == "lora"
        ),
        "--gather none leaves the weights and their gradient split during a step.": (
            trained and config.shards > 1 and config.gather != "none"
        ),
        "--tuning lora keeps no gradient or optimiser state for the model's own weights.": (
            state_dominates and pretrained and config.tuning == "full"
        ),
        "--dtype bfloat16 halves frozen weights and most activations.": (
            transformer and config.dtype == "float32"
        ),
        "--remat keeps only each layer's input.": (
            state_fits and transformer and trained and not config.remat
        ),
        f"--activation-gb below {budget_gb:.3g} keeps fewer activations and computes them again.": (
            state_fits and peak_gb - budget_gb < target.usable_gb
        ),
        "--kept-micro-batches 0 keeps no activations beyond the budget.": config.kept_micro_batches,
        f"--micro-batch-tokens below {config.micro_batch_tokens} makes each call smaller.": (
            state_fits and transformer
        ),
        f"--max-length below {config.max_length} cuts the longest texts, which go in one call.": (
            state_fits and transformer and config.max_length > config.micro_batch_tokens
        ),
        "The weights leave too little room: choose a target with more memory or more devices.": (
            state_dominates
        ),
    }
    return [text for text, helps in options.items() if helps]


def to_be_faster(
    trainer: Trainer, weights: Weights, step: Step, target: Target, peak_gb: float
) -> list[str]:
    """Name the settings that would shorten a transformer's step, and that memory has room for."""
    config, rates, micro_batches = trainer.config, target.rates, step.batch.micro_batches
    if not kind_of(config).tuned:
        return []
    room, budget = _USED_ROOM * (target.usable_gb - peak_gb), config.activation_gb or 0
    tokens, count = config.micro_batch_tokens, len(micro_batches)
    kept, split = _kept(trainer, weights, step), _split(trainer, weights)
    a_pool = math.ceil(count / len(step.batch.pools))
    forward = sum(call.function is programs.forward for call in step.calls)
    forward //= len(trainer.network.calls)
    waits = step.exchange_seconds(rates) > step.compute_seconds(rates)
    too_small = tokens < _FEW_TOKENS or (waits and any(split))
    counts = token_counts(trainer, step.batch)
    empty = 1 - counts.tree / counts.computed
    options = {
        "--dtype bfloat16 has faster matrix products.": (
            config.dtype == "float32" and rates.bfloat16_tflops > rates.float32_tflops
        ),
        "--no-remat computes each layer once, and there is room for its activations.": (
            config.remat and a_pool * kept.activations < min(room, budget)
        ),
        f"--activation-gb {budget + room:.3g} sends fewer micro-batches forward twice.": (
            forward > count and config.backward_share == 1 and kept.now < room
        ),
        "--gather all gathers the weights once a step, and not for each micro-batch.": (
            split.frozen and sum(split) < room
        ),
        "--gather trained gathers the trained weights and reduces their gradient once a step.": (
            0 < split.trained < room and not (split.frozen and sum(split) < room)
        ),
        f"--micro-batch-tokens {2 * tokens} reads the weights fewer times in a step.": (
            too_small and count > 1 and empty < 0.5 and kept.working < room
        ),
        f"--micro-batch-tokens below {tokens} pads less: {empty:.0%} of the tokens are wasted.": (
            empty >= 0.5 and count == 1 and tokens > _FEW_TOKENS
        ),
        f"--batch-size above {config.batch_size}, with fewer steps, gives each device more to "
        "compute for what it exchanges.": (
            target.count > 1
            and config.batch_size < len(trainer.batches.encoded)
            and (empty >= 0.5 or (waits and not any(split)))
        ),
    }
    return [text for text, helps in options.items() if helps]


class _Kept(NamedTuple):
    """The gigabytes that a micro-batch keeps as it is, and without remat, and needs at the most."""

    now: float
    activations: float
    working: float


def _kept(trainer: Trainer, weights: Weights, step: Step) -> _Kept:
    network = trainer.network
    micro = max(step.batch.micro_batches, key=lambda micro: micro.inputs.ids.size)
    gathered = network.gather(weights)
    now = activations = network.kept_bytes(gathered, micro, None, "activations") / GB
    if trainer.config.remat:
        now = network.kept_bytes(gathered, micro, None, "inputs") / GB
    passes = (programs.forward, programs.backward)
    working = max(call.working_bytes for call in step.calls if call.function in passes) / GB
    return _Kept(now, activations, now + working)


class _Split(NamedTuple):
    """The gigabytes that a device would need to gather the weights that a step leaves split."""

    trained: float
    frozen: float


def _split(trainer: Trainer, weights: Weights) -> _Split:
    config = trainer.config

    def elsewhere(arrays: Any) -> float:
        total = sum(array.size * array.dtype.itemsize for array in jax.tree.leaves(arrays))
        return total * (1 - 1 / config.shards) / GB

    copy_and_gradient = 1.5 if config.dtype == "bfloat16" else 2
    return _Split(
        copy_and_gradient * elsewhere(weights) if config.gather == "none" else 0,
        elsewhere(trainer.network.frozen) if config.gather != "all" else 0,
    )
