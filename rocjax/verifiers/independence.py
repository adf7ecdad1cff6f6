"""Refuses a verifier whose score for a response depends on the other responses, or on labels.

An accuracy at N is computed from one set of scores for the whole pool. It is the accuracy of N
responses only if those would get the same scores without the rest.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from flax import nnx
from numpy.typing import NDArray

from rocjax.pools.pool import Pool, take
from rocjax.support.errors import InputError
from rocjax.verifiers.base import Verifier
from rocjax.verifiers.execution.encoding import Encoded
from rocjax.verifiers.execution.network import Network, Weights

_Rows = list[list[int]]  # positions in each pool

_POOLS = 6
_CANDIDATES = 64  # pools, among which the varied ones are preferred
_RESPONSES = 16  # of each pool, which are also scored alone
# Another batch shape rounds differently. The tolerance is a share of the scores' range plus a
# share of their size. Accelerators multiply float32 matrices in fewer bits, so they get the second.
_TOLERANCE, _LOW_PRECISION_TOLERANCE = (1e-3, 1e-5), (0.03, 0.02)
_SMALLEST_DIFFERENCE = 1e-7

_OTHERS = (
    "the pool's other responses, so its accuracy at a budget would be wrong: a selection among N "
    "responses sees only those N. `encode` must treat each response alone and without randomness, "
    "and `__call__` each row. To use the votes, select by a weighted vote."
)
_LABELS = "the labels or rewards, which a selection does not know. `encode` must not use them."


@dataclasses.dataclass(frozen=True)
class IndependenceCheck:
    """Scores a few pools whole, and then some of their responses, each as a pool of its own."""

    pools: list[Pool]

    @classmethod
    def of(cls, model: Verifier, pools: Sequence[Pool]) -> Self | None:
        """Choose the pools. A built-in verifier is independent by design, and gets no check."""
        if type(model).__module__.startswith("rocjax."):
            return None
        candidates = (pools[at] for at in _spaced(len(pools), _CANDIDATES))
        chosen = sorted(filter(len, candidates), key=_is_varied, reverse=True)[:_POOLS]
        return cls(chosen) if sum(map(len, chosen)) > 1 else None

    def run(self, network: Network, weights: Weights) -> None:
        """Raise an `InputError` if the scores differ by more than rounding explains."""
        model = network.model(weights)
        sampled = [_spaced(len(pool), _RESPONSES) for pool in self.pools]
        singles = [
            _part(pool, [row])
            for pool, rows in zip(self.pools, sampled, strict=True)
            for row in rows
        ]
        expected = _scores(network, weights, self.pools, sampled)
        if not np.isfinite(expected).all():
            return  # Training and scoring name that fault themselves.

        def compare(pools: list[Pool], rows: slice, cause: str, kept: _Rows | None = None) -> None:
            fault = f"The score that {type(model).__name__} gives a response depends on {cause}"
            try:
                found = _scores(network, weights, pools, kept or [[0]] * len(pools))
            except Exception as error:  # a user's code, which may raise anything
                raise InputError(f"{fault} It fails on part of a pool: {error!r}") from error
            gaps = np.nan_to_num(np.abs(found - expected[rows]), nan=np.inf)
            if _exceeds(gaps, expected, _TOLERANCE) and (
                _exceeds(gaps, expected, _LOW_PRECISION_TOLERANCE)
                or self._is_precise(network, model)
            ):
                row, head = np.unravel_index(gaps.argmax(), gaps.shape)
                raise InputError(
                    f"{singles[rows][row].origin}: {fault} One score changed from "
                    f"{expected[rows][row, head]:.4g} to {found[row, head]:.4g}."
                )

        compare(singles, slice(None), _OTHERS)
        # Those still shared a micro-batch, whose rows the verifier may mix.
        for rows in (slice(0, 1), slice(-1, None)):
            compare(singles[rows], rows, _OTHERS)
        if any(pool.labels is not None or pool.rewards is not None for pool in self.pools):
            compare(list(map(_with_opposite_labels, self.pools)), slice(None), _LABELS, sampled)

    def _is_precise(self, network: Network, model: Verifier) -> bool:
        """Whether it computes in full float32, with no bfloat16 or float16 anywhere."""
        items = [pool.items for pool in _encoded(model, self.pools[:1])]
        inputs = next(iter(model.collate_for(items, 1))).inputs
        program = jax.make_jaxpr(lambda rows: nnx.clone(model)(rows, None))(inputs)
        return network.devices.platform == "cpu" and "f16[" not in str(program)


def check_while_scoring(
    network: Network, weights: Weights, model: Verifier, pools: Sequence[Pool], seen: list[bool]
) -> None:
    """Check each batch until enough pools were varied. `seen` records which were, between calls."""
    needed = sum(seen) < _POOLS and len(seen) < _CANDIDATES
    if needed and (check := IndependenceCheck.of(model, pools)):
        check.run(network, weights)
        seen += map(_is_varied, check.pools)


def _exceeds(
    gaps: NDArray[np.float64], scores: NDArray[np.float64], tolerance: tuple[float, float]
) -> bool:
    rounding = tolerance[0] * np.ptp(scores) + tolerance[1] * np.abs(scores).max()
    return bool(gaps.max() > max(rounding, _SMALLEST_DIFFERENCE))


def _is_varied(pool: Pool) -> bool:
    """Whether the responses differ enough to show a dependence. In a unanimous pool, each answer
    has the share of the votes that it has alone.
    """
    if pool.answers is not None:
        return len(set(pool.answers)) > 1
    return len(pool) > 1 and (pool.labels is None or len(set(pool.labels)) > 1)


def disturbed(weights: Weights) -> dict[str, Any]:
    """Add noise to the weights that start as a constant, which may hide a dependence until training
    has moved them.
    """
    rng, moved = np.random.default_rng(0), dict[str, Any](weights)
    for name, weight in weights.items():
        if weight.size and weight.min() == weight.max():
            inputs = weight.size // weight.shape[-1] if weight.ndim else 1
            noise = rng.normal(0, 0.3 / np.sqrt(inputs), weight.shape)
            moved[name] = (np.asarray(weight) + noise).astype(weight.dtype)
    return moved


def _spaced(count: int, most: int) -> list[int]:
    return list(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _part(pool: Pool, rows: list[int]) -> Pool:
    """Unlike `Pool.take`, this keeps every `extra` field, because a verifier may read one."""
    extra = {
        name: take(value, np.array(rows))
        if isinstance(value, list | tuple | np.ndarray) and len(value) == len(pool)
        else value
        for name, value in pool.extra.items()
    }
    return dataclasses.replace(pool.take(rows), extra=extra)


def _with_opposite_labels(pool: Pool) -> Pool:
    """Rewards take the place of labels where there are none. Beside labels they may be an input."""
    if pool.labels is not None:
        return dataclasses.replace(pool, labels=1 - pool.labels)
    return pool if pool.rewards is None else dataclasses.replace(pool, rewards=-pool.rewards)


def _encoded(model: Verifier, pools: list[Pool]) -> list[Encoded]:
    """Encode without the caches, and without a second warning of what is cut off."""
    distinct, item_of = zip(*map(model.distinct_responses, pools), strict=True)
    encoded = list(model.encode_pools(distinct))
    if list(map(len, encoded)) != list(map(len, distinct)):
        raise InputError(
            f"{type(model).__name__}.encode must return one item for each response, also for a "
            "part of a pool. It cannot look a pool up by its id: store such values in `features`."
        )
    return list(map(Encoded, pools, encoded, item_of))


def _scores(
    network: Network, weights: Weights, pools: list[Pool], kept: _Rows
) -> NDArray[np.float64]:
    scores = network.score(weights, _encoded(network.model(weights), pools))
    return np.concatenate([pool[rows] for pool, rows in zip(scores, kept, strict=True)])
