"""The PyTorch objective, against the worked example, finite differences and the JAX functions."""

import os
import subprocess
import sys

import numpy as np
import psutil
import pytest
import torch
import transformers

import rocjax
from rocjax.integrations import torch as integration
from rocjax.integrations import worker
from rocjax.integrations.torch import smooth_accuracy, smooth_reward
from rocjax.objectives import Budget

SCORES, LABELS = torch.tensor([0.9, 0.7, 0.7, 0.4, 0.1]), torch.tensor([0, 1, 0, 1, 0])


def worked_example(scores=SCORES, labels=LABELS, **options):
    return smooth_accuracy(scores, labels, "bon:3", **{"temperature": 0.1} | options)


def test_the_worked_example():
    assert worked_example().item() == pytest.approx(0.32627, abs=2e-4)
    assert worked_example(temperature=1e-3, replace=False).item() == pytest.approx(0.2, abs=2e-4)
    value = smooth_accuracy(SCORES, LABELS.bool(), "rs:2", temperature=0.1)
    assert value.item() == pytest.approx(0.33127, abs=2e-4)


@pytest.mark.parametrize("budget", ["bon:2-8", "rs:2", "crs:2/4"])
def test_batch_axes_and_masks_give_the_values_of_jax_and_their_true_jacobian(budget):
    generator = np.random.default_rng(0)
    scores, labels = generator.normal(size=(2, 2, 5)), np.resize([1, 0, 0], (2, 2, 5))
    where = np.arange(5) < np.array([[5, 3], [0, 4]])[..., None]
    expected = Budget.parse(budget).smooth_accuracy(scores, labels, where=where)
    padded_labels = torch.tensor(np.where(where, labels, -100))

    def accuracy(scores):
        scores = scores + torch.tensor(np.where(where, 0, np.nan))
        return smooth_accuracy(scores, padded_labels, budget, where=torch.tensor(where).long())

    tensor = torch.tensor(scores, requires_grad=True)
    assert accuracy(tensor).dtype == torch.float64
    np.testing.assert_allclose(accuracy(tensor).detach(), expected, atol=1e-5)
    assert torch.autograd.gradcheck(accuracy, tensor, eps=1e-2, atol=3e-4)


def test_rewards_with_a_large_offset_keep_their_gradient():
    rewards, where = np.array([0.31, 0.92, np.nan, 0.17, 0.55]), np.arange(5) != 2
    wide = SCORES.double().requires_grad_()

    def reward(scores):
        return smooth_reward(scores, (rewards + 1e6).tolist(), "bon:3", where=where)

    expected = rocjax.smooth_bon_reward(SCORES.numpy(), rewards, 3, where=where)
    assert reward(wide).item() - 1e6 == pytest.approx(float(expected), abs=1e-5)
    assert torch.autograd.gradcheck(reward, wide, eps=1e-2, atol=3e-4)
    single = SCORES.clone().requires_grad_()
    (reward(wide) + reward(single)).backward()
    np.testing.assert_allclose(single.grad, wide.grad, atol=1e-6)
    with pytest.raises(rocjax.InputError, match="A reward is nan"):
        smooth_reward(SCORES, rewards, "bon:3")


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_narrow_scores_are_computed_in_float32(dtype):
    narrow = SCORES.to(dtype).requires_grad_()
    wide = narrow.detach().float().requires_grad_()
    with torch.autocast("cpu", dtype):
        value = worked_example(narrow)
    expected = worked_example(wide)
    (value + expected).backward()
    assert value.dtype == torch.float32 and value == expected
    assert torch.equal(narrow.grad, wide.grad.to(dtype)) and narrow.grad.any()


def test_a_mask_that_is_reused_before_the_backward_pass_changes_nothing():
    first, second = (SCORES.clone().requires_grad_() for _ in range(2))
    where = torch.ones(5, dtype=torch.bool)
    value = worked_example(first, where=where)
    where[:2] = False
    (value + worked_example(second)).backward()
    assert torch.equal(first.grad, second.grad)


def test_an_overflowed_score_gives_nan_so_that_loss_scaling_can_skip_the_step():
    scores = torch.tensor([torch.inf, 0.7, 0.7, 0.4, 0.1], requires_grad=True)
    value = worked_example(scores)
    value.backward()
    assert value.isnan() and scores.grad.isnan().any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": "bt"}, "Cannot use the budget 'bt'"),
        ({"budget": 16}, "such as 'bon:16'"),
        ({"budget": "rs:2", "replace": False}, "without replacement"),
        ({"temperature": 0}, "temperature must be"),
        ({"temperature": torch.ones((), requires_grad=True)}, "no gradient"),
        ({"scores": SCORES[:, None]}, r"shape \[5, 1\] and labels \[5\]"),
        ({"where": torch.ones(4)}, "do not broadcast"),
        ({"labels": 2 * LABELS - 1}, "A label is -1"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(rocjax.InputError, match=message):
        smooth_accuracy(**{"scores": SCORES, "labels": LABELS, "budget": "bon:3"} | change)


def test_an_interrupted_call_leaves_no_reply_for_the_next(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(worker, "_receive", interrupt)
        worked_example(-SCORES)
    assert worked_example().item() == pytest.approx(0.32627, abs=2e-4)
    integration._worker.stop()


def test_a_worker_that_cannot_start_is_reported():
    with pytest.raises(RuntimeError, match="ended with status 1"):
        worker.Worker("rocjax.no_such_module")({"scores": np.zeros(1)})


def test_the_callers_jax_is_left_alone_and_the_worker_ends_with_the_caller():
    code = """
import os, sys, psutil, torch
before = dict(os.environ)
from rocjax.integrations.torch import smooth_accuracy
smooth_accuracy(torch.tensor([1.0, 0]), torch.tensor([1, 0]), "rs:1")
assert "jax" not in sys.modules and os.environ == before
(child,) = psutil.Process().children()
print(child.pid, child.environ()["JAX_PLATFORMS"])
"""
    environment = os.environ | {"JAX_PLATFORMS": "cuda"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    pid, platforms = output.split()
    assert platforms == "cpu" and not psutil.pid_exists(int(pid))


def test_the_trainer_example_learns_and_rocjax_loads_its_model(
    examples, tiny_model, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    folder = tiny_model("bert", transformers.AutoModel)
    code = examples[0].replace("sentence-transformers/all-MiniLM-L6-v2", folder)
    code = code.replace("max_steps=100", "max_steps=30, learning_rate=0.01")
    names = {}
    exec(code.replace("trainer.train()", "pools[:] = pools[1:2]; trainer.train()"), names)

    pools, trainer = names["pools"], names["trainer"]
    labels = [pool.labels for pool in pools]
    scores = rocjax.load_verifier("runs/torch/model").score_pools(pools)
    smooth = float(rocjax.smooth_bon_accuracy(np.array(scores), np.array(labels), 8).mean())
    assert trainer.evaluate(pools)["eval_loss"] == pytest.approx(1 - smooth, abs=1e-3)
    assert smooth > np.mean(labels) + 0.05


@pytest.mark.parametrize("padding", [-torch.inf, -1e9, torch.nan, 0.5, 2])
def test_a_mask_that_is_not_boolean_is_refused(padding):
    where = torch.tensor([0, 0, padding])
    with pytest.raises(rocjax.InputError, match="a mask is boolean"):
        smooth_accuracy(torch.zeros(3), torch.tensor([1, 0, 0]), "bon:2", where=where)


def test_what_would_give_no_gradient_is_refused():
    value = smooth_accuracy(torch.zeros(2, 1), torch.tensor([[1], [0]]), "bon:2")
    assert value.tolist() == pytest.approx([1, 0], abs=1e-4)
    with pytest.raises(rocjax.InputError, match="each pool holds one response"):
        smooth_accuracy(torch.zeros(2, 1, requires_grad=True), torch.tensor([[1], [0]]), "bon:2")
    with pytest.raises(rocjax.InputError, match="masks every response"):
        smooth_accuracy(torch.zeros(2), torch.tensor([1, 0]), "bon:2", where=torch.zeros(2))
