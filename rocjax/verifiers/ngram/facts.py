"""Statements about a whole response, measured against its prompt. Each is one feature."""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

from rocjax.verifiers.ngram.numbers import Given, Givens, Working, shape

_QUESTION = 16  # most tokens at the prompt's end that count as its question
_CONCLUSION = 30  # tokens at the response's end that should answer it


class QuestionFacts:
    """What the facts need from a prompt, worked out once for its pool."""

    def __init__(self, text: str, tokens: Sequence[str]) -> None:
        self.text, self.length = text, len(tokens)
        self.vocabulary = set(tokens)
        self.words = {token for token in self.vocabulary if token.isalpha()}
        self.givens = Givens(tokens)
        self.spelled = {given for given in self.givens.all if given.spelled}
        self.values = {given.value for given in self.givens.all}
        start = max((i for i, token in enumerate(tokens[:-2]) if token in ".?\n"), default=0)
        self.asked = {token for token in tokens[start:][-_QUESTION:] if token.isalpha()}
        self.largest = max(self.values, default=0.0)
        self.all_whole = all(value.is_integer() for value in self.givens.by_form)


def _size(number: float) -> int:
    """Half-octaves."""
    return round(2 * math.log2(1 + abs(number)))


def overlap_facts(
    question: QuestionFacts, text: str, tokens: Sequence[str], missing: set[str], novel: set[str]
) -> Iterator[str]:
    answered = question.asked.intersection(tokens[-_CONCLUSION:])
    yield f"length {_size(len(tokens))}"
    yield f"relative length {round(3 * math.log2((1 + len(tokens)) / (1 + question.length)))}"
    yield f"missing {10 * len(missing) // (1 + len(question.words))}"
    yield f"novel {_size(len(novel))}"
    yield f"question missing {len(question.asked & missing)}"
    yield f"question at end {5 * len(answered) // (1 + len(question.asked))}"
    yield f"quoted {len(text) <= len(question.text) and text in question.text}"


def number_facts(question: QuestionFacts, working: Working) -> Iterator[str]:
    """Whether the given numbers were all used, and the steps hold and lead to the answer."""
    if not working.numbers:
        yield "no number"
        return
    givens, equations, answer = question.givens, working.equations, working.numbers[-1]
    distinct = set(equations)
    terms = [term for equation in distinct for term in equation.operands]
    operands = set(terms)
    reused = {term for term, count in Counter(terms).items() if count > 1}
    results = {equation.result for equation in equations}
    behind = {answer}
    for equation in reversed(equations):
        if equation.result in behind:
            behind.update(equation.operands)

    for name, values in (("mentioned", working.numbers), ("used", operands), ("behind", behind)):
        left = givens.all.difference(map(givens.by_form.get, values))
        spelled = len(left & question.spelled)
        yield f"not {name} {min(len(left) - spelled, 3)} {bool(equations)}"
        yield f"spelled not {name} {min(spelled, 2)}"
        yield f"any not {name} {bool(left)} {answer in results}"
    yield f"reused {min(len(reused & question.values), 3)}"
    yield f"results reused {min(len(reused & results), 3)}"
    yield f"dead ends {min(len(results - behind), 3)} {answer in results}"
    yield f"unused results {min(len(results - operands - {answer}), 3)}"
    yield f"wrong {min(sum(not equation.holds for equation in equations), 2)}"
    yield f"unexplained {min(len((operands - results).difference(givens.by_form)), 3)}"

    yield f"equations {_size(len(equations))}"
    yield f"steps {max(-4, min(len(results) - len(givens.all), 4))}"
    yield f"operators {max(-4, min(len(terms) - len(distinct) - len(givens.all), 6))}"
    yield f"fractions {min(sum(not result.is_integer() for result in results), 2)}"
    exact = sum("/" in step.expression and step.result.is_integer() for step in equations)
    yield f"exact divisions {min(exact, 3)}"
    yield f"shapes {sorted(set(map(shape, set(working.numbers))))} {question.all_whole}"

    yield f"answer {shape(answer)}"
    yield f"answer {shape(answer)} {question.all_whole} {'$' in question.vocabulary}"
    yield f"answer given {answer in givens.by_form} result {answer in results}"
    yield f"answer last {bool(equations) and equations[-1].result == answer}"
    yield f"answer operand {answer in operands}"
    yield f"answer size {_size(answer) // 2}"
    yield f"answer scale {(_size(answer) - _size(question.largest)) // 2}"
    yield f"answer round {answer % 10 == 0} {answer % 5 == 0} {answer % 2 == 0}"


def operations(question: QuestionFacts, working: Working) -> list[str]:
    """What was done with each given number, beside the words around it in the prompt."""
    by_form = question.givens.by_form
    uses: set[tuple[Given, str]] = set()
    for equation in working.equations:
        terms = [term for term in equation.expression if term not in ("(", ")")]
        for left, sign, right in zip(terms[::2], terms[1::2], terms[2::2], strict=False):
            for side, value in (("left", left), ("right", right)):
                if given := by_form.get(float(value)):
                    uses.add((given, f"{sign}{side}" if sign in ("-", "/") else str(sign)))
    unused = question.givens.all - {given for given, _ in uses}
    uses.update((given, "unused") for given in unused)
    return [feature for use in uses for feature in _in_context(*use)]


@functools.lru_cache(maxsize=1024)
def _in_context(given: Given, use: str) -> list[str]:
    return [f"{use} {word}" for word in given.context]
