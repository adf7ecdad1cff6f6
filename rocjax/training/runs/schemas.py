"""The fields of a run's files. One that a later release added is `NotRequired`."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NotRequired

from pydantic import Field, NonNegativeInt, PositiveInt
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from rocjax.support.errors import InputError
from rocjax.support.files import PathLike
from rocjax.support.schema import Finite, checked, closed

_ROUNDING = 1e-6

Share = Annotated[Finite, Field(ge=-_ROUNDING, le=1 + _ROUNDING)]
Seconds = Annotated[Finite, Field(ge=0)]
Measure = Literal["reward", "agreement"]
"""What the fields named for accuracy hold, under another target than labels."""
Hex = Annotated[str, Field(pattern="^[0-9a-f]+$")]


@closed
class _PoolFacts(TypedDict):
    queries: PositiveInt
    responses: PositiveInt
    sha256: Hex
    base_rate: Finite
    target: NotRequired[str]
    measure: NotRequired[Measure]


@closed
class _Data(TypedDict):
    training: _PoolFacts
    validation: _PoolFacts


@closed
class _Devices(TypedDict):
    kind: str
    count: PositiveInt


@closed
class _CustomObjective(TypedDict):
    budget: str | None
    needs: list[str]
    pointwise: bool


@closed
class Manifest(TypedDict):
    """run.json."""

    format: PositiveInt
    seed: NonNegativeInt
    versions: dict[str, str]
    devices: _Devices
    data: _Data
    objectives: NotRequired[dict[str, _CustomObjective]]


@closed
class Digests(TypedDict):
    """prompts.json and responses.json."""

    training: list[Hex]
    validation: list[Hex]


@closed
class _HeadRecord(TypedDict):
    budget: str
    accuracy: Finite
    true_accuracy: NotRequired[Share]
    thresholds: NotRequired[list[Finite | None]]
    bon: NotRequired[dict[Annotated[str, Field(pattern="^[1-9][0-9]*$")], Finite]]
    auroc: NotRequired[Share | None]
    spread: NotRequired[float]
    warnings: NotRequired[list[str]]


@closed
class _Record(TypedDict):
    step: NonNegativeInt
    loss: float | None
    gradient_norm: float | None
    val_accuracy: Finite
    heads: Annotated[dict[str, _HeadRecord], Field(min_length=1)]
    seconds: NotRequired[Seconds]
    learning_rate: NotRequired[float | None]
    finished: NotRequired[bool]
    target: NotRequired[str]
    measure: NotRequired[Measure]
    val_step_loss: NotRequired[Annotated[Finite, Field(ge=0)]]


@closed
class Progress(TypedDict):
    """A checkpoint's history."""

    records: Annotated[list[_Record], Field(min_length=1)]
    recent: NotRequired[list[list[float]]]
    seconds: NotRequired[Seconds]


def check_manifest(manifest: Any, path: PathLike) -> None:
    for role, pools in checked(Manifest, manifest, path)["data"].items():
        if pools["responses"] < pools["queries"]:
            raise InputError(f"{path}: data.{role} has fewer responses than queries.")
        _check_shares(pools, {f"data.{role}.base_rate": pools["base_rate"]}, path)


def _check_shares(entry: Any, values: Mapping[str, float], path: PathLike) -> None:
    """Only a reward may lie outside 0 to 1."""
    for field, value in values.items():
        if entry.get("measure") != "reward" and not -_ROUNDING <= value <= 1 + _ROUNDING:
            raise InputError(f"{path}: {field} is wrong (it is {value}, and not from 0 to 1).")


def check_progress(progress: Any, step: int, path: PathLike) -> None:
    """Stop unless this can be the history of the checkpoint of `step`."""
    records = checked(Progress, progress, path)["records"]
    steps = [record["step"] for record in records]
    if any(later <= earlier for earlier, later in itertools.pairwise(steps)):
        raise InputError(f"{path}: the steps of the records, {steps}, do not increase.")
    if (reached := steps[-1] + len(progress.get("recent", ()))) != step:
        raise InputError(f"{path}: the history ends at step {reached}, and not at step {step}.")
    for at, record in enumerate(records):
        values = {f"records.{at}.val_accuracy": record["val_accuracy"]}
        for name, head in record["heads"].items():
            shares = {"accuracy": head["accuracy"]}
            shares |= {f"bon.{n}": value for n, value in head.get("bon", {}).items()}
            values |= {f"records.{at}.heads.{name}.{key}": value for key, value in shares.items()}
        _check_shares(record, values, path)
        accuracies = [head["accuracy"] for head in record["heads"].values()]
        mean = sum(accuracies) / len(accuracies)
        if not math.isclose(record["val_accuracy"], mean, abs_tol=_ROUNDING):
            raise InputError(
                f"{path}: at step {record['step']}, val_accuracy is {record['val_accuracy']}, but "
                f"the mean accuracy of the heads is {mean}."
            )


def check_heads(records: Sequence[Any], heads: Sequence[str], path: PathLike) -> None:
    """Stop unless the records are those of the heads that the run's config names."""
    for record in records:
        if record["heads"].keys() != set(heads):
            raise InputError(
                f"{path}: at step {record['step']}, the heads are {', '.join(record['heads'])}, "
                f"but the objective in config.json is {', '.join(heads)}."
            )
