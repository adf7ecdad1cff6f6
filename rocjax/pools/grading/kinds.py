"""The graders, by name."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

from rocjax.pools.grading import choice
from rocjax.pools.grading.final_answer import reply
from rocjax.pools.grading.number import final_number, reference_number, spell_number
from rocjax.support.errors import InputError, check_known


@dataclasses.dataclass(frozen=True)
class Grader:
    """How references and answers of one kind are read and compared."""

    reference: Callable[[str, str], Any]  # from a reference and its prompt
    read: Callable[[str, str, str | None], Any]  # from a reply, its prompt and any reference
    equal: Callable[[Any, Any], bool] = operator.eq
    spell: Callable[[Any], str] = str

    def answer(
        self, response: str, prompt: str = "", reference: str | None = None, cut_off: bool = False
    ) -> Any:
        """Return the final answer of a whole response, or None if it has none."""
        text = reply(response, prompt, cut_off=cut_off)
        return None if text is None else self.read(text, prompt, reference)


def _math_grader() -> Grader:
    try:
        from rocjax.pools.grading import expression
    except ImportError:
        raise InputError(
            "Grading with `math` needs math-verify: install rocjax with its `math` extra."
        ) from None
    return Grader(
        expression.reference_expression,
        lambda text, prompt, _: expression.final_expression(text, prompt),
        functools.lru_cache(2**14)(expression.same_expression),
        operator.attrgetter("spelling"),
    )


GRADERS: dict[str, Callable[[], Grader]] = {
    "number": lambda: Grader(
        lambda text, _: reference_number(text),
        lambda text, *_: final_number(text),
        spell=spell_number,
    ),
    "math": _math_grader,
    "choice": lambda: Grader(
        lambda text, _: choice.reference_letters(text),
        lambda text, *question: choice.final_letters(text, several=choice.has_several(*question)),
    ),
}


@functools.cache
def grader_named(name: str) -> Grader:
    """Return a grader, which remembers its latest comparisons."""
    check_known(name, GRADERS, f"There is no grader {name!r}.")
    return GRADERS[name]()
