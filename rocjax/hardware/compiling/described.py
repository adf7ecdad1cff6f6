"""Devices that compile each program in place of running it, and keep the books of their memory.

Training runs on these as it would on real ones. Its arrays are only shapes, whose bytes count as
used for as long as Python holds them. While a program runs, its results and the compiler's
temporary buffers count too.
"""

import dataclasses
import re
import time
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from rocjax.hardware.compiling.cost import Cost, program_cost
from rocjax.support.devices.memory import bytes_on_a_device
from rocjax.support.devices.mesh import Devices

_KERNEL = re.compile(r'custom_call_target="[^"]*(tpu_custom_call|triton|mosaic_gpu|fmha)')


class ProgramTooLarge(Exception):
    """The compiler refused a program, which alone needs `needed` bytes if that is known."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        used = re.search(r"(?:[Uu]sed |temporaries \()([\d.]+)([MGT])", message)
        self.needed = int(float(used[1]) * 1024 ** "..MGT".index(used[2])) if used else 0


class Compiled(NamedTuple):
    """What one call of a program does on one device.

    Attributes:
        results: The shapes of its results.
        working_bytes: All the memory that it needs beside its arguments.
        cost: Its matrix products and collectives.
        has_kernel: Whether it calls a fused kernel, which only attention does.
    """

    results: Any
    working_bytes: int
    cost: Cost
    has_kernel: bool


@dataclasses.dataclass
class DeviceLedger:
    """The bytes of one device so far, the calls that it has had, and the time spent compiling."""

    used: int = 0
    peak: int = 0
    compile_seconds: float = 0.0
    programs: dict[Any, Compiled] = dataclasses.field(default_factory=dict)
    calls: list[Compiled] = dataclasses.field(default_factory=list)

    def allocate(self, shape: Any) -> jax.ShapeDtypeStruct:
        array = _Array(shape.shape, shape.dtype, sharding=shape.sharding)
        self._add(size := bytes_on_a_device(array))
        weakref.finalize(array, self._add, -size)
        return array

    def _add(self, size: int) -> None:
        self.used += size
        self.peak = max(self.peak, self.used)


class _Array(jax.ShapeDtypeStruct):
    """Unlike its parent, this can be referred to weakly."""


@dataclasses.dataclass(frozen=True)
class DescribedDevices(Devices):
    """Stands in for devices that have `usable` bytes each."""

    usable: int
    options: dict[str, Any]
    ledger: DeviceLedger = dataclasses.field(default_factory=DeviceLedger)

    @property
    def compiles_in_threads(self) -> bool:
        return False

    @property
    def memory(self) -> int:
        return self.usable

    def run(self, program: Any, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [self._shape(leaf) for leaf in leaves]
        ledger, key = self.ledger, (program, structure, *leaves)
        if key not in ledger.programs:
            ledger.programs[key] = self._compile(program, jax.tree.unflatten(structure, leaves))
        compiled = ledger.programs[key]
        ledger.calls.append(compiled)
        peak = max(ledger.peak, ledger.used + compiled.working_bytes)
        results = jax.tree.map(ledger.allocate, compiled.results)
        ledger.peak = peak  # Donated arguments are still held here, but are not there twice.
        return results

    def fetch(self, tree: Any) -> Any:
        return jax.tree.map(lambda array: np.ones(array.shape, array.dtype), tree)

    def _place(self, array: Any, sharding: NamedSharding) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        return self.ledger.allocate(jax.ShapeDtypeStruct(array.shape, dtype, sharding=sharding))

    def _shape(self, leaf: Any) -> Any:
        """Describe an argument without holding on to it. Static arguments stay as they are."""
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding)
        if not isinstance(leaf, np.ndarray | np.generic | float | bool):
            return leaf
        array, whole = np.asarray(leaf), NamedSharding(self.mesh, PartitionSpec())
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        return jax.ShapeDtypeStruct(array.shape, dtype, sharding=whole)

    def _compile(self, program: Any, arguments: tuple[Any, ...]) -> Compiled:
        start = time.perf_counter()
        try:
            traced = program.trace(*arguments)
            compiled = traced.lower().compile(self.options)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error) and "hbm" in str(error).lower():
                raise ProgramTooLarge(str(error)) from None
            raise
        finally:
            self.ledger.compile_seconds += time.perf_counter() - start
        memory = compiled.memory_analysis()
        fresh = memory.output_size_in_bytes - memory.alias_size_in_bytes
        working = fresh + memory.temp_size_in_bytes + memory.generated_code_size_in_bytes
        cost = program_cost(traced.jaxpr.jaxpr, self.mesh.shape)
        return Compiled(compiled.out_info, working, cost, bool(_KERNEL.search(compiled.as_text())))
