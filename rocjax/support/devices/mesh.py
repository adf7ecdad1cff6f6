"""Where arrays live: rows are split over all devices, and large parameters over `shards`."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from rocjax.support.devices.hosts import avoid_unsafe_compilation_cache
from rocjax.support.devices.memory import device_memory
from rocjax.support.errors import InputError

_MIN_SHARDED_SIZE = 1024  # elements

REPLICA, SHARD = "replica", "shard"
ROWS = PartitionSpec((REPLICA, SHARD))
"""Splits the first axis over all devices."""


@dataclasses.dataclass(frozen=True)
class Devices:
    """A mesh with the axes `replica` and `shard`. One device is a mesh of one.

    All arrays reach the devices, and all programs run, through these methods. That lets
    `rocjax compile` follow the real step on devices that are only described.
    """

    mesh: Mesh

    @classmethod
    def all(cls, shards: int = 1) -> Self:
        """Every device of every process."""
        avoid_unsafe_compilation_cache()
        return cls(arrange(jax.devices(), shards))

    @classmethod
    def local(cls, shards: int = 1) -> Self:
        """This process's devices, for work that other processes do not join."""
        return cls(arrange(jax.local_devices(), shards))

    @classmethod
    def host(cls) -> Self:
        """The CPU, or if JAX was told to do without it, the first device."""
        try:
            return cls(arrange(jax.local_devices(backend="cpu")[:1], 1))
        except RuntimeError:
            return cls(arrange(jax.local_devices()[:1], 1))

    @property
    def platform(self) -> str:
        return str(self.mesh.devices.flat[0].platform)

    def with_shards(self, shards: int) -> Self:
        return dataclasses.replace(self, mesh=arrange(list(self.mesh.devices.flat), shards))

    @property
    def compiles_in_threads(self) -> bool:
        """A CPU has no cores to spare, and several devices must get their calls in one order."""
        return self.platform != "cpu" and self.mesh.size == 1

    @property
    def memory(self) -> int:
        """The bytes of the smallest device, so that all processes plan alike."""
        megabytes = np.int32(device_memory(self.mesh.local_devices[0]) // 2**20)
        if self.mesh.is_multi_process:
            megabytes = multihost_utils.process_allgather(megabytes).min()
        return int(megabytes) * 2**20

    def run(self, program: Any, *arguments: Any) -> Any:
        """Start a jitted function."""
        return program(*arguments)

    def fetch(self, tree: Any) -> Any:
        """Wait for arrays that every device holds whole, and return them in NumPy."""
        return jax.device_get(tree)

    def limit_queue(self, *latest: Any) -> None:
        """On a CPU, wait for these arrays: work that is queued there already holds its memory."""
        if self.platform == "cpu":
            jax.block_until_ready(latest)

    def parameter_shapes(self, tree: Any) -> Any:
        """Describe what `place_parameters` would return."""

        def describe(array: Any) -> jax.ShapeDtypeStruct:
            sharding = _parameter_sharding(self.mesh, array.shape)
            dtype = jax.dtypes.canonicalize_dtype(array.dtype)
            return jax.ShapeDtypeStruct(array.shape, dtype, sharding=sharding)

        return jax.tree.map(describe, tree)

    def place_parameters(self, tree: Any) -> Any:
        """Put each array straight on its shards. One that is still in a file is read only now."""
        return jax.tree.map(lambda x: self._place(x, _parameter_sharding(self.mesh, x.shape)), tree)

    def place(self, array: Any, spec: PartitionSpec) -> Any:
        return self._place(array, NamedSharding(self.mesh, spec))

    def place_rows(self, tree: Any) -> Any:
        """Split the first axis, after padding it to a multiple of the devices."""
        if self.mesh.size == 1 and self.platform == "cpu":
            return tree  # a compiled call takes NumPy arrays faster than device_put does
        return jax.tree.map(lambda x: self.place(self.pad_rows(x, mode="edge"), ROWS), tree)

    def pad_rows(self, array: NDArray[Any], **padding: Any) -> NDArray[Any]:
        if not (missing := -len(array) % self.mesh.size):
            return array
        return np.pad(array, [(0, missing)] + [(0, 0)] * (array.ndim - 1), **padding)

    def _place(self, array: Any, sharding: NamedSharding) -> Any:
        array = array if isinstance(array, jax.Array) else np.asarray(array)
        if sharding.is_fully_addressable:
            return jax.device_put(array, sharding)
        # Every process holds the whole array, so nothing has to be sent.
        return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])


def compute_capability(device: Any) -> int | None:
    """The major compute capability of an NVIDIA GPU, such as 8 for Ampere, or else None."""
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return int(major) if major.isdecimal() else None


def arrange(devices: Sequence[Any], shards: int) -> Mesh:
    if len(devices) % shards:
        raise InputError(f"shards is {shards}, which does not divide {len(devices)} devices.")
    return Mesh(np.array(devices).reshape(-1, shards), (REPLICA, SHARD))


def split_axis(mesh: Mesh, shape: tuple[int, ...]) -> int | None:
    """The axis along which a parameter is split: the longest that the shards divide."""
    shards = mesh.shape[SHARD]
    axes = [axis for axis, size in enumerate(shape) if size % shards == 0]
    if shards == 1 or not axes or math.prod(shape) < _MIN_SHARDED_SIZE:
        return None
    return max(axes, key=shape.__getitem__)


def split_along(axis: int | None) -> PartitionSpec:
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, SHARD)


def _parameter_sharding(mesh: Mesh, shape: tuple[int, ...]) -> NamedSharding:
    return NamedSharding(mesh, split_along(split_axis(mesh, shape)))


def on_each_device(
    mesh: Mesh, function: Callable[..., Any], arguments: tuple[Any, ...], results: Any
) -> Callable[..., Any]:
    """Inside compiled code: let a function see one device's part of arrays that are split so."""
    if mesh.size == 1:
        return function
    return jax.shard_map(
        function, mesh=mesh, in_specs=arguments, out_specs=results, check_vma=False
    )


def constrain_parameters(mesh: Mesh, tree: Any) -> Any:
    """Inside compiled code: split gradients and optimiser state as their parameters are."""
    shardings = jax.tree.map(lambda array: _parameter_sharding(mesh, array.shape), tree)
    return jax.lax.with_sharding_constraint(tree, shardings)


def replicate(mesh: Mesh, tree: Any) -> Any:
    """Inside compiled code: give every device these arrays whole."""
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def is_first_process() -> bool:
    return jax.process_index() == 0


def check_all_agree(facts: Any) -> None:
    """Stop every process unless all have the same facts, as each feeds only its own rows."""
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).digest()
    digests = multihost_utils.process_allgather(np.frombuffer(digest, np.uint8))
    if (others := np.flatnonzero((digests != digests[0]).any(-1))).size:
        raise InputError(f"Process {others[0]} has other pools or settings than process 0.")


def wait_for_all(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)
