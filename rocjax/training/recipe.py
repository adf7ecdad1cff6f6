"""The defaults that suit a model, the data and the devices. docs/training.md gives the reasons.

`with_recipe` chooses for a transformer, `resolve` for the rest, and `with_bounded_step` for large
pools. They fill in only what a config leaves at None. A run stores the result for good.
"""

import dataclasses
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from rocjax.pools.pool import Pool
from rocjax.pools.targets import Target
from rocjax.support.devices.mesh import compute_capability
from rocjax.support.errors import InputError
from rocjax.training.config import (
    Config,
    ResolvedConfig,
    check_paths,
    head_names,
    target_of,
    uses_log_ratio,
    with_defaults,
)
from rocjax.training.loss import Loss, parse_budget
from rocjax.training.migrations import WITHOUT_RECIPE
from rocjax.training.objectives import Objectives, objective_kind
from rocjax.training.start import initial_run
from rocjax.training.supervision import has_step_label
from rocjax.verifiers.build import stored_architecture
from rocjax.verifiers.options import CUSTOM, Kind, kind_of
from rocjax.verifiers.transformer.options import (
    LIKELIHOOD_READOUTS,
    TransformerOptions,
    language_model_setting,
    scores_likelihood,
    trains_next_token,
)
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.readout_kinds import READOUTS

log = logging.getLogger(__name__)

_DEFAULTS: dict[str, dict[str, Any]] = {
    "linear": {"steps": 300, "batch_size": 32, "learning_rate": 0.1, "hidden": 0},
    "mlp": {"steps": 800, "batch_size": 32, "learning_rate": 0.02, "hidden": 32}
    # An mlp may learn the true chance of being correct, which no budget objective improves on. Its
    # warm start is long enough for that, so that validation can keep it.
    | {"warm_start": 0.33},
    "ngram": {"steps": 300, "batch_size": 32, "learning_rate": 0.04, "hidden": 0},
    "frozen": {"steps": 300, "batch_size": 32, "learning_rate": 0.01},
    "probe": {"steps": 150, "batch_size": 32, "learning_rate": 0.03},
    # A tuned transformer gets `with_recipe` first. Sweeps that began without it use these.
    "tiny": {"steps": 200, "batch_size": 4, "learning_rate": 1e-3},
    "lora": {"steps": 500, "batch_size": 4, "learning_rate": 2e-4},
    "full": {"steps": 500, "batch_size": 4, "learning_rate": 2e-5},
    CUSTOM: {"steps": 300, "batch_size": 32, "learning_rate": 0.01},
}
_EPOCHS = 4  # the least for which a fast model trains by default
_LARGEST_WHOLE_POOL = 1024
_PAIR_SIZE = 256
_RESPONSES_PER_DRAW = 2  # a step takes at least this many times the N that it trains for
_SMALLEST_BATCH, _LARGEST_BATCH, _MEASURED_BATCH = 6, 64, 48  # pools
_STEPS_IN_AN_EPOCH = 200
_FEWEST_VAL_QUERIES = 32
_FEW_QUERIES = 1000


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
    config = with_defaults(config, readout=_readout(config, architecture, trained_readout))
    config = with_defaults(config, dtype="bfloat16" if hardware.bfloat16 else "float32")
    if scores_likelihood(config) and not uses_log_ratio(config):  # DPO is defined on the sum.
        config = with_defaults(config, likelihood="mean")
    if not kind.tuned:
        return config

    is_brief = config.max_seconds and not hardware.accelerator and queries <= _FEW_QUERIES
    if is_brief and kind.pretrained and config.readout == "likelihood":
        config = with_defaults(config, tuning="lora")  # It beat full tuning there.
    chooses_warmup = config.lm_warmup is None
    config = _with_first_stage(config, trained_readout)
    config = _with_length(config, queries, hardware)
    if architecture is None:
        return config
    rate = _learning_rate(config, architecture)
    if config.lm_warmup and chooses_warmup:
        # A ranking loss has far noisier gradients than the next-token loss.
        calmer = rate * min(1, math.sqrt((config.batch_size or 1) / _MEASURED_BATCH))
        config = with_defaults(config, lm_learning_rate=config.learning_rate or 2 * rate)
        rate = _rounded(calmer)
    config = with_defaults(config, learning_rate=2 * rate if config.objective == "lm" else rate)
    return _with_validation(config, hardware)


def _starting_point(config: Config, download: bool) -> tuple[Architecture | None, str | None]:
    """The architecture of a pretrained model, and the readout that it has been trained with."""
    if not kind_of(config).pretrained:
        return None, config.readout if config.init else None
    if run := initial_run(config):
        return stored_architecture(run.folder / "verifier"), config.readout
    from rocjax.verifiers.transformer.pretrained.model_folder import find_model  # slow to import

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
        config = with_defaults(config, lm_weight=0.3, lm_warmup=0.5 if is_new else 0.0)
        if config.lm_warmup or not is_new:
            return with_defaults(config, warm_start=0.0)
    return with_defaults(config, warm_start=0.5 if is_new else 0.1)


def _with_length(config: Config, queries: int, hardware: Hardware) -> Config:
    """One epoch, and another if there is a first stage. More do not help on few queries."""
    batch_size = min(max(queries // _STEPS_IN_AN_EPOCH, _SMALLEST_BATCH), _LARGEST_BATCH)
    if config.max_seconds and not hardware.accelerator:
        batch_size = _SMALLEST_BATCH  # so that the time holds more than a few steps
    batch_size = config.batch_size or batch_size
    epochs = 2 if config.lm_warmup or (config.warm_start or 0) >= 0.5 else 1
    steps = 4 * math.ceil(epochs * queries / batch_size / 4)  # A stage ends at a validation.
    fewest = 40 if kind_of(config).pretrained else 200
    return with_defaults(config, batch_size=batch_size, steps=max(steps, fewest))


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
    return with_defaults(
        config, eval_every=eval_every, val_queries=max(val_queries, _FEWEST_VAL_QUERIES)
    )


def resolve(config: Config, pools: Sequence[Pool]) -> ResolvedConfig:
    """Fill in what is still unset, from the kind of model and the data, and check the whole."""
    check_paths(config)
    has_text = pools[0].responses is not None and not config.columns
    model, target = (
        config.model or ("ngram" if has_text else "linear"),
        Target.of(pools, config.target_from),
    )
    # Labels stay None, as they are in the runs of earlier releases.
    name = None if target.kind == "labels" else target.name
    config = dataclasses.replace(config, model=model, target_from=name)
    config = with_defaults(config, **WITHOUT_RECIPE)
    kind = kind_of(config)
    _warn_of_idle_settings(config, kind, target)
    config = _with_loss_weights(_with_columns(config, kind, pools[0], target), pools, target)
    _check_language_model(config, kind)

    defaults = {"warm_start": 0.1} | _DEFAULTS[kind.name]
    if not kind.tuned:
        batch_size = config.batch_size or defaults["batch_size"]
        defaults["steps"] = max(defaults["steps"], _EPOCHS * len(pools) // batch_size)
    defaults["eval_every"] = math.ceil(
        (config.steps or defaults["steps"]) / (5 if kind.tuned else 10)
    )
    return ResolvedConfig(**vars(with_defaults(config, **defaults)))


def _warn_of_idle_settings(config: Config, kind: Kind, target: Target) -> None:
    if config.reward_threshold is not None and not target.graded:
        log.warning("reward_threshold is a setting of graded targets: %s ignores it.", target.name)
    if not kind.transformer and config.model != CUSTOM:
        for name, default in vars(TransformerOptions()).items():
            # Every run stores a size for its micro-batches, whatever its model.
            if getattr(config, name) != default and name != "micro_batch_tokens":
                log.warning("%s is a setting of transformers: %s ignores it.", name, config.model)
    if config.hidden and kind.transformer and kind.name != "probe":
        log.warning("hidden is a setting of mlp, ngram and a probe: %s ignores it.", config.model)
    if config.dropout and kind.name == "frozen":
        log.warning("A frozen model computes its features once, so it ignores dropout.")


def _with_columns(config: Config, kind: Kind, pool: Pool, target: Target) -> Config:
    if target.column in (config.columns or ()):
        raise InputError(
            f"The score column {target.column!r} is the target, so the verifier cannot also read "
            "it. Take it out of columns."
        )
    if not kind.dense:
        if config.columns and kind.name != "probe":
            raise InputError(
                f"Only linear, mlp and a probe read score columns, but the model is {config.model}."
            )
        return config
    if config.hidden is not None and bool(config.hidden) != (config.model == "mlp"):
        raise InputError(
            f"hidden is {config.hidden}, but linear has no hidden units and mlp needs some."
        )
    return dataclasses.replace(config, columns=config.columns or _default_columns(pool, target))


def _default_columns(pool: Pool, target: Target) -> tuple[str, ...]:
    if pool.features is not None:
        return ()
    if not (columns := tuple(name for name in pool.scores if name != target.column)):
        beside = " beside the target" if pool.scores else ""
        raise InputError(
            f"{pool.origin}: linear and mlp read features or score columns, and there are "
            f"none{beside}. For text, choose ngram, tiny or a pretrained model."
        )
    log.warning("There are no features, so the verifier reads: %s.", ", ".join(columns))
    return columns


def _with_loss_weights(config: Config, pools: Sequence[Pool], target: Target) -> Config:
    """A setting that makes no difference stays None, as it is in the runs of earlier releases."""
    for name in (names := head_names(config)):
        if (kind := objective_kind(name)) and kind.weight:
            if len(names) > 1:
                raise InputError(
                    f"{name} trains no head of its own. Beside an objective, set {kind.weight}."
                )
            weight: dict[str, Any] = {kind.weight: getattr(config, kind.weight) or 1}
            config = dataclasses.replace(config, **weight)
    if config.step_weight is None and config.readout == "steps" and not target.is_proxy:
        config = with_defaults(config, step_weight=float(any(map(has_step_label, pools))))
    if not scores_likelihood(config):
        return config
    # A mean spreads far less than a sum. A tenth is the usual β of DPO.
    scale = 10 if config.likelihood == "mean" else 1
    return with_defaults(config, likelihood_scale=scale / 10 if uses_log_ratio(config) else scale)


def _check_language_model(config: Config, kind: Kind) -> None:
    """Refuse the settings that this kind of model would have to ignore."""
    setting = language_model_setting(config)
    if kind.name == CUSTOM and config.readout == "head":
        return  # Its auxiliary outputs decide.
    if setting and not (kind.tuned or kind.name == "frozen"):
        model = "a probe" if kind.name == "probe" else config.model
        raise InputError(
            f"{setting} needs a decoder, but the model is {model}. Choose tiny, or a pretrained "
            "one such as HuggingFaceTB/SmolLM2-135M-Instruct."
        )
    if uses_log_ratio(config) and not scores_likelihood(config):
        raise InputError(
            "dpo and log_ratio compare a decoder's likelihood with the starting model's, but the "
            f"readout is {config.readout}. Add --readout likelihood."
        )
    readout = READOUTS[str(config.readout)]
    has_weights = readout.vector or readout.likelihood
    moves = trains_next_token(config) or uses_log_ratio(config) or not has_weights
    if kind.name == "frozen" and moves:
        raise InputError(
            "A frozen model's token probabilities cannot change, so the next-token loss, the "
            "log-ratio and a readout without weights, such as verdict, have nothing to train. Use "
            "--tuning lora or full."
        )


def with_bounded_step(
    config: ResolvedConfig, widest: int, objectives: Objectives | None = None
) -> ResolvedConfig:
    """Fill in `pool_size` and `pair_size`, if the largest training pool is too large without."""
    if min(widest, config.pool_size or widest) <= _LARGEST_WHOLE_POOL:
        return config
    drawn, paired = [_LARGEST_WHOLE_POOL], [_PAIR_SIZE]
    for head in Loss.of(config, objectives).heads:
        if head.aim:
            aim = parse_budget(head.aim)
            size = _RESPONSES_PER_DRAW * math.ceil(aim.cap or max(aim.costs))
            (paired if head.kind.pairwise else drawn).append(size)
    return dataclasses.replace(
        config,
        pool_size=config.pool_size or max(drawn),
        pair_size=config.pair_size or min(max(paired), _LARGEST_WHOLE_POOL),
    )
