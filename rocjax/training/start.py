"""The verifier that a run starts from: a new one, or the one of the run that `init` names."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from rocjax.pools.pool import Pool
from rocjax.support.devices.mesh import Devices
from rocjax.support.errors import InputError
from rocjax.support.urls import resolved
from rocjax.training.config import Config, ResolvedConfig, head_names
from rocjax.training.runs.folder import Run
from rocjax.verifiers.base import Verifier
from rocjax.verifiers.build import build, restore
from rocjax.verifiers.execution.network import Weights, weights_of
from rocjax.verifiers.options import CUSTOM

# The settings that decide what a verifier's weights mean.
_INHERITED = (
    *("model", "revision", "text_form", "columns", "hidden", "buckets"),
    *("tuning", "probe_layers", "lora_rank", "lora_alpha", "tiny_layers", "tiny_width"),
    *("readout", "likelihood", "verdict_question", "step_reduce", "step_separator"),
)


def initial_run(config: Config) -> Run | None:
    """The run that `init` names, if it names one."""
    if config.init is None:
        return None
    if not (run := Run(resolved(config.init))).exists:
        raise InputError(f"init is {config.init}, which is not a run: it has no run.json.")
    if not run.checkpoints.steps():
        raise InputError(f"init is {config.init}, which has no checkpoint yet.")
    return run


def adopt_settings(config: Config, stored: Config | None = None) -> Config:
    """Take the verifier's settings from the `init` run, or from `stored` when a run resumes."""
    if config.init is None:
        return config
    if stored is None and (run := initial_run(config)):
        stored = run.config()
    inherited, defaults = {name: getattr(stored, name) for name in _INHERITED}, Config()
    for name, value in inherited.items():
        if (asked := getattr(config, name)) not in (value, getattr(defaults, name)):
            raise InputError(
                f"{name} is {asked!r}, but the run {config.init} has {value!r}. Leave it out. To "
                "tune a transformer in another way, export the run and pass that as the model."
            )
    if inherited["model"] == CUSTOM != config.model:
        raise InputError(f"{config.init} has a verifier of its own: pass it to rocjax.train.")
    return dataclasses.replace(config, **inherited)


def starting_model(
    config: ResolvedConfig,
    pools: Sequence[Pool],
    *,
    heads: int,
    custom: Verifier | None = None,
    shapes_only: bool = False,
) -> Verifier:
    """Return the verifier at step 0. With `shapes_only`, no weights are downloaded or read."""
    if (run := initial_run(config)) is None:
        if custom is not None:
            return custom
        return build(config, pools, heads=heads, seed=config.seed, shapes_only=shapes_only)
    if (found := len(head_names(run.config()))) != heads:
        raise InputError(
            f"{config.init} has {found} head(s), but {config.objective} needs {heads}. "
            "Start from a run with as many objectives."
        )
    return restore(config, run.verifier_folder, heads=heads) if custom is None else custom


def starting_weights(config: Config, model: Verifier, devices: Devices) -> Weights:
    """Read the trained weights of `starting_model` straight to their shards."""
    weights = weights_of(model)
    if (run := initial_run(config)) is not None:
        shapes = devices.parameter_shapes(weights)
        return run.checkpoints.weights(run.checkpoints.best_step(), shapes)
    # Updates reuse the memory of these arrays, and the caller's verifier must stay whole.
    copies = jax.tree.map(lambda x: jnp.copy(x) if isinstance(x, jax.Array) else x, weights)
    return dict(devices.place_parameters(copies))
