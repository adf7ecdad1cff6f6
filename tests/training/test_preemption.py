"""SIGTERM stores a checkpoint and ends the program, and resuming gives the unbroken run."""

import os
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import rocjax
from rocjax.training import loop
from rocjax.training.runs.folder import Run

FLAGS = ["--objective", "bt", "--batch-size", "8", "--steps", "20", "--eval-every", "10"]
CONFIG = rocjax.Config(objective="bt", batch_size=8, steps=20, eval_every=10)


@pytest.fixture(scope="module")
def unbroken(cues, tmp_path_factory):
    folder = tmp_path_factory.mktemp("preemption") / "unbroken"
    rocjax.train(cues, folder, CONFIG)
    return folder


@pytest.fixture
def sigterm_in(monkeypatch):
    """The steps, counted from 1, in the middle of which this process gets SIGTERM."""
    steps, update = set(), loop.Trainer.step

    def signalled(self, state, *rest):
        if state.step + 1 in steps:
            assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
            signal.raise_signal(signal.SIGTERM)
        return update(self, state, *rest)

    monkeypatch.setattr(loop.Trainer, "step", signalled)
    return steps


def assert_same_run(one, other):
    logs = [(run / "metrics.jsonl").read_text() for run in (one, other)]
    assert len({re.sub('"seconds": [^,]*', "", log) for log in logs}) == 1
    stored = [Run(folder).checkpoints for folder in (one, other)]
    assert stored[0].steps() == stored[1].steps()
    like = rocjax.load_verifier(one)._weights
    for step in stored[0].steps():
        jax.tree.map(
            np.testing.assert_array_equal,
            *(checkpoints.weights(step, like) for checkpoints in stored),
        )


def test_a_run_that_is_stopped_again_and_again_ends_as_an_unbroken_one(
    cli, cue_file, unbroken, sigterm_in, tmp_path
):
    run, stops = tmp_path / "run", (3, 7, 10, 11, 20)
    command = ["train", cue_file, *FLAGS, "--resume", "--out", run]
    sigterm_in.update(stops)
    for step in stops:
        status, output = cli(*command)
        assert status == 143 and f"SIGTERM at step {step} of 20" in output
        assert Run(run).checkpoints.steps()[-1] == step
        assert len((run / "metrics.jsonl").read_text().splitlines()) == 1 + step // 10
        # Only a step that was validated can be the best.
        assert rocjax.load_verifier(run).summary["step"] in range(0, step + 1, 10)
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert cli(*command)[0] == 0
    assert_same_run(run, unbroken)


def test_a_program_keeps_its_own_handler_and_may_train_in_a_thread(cues, sigterm_in, tmp_path):
    with ThreadPoolExecutor() as threads:
        assert threads.submit(rocjax.train, cues, tmp_path / "thread", CONFIG).result().summary
    received = []
    sigterm_in.add(3)
    signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
    try:
        rocjax.train(cues, tmp_path / "run", CONFIG)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    assert received == [signal.SIGTERM] and Run(tmp_path / "run").checkpoints.steps()[-1] == 20


# The pause lets JAX tell the other process, since a step here takes only milliseconds.
SIGNALLED = """
import signal, sys, time
from rocjax.cli import train
from rocjax.cli.main import main
from rocjax.training.loop import Trainer

def signalled(function, due):
    def call(*arguments):
        if due(*arguments):
            signal.raise_signal(signal.SIGTERM)
            time.sleep(3)
        return function(*arguments)
    return call

moment = sys.argv[1]
train.read_input = signalled(train.read_input, lambda *_: moment == "reading")
Trainer.step = signalled(Trainer.step, lambda _, state, *rest: moment == str(state.step + 1))
sys.exit(main(sys.argv[2:]))
"""


def run_two(pools, out, moments):
    """Train on two processes, each of which gets SIGTERM at its moment."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = ["train", pools, *FLAGS, "--resume", "--out", out, "--coordinator", address]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "TPU_SKIP_MDS_QUERY": "1"}
    environment |= {"JAX_COORDINATOR_BIND_ADDRESS": address}
    processes = [
        subprocess.Popen(
            [
                sys.executable,
                "-c",
                SIGNALLED,
                moment,
                *flags,
                "--processes",
                "2",
                f"--process-index={i}",
            ],
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        for i, moment in enumerate(moments)
    ]
    try:
        return [(process.communicate(timeout=240)[1], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_stop_together_when_one_gets_the_signal(cue_file, tmp_path):
    run = tmp_path / "run"
    # The second signal comes before the loop has begun, in a run that does not begin at step 0.
    for moments in (["never", "13"], ["reading", "never"]):
        results = run_two(cue_file, run, moments)
        step = Run(run).checkpoints.steps()[-1]
        assert 13 <= step <= 16  # the processes agree on a step that none has begun
        for output, status in results:
            assert status == 143 and f"SIGTERM at step {step} of 20" in output, output
    for folder in (run, tmp_path / "unbroken"):
        assert [status for _, status in run_two(cue_file, folder, ["never"] * 2)] == [0, 0]
    assert_same_run(run, tmp_path / "unbroken")
