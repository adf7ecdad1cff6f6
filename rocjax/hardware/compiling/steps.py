"""What a step does on one device, and the least time that it and a whole run can take."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from rocjax.hardware.compiling.cost import Cost, least_seconds
from rocjax.hardware.compiling.described import Compiled, DeviceLedger
from rocjax.hardware.compiling.targets import Rates
from rocjax.training.batches import Batch, Batches
from rocjax.training.loop import Trainer
from rocjax.training.runs.checkpoints import State
from rocjax.verifiers.execution.encoding import Encoded
from rocjax.verifiers.transformer.arranging import tree_of

_SIZED_STEPS = 1000  # A longer phase's mean input is taken from this many of its steps.


class FollowedStep(NamedTuple):
    """A step that was followed on described devices."""

    number: int
    batch: Batch
    calls: list[Compiled]

    @property
    def cost(self) -> Cost:
        return sum((call.cost for call in self.calls), Cost())


def follow(
    trainer: Trainer, ledger: DeviceLedger, state: State, number: int, batch: Batch
) -> tuple[State, FollowedStep]:
    """Make the step with this number, on the devices that write to `ledger`."""
    before = len(ledger.calls)
    state, _ = trainer.step(dataclasses.replace(state, step=number), batch)
    return state, FollowedStep(number, batch, ledger.calls[before:])


def phase_seconds(
    followed: Sequence[FollowedStep], batches: Batches, steps: range, rates: Rates
) -> float:
    """Extend some steps' time to all of `steps`. If those read less on average, scale it down."""
    sizes = list(map(item_sizes, batches.encoded))

    def mean_input(numbers: Sequence[int]) -> float:
        draws = (draw for number in numbers for draw in batches.draws(number))
        read = (sizes[at][np.unique(batches.encoded[at].item_of[rows])] for at, rows in draws)
        return float(sum(map(np.sum, read))) / len(numbers)

    spread = steps[:: 1 + len(steps) // _SIZED_STEPS]
    share = min(1.0, mean_input(spread) / mean_input([step.number for step in followed]))
    return (
        len(steps) * share * float(np.mean([least_seconds(step.cost, rates) for step in followed]))
    )


def item_sizes(encoded: Encoded) -> NDArray[np.intp]:
    """The numbers in each distinct response's input, which for a text are about its tokens."""
    return np.array([sum(map(np.size, jax.tree.leaves(item))) for item in encoded.items])


class TokenCounts(NamedTuple):
    """The tokens of a step's whole texts, of their tree, and of the rows that are computed."""

    text: int
    tree: int
    computed: int


def token_counts(trainer: Trainer, batch: Batch) -> TokenCounts:
    """Count the tokens of a transformer's step on all devices. A repeated response counts once."""
    causal = trainer.batches.model.blueprint.reader.architecture.causal  # type: ignore[attr-defined]
    texts = [item.ids for pool in batch.items for item in pool]
    computed = sum(micro.inputs.ids.size for micro in batch.micro_batches)
    return TokenCounts(sum(map(len, texts)), tree_of(texts, share=causal).size, computed)
