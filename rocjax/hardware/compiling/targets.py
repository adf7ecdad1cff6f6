"""The accelerators that a run can be compiled for, from their published figures. Imports no JAX.

The TPUs' rates are from Google Cloud's page for each generation, with the bandwidth between chips
halved to one direction; that of v4 is six links of 45 GB/s, from jax-ml/scaling-book. Their slices
are from MaxText's table of topologies, and their memory is the limit that the compiler enforces.

The bfloat16 and link rates of the L40S, H100, H200 and B200 are from NVIDIA's files in
ai-dynamo/aiconfigurator. The GPUs' other rates are from NVIDIA's data sheets as others quote them,
chiefly PyTorch Lightning's `throughput.py`; the B200's float32 rate is computed from its cores and
clock. The descriptions of the H200 and B200 are from `xla/backends/gpu/target_config/specs` in
openxla/xla, and those of the L40S and T4, with the H200's memory, from what CUDA reports in
published logs. Rates are for dense products on the SXM cards.
"""

import dataclasses
import math
import os
import re
from typing import NamedTuple

from rocjax.support.errors import InputError, suggest


class Rates(NamedTuple):
    """The most that one device can do in a second.

    Attributes:
        bfloat16_tflops: Trillions of operations in dense matrix products of bfloat16.
        float32_tflops: The same in float32 at the highest precision, which rules out TF32.
        link_gb: Billions of bytes that it sends over all of its links. Makers usually publish
            twice this, as the sum of both directions.
    """

    bfloat16_tflops: float
    float32_tflops: float
    link_gb: float


@dataclasses.dataclass(frozen=True)
class Gpu:
    """What XLA needs to know of an NVIDIA card, and how fast it is.

    Attributes:
        memory_gb: What CUDA offers of the card's memory.
        capability: The compute capability's major and minor number.
        multiprocessors: The number of streaming multiprocessors.
        shared_kb: The shared memory of each.
        threads: The most threads on each.
        l2_mb: The size of the L2 cache.
        bandwidth_gb: The memory's gigabytes a second.
        clock_ghz: The boost clock.
        rates: Its peak rates.
        kind: A pattern for JAX's `device_kind`.
    """

    memory_gb: float
    capability: tuple[int, int]
    multiprocessors: int
    shared_kb: int
    threads: int
    l2_mb: int
    bandwidth_gb: int
    clock_ghz: float
    rates: Rates
    kind: str


class _Tpu(NamedTuple):
    """A generation of TPUs.

    Attributes:
        cloud_name: Its name in Google Cloud.
        memory_gb: What a program may use of a chip's memory.
        slices: The chips' arrangement, by the number in a slice's name.
        rates: A chip's peak rates.
        kind: A pattern for JAX's `device_kind`.
    """

    cloud_name: str
    memory_gb: float
    slices: dict[int, str]
    rates: Rates
    kind: str


_A100, _HOPPER = Rates(312, 19.5, 300), Rates(989.4, 66.9, 450)
GPUS = {
    "a100-40gb": Gpu(39.4, (8, 0), 108, 164, 2048, 40, 1555, 1.41, _A100, "A100.*40GB"),
    "a100-80gb": Gpu(79.1, (8, 0), 108, 164, 2048, 40, 2039, 1.41, _A100, "A100.*80GB"),
    "h100-80gb": Gpu(79.1, (9, 0), 132, 228, 2048, 50, 3350, 1.98, _HOPPER, "H100 80GB HBM3"),
    "h200-141gb": Gpu(139.7, (9, 0), 132, 228, 2048, 50, 4800, 1.98, _HOPPER, "H200( 141GB.*)?"),
    "b200-180gb": Gpu(
        178.3, (10, 0), 148, 228, 2048, 126, 7672, 1.965, Rates(2250, 74.5, 900), "B200"
    ),
    "l4-24gb": Gpu(22.0, (8, 9), 58, 100, 1536, 48, 300, 2.04, Rates(121, 30.3, 32), "L4"),
    "l40s-48gb": Gpu(44.3, (8, 9), 142, 100, 1536, 96, 864, 2.52, Rates(362.1, 91.6, 32), "L40S"),
    "rtx4090-24gb": Gpu(
        23.5, (8, 9), 128, 100, 1536, 72, 1008, 2.52, Rates(165.2, 82.6, 32), "GeForce RTX 4090"
    ),
    # It has no units for bfloat16, so XLA multiplies that in float32.
    "t4-16gb": Gpu(14.7, (7, 5), 40, 64, 1024, 4, 320, 1.59, Rates(8.1, 8.1, 16), "T4"),
}


def _tpu_rates(bfloat16_tflops: float, link_gb: float) -> Rates:
    """A TPU multiplies float32 in six passes of bfloat16."""
    return Rates(bfloat16_tflops, bfloat16_tflops / 6, link_gb)


_BY_CHIPS = {4: "2x2", 8: "2x4", 16: "4x4", 32: "4x8", 64: "8x8", 128: "8x16", 256: "16x16"}
# These names count cores. A chip has two, which JAX sees as one device.
_BY_CORES = {8: "2x2x1", 16: "2x2x2", 32: "2x2x4", 64: "2x4x4"}
_BY_CORES |= {128: "4x4x4", 256: "4x4x8", 512: "4x8x8"}
_TPUS = {
    "v4": _Tpu("v4", 30.75, _BY_CORES, _tpu_rates(275, 270), "v4"),
    "v5e": _Tpu("v5litepod", 15.75, _BY_CHIPS, _tpu_rates(197, 200), "v5e|v5 lite"),
    "v5p": _Tpu("v5p", 95.74, _BY_CORES, _tpu_rates(459, 600), "v5p?"),
    "v6e": _Tpu("v6e", 31.25, _BY_CHIPS, _tpu_rates(918, 400), "v6e|v6 lite"),
}
_DEFAULT_GPU_SHARE = 0.75  # what JAX reserves unless it is told otherwise

EXAMPLES = [*GPUS, "h100-80gb:8", "v4-8", "v5e-8", "v5e-16", "v5p-8", "v6e-8"]


@dataclasses.dataclass(frozen=True)
class Accelerators:
    """Some equal devices.

    Attributes:
        name: As the user gave it.
        count: The number of devices.
        device_gb: The memory of each.
        rates: The peak rates of each.
        gpu: The card, or None for a TPU.
        topology: The devices' arrangement, as JAX names it.
        accelerator_type: A TPU slice's name in Google Cloud.
    """

    name: str
    count: int
    device_gb: float
    rates: Rates
    gpu: Gpu | None
    topology: str
    accelerator_type: str = ""

    @property
    def usable_gb(self) -> float:
        """The part of a device's memory that JAX would use, with this environment."""
        if self.gpu is None:
            return self.device_gb
        for name in ("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"):
            if share := os.environ.get(name):
                if not re.fullmatch(r"0?\.\d+|1(\.0*)?", share):
                    raise InputError(f"{name} is {share!r}, but must be a number from 0 to 1.")
                return float(share) * self.device_gb
        return _DEFAULT_GPU_SHARE * self.device_gb


def parse_target(name: str) -> Accelerators:
    """Read a name such as `v5e-16`, `a100-80gb` or `h100-80gb:8`."""
    card = re.fullmatch(r"([\w-]+)(?::([1-9]\d{0,2}))?", name.lower())
    if card and (gpu := GPUS.get(card[1])):
        count = int(card[2] or 1)
        return Accelerators(name, count, gpu.memory_gb, gpu.rates, gpu, f"1x1x{count}")
    generation, _, size = name.lower().partition("-")
    if not (tpu := _TPUS.get(generation)):
        cards = [known for known in GPUS if known.startswith(f"{generation.partition(':')[0]}-")]
        hint = f"Name its memory too: {' or '.join(cards)}." if cards else suggest(name, EXAMPLES)
        raise InputError(f"Unknown target {name!r}. {hint}")
    if not size.isdecimal() or not (shape := tpu.slices.get(int(size))):
        sizes = ", ".join(map(str, tpu.slices))
        unit = "cores" if tpu.slices is _BY_CORES else "chips"
        raise InputError(f"Unknown target {name!r}. A {generation} slice has {sizes} {unit}.")
    chips, in_cloud = math.prod(map(int, shape.split("x"))), f"{tpu.cloud_name}-{int(size)}"
    return Accelerators(
        name, chips, tpu.memory_gb, tpu.rates, None, f"{generation}:{shape}", in_cloud
    )


def rates_of(device_kind: str) -> Rates | None:
    """Return the peak rates of a real device, if it is one of the targets."""
    known: list[Gpu | _Tpu] = [*GPUS.values(), *_TPUS.values()]
    for device in known:
        if re.fullmatch(f"(NVIDIA|Tesla|TPU) ({device.kind})( PCIe)?", device_kind):
            return device.rates
    return None
