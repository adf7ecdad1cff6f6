"""Everything that decides a run. `recipe.py` fills in what is left at None. Imports no JAX."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

from rocjax.pools.targets import TARGET_HELP, Target
from rocjax.support.errors import InputError
from rocjax.support.files import PathLike
from rocjax.support.settings import from_mapping, option, read_mapping
from rocjax.support.urls import local_path
from rocjax.training.migrations import current_settings
from rocjax.training.objectives import ANCHORS, EXAMPLES, OBJECTIVES, objective_kind
from rocjax.verifiers.options import VerifierOptions


def _left_to_recipe(name: str) -> Any:
    return dataclasses.field(
        default=None, metadata=VerifierOptions.__dataclass_fields__[name].metadata
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config(VerifierOptions):
    """The settings of a run. Each is a key of a config file and a flag of `rocjax train`.

    A setting left at None takes a default that suits the model and the data.
    """

    tuning: str | None = _left_to_recipe("tuning")  # type: ignore[assignment]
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
    backward_share: float = option(
        1.0, "share of the responses sampled for an unbiased backward pass", above=0, most=1
    )
    shards: int | None = option(
        None,
        "devices over which each large parameter is split (default: as few as the model needs)",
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
        return dataclasses.replace(cls._of(read_mapping(path), path), **overrides)

    @classmethod
    def _of(cls, settings: Mapping[str, Any], source: PathLike) -> Self:
        return from_mapping(cls, current_settings(settings), source)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ResolvedConfig(Config):
    """A config with the defaults of its model and data filled in: what the training loop reads."""

    model: str = dataclasses.field()
    tuning: str = dataclasses.field()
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


def with_defaults(config: Config, **defaults: Any) -> Config:
    """Give these values to the settings that are None."""
    unset = {name: value for name, value in defaults.items() if getattr(config, name) is None}
    return dataclasses.replace(config, **unset)


def target_of(config: Config) -> Target:
    """The target of a resolved config. One that names none has labels."""
    return Target.of((), config.target_from)


def head_names(config: Config) -> list[str]:
    return [name.strip() for name in config.objective.split(",")]


def uses_log_ratio(config: Config) -> bool:
    kinds = map(objective_kind, head_names(config))
    return config.log_ratio or any(kind and kind.log_ratio for kind in kinds)
