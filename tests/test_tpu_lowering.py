"""The TPU path without libtpu: JAX lowers it, and virtual CPU devices run it."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import rocjax
from rocjax.pools import arithmetic_pools
from rocjax.support.devices.mesh import Devices
from rocjax.verifiers.transformer.attention import Mask, attend


def test_a_tpu_gets_the_splash_kernel_in_both_passes():
    mesh = SimpleNamespace(devices=np.array([SimpleNamespace(platform="tpu")]))

    def loss(query, key, value, mask):
        return attend(query, key, value, mask, mesh=mesh).astype(jnp.float32).sum()

    query, key = (jax.ShapeDtypeStruct((2, 1024, heads, 128), jnp.bfloat16) for heads in (4, 2))
    mask = Mask(*[jax.ShapeDtypeStruct((2, 1024), jnp.int32)] * len(Mask._fields))
    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    exported = jax.export.export(gradient, platforms=["tpu"])(query, key, key, mask)
    # The forward kernel, one for the queries' gradient, and one for those of keys and values.
    assert exported.mlir_module().count("@tpu_custom_call") == 3


def test_a_sharded_run_on_virtual_devices_lowers_for_a_tpu_slice(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, __file__, tmp_path / "run"], env=environment, check=True)


def train_and_lower_each_program(out):
    modules, run = [], Devices.run

    def lower_and_run(devices, program, *arguments):
        traced = program.trace(*arguments)
        modules.append(traced.lower(lowering_platforms=("tpu",)).as_text())
        return run(devices, program, *arguments)

    Devices.run = lower_and_run
    config = rocjax.Config(
        model="tiny", readout="likelihood", dtype="bfloat16", shards=2, steps=1, batch_size=2
    )
    rocjax.train(arithmetic_pools(8, 8), out, config)
    text = "".join(modules)
    assert "mhlo.num_partitions = 4" in text and "stablehlo.all_gather" in text


if __name__ == "__main__":
    train_and_lower_each_program(sys.argv[1])
