"""Several devices and several processes give the result of one."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import rocjax
from rocjax.training import loop

# Adam's first steps ignore a gradient's size, so a tiny epsilon would magnify rounding.
SETTINGS = {"model": "tiny", "tiny_layers": 1, "tiny_width": 32, "micro_batch_tokens": 256}
SETTINGS |= {"objective": "bt", "steps": 4, "eval_every": 2, "adam_epsilon": 1e-3}


@pytest.fixture(scope="module")
def folder(sums, tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    rocjax.save_pools(sums, folder / "pools.jsonl")
    (folder / "config.json").write_text(json.dumps(SETTINGS))
    rocjax.train(sums, folder / "one", rocjax.Config(**SETTINGS))
    return folder


def start(folder, out, devices, *flags):
    command = [sys.executable, "-m", "rocjax", "train", "pools.jsonl", "--config", "config.json"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    return subprocess.Popen([*command, "--out", out, *flags], cwd=folder, env=environment)


def assert_same(folder, name, sums):
    """Both runs are restored on this process's one device."""
    runs = [folder / "one", folder / name]
    logs = [list(map(json.loads, (run / "metrics.jsonl").read_text().splitlines())) for run in runs]
    for key in ("loss", "gradient_norm", "val_accuracy"):
        np.testing.assert_allclose(*([line[key] for line in log[1:]] for log in logs), rtol=1e-4)
    scores = [rocjax.load_verifier(run).score_pools(sums) for run in runs]
    np.testing.assert_allclose(*scores, atol=1e-4)


def test_four_devices_with_sharded_parameters_resume_a_run_of_one(folder, sums, monkeypatch):
    step = loop.Trainer.step

    def until_step_two(self, state, batch):
        if state.step == 2:
            raise KeyboardInterrupt
        return step(self, state, batch)

    monkeypatch.setattr(loop.Trainer, "step", until_step_two)
    with pytest.raises(KeyboardInterrupt):
        rocjax.train(sums, folder / "four", rocjax.Config(**SETTINGS))
    assert start(folder, "four", 4, "--shards", "2", "--resume").wait() == 0
    placements = json.loads((folder / "four/checkpoints/4/weights/_sharding").read_text())
    assert any("shard" in json.loads(text)["partition_spec"] for text in placements.values())
    assert_same(folder, "four", sums)


def run_two(folder, out, second_flags=()):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = ["--shards", "2", "--coordinator", address, "--processes", "2", "--process-index"]
    processes = [
        start(folder, out, 1, *flags, "0"),
        start(folder, out, 1, *flags, "1", *second_flags),
    ]
    try:
        return [process.wait(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_on_loopback(folder, sums):
    assert run_two(folder, "two") == [0, 0]
    assert json.loads((folder / "two/run.json").read_text())["devices"]["count"] == 2
    assert_same(folder, "two", sums)


def test_processes_that_disagree_both_stop(folder):
    assert run_two(folder, "mixed", ["--seed", "1"]) == [2, 2]
    assert not (folder / "mixed").exists()
