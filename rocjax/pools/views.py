"""Views of a sequence, which read an element only when it is asked for and keep none."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rocjax.pools.lazy import LazyList

Element = TypeVar("Element")
Source = TypeVar("Source")


def selected(elements: Sequence[Element], positions: ArrayLike) -> Sequence[Element]:
    """The elements at these positions."""
    return LazyList(elements.__getitem__, np.asarray(positions, np.intp))


def mapped(function: Callable[[Source], Element], elements: Sequence[Source]) -> Sequence[Element]:
    """The function of each element, computed at each access."""
    return LazyList(lambda at: function(elements[at]), range(len(elements)))


def chained(*parts: Sequence[Element]) -> Sequence[Element]:
    """The parts end to end."""
    starts = np.cumsum([0, *map(len, parts)])

    def element_at(at: int) -> Element:
        part = int(np.searchsorted(starts, at, side="right")) - 1
        return parts[part][at - int(starts[part])]

    return LazyList(element_at, range(starts[-1]))
