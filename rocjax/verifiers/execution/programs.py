"""The forward and the backward pass of one stage, as compiled programs.

A transformer's stages are its embeddings, each layer and its head, and any other verifier is one
stage. The host loops over them, so equal layers share one program: a deep model compiles as quickly
as a shallow one, and no weight or activation is copied into a stack for `jax.lax.scan`.

Each device works on its own rows and adds to its own sums of the gradient.
"""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from rocjax.support.devices.mesh import ROWS, SHARD, on_each_device, replicate
from rocjax.verifiers.execution.sharding import Placement, gathered

Path = tuple[Any, ...]

_XLA_OPTIONS: dict[str, Any] = {
    # The products then go to cuBLAS, and XLA need not search among its own while compiling.
    "xla_gpu_enable_triton_gemm": False,
}
_jit = functools.partial(
    jax.jit,
    compiler_options={
        name: value
        for name, value in _XLA_OPTIONS.items()
        if name not in os.environ.get("XLA_FLAGS", "")
    },
)


@dataclasses.dataclass(frozen=True)
class Program:
    """All of a stage but its arrays. Equal ones are compiled once.

    Attributes:
        graph: The stage's module, as `nnx.split` gives it.
        paths: Those of its trained variables within the module, and then of its frozen ones.
        trained: How the devices hold each trained variable.
        frozen: The same for the frozen ones.
        outputs: The numbers for each response, if this is the stage that scores.
        mesh: The devices.
    """

    graph: Any = dataclasses.field(hash=False)  # a user's verifier may hold a list
    paths: tuple[Path, ...]
    trained: tuple[Placement, ...]
    frozen: tuple[Placement, ...]
    outputs: int | None
    mesh: Mesh


class Arguments(NamedTuple):
    """What a stage reads.

    `hidden` is the output of the stage before it, if there is one. `key` has the two words of a
    dropout key, or is None where nothing is dropped.
    """

    trained: list[Array]
    frozen: list[Array]
    hidden: Array | None
    inputs: Any
    key: Any


@functools.partial(_jit, static_argnums=(0, 1))
def forward(
    program: Program, keep: Literal["nothing", "pullback"], arguments: Arguments
) -> tuple[Array, Any]:
    """Return the stage's output and, if it is to be kept, the pullback that `jax.vjp` gives."""

    def on_device(arguments: Arguments) -> tuple[Array, Any]:
        stage, primals = _bind(program, arguments)
        if keep == "nothing":
            return stage(*primals), None
        output, pullback = jax.vjp(stage, *primals)
        # Returning the arguments among the residuals would copy them, the weights included.
        pullback.args_res = None  # type: ignore[attr-defined]
        return output, _from_device(program, pullback)

    output, pullback = _mapped(program, on_device, (), (ROWS, ROWS))(arguments)
    return output if program.outputs is None else replicate(program.mesh, output), pullback


@functools.partial(_jit, static_argnums=0, donate_argnames="sums")
def backward(
    program: Program, arguments: Arguments, pullback: Any, cotangent: Array, sums: list[Array]
) -> tuple[list[Array], Array | None]:
    """Return `sums` plus the gradient by the trained weights, and the gradient by `hidden`.

    Without a `pullback`, the stage runs forward again.
    """

    def on_device(arguments: Arguments, pullback: Any, cotangent: Array, sums: list[Array]) -> Any:
        stage, primals = _bind(program, arguments)
        pullback, sums = _on_device(program, (pullback, sums))
        if pullback is None:
            _, pullback = jax.vjp(stage, *primals)
        else:
            pullback.args_res = list(primals)
        grads, _, earlier = pullback(cotangent)
        return _from_device(program, list(map(_add, program.trained, sums, grads))), earlier

    mapped = _mapped(program, on_device, (ROWS, ROWS, ROWS), (ROWS, ROWS))
    sums, earlier = mapped(arguments, pullback, cotangent, sums)
    return replicate(program.mesh, sums) if program.mesh.size == 1 else sums, earlier


def _bind(program: Program, arguments: Arguments) -> tuple[Callable[..., Array], tuple[Any, ...]]:
    """Return the stage as a function of its whole weights and of `hidden`, and those."""
    key = arguments.key
    if key is not None:
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        if program.mesh.size > 1:  # or all devices would drop the same units
            key = jax.random.fold_in(key, jax.lax.axis_index(program.mesh.axis_names))

    def stage(trained: list[Array], frozen: list[Array], hidden: Array | None) -> Array:
        state = dict(zip(program.paths, trained + frozen, strict=True))
        module = nnx.merge(program.graph, nnx.traversals.unflatten_mapping(state))
        output = module(hidden, arguments.inputs, key)
        if program.outputs is None:
            return output
        if program.outputs == 1 and (output.ndim == 1 or output.shape[-1] != 1):
            output = output[..., None]
        return output.astype(jnp.float32)

    def whole(placement: Placement, array: Array) -> Array:
        return array if placement.split is None else gathered(placement, array)

    trained = list(map(whole, program.trained, arguments.trained))
    return stage, (trained, list(map(whole, program.frozen, arguments.frozen)), arguments.hidden)


def _add(placement: Placement, total: Array, grad: Array) -> Array:
    grad = grad.astype(total.dtype)
    if placement.split is not None:
        grad = jax.lax.psum_scatter(grad, SHARD, scatter_dimension=placement.split, tiled=True)
    return total + grad


def _mapped(
    program: Program, function: Callable[..., Any], further: tuple[Any, ...], results: Any
) -> Callable[..., Any]:
    trained = [placement.spec for placement in program.trained]
    frozen = [placement.spec for placement in program.frozen]
    arguments = Arguments(trained, frozen, ROWS, ROWS, PartitionSpec())  # type: ignore[arg-type]
    return on_each_device(program.mesh, function, (arguments, *further), results)


def _from_device(program: Program, tree: Any) -> Any:
    """Give arrays of which each device has its own a first axis for the devices."""
    return tree if program.mesh.size == 1 else jax.tree.map(lambda x: jnp.asarray(x)[None], tree)


def _on_device(program: Program, tree: Any) -> Any:
    return tree if program.mesh.size == 1 else jax.tree.map(lambda x: x[0], tree)
