"""The one way in which all graders find a response's final answer.

It is in the model's last turn, after the reasoning, before any run-on text, and under the
strongest marker.
"""

import re

from rocjax.pools.grading import markers
from rocjax.pools.grading.languages import SENTENCE_ENDS
from rocjax.pools.grading.markers import Marker, Statement, find_statements
from rocjax.pools.grading.reasoning import spoken_parts
from rocjax.pools.grading.run_on import run_on_start
from rocjax.pools.grading.scanning import Cue, CuedPattern, up_to
from rocjax.pools.grading.turns import TURN_BREAK, without_tools

_RETRACTION = CuedPattern(
    r"(?:^|[.!,\n])[\s*]{0,9}(?:wait|oops|actually|sorry|correction|no,)"
    r"|\bI (?:made an? (?:mistake|error)|was wrong|miscounted|miscalculated|misread)"
    r"|\b(?:that|this)(?: is|'s| was) (?:wrong|incorrect|not right)",
    re.IGNORECASE,
    [
        Cue("wait|oops|actually|sorry|correction|no,", up_to(10)),
        Cue("i m|i was wrong"),
        Cue("wrong|incorrect|not right", up_to(len("that was "))),
    ],
)
_LONG_RESPONSE = 2000  # characters
_MAX_CANDIDATES = 50  # A model that loops may state thousands.
_BLANK_FIELD = re.compile(r'"(?:final_)?answer" ?: ?(?:" {0,9}"|null)', re.IGNORECASE)
_STRUCK_OUT = re.compile(r"~~(?<!~~~)[^~\s][^~\n]{0,200}~~")
_CONFIRMS = re.compile(
    r"\b(?:confirm|verifie|match|agree|correct|right|checks out|as expected|accepted)",
    re.IGNORECASE,
)
_DOUBTS = re.compile(r"\d|\b[B-HJ-Z]\b|n't|(?i:\b(?:not?|but|cannot|wrong|instead)\b)")
_FINISHED = re.compile(
    rf"(?:[.!\n{SENTENCE_ENDS}]|\w\*\*|\\[)\]]|\$\$|\(\w\))[ *]*\Z|[,;] \D|\b(?:because|since)\b"
)


def reply(response: str, prompt: str = "", *, cut_off: bool = False) -> str | None:
    """Return the text that a response gives in reply, or None if it was cut off while thinking.

    Of a response that was `cut_off` later, the reply lasts up to its last complete marker.
    """
    if prompt and response.startswith(prompt) and find_statements(prompt):
        response = response.removeprefix(prompt)  # Its solved examples are not the model's answers.
    response = without_tools(response)
    parts, is_thinking = spoken_parts(response, prompt)
    for part in parts:
        if (start := run_on_start(part)) is not None:
            return _last_turn(part[:start])
    if is_thinking or not parts:
        return None if is_thinking else ""
    text = _last_turn(parts[-1])
    return _up_to_last_marker(text) if cut_off and response.endswith(parts[-1]) else text


def _last_turn(text: str) -> str:
    """The last turn decides. If it is empty or only agrees, what was marked before it stands."""
    *earlier, last = text.split(TURN_BREAK)
    if not earlier:
        return last
    agrees = not _DOUBTS.search(last) and _CONFIRMS.search(last) and not find_statements(last)
    if last.strip() and not agrees:
        return last
    return _up_to_last_marker(next((turn for turn in reversed(earlier) if turn.strip()), ""))


def _is_complete(statement: Statement, text: str) -> bool:
    """More digits could have followed "The answer is 12", but none can follow a closed box."""
    written = text[statement.start : statement.end]
    if statement.marker is Marker.TAG:
        return written.endswith(">")
    if statement.end < len(text):
        return True
    if statement.marker in (Marker.BOX, Marker.JSON):
        return written.endswith(("}", '"', "'", "]"))
    return bool(_FINISHED.search(statement.text))


def _up_to_last_marker(text: str) -> str:
    statements = find_statements(text)
    broken = min((s.start for s in statements if not _is_complete(s, text)), default=len(text))
    # A box may be complete in a sentence that is not.
    ends = [
        s.end
        for s in statements
        if _is_complete(s, text) and (s.end <= broken or s.marker is Marker.BOX)
    ]
    return text[: max(ends, default=0)]


def breaks_off(response: str) -> bool:
    """Whether a response ends inside a sentence that gives no answer."""
    end = response.rstrip()[-markers.MAX_ANSWER :]
    *before, fragment = markers.SENTENCE_END.split(end)
    if not before or not re.search(r"[\w,=+(\\]$", fragment):
        return False
    if any(statement.end >= len(end) for statement in find_statements(end)):
        return False
    is_prose = len(fragment.split()) > 1 and not re.search(r"\d|\b[B-HJ-Z]\b", fragment)
    return is_prose or len(response) > _LONG_RESPONSE


def _ranked(text: str) -> list[Statement]:
    statements = find_statements(text)
    if not statements:
        return []
    strongest = max(statements, key=lambda s: (s.marker, s.start))
    ranked = sorted(statements, key=lambda s: (s.marker, s.start), reverse=True)
    if strongest is not statements[-1] and (
        retraction := _RETRACTION.search(text[strongest.end : statements[-1].start])
    ):
        ranked.sort(key=lambda s: s.start < strongest.end + retraction.end())
    return ranked


def candidates(text: str) -> list[Statement]:
    """Return what may be the final answer of a reply, the most trusted first.

    A stronger marker comes before a weaker one, unless the reply takes it back, and of equal
    markers the later comes first. A grader takes the first that holds its kind of answer. Text
    with no marker comes last, and only that which follows all markers.
    """
    text = _STRUCK_OUT.sub("", text).replace("\r\n", "\n").replace("\boxed", r"\boxed")
    ranked = _ranked(text)
    unmarked = text[max((s.end for s in ranked), default=0) :]
    if ranked and ranked[0].marker in (Marker.TAG, Marker.JSON):
        ranked[:0] = _ranked(ranked[0].text)  # as in <answer>The answer is 36.</answer>
    if opening := markers.JSON_OBJECT.search(text):
        is_whole = text.count("{", opening.start()) <= text.count("}", opening.start())
        unmarked = markers.unescape(unmarked) if is_whole else ""
        # Where the answer field is left blank, the object's other fields do not stand in for it.
        if blank := _BLANK_FIELD.search(unmarked):
            unmarked = unmarked[: max(unmarked.find("{"), 0)] + unmarked[blank.end() :]
    return [
        *ranked[:_MAX_CANDIDATES],
        Statement(Marker.NONE, markers.COMMENT_CLAUSE.removed(unmarked)),
    ]
