"""Typed settings: fields that carry their help text, and the files that fill them."""

import dataclasses
import json
import math
import tomllib
from collections.abc import Mapping
from typing import Any, TypeVar, get_type_hints

import pydantic
import yaml

from rocjax.support.errors import InputError, suggest
from rocjax.support.files import PathLike, read_bytes
from rocjax.support.urls import as_path

Settings = TypeVar("Settings")

_PARSERS: dict[str, Any] = {
    ".toml": tomllib.loads,
    ".json": json.loads,
    ".yaml": yaml.safe_load,
    ".yml": yaml.safe_load,
}


class Automatic(int):
    """A default that training may replace to suit the devices, as it never does a given value."""


def option(
    default: Any,
    text: str,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    most: float = math.inf,
    below: float = math.inf,
    choices: tuple[str, ...] = (),
) -> Any:
    """Declare a dataclass field with its help text and the values that `check_options` allows."""
    bounds = {"at least": least, "above": above, "at most": most, "below": below}
    return dataclasses.field(
        default=default, metadata={"help": text, "bounds": bounds, "choices": choices}
    )


def check_options(settings: Any) -> None:
    """Convert each field of a frozen dataclass to its type, and check its range."""
    types = get_type_hints(type(settings))
    for field in dataclasses.fields(settings):
        name, value = field.name, _typed(field.name, getattr(settings, field.name), types)
        object.__setattr__(settings, name, value)
        choices, bounds = field.metadata.get("choices"), field.metadata.get("bounds")
        if choices and value is not None and value not in choices:
            raise InputError(f"Unknown {name} {value!r}. {suggest(value, choices)}")
        if bounds and type(value) in (int, float):
            least, above, most, below = bounds.values()
            if not (least <= value <= most and above < value < below):
                rules = [f"{word} {b:.10g}" for word, b in bounds.items() if math.isfinite(b)]
                rules += [] if math.isfinite(value) else ["finite"]
                raise InputError(f"{name} is {value}, but must be {' and '.join(rules)}.")


def _typed(name: str, value: Any, types: Mapping[str, Any]) -> Any:
    if isinstance(value, Automatic):
        return value
    try:
        typed = pydantic.TypeAdapter(types[name]).validate_python(value)
    except pydantic.ValidationError as error:
        raise InputError(f"{name} is {value!r}: {error.errors()[0]['msg'].lower()}.") from None
    if isinstance(value, bool) and not isinstance(typed, bool):
        raise InputError(f"{name} is {value!r}, but must be a number.")
    return typed


def from_mapping(kind: type[Settings], values: Mapping[str, Any], source: PathLike) -> Settings:
    """Build settings from keys and values. An error names `source`, and the key that was meant."""
    known = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for key in values:
        if key not in known:
            raise InputError(f"{source}: unknown key {key!r}. {suggest(str(key), known)}")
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
