"""Loads a target's compiler, and has it describe the devices."""

import importlib.util
import os
from typing import Any

import jax
from jax.experimental import topologies

from rocjax.hardware.compiling.targets import Accelerators, Gpu
from rocjax.support.devices.hosts import DESCRIBED_TPU
from rocjax.support.devices.memory import GB
from rocjax.support.errors import InputError


def describe_devices(target: Accelerators) -> list[Any]:
    """Return devices that programs can be compiled for, but not run on."""
    compiler = "libtpu" if target.gpu is None else "jax_cuda13_plugin"
    if importlib.util.find_spec(compiler) is None:
        raise InputError(
            f"The compiler for {target.name} is not installed. Install rocjax with its `compile` "
            "extra, on Linux."
        )
    # This machine's own accelerators stay unused.
    jax.config.update("jax_platforms", "cpu")
    if target.gpu is not None:
        settings = {"target_config": _target_config(target.gpu), "topology": target.topology}
        return list(topologies.get_topology_desc("described", "cuda", **settings).devices)
    os.environ.update(DESCRIBED_TPU, TPU_ACCELERATOR_TYPE=target.accelerator_type)
    os.environ.setdefault("ALLOW_MULTIPLE_LIBTPU_LOAD", "1")
    # A real v4 joins a chip's two cores in one device, but its description does so only if asked.
    settings = {"chip_config_name": "megacore"} if target.topology.startswith("v4:") else {}
    return list(topologies.get_topology_desc(target.topology, "tpu", **settings).devices)


def compiler_options(target: Accelerators) -> dict[str, Any]:
    """Choosing kernels by timing them would need the GPU itself."""
    return {} if target.gpu is None else {"xla_gpu_autotune_level": 0}


def _target_config(gpu: Gpu) -> str:
    """Write XLA's `GpuTargetConfigProto` as text."""
    major, minor = gpu.capability
    reserved_kb = 1 if major >= 8 else 0
    facts = {
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "threads_per_core_limit": gpu.threads,
        "shared_memory_per_block": 48 * 1024,
        "shared_memory_per_block_optin": (gpu.shared_kb - reserved_kb) * 1024,
        "shared_memory_per_core": gpu.shared_kb * 1024,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "core_count": gpu.multiprocessors,
        "fpus_per_core": 64 if gpu.capability <= (8, 0) else 128,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "memory_bandwidth": gpu.bandwidth_gb * 10**9,
        "l2_cache_size": gpu.l2_mb * 2**20,
        "clock_rate_ghz": gpu.clock_ghz,
        "device_memory_size": int(gpu.memory_gb * GB),
        "cuda_compute_capability": f"{{major: {major} minor: {minor}}}",
    }
    listed = " ".join(f"{name}: {value}" for name, value in facts.items())
    cudnn = "dnn_version_info {major: 9 minor: 12}"
    return f'gpu_device_info {{{listed}}} platform_name: "CUDA" {cudnn}'
