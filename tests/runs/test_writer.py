"""Training goes on while a checkpoint is written, and nothing counts on it before its commit."""

import errno
import json
import os
import signal
import threading

import jax
import numpy as np
import pytest
import tensorstore

import rocjax
from rocjax.training import loop
from rocjax.training.runs import checkpoints
from rocjax.training.runs.folder import Run
from rocjax.training.step import Diverged

CONFIG = rocjax.Config(model="mlp", objective="bt", steps=12, eval_every=4, batch_size=8)


def logged(folder):
    lines = (folder / "metrics.jsonl").read_text().splitlines()
    return [json.loads(line)["step"] for line in lines]


def stored_weights(folder, step):
    return Run(folder).checkpoints.weights(step, rocjax.load_verifier(folder)._weights)


@pytest.fixture
def before_step(monkeypatch):
    """Functions to call with the state that has had this many updates, before the next."""
    hooks, step = {}, loop.Trainer.step

    def hooked(self, state, *rest):
        hooks.get(state.step, lambda _: None)(state)
        return step(self, state, *rest)

    monkeypatch.setattr(loop.Trainer, "step", hooked)
    return hooks


@pytest.fixture
def release(monkeypatch):
    """No array of step 4 is written until this event is set."""
    event, open_array = threading.Event(), tensorstore.open

    def held(spec, **options):
        if "checkpoints/4." in str(spec.to_json() if hasattr(spec, "to_json") else spec):
            assert event.wait(60)
        return open_array(spec, **options)

    monkeypatch.setattr(tensorstore, "open", held)
    yield event
    event.set()


def test_steps_run_while_a_write_is_held_back_and_do_not_change_it(
    cues, tmp_path, before_step, release
):
    out, weights = tmp_path / "run", {}

    def interrupt(state):
        assert Run(out).checkpoints.steps() == logged(out) == [0]
        assert not all(map(np.array_equal, weights.values(), state.weights.values()))
        threading.Timer(0.2, release.set).start()
        raise KeyboardInterrupt

    before_step[4] = lambda state: weights.update(jax.tree.map(np.array, state.weights))
    before_step[7] = interrupt
    with pytest.raises(KeyboardInterrupt):
        rocjax.train(cues, out, CONFIG)
    assert logged(out) == [0, 4]
    jax.tree.map(np.testing.assert_array_equal, stored_weights(out, 4), weights)

    before_step.clear()
    rocjax.train(cues, out, resume=True)
    rocjax.train(cues, tmp_path / "whole", CONFIG)
    ends = [stored_weights(folder, 12) for folder in (out, tmp_path / "whole")]
    jax.tree.map(np.testing.assert_array_equal, *ends)


@pytest.mark.parametrize("cause", ["SIGTERM", "divergence"])
def test_a_run_that_stops_waits_for_its_write(cause, cues, tmp_path, before_step, release):
    def stop(_):
        threading.Timer(0.2, release.set).start()
        if cause == "divergence":
            raise Diverged("it has diverged")
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)

    before_step[5] = stop
    with pytest.raises((SystemExit, Diverged), match=r"143|checkpoint of step 4 is kept"):
        rocjax.train(cues, tmp_path / "run", CONFIG)
    assert logged(tmp_path / "run") == [0, 4]
    last = 4 if cause == "divergence" else 6
    assert (tmp_path / f"run/checkpoints/{last}/checksums.json").exists()


def test_a_callback_finds_its_checkpoint_stored(cues, tmp_path):
    out, seen = tmp_path / "run", []

    def look(record):
        assert threading.current_thread() is threading.main_thread()
        folders = sorted((out / "checkpoints").iterdir(), key=lambda folder: int(folder.name))
        assert len(folders) <= 2 and (folders[-1] / "checksums.json").exists()
        seen.append((record["step"], int(folders[-1].name), logged(out)[-1]))

    rocjax.train(cues, out, CONFIG, callback=look)
    assert seen == [(step, step, step) for step in (0, 4, 8, 12)]


@pytest.mark.parametrize("failing", [4, 12])
def test_a_failed_write_ends_the_run_by_the_next_save(failing, cues, tmp_path, monkeypatch):
    write = checkpoints.write_checksums

    def on_a_full_disk(folder, parts):
        if folder.name == str(failing):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(folder, parts)

    monkeypatch.setattr(checkpoints, "write_checksums", on_a_full_disk)
    with pytest.raises(rocjax.InputError, match=f"checkpoint of step {failing} in .*No space"):
        rocjax.train(cues, tmp_path / "run", CONFIG)
    assert logged(tmp_path / "run")[-1] == failing - 4
    assert Run(tmp_path / "run").checkpoints.steps()[-2:] == [failing - 4, failing]
