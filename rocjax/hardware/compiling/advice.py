"""The settings that would make a run fit, and those that would make it faster."""

import math

from rocjax.hardware.compiling.cost import compute_seconds, exchange_seconds
from rocjax.hardware.compiling.steps import FollowedStep
from rocjax.hardware.compiling.targets import Accelerators
from rocjax.support.devices.memory import GB
from rocjax.training.config import ResolvedConfig
from rocjax.training.loop import Trainer
from rocjax.verifiers.execution.network import Weights
from rocjax.verifiers.options import kind_of

_MAX_GPU_SHARE = 0.95  # CUDA's libraries need the rest
_USED_ROOM = 0.8  # the share of the free memory that a suggestion may take
_FEW_TOKENS = 1024  # With fewer, a product waits for its weights to come from memory.


def to_fit(
    config: ResolvedConfig, target: Accelerators, peak_gb: float, state_gb: float, budget_gb: float
) -> list[str]:
    """Name the settings that would make a run smaller, for the parts of it that are too large."""
    kind, trained = kind_of(config), config.tuning != "frozen"
    transformer, pretrained = kind.transformer, kind.pretrained
    shards, tokens = config.shards or 1, config.micro_batch_tokens or 0
    state_dominates = state_gb > target.usable_gb / 2
    state_fits = state_gb < target.usable_gb
    options = {
        f"Set XLA_PYTHON_CLIENT_MEM_FRACTION={_MAX_GPU_SHARE} to give JAX more of the card.": (
            target.gpu and peak_gb <= _MAX_GPU_SHARE * target.device_gb
        ),
        f"--shards {target.count} splits the weights and the optimiser's state over all devices.": (
            trained and shards < target.count
        ),
        "--gather trained leaves the frozen weights split during a step.": (
            shards > 1 and config.gather == "all" and config.tuning == "lora"
        ),
        "--gather none leaves the weights and their gradient split during a step.": (
            trained and shards > 1 and config.gather != "none"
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
        f"--micro-batch-tokens below {tokens} makes each call smaller.": (
            state_fits and transformer
        ),
        f"--max-length below {config.max_length} cuts the longest texts, which go in one call.": (
            state_fits and transformer and config.max_length > tokens
        ),
        "The weights leave too little room: choose a target with more memory or more devices.": (
            state_dominates
        ),
    }
    return [text for text, helps in options.items() if helps]


def to_be_faster(
    trainer: Trainer, weights: Weights, step: FollowedStep, target: Accelerators, peak_gb: float
) -> list[str]:
    """Name the settings that would shorten a transformer's step, and that memory has room for."""
    config, network, rates = trainer.config, trainer.network, target.rates
    if not kind_of(config).tuned:
        return []
    room, budget = _USED_ROOM * (target.usable_gb - peak_gb), config.activation_gb or 0
    shards, tokens = config.shards or 1, config.micro_batch_tokens or 0
    count = len(step.batch.micro_batches)
    # The gigabytes that the largest micro-batch keeps without remat, and as it is.
    largest = max(step.batch.micro_batches, key=lambda micro: micro.inputs.ids.size)
    gathered = network.gather(weights)
    kept = activations = network.kept_bytes(gathered, largest, None, "activations") / GB
    if config.remat:
        kept = network.kept_bytes(gathered, largest, None, "inputs") / GB
    # Those that it takes to gather what a step leaves split. A trained weight has a gradient too.
    trained = 2 * _elsewhere_gb(weights, shards) * (config.gather == "none")
    frozen = _elsewhere_gb(network.frozen, shards) * (config.gather != "all")
    gathers_all = frozen and trained + frozen < room
    waits = exchange_seconds(step.cost, rates) > compute_seconds(step.cost, rates)
    options = {
        "--dtype bfloat16 has faster matrix products.": (
            config.dtype == "float32" and rates.bfloat16_tflops > rates.float32_tflops
        ),
        "--no-remat computes each layer once, and there is room for its activations.": (
            config.remat
            and math.ceil(count / len(step.batch.pools)) * activations < min(room, budget)
        ),
        f"--activation-gb {budget + room:.3g} sends fewer micro-batches forward twice.": (
            count > 1 and count * kept > budget and kept < room
        ),
        "--gather all gathers the weights once a step, and not for each micro-batch.": gathers_all,
        "--gather trained gathers the trained weights and reduces their gradient once a step.": (
            0 < trained < room and not gathers_all
        ),
        f"--micro-batch-tokens {2 * tokens} reads the weights fewer times in a step.": (
            (tokens < _FEW_TOKENS or (waits and trained + frozen)) and count > 1 and 2 * kept < room
        ),
        f"--batch-size above {config.batch_size}, with fewer steps, gives each device more to "
        "compute for what it exchanges.": waits and not trained + frozen,
    }
    return [text for text, helps in options.items() if helps]


def _elsewhere_gb(weights: Weights, shards: int) -> float:
    total = sum(array.size * array.dtype.itemsize for array in weights.values())
    return total * (1 - 1 / shards) / GB
