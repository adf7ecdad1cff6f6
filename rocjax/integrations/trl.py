"""A trained verifier as a reward function for TRL's trainers. It imports neither TRL nor torch."""

import dataclasses
import hashlib
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rocjax.pools.pool import Pool, Prompt
from rocjax.pools.reading.messages import (
    Turn,
    as_prompt,
    as_turn,
    as_turns,
    is_conversation,
    reading_messages,
    response_text,
)
from rocjax.pools.reading.values import Reading
from rocjax.support.errors import InputError
from rocjax.training.runs.loading import load_local
from rocjax.training.runs.trained import TrainedVerifier
from rocjax.verifiers.options import kind_of

__all__ = ["reward_function"]

_SMALL_WEIGHT = 1 << 16  # numbers; a head and the norms have fewer, and are cheap to read


def reward_function(
    verifier: TrainedVerifier, *, threshold: float | None = None
) -> Callable[..., list[float]]:
    """Return a function to pass as `reward_funcs` to TRL's `GRPOTrainer`.

    Args:
        verifier: What `rocjax.train` or `rocjax.load_verifier` returned. It must read text.
            If it is repeated on several devices, it is loaded again on that of `LOCAL_RANK`.
        threshold: If given, the reward is 1 for a score that reaches it and 0 otherwise. The paper
            proves that the best policy for this reward tends to rejection sampling as the KL
            penalty falls. By default the reward is the score itself.

    Returns:
        `reward(prompts, completions, **ignored)`, which gives one number for each completion.
        Prompts and completions are texts or lists of chat messages, read as in a pool file. TRL
        logs the reward under the verifier's name. It can be pickled, and then loads the verifier
        from its folder when it is first called.
    """
    if not isinstance(verifier, TrainedVerifier):
        raise InputError(f"verifier is {verifier!r}. Pass what rocjax.load_verifier returns.")
    if kind_of(verifier.config).dense:
        raise InputError(f"{verifier.name} reads features or scores, but a completion is text.")
    if threshold is not None and not math.isfinite(threshold):
        raise InputError(f"threshold is {threshold}, but it must be a finite number.")
    return _Reward(verifier, threshold)


class _Reward:
    """A class and no closure, because TRL's asynchronous trainer pickles its reward functions."""

    def __init__(self, verifier: TrainedVerifier, threshold: float | None) -> None:
        name = verifier.name
        self.__name__ = name if threshold is None else f"{name}_at_{threshold:g}"
        self._threshold, self._head, self._arguments = threshold, verifier.head, verifier._arguments
        self._fingerprint = _fingerprint(verifier)
        mesh = verifier._network.devices.mesh
        self._shards = mesh.shape["shard"]
        repeated = mesh.size > 1 and self._shards == 1
        self._verifier: TrainedVerifier | None = self._load() if repeated else verifier

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_verifier": None}  # Devices belong to one process.

    def _load(self) -> TrainedVerifier:
        count = jax.local_device_count()
        if self._shards > 1 and count % self._shards == 0:
            loaded = load_local(**self._arguments, shards=self._shards)
        else:
            # A launcher may show each rank only its own GPU.
            rank = int(os.environ.get("LOCAL_RANK") or 0)
            loaded = load_local(**self._arguments, device=max(rank, 0) % count)
        if _fingerprint(loaded) != self._fingerprint:
            raise InputError(
                f"{self._arguments['run_dir']} has changed since the verifier was loaded, and "
                "would give other rewards. Load it again, and make a new reward function."
            )
        return dataclasses.replace(loaded, head=self._head)

    def __call__(self, prompts: Sequence[Any], completions: Sequence[Any], **_: Any) -> list[float]:
        pools, threshold = _as_pools(prompts, completions), self._threshold
        if not pools:
            return []
        verifier = self._verifier = self._verifier or self._load()
        with jax.default_device(verifier._network.devices.mesh.local_devices[0]):
            scores = np.concatenate(verifier.score_pools(pools))
        return [float(score if threshold is None else score >= threshold) for score in scores]


def _fingerprint(verifier: TrainedVerifier) -> tuple[Any, ...]:
    """What tells a verifier from another checkpoint or model that has taken its place."""
    digest = hashlib.sha256()
    for _, weight in sorted(verifier._weights.items()):
        if weight.size <= _SMALL_WEIGHT and weight.is_fully_addressable:
            digest.update(np.asarray(weight).tobytes())
    return digest.hexdigest(), verifier.summary.get("step"), verifier.summary.get("heads")


def _reply(completion: Any, reading: Reading) -> list[Turn]:
    """TRL does not say why a completion ended. One that ends in reasoning was cut off."""
    messages = [completion] if isinstance(completion, dict) else completion
    if not is_conversation(messages):
        return as_turns(completion, "assistant", reading)
    earlier = [as_turn(message, reading) for message in messages[:-1]]
    return [*earlier, as_turn(messages[-1], reading, finished=False)]


def _as_pools(prompts: Sequence[Any], completions: Sequence[Any]) -> list[Pool]:
    """Make a pool of each run of equal prompts, so that a transformer computes the prompt once."""
    if len(prompts) != len(completions):
        raise InputError(f"There are {len(prompts)} prompts but {len(completions)} completions.")
    groups: list[tuple[str, Prompt, list[str]]] = []
    for index, (given, completion) in enumerate(zip(prompts, completions, strict=True)):
        with reading_messages(f"Completion {index} or its prompt") as reading:
            prompt = as_prompt(given, reading)
            response = response_text(_reply(completion, reading), reading)
        if not groups or groups[-1][1] != prompt:
            groups.append((f"completion {index}", prompt, []))
        groups[-1][2].append(response)
    return [Pool(name, prompt, responses=responses) for name, prompt, responses in groups]
