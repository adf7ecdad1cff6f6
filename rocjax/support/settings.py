"""Typed settings: fields that carry their help text, and the files that fill them."""

import dataclasses
import functools
import json
import tomllib
from collections.abc import Collection, Mapping
from typing import Annotated, Any, TypeVar, get_type_hints

import pydantic
import yaml

from rocjax.support.errors import InputError, check_known
from rocjax.support.files import PathLike, read_bytes
from rocjax.support.urls import as_path

Settings = TypeVar("Settings")

_PARSERS: dict[str, Any] = {
    ".toml": tomllib.loads,
    ".json": json.loads,
    ".yaml": yaml.safe_load,
    ".yml": yaml.safe_load,
}


def option(
    default: Any,
    text: str,
    *,
    least: float | None = None,
    above: float | None = None,
    most: float | None = None,
    below: float | None = None,
    choices: Collection[str] = (),
) -> Any:
    """Declare a dataclass field with its help text and the values that `check_options` allows."""
    bounds = pydantic.Field(ge=least, gt=above, le=most, lt=below)
    return dataclasses.field(
        default=default, metadata={"help": text, "bounds": bounds, "choices": choices}
    )


def check_options(settings: Any) -> None:
    """Convert each field of a frozen dataclass to its type, and check its range."""
    for field, adapter in _adapters(settings.__class__):
        name, given = field.name, getattr(settings, field.name)
        try:
            value = adapter.validate_python(given)
        except pydantic.ValidationError as error:
            raise InputError(f"{name} is {given!r}: {error.errors()[0]['msg'].lower()}.") from None
        if isinstance(given, bool) and not isinstance(value, bool):
            raise InputError(f"{name} is {given!r}, but must be a number.")
        if value is not None and (choices := field.metadata.get("choices")):
            check_known(value, choices, f"Unknown {name} {value!r}.")
        object.__setattr__(settings, name, value)


@functools.cache
def _adapters(kind: type) -> list[tuple[dataclasses.Field[Any], pydantic.TypeAdapter[Any]]]:
    types, finite = get_type_hints(kind), pydantic.ConfigDict(allow_inf_nan=False)
    fields = dataclasses.fields(kind)
    bounded: list[Any] = [
        Annotated[types[field.name], field.metadata.get("bounds")] for field in fields
    ]
    return list(zip(fields, (pydantic.TypeAdapter(t, config=finite) for t in bounded), strict=True))


def from_mapping(kind: type[Settings], values: Mapping[str, Any], source: PathLike) -> Settings:
    """Build settings from keys and values. An error names `source`, and the key that was meant."""
    known = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for key in values:
        check_known(key, known, f"{source}: unknown key {key!r}.")
    try:
        return kind(**values)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_mapping(path: PathLike) -> dict[str, Any]:
    """Read a TOML, YAML or JSON file of keys and values."""
    path = as_path(path)
    if (parse := _PARSERS.get(path.suffix.lower())) is None:
        raise InputError(f"{path}: a config file ends in {', '.join(_PARSERS)}.")
    data = read_bytes(path)
    try:
        values = parse(data.decode(json.detect_encoding(data)))
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} is not UTF-8. Save it as UTF-8.") from error
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        raise InputError(f"{path}: {error}") from error
    if not isinstance(values, dict | None):
        raise InputError(f"{path}: a config holds keys with values, not a {type(values).__name__}.")
    return values or {}
