"""Counts the bytes that a compiled program exchanges between devices."""

import collections
import logging
import math
import re
from typing import NamedTuple

log = logging.getLogger(__name__)

_COMPUTATION = re.compile(r"^(?=(?:ENTRY )?%[\w.-]+ \()", re.MULTILINE)
_INSTRUCTION = re.compile(r"^\s*(ROOT )?%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*)$", re.MULTILINE)
_CALLED = re.compile(r"(?:body|condition|calls|to_apply|_computations?)=(\{.*?\}|%[\w.-]+)")
_NAME = re.compile(r"%([\w.-]+)")
_COLLECTIVE = re.compile(
    r"(all-gather|all-reduce|all-to-all|reduce-scatter|collective-permute|collective-broadcast)"
    r"(-start)?"
)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")


class Exchange(NamedTuple):
    """What one device exchanges in one call of a program.

    Attributes:
        bytes: The sum, over the collectives that run, of the larger of their input and output.
        least_sent: The part of that which must cross a link, whatever the algorithm.
        uncounted: The collectives under a condition or in a loop of unknown length. They count
            once in `bytes`, and not in `least_sent`.
    """

    bytes: int
    least_sent: int
    uncounted: int


class _Instruction(NamedTuple):
    computation: str
    name: str
    shape: str
    operation: str
    rest: str

    @property
    def operands(self) -> list[str]:
        return _NAME.findall(self.rest.partition(")")[0])


class _Unknown(Exception):
    """The program's text does not say how often something runs."""


class _Program:
    """The instructions of a program's text, and how often each runs."""

    def __init__(self, hlo: str) -> None:
        self.named: dict[str, _Instruction] = {}
        self.roots: dict[str, _Instruction] = {}
        self.callers: dict[str, list[_Instruction]] = collections.defaultdict(list)
        self.starting: set[str] = set()
        for text in _COMPUTATION.split(hlo):
            computation = text.removeprefix("ENTRY ").partition(" ")[0].lstrip("%")
            if '"AsyncCollectiveStart"' in text:
                self.starting.add(computation)
            for root, name, *parts in _INSTRUCTION.findall(text):
                self.named[name] = instruction = _Instruction(computation, name, *parts)
                if root:
                    self.roots[computation] = instruction
                # The later parts of an asynchronous call may name what its start has called.
                if instruction.operation not in ("async-update", "async-done"):
                    for called in _NAME.findall(" ".join(_CALLED.findall(instruction.rest))):
                        self.callers[called].append(instruction)

    def is_repeat(self, collective: _Instruction) -> bool:
        """A TPU names a collective where it starts, and again in each fusion that overlaps it."""
        return "chain_id=" in collective.rest and collective.computation not in self.starting

    def runs(self, instruction: _Instruction) -> int:
        callers = self.callers.get(instruction.computation)
        return sum(self.runs(call) * self._trips(call) for call in callers) if callers else 1

    def _trips(self, caller: _Instruction) -> int:
        if caller.operation == "conditional":
            raise _Unknown
        if caller.operation != "while":
            return 1
        if known := re.search(r'known_trip_count"?:\{"n":"(\d+)"', caller.rest):
            return int(known[1])
        try:
            return self._counted_trips(caller)
        except (IndexError, ValueError):
            raise _Unknown from None

    def _counted_trips(self, loop: _Instruction) -> int:
        """Read a loop that adds a constant to a counter while that is below another."""
        test, body = (
            self.roots[re.findall(rf"{part}=%([\w.-]+)", loop.rest)[0]]
            for part in ("condition", "body")
        )
        counter, end = self._operand(test, 0), self._operand(test, 1)
        place = _place(counter)
        following = self._operand(body, place)
        adds = following.operation == "add" and _place(self._operand(following, 0)) == place
        if "direction=LT" not in test.rest or not adds:
            raise _Unknown
        start, step = self._operand(self._operand(loop, 0), place), self._operand(following, 1)
        return len(range(_constant(start), _constant(end), _constant(step)))

    def _operand(self, instruction: _Instruction, place: int) -> _Instruction:
        found = self.named[instruction.operands[place]]
        return self._operand(found, 0) if found.operation == "copy" else found


def _place(element: _Instruction) -> int:
    return int(re.findall(r"\), index=(\d+)", element.rest)[0])


def _constant(instruction: _Instruction) -> int:
    if instruction.operation != "constant":
        raise _Unknown
    return int(instruction.rest.partition(")")[0])


def count_exchange(hlo: str, devices: int) -> Exchange:
    """Add up the collectives of a compiled program's text, each as often as it runs."""
    program, total, sent, uncounted = _Program(hlo), 0, 0.0, 0
    for instruction in program.named.values():
        collective = _COLLECTIVE.fullmatch(instruction.operation)
        if not collective or program.is_repeat(instruction):
            continue
        given = sum(_bytes(program.named[operand].shape) for operand in instruction.operands)
        returned = _bytes(instruction.shape)
        if collective[2] and collective[1] != "all-reduce":
            returned -= given  # An asynchronous start returns its operands too.
        try:
            size = program.runs(instruction) * max(given, returned)
            total, sent = total + size, sent + size * _share_sent(instruction.rest, devices)
        except _Unknown:
            total, uncounted = total + max(given, returned), uncounted + 1
    if uncounted:
        log.warning("Some collectives run an unknown number of times, so each counts only once.")
    return Exchange(total, int(sent), uncounted)


def _share_sent(attributes: str, devices: int) -> float:
    """Of n equal parts, a device keeps one. A switch can all-reduce with no more than that."""
    if pairs := re.search(r"source_target_pairs=\{([\d,{}]*)\}", attributes):
        return sum(a != b for a, b in re.findall(r"(\d+),(\d+)", pairs[1])) / devices
    return 1 - 1 / _group_size(attributes.partition("replica_groups=")[2], devices)


def _group_size(groups: str, devices: int) -> int:
    """XLA lists the groups, gives their shape, or names axes. Any other form counts as no link."""
    if listed := re.match(r"\{\{([\d,]+)\}", groups):
        return len(listed[1].split(","))
    if shaped := re.match(r"\[\d+,(\d+)\]<=", groups):
        return int(shaped[1])
    if named := re.match(r"mesh\[(.*?)\][^{]*\{(.*?)\}", groups):
        sizes = dict(re.findall(r"'(\w+)'=(\d+)", named[1]))
        axes = re.findall(r"'(\w+)'(?::\(\d+\)(\d+))?", named[2])
        return math.prod(int(part or sizes[axis]) for axis, part in axes)
    return devices if groups.startswith("{}") else 1


def _bytes(shape: str) -> int:
    return sum(
        int(bits or 8) * math.prod(int(size) for size in sizes.split(",") if size) // 8
        for bits, sizes in _ARRAY.findall(shape)
    )
