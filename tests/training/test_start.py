"""`init` starts a run from the weights of another."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

import rocjax
from rocjax.training import loop

FIRST = rocjax.Config(objective="bon:4", steps=20, eval_every=10, batch_size=8)
TINY = {"model": "tiny", "tiny_layers": 1, "tiny_width": 32, "steps": 2, "eval_every": 2}


def log(run):
    return [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("settings", [{"model": "mlp", "hidden": 5}, TINY])
def test_a_run_starts_with_the_other_s_best_scores(cues, sums, tmp_path, settings):
    pools = sums if settings is TINY else cues
    first = rocjax.train(pools, tmp_path / "a", dataclasses.replace(FIRST, **settings))
    # Other pools would fit another vocabulary or standardisation, and the rate changes nothing.
    config = rocjax.Config(init=str(tmp_path / "a"), objective="bt", steps=1, learning_rate=1e-12)
    second = rocjax.train(pools[:20], tmp_path / "b", dataclasses.replace(config, seed=5))
    assert second.config.model == first.config.model
    shutil.rmtree(tmp_path / "a")
    found = rocjax.load_verifier(tmp_path / "b").score_pools(pools)
    np.testing.assert_allclose(np.hstack(found), np.hstack(first.score_pools(pools)), atol=1e-5)


def test_what_cannot_be_continued_is_refused(cues, tmp_path):
    rocjax.train(cues, tmp_path / "a", FIRST)
    for settings, out, message in [
        ({"model": "mlp"}, "b", "has 'linear'"),
        ({"objective": "bon:2,bon:4"}, "b", "1 head"),
        ({"init": str(tmp_path)}, "b", "not a run"),
        ({}, "a", "the run to be written"),
    ]:
        config = dataclasses.replace(FIRST, **{"init": str(tmp_path / "a")} | settings)
        with pytest.raises(rocjax.InputError, match=message):
            rocjax.train(cues, tmp_path / out, config, overwrite=True)
    assert not (tmp_path / "b").exists() and len(log(tmp_path / "a")) == 3


def test_the_activation_budget_is_stored_and_kept_on_a_machine_with_other_memory(
    cues, tmp_path, monkeypatch
):
    step, budgets = loop.Trainer.step, []

    def stop_once(self, state, batch):
        budgets.append(self.config.activation_gb)
        if len(budgets) == 15:
            raise KeyboardInterrupt
        return step(self, state, batch)

    monkeypatch.setattr(loop.Trainer, "step", stop_once)
    monkeypatch.setattr("rocjax.support.devices.mesh.device_memory", lambda _: 8 * 2**30)
    with pytest.raises(KeyboardInterrupt):
        rocjax.train(cues, tmp_path / "a", FIRST)
    monkeypatch.setattr("rocjax.support.devices.mesh.device_memory", lambda _: 2**30)
    assert rocjax.train(cues, tmp_path / "a", FIRST, resume=True).config.activation_gb == 2
    assert budgets == [2] * 25
