"""The transformer verifier, and what it keeps in a run's folder."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from flax import nnx
from jax.sharding import Mesh

from rocjax.pools.pool import Pool
from rocjax.support.files import write_json
from rocjax.verifiers.base import MicroBatch, Stage, Verifier, bucket
from rocjax.verifiers.transformer.arranging import Widths
from rocjax.verifiers.transformer.model import Backbone, merged_weights
from rocjax.verifiers.transformer.options import CPU_TOKENS, TransformerOptions
from rocjax.verifiers.transformer.packing import Rows, Texts, pack
from rocjax.verifiers.transformer.pretrained.source import CONFIG_FILE, keep_files
from rocjax.verifiers.transformer.pretrained.weights import Weights, read
from rocjax.verifiers.transformer.readout import AUXILIARY, Readout
from rocjax.verifiers.transformer.record import RECORD_FILE, RECORD_VERSION
from rocjax.verifiers.transformer.scoring import Head, readout_stages
from rocjax.verifiers.transformer.text.reader import Reader, Tokens

GPU_TOKENS = 16_384
"""A GPU's micro-batch: large enough that the host's calls and the weights' traffic cost little."""

_POOLS_AT_ONCE = 256  # for the tokenizer, which shares them among the cores
_TEXTS_IN_A_ROW = 4  # of the longest, or a long prompt would be repeated for every few responses
_MIN_LAYER_FOR_SHAPES = 500_000  # weights; with fewer, padding costs less than compiling


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """All that a transformer verifier is made from, apart from the weights that it trains.

    It is part of a Flax graph, so it compares by content: equal verifiers share compiled programs.

    Attributes:
        name: The model that it started from.
        commit: That model's commit, if it came from the Hub.
        config: Its `config.json`.
        files: Its weight files, if training leaves them alone.
        date: The day that was written into the chat template in place of today's, if any.
        readout: How the last layer's output becomes a score.
        widths: Those of its rows, if they are not to follow the options and the texts.
    """

    name: str
    commit: str | None
    config: Mapping[str, Any] = dataclasses.field(hash=False)
    files: Sequence[Path] = dataclasses.field(compare=False)
    reader: Reader
    options: TransformerOptions
    date: str | None = None
    readout: Readout = Readout()  # noqa: RUF009 (immutable)
    widths: Widths | None = None

    def read(self, pools: Sequence[Pool]) -> list[list[Tokens]]:
        """Return the tokens of each response of each pool."""
        return self.readout.read_pools(self.reader, pools)

    def batches(self, pools: Sequence[Texts], devices: int) -> Iterator[MicroBatch]:
        """Pack the texts of some pools in micro-batches."""
        widths = self.widths or self.widths_up_to(self.row_tokens(pools))
        return pack(pools, widths, self.reader.architecture, devices)

    def row_tokens(self, pools: Sequence[Texts] = ()) -> int:
        """Return `micro_batch_tokens`, or if it was not given, what suits scoring these texts."""
        if tokens := self.options.micro_batch_tokens:
            return tokens
        if jax.default_backend() == "gpu":
            return GPU_TOKENS
        longest = max((len(item.ids) for pool in pools for item in pool), default=0)
        return max(CPU_TOKENS, min(bucket(_TEXTS_IN_A_ROW * longest), GPU_TOKENS))

    def widths_up_to(self, tokens: int) -> Widths:
        """Return the widths of the rows of micro-batches of this size."""
        if self.reader.architecture.layer_size < _MIN_LAYER_FOR_SHAPES:
            return Widths.up_to(tokens, halvings=0, steps=1)
        return Widths.up_to(tokens)

    def save(self, folder: Path) -> None:
        """Write a folder from which `restore` needs nothing else."""
        write_json(folder / CONFIG_FILE, self.config)
        self.reader.copy_tokenizer().save_pretrained(folder)
        keep_files(self.files, folder)
        record: dict[str, Any] = {"model": self.name, "commit": self.commit, "pad": self.reader.pad}
        record |= {
            "text_form": self.reader.form,
            "text_version": self.reader.version,
            "date": self.date,
        }
        if self.readout != Readout():
            readout = {"question": self.readout.question, "answers": self.readout.answers}
            record |= {"language_model": readout | {"tied": self.readout.tied}}
        write_json(folder / RECORD_FILE, {"version": RECORD_VERSION, **record})


class Transformer(Verifier):
    """What the two transformer verifiers share: a head, and a blueprint for all below it."""

    text_only = True

    def __init__(self, blueprint: Blueprint, weights: Weights) -> None:
        self.blueprint = blueprint
        self.head = Head(blueprint.reader.architecture, blueprint.readout, weights)
        self.offset_weights = ("head/offset",) if blueprint.readout.scores_likelihood else ()

    def save(self, folder: Path) -> None:
        self.blueprint.save(folder)

    def merged_weights(self) -> Weights:
        """Return every weight of the backbone and the head, with LoRA merged."""
        raise NotImplementedError


class TunedTransformer(Transformer):
    """A transformer whose backbone trains, in full or through LoRA."""

    def __init__(self, blueprint: Blueprint, weights: Weights, seed: int) -> None:
        super().__init__(blueprint, weights)
        self.backbone = Backbone(blueprint.reader.architecture, weights, blueprint.options, seed)
        self.auxiliary_outputs = AUXILIARY if blueprint.readout.log_probabilities else ()

    def encode(self, pool: Pool) -> list[Tokens]:
        return self.blueprint.read([pool])[0]

    def encode_pools(self, pools: Sequence[Pool]) -> Iterator[list[Tokens]]:
        for start in range(0, len(pools), _POOLS_AT_ONCE):
            yield from self.blueprint.read(pools[start : start + _POOLS_AT_ONCE])

    def collate(self, encoded: Sequence[Sequence[Tokens]]) -> Iterator[MicroBatch]:
        return self.collate_for(encoded, jax.device_count())

    def collate_for(
        self, encoded: Sequence[Sequence[Tokens]], devices: int
    ) -> Iterator[MicroBatch]:
        return self.blueprint.batches(encoded, devices)

    def __call__(self, inputs: Rows, key: jax.Array | None = None) -> jax.Array:
        graph, state = nnx.split(self)
        stages = nnx.merge(graph, jax.tree.map(read, state)).split_stages(None, auxiliary=True)
        keys = [None] * len(stages) if key is None else jax.random.split(key, len(stages))
        hidden: Any = None
        for stage, stage_key in zip(stages, keys, strict=True):
            hidden = stage.module(hidden, inputs, stage_key)
        return hidden

    def split_stages(self, mesh: Mesh | None, auxiliary: bool) -> list[Stage]:
        return readout_stages(self.backbone, self.blueprint.readout, self.head, mesh, auxiliary)

    def truncated(self, encoded: Sequence[Tokens]) -> int:
        return sum(item.cut for item in encoded)

    def shortened_by_template(self, encoded: Sequence[Tokens]) -> int:
        return sum(item.dropped for item in encoded)

    def prompt_warnings(self, pool: Pool, encoded: Sequence[Tokens]) -> list[str]:
        cut = any(item.prompt_cut for item in encoded)
        return self.blueprint.reader.prompt_warnings(pool, prompt_cut=cut)

    def encoding_key(self) -> Hashable:
        return "tokens", self.blueprint.reader.digest, self.blueprint.readout.marks

    def merged_weights(self) -> Weights:
        return merged_weights(self.backbone) | merged_weights(self.head)
