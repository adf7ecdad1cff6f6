"""Join the processes of a job, and say which devices they run on."""

import errno
import logging
import os
import socket
from collections import Counter
from collections.abc import Mapping

import jax
from jax.experimental.compilation_cache import compilation_cache

from rocjax.support.backends import has_gpu, has_tpu
from rocjax.support.devices import slurm
from rocjax.support.devices.memory import reuse_freed_memory
from rocjax.support.errors import InputError

log = logging.getLogger(__name__)

DESCRIBED_TPU = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_LOG_DIR": "disabled",
}
"""Without these, libtpu asks a cloud's metadata service about the machine, and writes logs."""


def join(coordinator: str | None, processes: int | None, index: int | None) -> None:
    """Join the other processes. JAX asks the scheduler for any argument that is None."""
    # Under Slurm and Open MPI, JAX's default is one GPU for each process. An empty list lifts it.
    ids: list[int] | None = [] if uses_all_visible_gpus(os.environ) else None
    if step := slurm.step(os.environ):
        if step.tasks == 1 and (coordinator, processes, ids) == (None, None, []):
            return  # There is nobody to join, so the tasks of a job array need no ports.
        processes = step.tasks if processes is None else processes
        if not (coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")):
            port = os.environ.setdefault("JAX_COORDINATOR_PORT", str(step.port))
            if os.environ.get("SLURM_PROCID") == "0":
                _check_port(port)
    elif slurm.in_job(os.environ) and None in (processes, index) and not has_tpu():
        raise InputError(
            "Cannot join the other processes: Slurm runs a batch script or salloc's shell as one "
            "process. Start the command with srun, or leave out --distributed."
        )
    try:
        jax.distributed.initialize(coordinator, processes, index, local_device_ids=ids)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot join the other processes: {error}") from error


def _check_port(port: str) -> None:
    """Stop if the port is taken. Two coordinators would share it, and get each other's tasks."""
    if not (port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"JAX_COORDINATOR_PORT is {port!r}, which is not a port.")
    try:
        socket.create_server(("127.0.0.1", int(port))).close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"Cannot join the other processes: port {port} is in use on this node. Submit the "
                "job again, or set JAX_COORDINATOR_PORT to a free port."
            ) from error


def uses_all_visible_gpus(environment: Mapping[str, str]) -> bool:
    """Whether the launcher has left the GPUs that this process sees to it alone."""
    if environment.get("JAX_LOCAL_DEVICE_IDS"):
        return False
    # Where each process is shown only its own GPUs, they count from 0 whatever the local rank.
    visible = environment.get("CUDA_VISIBLE_DEVICES")
    if visible and len(visible.split(",")) in (1, slurm.gpus_per_task(environment)):
        return True
    # If mpirun runs inside a Slurm job, Slurm's variables count its daemons, so it comes first.
    if processes := environment.get("OMPI_COMM_WORLD_SIZE"):
        alone = environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == "1"
        return alone and environment.get("OMPI_MCA_orte_num_nodes", processes) == processes
    step = slurm.step(environment)
    return step is not None and step.tasks == step.nodes


def warn_of_unjoined_tasks() -> None:
    """Warn if each task of a Slurm step is about to train alone."""
    if (step := slurm.step(os.environ)) and step.tasks > 1 and not jax.distributed.is_initialized():
        log.warning(
            "Warning: srun has started %d tasks, and this one trains alone. To train one verifier "
            "together, pass --distributed, or in Python call jax.distributed.initialize.",
            step.tasks,
        )


def avoid_unsafe_compilation_cache() -> None:
    """Turn the compilation cache off for several processes, unless they run on TPUs.

    JAX writes the cache from process 0 alone, so one host may find a program that the others must
    compile. On GPUs each process autotunes a share of a program and waits for the other shares, and
    the process that found the program never sends its own. On CPUs, in jax 0.12, processes wait for
    each other for ever once a program has come from the cache.
    """
    if jax.process_count() > 1 and jax.default_backend() != "tpu":
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()


def prepare_backends() -> None:
    """Before JAX starts: quieten the backends of absent hardware, and tune the CPU's allocator.

    The `compile` extra installs both backends, and each prints errors where its device is missing.
    """
    if not (gpu := has_gpu()):
        os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    if not (tpu := has_tpu()):
        for name, value in (DESCRIBED_TPU | {"TPU_ACCELERATOR_TYPE": "v5litepod-4"}).items():
            os.environ.setdefault(name, value)
    if not (gpu or tpu) or os.environ.get("JAX_PLATFORMS") == "cpu":
        reuse_freed_memory()


def report_devices() -> None:
    """Log the backend and its devices, and warn if JAX leaves a GPU unused."""
    backend, kinds = jax.default_backend(), Counter(d.device_kind for d in jax.devices())
    devices = ", ".join(f"{count} × {kind}" for kind, count in kinds.items())
    if jax.process_count() > 1:
        devices += (
            f"; process {jax.process_index()} of {jax.process_count()} has "
            f"{jax.local_device_count()} of them"
        )
    log.info("JAX backend: %s. Devices: %s.", backend, devices)
    if backend == "cpu" and has_gpu():
        log.warning(
            "Warning: this machine has an NVIDIA GPU, but JAX runs on the CPU. %s",
            _remedy(os.environ),
        )


def _remedy(environment: Mapping[str, str]) -> str:
    if environment.get("JAX_PLATFORMS") == "cpu":
        return "Unset JAX_PLATFORMS to use it."
    if environment.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it."
    return "Install rocjax's `cuda` extra, or `cuda12` for an older driver or card."
