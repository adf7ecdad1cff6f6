"""Decides which texts share a row, so that few tokens are padding or repeat a prompt.

In sorted order, a decoder's texts are the leaves of a tree, and a text needs only the tokens that
it does not share with the one before it. A row takes whole pools where they fill it. Otherwise it
takes some neighbouring texts of a pool, which costs one more copy of what they share with the rest.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rocjax.verifiers.base import bucket

_NARROWEST = 128  # the attention kernels' largest block
_PADDING_SHARE = 0.05  # of all tokens; more padding than this is worth another micro-batch
_GAP_SHARE = 1 / 32  # of a row; a larger gap is worth cutting a pool
_MAX_CANDIDATES = 64  # the groups among which a row chooses at once
_MAX_CUTS = 4  # in one row, since each leaves a pool unfinished
_MAX_UNSHARED = 32  # tokens that two pools may have in common and still be placed apart


@dataclasses.dataclass(frozen=True)
class Widths:
    """The widths that rows may have. Each is a shape to compile.

    Attributes:
        most: A power of two that only a longer text exceeds.
        least: A power of two of which every width is a multiple.
        steps: A row that would be too empty as a power of two takes some of this many equal parts.
    """

    most: int
    least: int
    steps: int = 8

    @classmethod
    def up_to(cls, tokens: int, *, halvings: int = 3, steps: int = 8) -> "Widths":
        most = max(_NARROWEST // 2, 1 << (tokens.bit_length() - 1))
        return cls(most, min(most, max(_NARROWEST, most >> halvings)), steps)

    def holding(self, tokens: int) -> int:
        """The narrowest for this many tokens."""
        step = max(self.least, bucket(tokens) // self.steps)
        return max(1, -(-tokens // step)) * step


class RowOfTexts(NamedTuple):
    """Some texts in sorted order, and the tokens that each shares with the one before it."""

    texts: NDArray[np.intp]
    lengths: NDArray[np.intp]
    shared: NDArray[np.intp]

    @property
    def size(self) -> int:
        return int((self.lengths - self.shared).sum())

    def part(self, places: Any, first_shared: int) -> "RowOfTexts":
        """Keep the texts at these rising places. Two share the least that those between do."""
        places = np.asarray(places, np.intp)
        shared = np.full(len(places), first_shared)
        if len(places) > 1:
            shared[1:] = np.minimum.reduceat(self.shared[: places[-1] + 1], places[:-1] + 1)
        return RowOfTexts(self.texts[places], self.lengths[places], shared)


def tree_of(texts: Sequence[NDArray[np.int32]], *, share: bool = True) -> RowOfTexts:
    """Return all texts as one row. Its size is the number of tokens that they need."""
    lengths = np.fromiter(map(len, texts), np.intp, len(texts))
    if not share:
        return RowOfTexts(np.arange(len(texts)), lengths, np.zeros_like(lengths))
    keys = [ids.astype("<i4", copy=False).tobytes() for ids in texts]
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__), np.intp)
    numbers = (int.from_bytes(keys[at], "little") for at in order)
    # The lowest bit in which two texts differ lies in the first token in which they do.
    differences = (a ^ b for a, b in itertools.pairwise(numbers))
    agreed = [((bits & -bits).bit_length() - 1) // 32 if bits else 2**31 for bits in differences]
    lengths, shared = lengths[order], np.zeros_like(lengths)
    shared[1:] = np.minimum(agreed, np.minimum(lengths[1:], lengths[:-1]))
    return RowOfTexts(order, lengths, shared)


def arrange(
    tree: RowOfTexts, pool_of: NDArray[np.intp], widths: Widths, devices: int
) -> Iterator[tuple[int, list[RowOfTexts]]]:
    """Yield each micro-batch's width, and its row for each device. `pool_of` has each text's."""
    if not len(tree.texts):
        return
    # All texts begin with this many tokens, such as a system prompt, which each row holds once.
    common = int(tree.shared[1:].min()) if len(tree.texts) > 1 else 0
    by_place = tree._replace(texts=np.arange(len(tree.texts)))
    waiting = _groups(by_place, pool_of[tree.texts], common)
    allowed = _PADDING_SHARE * tree.size / devices
    while waiting:
        needed = common + -(-sum(group.size for group in waiting) // devices)
        width = min(widths.most, bucket(needed, widths.least))
        if width - needed > allowed and width > widths.least and widths.steps > 1:
            width //= 2
        if (longest := int(waiting[0].row.lengths.max())) > width:
            fits = longest <= widths.most
            width = min(widths.most, bucket(needed + longest)) if fits else widths.holding(longest)
        filled = [_fill(waiting, width - common, common) for _ in range(devices)]
        rows = [tree.part(np.sort(places), 0) for places in filled]
        yield widths.holding(max(row.size for row in rows)), rows


class _Group(NamedTuple):
    """Texts that are best kept together, and the tokens that they need beside the common ones."""

    row: RowOfTexts
    size: int
    is_rest: bool = False

    @classmethod
    def of(cls, row: RowOfTexts, places: Any, common: int) -> "_Group":
        part = row.part(places, common)
        return cls(part, part.size)


def _groups(tree: RowOfTexts, pools: NDArray[np.intp], common: int) -> list[_Group]:
    """Divide the tree where that parts no pool and repeats little."""
    last_place = np.zeros(pools.max() + 1, np.intp)
    np.maximum.at(last_place, pools, tree.texts)
    finished = np.maximum.accumulate(last_place[pools]) == tree.texts
    starts = 1 + np.flatnonzero(finished[:-1] & (tree.shared[1:] <= common + _MAX_UNSHARED))
    return [_Group.of(tree, places, common) for places in np.split(tree.texts, starts)]


def _fill(waiting: list[_Group], room: int, common: int) -> NDArray[np.intp]:
    """Take a row's texts out of `waiting`. A pool that was begun goes first, so that it ends."""
    taken, gap = [np.zeros(0, np.intp)], _GAP_SHARE * room

    def take(group: _Group) -> None:
        nonlocal room
        taken.append(group.row.texts)
        room -= group.size

    def cut(at: int, *, at_any_cost: bool = False) -> None:
        row = waiting[at].row
        start, stop, gain = _best_neighbours(row, room, common)
        if stop > start and (gain > 0 or at_any_cost):
            take(_Group.of(row, np.arange(start, stop), common))
            rest = np.r_[:start, stop : len(row.texts)]
            del waiting[at]
            waiting[:0] = [_Group.of(row, rest, common)._replace(is_rest=True)] if len(rest) else []

    if waiting and waiting[0].size > room:
        cut(0, at_any_cost=True)
    elif waiting and waiting[0].is_rest:
        take(waiting.pop(0))
    while chosen := _fullest([group.size for group in waiting[:_MAX_CANDIDATES]], room):
        for at in chosen:
            take(waiting.pop(at))
    for at in range(_MAX_CUTS):
        if room > gap and at < len(waiting):
            cut(at)
    return np.concatenate(taken)


def _fullest(sizes: Sequence[int], room: int) -> list[int]:
    """Return the places, last first, of the sizes whose sum is the largest within `room`."""
    # Bit n of an entry says whether some of the sizes before it add up to n.
    reachable, within = [1], (2 << room) - 1
    for size in sizes:
        reachable.append((reachable[-1] | reachable[-1] << size) & within)
    total, chosen = reachable[-1].bit_length() - 1, []
    for at in reversed(range(len(sizes))):
        if not sizes[at] or not reachable[at] >> total & 1:
            chosen.append(at)
            total -= sizes[at]
    return chosen


def _best_neighbours(row: RowOfTexts, room: int, common: int) -> tuple[int, int, int]:
    """Return the range of texts that fits and leaves the least to do, and how much less that is."""
    before = np.r_[0, np.cumsum(row.lengths - row.shared)]
    repeated = np.r_[row.shared - common, 0]
    starts = np.arange(len(row.texts))
    stops = np.searchsorted(before, before[:-1] + room - repeated[:-1], side="right") - 1
    stops = np.maximum(stops, starts)
    # What the range shares with the text after it, but not with the one before, is needed again.
    gains = before[stops] - before[:-1] - np.maximum(repeated[stops] - repeated[:-1], 0)
    best = int(np.argmax(np.where(stops > starts, gains, np.iinfo(gains.dtype).min)))
    return best, int(stops[best]), int(gains[best])
