"""A digest of a user's live code, which is the same in every process until that code changes."""

import copyreg
import dis
import functools
import hashlib
import logging
import sys
import sysconfig
import types
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

log = logging.getLogger(__name__)

# These are known by name, so that a sweep resumes after they are upgraded.
_FRAMEWORK = {"rocjax", "jax", "jaxlib", "flax", "optax", "numpy", "scipy", "ml_dtypes"}
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
_JITTED = type(jax.jit(abs))


def fingerprint(root: object) -> str:
    """Digest a callable with all that it reaches: defaults, closures, globals, classes and modules.

    Functions count by their bytecode, so comments, line numbers and a notebook's cell numbers do
    not matter. What the code reads from files or the environment while it runs is not seen.
    """
    known: dict[int, tuple[object, bytes]] = {}  # It keeps each object, so that no id is reused.

    def digest(value: object) -> bytes:
        if type(value) in _PLAIN:
            content = value if isinstance(value, bytes) else ascii(value).encode()
            return hashlib.sha256(content).digest()
        if id(value) not in known:
            known[id(value)] = value, b"a cycle"
            if isinstance(value, set | frozenset):
                parts = sorted(map(digest, value))
            else:
                parts = list(map(digest, _parts(value)))
            known[id(value)] = value, hashlib.sha256(b"".join(parts)).digest()
        return known[id(value)][1]

    return digest(root).hex()


def _parts(value: Any) -> list[object]:
    """The values that decide what this one does."""
    if type(value) in (list, tuple):
        return [type(value).__name__, *value]
    if type(value) in (dict, types.MappingProxyType):
        return ["dict", *value.items()]
    if name := _library_name(value):
        return [name]
    match value:
        case types.FunctionType():
            return _of_function(value)
        case types.CodeType():
            names = value.co_names, value.co_varnames, value.co_freevars
            return [value.co_code, value.co_exceptiontable, value.co_consts, names]
        case type() | types.ModuleType():
            members = {name: part for name, part in vars(value).items() if _is_written(name, part)}
            return [getattr(value, "__bases__", ()), members]
        case staticmethod() | classmethod() | _JITTED():  # type: ignore[misc]
            return [type(value).__name__, value.__wrapped__]  # type: ignore[union-attr]
        case property():
            return [value.fget, value.fset]
        case functools.cached_property():
            return [value.func]
        case jax.Array():
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            return [np.asarray(jax.random.key_data(value) if is_key else value)]
        case np.ndarray() if not value.dtype.hasobject:
            return [str(value.dtype), value.shape, value.tobytes()]
    return _state(value)


def _state(value: Any) -> list[object]:
    """Any other object counts by what a copy of it would be made from."""
    reducer = copyreg.dispatch_table.get(type(value))  # A regular expression has one.
    try:
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # Locks, files and the like raise many kinds.
        log.warning(
            "Your code refers to a %s, in which a sweep cannot see changes. If it changes the "
            "results, continue in a new folder.",
            type(value).__name__,
        )
        return [type(value)]
    if isinstance(reduced, str):  # such as a function under `functools.cache`
        return [reduced, getattr(value, "__wrapped__", None)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _is_written(name: str, member: object) -> bool:
    """Whether a member of a class or module is the user's, and not Python's bookkeeping."""
    is_special = name.startswith("__") or name == "_abc_impl"
    return callable(member) if is_special else not isinstance(member, types.MemberDescriptorType)


def _of_function(function: types.FunctionType) -> list[object]:
    parts: list[object] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that is not yet set
            parts.append(cell.cell_contents)
    scope = function.__globals__
    if library := _library(scope.get("__name__", "")):
        # A library's wrapper, as `jax.vmap` makes one, has the user's function in its closure.
        return [library, function.__code__.co_qualname, *parts]
    return [function.__code__, vars(function), *parts, *_named_in(function.__code__, scope)]


def _named_in(code: types.CodeType, scope: dict[str, Any]) -> Iterator[object]:
    """The globals that code reads and the modules that it imports, its inner functions included."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for at, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield scope.get(step.argval)
        elif step.opname == "IMPORT_NAME":
            level, names = steps[at - 2].argval, steps[at - 1].argval
            with suppress(ImportError):  # in a branch that is not taken
                yield __import__(step.argval, scope, None, names, level)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _named_in(constant, scope)


def _library_name(value: Any) -> str | None:
    """What identifies a library's module or class, or a function that can be imported from one."""
    if isinstance(value, types.ModuleType):
        return _library(value.__name__)
    if not callable(value):
        return None
    module, name = str(getattr(value, "__module__", "")), str(getattr(value, "__qualname__", ""))
    named = isinstance(value, type) or getattr(sys.modules.get(module), name, None) is value
    return f"{library}:{name}" if named and (library := _library(module)) else None


def _library(module: str) -> str | None:
    """What identifies an installed module, or None for the user's code."""
    package = module.partition(".")[0]
    if package in _FRAMEWORK or package in sys.builtin_module_names:
        return module
    if package == "__main__" or not (file := getattr(sys.modules.get(module), "__file__", None)):
        return None
    if {"site-packages", "dist-packages"} & {*Path(file).parts}:
        return f"{module} {_sources(sys.modules[package])}"
    return module if Path(file).is_relative_to(sysconfig.get_path("stdlib")) else None


@functools.cache
def _sources(package: types.ModuleType) -> str:
    """A user's installed package may change and keep its version, so its files count."""
    folders = map(Path, getattr(package, "__path__", ()))
    files = sorted(file for folder in folders for file in folder.rglob("*.py"))
    texts = map(Path.read_bytes, files or [Path(str(package.__file__))])
    return hashlib.sha256(b"".join(texts)).hexdigest()
