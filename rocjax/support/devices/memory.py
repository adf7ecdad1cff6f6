"""How much memory a device has, and how the CPU's is handed out."""

import contextlib
import ctypes
import math
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import psutil

from rocjax.support.devices import slurm

GB = 2**30
"""A gigabyte as the makers of accelerators count it."""

_PROCESS = Path("/proc/self")
# In version 1, memory.stat also knows the limits above a container's own cgroup.
_CGROUP_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes", "memory.stat")
_BYTES = re.compile(r"^(?:hierarchical_memory_limit )?(\d+)$", re.MULTILINE)


def device_memory(device: Any) -> int:
    """The bytes that JAX may use on one of this process's devices."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    return _host_memory() // jax.local_device_count()


def _host_memory() -> int:
    """This process's share of the machine's memory, or of what a container or a job may use."""
    limits = [psutil.virtual_memory().total, *slurm.memory_limits(os.environ)]
    for folder in _cgroups():
        for name in _CGROUP_LIMITS:
            limits += map(int, _BYTES.findall(_read(folder / name)))
    ranks = os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    return min(limits) // (int(ranks) if ranks else slurm.tasks_on_node(os.environ))


def _cgroups() -> Iterator[Path]:
    """The folders of this process's memory cgroup and of its ancestors, in versions 1 and 2."""
    groups = {}
    for line in _read(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _read(_PROCESS / "mountinfo").splitlines():
        mount, _, source = line.partition(" - ")
        if (kind := source.partition(" ")[0]) not in groups:
            continue
        # A container may mount only its own part of the tree.
        root, mount_point = mount.split()[3:5]
        if (kind == "cgroup2" or "memory" in source) and groups[kind].is_relative_to(root):
            inside = groups[kind].relative_to(root)
            yield from (Path(mount_point, folder) for folder in (inside, *inside.parents))


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""


def bytes_on_a_device(tree: Any) -> int:
    """The memory that sharded arrays, or their shapes, take on each device."""
    return sum(
        math.prod(array.sharding.shard_shape(array.shape)) * array.dtype.itemsize
        for array in jax.tree.leaves(tree)
    )


def reuse_freed_memory() -> None:
    """Make glibc keep freed memory for the next allocation, unless the user has tuned it.

    XLA allocates its buffers anew in each call on a CPU. By default glibc maps large ones and
    unmaps them again, so every page is faulted in and cleared in every call.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if tuned or platform.libc_ver()[0] != "glibc":
        return
    trim_threshold, mmap_max, arena_max = -1, -4, -8  # from malloc.h
    for parameter, value in ((trim_threshold, -1), (mmap_max, 0), (arena_max, 1)):
        ctypes.CDLL(None).mallopt(parameter, value)
