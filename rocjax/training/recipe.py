"""The best recipe that we know for a transformer. docs/training.md gives the reasons for it.

It fills in only what a config leaves at None. A run stores the result, and never asks again.
"""

import math
from typing import Any, NamedTuple, Self

from rocjax.support.devices.mesh import compute_capability
from rocjax.training.runs.config import Config, head_names, target_of, uses_log_ratio, with_defaults
from rocjax.training.start import initial_run
from rocjax.verifiers.build import stored_architecture
from rocjax.verifiers.options import kind_of
from rocjax.verifiers.transformer.architecture import Architecture
from rocjax.verifiers.transformer.options import LIKELIHOOD_READOUTS, scores_likelihood

_SMALLEST_BATCH, _LARGEST_BATCH, _MEASURED_BATCH = 6, 64, 48  # pools
_STEPS_IN_AN_EPOCH = 200
_FEWEST_VAL_QUERIES = 32


class Hardware(NamedTuple):
    """What the recipe needs to know of the devices."""

    accelerator: bool
    bfloat16: bool

    @classmethod
    def of(cls, device: Any) -> Self:
        # NVIDIA's cards multiply in bfloat16 from compute capability 8.0 on.
        accelerator, major = device.platform != "cpu", compute_capability(device)
        return cls(accelerator, accelerator and (major is None or major >= 8))


def with_recipe(config: Config, queries: int, hardware: Hardware, *, download: bool) -> Config:
    """Choose the settings for so many training queries. The config must name its target.

    Without `download`, a model of the Hub is judged by its small files alone.
    """
    kind = kind_of(config)
    if config.model is None or not kind.transformer:
        return config
    architecture, trained_readout = _starting_point(config, download)
    config = _fill(config, readout=_readout(config, architecture, trained_readout))
    config = _fill(config, dtype="bfloat16" if hardware.bfloat16 else "float32")
    if scores_likelihood(config) and not uses_log_ratio(config):  # DPO is defined on the sum.
        config = _fill(config, likelihood="mean")
    if not kind.tuned:
        return config

    chooses_warmup = config.lm_warmup is None
    config = _with_first_stage(config, trained_readout)
    config = _with_length(config, queries, hardware)
    if architecture is None:
        return config
    rate = _learning_rate(config, architecture)
    if config.lm_warmup and chooses_warmup:
        # A ranking loss has far noisier gradients than the next-token loss.
        calmer = rate * min(1, math.sqrt((config.batch_size or 1) / _MEASURED_BATCH))
        config = _fill(config, lm_learning_rate=config.learning_rate or 2 * rate)
        rate = _rounded(calmer)
    config = _fill(config, learning_rate=2 * rate if config.objective == "lm" else rate)
    return _with_validation(config, hardware)


def _fill(config: Config, **defaults: Any) -> Config:
    return with_defaults(config, defaults)


def _starting_point(config: Config, download: bool) -> tuple[Architecture | None, str | None]:
    """The architecture of a pretrained model, and the readout that it has been trained with."""
    if not kind_of(config).pretrained:
        return None, config.readout if config.init else None
    if run := initial_run(config):
        return stored_architecture(run.folder / "verifier"), config.readout
    from rocjax.verifiers.transformer.model_folder import find_model  # slow to import

    found = find_model(str(config.model), config.revision, weights=download)
    return found.architecture, found.readout


def _readout(config: Config, architecture: Architecture | None, trained: str | None) -> str:
    kind = kind_of(config)
    if kind.tuned and (config.objective == "steps" or config.step_weight or trained == "steps"):
        return "steps"
    if uses_log_ratio(config):
        return "likelihood"
    # The form grpo is for TRL, which takes only a head as its reward model.
    needs_head = kind.name == "probe" or config.text_form == "grpo" or trained in ("head", "steps")
    if needs_head or architecture is None or not architecture.causal:
        return "head"
    # Where the next-token loss cannot teach the likelihood, a head learns beside it. Several
    # objectives need a head each too, or they would all rank alike.
    if not (kind.tuned and _has_labels(config)) or len(head_names(config)) > 1:
        return "hybrid"
    return trained or "likelihood"


def _has_labels(config: Config) -> bool:
    return not target_of(config).graded or config.reward_threshold is not None


def _with_first_stage(config: Config, trained_readout: str | None) -> Config:
    """A likelihood starts on the next-token loss, and any other new score on the anchor."""
    if config.objective == "lm":
        return config
    readouts = {config.readout, trained_readout}
    is_new = len(readouts) > 1 and readouts != set(LIKELIHOOD_READOUTS)
    if scores_likelihood(config) and _has_labels(config) and not uses_log_ratio(config):
        config = _fill(config, lm_weight=0.3, lm_warmup=0.5 if is_new else 0.0)
        if config.lm_warmup or not is_new:
            return _fill(config, warm_start=0.0)
    return _fill(config, warm_start=0.5 if is_new else 0.1)


def _with_length(config: Config, queries: int, hardware: Hardware) -> Config:
    """One epoch, and another if there is a first stage. More do not help on few queries."""
    batch_size = min(max(queries // _STEPS_IN_AN_EPOCH, _SMALLEST_BATCH), _LARGEST_BATCH)
    if config.max_seconds and not hardware.accelerator:
        batch_size = _SMALLEST_BATCH  # so that the time holds more than a few steps
    batch_size = config.batch_size or batch_size
    epochs = 2 if config.lm_warmup or (config.warm_start or 0) >= 0.5 else 1
    steps = 4 * math.ceil(epochs * queries / batch_size / 4)  # A stage ends at a validation.
    fewest = 40 if kind_of(config).pretrained else 200
    return _fill(config, batch_size=batch_size, steps=max(steps, fewest))


def _learning_rate(config: Config, architecture: Architecture) -> float:
    """1e-4 suits SmolLM2-135M and MiniLM. Larger models get less, as is usual in fine-tuning."""
    measured_weights = 1e8 if architecture.causal else 1e7  # in the layers of those two
    rate = 1e-4 * min(1, measured_weights / (architecture.layers * architecture.layer_size)) ** 0.75
    return _rounded(max(5 * rate, 1e-4) if config.tuning == "lora" else rate)


def _rounded(rate: float) -> float:
    return float(f"{rate:.0e}")


def _with_validation(config: Config, hardware: Hardware) -> Config:
    """Validate on a quarter as many pools as training reads. Each costs about a third as much."""
    assert config.steps and config.batch_size
    pools_read = config.steps * config.batch_size
    # Few validation queries can tell the two stages apart, but would pick among more by chance.
    validations = 2 if config.lm_warmup and pools_read < 5000 else 4
    eval_every = config.eval_every or min(math.ceil(config.steps / validations), 500)
    val_queries = pools_read // (4 * (1 + math.ceil(config.steps / eval_every)))
    if config.max_seconds and not hardware.accelerator:
        val_queries = min(val_queries, int(config.max_seconds / 30))  # A pool takes a second or so.
    return _fill(config, eval_every=eval_every, val_queries=max(val_queries, _FEWEST_VAL_QUERIES))
