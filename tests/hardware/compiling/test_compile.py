"""`rocjax compile`, with the real TPU and GPU compilers."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import rocjax
from rocjax.hardware.compiling.targets import parse_target, rates_of
from rocjax.support.devices.memory import GB

LAYERS, WIDTH, MLP, VOCABULARY = 2, 256, 512, 4096
CONFIG = {"model_type": "llama", "num_hidden_layers": LAYERS, "hidden_size": WIDTH}
CONFIG |= {"intermediate_size": MLP, "num_attention_heads": 2, "vocab_size": VOCABULARY}
WEIGHTS = VOCABULARY * WIDTH + LAYERS * (4 * WIDTH + 3 * MLP) * WIDTH  # but for norms and head


@pytest.fixture(scope="module")
def folder(sums, tmp_path_factory):
    """A model that has a config and a tokenizer, but no weights."""
    folder = tmp_path_factory.mktemp("compile")
    rocjax.save_pools(sums, folder / "pools.jsonl")
    from rocjax.verifiers.build import build

    tiny = build(rocjax.Config(model="tiny"), sums, heads=1, seed=0)
    tiny.blueprint.reader.copy_tokenizer().save_pretrained(folder / "model")
    (folder / "model/config.json").write_text(json.dumps(CONFIG))
    return folder


def run_compile(folder, target, *flags, **variables):
    command = [sys.executable, "-m", "rocjax", "compile", "pools.jsonl", "--model", "model"]
    command += ["--readout", "head"]
    command += ["--for", target, "--objective", "bt", "--out", "out.json", "--overwrite", *flags]
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0"} | variables
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "out.json").read_text()), done.stdout


@pytest.mark.needs_libtpu
def test_a_small_model_compiles_for_a_tpu_slice(folder):
    flags = "--shards 8 --gather none --dtype bfloat16 --micro-batch-tokens 256 --steps 10"
    found, text = run_compile(folder, "v5e-8", *flags.split())
    assert found["fits"] and "fits v5e-8" in text and not found["advice"]
    assert (found["shards"], found["gather"], found["micro_batch_tokens"]) == (8, "none", 256)
    # Weights, gradient and two moments, in float32 and eight parts.
    np.testing.assert_allclose(found["state_gb"] * GB, 16 * WEIGHTS / 8, rtol=0.02)
    assert found["state_gb"] < found["peak_gb"] < 1
    # At the least, each micro-batch gathers the weights in bfloat16 and scatters them in float32.
    exchanged = found["exchanged_gb"] * GB
    assert exchanged > 6 * WEIGHTS * found["micro_batches"] and not found["uncounted_collectives"]
    assert found["exchange_seconds"] == pytest.approx(7 / 8 * exchanged / 200e9, rel=0.02)
    assert 0 < found["compute_seconds"] < found["exchange_seconds"]
    assert found["total_seconds"] == pytest.approx(10 * found["exchange_seconds"], rel=0.3)
    assert "Lower bounds" in text and "--gather trained" in text and "--dtype" not in text


@pytest.mark.needs_cuda_tools
def test_a_run_that_does_not_fit_a_gpu_gets_advice(folder):
    found, text = run_compile(folder, "a100-80gb", XLA_PYTHON_CLIENT_MEM_FRACTION="0.0005")
    np.testing.assert_allclose(found["state_gb"] * GB, 16 * WEIGHTS, rtol=0.02)
    assert not found["fits"] and found["peak_gb"] > found["usable_gb"] > found["state_gb"]
    assert found["exchanged_gb"] == 0
    assert "does not fit" in text and "--tuning lora" in text and "--remat" in text
    assert "--shards" not in text and "--gather" not in text and not found["faster"]
    assert found["exchange_seconds"] == 0 < found["compute_seconds"]
    passes = 2 * (LAYERS + 2) * found["micro_batches"]
    assert passes < found["calls_per_step"] < 2 * passes + 20


@pytest.mark.needs_cuda_tools
def test_a_frozen_backbone_is_followed_with_a_gpu_s_rows_and_has_no_step(folder):
    from rocjax.verifiers.transformer.verifier import GPU_TOKENS

    flags = ["--tuning", "frozen"]
    found, text = run_compile(folder, "l4-24gb", *flags, XLA_PYTHON_CLIENT_MEM_FRACTION="0.0001")
    assert (found["shards"], found["micro_batch_tokens"]) == (1, GPU_TOKENS)
    assert found["micro_batches"] is None and "does not fit" in text and "--dtype" not in text


SCAN = """
import json, sys
import jax, jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec as P
from rocjax.hardware.compiling.described import DescribedDevices
from rocjax.hardware.compiling.targets import parse_target
from rocjax.hardware.compiling.topology import compiler_options, describe_devices
from rocjax.support.devices.mesh import arrange

def layer(x, shards):
    a, b = (jax.lax.all_gather(shard, "shard", tiled=True) for shard in shards)
    return jnp.tanh(x @ a) @ b, None

target = parse_target(sys.argv[1])
mesh = arrange(describe_devices(target), 4)
assert mesh.size == target.count
specs = P("shard"), P(None, "shard"), P(None, "shard")
scan = lambda x, *stacks: jax.lax.scan(layer, x, stacks)[0]
scan = jax.shard_map(scan, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)
shapes = zip([(8192, 2048), (7, 2048, 2048), (7, 2048, 2048)], specs)
arrays = [jax.ShapeDtypeStruct(s, jnp.bfloat16, sharding=NamedSharding(mesh, p)) for s, p in shapes]
devices = DescribedDevices(mesh, 0, compiler_options(target))
devices.run(jax.jit(scan), *arrays)
(call,) = devices.ledger.calls
print(json.dumps([call.cost[key] for key in ("exchanged", "sent", "uncounted", "bfloat16")]))
"""


@pytest.mark.parametrize(
    "target",
    [
        pytest.param("v4-8", marks=pytest.mark.needs_libtpu),
        pytest.param("h100-80gb:4", marks=pytest.mark.needs_cuda_tools),
    ],
)
def test_each_turn_of_a_scan_counts_with_either_compiler(target):
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    output = subprocess.check_output([sys.executable, "-c", SCAN, target], env=environment)
    gathered = 7 * 2 * 2048**2 * 2
    assert json.loads(output) == [gathered, gathered * 3 // 4, 0, 7 * 2 * 2 * 2048**3]


@pytest.mark.parametrize(
    ("name", "count", "usable"),
    [
        ("v5e-16", 16, 15.75),
        ("v4-8", 4, 30.75),
        ("v5p-128", 64, 95.74),
        ("H100-80GB:8", 8, 0.75 * 79.1),
    ],
)
def test_targets(name, count, usable):
    target = parse_target(name)
    assert (target.count, target.usable_gb) == (count, usable)


@pytest.mark.parametrize(
    ("name", "hint"),
    [("a100", "a100-40gb or a100-80gb"), ("v5e-7", "4, 8, 16"), ("v4-4", "512 cores")],
)
def test_an_unknown_target_is_refused_before_the_input_is_read(cli, name, hint):
    status, output = cli("compile", "missing.jsonl", "--for", name)
    assert status == 2 and "Unknown target" in output and hint in output


@pytest.mark.parametrize(
    ("kind", "tflops"),
    [
        ("NVIDIA A100-SXM4-80GB", 312),
        ("NVIDIA H100 80GB HBM3", 989.4),
        ("NVIDIA L4", 121),
        ("NVIDIA L40S", 362.1),
        ("Tesla T4", 8.1),
        ("TPU v5", 459),
        ("TPU v5 lite", 197),
        *((kind, None) for kind in ("NVIDIA H100 PCIe", "NVIDIA L40", "TPU v4 lite", "cpu")),
    ],
)
def test_a_real_device_gets_its_own_rates_or_none(kind, tflops):
    assert getattr(rates_of(kind), "bfloat16_tflops", None) == tflops
