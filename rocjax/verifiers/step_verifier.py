"""The interface of a verifier that scores each step of a response."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.pool import Pool
from rocjax.verifiers.base import MicroBatch, Verifier


class StepScores(NamedTuple):
    """One response's probabilities of being correct.

    Attributes:
        combined: `[heads]`, the response's score.
        steps: `[steps, heads]`, with NaN for a step that a length limit cut off.
    """

    combined: NDArray[np.float64]
    steps: NDArray[np.float64]


def combined(responses: Sequence[StepScores], heads: int) -> NDArray[np.float64]:
    """Return the `[K, heads]` scores of a pool's responses."""
    return np.array([response.combined for response in responses], np.float64).reshape(-1, heads)


class StepVerifier(Verifier):
    """Has two last stages, between which the argument `auxiliary` of `split_stages` chooses.

    With it, the stages give what the losses read: a smooth form of each response's score, and the
    auxiliary outputs. Without it, they give what `step_scores` turns into exact scores.
    """

    def steps_of(self, pool: Pool) -> Sequence[Sequence[str]]:
        """Return the steps that it reads of each response."""
        raise NotImplementedError

    def step_scores(
        self, items: Sequence[Any], micro: MicroBatch, output: NDArray[Any]
    ) -> Iterator[tuple[int, StepScores]]:
        """Yield the position among `items`, and the scores, of each response of a micro-batch."""
        raise NotImplementedError
