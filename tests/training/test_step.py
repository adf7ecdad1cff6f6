"""The micro-batched gradient against one differentiation of the whole batch."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rocjax
from rocjax.support.devices.memory import GB
from rocjax.support.devices.mesh import Devices
from rocjax.training import sampled, schedule, step
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss, loss_and_cotangents
from rocjax.training.recipe import resolve
from rocjax.verifiers.build import build
from rocjax.verifiers.execution import programs
from rocjax.verifiers.execution.network import Network

TINY = {"model": "tiny", "tiny_layers": 1, "tiny_width": 32, "micro_batch_tokens": 256}


def prepare(pools, **settings):
    config = resolve(rocjax.Config(batch_size=4, warm_start=0, **settings), pools)
    loss = Loss.of(config)
    model = build(config, pools, heads=len(loss.heads), seed=0)
    trainer = Trainer.prepare(model, config, loss, pools, pools[:1])
    rng = np.random.default_rng(0)
    weights = {
        name: array + rng.normal(0, 0.1, array.shape).astype(np.float32)
        for name, array in trainer.start().weights.items()
    }
    return trainer, weights


def gradient(trainer, weights, at=0, **changes):
    config = dataclasses.replace(trainer.config, **changes)
    batch = trainer.batches[0]
    findings, grads = step.gradient(trainer.network, weights, batch, trainer.loss, config, at)
    return findings.loss(), grads


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.parametrize("objective", ["bon:4", "crs:2/4,bt"])
def test_any_budget_gives_the_whole_batch_s_gradient(sums, objective, monkeypatch):
    monkeypatch.setattr("rocjax.training.passes._SMALL_ROUND_BYTES", 0)
    trainer, weights = prepare(sums, **TINY, dropout=0.2, objective=objective, pool_size=4)
    batch, passes = trainer.batches[0], step._Passes(trainer.network, weights, trainer.config, 0)
    assert len(batch.micro_batches) > 2

    def plainly(program, *arguments):
        return program.__wrapped__(*arguments)

    @jax.jit
    def whole(weights):
        scores = jnp.zeros((sum(map(len, batch.items)), len(trainer.loss.heads)))
        for number, micro in enumerate(batch.micro_batches):
            part, _ = trainer.network._forward(
                plainly, weights, micro, passes.keys(number), "nothing"
            )
            scores = scores.at[micro.index[micro.index >= 0]].set(part[micro.index >= 0])
        mix = schedule.mix(trainer.config, 0)
        return trainer.loss(scores[batch.item_of], batch.labels, batch.where, mix)

    expected_value, expected = jax.value_and_grad(whole)(weights)
    for changes in (
        {},
        {"activation_gb": 0},
        {"remat": True},
    ):
        value, found = gradient(trainer, weights, **changes)
        assert value == pytest.approx(float(expected_value), rel=1e-5)
        np.testing.assert_allclose(flat(found), flat(expected), atol=1e-5)
    assert gradient(trainer, weights, at=1)[0] != value


@pytest.fixture
def calls(monkeypatch):
    """The programs that are started, and "wait" for each time that the host fetches a result."""
    seen, run, fetch = [], Devices.run, Devices.fetch
    monkeypatch.setattr(Devices, "run", lambda d, p, *a: seen.append(p) or run(d, p, *a))
    monkeypatch.setattr(Devices, "fetch", lambda d, tree: seen.append("wait") or fetch(d, tree))
    return seen


@pytest.mark.parametrize(("budget", "times"), [(None, 1), (0, 2)])
def test_a_response_goes_forward_twice_only_beyond_the_budget(sums, calls, budget, times):
    trainer, weights = prepare(sums, **TINY, objective="crs:2/4", activation_gb=budget)
    calls.clear()
    gradient(trainer, weights)
    others = len(trainer.batches[0].micro_batches) - 1  # One keeps its activations at any budget.
    assert others
    assert calls.count(programs.forward) == (1 + times * others) * len(trainer.network.calls)
    assert calls.count("wait") == 1 and calls[-1] == "wait"


def test_live_activations_stay_within_the_budget_at_any_pool_size(sums, monkeypatch):
    responses = [f"{i} {response}" for i in range(12) for response in sums[0].responses]
    pool = rocjax.Pool("large", sums[0].prompt, responses=responses, labels=[0, 1] * 48)
    trainer, weights = prepare([pool], **TINY, objective="bt")
    micro_batches = trainer.batches[0].micro_batches
    one = trainer.network.kept_bytes(weights, micro_batches[0], None, "activations")
    assert len(micro_batches) > 8
    live, backward = [], Network.backward

    def measure():
        return sum(array.nbytes for array in jax.live_arrays())

    monkeypatch.setattr(Network, "backward", lambda *a: live.append(measure()) or backward(*a))
    before = measure() + 2 * flat(weights).nbytes
    gradient(trainer, weights, activation_gb=3 * one / GB)
    assert 2 * one < max(live) - before < 3.5 * one


@pytest.mark.parametrize("settings", [{}, {"dtype": "bfloat16"}])
def test_activations_hold_no_weights_and_remat_keeps_far_fewer(sums, settings):
    wide = TINY | {"tiny_layers": 3, "tiny_width": 256, "micro_batch_tokens": 64}
    trainer, weights = prepare(sums, **wide, **settings)
    micro = trainer.batches[0].micro_batches[0]
    kept = {
        keep: trainer.network.kept_bytes(weights, micro, None, keep)
        for keep in ("inputs", "activations")
    }
    stream = micro.inputs.ids.size * 256 * 4
    assert kept["inputs"] < 4 * stream
    assert 3 * kept["inputs"] < kept["activations"] < 3 * 13 * stream


def test_without_dropout_training_and_validation_share_one_forward_program(sums):
    trainer, weights = prepare(sums, **TINY, objective="bt", activation_gb=0)
    weights = trainer.network.devices.place_parameters(weights)
    gradient(trainer, weights)
    compiled = programs.forward._cache_size()
    for micro in trainer.batches[0].micro_batches:
        trainer.network.forward(weights, micro)
    assert programs.forward._cache_size() == compiled


def test_repeats_are_scored_once_with_the_same_gradient(sums, monkeypatch):
    doubled = [pool.take([0, 0, 0, *range(8), 5]) for pool in sums]
    once, weights = prepare(doubled, objective="bon:4")
    monkeypatch.setattr(type(once.batches.model), "text_only", False)
    each, _ = prepare(doubled, objective="bon:4")
    assert sum(map(len, once.batches[0].items)) <= 32 < sum(map(len, each.batches[0].items))
    np.testing.assert_allclose(*(flat(gradient(t, weights)) for t in (once, each)), atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "skipped"),
    [
        ({"objective": "bt"}, True),
        ({"objective": "bon:4", "anchor": "bt"}, True),
        ({"objective": "bon:4", "anchor": "bce", "anchor_weight": 0.1}, False),
        ({"objective": "crs:2/4", "anchor": "bt"}, False),
        ({"objective": "bt,bce"}, False),
    ],
)
def test_one_class_pools_are_skipped_just_where_they_have_no_gradient(cues, settings, skipped):
    easy = dataclasses.replace(cues[0], labels=np.ones(16))
    trainer, _ = prepare([easy, *cues[1:4]], **settings)
    assert len(trainer.batches.encoded) == 4 - skipped
    labels = np.array([pool.labels for pool in [easy, *cues[1:4]]], np.float32)
    scores = np.random.default_rng(0).normal(size=(4, 16, len(trainer.loss.heads)))
    mix = schedule.mix(trainer.config, 0)
    _, grads = loss_and_cotangents(trainer.loss, scores, labels, labels > -1, mix)
    assert grads[0].any() != skipped


def test_sampled_cotangents_are_unbiased_and_as_many_as_asked():
    rng = np.random.default_rng(0)
    cotangents = np.float32([[9], [-5], [0], [1], [-0.5], [0.5], [2], [0.25]])
    total = np.zeros_like(cotangents)
    for _ in range(20_000):
        chosen, weighted = sampled.sample_cotangents(cotangents, 0.5, rng)
        assert len(chosen) == 4
        total[chosen] += weighted
    np.testing.assert_allclose(total / 20_000, cotangents, atol=0.02)


def test_the_sampled_backward_pass_averages_to_the_gradient(cues):
    trainer, weights = prepare(cues, objective="bon:4")
    exact = flat(gradient(trainer, weights)[1])
    samples = np.array(
        [flat(gradient(trainer, weights, at, backward_share=0.25)[1]) for at in range(400)]
    )
    errors = samples.std(0) / np.sqrt(len(samples))
    assert errors.min() > 0
    assert (np.abs(samples.mean(0) - exact) < 4 * errors).all()


def test_each_epoch_holds_every_pool_once_in_a_new_order(cues):
    trainer, _ = prepare(cues, objective="bce", pool_size=5)
    seen = [pool.id for at in range(30) for pool in trainer.batches[at].pools]
    assert sorted(seen[:60]) == sorted(seen[60:]) == sorted(pool.id for pool in cues)
    assert seen[:60] != seen[60:]
    batch, model = trainer.batches[0], trainer.batches.model
    items = np.concatenate(batch.items)
    pools = [next(pool for pool in cues if pool.id == own.id) for own in batch.pools]
    for pool, positions, labels in zip(pools, batch.item_of, batch.labels, strict=True):
        rows = [np.flatnonzero((model.encode(pool) == items[i]).all(1))[0] for i in positions]
        assert len(set(rows)) == 5 and (pool.labels[rows] == labels).all()


def test_the_last_layer_s_shortcut_changes_no_number(sums, monkeypatch):
    """An accelerator does without it."""
    with_it, weights = prepare(sums, **TINY, objective="bon:4")
    monkeypatch.setattr(
        "rocjax.verifiers.transformer.scoring._worth_a_last_layer", lambda mesh: False
    )
    without, _ = prepare(sums, **TINY, objective="bon:4")
    assert with_it.network.calls != without.network.calls
    np.testing.assert_allclose(*(flat(gradient(t, weights)) for t in (with_it, without)), atol=1e-5)
