"""The `math` grader: answers are expressions, which math-verify parses and compares.

math-verify sees only the final answer. Its own search of a response, its list of units (which has
`t` and `m`) and its absolute tolerance all give wrong labels, so they are not used.
"""

import dataclasses
import functools
import logging
import re
from collections.abc import Callable, Sequence
from time import monotonic, process_time
from typing import Any, ParamSpec, TypeVar

import math_verify
import sympy
from math_verify.errors import TimeoutException
from math_verify.utils import timeout

from rocjax.pools.grading import normal_form, parsing, questions
from rocjax.pools.grading.final_answer import candidates
from rocjax.pools.grading.formulas import (
    INEQUALITY,
    final_formula,
    formula_in,
    split_option,
    words_in,
)
from rocjax.pools.grading.markers import Marker, Statement
from rocjax.pools.grading.number import exact_value, spell_number
from rocjax.support.words import shown

log = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 5  # math-verify has the same limit
_MAX_TRIES = 3
_DIGITS_COMPARED = 200
_ROUNDING_ERROR = 1e-4  # relative
_SPACED_UNIT = re.compile(r"(?<=\d) ([mgshL])(?:\^\{[23]\})?$")
_WORKING = re.compile(r"(-?[\d.,]+) \((?:[\d., +*/-]|\\times|\\cdot)+\)")
_TIME_OF_DAY = re.compile(r"\b(\d{1,2}(?::\d\d)?) *([ap])\.?m\b", re.IGNORECASE)
_CLOCK = re.compile(r"0?(\d{1,2}(?::[0-5]\d){1,2})")
_SYNONYMS = {"infinity": r"\infty", "-infinity": r"-\infty", "inf": r"\infty"}
_SYNONYMS |= dict.fromkeys(["all real numbers", "all reals"], r"(-\infty, \infty)")
_IN_BASE = re.compile(r"\(?(-?[\dA-F.]+)\)?_\{?\(?(\d+)\)?\}?")


@dataclasses.dataclass(frozen=True)
class Expression:
    """An answer to a mathematical question.

    Attributes:
        written: The LaTeX or the words of the response.
        spelling: The same for equal answers, whatever the reference is.
        parsed: What math-verify read; None for words and for what is too large to compute.
        value: `parsed` without the name of an assignment: 12 for x = 12.
        names: The variables whose values a tuple holds: x and y for x = 2, y = 7.
        option: The letter of the question's option that the answer names.
        may_be_interval: Whether the question may ask for an interval.
    """

    written: str
    spelling: str
    parsed: Any = dataclasses.field(default=None, compare=False)
    value: Any = dataclasses.field(default=None, compare=False)
    names: tuple[str, ...] = ()
    option: str | None = None
    may_be_interval: bool = False

    def __str__(self) -> str:
        return self.written


_P = ParamSpec("_P")
_T = TypeVar("_T")


def _again_if_paused(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Time limits run on the wall clock, so a suspended or starved process would get bad labels."""

    @functools.wraps(function)
    def repeated(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        for _ in range(_MAX_TRIES):
            wall, cpu = monotonic(), process_time()
            result = function(*args, **kwargs)
            if monotonic() - wall < _TIMEOUT_SECONDS or process_time() - cpu > _TIMEOUT_SECONDS / 2:
                break
        return result

    return repeated


@functools.lru_cache(maxsize=2**14)
@_again_if_paused
def _parse(formula: str) -> Expression:
    if (number := exact_value(formula)) is not None:
        parsed = sympy.Rational(number.numerator, number.denominator)
        if "." in formula:
            parsed = sympy.Float(parsed, 40)
        return Expression(formula, spell_number(number), parsed, parsed)
    verbatim = Expression(formula, "".join(formula.split()))
    if numeral := _IN_BASE.fullmatch(formula):  # math-verify would ignore the base
        return Expression(formula, f"{numeral[1]}_{numeral[2]}")
    try:
        parsed = timeout(_TIMEOUT_SECONDS)(parsing.parse)(formula)
    except TimeoutException:
        log.warning("Parsing %s took too long, so it is compared as text.", shown(formula))
        return verbatim
    except Exception:  # The parser and SymPy raise errors of many types on odd input.
        return verbatim

    @timeout(_TIMEOUT_SECONDS)
    def evaluate() -> Expression:
        if normal_form.is_too_large(parsed):
            return verbatim
        value = normal_form.assigned_value(parsed)
        return Expression(formula, normal_form.spell(value), parsed, value)

    try:
        return evaluate()
    except (Exception, TimeoutException):
        return dataclasses.replace(verbatim, parsed=parsed, value=parsed)


def _with_value(answer: Expression, value: Any, names: Sequence[str] = ()) -> Expression:
    try:
        spelling = timeout(_TIMEOUT_SECONDS)(normal_form.spell)(value)
    except (Exception, TimeoutException):
        return answer
    return Expression(answer.written, spelling, value, value, tuple(names))


def _is_bare_list(answer: Expression) -> bool:
    """Whether an answer lists values with no brackets, so that it may be a set or a tuple."""
    return (
        isinstance(answer.value, sympy.FiniteSet)
        and not re.search(r"^\\?\{|=|\\pm", answer.written)
        and all(isinstance(member, sympy.Expr) for member in answer.value.args)
    )


def _in_form_asked(answer: Expression, prompt: str) -> Expression:
    """Give one spelling to forms that mean the same under this question."""
    if answer.parsed is None and (numeral := _IN_BASE.fullmatch(answer.written)):
        asked = questions.bases(prompt)
        is_plain = not asked or numeral[2] in asked
        return dataclasses.replace(answer, spelling=numeral[1]) if is_plain else answer
    if solutions := normal_form.solutions(answer.parsed):
        names = questions.in_asked_order(list(solutions[0]), prompt)
        points = [sympy.Tuple(*(named[name] for name in names)) for named in solutions]
        return _with_value(answer, sympy.FiniteSet(*points) if points[1:] else points[0], names)
    if _is_bare_list(answer):
        if questions.asks_for_tuple(prompt):
            return _with_value(answer, sympy.Tuple(*normal_form.listed(answer.value)))
        return dataclasses.replace(answer, may_be_interval=questions.may_ask_for_interval(prompt))
    return answer


def _is_option(written: str, prompt: str) -> bool:
    """A small letter with no brackets is a variable, unless the question has such an option."""
    if re.fullmatch("[a-j]", written):
        return written.upper() in questions.options(prompt)
    return bool(re.fullmatch(r"[A-J]|\([A-Ja-j]\)", written))


def _read(statement: Statement, formula: str | None, prompt: str) -> Expression | None:
    if (answer := _stated(statement, formula)) is None:
        return None
    if (clock := _CLOCK.fullmatch(answer.written)) and not questions.asks_for_ratio(prompt):
        answer = Expression(answer.written, clock[1])  # As a ratio, 4:30 would equal 2:15.
    option = split_option(statement.text)[0] if statement.marker is not Marker.NONE else None
    if option is None and _is_option(answer.written, prompt):
        # A letter alone stands for its option's value, so that the two vote together.
        option = answer.written.strip("()").upper()
        answer = Expression(option, option, *[_parse(option).parsed] * 2)
        if text := questions.options(prompt).get(option):
            answer = _stated(Statement(Marker.BOX, text), formula_in(text, Marker.BOX)) or answer
    answer = _in_form_asked(answer, prompt)
    return dataclasses.replace(answer, option=option) if option else answer


def _stated(statement: Statement, formula: str | None) -> Expression | None:
    words = words_in(statement) if statement.marker is not Marker.NONE else ""
    if time := _TIME_OF_DAY.fullmatch(words):
        return Expression(words, f"{time[1].removesuffix(':00')} {time[2].lower()}m")
    if formula is None:
        if words.lower() in _SYNONYMS or re.fullmatch(r"\(?[A-Za-z]\)?", words):
            return _parse(_SYNONYMS.get(words.lower(), words))
        return Expression(words, words.lower()) if words else None
    siblings = [formula_in(text, Marker.BOX) for text in statement.siblings]
    formula = ", ".join([*filter(None, siblings), formula])
    # An exact value comes before its approximation, and a sum of quantities before its result.
    exact, _, approximate = formula.partition(r"\approx")
    formula = approximate if approximate and not re.search(r"\d|\\pi", exact) else exact
    return _parse(formula.strip(" =&"))


def final_expression(reply: str, prompt: str = "") -> Expression | None:
    """Return the expression that a reply states as its answer, or else the last one in it."""
    if (found := final_formula(reply)) is None:
        return None
    statement, formula = found
    if formula:
        unit = _SPACED_UNIT.search(formula)
        is_variable = unit and re.search(rf"(?:\$|\\\() ?{unit[1]} ?(?:\$|\\\))", prompt)
        if unit and not is_variable and exact_value(formula.split()[0]):
            formula = formula[: unit.start()]
        if statement.marker is not Marker.BOX and (worked := _WORKING.fullmatch(formula)):
            formula = worked[1]  # In prose, "72 (8 * 9)" is no product.
        left, equals, right = formula.partition("=")
        # "x + y = 5" is the equation of a line, unless the question asks for x + y.
        asked = rf"(?<![-+\d^]){re.escape(''.join(left.split()))}(?![-+=^\d])"
        if equals and len(left) > 3 and re.search(asked, re.sub(r"[\s{}]", "", prompt)):
            formula = right
    return _read(statement, formula, prompt)


def reference_expression(reference: str, prompt: str = "") -> Expression | None:
    """Return the expression of a reference, which is an answer or a solution that marks one."""
    if "####" in reference:
        reference = reference.rpartition("####")[2]
    statement = candidates(reference)[0]
    if statement.marker is Marker.NONE:
        statement = Statement(Marker.BOX, reference)
    return _read(statement, formula_in(statement.text, statement.marker), prompt)


def _same_number(reference: Any, answer: Any) -> bool:
    """Numbers that are spelled apart are equal only as a percentage or a rounded decimal."""
    is_percentage = reference.has(sympy.UnevaluatedExpr) != answer.has(sympy.UnevaluatedExpr)
    expected, given = normal_form.exact(reference), normal_form.exact(answer)
    if expected == given:
        return is_percentage
    is_rounded = answer.has(sympy.Float) or reference.has(sympy.Float)
    if not is_rounded or expected.is_integer or given.is_integer:
        return False
    is_close = abs(complex(expected - given)) < _ROUNDING_ERROR * abs(complex(expected))
    return is_close and math_verify.verify(reference, answer)


def _same_text(reference: Expression, answer: Expression) -> bool:
    """Compare what has no parsed value: words, and numerals in another base."""
    numerals = [_IN_BASE.fullmatch(e.written) for e in (reference, answer)]
    if numerals[0] and numerals[1]:
        return numerals[0].groups() == numerals[1].groups()
    return reference.spelling == answer.spelling


def _differ_in_kind(reference: Expression, answer: Expression) -> bool:
    """Whether two answers differ in a way that their spellings or math-verify would overlook."""
    if reference.names and answer.names and reference.names != answer.names:
        return True
    for one, other in ((reference, answer), (answer, reference)):
        if one.names and INEQUALITY.search(other.written):
            return True
    symbols = [set(map(str, e.value.free_symbols)) for e in (reference, answer)]
    lowered = [{name.lower() for name in names} for names in symbols]
    return symbols[0] != symbols[1] and lowered[0] == lowered[1]


def _number_of_sets(value: Any) -> int:
    if not isinstance(value, sympy.FiniteSet | sympy.Tuple):
        return 0
    is_set = isinstance(value, sympy.FiniteSet) and len(value) > 1
    return is_set + sum(map(_number_of_sets, value.args))


def _compared_values(reference: Expression, answer: Expression) -> tuple[Any, Any] | None:
    """A set is no tuple and no interval. A bare list may stand for a point, in its order."""
    expected, given = reference.value, answer.value
    if reference.spelling == answer.spelling or _number_of_sets(expected) == _number_of_sets(given):
        return expected, given
    point = normal_form.coordinates(expected)
    is_interval = not reference.names and len(point) == 2 and answer.may_be_interval
    if (
        point
        and _is_bare_list(answer)
        and not is_interval
        and not expected.has(sympy.oo, -sympy.oo)
    ):
        return sympy.Tuple(*point), sympy.Tuple(*normal_form.listed(given))
    return None


@_again_if_paused
def same_expression(reference: Expression, answer: Expression) -> bool:
    """Whether an answer is the reference."""
    if reference.option and answer.option:
        if reference.option != answer.option:
            return False
        if reference.option in (reference.written, answer.written):
            return True
    if reference.written.split() == answer.written.split():
        return True
    if reference.parsed is None or answer.parsed is None:
        return _same_text(reference, answer)
    if _differ_in_kind(reference, answer) or not (values := _compared_values(reference, answer)):
        return False
    expected, given = values
    if normal_form.is_equation(reference.parsed) and normal_form.is_equation(answer.parsed):
        names = [e.parsed.free_symbols - e.value.free_symbols for e in (reference, answer)]
        if names[0] != names[1] or len(names[0]) > 1:  # x = 3 is not y = 3
            expected, given = reference.parsed, answer.parsed
            return math_verify.verify(expected, given, numeric_precision=_DIGITS_COMPARED)
    if reference.spelling == answer.spelling:
        return True
    if normal_form.is_equation(given) != normal_form.is_equation(expected):
        return False  # math-verify would compare the right side alone
    if all(isinstance(value, sympy.Expr) and value.is_number for value in (expected, given)):
        try:
            return _same_number(expected, given)
        except (TypeError, ValueError, OverflowError):
            return False
    if any(0 < abs(x) < 0.01 for value in (expected, given) for x in value.atoms(sympy.Float)):
        return False  # math-verify would round these to six places, and so to equality
    return math_verify.verify(expected, given, numeric_precision=_DIGITS_COMPARED)
