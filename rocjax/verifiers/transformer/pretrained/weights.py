"""Weights in and out of transformers' safetensors files.

Inside rocjax all families use the names of `Architecture.backbone_shapes` and `head_shapes`, and a
matrix is `[inputs, outputs]`.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import save_file

from rocjax.support.errors import InputError
from rocjax.verifiers.transformer.pretrained.adapter import AdapterConfig, with_adapter
from rocjax.verifiers.transformer.pretrained.architecture import Architecture, Shapes
from rocjax.verifiers.transformer.pretrained.model_config import (
    is_classifier,
    is_openrlhf,
    is_token_classifier,
)
from rocjax.verifiers.transformer.pretrained.source import ADAPTER_CONFIG, ADAPTER_FILE, SINGLE_FILE
from rocjax.verifiers.transformer.pretrained.tensors import Tensor, read_tensors

Weights = dict[str, Any]
"""Each is a NumPy array or a `LazyWeight`."""

LM_HEAD = "lm_head.weight"

# How the tensors begin that a model stores outside its backbone.
_HEAD_PREFIXES = ("classifier.", "pre_classifier.", "head.", "score.", "lm_head.")
_UNNAMED = ["LABEL_0", "LABEL_1"]
# Names that show which label of a two-label head is the better response.
_LABEL_PAIRS = [
    ("incorrect", "correct"),
    ("wrong", "correct"),
    ("negative", "positive"),
    ("rejected", "chosen"),
    ("bad", "good"),
]


@dataclasses.dataclass(frozen=True, eq=False)
class LazyWeight:
    """An array that is read each time it is needed, so that a model is never whole on the host.

    Attributes:
        shape: The array's shape.
        load: Returns it, in any dtype.
        stored_in_bfloat16: Whether bfloat16 holds it exactly.
        dtype: The dtype in which it is handed out.
    """

    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]
    stored_in_bfloat16: bool = False
    dtype: np.dtype[Any] = np.dtype(np.float32)  # noqa: RUF009 (immutable)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(np.ascontiguousarray(self.load(), self.dtype), dtype)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return np.asarray(self)[index]


def read(weight: Any) -> Any:
    """Return a `LazyWeight` in NumPy, and any other array as it is."""
    return np.asarray(weight) if isinstance(weight, LazyWeight) else weight


def placeholders(shapes: Shapes, *, stored_in_bfloat16: bool = False) -> Weights:
    """Stand in for weights that come from a checkpoint later, or never."""
    return {
        name: LazyWeight(shape, functools.partial(np.zeros, shape, np.float32), stored_in_bfloat16)
        for name, shape in shapes.items()
    }


def narrowed(weights: Weights, dtype: str) -> Weights:
    """Hold weights that will not train in bfloat16, wherever that changes no score.

    A layer's matrices are rounded to `dtype` before each product anyway. Tables are not.
    """

    def narrow(name: str, weight: Any) -> bool:
        if not isinstance(weight, LazyWeight) or len(weight.shape) != 2 or dtype != "bfloat16":
            return False
        return name.startswith("layers.") or weight.stored_in_bfloat16

    return {
        name: dataclasses.replace(weight, dtype=np.dtype(jnp.bfloat16))
        if narrow(name, weight)
        else weight
        for name, weight in weights.items()
    }


def read_weights(
    files: Sequence[Path],
    config: Mapping[str, Any],
    architecture: Architecture,
    origin: str,
    *,
    steps: bool,
) -> Weights:
    """Find the backbone, and read as much of the head as there is, reduced to a single score.

    `config` is complete. Any tensor that is missing or left over is an error. The head of a token
    classifier is kept only to score `steps`.
    """
    tensors = _tensors(files, architecture, config.get("tie_word_embeddings", False), origin)
    tensors = {n: t for n, t in tensors.items() if not re.fullmatch(architecture.traits.ignored, n)}
    module = _head_module(tensors, config, architecture)
    if module and "score.weight" not in tensors:
        tensors = {re.sub(rf"^{re.escape(module)}\.", "score.", n): t for n, t in tensors.items()}
    labels = [str(name) for _, name in sorted((int(i), n) for i, n in config["id2label"].items())]
    (output,) = _stored_as({"score.weight": ()}, architecture)
    # transformers assumes two labels where a config names none, and an adapter has no config.
    assumed = labels == _UNNAMED or any(file.name == ADAPTER_FILE for file in files)
    if assumed and output in tensors and tensors[output].shape[:1] == (1,):
        labels = labels[:1]
    shapes, head = architecture.backbone_shapes(), architecture.head_shapes(len(labels))
    head |= {"score.bias": (len(labels),)} if module and "score.bias" in tensors else {}
    for start in ("pooler", "score"):
        part = {name: shape for name, shape in head.items() if name.startswith(start)}
        if is_classifier(config) or tensors.keys() & _stored_as(part, architecture).keys():
            shapes |= part
    weights = _fitted(tensors, shapes, architecture, origin)
    weights |= {name: read(weights[name]) for name in head.keys() & weights.keys()}
    if "score.weight" not in weights or (is_token_classifier(config) and not steps):
        return {name: weight for name, weight in weights.items() if not name.startswith("score")}
    if is_openrlhf(config) and config.get("normalize_reward"):
        mean, std = (np.float32(config.get(*key)) for key in [("mean", 0), ("std", 1)])
        weights["score.bias"] = (weights.get("score.bias", np.zeros(1, np.float32)) - mean) / std
        weights["score.weight"] = weights["score.weight"] / std
    if is_token_classifier(config) and labels == _UNNAMED:  # as TRL's PRM trainer leaves them
        labels = list(_LABEL_PAIRS[0])
    return weights if len(labels) == 1 else _with_log_odds(weights, labels, origin)


def _head_module(
    tensors: Mapping[str, Tensor], config: Mapping[str, Any], architecture: Architecture
) -> str | None:
    """Name a decoder's head, which may have a bias, unless it is a sequence classifier's."""
    if is_token_classifier(config):
        return _token_head(architecture)
    modules = ["v_head.summary"]
    if is_openrlhf(config):
        modules += [str(config.get("value_head_prefix")), "value_head"]
    return next((m for m in modules if architecture.causal and f"{m}.weight" in tensors), None)


def _token_head(architecture: Architecture) -> str:
    return "classifier" if architecture.family == "gpt2" else "score"


def _with_log_odds(weights: Weights, labels: Sequence[str], origin: str) -> Weights:
    lower = tuple(label.lower() for label in labels)
    if lower not in _LABEL_PAIRS and lower[::-1] not in _LABEL_PAIRS:
        raise InputError(
            f"{origin}: the head has {len(labels)} labels ({', '.join(labels[:5])}), and it is "
            "not clear which means a correct response. Use a model with one output. For two, name "
            'them "incorrect" and "correct" under id2label in a copy of config.json.'
        )
    log_odds = np.array([[-1], [1]] if lower in _LABEL_PAIRS else [[1], [-1]], np.float32)
    return weights | {name: w @ log_odds for name, w in weights.items() if name.startswith("score")}


def _fitted(
    tensors: Mapping[str, Tensor], shapes: Shapes, architecture: Architecture, origin: str
) -> Weights:
    """Give each of our weights its part of a tensor, and check that this uses every tensor."""
    stored = _stored_as(shapes, architecture)
    for problem, names in [
        ("missing", stored.keys() - tensors.keys()),
        ("unexpected", tensors.keys() - stored.keys()),
    ]:
        if names:
            more = f" and {len(names) - 3} more" if len(names) > 3 else ""
            raise InputError(
                f"{origin}: the weights do not fit config.json: {problem} tensor "
                f"{', '.join(sorted(names)[:3])}{more}."
            )
    weights: Weights = {}
    for stored_name, parts in stored.items():
        tensor = tensors[stored_name]
        *rows, columns = shapes[parts[0]]
        order = -1 if _transposed(parts[0], architecture) else 1
        expected = (*rows, columns * len(parts))[::order]
        if tensor.shape != expected:
            raise InputError(
                f"{origin}: tensor {stored_name} has shape {tensor.shape}, but config.json "
                f"implies {expected}."
            )
        for number, name in enumerate(parts):
            span = slice(number * columns, (number + 1) * columns)
            load = functools.partial(_load, tensor, order < 0, span)
            weights[name] = LazyWeight(shapes[name], load, tensor.dtype == "BF16")
    return weights


def read_lm_head(
    files: Sequence[Path], architecture: Architecture, *, tied: bool, origin: str
) -> Weights:
    """Find a decoder's `[vocabulary, width]` output matrix. If that is its table, return none."""
    tensors = _tensors(files, architecture, tied, origin)
    tensor, table = tensors.get(LM_HEAD), tensors[_table(architecture)]
    if tensor is None or tensor.shape != table.shape:
        raise InputError(
            f"{origin}: there is no tensor {LM_HEAD} of shape {table.shape}, so it is no language "
            "model."
        )
    # As in transformers, a stored head that differs from the table comes before the config's word.
    if tied and (tensor is table or np.array_equal(tensor.load(), table.load())):
        return {}
    return {LM_HEAD: LazyWeight(table.shape, tensor.load, tensor.dtype == "BF16")}


def write_weights(
    weights: Weights, architecture: Architecture, folder: Path, *, per_token: bool = False
) -> None:
    """Write a backbone, and the head that `weights` has, as transformers stores them."""
    prefix = architecture.traits.prefix
    shapes = architecture.backbone_shapes() | architecture.head_shapes(1)
    shapes |= {LM_HEAD: (), "score.bias": ()}
    shapes = {name: shape for name, shape in shapes.items() if name in weights}
    tensors = {}
    for name, parts in _stored_as(shapes, architecture).items():
        tensor = np.concatenate([weights[part] for part in parts], axis=-1)
        tensor = tensor.T if _transposed(parts[0], architecture) else tensor
        in_head = name.startswith(_HEAD_PREFIXES)
        if in_head and per_token:
            name = name.replace("score", _token_head(architecture))
        tensors[name if in_head else prefix + name] = np.ascontiguousarray(tensor)
    save_file(tensors, folder / SINGLE_FILE, metadata={"format": "pt"})


def random_weights(shapes: Shapes, seed: int) -> Weights:
    """Start norms at 1, biases at 0 and matrices at random; the first scores are near 0."""
    generator = np.random.default_rng(seed)
    weights = {}
    for name, shape in shapes.items():
        if len(shape) == 1:
            weights[name] = np.full(shape, name.endswith("weight"), np.float32)
        else:
            spread = 0.1 * shape[0] ** -0.5 if name == "score.weight" else 0.02
            weights[name] = generator.normal(0, spread, shape).astype(np.float32)
    return weights


def _tensors(
    files: Sequence[Path], architecture: Architecture, tied: bool, origin: str
) -> dict[str, Tensor]:
    """List a model's tensors without the family's prefix, and with any adapter merged."""
    family, tensors = architecture.traits, {}
    adapter = {file.name: file for file in files if file.name in (ADAPTER_CONFIG, ADAPTER_FILE)}
    for name, tensor in read_tensors((f for f in files if f.name not in adapter), origin).items():
        # The first BERT checkpoints use TensorFlow's names for a norm's weights.
        name = name.replace("Norm.gamma", "Norm.weight").replace("Norm.beta", "Norm.bias")
        tensors[name.removeprefix(family.prefix)] = tensor
    # An adapter changes the table and the output matrix separately, even if they were tied.
    if tied and architecture.causal and _table(architecture) in tensors:
        tensors.setdefault(LM_HEAD, tensors[_table(architecture)])
    if adapter:
        config = AdapterConfig.read(adapter[ADAPTER_CONFIG], origin)
        tensors = with_adapter(
            tensors, read_tensors(adapter.values(), origin), config, family, origin
        )
    for name, (_, dtype, _) in tensors.items():
        if dtype not in ("BF16", "F16", "F32", "F64") and not re.fullmatch(family.ignored, name):
            raise InputError(
                f"{origin}: tensor {name} holds {dtype}. Quantised weights are not supported."
            )
    return tensors


def _table(architecture: Architecture) -> str:
    return f"{architecture.traits.names['tokens']}.weight"


def _load(tensor: Tensor, transposed: bool, columns: slice) -> NDArray[Any]:
    array = tensor.load()
    return (array.T if transposed else array)[..., columns]


def _stored_as(shapes: Mapping[str, Any], architecture: Architecture) -> dict[str, list[str]]:
    """Group our names by the tensor of a checkpoint that holds them."""
    names = architecture.traits.names
    stored: dict[str, list[str]] = {}
    for name in shapes:
        stored_name = ".".join(names.get(part, part) for part in name.split("."))
        stored.setdefault(stored_name, []).append(name)
    return stored


def _transposed(name: str, architecture: Architecture) -> bool:
    """PyTorch's linear layers store `[outputs, inputs]`; tables and GPT-2's layers do not."""
    module = name.split(".")[0]
    return module in ("pooler", "score") or (module == "layers" and architecture.family != "gpt2")
