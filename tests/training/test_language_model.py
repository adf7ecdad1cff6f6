"""The next-token loss, its warm-up and the log-ratio, within whole runs."""

import dataclasses
import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest

import rocjax
from rocjax.training import loop, step
from rocjax.training.loss import Loss
from rocjax.training.recipe import resolve
from rocjax.verifiers.build import build
from rocjax.verifiers.execution.network import Network

TINY = {"model": "tiny", "tiny_layers": 1, "tiny_width": 32, "micro_batch_tokens": 256}
TINY |= {"readout": "likelihood", "batch_size": 2, "pool_size": 4}


def prepare(pools, **settings):
    config = resolve(rocjax.Config(**TINY | settings), pools)
    model = build(config, pools, heads=1, seed=0)
    return loop.Trainer.prepare(model, config, Loss.of(config), pools, pools[:1])


def losses(run):
    return [json.loads(line)["loss"] for line in (run / "metrics.jsonl").read_text().splitlines()]


def test_the_next_token_loss_uses_all_correct_pools_and_warms_up_on_correct_responses(sums):
    mixed = next(pool for pool in sums if 0 < pool.labels.sum() < 8)
    easy, hard = (dataclasses.replace(sums[y], id=str(y), labels=[y] * 8) for y in (1, 0))
    pools = [mixed, easy, hard]

    def ids(batches):
        return [encoded.pool.id for encoded in batches.encoded]

    assert ids(prepare(pools).batches) == [mixed.id]
    assert ids(prepare(pools, lm_weight=0.3).batches) == [mixed.id, "1"]
    trainer = prepare(pools, lm_warmup=0.5)
    assert ids(trainer.batches) == [mixed.id] and ids(trainer.warmup) == [mixed.id, "1"]
    assert trainer.warmup[0].labels[trainer.warmup[0].where].all()


def test_the_warm_up_is_the_next_token_loss_alone_and_ends_with_a_validation(sums, tmp_path):
    both = rocjax.Config(**TINY, objective="bt", lm_warmup=0.5, steps=2, eval_every=2)
    rocjax.train(sums, tmp_path / "both", both)
    rocjax.train(sums, tmp_path / "lm", rocjax.Config(**TINY, objective="lm", steps=1))
    (_, warm, ranking), (_, alone) = losses(tmp_path / "both"), losses(tmp_path / "lm")
    vocabulary = json.loads((tmp_path / "lm/verifier/config.json").read_text())["vocab_size"]
    assert warm == alone == pytest.approx(math.log(vocabulary), rel=0.05)
    assert ranking != pytest.approx(warm, rel=0.05)


def test_a_tied_embedding_counts_once_in_the_norm_and_moves_once(sums):
    trainer = prepare(sums, objective="lm", steps=1, learning_rate=0.01)
    state, batch = trainer.start(), trainer.batches[0]
    before = np.array(state.weights["backbone/tokens/weight"])
    _, grads = step.gradient(trainer.network, state.weights, batch, trainer.loss, trainer.config, 0)
    state, outcome = trainer.step(state, batch)
    _, norm = outcome.read()
    assert norm == pytest.approx(math.sqrt(sum(np.square(g).sum() for g in grads.values())), 1e-4)
    # Adam's first step moves a weight by the learning rate.
    moved = np.abs(state.weights["backbone/tokens/weight"] - before)
    assert moved.max() == pytest.approx(0.01, rel=1e-3)


def test_only_a_loss_that_sees_the_bias_moves_it(sums):
    config = resolve(rocjax.Config(**TINY, objective="bt,bce", steps=1), sums)
    model = build(config, sums, heads=2, seed=0)
    trainer = loop.Trainer.prepare(model, config, Loss.of(config), sums, sums[:1])
    ranking, calibrated = trainer.step(trainer.start(), trainer.batches[0])[0].weights[
        "head/offset"
    ]
    assert ranking == 0 and calibrated > 0  # A log-probability is far too low as a logit.


def test_dpo_scores_the_starting_model_once_and_resumes_with_it(sums, tmp_path, monkeypatch):
    config = rocjax.Config(**TINY, objective="dpo", steps=3, eval_every=1)
    rocjax.train(sums, tmp_path / "whole", config)
    assert losses(tmp_path / "whole")[1] == pytest.approx(math.log(2), abs=1e-5)
    asked, score = [], Network.score

    def counting(*arguments, auxiliary=False):
        asked.append(auxiliary)
        return score(*arguments, auxiliary=auxiliary)

    def interrupt(record):
        if record["step"] == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Network, "score", counting)
    with pytest.raises(KeyboardInterrupt):
        rocjax.train(sums, tmp_path / "parts", config, callback=interrupt)
    rocjax.train(sums, tmp_path / "parts", resume=True)
    assert sum(asked) == 1 and losses(tmp_path / "parts") == losses(tmp_path / "whole")


@pytest.mark.parametrize(
    "settings",
    [{"readout": "hybrid", "log_ratio": True, "lm_warmup": 0.4}, {"readout": "verdict"}],
)
def test_four_devices_with_shards_train_as_one_does(sums, tmp_path, settings):
    settings = TINY | {"objective": "bt", "lm_weight": 0.5, "steps": 3, "eval_every": 3} | settings
    rocjax.save_pools(sums, tmp_path / "pools.jsonl")
    (tmp_path / "config.json").write_text(json.dumps(settings))
    one = rocjax.train(sums, tmp_path / "one", rocjax.Config(**settings))
    command = [sys.executable, "-m", "rocjax", "train", "pools.jsonl", "--config", "config.json"]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run(
        [*command, "--shards", "2", "--out", "four"], cwd=tmp_path, env=environment, check=True
    )
    np.testing.assert_allclose(
        *(losses(tmp_path / name)[1:] for name in ("one", "four")), rtol=1e-3
    )
    four = rocjax.load_verifier(tmp_path / "four")
    np.testing.assert_allclose(four.score_pools(sums), one.score_pools(sums), rtol=1e-4, atol=1e-3)
