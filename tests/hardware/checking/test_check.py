"""`rocjax check` on virtual CPU devices: as it is, and with faults that it must catch."""

import json
import os
import socket
import subprocess
import sys

import jax
import pytest

from rocjax.hardware.checking import checks, report
from rocjax.hardware.checking.workload import SMALL, Workload
from rocjax.training.runs.checkpoints import Checkpoints
from rocjax.verifiers.transformer import layers

# The second device's sums are dropped before they are added up, and only one case is tried.
LOSES_A_SHARE = """
import sys
import jax
from rocjax.cli.main import main
from rocjax.hardware.checking import report
from rocjax.verifiers.execution.network import Network

reduce, cases = Network.reduce, report.cases
drop = jax.jit(lambda sums: {name: own.at[1].set(0) for name, own in sums.items()})
Network.reduce = lambda own, sums: reduce(own, drop(sums))
report.cases = lambda count: {"one": cases(count)["likelihood, bfloat16, remat"]}
report.SMALL = report.SMALL._replace(layers=1)
report.resume = lambda *_: report.Result("save and resume", "skipped")
report.checks.speed = lambda *_: open("/no/such/folder")
sys.exit(main(sys.argv[1:]))
"""


def run_check(folder, *command):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "HF_HUB_OFFLINE": "1"}
    command = [sys.executable, *command, "check", "--out", "out.json", "--folder", folder]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert [path.name for path in folder.iterdir()] == ["out.json"], done.stderr
    text = (folder / "out.json").read_text()
    for private in ("/", socket.gethostname()):
        assert private not in done.stdout + text
    return done, json.loads(text)


def test_sound_devices_pass(tmp_path):
    done, found = run_check(tmp_path, "-m", "rocjax")
    assert done.returncode == 0 and found["passed"], done.stdout + done.stderr
    assert [result["status"] for result in found["checks"]] == ["ok"] * 6
    assert "4 × cpu" in done.stdout and f"jax {jax.__version__}" in done.stdout
    wide, narrow = (result["errors"]["gradient"] for result in found["checks"][:2])
    assert 0 < wide < narrow / 100
    speed = found["speed"]
    assert speed["tokens_per_second"] > 0 and speed["share_of_peak"] is None
    assert 0 < speed["estimated_gb"] < 0.1 and not speed["fused_attention"]


def test_a_gradient_that_misses_a_device_fails_even_in_bfloat16(tmp_path):
    done, found = run_check(tmp_path, "-c", LOSES_A_SHARE)
    assert done.returncode == 1 and not found["passed"] and "check FAILED" in done.stdout
    compared, _, timed = found["checks"]
    errors, limits = compared["errors"], compared["limits"]
    assert errors["gradient"] > limits["gradient"] and errors["scores"] < limits["scores"]
    assert timed["status"] == "failed" and "FileNotFoundError" in timed["note"]


@pytest.fixture(scope="module")
def workload(tmp_path_factory):
    return Workload.write(tmp_path_factory.mktemp("check"), SMALL._replace(layers=1), 1)


def test_attention_that_sees_other_responses_fails_even_in_bfloat16(workload, monkeypatch):
    attend = layers.attend

    def without_the_tree(query, key, value, mask, **settings):
        return attend(query, key, value, mask._replace(last=mask.last + 10_000), **settings)

    monkeypatch.setattr(layers, "attend", without_the_tree)
    try:
        result = report.compare(workload, "head", {"dtype": "bfloat16"})
    finally:
        jax.clear_caches()
    assert result.status == "failed"
    assert all(result.errors[key] > result.limits[key] for key in ("scores", "gradient"))


def test_a_resume_that_loses_the_optimiser_fails(workload, tmp_path, monkeypatch):
    latest = Checkpoints.latest

    def forgetful(self, like):
        state = latest(self, like)
        return type(state)(
            **vars(state) | {"optimizer": jax.tree.map(lambda x: 0 * x, state.optimizer)}
        )

    monkeypatch.setattr(Checkpoints, "latest", forgetful)
    result = report.resume(workload, {"objective": "bt"}, tmp_path)
    assert result.status == "failed" and result.errors["weights"] > 0.01
    assert not list(tmp_path.iterdir())


def test_scores_that_are_not_finite_fail(workload, monkeypatch):
    monkeypatch.setattr(checks, "against_reference", lambda *_: {"scores": float("nan")})
    result = report.compare(workload, "head", {})
    assert (result.status, result.errors) == ("failed", {"scores": None})


def test_a_missing_folder_is_refused(cli, tmp_path):
    status, output = cli("check", "--folder", tmp_path / "missing")
    assert status == 2 and "not a folder" in output


ONE_CASE = """
import sys
from rocjax.cli.main import main
from rocjax.hardware.checking import report

cases = report.cases
report.cases = lambda count: {"one": cases(count)["head, float32"]}
report.SMALL = report.SMALL._replace(layers=1)
sys.exit(main(sys.argv[1:]))
"""


def test_two_processes_without_a_shared_folder_skip_only_the_checkpoint():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [
        sys.executable,
        "-c",
        ONE_CASE,
        "check",
        "--coordinator",
        address,
        "--processes",
        "2",
    ]
    processes = [
        subprocess.Popen([*command, "--process-index", index], stdout=subprocess.PIPE, text=True)
        for index in "01"
    ]
    try:
        first, second = (process.communicate(timeout=400)[0] for process in processes)
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], first
    assert "in 2 processes" in first and "skipped save and resume" in first
    assert "rocjax check" not in second
