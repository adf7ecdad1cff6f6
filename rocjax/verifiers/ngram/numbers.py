"""Where the numbers in a response come from, and where they go.

Nothing is executed: a small parser follows +, −, × and ÷. Number words are English.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

_OPERATORS = dict(zip("+-−–*×x/÷", "+---***//", strict=True))
_APPLY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_COUNTING = "one two three four five six seven eight nine ten eleven twelve".split()  # noqa: SIM905
_WORDS = (
    {word: float(value) for value, word in enumerate(_COUNTING, 1)}
    | {"fifteen": 15.0, "twenty": 20.0, "thirty": 30.0, "forty": 40.0, "fifty": 50.0}
    | {"hundred": 100.0, "dozen": 12.0, "half": 2.0, "third": 3.0, "quarter": 4.0}
    | {"twice": 2.0, "double": 2.0, "thrice": 3.0, "triple": 3.0}
)
_SYMBOLS = _OPERATORS | {s: s for s in "()="} | dict.fromkeys(".,:;?!\n", ".")
_PERCENT = frozenset({"%", "percent"})
_DIGITS = frozenset("0123456789")
_LONGEST_EXPRESSION = 41

Term = float | str
"""A number, an operator, a bracket, `=`, or `.` for the end of a clause."""


def _is_numeral(token: str) -> bool:
    return token[0] in _DIGITS


@functools.lru_cache(maxsize=4096)
def _value(token: str) -> float:
    return min(round(float(token.replace(",", "")), 6), 1e300)


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Given:
    """A number in the prompt, and the tokens around it."""

    value: float
    spelled: bool
    context: tuple[str, ...]


class Givens:
    """The prompt's numbers, each found under the forms in which a solution may write it."""

    def __init__(self, tokens: Sequence[str]) -> None:
        self.by_form: dict[float, Given] = {}
        plain = ["", "", *("#" if _is_numeral(t) else t for t in tokens), "", "", ""]
        other_forms: dict[float, Given] = {}
        for place, token in enumerate(tokens):
            if not _is_numeral(token) and token not in _WORDS:
                continue
            value = _WORDS.get(token) or _value(token)
            before, after = plain[place + 1], plain[place + 3 : place + 6]
            context = (f"<{before}", f"={plain[place + 2]}", *(f">{word}" for word in after))
            given = self.by_form.setdefault(value, Given(value, token in _WORDS, context))
            if after[0] in _PERCENT:
                forms = (value / 100, 1 + value / 100, 1 - value / 100)
                other_forms |= {round(form, 6): given for form in forms}
            elif token in ("half", "quarter"):
                other_forms[1 / value] = given
        self.all = set(self.by_form.values())
        self.by_form = other_forms | self.by_form


class Equation(NamedTuple):
    """`expression = result`, and whether that holds."""

    expression: tuple[Term, ...]
    operands: tuple[float, ...]
    result: float
    holds: bool


class Working(NamedTuple):
    """A response's arithmetic.

    Attributes:
        tokens: The tokens, with each number replaced by its role and its shape.
        skeleton: Only the numbers' roles and the symbols.
        numbers: Every number, in order.
        equations: Every equation that could be read.
    """

    tokens: list[str]
    skeleton: list[str]
    numbers: list[float]
    equations: list[Equation]


def shape(value: float) -> str:
    if value < 0:
        return "negative"
    if value.is_integer():
        return "zero" if value == 0 else "whole"
    return "decimal" if round(value, 2) == value else "long"


def follow(tokens: Sequence[str], givens: Givens) -> Working:
    """Read a response's numbers and equations, dropping the words between them, such as units."""
    marked, skeleton, numbers, equations = working = Working(list(tokens), [], [], [])
    terms: list[Term] = []
    seen: dict[float, str] = {}
    last, clause = len(tokens) - 1, 0
    for place, token in enumerate(tokens):
        if token in _SYMBOLS:
            symbol = _SYMBOLS[token]
            # "miles/hour" and "t-shirt" hold no operator.
            if not (symbol in "/-" and place < last and tokens[place + 1].isalpha()):
                terms.append(symbol)
                skeleton.append(symbol)
                clause = place if symbol == "." else clause
        elif token[0] in _DIGITS:
            value = _value(token)
            if tokens[place - 1] == "-" and terms[-1:] == ["-"] and _is_sign(terms):
                value = -value
                terms.pop()
            role = seen.get(value) or ("given" if value in givens.by_form else "new")
            # In "2 * 3 + 4 = 6 + 4", the 6 is no result.
            if (
                terms
                and terms[-1] == "="
                and _OPERATORS.keys().isdisjoint(tokens[place + 1 : place + 3])
                and (expression := _expression(terms))
            ):
                near = tokens[max(clause, place - 2 * _LONGEST_EXPRESSION) : place + 2]
                decimals = len(token.partition(".")[2])
                holds = _holds(expression, value, decimals, not _PERCENT.isdisjoint(near))
                operands = tuple([term for term in expression if isinstance(term, float)])
                equations.append(Equation(expression, operands, value, holds))
                role, seen[value] = "right" if holds else "wrong", "result"
            elif role == "new":
                seen[value] = "again"
            marked[place] = _mark(role, value)
            skeleton.append(role)
            numbers.append(value)
            terms.append(value)
    return working


@functools.lru_cache(maxsize=4096)
def _mark(role: str, value: float) -> str:
    return f"#{role} {shape(value)}"


def _is_sign(terms: list[Term]) -> bool:
    """Whether the closing `-` has nothing to subtract from."""
    return len(terms) < 2 or not (isinstance(terms[-2], float) or terms[-2] == ")")


def _expression(terms: list[Term]) -> tuple[Term, ...]:
    """The longest expression that ends at the closing `=`, if it has an operator."""
    start, wants_value, has_operator, depth = -1, True, False, 0
    for place in range(-2, -min(len(terms), _LONGEST_EXPRESSION + 1) - 1, -1):
        term = terms[place]
        if wants_value and term == ")":
            depth += 1
        elif not wants_value and term == "(" and depth:
            depth -= 1
        elif isinstance(term, float) if wants_value else term in _APPLY:
            wants_value = not wants_value
            has_operator |= wants_value
        else:
            break
        if has_operator and not (wants_value or depth):
            start = place
    return tuple(terms[start:-1])


@functools.lru_cache(maxsize=4096)
def _holds(expression: tuple[Term, ...], result: float, decimals: int, percent: bool) -> bool:
    try:
        value = _sum(list(reversed(expression)))
    except ZeroDivisionError:
        return False
    # A decimal may be rounded or cut off, and a percentage drops a factor of 100.
    slack = max(0.99 * 0.1**decimals if decimals else 0, 1e-6)
    factors = (1, 100, 0.01) if percent else (1,)
    return any(math.isclose(value * k, result, abs_tol=slack) for k in factors)


def _sum(rest: list[Term]) -> float:
    return _chain(rest, "+-", _product)


def _product(rest: list[Term]) -> float:
    return _chain(rest, "*/", _factor)


def _chain(rest: list[Term], signs: str, operand: Callable[[list[Term]], float]) -> float:
    value = operand(rest)
    while rest and (sign := str(rest[-1])) in signs:
        rest.pop()
        value = _APPLY[sign](value, operand(rest))
    return value


def _factor(rest: list[Term]) -> float:
    term = rest.pop()
    if isinstance(term, float):
        return term
    value = _sum(rest)
    rest.pop()
    return value
