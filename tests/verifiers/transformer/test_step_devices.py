"""Several devices give the step scores, the loss and the gradient of one."""

import dataclasses
import os
import subprocess
import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import rocjax
from rocjax.pools import arithmetic_pools
from rocjax.support.devices.mesh import Devices, arrange
from rocjax.training import loop, step
from rocjax.training.loss import Loss
from rocjax.training.recipe import resolve
from rocjax.verifiers.build import build
from rocjax.verifiers.execution.network import weights_of


def numbers(pools, devices, **settings):
    own = {"model": "tiny", "tiny_width": 32, "micro_batch_tokens": 128, "batch_size": 3}
    config = resolve(rocjax.Config(readout="steps", objective="bce", **own, **settings), pools)
    model = build(config, pools, heads=1, seed=0)
    trainer = loop.Trainer.prepare(model, config, Loss.of(config), pools, pools[:2], devices)
    network = trainer.network
    weights = network.devices.place_parameters(weights_of(model))
    batch = trainer.batches[0]
    found, grads = step.gradient(network, weights, batch, trainer.loss, trainer.config, 0)
    steps = [own.steps for pool in network.score_steps(weights, trainer.val) for own in pool]
    gradient = np.concatenate([np.ravel(grads[name]) for name in sorted(grads)])
    return found.loss(), gradient, np.concatenate(steps)


def compare():
    pools = []
    for pool in arithmetic_pools(4, 6):
        steps = [response.split(". ") for response in pool.responses]
        labels = [[(1, 0, None)[len(step) % 3] for step in own] for own in steps]
        pools.append(dataclasses.replace(pool, steps=steps, step_labels=labels))
    expected = numbers(pools, Devices(arrange(jax.devices()[:1], 1)))
    for found, own in zip(numbers(pools, None, shards=2, gather="none"), expected, strict=True):
        assert_allclose(found, own, atol=1e-4 * np.abs(own).max())


def test_four_devices_give_the_numbers_of_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, __file__], env=environment, check=True)


if __name__ == "__main__":
    compare()
