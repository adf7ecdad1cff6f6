"""What lets the configs and runs of every release open, and resume as they began. Imports no JAX.

A field that a later release added to a run's other files is `NotRequired` in `runs/schemas.py`.
"""

from collections.abc import Mapping
from typing import Any

from rocjax.support.errors import InputError
from rocjax.support.files import PathLike

FORMAT = 1
"""Raise this, and migrate in `current_manifest`, when stored runs would score differently."""

WITHOUT_RECIPE: dict[str, Any] = {
    "tuning": "full",
    "readout": "head",
    "likelihood": "sum",
    "lm_weight": 0.0,
    "lm_warmup": 0.0,
    "dtype": "float32",
}
"""What these are if no recipe chooses them. Stored runs and sweeps rely on these values."""

_REMOVED = {"kept_micro_batches"}  # It changed speed and memory, and the result only by rounding.


def current_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of any release's config file, as `Config` takes them."""
    return {name: value for name, value in settings.items() if name not in _REMOVED}


def settings_of_run(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A run whose config.json lacks a setting behaved as this says, whatever today's default is."""
    return WITHOUT_RECIPE | {"keep_shared_queries": True} | dict(stored)


def current_manifest(manifest: object, path: PathLike) -> dict[str, Any]:
    """The content of any release's run.json, in today's format."""
    if not isinstance(manifest, dict) or not isinstance(manifest.get("format"), int):
        raise InputError(f"{path}: this does not describe a rocjax run.")
    if manifest["format"] > FORMAT:
        raise InputError(
            f"{path}: the run has format {manifest['format']}, and this rocjax reads up to "
            f"{FORMAT}. Upgrade rocjax."
        )
    return manifest
