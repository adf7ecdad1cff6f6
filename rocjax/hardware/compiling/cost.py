"""Counts a program's matrix products and the bytes of its collectives, on one device.

XLA's own cost analysis counts a loop's body once, so this reads the jaxpr. It leaves out the
products whose amount depends on the data: kernels that skip masked blocks, and loops without a
fixed length. Weights and gradients move only by collectives that the step spells out, so the
compiler adds no others than those of the scores and of the gradient's norm.
"""

import collections
import functools
import math
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import partial_eval

from rocjax.hardware.compiling.targets import Rates

Cost = collections.Counter[str]
"""What one device does at the least.

- `bfloat16` and `float32`: multiplications and additions, by the peak rate that applies to them.
- `exchanged`: for each collective that runs, the bytes of the larger of its input and output.
- `sent`: the part of those bytes that must cross a link, whatever the algorithm.
- `collectives`: how many there are, and `uncounted`: how many of them run an unknown number of
  times. Those count once in `exchanged`.
"""

_COLLECTIVES = ("all_gather", "all_to_all", "pmax", "pmin", "ppermute", "psum", "reduce_scatter")


def program_cost(jaxpr: core.Jaxpr, axes: Mapping[str, int]) -> Cost:
    """Count a program on a mesh whose axes have these sizes, without what nothing reads."""
    used, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return _count(used, axes, math.prod(axes.values()))


def compute_seconds(cost: Cost, rates: Rates) -> float:
    return (
        cost["bfloat16"] / rates.bfloat16_tflops + cost["float32"] / rates.float32_tflops
    ) / 1e12


def exchange_seconds(cost: Cost, rates: Rates) -> float:
    return cost["sent"] / rates.link_gb / 1e9


def least_seconds(cost: Cost, rates: Rates) -> float:
    """A device may exchange while it computes."""
    return max(compute_seconds(cost, rates), exchange_seconds(cost, rates))


def _count(jaxpr: core.Jaxpr, axes: Mapping[str, int], devices: int) -> Cost:
    total = Cost()
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name == "dot_general":
            total[_dtype(equation)] += _operations(equation) // devices
        elif name.startswith(_COLLECTIVES):
            total.update(_exchange(equation, axes))
        elif name != "pallas_call":
            # Inside a shard_map, the shapes are already those of one device.
            sharing = 1 if name == "shard_map" else devices
            bodies = [_count(body, axes, sharing) for body in core.jaxprs_in_params(params)]
            inner = sum(bodies, Cost())
            if name in ("cond", "while"):
                # A condition may take its cheapest branch, and a loop may end at once.
                certain = functools.reduce(operator.and_, bodies) if name == "cond" else Cost()
                unsure = inner["collectives"] + inner["uncounted"]
                inner = certain | Cost(exchanged=inner["exchanged"], uncounted=unsure)
            turns = params["length"] if name == "scan" else 1
            total.update({key: count * turns for key, count in inner.items()})
    return total


def _arrays(variables: Iterable[Any]) -> list[jax.core.ShapedArray]:
    return [variable.aval for variable in variables]


def _exchange(collective: core.JaxprEqn, axes: Mapping[str, int]) -> Cost:
    """Of n equal parts, a device keeps one. A switch can all-reduce with no more than that."""
    names = jax.tree.leaves(collective.params.get("axis_name") or collective.params["axes"])
    parts = math.prod(axes.get(name, 1) for name in names)
    size = max(
        sum(array.size * array.dtype.itemsize for array in _arrays(side))
        for side in (collective.invars, collective.outvars)
    )
    return Cost(exchanged=size, sent=size - size // parts, collectives=1) if parts > 1 else Cost()


def _operations(product: core.JaxprEqn) -> int:
    (summed, _), _ = product.params["dimension_numbers"]
    left, result = (array.shape for array in _arrays([product.invars[0], product.outvars[0]]))
    return 2 * math.prod(result) * math.prod(left[axis] for axis in summed)


def _dtype(product: core.JaxprEqn) -> str:
    """Below the highest precision, a device may round float32 and use its faster units."""
    highest = product.params["precision"] == (jax.lax.Precision.HIGHEST,) * 2
    wide = all(array.dtype == jnp.float32 for array in _arrays(product.invars))
    return "float32" if highest and wide else "bfloat16"
