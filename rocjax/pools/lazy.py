"""Read-only lists and mappings whose values are fetched each time that they are asked for."""

import dataclasses
import operator
from collections import UserDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

T = TypeVar("T")


class LazyList(Sequence[T]):
    """The values that `read` gives for some keys. Sent to another process, it becomes a list."""

    __slots__ = ("keys", "read")

    def __init__(self, read: Callable[[int], T], keys: Any) -> None:
        self.read, self.keys = read, keys

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return LazyList(self.read, self.keys[index])
        return self.read(int(self.keys[index]))

    def __iter__(self) -> Iterator[T]:
        return map(self.read, map(int, self.keys))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LazyList | list):
            return NotImplemented
        return len(self) == len(other) and all(map(operator.eq, self, other))

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)

    def __repr__(self) -> str:
        return f"<{len(self):,} values, read on demand>"

    def take(self, rows: ArrayLike) -> "LazyList[T]":
        """Select by position, and read nothing."""
        return LazyList(self.read, np.asarray(self.keys, np.int64)[np.asarray(rows, np.intp)])

    def extend(self, other: "LazyList[T]") -> None:
        """Add the keys of a list with the same `read`. Only a reader may, to a list of its own."""
        self.keys.extend(other.keys)


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class LazyValue:
    """One value that `read` gives for a key."""

    read: Callable[[int], Any]
    key: int

    def __eq__(self, other: object) -> bool:
        return bool(_fetched(self) == _fetched(other))


def _fetched(value: Any) -> Any:
    return value.read(value.key) if isinstance(value, LazyValue) else value


class LazyMapping(UserDict[str, Any]):
    """A mapping in which a `LazyValue` stands for its value."""

    def __getitem__(self, name: str) -> Any:
        return _fetched(self.data[name])

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def reads_by(self, read: Callable[[int], Any]) -> bool:
        """Whether this function fetches any of its values."""
        return any(isinstance(v, LazyValue) and v.read == read for v in self.data.values())


def lazy_mapping(held: dict[str, Any]) -> Mapping[str, Any]:
    """Return a mapping that fetches any `LazyValue`, or else the dictionary itself."""
    return LazyMapping(held) if any(isinstance(v, LazyValue) for v in held.values()) else held


def updated(mapping: Mapping[str, Any], changes: Mapping[str, Any], *gone: str) -> Any:
    """Return a copy with some names set and some gone, and fetch nothing."""
    held = mapping.data if isinstance(mapping, LazyMapping) else mapping
    return lazy_mapping({k: v for k, v in {**held, **changes}.items() if k not in gone})
