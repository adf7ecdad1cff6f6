"""Counts as messages state them."""

from collections.abc import Sequence, Sized


def counted(number: int, noun: str = "query", plural: str = "queries") -> str:
    """A number and its noun.

    >>> counted(1), counted(1200, "seed", "seeds")
    ('1 query', '1,200 seeds')
    """
    return f"{number:,} {noun if number == 1 else plural}"


def size_of(pools: Sequence[Sized]) -> str:
    """The number of queries and of responses."""
    return f"{counted(len(pools))} and {counted(sum(map(len, pools)), 'response', 'responses')}"
