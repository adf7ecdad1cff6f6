"""Pools with which a run would report a wrong figure, or learn from very little."""

import dataclasses
import errno
import json

import numpy as np
import pytest

import rocjax
from rocjax.training.data import settle
from rocjax.training.runs.folder import Run
from rocjax.training.sweeps import sweep as sweeping

QUICK = rocjax.Config(objective="bon:4", steps=2, eval_every=2)


def ids(pools):
    return [pool.id for pool in pools]


@pytest.fixture
def jobs(monkeypatch):
    """The jobs of a sweep, which then trains none."""
    planned = []
    monkeypatch.setattr(sweeping, "_execute", lambda given, _: planned.extend(given))
    return planned


def test_training_queries_do_not_choose_the_checkpoint(cues, tmp_path, caplog):
    for _ in range(2):  # A resumed run leaves out the same.
        trained = rocjax.train(cues[:40], tmp_path / "run", QUICK, val=cues[35:], resume=True)
    assert "5 of 25 validation queries are also in the training data" in caplog.text
    clean = rocjax.train(cues[:40], tmp_path / "clean", QUICK, val=cues[40:])
    assert trained.summary["validation"] == clean.summary["validation"]
    kept = settle(dataclasses.replace(QUICK, keep_shared_queries=True), cues[:40], cues[35:])[2]
    assert ids(kept) == ids(cues[35:])
    with pytest.raises(rocjax.InputError, match="--keep-shared-queries"):
        settle(QUICK, cues, cues)


@pytest.mark.parametrize("keep", [False, True])
def test_nor_do_they_in_a_sweep(cues, tmp_path, jobs, keep):
    grid = rocjax.Sweep(train={"keep_shared_queries": keep})
    rocjax.sweep(cues[:40], tmp_path, grid, val=cues[35:50], test=cues[50:])
    assert ids(jobs[0].pools.val) == ids(cues[35 if keep else 40 : 50])


def test_nor_do_those_of_the_run_that_it_starts_from(cues, tmp_path):
    rocjax.train(cues[:45], tmp_path / "first", QUICK, val=cues[45:])
    config = dataclasses.replace(QUICK, init=str(tmp_path / "first"), seed=3)
    assert ids(settle(config, cues[:10], cues[40:])[2]) == ids(cues[45:])
    _, training, val = settle(config, cues, None)
    assert len(val) == 9 and set(ids(val)) <= set(ids(cues[45:])) and len(training) == 51
    rocjax.train(cues, tmp_path / "second", config)
    assert ids(settle(config, cues, None, Run(tmp_path / "second"))[2]) == ids(val)


@pytest.mark.parametrize("position", [3, 50])
def test_an_outlying_reward_is_named(cues, tmp_path, position):
    pools = [dataclasses.replace(p, labels=None, rewards=p.labels + 0.1) for p in cues]
    rewards = np.where(np.arange(16) == 7, -1e9, pools[position].rewards)
    pools[position] = dataclasses.replace(pools[position], rewards=rewards)
    message = rf"{pools[position].id}.*rewards\[7\] is -1e\+09"
    with pytest.raises(rocjax.InputError, match=message):
        rocjax.train(pools[:40], tmp_path / "run", QUICK, val=pools[40:])
    with pytest.raises(rocjax.InputError, match=message):
        rocjax.sweep(pools[:40], tmp_path / "sweep", rocjax.Sweep(), test=pools[40:])


def test_a_long_tail_of_training_rewards_does_not_round_the_validation(cues, tmp_path):
    pools = [dataclasses.replace(p, labels=None, rewards=p.labels * 0.637) for p in cues]
    for power in range(12):
        pools[power] = dataclasses.replace(pools[power], rewards=cues[power].labels * 10.0**power)
    rocjax.train(pools[:40], tmp_path / "run", QUICK, val=pools[40:])
    first = json.loads((tmp_path / "run/metrics.jsonl").read_text().splitlines()[0])
    assert first["val_accuracy"] == pytest.approx(first["heads"]["bon:4"]["bon"]["4"], abs=1e-9)


def test_single_responses_are_not_skipped_in_silence(cues, tmp_path, jobs):
    pools = [*cues[:4], *(pool.take([0]) for pool in cues[4:])]
    with pytest.raises(rocjax.InputError, match=r"pools have one response.*--objective bce"):
        rocjax.train(pools, tmp_path / "run", QUICK)
    with pytest.raises(rocjax.InputError, match="--objective bce"):
        rocjax.sweep(pools, tmp_path / "sweep", rocjax.Sweep())
    trained = rocjax.train(pools, tmp_path / "run", dataclasses.replace(QUICK, objective="bce"))
    assert trained.summary["training"]["queries"] == 51


@pytest.mark.parametrize(
    ("objective", "pool_size", "warns"),
    [
        ("bon:16", 4, True),
        ("lambdarank:8", 4, True),
        ("rs:8", 4, True),
        ("bon:4", 4, False),
        ("bt", 4, False),
        ("bon:64", 16, False),
    ],
)
def test_a_pool_size_below_the_budget_is_named(
    cues, tmp_path, jobs, caplog, objective, pool_size, warns
):
    rocjax.sweep(
        cues, tmp_path, rocjax.Sweep(train={"objective": objective, "pool_size": pool_size})
    )
    assert ("pool_size is" in caplog.text) == warns


def test_a_run_trains_where_there_are_no_locks(cues, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", flock)
    rocjax.train(cues, tmp_path / "run", QUICK)
    assert Run(tmp_path / "run").checkpoints.steps()[-1] == 2
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
