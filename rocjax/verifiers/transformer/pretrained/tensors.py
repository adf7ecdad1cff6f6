"""The tensors of safetensors files, which are read only when their values are needed."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open

from rocjax.support.errors import InputError


class Tensor(NamedTuple):
    """What a file's header says of a tensor, and a function that reads it."""

    shape: tuple[int, ...]
    dtype: str
    load: Callable[[], NDArray[Any]]


def read_tensors(files: Iterable[Path], origin: str) -> dict[str, Tensor]:
    """List the tensors of those files that are safetensors, by their stored names."""
    tensors = {}
    for path in (path.absolute() for path in files if path.suffix == ".safetensors"):
        with _opened(path, origin) as file:
            for name in file.keys():  # noqa: SIM118 (not a dict)
                if name in tensors:
                    raise InputError(f"{origin}: tensor {name} is in {path.name} and another file.")
                header, load = file.get_slice(name), functools.partial(_load, path, name, origin)
                tensors[name] = Tensor(tuple(header.get_shape()), header.get_dtype(), load)
    return tensors


def _load(path: Path, name: str, origin: str) -> NDArray[Any]:
    with _opened(path, origin) as file:
        return file.get_tensor(name)


@contextmanager
def _opened(path: Path, origin: str) -> Iterator[Any]:
    try:
        with safe_open(path, framework="numpy") as file:
            yield file
    except SafetensorError as error:
        raise InputError(f"{origin}: {path.name} is damaged ({error}).") from error
