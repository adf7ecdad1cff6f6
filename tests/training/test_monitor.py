"""What a run records and says about its progress, and its time limit."""

import itertools
import json
import math
import types

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import rocjax
from rocjax import theory
from rocjax.evaluation.statistics.scaling import scaling_faults
from rocjax.training import loop, schedule
from rocjax.training.data import spread_sample
from rocjax.training.recipe import resolve


def records(run):
    return [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]


def test_a_record_has_the_curve_the_auroc_and_the_spread(cues, tmp_path, caplog):
    val = [pool.take(range(6)) for pool in cues[30:]]
    config = rocjax.Config(objective="bon:4", steps=20, eval_every=20)
    scores = rocjax.train(cues[:30], tmp_path / "run", config, val=val).score_pools(val)
    first, last = records(tmp_path / "run")
    head, pairs = last["heads"]["bon:4"], list(zip(scores, val, strict=True))
    assert list(head["bon"]) == ["1", "2", "4", "6"]
    for n, found in head["bon"].items():
        subsets = list(itertools.combinations(range(6), int(n)))
        picks = [p.labels[max(subset, key=s.__getitem__)] for s, p in pairs for subset in subsets]
        assert found == pytest.approx(np.mean(picks))
    areas = [roc_auc_score(p.labels, s) for s, p in pairs if 0 < p.labels.sum() < 6]
    assert head["auroc"] == pytest.approx(np.mean(areas))
    assert head["spread"] == pytest.approx(np.std(scores, axis=1).mean())
    assert last["learning_rate"] == schedule.learning_rate(resolve(config, cues), 19)
    assert 0 <= first["seconds"] < last["seconds"]
    assert (tmp_path / "run/progress.png").read_bytes().startswith(b"\x89PNG")
    assert "random pick" not in caplog.text and "loses accuracy" not in caplog.text


def test_a_run_that_learns_nothing_says_so(tmp_path, caplog):
    rng = np.random.default_rng(0)
    pools = [
        rocjax.Pool(str(i), features=rng.normal(size=(8, 2)), labels=rng.integers(0, 2, 8))
        for i in range(80)
    ]
    rocjax.train(pools, tmp_path / "run", rocjax.Config(objective="rs:4", steps=4, eval_every=4))
    assert "is no better than a random pick at rs:4" in caplog.text and "Try " in caplog.text


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([1, 1, 1, 0, 0, 0, 0, 0], []),
        ([0, 0, 0, 0, 0, 1, 1, 1], ["no better than a random pick at Bo8: 0.000", "Bo1 to 0.000"]),
        ([0, 1, 1, 1, 0, 0, 0, 0], ["no better than a random pick", "from 0.536 at Bo2 to 0.000"]),
        ([1, 1, 1, 1, 1, 1, 1, 1], []),
    ],
)
def test_scaling_faults_follow_the_top_of_the_ranking(labels, expected):
    ranking = theory.rank(np.tile(-np.arange(8), (20, 1)), np.tile(labels, (20, 1)))
    found = scaling_faults(ranking, 64)
    assert len(found) == len(expected)
    assert all(part in text for part, text in zip(expected, found, strict=True))


def test_a_time_limit_ends_the_run_and_its_schedule(cues, tmp_path, monkeypatch, caplog):
    clock, step = types.SimpleNamespace(now=0.0), loop.Trainer.step

    def one_second(*arguments):
        clock.now += 1
        return step(*arguments)

    monkeypatch.setattr(loop, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(loop.Trainer, "step", one_second)
    config = rocjax.Config(steps=1000, eval_every=1000, max_seconds=10, eval_seconds=4)
    rocjax.train(cues, tmp_path / "run", config)
    log = records(tmp_path / "run")
    assert [(r["step"], r["seconds"]) for r in log] == [(0, 0), (4, 4), (8, 8), (10, 10)]
    cosine = 0.05 + 0.95 * math.cos(math.pi / 2 * 0.9) ** 2
    assert log[-1]["learning_rate"] == pytest.approx(0.1 * cosine)
    rocjax.train(cues, tmp_path / "run", resume=True)
    assert clock.now == 10 and records(tmp_path / "run") == log
    assert "stopped at step" not in caplog.text


def test_a_sample_covers_the_file_and_does_not_follow_levels_that_come_in_turn():
    sample = np.array(spread_sample(range(180), 60))
    assert (sample // 3 == np.arange(60)).all()
    assert np.bincount(sample % 3, minlength=3).min() >= 12


def test_val_queries_validates_on_a_sample(cues, tmp_path):
    config = rocjax.Config(steps=1, val_queries=3)
    rocjax.train(cues[:30], tmp_path / "run", config, val=cues[30:])
    base_rate = np.mean([pool.labels for pool in spread_sample(cues[30:], 3)])
    assert records(tmp_path / "run")[0]["heads"]["bon:16"]["bon"]["1"] == pytest.approx(base_rate)
