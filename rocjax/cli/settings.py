"""Flags made from the fields of `Config`, and what the commands that run JAX set up first."""

import argparse
import dataclasses
import sys
from collections.abc import Callable
from typing import Any, get_args

from rocjax.support.files import cache_home, private_folder
from rocjax.training.config import Config
from rocjax.verifiers.options import VerifierOptions

_MAIN = (
    *("model", "objective", "tuning", "readout", "target_from", "init", "max_length"),
    *("steps", "max_seconds", "batch_size", "learning_rate", "seed"),
)
# The other settings are those of the verifier, or of the loss and the optimiser.
_GROUPS = {
    "validation": (
        *("select", "val_share", "val_queries", "keep_shared_queries"),
        *("eval_every", "eval_seconds", "tensorboard"),
    ),
    "memory and devices": (
        *("dtype", "remat", "micro_batch_tokens", "activation_gb", "shards", "gather"),
        *("pool_size", "pair_size", "backward_share", "cache_dir"),
    ),
}


def add_config_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", metavar="FILE", help="TOML, YAML or JSON with any settings; flags override it"
    )
    verifier, loss = map(parser.add_argument_group, ("the verifier", "the loss and the optimiser"))
    groups: dict[str, Any] = dict.fromkeys(_MAIN, parser)
    for title, names in _GROUPS.items():
        groups |= dict.fromkeys(names, parser.add_argument_group(title))
    fields = Config.__dataclass_fields__
    for field in (fields[name] for name in dict.fromkeys([*_MAIN, *fields])):
        group = groups.get(field.name, verifier if hasattr(VerifierOptions, field.name) else loss)
        text = field.metadata["help"].replace("%", "%%")
        options: dict[str, Any] = {"metavar": field.name.split("_")[-1].upper()}
        if field.type is bool:
            options = {"action": argparse.BooleanOptionalAction}
        elif tuple[str, ...] in get_args(field.type):
            options["type"] = lambda names: [name.strip() for name in names.split(",")]
        group.add_argument(
            f"--{field.name.replace('_', '-')}",
            dest=f"setting_{field.name}",
            help=text if field.default is None else f"{text} (default: {field.default})",
            **options,
        )


def given_config(args: argparse.Namespace, default: Callable[[], Config] = Config) -> Config:
    """The config file, or else the default, with the flags. `Config` converts and checks those."""
    config = default() if args.config is None else Config.load(args.config)
    flags = {f.name: getattr(args, f"setting_{f.name}") for f in dataclasses.fields(Config)}
    return dataclasses.replace(config, **{k: v for k, v in flags.items() if v is not None})


def start_jax() -> None:
    """Turn on the compilation cache, and say which devices the command runs on."""
    from rocjax.support.devices import hosts

    hosts.prepare_backends()
    keep_compiled_programs()
    hosts.avoid_unsafe_compilation_cache()
    hosts.report_devices()
    if sys.unraisablehook is sys.__unraisablehook__:
        sys.unraisablehook = _unless_abandoned


def _unless_abandoned(unraisable: Any) -> None:
    """Once a checkpoint has failed, each array still being written would print a traceback."""
    if str(unraisable.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(unraisable)


def keep_compiled_programs() -> None:
    """Turn on JAX's compilation cache, unless the user has set it up or it has nowhere to go."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = private_folder(cache_home() / "xla")
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
