"""The step on several devices against that on one, and the sizes that a run chooses."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from flax import nnx

import rocjax
from rocjax.pools import arithmetic_pools
from rocjax.support.devices.memory import GB
from rocjax.support.devices.mesh import Devices, arrange
from rocjax.training import loop, sizing, step
from rocjax.training.loss import Loss
from rocjax.training.recipe import resolve
from rocjax.verifiers.base import Stage
from rocjax.verifiers.build import build
from rocjax.verifiers.execution import programs
from rocjax.verifiers.execution.network import Network, weights_of
from rocjax.verifiers.transformer import layers
from rocjax.verifiers.transformer import verifier as transformer

TINY = {"model": "tiny", "tiny_layers": 2, "tiny_width": 32, "micro_batch_tokens": 128}
TINY |= {"objective": "bon:4", "batch_size": 3, "warm_start": 0}
LIKELIHOOD = {"readout": "likelihood", "lm_weight": 0.5}


def prepare(pools, devices=None, **settings):
    config = resolve(rocjax.Config(**TINY | settings), pools)
    model = build(config, pools, heads=1, seed=0)
    return loop.Trainer.prepare(model, config, Loss.of(config), pools, pools[:2], devices)


def numbers(trainer):
    """The loss, the gradient and some scores, at weights of which none is zero."""
    rng, network = np.random.default_rng(0), trainer.network
    weights = network.devices.place_parameters(
        {
            name: np.asarray(array) + rng.normal(0, 0.05, array.shape).astype("f4")
            for name, array in sorted(weights_of(trainer.batches.model).items())
        }
    )
    found, grads = step.gradient(
        network, weights, trainer.batches[0], trainer.loss, trainer.config, 0
    )
    assert {name: grads[name].sharding.spec for name in weights} == {
        name: array.sharding.spec for name, array in weights.items()
    }
    flat = np.concatenate([np.ravel(grads[name]) for name in sorted(weights)])
    return found.loss(), flat, np.concatenate(network.score(weights, trainer.val))


def assert_close(found, expected, tolerance=1e-4):
    for own, other in zip(found, expected, strict=True):
        assert np.linalg.norm(own - other) <= tolerance * np.linalg.norm(other) > 0


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("bfloat16", 2e-2)])
@pytest.mark.parametrize("rank", [0, 4])
def test_joined_matrices_give_the_numbers_of_separate_ones(monkeypatch, dtype, tolerance, rank):
    rng, shapes = np.random.default_rng(0), {"a": (8, 16), "b": (8, 4), "c": (8, 4)}
    weights = {f"{name}.weight": np.zeros(shape, "f4") for name, shape in shapes.items()}
    weights["b.bias"] = np.zeros(4, "f4")
    linears = [layers.Linear(weights, name, trained=True) for name in shapes]
    for linear in linears if rank else ():
        linear.adapt(rank, 8, rng)
    graph, state = nnx.split(linears)
    state = jax.tree.map(lambda array: rng.normal(size=array.shape).astype("f4"), state)
    x, config = rng.normal(size=(1, 5, 8)).astype("f4"), layers.LayerConfig(None, dtype)

    def loss(state, x):
        a, b, c = layers.side_by_side(nnx.merge(graph, state), x, config)
        return (a**2).sum() + (b * c).sum() + c.sum()

    separate = jax.tree.leaves(jax.value_and_grad(loss, (0, 1))(state, x))
    monkeypatch.setattr(layers, "_worth_joining", lambda *_: True)
    assert_close(jax.tree.leaves(jax.value_and_grad(loss, (0, 1))(state, x)), separate, tolerance)


@pytest.fixture(scope="module")
def lora_model(sums, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lora")
    rocjax.train(sums, folder / "run", rocjax.Config(**TINY, steps=1))
    rocjax.export(folder / "run", folder / "model")
    return str(folder / "model")


def compare_placements(lora_model):
    """Run as a script, on four devices."""
    pools, one = arithmetic_pools(12, 8), Devices(arrange(jax.devices()[:1], 1))
    for settings, placements in [
        (LIKELIHOOD, [(1, "all", False), (2, "all", True), (2, "none", False), (4, "none", True)]),
        ({"model": lora_model, "tuning": "lora"}, [(2, "all", False), (4, "trained", True)]),
    ]:
        expected = numbers(prepare(pools, one, **settings))
        for shards, gather, remat in placements:
            trainer = prepare(pools, **settings, shards=shards, gather=gather, remat=remat)
            assert dict(trainer.network.devices.mesh.shape)["replica"] == 4 // shards
            assert_close(numbers(trainer), expected)


def test_every_placement_on_four_devices_gives_the_numbers_of_one(lora_model):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, __file__, lora_model], env=environment, check=True)


@pytest.fixture
def events(monkeypatch):
    """The name of each program that is started, and "wait" where the host fetches a result."""
    seen, run, fetch = [], Devices.run, Devices.fetch
    monkeypatch.setattr(Devices, "run", lambda d, p, *a: seen.append(p.__name__) or run(d, p, *a))
    monkeypatch.setattr(Devices, "fetch", lambda d, tree: seen.append("wait") or fetch(d, tree))
    return seen


def test_a_deeper_model_compiles_no_more_and_the_host_never_waits(sums, events):
    counts = []
    for depth in (3, 7):
        trainer = prepare(sums, tiny_layers=depth, activation_gb=0, remat=True, batch_size=8)
        state, batch = trainer.start(), trainer.batches[0]
        before = programs.forward._cache_size() + programs.backward._cache_size()
        events.clear()
        trainer.step(state, batch)
        assert "wait" not in events
        counts.append(programs.forward._cache_size() + programs.backward._cache_size() - before)
    assert counts[0] == counts[1] > 0


def test_compiling_ahead_changes_no_number_and_leaves_no_pass_to_compile(sums, monkeypatch):
    monkeypatch.setattr(transformer, "_MIN_LAYER_FOR_SHAPES", 0)
    settings = {"tiny_layers": 1, "micro_batch_tokens": 512, "batch_size": 5, "lm_weight": 0.25}
    trainer, sizes, ahead = prepare(sums, **settings), [], Network.compile_ahead
    assert len({micro.index.shape for micro in trainer.batches[0].micro_batches}) > 1

    def counted(*arguments):
        ahead(*arguments)
        sizes.append(programs.backward._cache_size())

    with monkeypatch.context() as patch:
        patch.setattr(Devices, "compiles_in_threads", True)
        patch.setattr(Network, "compile_ahead", counted)
        found = numbers(trainer)
    assert sizes == [programs.backward._cache_size()]
    assert_close(found, numbers(prepare(sums, **settings)), 1e-7)


def test_the_loop_reads_a_step_only_once_the_next_is_queued(cues, events):
    trainer = prepare(cues, model="linear", steps=3, eval_every=3)
    validations = trainer.run(trainer.start())
    next(validations)
    events.clear()
    state, _ = next(validations)
    order = [event for event in events if event in ("_adamw", "wait")]
    assert order[:5] == ["_adamw", "_adamw", "wait", "wait", "_adamw"]
    again, losses = trainer.start(), []
    for at in range(3):
        again, outcome = trainer.step(again, trainer.batches[at])
        losses.append(outcome.read()[0])
    assert state.history[-1]["loss"] == pytest.approx(np.mean(losses))


class Residual(nnx.Module):
    def __init__(self, layer):
        self.layer = layer

    def __call__(self, hidden, inputs, key):
        hidden = inputs if hidden is None else hidden
        return jax.numpy.tanh(self.layer(hidden)) + inputs.sum(-1, keepdims=True)


class Chain(rocjax.Verifier):
    """A user's verifier in stages, of which two share their weights."""

    def __init__(self, features):
        sizes = [(features, 3), (3, 3), (3, 1)]
        self.layers = nnx.List(nnx.Linear(*size, rngs=nnx.Rngs(0)) for size in sizes)

    def encode(self, pool):
        return pool.features.astype("f4")

    def __call__(self, inputs, key=None):
        hidden = None
        for stage in Chain.split_stages(self, None, False):
            hidden = stage.module(hidden, inputs, key)
        return hidden

    def split_stages(self, mesh, auxiliary):
        return [Stage(Residual(self.layers[at]), {"layer": ("layers", at)}) for at in (0, 1, 1, 2)]


class WholeChain(Chain):
    split_stages = rocjax.Verifier.split_stages


def test_a_verifier_s_own_stages_give_the_numbers_of_the_whole(cues):
    config = resolve(rocjax.Config(model="custom", objective="bt", batch_size=3), cues)
    staged, whole = (
        loop.Trainer.prepare(
            kind(cues[0].features.shape[1]), config, Loss.of(config), cues, cues[:2]
        )
        for kind in (Chain, WholeChain)
    )
    assert (len(staged.network.calls), len(whole.network.calls)) == (4, 1)
    assert_close(numbers(staged), numbers(whole))


@pytest.mark.parametrize(
    ("trained", "frozen", "memory", "given", "chosen"),
    [
        (0.5, 0, 16, {}, (1, "all")),
        (2.2, 0, 16, {}, (2, "all")),
        (2.2, 0, 16, {"shards": 8}, (8, "all")),
        (0.2, 15, 16, {}, (4, "trained")),
        (30, 0, 60, {}, (4, "none")),
        (30, 0, 16, {}, (8, "none")),
        (2.2, 0, 16, {"gather": "none"}, (2, "none")),
    ],
)
def test_weights_are_gathered_where_they_fit(trained, frozen, memory, given, chosen):
    sizes = sizing._Sizes(trained * GB, frozen * GB, trained * GB / 2)
    assert sizing._placement(rocjax.Config(**given), sizes, 8, memory * GB) == chosen


def test_a_run_stores_the_sizes_that_it_chose_and_resumes_with_them(sums, tmp_path, monkeypatch):
    class Accelerator:
        """Tells `sized` of a device with this much memory."""

        platform, mesh = "gpu", Devices.local().mesh

    def train(name, megabytes, **arguments):
        Accelerator.memory = megabytes * 2**20
        return rocjax.train(sums, tmp_path / name, config, **arguments)

    def interrupt(record):
        if record["step"] == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(loop, "sized", lambda *given: sizing.sized(*given[:3], Accelerator))
    settings = {name: value for name, value in TINY.items() if name != "micro_batch_tokens"}
    config = rocjax.Config(**settings | {"tiny_layers": 1, "batch_size": 24}, steps=2, eval_every=1)
    whole = train("whole", 40)
    with pytest.raises(KeyboardInterrupt):
        train("parts", 40, callback=interrupt)
    parts = train("parts", 10_000, resume=True)
    stored = json.loads((tmp_path / "parts" / "config.json").read_text())
    assert (stored["micro_batch_tokens"], stored["shards"], stored["gather"]) == (512, 1, "all")
    assert train("large", 10_000).config.micro_batch_tokens > 512
    np.testing.assert_array_equal(whole.score_pools(sums[:4]), parts.score_pools(sums[:4]))


if __name__ == "__main__":
    compare_placements(sys.argv[1])
