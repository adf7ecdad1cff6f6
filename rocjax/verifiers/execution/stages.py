"""Takes a verifier apart into its stages' programs and the names of their weights."""

from typing import Any, NamedTuple

from flax import nnx
from jax.sharding import Mesh

from rocjax.support.devices.mesh import split_axis
from rocjax.verifiers.base import Verifier
from rocjax.verifiers.execution.programs import Path, Program
from rocjax.verifiers.execution.sharding import Gather, Placement


class Call(NamedTuple):
    """A stage's program, and the names in the whole verifier of the weights that it reads."""

    program: Program
    trained: list[str]
    frozen: list[str]


def name_of(path: Path) -> str:
    return "/".join(map(str, path))


def split_arrays(module: nnx.Module) -> tuple[Any, dict[Path, Any], dict[Path, Any]]:
    """Return a module's graph, its trained arrays and its other arrays."""
    graph, *states = nnx.split(module, nnx.Param, ...)
    trained, frozen = (nnx.traversals.flatten_mapping(nnx.to_pure_dict(state)) for state in states)
    return graph, trained, frozen


def plan_calls(
    model: Verifier, heads: int, mesh: Mesh, gather: Gather, *, auxiliary: bool
) -> tuple[Call, ...]:
    """Return a call for each stage. Without `heads`, the last one gives no scores."""
    stages = model.split_stages(Mesh(mesh.devices[:1, :1], mesh.axis_names), auxiliary)
    parts = [split_arrays(stage.module) for stage in stages]
    names = [
        {path: name_of((*stage.places[path[0]], *path[1:])) for path in trained | frozen}
        for stage, (_, trained, frozen) in zip(stages, parts, strict=True)
    ]
    # A weight that stages share is rounded only if all of them would round it alike.
    rounding: dict[str, set[str | None]] = {}
    for stage, name_by_path in zip(stages, names, strict=True):
        for name in name_by_path.values():
            rounding.setdefault(name, set()).add(stage.matrix_dtype)

    def place(name: str, array: Any, *, whole: bool) -> Placement:
        axis, (dtype, *others) = split_axis(mesh, tuple(array.shape)), rounding[name]
        rounded = dtype if len(array.shape) == 2 and not others else None
        return Placement(axis, None if whole else axis, rounded)

    calls: list[Call] = []
    for (graph, trained, frozen), name_of_path in zip(parts, names, strict=True):
        scores = heads and len(calls) == len(stages) - 1
        program = Program(
            graph,
            (*trained, *frozen),
            tuple(place(name_of_path[at], x, whole=gather != "none") for at, x in trained.items()),
            tuple(place(name_of_path[at], x, whole=gather == "all") for at, x in frozen.items()),
            heads + len(model.auxiliary_outputs) if scores else None,
            mesh,
        )
        # Each call looks its program up by this value, which is quick for one and the same object.
        program = next((call.program for call in calls if call.program == program), program)
        calls.append(Call(program, *([name_of_path[at] for at in x] for x in (trained, frozen))))
    return tuple(calls)
