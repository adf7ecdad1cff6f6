"""The interface between a verifier and the code that trains and runs it."""

from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx
from jax.sharding import Mesh
from numpy.typing import NDArray

from rocjax.pools.pool import Pool, distinct_responses
from rocjax.support.backends import skip_absent_backends

skip_absent_backends()


class MicroBatch(NamedTuple):
    """What one call of a verifier reads.

    Attributes:
        inputs: A pytree of NumPy arrays that share their first axis. Rows along that axis are
            independent: they are split over devices. Each new shape is compiled anew.
        index: For each score that the call returns, the position of its response among all the
            responses given to `collate`, or -1 for padding. Its first axis is that of `inputs`.
    """

    inputs: Any
    index: NDArray[np.int32]  # type: ignore[assignment]


class Frozen(nnx.Variable[jax.Array]):
    """An array that training leaves alone, and that checkpoints therefore do not hold."""


class Stage(NamedTuple):
    """A part of a verifier, whose activations are kept or computed again on their own.

    Attributes:
        module: Called with the output of the stage before it, the inputs and a dropout key.
        places: For each of its attributes that holds arrays, the path in the whole verifier.
            Several stages may use the same weight.
        matrix_dtype: A dtype to which it rounds each of its matrices before any use. A step may
            then round them once, before it sends them to other devices.
    """

    module: Any
    places: dict[str, tuple[Any, ...]]
    matrix_dtype: str | None = None


class _OneStage(nnx.Module):
    def __init__(self, verifier: "Verifier") -> None:
        self.verifier = verifier

    def __call__(self, _: None, inputs: Any, key: jax.Array | None) -> jax.Array:
        # Flax's own dropout would stay on while scoring, and draw the same mask at every step.
        if key is None:
            self.verifier.set_attributes(deterministic=True, raise_if_not_found=False)
        else:
            streams = [n for _, n in nnx.iter_graph(self.verifier) if isinstance(n, nnx.RngKey)]
            for number, stream in enumerate(streams):
                stream[...] = jax.random.split(jax.random.fold_in(key, number), stream.shape)
        return self.verifier(inputs, key)


class Verifier(nnx.Module):
    """Scores responses. A subclass implements `encode` and `__call__`; the rest has defaults.

    Training changes the `nnx.Param` variables and nothing else. A response's score must not depend
    on the other responses in its pool or its micro-batch.
    """

    text_only: bool = False
    """Whether the score depends only on prompt and response, so repeats are scored once."""

    auxiliary_outputs: tuple[str, ...] = ()
    """Names of further numbers for each response, which follow the heads on the last axis.

    Only losses read them. The next-token loss needs `log_probability`, summed over the response's
    tokens, and `tokens`, their count. The log-ratio needs `log_probability` and
    `likelihood_weight`, the factor by which that enters the score. The step-label loss needs
    `step_loss`, the sum of the labelled steps' cross-entropies, and `labelled_steps`, their count.
    """

    offset_weights: tuple[str, ...] = ()
    """Paths, such as `head/offset`, of `[heads]` weights that are added to every score.

    A loss that only ranks leaves them alone. Their gradient is then rounding noise, which Adam
    would scale up to full steps.
    """

    def encode(self, pool: Pool) -> Any:
        """Turn a pool into the verifier's inputs. This runs on the host, once for each pool.

        Args:
            pool: A query with its K responses.

        Returns:
            One item for each response, as a list or as an array with K rows.
        """
        raise NotImplementedError

    def __call__(self, inputs: Any, key: jax.Array | None = None) -> jax.Array:
        """Score a micro-batch. This is compiled with `jax.jit`.

        Args:
            inputs: The `inputs` of a micro-batch from `collate`. By default, items stacked in rows.
            key: A random key for dropout. It is None outside training.

        Returns:
            float32 scores, shaped like the micro-batch's `index`. A verifier with several heads
            or with `auxiliary_outputs` adds a last axis for them.
        """
        raise NotImplementedError

    def collate(self, encoded: Sequence[Any]) -> Iterator[MicroBatch]:
        """Arrange items in micro-batches of few shapes, because each new shape is compiled.

        The default stacks items that are equally shaped arrays.

        Args:
            encoded: For each pool, what `encode` returned, or a subset of those items.

        Returns:
            The micro-batches, in which every item appears exactly once.
        """
        items = np.concatenate([np.asarray(pool) for pool in encoded])
        for start in range(0, len(items), _MAX_ROWS):
            count = min(_MAX_ROWS, len(items) - start)
            rows = np.arange(bucket(count), dtype=np.int32)
            # Padding repeats a real item, so it cannot make a NaN that the real ones would not.
            inputs = items[start + np.minimum(rows, count - 1)]
            yield MicroBatch(inputs, np.where(rows < count, start + rows, -1))

    def truncated(self, encoded: Any) -> int:
        """Return the number of responses that did not fit the verifier's length, for a warning.

        Args:
            encoded: What `encode` returned for a pool.
        """
        return 0

    def shortened_by_template(self, encoded: Any) -> int:
        """Return the number of responses of which a chat template dropped a part, for a warning.

        Args:
            encoded: What `encode` returned for a pool.
        """
        return 0

    def cut_steps(self, encoded: Any) -> tuple[int, int]:
        """Count the steps that did not fit the verifier's length, for a warning.

        Args:
            encoded: What `encode` returned for a pool.

        Returns:
            Their number, and the number of all steps.
        """
        return 0, 0

    def prompt_warnings(self, pool: Pool, encoded: Any) -> Sequence[str]:
        """Say what the verifier does not read of a prompt. Equal warnings are logged once.

        Args:
            pool: A query with its responses.
            encoded: What `encode` returned for it.

        Returns:
            Sentences that can follow "In 3 of 10 queries, ".
        """
        return ()

    def encoding_key(self) -> Hashable | None:
        """Return a value that is equal for verifiers that encode alike, to let them share work."""
        return None

    def save(self, folder: Path) -> None:
        """Store what rebuilds this verifier, apart from its trained weights.

        Args:
            folder: An empty folder within the run.
        """

    def distinct_responses(self, pool: Pool) -> tuple[Pool, NDArray[np.intp]]:
        """Leave out the responses that are certain to score as an earlier one does.

        Args:
            pool: A query with its K responses.

        Returns:
            The pool that is left, and for each of the K responses its position in that pool.
        """
        return distinct_responses(pool) if self.text_only else (pool, np.arange(len(pool)))

    def encode_pools(self, pools: Sequence[Pool]) -> Iterator[Any]:
        """Encode many pools. Override this if that is faster than one at a time.

        Args:
            pools: The pools, without their repeats.

        Returns:
            What `encode` would return for each.
        """
        return map(self.encode, pools)

    def collate_for(self, encoded: Sequence[Any], devices: int) -> Iterator[MicroBatch]:
        """Arrange items as `collate` does. Override this if the shapes depend on the devices.

        Args:
            encoded: As for `collate`.
            devices: The number of devices over which a micro-batch's rows are split.

        Returns:
            The micro-batches.
        """
        return self.collate(encoded)

    def split_stages(self, mesh: Mesh, auxiliary: bool) -> list[Stage]:
        """Split the verifier into parts, of which equal ones compile once. The default is one.

        Args:
            mesh: One of the devices on which they will run. Each sees only its own rows.
            auxiliary: Whether `auxiliary_outputs` will be read. If not, they may be left out.

        Returns:
            The stages in order. The last returns what `__call__` would.
        """
        return [Stage(_OneStage(self), {"verifier": ()})]


_MAX_ROWS = 8192


def bucket(size: int, least: int = 8) -> int:
    """Round up to a power of two, so that few shapes are compiled."""
    return max(least, 1 << (size - 1).bit_length())
