"""Runs the checks, and writes a report that names no host and no path."""

import contextlib
import dataclasses
import importlib.metadata
import logging
import math
import platform
import secrets
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

import rocjax
from rocjax.hardware.checking import checks
from rocjax.hardware.checking.workload import LARGE, SMALL, WIDE, Workload
from rocjax.support import urls
from rocjax.support.devices.mesh import Devices, is_first_process, wait_for_all
from rocjax.support.files import remove_folder

log = logging.getLogger(__name__)

LIMITS = {
    "float32": {"scores": 1e-3, "gradient": 1e-3, "weights": 1e-3},
    "bfloat16": {"scores": 0.2, "gradient": 0.1},
}
"""The largest relative errors that pass."""

_PACKAGES = (
    *("jax", "jaxlib", "flax", "optax", "orbax-checkpoint"),
    *("libtpu", "jax-cuda13-plugin", "jax-cuda12-plugin"),
)
_LIKELIHOOD = {"readout": "likelihood", "likelihood": "mean", "lm_weight": 1.0}
# Where a gradient is near zero, Adam's usual epsilon would turn a GPU's rounding into whole steps.
_RESUMED = {"steps": 4, "eval_every": 4, "learning_rate": 1e-3, "adam_epsilon": 1e-3}


@dataclasses.dataclass(frozen=True)
class Result:
    """One check.

    Attributes:
        name: What was tried.
        status: "ok", "failed" or "skipped".
        errors: The relative errors. One that is not finite is None.
        limits: The largest that pass.
        note: Why there are no errors, if there are none.
    """

    name: str
    status: str
    errors: dict[str, float | None] = dataclasses.field(default_factory=dict)
    limits: dict[str, float] = dataclasses.field(default_factory=dict)
    note: str = ""


@dataclasses.dataclass(frozen=True)
class Report:
    """What `rocjax check` writes. `speed` has the fields of `Speed`, if it could be measured."""

    passed: bool
    versions: dict[str, str]
    device_kinds: list[str]
    devices: int
    processes: int
    reference_device: str
    checks: list[Result]
    speed: dict[str, Any] | None


def cases(devices: int) -> dict[str, dict[str, Any]]:
    """Each readout in each dtype. Between them they hold the weights in each way that a run can."""
    split, narrow = {"shards": devices}, {"dtype": "bfloat16"}
    both = {"shards": next((n for n in range(2, devices + 1) if devices % n == 0), 1)}
    return {
        "head, float32": split | {"gather": "none"},
        "head, bfloat16, LoRA": split | narrow | {"gather": "trained", "tuning": "lora"},
        "likelihood, float32, bon:2": _LIKELIHOOD | {"shards": 1, "objective": "bon:2"},
        "likelihood, bfloat16, remat": _LIKELIHOOD
        | both
        | narrow
        | {"gather": "all", "remat": True},
    }


def check(shared: Path | None) -> Report:
    """Check all devices of all processes. Several need a `shared` folder to try a checkpoint."""
    count, on_cpu = jax.device_count(), jax.default_backend() == "cpu"
    results, speeds = [], []
    with tempfile.TemporaryDirectory(prefix="rocjax-check-") as scratch:
        workload = Workload.write(Path(scratch, "model"), SMALL if on_cpu else WIDE, count)
        # A step then has several micro-batches.
        small = {"micro_batch_tokens": 128 if on_cpu else 1024}
        tried = {name: settings | small for name, settings in cases(count).items()}
        results += [compare(workload, name, settings) for name, settings in tried.items()]
        first, last = (list(tried.values())[at] for at in (0, -1))
        if shared is None and jax.process_count() > 1:
            note = "needs --folder, which all processes must see"
            results.append(Result("save and resume", "skipped", note=note))
        else:
            results.append(resume(workload, first, shared or Path(scratch)))

        def measure_speed() -> dict[str, float]:
            # A CPU uses programs that it has compiled. An accelerator gets training's defaults.
            large = workload if on_cpu else Workload.write(Path(scratch, "large"), LARGE, count)
            settings = last if on_cpu else _LIKELIHOOD | {"dtype": "bfloat16"}
            speeds.append(checks.speed(large, settings)._asdict())
            return {}

        results.append(_judged("timed steps", {}, measure_speed))
    return Report(
        passed=all(result.status != "failed" for result in results),
        versions=_versions(),
        device_kinds=sorted({device.device_kind for device in jax.devices()}),
        devices=count,
        processes=jax.process_count(),
        reference_device=Devices.host().platform,
        checks=results,
        speed=speeds[0] if speeds else None,
    )


def compare(workload: Workload, name: str, settings: dict[str, Any]) -> Result:
    limits = LIMITS[settings.get("dtype", "float32")]
    return _judged(name, limits, lambda: checks.against_reference(workload, settings))


def resume(workload: Workload, settings: dict[str, Any], parent: Path) -> Result:
    def measure() -> dict[str, float]:
        with _scratch_run(parent) as folder:
            return checks.after_resuming(workload, settings | _RESUMED, folder)

    return _judged("save and resume", LIMITS["float32"], measure)


def _judged(name: str, limits: dict[str, float], measure: Callable[[], dict[str, float]]) -> Result:
    log.info("Checking: %s.", name)
    try:
        errors = measure()
    except Exception as error:  # Drivers, compilers and file systems each have their own.
        log.exception("The check raised an error.")  # Its text may name paths and hosts.
        return Result(name, "failed", note=f"raised {type(error).__name__}, as shown above")
    passed = all(error <= limits[key] for key, error in errors.items())
    finite = {key: error if math.isfinite(error) else None for key, error in errors.items()}
    return Result(name, "ok" if passed else "failed", finite, {key: limits[key] for key in errors})


@contextlib.contextmanager
def _scratch_run(parent: Path) -> Iterator[Path]:
    """Agree on a new name within `parent`, and afterwards remove what was written under it."""
    number = multihost_utils.broadcast_one_to_all(np.int32(secrets.randbits(31)))
    folder = parent / f"rocjax-check-{int(number)}"
    try:
        yield folder
        wait_for_all("checked run read")
    finally:
        if is_first_process() and urls.as_url(folder):
            urls.remove(folder)
        elif is_first_process() and folder.exists():
            remove_folder(folder)


def _versions() -> dict[str, str]:
    found = {"rocjax": rocjax.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found
