"""Merges a LoRA adapter that PEFT has saved into the tensors of its base model."""

import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pydantic
from numpy.typing import NDArray

from rocjax.support.errors import InputError
from rocjax.support.files import read_json
from rocjax.verifiers.transformer.pretrained.families import Family
from rocjax.verifiers.transformer.pretrained.tensors import Tensor

# Options that only guide training, or of which the stored tensors say all.
_WITHOUT_EFFECT = re.compile(
    "auto_mapping|bias|eva_config|exclude_modules|fan_in_fan_out|inference_mode|layers_pattern|"
    "layers_to_transform|lora_dropout|lora_dtype|lorap_.*|megatron_core|modules_to_save|"
    "peft_version|qalora_group_size|runtime_config|target_modules|use_dora"
)
_FACTOR = re.compile(r"(.+)\.lora_(A\.weight|embedding_A)")


class AdapterConfig(pydantic.BaseModel, extra="allow", allow_inf_nan=False):
    """What `adapter_config.json` says, with PEFT's defaults."""

    peft_type: Literal["LORA"]
    task_type: Literal["SEQ_CLS", "TOKEN_CLS", "CAUSAL_LM", "FEATURE_EXTRACTION"] | None = None
    base_model_name_or_path: str | None = None
    revision: str | None = None
    r: pydantic.PositiveInt = 8
    lora_alpha: float = 8
    rank_pattern: dict[re.Pattern[str], pydantic.PositiveInt] | None = None
    alpha_pattern: dict[re.Pattern[str], float] | None = None
    use_rslora: bool = False
    # The other starts, such as PiSSA, also change the base model's weights.
    init_lora_weights: Literal[True, False, "gaussian", "eva", "orthogonal"] = True

    @classmethod
    def read(cls, path: Path, origin: str) -> Self:
        """Read the file, and refuse every option that is not implemented."""
        stored = read_json(path)
        try:
            config = cls.model_validate(stored)
            extra = (config.model_extra or {}).items()
            refused = [
                name for name, value in extra if value and not _WITHOUT_EFFECT.fullmatch(name)
            ]
        except pydantic.ValidationError as error:
            refused = [str(name) for name in error.errors()[0]["loc"][:1]] or ["peft_type"]
        if refused:
            value = stored.get(refused[0]) if isinstance(stored, dict) else None
            raise InputError(
                f"{origin}: {path.name} sets {refused[0]} to {value!r}, which is not supported. "
                "Merge the adapter with PEFT's merge_and_unload, and give the merged model."
            )
        return config

    def rank_and_scale(self, module: str) -> tuple[int, float]:
        """Return the rank of a module's update, and the factor with which it is added."""

        def matched(patterns: Mapping[re.Pattern[str], Any] | None, default: Any) -> Any:
            for key, value in (patterns or {}).items():
                if re.fullmatch(rf"(.*\.)?({key.pattern})", module):
                    return value
            return default

        rank, alpha = (
            matched(self.rank_pattern, self.r),
            matched(self.alpha_pattern, self.lora_alpha),
        )
        return rank, alpha / (rank**0.5 if self.use_rslora else rank)


def with_adapter(
    base: Mapping[str, Tensor],
    adapter: Mapping[str, Tensor],
    config: AdapterConfig,
    family: Family,
    origin: str,
) -> dict[str, Tensor]:
    """Return the adapted model's tensors. Their names, as those of `base`, have no family prefix.

    A tensor that is no part of an update, such as a trained head, replaces that of the base.
    """
    stored = {
        name.removeprefix("base_model.model.").replace(".base_layer.", "."): tensor
        for name, tensor in adapter.items()
    }
    tensors = {**base, **{name.removeprefix(family.prefix): t for name, t in stored.items()}}
    factors = [match for name in stored if (match := _FACTOR.fullmatch(name))]
    if not factors:
        raise InputError(f"{origin}: the adapter has no LoRA weights. Its trainer saved it empty.")
    for module, first in (match.groups() for match in factors):
        name = module.removeprefix(family.prefix)
        down = tensors.pop(f"{name}.lora_{first}")
        up = tensors.pop(f"{name}.lora_{first.replace('A', 'B')}", None)
        magnitude = tensors.pop(f"{name}.lora_magnitude_vector", None)
        if (weight := tensors.get(f"{name}.weight")) is None:
            raise InputError(f"{origin}: the adapter updates {module}, which its base model lacks.")
        # Tables and GPT-2's layers are stored as `[inputs, outputs]`.
        order = -1 if first == "embedding_A" or name.startswith("h.") else 1
        shape, (rank, scale) = weight.shape[::order], config.rank_and_scale(module)
        if up is None or (down.shape, up.shape) != ((rank, *shape[1:]), (*shape[:1], rank)):
            raise InputError(
                f"{origin}: the adapter's update of {module} does not fit its rank, {rank}, and "
                f"the base model's matrix, {shape}."
            )
        load = functools.partial(_merged, weight, down, up, magnitude, scale, order < 0)
        dtype = "F32" if weight.dtype in ("BF16", "F16") else weight.dtype
        tensors[f"{name}.weight"] = Tensor(weight.shape, dtype, load)
    return tensors


def _merged(
    weight: Tensor, down: Tensor, up: Tensor, magnitude: Tensor | None, scale: float, flipped: bool
) -> NDArray[np.float32]:
    matrix, a, b = (tensor.load().astype(np.float32) for tensor in (weight, down, up))
    matrix = (matrix.T if flipped else matrix) + scale * b @ a
    if magnitude is not None:  # DoRA learns the length of each output's weights separately.
        matrix *= (magnitude.load().astype(np.float32) / np.linalg.norm(matrix, axis=1))[:, None]
    return matrix.T if flipped else matrix
