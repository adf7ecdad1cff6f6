"""The update, which goes stage by stage, against Optax on the whole model."""

import jax
import numpy as np
import optax
import pytest

import rocjax
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss
from rocjax.training.optimizer import update
from rocjax.training.recipe import resolve
from rocjax.verifiers.build import build


def test_weights_and_state_equal_those_of_clipped_adamw(sums):
    config = resolve(rocjax.Config(model="tiny", tiny_layers=2, tiny_width=32), sums)
    trainer = Trainer.prepare(
        build(config, sums, heads=1, seed=0), config, Loss.of(config), sums, []
    )
    state = trainer.start()
    weights, optimizer = state.weights, state.optimizer
    whole = optax.chain(optax.clip_by_global_norm(1), optax.adamw(0.1, eps=1e-3, weight_decay=0.2))
    expected = jax.tree.map(np.array, weights)
    expected_state, rng = whole.init(expected), np.random.default_rng(0)
    for size in (1, 1e-4, 0.1):  # only the second is not clipped
        grads = {k: rng.normal(0, size, v.shape).astype("f4") for k, v in expected.items()}
        changes, expected_state = whole.update(grads, expected_state, expected)
        expected = optax.apply_updates(expected, changes)
        weights, optimizer, norm = update(
            trainer.network, weights, optimizer, grads, (0.1, 0.2, 1e-3)
        )
        assert float(norm) == pytest.approx(float(optax.tree.norm(grads)), rel=1e-5)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6),
        (weights, optimizer),
        (expected, expected_state),
    )
