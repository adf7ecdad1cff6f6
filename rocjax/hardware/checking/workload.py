"""A random decoder and random pools, which reach the trainer as a user's would."""

import dataclasses
import string
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from rocjax.pools.pool import Pool
from rocjax.support.devices.mesh import Devices
from rocjax.support.files import write_json
from rocjax.training.config import Config
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss
from rocjax.training.recipe import resolve
from rocjax.training.start import starting_model
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.pretrained.model_config import read_architecture
from rocjax.verifiers.transformer.pretrained.source import CONFIG_FILE, complete_config
from rocjax.verifiers.transformer.pretrained.weights import Weights, write_weights
from rocjax.verifiers.transformer.tiny import tiny_tokenizer

_RESPONSES = 4  # in a pool


class Size(NamedTuple):
    """The shape of a Llama, and of the pools that it reads.

    Attributes:
        layers: The number of layers.
        width: That of the stream between them. The MLP is four times as wide.
        heads: The query heads, of which two share a key head.
        head_width: That of each.
        vocabulary: The number of tokens.
        prompt: A prompt's tokens.
        response: The fewest and the most tokens of a response.
        pools: The pools of a step, for each device.
    """

    layers: int
    width: int
    heads: int
    head_width: int
    vocabulary: int
    prompt: int
    response: tuple[int, int]
    pools: int


SMALL = Size(2, 64, 4, 16, 1500, 20, (10, 100), 2)
"""For everything on a CPU."""

WIDE = Size(3, 256, 4, 128, 5000, 100, (150, 900), 2)
"""For comparisons on an accelerator. Its rows take several blocks of the attention kernels."""

LARGE = Size(8, 1024, 8, 128, 16_384, 32, (980, 980), 8)
"""For speed and memory on an accelerator."""


@dataclasses.dataclass(frozen=True)
class Workload:
    """A model that is stored in `folder`, and the pools of one step."""

    folder: Path
    architecture: Architecture
    weights: Weights
    pools: list[Pool]

    @classmethod
    def write(cls, folder: Path, size: Size, devices: int) -> Self:
        """Every process makes the same model and pools."""
        generator, tokenizer = np.random.default_rng(0), tiny_tokenizer([])
        config = {
            "model_type": "llama",
            "vocab_size": size.vocabulary,
            "hidden_size": size.width,
            "intermediate_size": 4 * size.width,
            "num_hidden_layers": size.layers,
            "num_attention_heads": size.heads,
            "num_key_value_heads": size.heads // 2,
            "head_dim": size.head_width,
            "tie_word_embeddings": True,
        }
        architecture = read_architecture(complete_config(config, "check"), "check")
        shapes = architecture.backbone_shapes()
        weights = {name: _random_weight(generator, name, shape) for name, shape in shapes.items()}
        tokenizer.save_pretrained(folder)
        write_json(folder / CONFIG_FILE, config)
        write_weights(weights, architecture, folder)
        pools = [_pool(generator, size, number) for number in range(size.pools * devices)]
        return cls(folder, architecture, weights, pools)

    def trainer(self, devices: Devices | None = None, **settings: Any) -> Trainer:
        """Prepare a run whose every step takes all of the pools."""
        usual = Config(
            model=str(self.folder), objective="bt", batch_size=len(self.pools), warm_start=0
        )
        config = resolve(dataclasses.replace(usual, **settings), self.pools)
        model = starting_model(config, self.pools, heads=1)
        return Trainer.prepare(model, config, Loss.of(config), self.pools, self.pools, devices)


def _random_weight(generator: np.random.Generator, name: str, shape: tuple[int, ...]) -> Any:
    """Draw a weight that keeps its input's scale. Smaller ones would attend to all tokens alike."""
    noise = generator.standard_normal(shape, np.float32)
    if len(shape) == 1:
        return 1 + noise / 10
    return noise * shape[1 if name == "tokens.weight" else 0] ** -0.5


def _pool(generator: np.random.Generator, size: Size, number: int) -> Pool:
    def text(tokens: Any) -> str:
        return "".join(generator.choice(list(string.ascii_letters), tokens))

    lengths = generator.integers(*size.response, _RESPONSES, endpoint=True)
    responses, labels = list(map(text, lengths)), np.arange(_RESPONSES, dtype=np.int8) % np.int8(2)
    return Pool(str(number), text(size.prompt), responses=responses, labels=labels)
