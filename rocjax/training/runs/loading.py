"""Load a verifier: from a run, or a published reward model."""

import dataclasses
import logging
import os
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from rocjax.support.devices.mesh import Devices, arrange
from rocjax.support.errors import InputError, suggest
from rocjax.support.files import PathLike
from rocjax.support.urls import as_path, as_url, resolved
from rocjax.training.config import Config, head_names
from rocjax.training.runs.checkpoints import best_record
from rocjax.training.runs.folder import Run
from rocjax.training.runs.trained import TrainedVerifier, files_digest
from rocjax.verifiers.base import Verifier
from rocjax.verifiers.build import restore
from rocjax.verifiers.execution.network import Network, weights_of
from rocjax.verifiers.options import CUSTOM
from rocjax.verifiers.transformer.options import PUBLISHED, StepSettings

if TYPE_CHECKING:
    from rocjax.verifiers.transformer.text.reader import Reader

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Loading:
    """How to load a model on this machine. `rocjax.load_verifier` describes these settings."""

    verifier: Verifier | None = None
    text_form: str | None = None
    dtype: str | None = None
    shards: int | None = None
    logprob: bool = False
    max_length: int | None = None
    device: int | None = None
    step_reduce: str | None = None
    step_separator: str | None = None
    step_tag: str | None = None
    step_tokens: Sequence[str] | None = None

    @property
    def steps(self) -> StepSettings:
        tokens = None if self.step_tokens is None else tuple(self.step_tokens)
        return StepSettings(self.step_reduce, self.step_separator, self.step_tag, tokens)

    def over(self, config: Config) -> Config:
        """Return the config with the dtype and length that are given. That also checks them."""
        given = {"dtype": self.dtype, "max_length": self.max_length}
        return dataclasses.replace(config, **{k: v for k, v in given.items() if v is not None})  # type: ignore[arg-type]

    def arguments(self, *names: str) -> dict[str, Any]:
        """These settings and those of steps, as `load_verifier` takes them."""
        steps = {f"step_{name}": v for name, v in vars(self.steps).items() if v is not None}
        return {name: getattr(self, name) for name in names} | steps


def load_local(run_dir: PathLike, head: str | None = None, **settings: Any) -> TrainedVerifier:
    """Load a run or a published model, with the settings of `Loading`."""
    path, asked = as_path(run_dir), Loading(**settings)
    shards = asked.over(Config(shards=asked.shards)).shards
    single = _single_device(asked.device, shards or 1)
    # A frozen backbone is placed as it is built, on the default device if there is one.
    with jax.default_device(single.mesh.devices.item()) if single else nullcontext():
        if (run := Run(resolved(path))).exists:
            devices = single or _devices(run, shards)
            trained = load_run(run, head, asked, devices=devices)
            _check_text_form(trained, asked.text_form, path)
        else:
            _check_published(path, head)
            trained = _load_published(run_dir, asked, single or Devices.local(shards or 1))
    if asked.max_length and (reader := _reader(trained)) and reader.max_length < asked.max_length:
        log.warning("%s has positions for only %d tokens.", trained.name, reader.max_length)
    return trained


def _single_device(device: int | None, shards: int) -> Devices | None:
    if device is None:
        return None
    local = jax.local_devices()
    if not isinstance(device, int) or not 0 <= device < len(local):
        raise InputError(f"device is {device!r}, but must be a number from 0 to {len(local) - 1}.")
    if shards > 1:
        raise InputError(f"shards is {shards}, but device names a single one. Leave one out.")
    return Devices(arrange([local[device]], 1))


def _check_published(path: Path, head: str | None) -> None:
    if as_url(path):
        raise InputError(f"{path} is not a run: it has no run.json. Only a run can be a URL.")
    could_be_hub = not path.exists() and len(path.parts) == 2 and not path.parent.exists()
    has_config = any((path / name).is_file() for name in ("config.json", "adapter_config.json"))
    if not (could_be_hub or has_config) or (path / "checkpoints").exists():
        raise InputError(f"{path} is neither a run (it has no run.json) nor a model folder.")
    if head is not None:
        raise InputError(f"{path} is not a run, so it has no head {head!r}.")


def _load_published(source: PathLike, asked: Loading, devices: Devices) -> TrainedVerifier:
    from rocjax.verifiers.transformer.build import language_model, published  # slow to import

    path, source = as_path(source), os.fspath(source)
    asked = dataclasses.replace(asked, dtype=asked.dtype or "float32")
    options = dataclasses.replace(
        PUBLISHED, text_form=asked.text_form or "auto", dtype=str(asked.dtype)
    )
    if not asked.logprob:
        model = published(source, options, max_length=asked.max_length, steps=asked.steps)
    elif asked.steps == StepSettings():
        model = language_model(source, options, max_length=asked.max_length)
    else:
        raise InputError(
            "Log-probabilities score no steps. Leave out logprob or the step settings."
        )
    network, weights = Network.of(model, 1, devices), devices.place_parameters(weights_of(model))
    blueprint, found = model.blueprint, model.blueprint.options
    config = Config(
        model=source,
        tuning="full",
        readout="head",
        dtype=asked.dtype,
        shards=asked.shards or 1,
        text_form=blueprint.reader.form,
        max_length=found.max_length,
    )
    if found.readout == "steps":
        steps = StepSettings(found.step_reduce, found.step_separator)
        config = dataclasses.replace(steps.over(config), readout="steps")
    name, head = ("logprob", "logprob") if asked.logprob else (path.resolve().name, "published")
    arguments = {"run_dir": str(path.resolve()) if path.exists() else source}
    arguments |= asked.arguments("text_form", "dtype", "logprob", "max_length")
    files = files_digest(blueprint.files)
    return TrainedVerifier(name, config, (head,), 0, {}, network, weights, {}, arguments, files)


def _devices(run: Run, shards: int | None) -> Devices:
    # Processes that train together restore together.
    if jax.process_count() > 1:
        return Devices.all(shards or run.config().shards or 1)
    return Devices.local(shards or 1)


def _reader(trained: TrainedVerifier) -> "Reader | None":
    """What makes the verifier's tokens, if it is a transformer."""
    from rocjax.verifiers.transformer.probe import Probe  # slow to import
    from rocjax.verifiers.transformer.verifier import Transformer

    model = trained.model
    return model.blueprint.reader if isinstance(model, Transformer | Probe) else None


def _check_text_form(trained: TrainedVerifier, text_form: str | None, path: Path) -> None:
    if text_form in (None, "auto"):
        return
    if (reader := _reader(trained)) is None or reader.form != text_form:
        raise InputError(
            f"{path} was not trained on the text form {text_form}, and a run reads only its own. "
            "Leave the form out, or train a transformer with it."
        )


def load_run(
    run: Run,
    head: str | None = None,
    asked: Loading = Loading(),
    *,
    devices: Devices | None = None,
    network: Network | None = None,
) -> TrainedVerifier:
    """Load the best checkpoint. Training passes its `network`, whose frozen weights are placed."""
    config, history = run.config(), run.checkpoints.history()
    heads, steps, model = head_names(config), asked.steps, asked.verifier
    if asked.logprob:
        raise InputError(f"{run.folder} is a run, but log-probabilities need a language model.")
    if head is not None and head not in heads:
        raise InputError(f"{run.folder} has no head {head!r}. {suggest(head, heads)}")
    if steps != StepSettings() and config.readout != "steps":
        raise InputError(f"{run.folder} scores no steps, so it takes no step settings.")
    if steps.tag or steps.tokens:
        raise InputError(f"{run.folder} is a run. Only a published model takes a tag or tokens.")
    config = steps.over(config)
    if not history:
        raise InputError(f"{run.folder} has no checkpoint yet. Continue it with --resume.")
    if history[-1]["step"] != config.steps and not history[-1].get("finished"):
        reached = run.checkpoints.steps()[-1]
        log.warning("%s stopped at step %d of %d.", run.folder, reached, config.steps)
    arguments = {"run_dir": str(run.folder)} | asked.arguments("dtype", "max_length")
    arguments |= {"verifier": model} if config.model == CUSTOM else {}
    if model is None:
        if config.model == CUSTOM:
            raise InputError(
                f"{run.folder} has a verifier class of its own: in Python, pass an instance as "
                "load_verifier(run, verifier=...)."
            )
        narrow = asked.dtype is not None
        model = restore(asked.over(config), run.verifier_folder, heads=len(heads), narrow=narrow)

    best, name = best_record(history), head or heads[0]
    if best["step"] == 0:
        log.warning("%s scores with its starting weights: no step beat them.", run.folder)
    if network is None:
        network = Network.of(model, len(heads), devices or _devices(run, None))
    shapes = network.devices.parameter_shapes(weights_of(model))
    weights = run.checkpoints.weights(best["step"], shapes)
    data, responses = run.manifest()["data"], run.responses()
    summary = {
        "objective": name,
        "step": best["step"],
        "training": data["training"],
        "validation": data["validation"] | best["heads"][name],
        "heads": best["heads"],
    }
    return TrainedVerifier(
        run.folder.name,
        config,
        tuple(heads),
        heads.index(name),
        summary,
        network,
        weights,
        {role: {*prompts, *responses.get(role, ())} for role, prompts in run.prompts().items()},
        arguments,
    )
