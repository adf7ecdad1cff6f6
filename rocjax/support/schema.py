"""Check what a stored file holds against its schema, which is a `TypedDict`."""

import functools
from typing import Annotated, Any

import pydantic

from rocjax.support.errors import InputError
from rocjax.support.files import PathLike, read_json

closed = pydantic.with_config(pydantic.ConfigDict(extra="forbid", strict=True))
"""Makes a `TypedDict` refuse other fields, and convert no text to a number."""

Finite = Annotated[float, pydantic.Field(allow_inf_nan=False)]

_adapter = functools.cache(pydantic.TypeAdapter)


def checked(schema: Any, value: Any, path: PathLike) -> Any:
    """Return `value` itself, with no default added, or stop at the first field that is wrong."""
    try:
        _adapter(schema).validate_python(value)
    except pydantic.ValidationError as error:
        # A misspelt field is also a missing one, and its spelling is the better clue.
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        field = ".".join(map(str, problem["loc"]))
        if problem["type"] == "extra_forbidden":
            cause = f"unknown field {field!r}. If a newer rocjax wrote it, upgrade"
        elif problem["type"] == "missing":
            cause = f"the field {field!r} is missing"
        else:
            cause = f"{field or 'its content'} is wrong ({problem['msg'].lower()})"
        raise InputError(f"{path}: {cause}.") from None
    return value


def read_checked(schema: Any, path: PathLike) -> Any:
    """Read a JSON file that has this schema."""
    return checked(schema, read_json(path), path)
