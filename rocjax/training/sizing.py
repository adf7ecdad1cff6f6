"""Chooses the settings that depend on the devices. A run stores them, and resumes with them."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from rocjax.support.devices.memory import GB
from rocjax.support.devices.mesh import Devices
from rocjax.training.config import Config, ResolvedConfig
from rocjax.verifiers.base import Verifier
from rocjax.verifiers.execution.stages import split_arrays
from rocjax.verifiers.options import kind_of
from rocjax.verifiers.transformer.arranging import tree_of
from rocjax.verifiers.transformer.options import CPU_TOKENS
from rocjax.verifiers.transformer.verifier import GPU_TOKENS

# For each platform, the usual tokens of a micro-batch, and the most that long
# prompts may ask for. A TPU's attention kernel reads a dense mask, so its rows stay narrow.
_TOKENS = {"cpu": (CPU_TOKENS, 32_768), "gpu": (GPU_TOKENS, 65_536), "tpu": (4096, 8192)}
_LEAST_TOKENS = 256
_LEAST_FAST_TOKENS = 2048
_TOLERATED_WASTE = 1.07  # computed tokens for each that the tree of a step's texts has
_LOGIT_BYTES = 3 * 4 * 4096  # for each token, while the likelihood goes through the vocabulary


class _Sizes(NamedTuple):
    """The bytes of a verifier's trained and frozen weights, and of a step's copy of the first."""

    trained: float
    frozen: float
    copy: float

    def on_a_device(self, shards: int, gather: str) -> float:
        weights_and_moments = 3 * self.trained / shards
        copy = self.copy if shards > 1 and gather != "none" else 0
        copy_and_gradient = copy + self.trained / (shards if gather == "none" else 1)
        frozen = self.frozen / (1 if gather == "all" else shards)
        return weights_and_moments + copy_and_gradient + frozen


def sized(
    config: ResolvedConfig, model: Verifier, steps: Iterable[Sequence[Any]], devices: Devices
) -> ResolvedConfig:
    """Fill in `shards`, `gather`, `micro_batch_tokens` and `activation_gb` where none is given.

    `steps` has the items of a few steps. A transformer is told its micro-batches' new size.
    """
    trained, frozen = (
        sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays.values())
        for arrays in split_arrays(model)[1:]
    )
    copy = trained / (2 if config.dtype == "bfloat16" else 1)
    sizes, memory = _Sizes(trained, frozen, copy), devices.memory
    shards, gather = _placement(config, sizes, devices.mesh.size, memory)
    free = max(0, memory - sizes.on_a_device(shards, gather))
    tokens, budget = config.micro_batch_tokens, config.activation_gb
    # The rest is for the programs' own buffers, and on a CPU for the rest of the machine.
    room = free * (0.25 if devices.platform == "cpu" else 0.75)
    if tokens is None and kind_of(config).tuned:
        tokens = _fit_micro_batches(config, model, list(steps), devices, room)
    budget = round(room / GB, 2) if budget is None else budget
    return dataclasses.replace(
        config,
        shards=shards,
        gather=gather,
        micro_batch_tokens=tokens or CPU_TOKENS,
        activation_gb=budget,
    )


def _placement(config: Config, sizes: _Sizes, count: int, memory: int) -> tuple[int, str]:
    """Gather as much as fits in half of the memory, with as few shards as allow that."""
    counts = [shards for shards in range(1, count + 1) if count % shards == 0]
    choices = [
        (shards, gather)
        for gather in ([config.gather] if config.gather else ["all", "trained", "none"])
        for shards in ([config.shards] if config.shards else counts)
    ]
    return min(choices, key=lambda choice: max(sizes.on_a_device(*choice), memory / 2))


def _fit_micro_batches(
    config: Config, model: Any, steps: Sequence[Sequence[Any]], devices: Devices, room: float
) -> int:
    """Choose a size that is fast and wastes few tokens, and of which two fit into `room`."""
    blueprint, count = model.blueprint, devices.mesh.size
    fast, most = _TOKENS.get(devices.platform, _TOKENS["gpu"])
    most = _power_of_two(min(most, room / _bytes_for_a_token(config, model)), _LEAST_TOKENS)
    texts = ([item.ids for pool in step for item in pool] for step in steps)
    needed = sum(tree_of(ids, share=blueprint.reader.architecture.causal).size for ids in texts)
    first = min(fast, most, _power_of_two(needed / len(steps) / count, _LEAST_FAST_TOKENS))

    def use(tokens: int) -> int:
        options = dataclasses.replace(blueprint.options, micro_batch_tokens=tokens)
        model.blueprint = dataclasses.replace(blueprint, options=options)
        return tokens

    def waste(tokens: int) -> float:
        use(tokens)
        micro_batches = (micro for step in steps for micro in model.collate_for(step, count))
        return max(sum(micro.inputs.ids.size for micro in micro_batches) / needed, _TOLERATED_WASTE)

    # Smaller micro-batches leave less padding, and larger ones repeat a long prompt less often.
    smaller = [first // 2] if first > _LEAST_FAST_TOKENS else []
    larger = [first << doublings for doublings in range(1, (most // first).bit_length())]
    return use(min([first, *smaller, *larger], key=waste))


def _bytes_for_a_token(config: Config, model: Any) -> int:
    """What two micro-batches keep, as a pool may lie in both, and what one layer works with."""
    architecture = model.blueprint.reader.architecture
    outputs = {name: size for name, (_, size) in architecture.matrices.items()}
    # A layer keeps its input, its products but the last, and attention's inputs and output.
    attention = 2 * outputs["query"] + outputs["key"] + outputs["value"]
    numbers = sum(outputs.values()) - outputs["down"] + attention
    layer = 4 * architecture.width + numbers * (2 if config.dtype == "bfloat16" else 4)
    kept = architecture.layers * (4 * architecture.width if config.remat else layer)
    return int(2 * kept + 2 * layer + _LOGIT_BYTES)


def _power_of_two(most: float, least: int) -> int:
    return 1 << int(math.log2(max(least, most)))
