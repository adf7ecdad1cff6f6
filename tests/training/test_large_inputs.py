"""Pools that are read on demand, and pools of many responses."""

import dataclasses
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

import rocjax
from rocjax.pools.views import mapped
from rocjax.training.data import settle
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss, Mix
from rocjax.training.start import starting_model


class Text(str):
    """A response that a weak reference can follow."""


@pytest.fixture
def on_demand(sums, monkeypatch):
    """The pools, made anew at each access, and the most that still had a response at any step."""
    alive, held, step = [], [], Trainer.step

    def read(pool):
        responses = list(map(Text, pool.responses))
        alive.append([*map(weakref.ref, responses)])
        return dataclasses.replace(pool, responses=responses)

    def counting(*arguments):
        held.append(sum(any(ref() is not None for ref in refs) for refs in alive))
        return step(*arguments)

    monkeypatch.setattr(Trainer, "step", counting)
    return mapped(read, sums), held


SETTINGS = {"objective": "bt", "steps": 2, "eval_every": 2, "buckets": 1024}


def test_train_holds_no_text_and_learns_as_from_a_list(sums, on_demand, tmp_path):
    pools, held = on_demand
    lazy, listed = (
        rocjax.train(given, tmp_path / name, rocjax.Config(**SETTINGS))
        for name, given in (("lazy", pools), ("list", sums))
    )
    assert max(held) == 0
    assert lazy.summary == listed.summary
    np.testing.assert_array_equal(lazy.score_pools(sums), listed.score_pools(sums))


@pytest.mark.parametrize("folds", [None, 2])
def test_sweep_holds_no_text_and_names_its_jobs_as_for_a_list(
    sums, on_demand, tmp_path, folds, monkeypatch
):
    pools, held = on_demand
    grid = rocjax.Sweep(train=SETTINGS, budgets=("bon:4",), folds=folds, keep_runs=False)
    lazy, steps = rocjax.sweep(pools, tmp_path, grid), len(held)
    monkeypatch.setattr(type(lazy), "save", lambda *_: None)
    assert rocjax.sweep(sums, tmp_path, grid).metrics == lazy.metrics
    assert max(held) == 0 and len(held) == steps


def wide(size):
    rng = np.random.default_rng(0)
    features = np.sort(rng.normal(size=(4, size, 1)), axis=1)
    return [rocjax.Pool(str(i), features=x, labels=x[:, 0] > 2) for i, x in enumerate(features)]


@pytest.mark.parametrize(
    ("size", "settings", "expected"),
    [
        (1024, {}, (None, None)),
        (10_000, {"pool_size": 512}, (512, None)),
        (10_000, {}, (1024, 256)),
        (10_000, {"objective": "bt,bon:2-4096"}, (8192, 256)),
        (10_000, {"objective": "lambdarank:4096"}, (1024, 1024)),
        (10_000, {"pool_size": 10_000}, (10_000, 256)),
    ],
)
def test_only_a_large_pool_gets_a_bounded_step(size, settings, expected):
    config = settle(rocjax.Config(**settings), wide(size), None)[0]
    assert (config.pool_size, config.pair_size) == expected


def test_a_run_that_began_with_whole_pools_resumes_with_them():
    stored = SimpleNamespace(config=rocjax.Config)
    config = settle(rocjax.Config(), wide(2000), None, stored)[0]
    assert config.pool_size is config.pair_size is None


@pytest.mark.parametrize("graded", [False, True])
def test_pairs_in_groups_average_to_all_pairs_even_in_a_sorted_pool(graded):
    (pool,) = wide(50)[:1]
    values = np.round(pool.features[:, 0]) if graded else pool.features[:, 0] > 0
    pools = [
        dataclasses.replace(pool, **{"labels": None, "rewards" if graded else "labels": values})
    ]
    config, *_ = settle(
        rocjax.Config(objective="bt", pair_size=16, keep_shared_queries=True), pools, pools
    )
    model = starting_model(config, pools, heads=1)
    trainer = Trainer.prepare(model, config, Loss.of(config), pools, pools)
    scores, batches = np.sin(np.arange(50.0)), [trainer.batches[step] for step in range(400)]
    item_of, labels, where, rewards = (
        np.concatenate([getattr(batch, name) for batch in batches]) if name else None
        for name in ("item_of", "labels", "where", "rewards" * graded)
    )
    found = trainer.loss(scores[item_of, None], labels, where, Mix(1, False, 0), None, rewards)
    better, worse = np.nonzero(values[:, None] > values)
    assert found == pytest.approx(np.logaddexp(0, scores[worse] - scores[better]).mean(), abs=0.02)
