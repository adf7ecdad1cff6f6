"""What a run folder promises."""

import dataclasses
import json
import shutil
import subprocess
import sys
import time

import filelock
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import rocjax
from rocjax.pools.overlap import response_digests
from rocjax.pools.splits import split
from rocjax.training.runs.folder import Run

QUICK = rocjax.Config(objective="bon:4", steps=20, eval_every=10, batch_size=8)


def log(run):
    """The records without their time, which alone differs between equal runs."""
    lines = (run / "metrics.jsonl").read_text().splitlines()
    return [json.loads(line) | {"seconds": None} for line in lines]


def contents(run):
    return {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def run(cues, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "run"
    rocjax.train(cues[:40], folder, QUICK, val=cues[40:])
    return folder


def test_the_kept_checkpoint_has_the_best_exact_validation_accuracy(cues, tmp_path):
    # With the labels reversed for validation, training only makes things worse.
    val = [dataclasses.replace(pool, labels=1 - pool.labels) for pool in cues[40:]]
    for name, pools, step in (("better", cues[40:], None), ("worse", val, 0)):
        verifier = rocjax.train(cues[:40], tmp_path / name, QUICK, val=pools)
        scores, labels = verifier.score_pools(pools), [pool.labels for pool in pools]
        accuracy = rocjax.bon_accuracy(scores, labels, 4, replace=False).mean()
        assert accuracy == pytest.approx(max(line["val_accuracy"] for line in log(tmp_path / name)))
        assert (verifier.summary["step"] == 0) == (step == 0)


def test_a_run_describes_itself_and_works_after_a_move(run, cues, tmp_path, monkeypatch):
    manifest = json.loads((run / "run.json").read_text())
    assert manifest["format"] == 1 and manifest["data"]["training"]["responses"] == 640
    assert rocjax.Config.load(run / "config.json").model == "linear"
    shutil.copytree(run, tmp_path / "moved")
    monkeypatch.chdir(tmp_path)
    moved = rocjax.load_verifier("moved").score(None, cues[0].features)
    np.testing.assert_array_equal(moved, rocjax.load_verifier(run).score_pools(cues)[0])


def test_the_seed_decides_the_run(run, cues, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in (0, 1):
        rocjax.train(cues[:40], f"{seed}", dataclasses.replace(QUICK, seed=seed), val=cues[40:])
    assert log(tmp_path / "0") == log(run) != log(tmp_path / "1")


def test_a_callback_gets_each_record_once_and_cannot_harm_the_run(run, cues, tmp_path):
    seen, out = [], tmp_path / "run"

    def track(record):
        seen.append(json.loads(json.dumps(record)) | {"seconds": None})
        record["heads"].clear()
        if record.pop("step") == 10:
            raise ConnectionError("the tracker is down")

    with pytest.raises(ConnectionError):
        rocjax.train(cues[:40], out, QUICK, val=cues[40:], callback=track)
    rocjax.train(cues[:40], out, val=cues[40:], resume=True, callback=track)
    assert seen == log(out) == log(run)


def test_nothing_is_overwritten_unasked(run, cues, tmp_path):
    before = contents(run)
    attempts = [
        ("already holds a run", cues[:40], QUICK, {}),
        (
            "seed was 0 and is now 1",
            cues[:40],
            dataclasses.replace(QUICK, seed=1),
            {"resume": True},
        ),
        ("training pools differ", cues[1:40], QUICK, {"resume": True}),
        ("no 'responses'", cues[:40], rocjax.Config(model="ngram"), {"overwrite": True}),
    ]
    for message, pools, config, flags in attempts:
        with pytest.raises(rocjax.InputError, match=message):
            rocjax.train(pools, run, config, val=cues[40:], **flags)
    with (
        filelock.FileLock(run.with_name(".run.lock")),
        pytest.raises(rocjax.InputError, match="Another"),
    ):
        rocjax.train(cues, run, QUICK, overwrite=True)
    assert contents(run) == before

    with pytest.raises(rocjax.InputError, match="one loss for each pool"):
        rocjax.train(cues, run, QUICK, objective=lambda s, y, where: s.sum(), overwrite=True)
    assert contents(run) == before

    (shutil.copytree(run, tmp_path / "copy") / "notes.txt").write_text("mine")
    with pytest.raises(rocjax.InputError, match=r"notes\.txt is no part of the run"):
        rocjax.train(cues, tmp_path / "copy", QUICK, overwrite=True)
    with pytest.raises(rocjax.InputError, match="is not a run"):
        rocjax.train(cues, tmp_path, QUICK, overwrite=True)


def test_resuming_after_sigkill_ends_as_an_unbroken_run(cli, cue_file, cues, tmp_path):
    flags = ["train", cue_file, "--model", "mlp", "--objective", "bon:4", "--batch-size", 8]
    flags += ["--steps", 60, "--eval-every", 5, "--final-temperature", 0.3, "--resume", "--out"]
    broken = tmp_path / "broken"
    # Before the first checkpoint, in the middle of writing one, and just after one.
    for moment in ("run.json", "checkpoints/[1-9]*tmp*", "checkpoints/[3-5][05]"):
        command = [sys.executable, "-m", "rocjax", *map(str, flags), broken]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None and not any(broken.glob(moment)):
                time.sleep(0.002)
            process.kill()
        assert process.returncode == -9
    status, output = cli("train", cue_file, "--resume", "--out", broken)
    assert status == 0 and "Resuming from step" in output
    assert cli(*flags, tmp_path / "whole")[0] == 0
    assert log(broken) == log(tmp_path / "whole")
    scores = [rocjax.load_verifier(run).score_pools(cues) for run in (broken, tmp_path / "whole")]
    np.testing.assert_array_equal(*scores)


def test_a_non_finite_loss_stops_the_run_and_keeps_the_last_checkpoint(cues, tmp_path):
    def explodes(scores, labels, *, where):
        return jnp.where(scores.max() > 3, jnp.nan, -scores.max(-1))

    config = dataclasses.replace(QUICK, steps=500, eval_every=5, learning_rate=0.1)
    with pytest.raises(rocjax.InputError, match=r"the loss \(nan\).*checkpoint of step [1-9]"):
        rocjax.train(cues, tmp_path / "run", config, objective=explodes)
    assert np.isfinite(rocjax.load_verifier(tmp_path / "run").score_pools(cues)).all()


class FirstFeature(rocjax.Verifier):
    def __init__(self):
        self.weight = nnx.Param(jnp.array(-0.01))

    def encode(self, pool):
        return pool.features[:, 0]

    def __call__(self, inputs, key=None):
        return self.weight[...] * inputs


def test_users_bring_their_own_verifier_and_objective(cues, tmp_path):
    def squares(scores, labels, *, where):
        return jnp.mean((scores - labels) ** 2, axis=-1, where=where)

    given, config = FirstFeature(), rocjax.Config(steps=200, eval_every=200, batch_size=40)
    rocjax.train(
        cues[:40], tmp_path / "run", config, val=cues[40:], verifier=given, objective=squares
    )
    assert given.weight[...] == np.float32(-0.01)
    x, y = np.ravel([p.features[:, 0] for p in cues[:40]]), np.ravel([p.labels for p in cues[:40]])
    loaded = rocjax.load_verifier(tmp_path / "run", verifier=FirstFeature())
    assert float(loaded.model.weight[...]) == pytest.approx(x @ y / (x @ x), abs=1e-3)
    with pytest.raises(rocjax.InputError, match="class of its own"):
        rocjax.load_verifier(tmp_path / "run")


def test_each_head_serves_its_budget_and_capped_rs_stores_its_threshold(cues, tmp_path):
    config = dataclasses.replace(QUICK, objective="bce,crs:3/8", tensorboard=True)
    both = rocjax.train(cues[:40], tmp_path / "run", config, val=cues[40:])
    capped = rocjax.load_verifier(tmp_path / "run", "crs:3/8")
    scores, labels = capped.score_pools(cues[40:]), [pool.labels for pool in cues[40:]]
    (threshold,) = capped.summary["validation"]["thresholds"]
    accuracy, cost = rocjax.capped_rs(scores, labels, threshold, 8)
    assert 2.9 < cost.mean() <= 3
    assert accuracy.mean() == pytest.approx(capped.summary["validation"]["accuracy"])
    columns = both.add_scores(cues[40:])[0].scores
    np.testing.assert_array_equal(columns["run/crs:3/8"], scores[0])
    assert not np.allclose(columns["run/bce"], scores[0])
    (events,) = (tmp_path / "run" / "tensorboard").iterdir()
    assert events.read_bytes().count(b"val_accuracy") == 3


def test_a_run_knows_its_responses_and_those_of_the_run_it_started_from(sums, tmp_path):
    config = dataclasses.replace(QUICK, steps=1, buckets=16)
    rocjax.train(sums[:10], tmp_path / "first", config, val=sums[10:20])
    config = dataclasses.replace(config, init=str(tmp_path / "first"))
    rocjax.train(sums[20:30], tmp_path / "second", config, val=sums[30:])
    assert Run(tmp_path / "second").responses() == {
        "training": sorted(response_digests(sums[:10]) | response_digests(sums[20:30])),
        "validation": sorted(response_digests(sums[10:20]) | response_digests(sums[30:])),
    }


def test_a_split_keeps_each_prompt_on_one_side(sums):
    again = [
        dataclasses.replace(p, id=f"{p.id}-again", prompt=f" {p.prompt.upper()}") for p in sums
    ]
    training, val = split([*sums, *again], 0.25, seed=0)
    assert (len(training), len(val)) == (60, 20)
    sides = [{pool.id.removesuffix("-again") for pool in side} for side in (training, val)]
    assert not sides[0] & sides[1]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda run: (run / "run.json").write_text('{"format": 99}'), "Upgrade rocjax"),
        (lambda run: (run / "run.json").unlink(), "neither a run"),
        (lambda run: shutil.rmtree(run / "checkpoints"), "no checkpoint yet"),
        (lambda run: [shutil.rmtree(p) for p in run.glob("checkpoints/*/weights")], "damaged"),
    ],
)
def test_a_damaged_run_is_named(run, tmp_path, damage, message):
    damage(shutil.copytree(run, tmp_path / "copy"))
    with pytest.raises(rocjax.InputError, match=message):
        rocjax.load_verifier(tmp_path / "copy")
