"""Python functions start no backend for absent hardware. These programs get no network."""

import importlib.util
import os
import shutil
import subprocess
import sys

import pytest

from rocjax.support import backends

REPORT = """
import os, pathlib, jax
assert jax.default_backend() == "cpu"
assert "libtpu.so" not in pathlib.Path("/proc/self/maps").read_text()
assert "TPU_ACCELERATOR_TYPE" not in os.environ
"""


@pytest.fixture(scope="module")
def offline():
    """The start of a command that runs with no network."""
    if backends.has_gpu() or backends.has_tpu() or not importlib.util.find_spec("libtpu"):
        pytest.skip("this needs the `compile` extra on a machine with no accelerator")
    for command in (["unshare", "-n"], ["unshare", "-rn"]) if shutil.which("unshare") else ():
        if subprocess.run([*command, "true"], capture_output=True).returncode == 0:
            return command
    pytest.skip("unshare cannot take the network away here")


@pytest.mark.parametrize(
    "program",
    [
        "import rocjax; rocjax.smooth_bon_accuracy([0.5, 0.1], [1, 0], 2)",
        "import jax.numpy as jnp, rocjax; jnp.zeros(2)",
        "from rocjax.verifiers import Verifier",
        "from rocjax import load_verifier",
    ],
)
def test_libtpu_is_not_loaded_and_nothing_is_printed(offline, program):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "TPU_"))}
    command = [*offline, sys.executable, "-c", program + REPORT]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert (result.returncode, result.stderr) == (0, "")
