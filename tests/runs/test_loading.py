"""What `load_verifier` says of a run, and the devices that it accepts."""

import json

import pytest

import rocjax
from rocjax.training.runs.checkpoints import Checkpoints


@pytest.mark.parametrize("finished", [False, True])
def test_a_run_that_its_time_limit_ended_has_not_stopped(
    finished, cues, tmp_path, monkeypatch, caplog
):
    rocjax.train(cues, tmp_path / "run", rocjax.Config(objective="bce", steps=2))
    (tmp_path / "run" / "checksums.json").unlink()
    path, history = tmp_path / "run" / "config.json", Checkpoints.history
    path.write_text(json.dumps(json.loads(path.read_text()) | {"steps": 9}))
    ended = {"finished": True} if finished else {}
    monkeypatch.setattr(Checkpoints, "history", lambda self: [r | ended for r in history(self)])
    rocjax.load_verifier(tmp_path / "run")
    assert ("stopped at step 2 of 9" in caplog.text) != finished


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"device": -1}, "a number from 0"), ({"device": 0, "shards": 2}, "names a single one")],
)
def test_a_device_that_cannot_be_used_is_refused(settings, message, tmp_path):
    with pytest.raises(rocjax.InputError, match=message):
        rocjax.load_verifier(tmp_path, **settings)
