"""Flags made from the fields of `Config`, and what the commands that run JAX set up first."""

import argparse
import dataclasses
import sys
from typing import Any, get_args

from rocjax.support.files import cache_home, private_folder
from rocjax.training.runs.config import Config

_MAIN = ("model", "objective", "steps", "seed")


def add_config_arguments(parser: argparse.ArgumentParser) -> None:
    groups = {
        "training": parser.add_argument_group("training (also keys of the config file)"),
        "verifiers": parser.add_argument_group("verifier (also keys of the config file)"),
    }
    for field in dataclasses.fields(Config):
        of_verifier = hasattr(Config.__base__, field.name)
        group = (
            parser if field.name in _MAIN else groups["verifiers" if of_verifier else "training"]
        )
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


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that were given as flags, still as text: `Config` converts and checks them."""
    given = {f.name: getattr(args, f"setting_{f.name}") for f in dataclasses.fields(Config)}
    return {name: value for name, value in given.items() if value is not None}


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
