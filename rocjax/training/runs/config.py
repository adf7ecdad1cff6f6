"""Everything that decides a run, with the defaults of each kind of model. Imports no JAX."""

import dataclasses
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from rocjax.pools.pool import Pool
from rocjax.pools.targets import TARGET_HELP, Target
from rocjax.support.errors import InputError
from rocjax.support.files import PathLike
from rocjax.support.settings import Automatic, from_mapping, option, read_mapping
from rocjax.support.urls import local_path
from rocjax.training.objectives import ANCHORS, EXAMPLES, OBJECTIVES, ObjectiveKind, objective_kind
from rocjax.verifiers.options import CUSTOM, Kind, VerifierOptions, kind_of
from rocjax.verifiers.transformer.options import (
    TransformerOptions,
    language_model_setting,
    scores_likelihood,
    trains_next_token,
)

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
    # A tuned transformer gets `training/recipe.py` first. Sweeps that began without it use these.
    "tiny": {"steps": 200, "batch_size": 4, "learning_rate": 1e-3},
    "lora": {"steps": 500, "batch_size": 4, "learning_rate": 2e-4},
    "full": {"steps": 500, "batch_size": 4, "learning_rate": 2e-5},
    CUSTOM: {"steps": 300, "batch_size": 32, "learning_rate": 0.01},
}
_EPOCHS = 4  # the least for which a fast model trains by default
_TRANSFORMER_FIELDS = {field.name: field for field in dataclasses.fields(TransformerOptions)}

WITHOUT_RECIPE: dict[str, Any] = {
    name: _TRANSFORMER_FIELDS[name].default
    for name in ("readout", "likelihood", "lm_weight", "lm_warmup", "dtype")
}
"""What these are if no recipe chooses them. Stored runs and sweeps rely on these values."""


def _left_to_recipe(name: str) -> Any:
    return dataclasses.field(default=None, metadata=_TRANSFORMER_FIELDS[name].metadata)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config(VerifierOptions):
    """The settings of a run. Each is a key of a config file and a flag of `rocjax train`.

    A setting left at None takes a default that suits the model and the data.
    """

    readout: str | None = _left_to_recipe("readout")  # type: ignore[assignment]
    likelihood: str | None = _left_to_recipe("likelihood")  # type: ignore[assignment]
    lm_weight: float | None = _left_to_recipe("lm_weight")  # type: ignore[assignment]
    lm_warmup: float | None = _left_to_recipe("lm_warmup")  # type: ignore[assignment]
    dtype: str | None = _left_to_recipe("dtype")  # type: ignore[assignment]
    objective: str = option(
        "bon:16",
        ", ".join(f"{name} ({text})" for name, text in EXAMPLES.items())
        + "; several, joined by commas, train a head each",
    )
    target_from: str | None = option(None, TARGET_HELP)
    reward_threshold: float | None = option(
        None,
        "a reward of at least this counts as correct, for what needs labels: "
        + ", ".join(name for name, kind in OBJECTIVES.items() if kind.needs_labels)
        + " and the next-token loss",
    )
    step_weight: float | None = option(
        None,
        "weight of the step labels' loss (default: 1 with the steps readout if the pools have step "
        "labels and the target is labels or rewards, and otherwise 0)",
        least=0,
    )
    log_ratio: bool = option(
        False, "the objective sees the likelihood's log-ratio to the starting model, as dpo does"
    )
    replace: bool = option(True, "a bon objective draws its N responses with replacement")
    select: str | None = option(
        None,
        "the budget whose validation accuracy or reward picks the checkpoint "
        "(default: the objective's own, and bon:2-64 for a baseline that has none)",
    )
    seed: int = option(0, "seeds the split, the weights and the batches", least=0, below=2**31)
    steps: int | None = option(None, "number of updates (default: by model and data)", least=1)
    max_seconds: float | None = option(
        None,
        "stop after this much training, validations aside; the schedules then follow whichever of "
        "the time and the steps is further along",
        above=0,
    )
    batch_size: int | None = option(
        None, "pools in each step (default: by model and data)", least=1
    )
    pool_size: int | None = option(
        None,
        "most responses that a step draws from a pool (default: all, and of a pool with over "
        "1,024, that many or twice the objective's N)",
        least=2,
    )
    pair_size: int | None = option(
        None,
        "a pairwise loss forms its pairs within random groups of this many responses "
        "(default: the whole pool, and 256 if a pool has over 1,024)",
        least=2,
    )
    learning_rate: float | None = option(
        None, "AdamW's peak learning rate (default: by model)", above=0
    )
    lm_learning_rate: float | None = option(
        None,
        "gives the next-token warm-up a schedule of its own, with this peak (default: by model; "
        "if lm_warmup is given, one schedule spans the run)",
        above=0,
    )
    weight_decay: float = option(0.0, "AdamW's weight decay", least=0)
    adam_epsilon: float = option(1e-8, "AdamW's epsilon", above=0)
    temperature: float = option(1.0, "scale of the noise that smooths the ROC curve", above=0)
    final_temperature: float | None = option(
        None, "temperature at the last step, approached geometrically (default: constant)", above=0
    )
    logarithm: bool = option(False, "minimise −log(accuracy + 0.02) instead of −accuracy")
    anchor: str = option(
        "bt",
        "the baseline loss of the warm start and the anchor",
        choices=ANCHORS,
    )
    anchor_weight: float = option(
        0.25, "the anchor's weight beside a budget objective is this over its cost", least=0
    )
    warm_start: float | None = option(
        None,
        "share of the steps that train on the anchor alone (default: 0.5 for a tuned "
        "transformer's new head, 0 with the next-token loss, 0.33 for mlp, and otherwise 0.1)",
        least=0,
        below=1,
    )
    val_share: float = option(
        0.15, "share of the queries held out when there are no validation pools", above=0, below=1
    )
    val_queries: int | None = option(
        None,
        "validate on at most this many of the validation pools (default: all, and in tuning a "
        "pretrained model as many as take a small share of the time)",
        least=1,
    )
    keep_shared_queries: bool = option(
        False, "also validate on queries that are in the training data, which flatters the verifier"
    )
    eval_every: int | None = option(
        None, "steps between validations, each with a checkpoint (default: by model)", least=1
    )
    eval_seconds: float | None = option(
        None, "also validate after each such span of training time", above=0
    )
    init: str | None = option(None, "start from the best weights of this run, with its verifier")
    activation_gb: float | None = option(
        None,
        "memory on each device for activations; what does not fit goes forward twice "
        "(default: 3/4 of what the weights and optimiser leave, and 1/4 on a CPU)",
        least=0,
    )
    kept_micro_batches: int = option(
        0, "micro-batches whose activations are kept even beyond activation_gb", least=0
    )
    backward_share: float = option(
        1.0, "share of the responses sampled for an unbiased backward pass", above=0, most=1
    )
    shards: int = option(
        Automatic(1),
        "devices over which each large parameter is split; unless it is given, training takes "
        "more where the model needs them",
        least=1,
    )
    gather: str | None = option(
        None,
        "the split weights that each device gathers once a step: all, trained or none; the others "
        "are gathered for each micro-batch (default: as many as fit)",
        choices=("all", "trained", "none"),
    )
    tensorboard: bool = option(False, "also log to TensorBoard, in RUN/tensorboard")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.backward_share < 1 and self.dropout:
            raise InputError(
                "backward_share below 1 needs dropout 0: the sampled responses are packed anew, "
                "so their dropout would differ from that of the forward pass."
            )

    @classmethod
    def load(cls, path: PathLike, **overrides: Any) -> Self:
        """Read a TOML, YAML or JSON file of settings.

        Args:
            path: The file, whose suffix gives its format.
            **overrides: Settings that replace those of the file.

        Returns:
            The settings. Those that are not given have their defaults.
        """
        return dataclasses.replace(from_mapping(cls, read_mapping(path), path), **overrides)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ResolvedConfig(Config):
    """A config with the defaults of its model and data filled in: what the training loop reads."""

    model: str = dataclasses.field()
    readout: str = dataclasses.field()
    likelihood: str = dataclasses.field()
    lm_weight: float = dataclasses.field()
    lm_warmup: float = dataclasses.field()
    dtype: str = dataclasses.field()
    steps: int = dataclasses.field()
    batch_size: int = dataclasses.field()
    learning_rate: float = dataclasses.field()
    warm_start: float = dataclasses.field()
    eval_every: int = dataclasses.field()


def check_paths(config: Config) -> None:
    """Refuse URLs before training. `Config` allows them, because a stored run may hold one."""
    for name in ("model", "cache_dir"):
        local_path(getattr(config, name) or "", name)


def resolve(config: Config, pools: Sequence[Pool]) -> ResolvedConfig:
    """Fill in what is still unset, from the kind of model and the data, and check the whole."""
    check_paths(config)
    config = with_defaults(config, WITHOUT_RECIPE)
    first = pools[0]
    has_text = first.responses is not None and not config.columns
    model = config.model or ("ngram" if has_text else "linear")
    kind = kind_of(dataclasses.replace(config, model=model))
    defaults: dict[str, Any] = {"warm_start": 0.1} | _DEFAULTS[kind.name]
    filled = {key: value for key, value in defaults.items() if getattr(config, key) is None}
    filled["model"] = model
    target = Target.of(pools, config.target_from)
    filled |= _target_defaults(config, target, pools)
    if kind.dense:
        filled["columns"] = config.columns or _default_columns(first, target)
        if config.hidden is not None and bool(config.hidden) != (model == "mlp"):
            raise InputError(
                f"hidden is {config.hidden}, but linear has no hidden units and mlp needs some."
            )
    elif config.columns and kind.name != "probe":
        raise InputError(
            f"Only linear, mlp and a probe read score columns, but the model is {model}."
        )
    if target.column in (config.columns or ()):
        raise InputError(
            f"The score column {target.column!r} is the target, so the verifier cannot also read "
            "it. Take it out of columns."
        )
    filled |= _language_model_defaults(config)
    _check_language_model(dataclasses.replace(config, **filled), kind)
    if not kind.transformer and model != CUSTOM:
        for field in _TRANSFORMER_FIELDS.values():
            if getattr(config, field.name) != field.default:
                log.warning("%s is a setting of transformers: %s ignores it.", field.name, model)
    if config.hidden and kind.transformer and kind.name != "probe":
        log.warning("hidden is a setting of mlp, ngram and a probe: %s ignores it.", model)
    if config.dropout and kind.name == "frozen":
        log.warning("A frozen model computes its features once, so it ignores dropout.")
    if config.steps is None and not kind.tuned:
        batch_size = config.batch_size or filled["batch_size"]
        filled["steps"] = max(filled["steps"], _EPOCHS * len(pools) // batch_size)
    if config.eval_every is None:
        steps = config.steps or filled["steps"]
        filled["eval_every"] = -(-steps // (5 if kind.tuned else 10))
    return ResolvedConfig(**vars(config) | filled)


def with_defaults(config: Config, defaults: Mapping[str, Any]) -> Config:
    """Give these values to the settings that are None."""
    unset = {name: value for name, value in defaults.items() if getattr(config, name) is None}
    return dataclasses.replace(config, **unset)


def target_of(config: Config) -> Target:
    """The target of a resolved config. One that names none has labels."""
    return Target.of((), config.target_from)


def _target_defaults(config: Config, target: Target, pools: Sequence[Pool]) -> dict[str, Any]:
    """A setting that makes no difference stays None, as it is in the runs of earlier releases."""
    filled: dict[str, Any] = {"target_from": None if target.kind == "labels" else target.name}
    if config.reward_threshold is not None and not target.graded:
        log.warning("reward_threshold is a setting of graded targets: %s ignores it.", target.name)
    names = head_names(config)
    if "steps" in names and len(names) > 1:
        raise InputError("steps trains no head of its own. Beside an objective, set step_weight.")
    if "steps" in names and not config.step_weight:
        filled["step_weight"] = 1.0
    elif config.step_weight is None and config.readout == "steps" and not target.is_proxy:
        filled["step_weight"] = float(any(map(has_step_label, pools)))
    return filled


def _language_model_defaults(config: Config) -> dict[str, float]:
    filled = {}
    if "lm" in head_names(config) and not config.lm_weight:
        filled["lm_weight"] = 1.0
    if scores_likelihood(config) and config.likelihood_scale is None:
        # A mean spreads far less than a sum. A tenth is the usual β of DPO.
        scale = 10 if config.likelihood == "mean" else 1
        filled["likelihood_scale"] = scale / 10 if uses_log_ratio(config) else scale
    return filled


def _check_language_model(config: Config, kind: Kind) -> None:
    """Refuse the settings that this kind of model would have to ignore."""
    names, setting = head_names(config), language_model_setting(config)
    if "lm" in names and len(names) > 1:
        raise InputError("lm trains no head of its own. Beside an objective, set lm_weight.")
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
    moves = trains_next_token(config) or uses_log_ratio(config) or config.readout == "verdict"
    if kind.name == "frozen" and moves:
        raise InputError(
            "A frozen model's token probabilities cannot change, so the next-token loss, the "
            "log-ratio and verdict have nothing to train. Use --tuning lora or full."
        )


def uses_log_ratio(config: Config) -> bool:
    return config.log_ratio or any(kind.log_ratio for kind in _kinds(config))


def _kinds(config: Config) -> list[ObjectiveKind]:
    return [kind for kind in map(objective_kind, head_names(config)) if kind]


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


def has_step_label(pool: Pool, rows: Iterable[int] | None = None) -> bool:
    """Whether a step of these responses, by default of any, has a label."""
    if (labels := pool.step_labels) is None:
        return False
    chosen = range(len(labels)) if rows is None else rows
    return any(label is not None for row in chosen for label in labels[row])


def head_names(config: Config) -> list[str]:
    return [name.strip() for name in config.objective.split(",")]
