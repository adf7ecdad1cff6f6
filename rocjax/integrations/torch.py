"""The budget objectives for PyTorch, with autograd."""

from __future__ import annotations  # the manual is built with a mock of torch

from typing import Any

import numpy as np
import torch

from rocjax.integrations.worker import Arrays, Worker
from rocjax.support.errors import InputError

__all__ = ["smooth_accuracy", "smooth_reward"]

_worker = Worker("rocjax.integrations.jax_objective")


def smooth_accuracy(
    scores: torch.Tensor,
    labels: torch.Tensor,
    budget: str,
    *,
    temperature: float = 1.0,
    where: torch.Tensor | None = None,
    replace: bool = True,
) -> torch.Tensor:
    """Return each pool's smooth accuracy at a budget, differentiable by the scores.

    The value and the gradient are those of `rocjax.objectives.Budget.smooth_accuracy`. A child
    process computes them on the CPU, so JAX takes no GPU memory and is not imported into yours.

    Args:
        scores: `[..., K]`, on any device. The last axis holds the K responses to one query.
        labels: `[..., K]`, with 1 for a correct response and 0 for a wrong one.
        budget: Such as `"bon:16"`, `"rs:8"`, `"bon:2-64"` or `"crs:4/25"`. With `crs`, all the
            pools of one call share one threshold.
        temperature: The scale of the noise that smooths the ROC curve. It has no gradient.
        where: `[..., K]`, false or 0 for padding, and otherwise true or 1.
            A masked score or label may hold anything.
        replace: If false, a `bon` budget draws its N responses without replacement.

    Returns:
        `[...]` accuracies on the device of `scores`, to be maximised. They are float64 for float64
        scores, and otherwise float32. A fully masked pool gives 0, and a pool with an unmasked
        score that is not finite gives NaN.

    Raises:
        InputError: If the shapes disagree, or the budget, the temperature, a label or the mask is
            not valid.

    >>> scores = torch.tensor([0.9, 0.7, 0.7, 0.4, 0.1], requires_grad=True)
    >>> value = smooth_accuracy(scores, torch.tensor([0, 1, 0, 1, 0]), "bon:3", temperature=0.1)
    >>> print(f"{value:.4f}")
    0.3263
    """
    scores, labels, where = _broadcast(torch.as_tensor(scores), labels, where, "labels")
    if (bad := labels[where & (labels != 0) & (labels != 1)]).numel():
        raise InputError(
            f"A label is {bad[0]:g}, but labels are 0 or 1. Mask padding with where, and pass "
            "real rewards to smooth_reward."
        )
    return _smooth(scores, labels == 1, where, budget, temperature, replace)


def smooth_reward(
    scores: torch.Tensor,
    rewards: torch.Tensor,
    budget: str,
    *,
    temperature: float = 1.0,
    where: torch.Tensor | None = None,
    replace: bool = True,
) -> torch.Tensor:
    """Return each pool's smooth expected reward at a budget, differentiable by the scores.

    It is `smooth_accuracy` for real rewards, as `rocjax.objectives.Budget.smooth_reward` is.

    Args:
        scores: `[..., K]`, on any device. The last axis holds the K responses to one query.
        rewards: `[..., K]`, finite numbers. Higher is better. They have no gradient.
        budget: Such as `"bon:16"`, `"rs:8"`, `"bon:2-64"` or `"crs:4/25"`.
        temperature: The scale of the noise that smooths the ranking. It has no gradient.
        where: `[..., K]`, false or 0 for padding, and otherwise true or 1.
        replace: If false, a `bon` budget draws its N responses without replacement.

    Returns:
        `[...]` expected rewards, to be maximised, with the device and type of `smooth_accuracy`.

    Raises:
        InputError: If the shapes disagree, or the budget, the temperature, a reward or the mask is
            not valid.

    >>> scores = torch.tensor([0.9, 0.1], requires_grad=True)
    >>> print(f"{smooth_reward(scores, torch.tensor([4.0, -6.0]), 'bon:2', temperature=1e-3):.3f}")
    1.500
    """
    rewards = torch.as_tensor(rewards, dtype=torch.float64, device="cpu")
    scores, rewards, where = _broadcast(torch.as_tensor(scores), rewards, where, "rewards")
    if (bad := rewards[where & ~rewards.isfinite()]).numel():
        raise InputError(f"A reward is {bad[0]:g}, but it must be finite. Mask padding with where.")
    # Each pool's lowest reward is taken off in float64, so that a large offset rounds nothing.
    lowest = rewards.masked_fill(~where, torch.inf).amin(-1, keepdim=True).nan_to_num(posinf=0)
    above = _smooth(scores, rewards - lowest, where, budget, temperature, replace)
    return above + lowest[..., 0].to(above)


def _smooth(
    scores: torch.Tensor,
    rewards: torch.Tensor,
    where: torch.Tensor,
    budget: str,
    temperature: float,
    replace: bool,
) -> torch.Tensor:
    """The expected reward of checked pools. Rewards of 0 and 1 give the accuracy."""
    if not isinstance(budget, str):
        raise InputError(f"budget is {budget!r}, but it must be a text such as 'bon:16'.")
    if getattr(temperature, "requires_grad", False):
        raise InputError("temperature has no gradient. To learn it, divide the scores by it.")
    if scores.shape[-1] == 1 and scores.requires_grad:
        raise InputError(
            f"scores have shape {list(scores.shape)}, so each pool holds one response. Its "
            "value is then its label or reward, and the gradient is 0. The last axis must hold "
            "the responses to one query: reshape a model's [B, 1] logits to [queries, K]."
        )
    request = {
        "budget": np.array(budget),
        "temperature": np.array(float(temperature)),
        "replace": np.array(bool(replace)),
        "rewards": rewards.double().numpy(),
        "where": where.numpy(),
    }
    dtype = torch.float64 if scores.dtype == torch.float64 else torch.float32
    return _SmoothReward.apply(scores.to(dtype), request)


def _broadcast(
    scores: torch.Tensor, labels: Any, where: Any, name: str
) -> tuple[torch.Tensor, ...]:
    """Give all three one shape, with the labels and the mask on the CPU."""
    labels = torch.as_tensor(labels, device="cpu").detach()
    where = torch.as_tensor(True if where is None else where, device="cpu").detach()
    if (bad := where[(where != 0) & (where != 1)]).numel():
        raise InputError(
            f"where holds {bad[0]:g}, but a mask is boolean, or 1 for a response and 0 for "
            "padding. For an additive attention mask, pass mask == 0."
        )
    if where.is_floating_point() and where.numel() and not where.any():
        raise InputError(
            "where holds only 0.0, as an additive mask without padding does. That masks every "
            "response, so the accuracy is 0. For an additive mask, pass mask == 0."
        )
    where = where.bool()
    shapes = f"scores have shape {list(scores.shape)} and {name} {list(labels.shape)}"
    if not scores.ndim or not scores.numel() or labels.shape[-1:] != scores.shape[-1:]:
        raise InputError(f"The {shapes}, but both must be [..., K] and not empty.")
    try:
        shape = torch.broadcast_shapes(scores.shape, labels.shape, where.shape)
    except RuntimeError:
        raise InputError(
            f"The {shapes}, and where has {list(where.shape)}. They do not broadcast."
        ) from None
    return scores.expand(shape), labels.expand(shape), where.expand(shape)


class _SmoothReward(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, scores: torch.Tensor, request: Arrays) -> torch.Tensor:
        # The arrays are copied, as the caller may change its tensors before the backward pass.
        arrays = {**request, "scores": scores.numpy(force=True)}
        context.request = {name: array.copy() for name, array in arrays.items()}
        return torch.from_numpy(_worker(context.request)["result"]).to(scores.device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, cotangent: torch.Tensor) -> tuple[torch.Tensor, None]:
        # Capped RS couples the pools, so the gradient cannot be known before their cotangents are.
        reply = _worker(context.request | {"cotangent": cotangent.numpy(force=True)})
        return torch.from_numpy(reply["result"]).to(cotangent.device), None
