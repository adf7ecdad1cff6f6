"""What a model consists of: its config, tokenizer and weight files, and those of any base model."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from rocjax.support.errors import InputError
from rocjax.support.files import read_json
from rocjax.verifiers.transformer.pretrained.adapter import AdapterConfig
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.pretrained.families import FAMILIES
from rocjax.verifiers.transformer.pretrained.model_config import (
    check_supported,
    is_classifier,
    is_openrlhf,
    is_token_classifier,
    read_architecture,
)
from rocjax.verifiers.transformer.pretrained.source import (
    ADAPTER_CONFIG,
    ADAPTER_FILE,
    CONFIG_FILE,
    INDEX_FILE,
    READOUT_KEY,
    SINGLE_FILE,
    STEPS_KEY,
    VALUE_HEAD_FILE,
    complete_config,
    has_tokenizer,
    locate,
    refuse_unread,
)
from rocjax.verifiers.transformer.pretrained.tensors import read_tensors

_TASK_CLASSES = {"SEQ_CLS": "ForSequenceClassification", "TOKEN_CLS": "ForTokenClassification"}


@dataclasses.dataclass(frozen=True)
class ModelFolder:
    """A pretrained model, of which only the configs and the tensors' headers have been read.

    Attributes:
        name: The Hub name or the path that was given.
        folder: Where its files are.
        commit: Its commit, if it is from the Hub.
        config: Its `config.json`, or that of an adapter's base with what the adapter changes.
        files: The weight files, with an index and an adapter's config.
        tokenizer_folder: An adapter without a tokenizer takes that of its base.
        stamps: Values that change when its files do: Hub commits, or names, sizes and times.
        value_head: Whether it has the value head of TRL or LLaMA-Factory.
    """

    name: str
    folder: Path
    commit: str | None
    config: dict[str, Any] = dataclasses.field(compare=False)
    files: tuple[Path, ...]
    tokenizer_folder: Path
    stamps: tuple[str, ...]
    value_head: bool

    @property
    def architecture(self) -> Architecture:
        return read_architecture(complete_config(self.config, self.name), self.name)

    @property
    def size(self) -> int:
        """The number of weights below the head."""
        return sum(map(math.prod, self.architecture.backbone_shapes().values()))

    @property
    def readout(self) -> str | None:
        """The readout with which it was trained to score, if it was."""
        if isinstance(exported := self.config.get(READOUT_KEY), dict):
            return exported.get("kind")
        if is_token_classifier(self.config):
            return "steps"
        trained = self.value_head or is_classifier(self.config) or is_openrlhf(self.config)
        return "head" if trained else None

    @property
    def kind(self) -> str:
        """One of "trained head", "language model" and "encoder"."""
        if self.readout:
            return "trained head"
        return "language model" if self.architecture.causal else "encoder"


def find_model(model: str, revision: str | None, *, weights: bool = True) -> ModelFolder:
    """Find a folder or a model of the Hub. Without `weights`, no large file is needed."""
    folder, commit = locate(model, revision, weights=weights)
    stats = [(path.name, path.stat()) for path in sorted(folder.iterdir()) if path.is_file()]
    stamps = (commit,) if commit else tuple(f"{n} {s.st_size} {s.st_mtime_ns}" for n, s in stats)
    adapter, base, has_config = None, None, (folder / CONFIG_FILE).is_file()
    if (folder / ADAPTER_CONFIG).is_file():
        adapter = AdapterConfig.read(folder / ADAPTER_CONFIG, model)
        if not (has_config and any(n.startswith(("model", "pytorch_model")) for n, _ in stats)):
            base = _base(adapter, folder, model, weights=weights)
    config = base.config if base and not has_config else read_json(folder / CONFIG_FILE)
    check_supported(config, model)
    files = _additions(folder, model)
    if base:
        files = [*(file for file in base.files if folder / file.name not in files), *files]
    elif weights:
        files = weight_files(folder, model)
    if weights and not commit:
        refuse_unread([name for name, _ in stats], [file.name for file in files], model)
    if adapter:
        config = _adapted(config, adapter, folder, model)
    value_head = any(name.startswith("v_head.") for name in read_tensors(files, model))
    tokenizer = base.tokenizer_folder if base and not has_tokenizer(folder) else folder
    stamps += base.stamps if base else ()
    return ModelFolder(model, folder, commit, config, tuple(files), tokenizer, stamps, value_head)


def _base(adapter: AdapterConfig, folder: Path, origin: str, *, weights: bool) -> ModelFolder:
    """Find the base where PEFT does, or else beside the adapter's folder."""
    name = adapter.base_model_name_or_path or ""
    if not Path(name).exists() and (beside := folder.resolve().parent / name).is_dir():
        name = str(beside)
    try:
        if not name:
            raise InputError("It names none.")
        if (locate(name, adapter.revision, weights=False)[0] / ADAPTER_CONFIG).exists():
            raise InputError(f"{name} is an adapter too. Merge that one with PEFT first.")
        return find_model(name, adapter.revision, weights=weights)
    except InputError as error:
        raise InputError(
            f"{origin} is a PEFT adapter, and needs the base model that base_model_name_or_path "
            f"names in its {ADAPTER_CONFIG}. {error}"
        ) from error


def _adapted(
    config: dict[str, Any], adapter: AdapterConfig, folder: Path, origin: str
) -> dict[str, Any]:
    """Give a base model's config the adapter's task, and any tokens that its training added."""
    family = FAMILIES[config["model_type"]]
    if task := _TASK_CLASSES.get(adapter.task_type or ""):
        config = {
            key: value for key, value in config.items() if key not in (READOUT_KEY, STEPS_KEY)
        }
        config["architectures"] = [family.classes[0] + task]
    for name, tensor in read_tensors([folder / ADAPTER_FILE], origin).items():
        if name.replace(".base_layer.", ".").endswith(f"{family.names['tokens']}.weight"):
            config = config | {"vocab_size": tensor.shape[0]}
    return config


def weight_files(folder: Path, origin: str) -> list[Path]:
    """List a whole model's files: the index of any shards, the weights, an adapter and a head."""
    files = [folder / SINGLE_FILE] if (folder / SINGLE_FILE).is_file() else _shards(folder, origin)
    # transformers leaves the files of an earlier model when it saves in another number of shards.
    read = read_tensors(files, origin)
    for other in sorted(set(folder.glob("model-*.safetensors")) - set(files)):
        for name, tensor in read_tensors([other], origin).items():
            if name not in read or not np.array_equal(tensor.load(), read[name].load()):
                raise InputError(
                    f"{origin}: {other.name} has other weights than {files[-1].name}. Move the "
                    "files that are not this model's out of the folder."
                )
    return files + _additions(folder, origin)


def _shards(folder: Path, origin: str) -> list[Path]:
    if not (folder / INDEX_FILE).is_file():
        raise _pickled(f"{SINGLE_FILE} or {INDEX_FILE}", "pytorch_model.bin", origin)
    index = read_json(folder / INDEX_FILE)
    if not isinstance(index, dict) or not isinstance(index.get("weight_map"), dict):
        raise InputError(f"{origin}: {INDEX_FILE} has no weight_map.")
    shards = sorted(set(map(str, index["weight_map"].values())))
    for shard in shards:
        if Path(shard).name != shard or not (folder / shard).is_file():
            raise InputError(f"{origin}: {INDEX_FILE} names {shard}, which is not in the folder.")
    return [folder / INDEX_FILE, *(folder / shard for shard in shards)]


def _additions(folder: Path, origin: str) -> list[Path]:
    names = [ADAPTER_CONFIG, ADAPTER_FILE] if (folder / ADAPTER_CONFIG).is_file() else []
    if names and not (folder / ADAPTER_FILE).is_file():
        raise _pickled(ADAPTER_FILE, "adapter_model.bin", origin)
    names += [VALUE_HEAD_FILE] if (folder / VALUE_HEAD_FILE).is_file() else []
    return [folder / name for name in names]


def _pickled(missing: str, pickle: str, origin: str) -> InputError:
    return InputError(
        f"{origin}: there is no {missing}. Pickled weights such as {pickle} are not loaded; "
        "convert them to safetensors."
    )
