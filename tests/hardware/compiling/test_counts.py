"""The operations and the bytes that are read from a program."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rocjax.hardware.compiling.cost import compute_seconds, program_cost
from rocjax.hardware.compiling.targets import parse_target


def operations(function, devices=1):
    return program_cost(jax.make_jaxpr(function)(np.ones((8, 8), "f4")).jaxpr, {"all": devices})


@pytest.mark.parametrize(
    ("function", "products"),
    [
        (lambda x: jax.lax.scan(lambda y, _: (y @ x, None), x, length=5)[0], 5),
        (lambda x: jnp.einsum("bij,jk->bik", jnp.stack([x, x, x]), x), 3),
        (lambda x: jax.jit(lambda x: (x @ x, x @ x.T))(x)[0], 1),
        (lambda x: jax.lax.cond(x[0, 0] > 0, lambda: x @ x @ x, lambda: x @ x), 1),
        (lambda x: jax.lax.while_loop(lambda y: y[0, 0] < 0, lambda y: y @ x, x), 0),
    ],
    ids=["scan", "batch", "unread", "condition", "open loop"],
)
def test_only_products_that_are_certain_to_run_count(function, products):
    assert operations(function).total() == products * 2 * 8**3
    assert operations(function, devices=4).total() == products * 2 * 8**3 / 4


@pytest.mark.parametrize(
    ("target", "slow", "fast"), [("a100-80gb", 19.5, 312), ("v5e-8", 32.83, 197)]
)
def test_only_float32_at_the_highest_precision_gets_the_slower_rate(target, slow, fast):
    found = operations(lambda x: jnp.matmul(x, x, precision="highest") @ x @ x)
    expected = 2 * 8**3 * (1 / slow + 2 / fast) / 1e12
    np.testing.assert_allclose(compute_seconds(found, parse_target(target).rates), expected, 1e-3)


def gather(x):
    return jax.lax.all_gather(x, "shard", tiled=True)[:8]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (gather, (128, 96, 0)),
        (lambda x: jax.lax.psum_scatter(x, "shard", tiled=True), (32, 24, 0)),
        (lambda x: jax.lax.psum(x, ("replica", "shard")), (32, 28, 0)),
        (lambda x: jax.lax.psum(x, "alone"), (0, 0, 0)),
        (lambda x: (gather(x), x)[1], (0, 0, 0)),
        (lambda x: jax.lax.scan(lambda y, _: (gather(y), None), x, length=5)[0], (640, 480, 0)),
        (lambda x: jax.lax.while_loop(lambda y: y[0] < 0, gather, x), (128, 0, 1)),
        (lambda x: jax.lax.cond(x[0] < 0, gather, lambda y: y, x), (128, 0, 1)),
    ],
    ids=["gather", "scatter", "sum", "one device", "unread", "scan", "open loop", "condition"],
)
def test_a_collective_counts_at_its_larger_side_whenever_it_runs(function, expected):
    axes = {"replica": 2, "shard": 4, "alone": 1}
    program = jax.make_jaxpr(function, axis_env=list(axes.items()))(np.ones(8, "f4"))
    cost = program_cost(program.jaxpr, axes)
    assert (cost["exchanged"], cost["sent"], cost["uncounted"]) == expected


STEP = r"""
import json, math, re
import jax
import rocjax
from rocjax.hardware.compiling import described, estimate
from rocjax.hardware.compiling.targets import parse_target

counted, compiled, compile_program = [], [], described.DescribedDevices._compile

def noted(devices, program, arguments):
    found = compile_program(devices, program, arguments)
    text = program.lower(*arguments).compile().as_text()
    size = 0
    collective = r" = (.*?) (all-[\w-]+|reduce-scatter|collective-\w+)\("
    for shapes, kind in re.findall(collective, text):
        dimensions = re.findall(r"\[([\d,]*)\]", shapes)
        numbers = sum(math.prod(map(int, filter(None, d.split(",")))) for d in dimensions)
        size += 4 * numbers * (4 if kind == "reduce-scatter" else 1)
    counted.append(found.cost["exchanged"])
    compiled.append(size)
    return found

described.DescribedDevices._compile = noted
estimate.describe_devices = lambda _: jax.devices()
estimate.compiler_options = lambda _: {}
responses = [str(digit) * 56 for digit in range(4)]
pools = [rocjax.Pool(str(i), str(i), responses=responses, labels=[0, 0, 0, 1]) for i in range(9)]
config = rocjax.Config(
    model="tiny", tiny_width=64, tiny_layers=1, objective="bt", dtype="float32", shards=4,
    gather="all", batch_size=8, micro_batch_tokens=64, steps=2,
)
found = estimate.estimate(pools[1:], pools[:1], config, parse_target("a100-80gb:4"))
model = rocjax.verifiers.build.build(config, pools, heads=1, seed=0)
weights = sum(array.size for array in estimate.weights_of(model).values())
exchanged = found.exchanged_gb * 2**30
print(json.dumps([sum(counted), sum(compiled), exchanged, weights, found.micro_batches]))
"""


def test_a_step_exchanges_its_weights_once_and_the_compiler_adds_next_to_nothing():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    output = subprocess.check_output([sys.executable, "-c", STEP], env=environment)
    counted, compiled, exchanged, weights, micro_batches = json.loads(output)
    assert counted == pytest.approx(compiled, rel=0.01)
    # The weights are gathered and their gradient is scattered, both in float32.
    assert micro_batches > 2 and exchanged == pytest.approx(2 * 4 * weights, rel=0.01)
