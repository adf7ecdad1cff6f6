"""The step labels' loss, with a verifier whose steps each have one feature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from sklearn.metrics import log_loss

import rocjax
from rocjax.training.data import settle
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss

STEPS = 3


class ByStep(rocjax.Verifier):
    auxiliary_outputs = ("step_loss", "labelled_steps")

    def __init__(self):
        self.weight = nnx.Param(jnp.array(-0.5))

    def encode(self, pool):
        labels = np.array(pool.step_labels, float)
        return np.stack([pool.features, np.nan_to_num(labels), ~np.isnan(labels)], 1).astype("f4")

    def __call__(self, inputs, key=None):
        logits, labels, known = self.weight[...] * inputs[:, 0], inputs[:, 1], inputs[:, 2]
        losses = known * jax.nn.softplus((1 - 2 * labels) * logits)
        return jnp.stack([logits.min(-1), losses.sum(-1), known.sum(-1)], -1)


def stepwise(queries, size, seed=0):
    """Pools with step labels, of which a fifth are missing, and no labels."""
    rng, pools = np.random.default_rng(seed), []
    for number, features in enumerate(rng.normal(0.7, size=(queries, size, STEPS))):
        labels = (2 * features + rng.logistic(size=features.shape) > 0).astype(int).astype(object)
        labels[:, 1:][rng.random((size, STEPS - 1)) < 0.3] = None
        steps = [["a step"] * STEPS] * size
        pools.append(
            rocjax.Pool(str(number), features=features, steps=steps, step_labels=labels.tolist())
        )
    return pools


def cross_entropy(pools, weight):
    labels = np.concatenate([np.array(pool.step_labels, float).ravel() for pool in pools])
    chances = jax.nn.sigmoid(weight * np.concatenate([pool.features.ravel() for pool in pools]))
    known = ~np.isnan(labels)
    return log_loss(labels[known], np.asarray(chances, float)[known], labels=[0, 1])


def prepare(pools, **settings):
    config, training, val = settle(
        rocjax.Config(model="custom", keep_shared_queries=True, **settings), pools, pools
    )
    return Trainer.prepare(ByStep(), config, Loss.of(config), training, val)


def test_the_loss_adds_each_pool_s_mean_cross_entropy_of_the_labelled_steps():
    pools, losses = stepwise(6, 8), []
    pools = [dataclasses.replace(pool, labels=[0, 1] * 4) for pool in pools]
    for weight in (0, 0.3):
        trainer = prepare(pools, objective="bon:4", step_weight=weight)
        losses.append(trainer.step(trainer.start(), trainer.batches[0])[1].read()[0])
    expected = np.mean([cross_entropy([pool], -0.5) for pool in pools])
    assert losses[1] - losses[0] == pytest.approx(0.3 * expected, rel=1e-4)


def test_a_pool_of_one_class_is_kept_for_its_step_labels():
    mixed, easy, blank = stepwise(3, 2)
    pools = [
        dataclasses.replace(mixed, labels=[0, 1]),
        dataclasses.replace(easy, labels=[1, 1]),
        dataclasses.replace(blank, labels=[0, 0], step_labels=[[None] * STEPS] * 2),
    ]
    for weight, expected in ((0, ["0"]), (1, ["0", "1"])):
        assert [
            encoded.pool.id for encoded in prepare(pools, step_weight=weight).batches.encoded
        ] == expected


def test_without_labels_a_response_is_correct_if_no_step_is_wrong():
    (pool,) = stepwise(1, 4)
    labels = [[1, 1, 1], [1, 0, None], [None] * STEPS, [1, None, 1]]
    pools = [dataclasses.replace(pool, step_labels=labels)]
    assert settle(rocjax.Config(keep_shared_queries=True), pools, pools)[1][0].labels.tolist() == [
        1,
        0,
        1,
    ]


@pytest.mark.parametrize("objective", ["bon:16", "steps"])
def test_single_responses_train_and_the_step_loss_picks_the_checkpoint(objective, tmp_path):
    pools, val, records = stepwise(100, 1), stepwise(60, 1, seed=1), []
    # Such a rate overshoots, so the last checkpoint is not the best.
    config = rocjax.Config(
        objective=objective,
        step_weight=1,
        steps=4,
        eval_every=1,
        learning_rate=2.5,
        keep_shared_queries=True,
    )
    trained = rocjax.train(
        pools, tmp_path / "run", config, val=val, verifier=ByStep(), callback=records.append
    )
    losses = [record["val_step_loss"] for record in records]
    assert 0 < trained.summary["step"] == np.argmin(losses) < 4
    assert min(losses) == pytest.approx(cross_entropy(val, float(trained.model.weight[...])), 1e-4)


def test_the_weight_is_1_only_where_step_labels_are_there_to_be_used(sums):
    def weight(pools, **settings):
        return settle(rocjax.Config(model="tiny", **settings), pools, None)[0].step_weight

    labelled = [
        dataclasses.replace(pool, steps=[[text] for text in pool.responses], step_labels=[[1]] * 8)
        for pool in sums
    ]
    assert weight(labelled, readout="steps") == 1
    assert not weight(labelled) and not weight(sums, readout="steps")
    assert not weight(labelled, readout="steps", target_from="majority")
    with pytest.raises(rocjax.InputError, match="have no step label"):
        prepare(sums, step_weight=1)
