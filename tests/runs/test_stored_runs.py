"""Runs that a release wrote give the same scores for ever. Never regenerate these archives.

format-N.zip holds runs, the generated pools that they scored, and those scores as columns.
f08f22c.zip holds what that release added, and `expected.json` with what it computed from them. Its
models are tiny and random. Their chat template drops reasoning and roles that it does not know, and
the pools have both. cb4f8a4.zip is of the same kind. Its unfinished runs and its sweep left to
their defaults what the recipe now chooses, and one of those runs validates on a training query.
kept-micro-batches.zip has sweeps of cb4f8a4 that gave that setting, which no longer exists.
"""

import dataclasses
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import rocjax
from rocjax.training.runs.folder import FORMAT, Run
from rocjax.training.sweeps import plan
from rocjax.training.sweeps import sweep as sweeping
from rocjax.training.sweeps.job import Job


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_format_opens_and_scores_as_it_did(version, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "stored" / f"format-{version}.zip", tmp_path)
    pools = rocjax.load_pools(tmp_path / "scored.jsonl")
    assert sorted(pools[0].scores) == ["linear", "mlp", "ngram", "tiny"]
    for name in pools[0].scores:
        found = rocjax.load_verifier(tmp_path / name).score_pools(pools)
        assert rocjax.Config.load(tmp_path / name / "config.json").replace
        expected = [pool.scores[name] for pool in pools]
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-4)


@pytest.fixture
def release():
    return "f08f22c"


@pytest.fixture
def expected(release, tmp_path, monkeypatch):
    """Work in a copy of a release's archive, and return what that release computed."""
    shutil.unpack_archive(Path(__file__).parent / "stored" / f"{release}.zip", tmp_path)
    for file in tmp_path.glob("decoder/*"):
        os.utime(file, (1e9, 1e9))  # A sweep knows a model's folder by its files' times.
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return json.loads(Path("expected.json").read_text())


def scores_of(verifier):
    """The test pools' scores, as `[heads, responses]`."""
    pools = verifier.add_scores(rocjax.load_pools("test.jsonl"), "new")
    added = [name for name in pools[0].scores if name.startswith("new")]
    return [np.hstack([pool.scores[name] for pool in pools]) for name in added]


def assert_holds(found, released):
    """Compare the fields that the release wrote. A record may have gained others."""
    if isinstance(released, dict):
        for name, value in released.items():
            assert_holds(found[name], value)
    else:
        assert found == pytest.approx(released, abs=1e-4)


RUNS = ["cut", "lora-verbatim", "frozen-trl", "probe", "encoder-cut", "mlp", "init"]

LATER_RUNS = ["tiny-head", "tiny-likelihood", "steps", "lora", "frozen", "rewards"]


@pytest.mark.parametrize(
    ("release", "name"),
    [("f08f22c", name) for name in [*(f"runs/{name}" for name in RUNS), "export"]]
    + [("cb4f8a4", name) for name in [*(f"runs/{name}" for name in LATER_RUNS), "export"]],
)
def test_a_released_run_or_export_scores_as_it_did(expected, name):
    found = scores_of(rocjax.load_verifier(name))
    np.testing.assert_allclose(found, expected["scores"][name], atol=1e-4)


def test_a_released_run_keeps_its_settings_and_knows_no_responses(expected):
    for name in RUNS:
        run = Run(Path("runs", name))
        settings = json.loads(json.dumps(dataclasses.asdict(run.config())))
        stored = json.loads((run.folder / "config.json").read_text())
        del stored["kept_micro_batches"]  # It no longer exists, and never changed a result.
        assert_holds(settings, stored)
        assert run.responses() == {}


@pytest.mark.parametrize("name", ["decoder", "ngram"])
def test_a_released_run_resumes_as_it_did(expected, name):
    run, released = Path("unfinished", name), expected["resumed"][name]
    training, val = map(rocjax.load_pools, ("train.jsonl", "val.jsonl"))
    verifier = rocjax.train(training, run, val=val, resume=True)
    lines = (run / "metrics.jsonl").read_text().splitlines()
    for line, record in zip(lines, released["records"], strict=True):
        assert_holds(json.loads(line), record)
    found, scores = np.array(scores_of(verifier)), np.array(released["scores"])
    if name == "ngram":
        # A loss that only ranks moves the bias by rounding noise, so even that release ends with
        # another bias on another processor.
        found, scores = found - found.mean(), scores - scores.mean()
    np.testing.assert_allclose(found, scores, atol=1e-4)


@pytest.mark.parametrize("release", ["cb4f8a4"])
@pytest.mark.parametrize("name", ["head", "likelihood", "leaky"])
def test_the_command_that_began_a_run_resumes_it_with_the_defaults_of_then(expected, cli, name):
    run, released = Path("unfinished", name), expected["resumed"][name]
    Path("settings.json").write_text(json.dumps(released["settings"]))
    shutil.rmtree("decoder")  # The run holds all that it needs.
    arguments = ["--val", released["val"], "--config", "settings.json", "--out", run, "--resume"]
    status, output = cli("train", "train.jsonl", *arguments)
    assert status == 0, output
    lines = (run / "metrics.jsonl").read_text().splitlines()
    for line, record in zip(lines, released["records"], strict=True):
        assert_holds(json.loads(line), record)
    found, scores = np.array(scores_of(rocjax.load_verifier(run))), np.array(released["scores"])
    np.testing.assert_allclose(found - found.mean(), scores - scores.mean(), atol=1e-3)


@pytest.mark.parametrize("release", ["cb4f8a4"])
def test_a_released_plan_for_rewards_opens(expected):
    stored, loaded = (
        json.loads(Path("plan.json").read_text()),
        rocjax.sampling.load_plan("plan.json"),
    )
    assert stored["rocjax_plan"] == 3 and loaded.target_from == "rewards"
    assert (loaded.rule.kind, loaded.rule.cap) == (stored["rule"]["kind"], stored["rule"]["cap"])
    assert loaded.true_accuracy.mean == stored["true_accuracy"]["mean"]


@pytest.mark.parametrize("release", ["cb4f8a4"])
def test_a_released_job_does_not_pass_for_one_with_today_s_defaults(expected, monkeypatch):
    jobs = []
    monkeypatch.setattr(sweeping, "_execute", lambda planned, _: jobs.extend(planned))
    training, val, test = (rocjax.load_pools(f"{n}.jsonl") for n in ("train", "val", "test"))
    grid = rocjax.Sweep.load("sweep.toml")
    # These are then the same as in the release, so only the new choices can change a name.
    same = {"batch_size": 4, "learning_rate": 2e-5, "warm_start": 0.1, "eval_every": 1}
    for settings in grid.variants.values():
        settings |= same if "model" in settings else {}
    rocjax.sweep(training, "new", grid, val=val, test=test)
    released = {path.stem for path in Path("sweep/finished").glob("*.npz")}
    assert len(jobs) == len(released) == 6
    assert [job.key in released for job in jobs] == [job.config.model == "ngram" for job in jobs]


@pytest.mark.parametrize("release", ["f08f22c", "cb4f8a4"])
@pytest.mark.parametrize("later", [False, True])
def test_a_released_sweep_trains_nothing(expected, monkeypatch, later):
    monkeypatch.setattr(Job, "execute", lambda job, **_: pytest.fail(f"{job.config} was renamed"))
    monkeypatch.setattr("rocjax.evaluation.sweep_result.SweepResult.save", lambda *_: None)
    if later:
        monkeypatch.setattr(rocjax, "__version__", "7.0.0")
        resolve = plan.resolve

        def with_a_new_default(config, pools):
            resolved = resolve(config, pools)
            return dataclasses.replace(resolved, activation_gb=resolved.activation_gb or 3.0)

        monkeypatch.setattr(plan, "resolve", with_a_new_default)
    training, val, test = (rocjax.load_pools(f"{n}.jsonl") for n in ("train", "val", "test"))
    result = rocjax.sweep(training, "sweep", rocjax.Sweep.load("sweep.toml"), val=val, test=test)
    assert [row.name for row in result.rows] == list(expected["sweep"])
    for row in result.rows:
        np.testing.assert_allclose(row.accuracy, expected["sweep"][row.name], atol=1e-6)


@pytest.mark.parametrize("release", ["kept-micro-batches"])
@pytest.mark.parametrize("place", ["train", "grid", "tune", "variants"])
def test_a_released_sweep_with_a_removed_setting_trains_nothing(expected, monkeypatch, place):
    monkeypatch.setattr(Job, "execute", lambda job, **_: pytest.fail(f"{job.label} was renamed"))
    monkeypatch.setattr("rocjax.evaluation.sweep_result.SweepResult.save", lambda *_: None)
    grid = rocjax.Sweep(**expected[place]["sweep"])
    result = rocjax.sweep(rocjax.load_pools("pools.jsonl"), "sweep", grid)
    assert {row.name: row.accuracy.tolist() for row in result.rows} == expected[place]["accuracy"]
