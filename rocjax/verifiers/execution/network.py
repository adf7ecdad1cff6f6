"""A verifier as a pure function of its weights, run on one micro-batch at a time."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from numpy.typing import NDArray

from rocjax.support.devices.mesh import Devices
from rocjax.support.errors import InputError
from rocjax.support.progress import progress_bar
from rocjax.verifiers.base import MicroBatch, Verifier
from rocjax.verifiers.execution import programs, sharding
from rocjax.verifiers.execution.encoding import Encoded
from rocjax.verifiers.execution.programs import Arguments, Path
from rocjax.verifiers.execution.sharding import Gather, Placement
from rocjax.verifiers.execution.stages import Call, name_of, plan_calls, split_arrays
from rocjax.verifiers.step_verifier import StepScores, StepVerifier, combined

Weights = dict[str, Array]
"""Arrays by their path in the verifier, such as `head/kernel`. Checkpoints use these names."""

KeyData = NDArray[np.uint32] | None
"""The two words of each stage's dropout key, or None where nothing is dropped."""

Keep = Literal["nothing", "inputs", "activations"]
"""What a forward pass keeps of each stage. From its inputs, the backward pass runs it again."""

_Outputs = Iterator[tuple[MicroBatch, NDArray[Any]]]

_POOLS_AT_ONCE = 128
_MICRO_BATCHES_AHEAD = 16
_COMPILING_THREADS = 4


class Residuals(NamedTuple):
    """What the backward pass needs of one stage's forward pass."""

    call: Call
    arguments: Arguments
    pullback: Any


def weights_of(model: Verifier) -> Weights:
    """The verifier's trained variables. A pretrained model's are read when they are placed."""
    return {name_of(path): array for path, array in split_arrays(model)[1].items()}


@dataclasses.dataclass(frozen=True)
class Network:
    """All of a verifier but its trained weights. Equal verifiers share their compiled programs.

    `calls` give a score for each head and then the `auxiliary` outputs. `scoring_calls` may leave
    those out, and a `StepVerifier`'s give the logits of steps. Without heads, the verifier is a
    backbone, which only `call_outputs` runs.
    """

    frozen: Weights
    placements: dict[str, Placement]
    graph: Any
    paths: tuple[Path, ...]
    calls: tuple[Call, ...]
    scoring_calls: tuple[Call, ...]
    heads: int
    auxiliary: tuple[str, ...]
    devices: Devices
    _compiled: set[Any] = dataclasses.field(default_factory=set)
    _kept_bytes: dict[Any, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, model: Verifier, heads: int, devices: Devices, gather: Gather = "none") -> Self:
        """Place the frozen weights on the devices, and plan the calls."""
        graph, trained, frozen = split_arrays(model)
        auxiliary, mesh = tuple(model.auxiliary_outputs), devices.mesh
        calls = scoring = plan_calls(model, heads, mesh, gather, auxiliary=bool(auxiliary))
        if auxiliary:
            scoring = plan_calls(model, heads, mesh, gather, auxiliary=False)
        placements, placed = (
            dict[str, Placement](),
            {name_of(path): array for path, array in frozen.items()},
        )
        for call in calls:
            placements.update(zip(call.trained, call.program.trained, strict=True))
            for name, placement in zip(call.frozen, call.program.frozen, strict=True):
                placed[name] = devices.place(placed[name], placement.spec)
        paths = (*trained, *frozen)
        return cls(placed, placements, graph, paths, calls, scoring, heads, auxiliary, devices)

    @property
    def outputs(self) -> int:
        """The numbers that `forward` returns for each response."""
        return self.heads + len(self.auxiliary)

    def model(self, weights: Weights) -> Verifier:
        arrays = self.frozen | weights
        state = {path: arrays[name_of(path)] for path in self.paths}
        return nnx.merge(self.graph, nnx.traversals.unflatten_mapping(state))

    def gather(self, weights: Weights) -> Weights:
        """Return the trained weights as `forward` reads them."""
        names = [name for name, held in self.placements.items() if held.stored != held.split]
        return weights | self._exchange(sharding.gather, names, weights) if names else weights

    def zero_sums(self, weights: Weights) -> Weights:
        """Start the sums to which `backward` adds."""
        return self._exchange(sharding.zero_sums, list(self.placements), weights)

    def reduce(self, sums: Weights) -> Weights:
        """Turn the devices' sums into each weight's gradient."""
        alone = self.devices.mesh.size == 1
        return sums if alone else self._exchange(sharding.reduce, list(sums), sums)

    def _exchange(self, program: Any, names: list[str], arrays: Weights) -> Weights:
        placements = tuple(self.placements[name] for name in names)
        found = self.devices.run(program, self.devices.mesh, placements, [arrays[n] for n in names])
        return dict(zip(names, found, strict=True))

    def forward(
        self, weights: Weights, micro: MicroBatch, keys: KeyData = None, keep: Keep = "nothing"
    ) -> tuple[Array, list[Residuals]]:
        """Start scoring a micro-batch, and return the scores with what `backward` needs."""
        scores, residuals = self._forward(self.devices.run, weights, micro, keys, keep)
        self._check_shape(scores, micro, {self.outputs})
        return scores, residuals

    def _forward(
        self, run: Any, weights: Weights, micro: MicroBatch, keys: KeyData, keep: Keep
    ) -> tuple[Array, list[Residuals]]:
        inputs, residuals = self.devices.place_rows(micro.inputs), list[Residuals]()
        hidden: Any = None
        for number, call in enumerate(self.calls):
            key = None if keys is None else keys[number]
            arguments = self._arguments(call, weights, hidden, inputs, key)
            # No gradient goes through the stages below the first trained weight.
            needed = keep != "nothing" and bool(call.trained or residuals)
            kept = "pullback" if needed and keep == "activations" else "nothing"
            hidden, pullback = run(programs.forward, call.program, kept, arguments)
            if needed:
                residuals.append(Residuals(call, arguments, pullback))
        return hidden, residuals

    def backward(self, residuals: list[Residuals], cotangent: Array, sums: Weights) -> None:
        """Add a micro-batch's gradient to `sums`. `residuals` is emptied, to free its memory."""
        while residuals:
            call, arguments, pullback = residuals.pop()
            before = [sums[name] for name in call.trained]
            after, cotangent = self.devices.run(
                programs.backward, call.program, arguments, pullback, cotangent, before
            )
            sums.update(zip(call.trained, after, strict=True))
            self.devices.limit_queue(cotangent, after)

    def call_outputs(
        self, weights: Weights, inputs: Any, *, auxiliary: bool = False
    ) -> Iterator[Array]:
        """Run a micro-batch without dropout, and yield each stage's output."""
        inputs, hidden = self.devices.place_rows(inputs), None
        for call in self.calls if auxiliary else self.scoring_calls:
            arguments = self._arguments(call, weights, hidden, inputs, None)
            hidden, _ = self.devices.run(programs.forward, call.program, "nothing", arguments)
            yield hidden

    def compile_ahead(
        self, weights: Weights, micro_batches: Sequence[MicroBatch], keys: KeyData, keep: Keep
    ) -> None:
        """Compile both passes for all new shapes at once, by running each distinct stage."""
        new = {_shapes(micro): micro for micro in micro_batches}
        new = {shapes: micro for shapes, micro in new.items() if shapes not in self._compiled}
        self._compiled.update(new)
        if len(new) < 2 or not self.devices.compiles_in_threads:
            return
        distinct = tuple({id(call.program): call for call in self.calls}.values())
        short = dataclasses.replace(self, calls=distinct)

        def run(micro: MicroBatch) -> None:
            scores, residuals = short.forward(weights, micro, keys, keep)
            names = (name for call in distinct for name in call.trained)
            short.backward(
                residuals, scores, {name: jnp.zeros_like(weights[name]) for name in names}
            )

        with ThreadPoolExecutor(_COMPILING_THREADS) as threads:
            threads.map(run, new.values())  # Any error comes again in the real passes.

    def kept_bytes(self, weights: Weights, micro: MicroBatch, keys: KeyData, keep: Keep) -> int:
        """The memory that `forward` leaves in use on each device. Nothing is compiled or run."""
        if (known := (_shapes(micro), keys is None, keep)) not in self._kept_bytes:
            scores, residuals = self._forward(_describe, weights, micro, keys, keep)
            kept = [scores, *((arguments.hidden, pullback) for _, arguments, pullback in residuals)]
            total = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(kept))
            self._kept_bytes[known] = total // self.devices.mesh.size
        return self._kept_bytes[known]

    def _arguments(
        self, call: Call, weights: Weights, hidden: Array | None, inputs: Any, key: Any
    ) -> Arguments:
        trained = [weights[name] for name in call.trained]
        return Arguments(trained, [self.frozen[name] for name in call.frozen], hidden, inputs, key)

    def _check_shape(self, output: Any, micro: MicroBatch, widths: set[int]) -> None:
        if np.shape(output)[1:] not in [(*micro.index.shape[1:], width) for width in widths]:
            others = f", with {', '.join(self.auxiliary)}" if self.auxiliary else ""
            raise InputError(
                f"The verifier returned shape {np.shape(output)} for the index shape "
                f"{micro.index.shape} and {self.heads} head(s){others}."
            )

    def score(
        self, weights: Weights, encoded: Sequence[Encoded], *, auxiliary: bool = False
    ) -> list[NDArray[np.float64]]:
        """Return `[K, heads]` for each pool, or with `auxiliary` `[K, outputs]`."""
        model, width = self.model(weights), self.outputs if auxiliary else self.heads
        if isinstance(model, StepVerifier) and not auxiliary:
            return [combined(pool, width) for pool in self.score_steps(weights, encoded)]
        scores = []
        for part, outputs in self._parts(model, weights, encoded, auxiliary):
            ends = np.cumsum([len(pool.items) for pool in part])
            found = np.zeros((ends[-1], width))
            for micro, output in outputs:
                self._check_shape(output, micro, {width, self.outputs})
                found[micro.index[micro.index >= 0]] = output[..., :width][micro.index >= 0]
            flat = np.split(found, ends[:-1])
            scores += [items[pool.item_of] for items, pool in zip(flat, part, strict=True)]
        return scores

    def score_steps(
        self, weights: Weights, encoded: Sequence[Encoded]
    ) -> Iterator[list[StepScores]]:
        """Yield for each pool the scores of its K responses and of their steps."""
        model = self.model(weights)
        assert isinstance(model, StepVerifier)
        for part, outputs in self._parts(model, weights, encoded, auxiliary=False):
            items, start = [item for pool in part for item in pool.items], 0
            found = dict(pair for output in outputs for pair in model.step_scores(items, *output))
            for pool in part:
                yield [found[start + at] for at in pool.item_of]
                start += len(pool.items)

    def _parts(
        self, model: Verifier, weights: Weights, encoded: Sequence[Encoded], auxiliary: bool
    ) -> Iterator[tuple[Sequence[Encoded], _Outputs]]:
        """Yield some pools at a time, with their micro-batches' outputs."""
        gathered = self.gather(weights)
        with progress_bar(None, "scoring", total=len(encoded), unit="pool", leave=False) as bar:
            for start in range(0, len(encoded), _POOLS_AT_ONCE):
                part = list(encoded[start : start + _POOLS_AT_ONCE])
                items = [pool.items for pool in part]
                micro_batches = model.collate_for(items, self.devices.mesh.size)
                yield part, self._outputs(gathered, micro_batches, sum(map(len, items)), auxiliary)
                bar.update(len(part))

    def _outputs(
        self, weights: Weights, micro_batches: Iterable[MicroBatch], count: int, auxiliary: bool
    ) -> _Outputs:
        ahead, indices = 1 if self.devices.platform == "cpu" else _MICRO_BATCHES_AHEAD, []
        started: collections.deque[tuple[MicroBatch, Array]] = collections.deque()

        def collect(leave: int) -> _Outputs:
            while len(started) > leave:
                micro, output = started.popleft()
                yield micro, self.devices.fetch(output)[: len(micro.index)]

        for micro in micro_batches:
            output = last(self.call_outputs(weights, micro.inputs, auxiliary=auxiliary))
            started.append((micro, output))
            indices.append(micro.index)
            yield from collect(leave=ahead)
        yield from collect(leave=0)
        check_indices(indices, count)


def _shapes(micro: MicroBatch) -> tuple[Any, ...]:
    return tuple(np.shape(array) for array in jax.tree.leaves(micro.inputs))


def _describe(program: Any, *arguments: Any) -> Any:
    return program.eval_shape(*arguments)


def last(outputs: Iterable[Array]) -> Array:
    """Return the last array, and hold on to none before it."""
    return collections.deque(outputs, maxlen=1).pop()


def check_indices(indices: Sequence[NDArray[np.int32]], count: int) -> None:
    """Stop unless the micro-batches with these indices hold each of `count` items once."""
    found = np.concatenate([np.zeros(0, int), *(index[index >= 0] for index in indices)])
    if not np.array_equal(np.sort(found), np.arange(count)):
        raise InputError("The verifier's collate must index every item exactly once.")
