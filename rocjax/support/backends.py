"""Keep JAX from starting the backends of hardware that this machine lacks.

The `compile` extra installs libtpu and the CUDA plugin, and JAX starts all that is installed. Every
package that computes with JAX calls `skip_absent_backends` when it is imported.
"""

import functools
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

# Linux has a device file for each NVIDIA GPU. WSL has none, but mounts the driver's library.
_GPU_FILES = ((Path("/dev"), "nvidia[0-9]*"), (Path("/usr/lib/wsl/lib"), "libcuda.so*"))
_TPU_FILES = ((Path("/dev"), "accel[0-9]*"), (Path("/dev/vfio"), "[0-9]*"))


def has_gpu() -> bool:
    return _has(_GPU_FILES)


def has_tpu() -> bool:
    return _has(_TPU_FILES)


def _has(files: Iterable[tuple[Path, str]]) -> bool:
    return any(any(folder.glob(name)) for folder, name in files)


@functools.cache
def skip_absent_backends() -> None:
    """Leave out an absent TPU, and quieten the CUDA plugin, unless the platforms are chosen."""
    import jax
    from jax.extend.backend import register_backend_factory

    # JAX itself chooses them where it finds a TPU.
    if jax.config.values["jax_platforms"]:
        return
    if not has_gpu():
        os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    # libtpu's own variables would quieten it too, but a job that the user's program submits to a
    # real TPU would inherit them.
    if not has_tpu():
        with suppress(RuntimeError):  # JAX has a TPU backend running after all
            register_backend_factory("tpu", _no_tpu)


def _no_tpu() -> NoReturn:
    raise RuntimeError("this machine has no TPU")
