"""Counts the operations in a program's matrix products, on one device.

XLA's own cost analysis counts a loop's body once, so this reads the jaxpr. It leaves out all whose
amount depends on the data: kernels that skip masked blocks, and loops without a fixed length. So
the count is never too high.
"""

import collections
import math

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import partial_eval

from rocjax.hardware.compiling.targets import Rates

Operations = collections.Counter[str]
"""Multiplications and additions, by the dtype whose peak rate applies to them."""

_UNCOUNTED = ("while", "pallas_call")


def count_operations(jaxpr: core.Jaxpr, devices: int) -> Operations:
    """Count what each of `devices` does at the least, without products that nothing reads."""
    used, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return _count(used, devices)


def seconds_at_peak(operations: Operations, rates: Rates) -> float:
    narrow, wide = operations["bfloat16"], operations["float32"]
    return (narrow / rates.bfloat16_tflops + wide / rates.float32_tflops) / 1e12


def _count(jaxpr: core.Jaxpr, devices: int) -> Operations:
    total = Operations()
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name == "dot_general":
            total[_dtype(equation)] += _operations(equation) // devices
        elif name not in _UNCOUNTED:
            # Inside a shard_map, the shapes are already those of one device.
            sharing = 1 if name == "shard_map" else devices
            inner = [_count(body, sharing) for body in core.jaxprs_in_params(params)]
            # Only a condition has several, and it may take its cheapest branch.
            for dtype in ("bfloat16", "float32"):
                least = min((branch[dtype] for branch in inner), default=0)
                total[dtype] += least * (params["length"] if name == "scan" else 1)
    return total


def _operations(product: core.JaxprEqn) -> int:
    (summed, _), _ = product.params["dimension_numbers"]
    left, result = (var.aval.shape for var in (product.invars[0], product.outvars[0]))
    return 2 * math.prod(result) * math.prod(left[axis] for axis in summed)


def _dtype(product: core.JaxprEqn) -> str:
    """Below the highest precision, a device may round float32 and use its faster units."""
    highest = product.params["precision"] == (jax.lax.Precision.HIGHEST,) * 2
    wide = all(var.aval.dtype == jnp.float32 for var in product.invars)
    return "float32" if highest and wide else "bfloat16"
