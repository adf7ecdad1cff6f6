import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import rocjax

SETTINGS = {"steps": 10, "eval_every": 10, "batch_size": 8}
GRID = rocjax.Sweep(train=SETTINGS, budgets=("bon:4",), keep_runs=False)
SIGN = 1.0


def signed_error(scores, labels, *, where):
    return jnp.mean((scores - SIGN * labels) ** 2, axis=-1, where=where)


def best_of(scores, labels, *, where, n):
    return 1 - rocjax.smooth_bon_accuracy(scores, labels, n, where=where)


class Linear(rocjax.Verifier):
    def __init__(self, seed):
        self.layer = nnx.Linear(2, 1, rngs=nnx.Rngs(seed))

    def encode(self, pool):
        return pool.features[:, :2]

    def __call__(self, inputs, key=None):
        return self.layer(SIGN * inputs)


def test_a_named_loss_is_tuned_and_chosen_as_the_built_in_one(cues, tmp_path, trained):
    changes = {"grid": {"objective": ["bon:4", "mine"]}, "tune": {"learning_rate": [0.01, 0.3]}}
    grid = dataclasses.replace(GRID, budgets=(), seeds=(0, 1), **changes)
    mine = {"mine": rocjax.Objective(functools.partial(best_of, n=4), budget="bon:4")}
    assert rocjax.sweep(cues, tmp_path, grid, objectives=mine, index=0, count=2) is None
    result = rocjax.sweep(cues, tmp_path, grid, objectives=mine, index=1, count=2)
    np.testing.assert_allclose(result.row("mine").scores, result.row("bon:4").scores, atol=1e-4)
    assert len(trained) == 8
    for changed in (
        rocjax.Objective(functools.partial(best_of, n=2), budget="bon:4"),
        functools.partial(best_of, n=4),
    ):
        trained.clear()
        rocjax.sweep(cues, tmp_path, grid, objectives={"mine": changed})
        assert [job.config.objective for job in trained] == ["mine"] * 4


@pytest.mark.parametrize("setting", ["objective", "model"])
def test_a_changed_global_trains_again_and_takes_effect(
    cues, tmp_path, trained, monkeypatch, setting
):
    grid = dataclasses.replace(GRID, grid={setting: ["mine"]}, keep_runs=True)
    code = {"objectives": {"mine": signed_error}}
    code |= {"verifiers": {"mine": Linear}} if setting == "model" else {}

    def scores():
        return rocjax.sweep(cues, tmp_path, grid, **code).rows[0].scores

    first = scores()
    assert np.array_equal(scores(), first) and len(trained) == 1
    monkeypatch.setitem(globals(), "SIGN", -1.0)
    assert not np.allclose(scores(), first, atol=0.01) and len(trained) == 2
    monkeypatch.setitem(globals(), "SIGN", 1.0)
    assert np.array_equal(scores(), first) and len(trained) == 2


def test_a_named_verifier_gets_each_seed_and_its_run_loads(cues, tmp_path, trained):
    grid = dataclasses.replace(GRID, grid={"model": ["mine"]}, seeds=(0, 1), keep_runs=True)
    result = rocjax.sweep(cues, tmp_path, grid, verifiers={"mine": Linear})
    row = result.row("bon:16 model=mine")
    assert not np.allclose(*row.scores, atol=0.01)
    grid = dataclasses.replace(grid, train=SETTINGS | {"select": "bon:4"}, seeds=(1,))
    row = rocjax.sweep(cues, tmp_path, grid, verifiers={"mine": Linear}).rows[0]
    verifier = rocjax.load_verifier(tmp_path / "runs" / row.choices[0]["run"], verifier=Linear(7))
    np.testing.assert_allclose(np.hstack(verifier.score_pools(result.pools)), row.scores.ravel())


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ({"objectives": {"mien": signed_error}}, "Did you mean 'mien'"),
        ({"objectives": {"bt": signed_error}}, "built-in objective"),
        ({"objectives": {"mine": lambda scores, labels, where: scores}}, "one loss for each pool"),
        ({"objectives": {"mine": lambda scores, labels: scores}}, "called as loss.*where="),
        ({"verifiers": {"mlp": Linear}}, "built-in model"),
        ({"verifiers": {"mine": Linear(0)}}, "from a seed"),
    ],
)
def test_faulty_code_is_refused_before_any_run(cues, tmp_path, code, message):
    grid = dataclasses.replace(GRID, grid={"objective": ["bce", "mine"]})
    with pytest.raises(rocjax.InputError, match=message):
        rocjax.sweep(cues, tmp_path / "sweep", grid, **code)
    assert not (tmp_path / "sweep").exists()


def test_a_maker_that_takes_no_seed_is_told_so(cues, tmp_path):
    grid = rocjax.Sweep(train={"model": "mine"}, grid={"objective": ["bon:2"]})
    with pytest.raises(rocjax.InputError, match=r"made as make\(seed\)"):
        rocjax.sweep(cues, tmp_path / "sweep", grid, verifiers={"mine": lambda: Linear(0)})


def test_the_default_model_does_not_stand_in_for_a_verifier_that_is_not_named(cues, tmp_path):
    with pytest.raises(rocjax.InputError, match="'model': 'mine'"):
        rocjax.sweep(cues, tmp_path, rocjax.Sweep(), verifiers={"mine": Linear})
    with pytest.raises(rocjax.InputError, match=r"must be a rocjax\.Sweep"):
        rocjax.sweep(cues, tmp_path, {"train": {"model": "mine"}}, verifiers={"mine": Linear})
