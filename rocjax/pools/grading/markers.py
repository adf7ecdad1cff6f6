"""Find the places where a text marks something as its answer.

Every pattern here looks a bounded distance ahead, so the time is linear in the text's length.
"""

import dataclasses
import enum
import functools
import re
from collections.abc import Iterator

from rocjax.pools.grading import languages
from rocjax.pools.grading.scanning import Cue, CuedPattern, up_to

MAX_ANSWER = 1000  # characters


class Marker(enum.IntEnum):
    """The ways to mark an answer, from the weakest to the strongest."""

    NONE = enum.auto()
    PHRASE = enum.auto()
    HASHES = enum.auto()
    JSON = enum.auto()
    TAG = enum.auto()
    BOX = enum.auto()


@dataclasses.dataclass(frozen=True)
class Statement:
    """What a marker holds or introduces.

    Attributes:
        start: Where the marker begins.
        end: Where the statement ends.
        is_final: It is more than a plain "answer is", which a step may have too.
        siblings: Earlier boxes of its sentence, which may be other parts of the same answer.
    """

    marker: Marker
    text: str
    start: int = 0
    end: int = 0
    is_final: bool = True
    siblings: tuple[str, ...] = ()


_BOX = re.compile(r"\\(?:boxed|fbox|framebox)(?: {0,3}\{| (?P<bare>[^\s$]{1,40}))")
_BRACE = re.compile(r"\\.|[{}]", re.DOTALL)
_LIST_GAP = re.compile(r"(?:[\s$,;]|\\[()\[\],; ]|\\q?quad|\\text\{|\}|and|or|\w(?:_\w)? ?=)*")
_CONJUNCTION = re.compile(r";|\b(?:and|or)\b")
_MOVES_ON = re.compile(
    r"[.!?\n—]|\b(?:no|not|wait|oops|sorry|actually|rather|mean|instead|but|correct\w*|wrong"
    r"|mistake|should|so|thus|hence|therefore|then|total|sum|final\w*|answer|giv\w+|which|now"
    r"|let|gets?|got|again|better|hm+|scratch|fix\w*|(?:re)?check\w*|re(?:do|c[ao]\w+))\b",
    re.IGNORECASE,
)
_TAG = CuedPattern(r"<(?:final[_ ]?)?answer>|<\|begin_of_box\|>", re.IGNORECASE, [Cue("<")])
_TAG_END = re.compile(r"</?(?:final[_ ]?)?answer>|<\|end_of_box\|>|\Z", re.IGNORECASE)

JSON_OBJECT = re.compile(r"\{\s{0,40}[\"'][\w ]{1,40}[\"'] ?:")
_JSON_FIELD = CuedPattern(
    r"(?:(?P<quote>\\?[\"'])(?:(?:final|correct)[_ ]?)?answer(?P=quote)|\{ ?answer) ?:\s{0,40}"
    r"(?:(?P<open>\\?[\"'])(?P<string>.{0,1000}?)(?<!\\)(?P=open)"
    r"(?=\s{0,40}(?:[}\"`]|,\s{0,40}[\"'}]|$))"
    r"|\[(?P<list>[^\[\]]{0,1000})\]|(?P<bare>(?:[^,{}\n\"']|,(?=\d)){1,100}))",
    re.IGNORECASE | re.DOTALL | re.MULTILINE,
    [Cue("answer", up_to(len('\\"correct_')), before=r"\\?[\"']| ?:")],
)
# Models often leave LaTeX unescaped in JSON, so \frac and \times are not a form feed and a tab.
_ESCAPE = re.compile(r"\\(?:u([0-9a-fA-F]{4})|([\\\"/])|(n(?!eq?\b|ot|u\b|abla)|[tr](?![a-z])))")

# In Markdown, "#### 1. Add them" and "#### 2 Solve For x" are headings.
_HASHES = CuedPattern(
    r"(?<!#)####(?![ *]{0,9}\d{1,3}(?:[.):]|\.\d\.?(?= [A-Z][a-z])) {1,3}\**[A-Za-z])"
    r"(?=\s{0,3}[ $\\*(€£]{0,9}(?:[-−–]?\\?\$?\.?\d|[-−]?\\?(?:d?frac|sqrt|pi))"
    r"|[ *(]{0,4}[A-Z][*).]{0,4} {0,9}$|\s{0,3}\S{1,40}\s{0,9}\Z)",
    re.MULTILINE,
    [Cue("####")],
)
_NOUN = (
    r"(?:answers(?= are|\**:)|answer|ans(?=\**:)|final (?:result|value)|my choice"
    r"|(?:correct|right|best|final|selected|chosen|closest) (?:option|choice|letter)s?)"
)
_PHRASE = CuedPattern(
    rf"\b(?P<final>final )?{_NOUN}(?: choice| option)?"
    r"(?:(?P<verb>(?: (?:to|for|in|here)\b[^.:\n]{0,50}?|, [^.,:\n]{1,40},)?\*{0,2}"
    r" (?:is|are|(?:would|should|must|will) be)\b)"
    r"|(?: \([^()\n]{1,30}\))?[*_}]{0,2} ?(?:[:：→⇒]|=>?|->|[-–—] )"
    r"|(?P<heading>[*_}]{0,2} {0,9}(?=\n)))",
    re.IGNORECASE,
    [Cue("ans|final "), Cue("option|choice|letter", up_to(len("selected ")))],
)
# A hyphen before a number is a bullet at the start of a line, and else a sign.
_PADDING = re.compile(
    r"(?:(?:^|\n[ \t]{0,9})- |- (?!\d)|[\s:：]|(?<=\w)—|[*_]{2}(?=[\s:])|\}|```\w*|[*>•] |#+ "
    r"|,? ?(?:therefore|thus|indeed|then"
    r"|actually|still|simply|clearly|just|also|definitely|(?:most )?likely|probably)\b,?"
    rf"|not [^\n]{{1,30}}? but\b|,? ?(?:{languages.FILLER}),?){{0,40}}",
    re.IGNORECASE,
)
_DISPLAY = re.compile(r"\\\[.*?\\\]|\$\$.+?\$\$|\\begin(\{[\w*]+\}).*?\\end\1", re.DOTALL)
SENTENCE_END = re.compile(
    rf"[\n{languages.SENTENCE_ENDS}]|(?=[.!?])(?<!\b[ap]\.m)(?<!\bMr)(?<!\bMs)(?<!\bMrs)(?<!\bDr)(?<!\bRs)"
    # The points in a list of options, such as "A. 2, C. 4", end nothing.
    r"(?!(?<=\b[A-J])\. \$?-?\d[^,;\n]{0,20}?(?:[,;]| and| or)+ [A-J]\. \$?-?\d)"
    r"(?!(?:(?<=\d[,;] [A-J])|(?<=\d or [A-J])|(?<=\d and [A-J]))\. \$?-?\d)"
    r"(?<!\bapprox)"
    r"(?:\.|[!?](?=\**\s+[A-Z]))\*{0,2}(?=\s|[A-Z][a-z])"
)
# "This answer is based on 4 weeks" says something about an answer, and does not give one.
_COMMENT = (
    r"(?:(?:in)?correct|right(?! [a-z])|wrong|based|(?:in)?consistent|reasonable|valid"
    r"|verified|confirmed|expressed|given|derived|obtained|found|calculated|accurate"
    r"|plausible|supported|unique|the same|within|in|off|too|(?:less|greater|more) than"
    r"|rounded(?! (?:up|down) to \W{0,3}\d)"
    r"|not(?! (?:provided|given|known|possible|available))|helpful|useful|complete|final(?! \w)"
    r"|good|fine|ok(?:ay)?|(?:un)?clear|sensible|logical|satisfactory|acceptable|above(?! \d)"
    r"|close to|supposed|expected|required|an? (?:whole|integer|positive|multiple))\b"
)
_IS_COMMENT = re.compile(_COMMENT, re.IGNORECASE)
_CLAUSE = r"(?:(?! but )[^.,;:=\n]|[.,](?=\d)){0,200}"
COMMENT_CLAUSE = CuedPattern(
    rf"\banswer is {_COMMENT}{_CLAUSE}"
    rf"|(?:(?<=[\d$*)}}] is the answer)|(?<=[\d$*)}}] is the correct answer)),?{_CLAUSE}",
    re.IGNORECASE,
    [Cue("answer", (0, len("answer")))],
)
_SUPPOSES = re.compile(
    r"\b(?:(?:if|whether|unless|suppose|assuming|(?:might|may|could) (?:think|say|guess))"
    r"(?: that)? (?:the |our |my )?|(?:wrong|incorrect|previous|earlier|tempting|naive) )$",
    re.IGNORECASE,
)
_LONGEST_SUPPOSITION = len("might think that the \n")
_POINTS_BACK = re.compile(r"\b(?:this|that) $", re.IGNORECASE)
_EXPLANATIONS = "explanation|check|because"
_EXPLAINS = CuedPattern(_EXPLANATIONS, re.IGNORECASE, [Cue(_EXPLANATIONS)])
_SUPPOSES_ABROAD = re.compile(rf"{languages.SUPPOSES}$", re.IGNORECASE)
_IS_VERDICT = re.compile(languages.VERDICT, re.IGNORECASE)
_PLACEHOLDER = re.compile(
    r"[\s_.…?*$`]*|[<\[({]?(?:your |the |final )*(?:answer|number|letter)(?: here)?[>\])}]?|and",
    re.IGNORECASE,
)


def unescape(text: str) -> str:
    """Decode the escapes of a JSON string, and leave the invalid ones as they are."""

    def decode(escape: re.Match[str]) -> str:
        if escape[1]:
            character = chr(int(escape[1], 16))
            return character if character.isprintable() else " "
        return escape[2] or ("\n" if escape[3] == "n" else " ")

    # Where commands are not escaped, a double backslash ends a row of a matrix.
    return text if re.search(r"(?<!\\)\\begin", text) else _ESCAPE.sub(decode, text)


def _closing_brace(text: str, start: int, limit: int) -> int | None:
    depth = 1
    for brace in _BRACE.finditer(text, start, limit):
        depth += (brace[0] == "{") - (brace[0] == "}")
        if not depth:
            return brace.start()
    return None


def _single_boxes(text: str) -> Iterator[Statement]:
    boxes = list(_BOX.finditer(text))
    for box, following in zip(boxes, [*boxes[1:], None], strict=False):
        limit = following.start() if following else len(text)
        if box["bare"]:
            yield Statement(Marker.BOX, box["bare"].rstrip("."), box.start(), box.end())
        elif (end := _closing_brace(text, box.end(), limit)) is not None:
            yield Statement(Marker.BOX, text[box.end() : end], box.start(), end + 1)


def _boxes(text: str) -> list[Statement]:
    """Boxes in a list make one answer. After "oops", or in a new sentence, a box stands alone."""
    found: list[Statement] = []
    for box in _single_boxes(text):
        last = found[-1] if found else None
        gap = text[last.end : box.start] if last else ""
        if last and len(gap) < 70 and last.text != box.text:
            joins = _CONJUNCTION.search(gap)
            if (joins or "," in gap) and _LIST_GAP.fullmatch(gap) and len(last.text) < MAX_ANSWER:
                found.pop()
                box = dataclasses.replace(box, text=f"{last.text}, {box.text}", start=last.start)
            elif joins and not _MOVES_ON.search(gap):
                box = dataclasses.replace(box, siblings=(*last.siblings[-9:], last.text))
        found.append(box)
    return found


def _tags(text: str) -> Iterator[Statement]:
    for tag in _TAG.finditer(text):
        end = _TAG_END.search(text, tag.end())
        if end and not text.startswith((" tag", "`"), tag.end()):
            yield Statement(Marker.TAG, text[tag.end() : end.start()], tag.start(), end.end())


def _json_fields(text: str) -> Iterator[Statement]:
    for field in _JSON_FIELD.finditer(text):
        value = field["string"] or (field["list"] or field["bare"] or "").replace('"', "")
        if value.strip() != "null":
            yield Statement(Marker.JSON, unescape(value), field.start(), field.end())


def _sentence_after(text: str, position: int) -> tuple[str, int]:
    """Return the sentence or the displayed formula that comes next, and where it ends."""
    rest = text[position : position + MAX_ANSWER]
    start = padding.end() if (padding := _PADDING.match(rest)) else 0
    if display := _DISPLAY.match(rest, start):
        return display[0], position + display.end()
    end = stop.start() if (stop := SENTENCE_END.search(rest, start)) else len(rest)
    if stop and stop[0] == "\n" and rest[start:end].rstrip("* ").endswith((":", " is")):
        following = rest[end:].lstrip()
        display = _DISPLAY.match(following)
        end = len(rest) - len(following) + len(display[0] if display else following.split("\n")[0])
    elif stop:
        end = stop.end() if "*" in stop[0] else end
    return rest[start:end], position + end


def _opens_a_solution(text: str, sentence: str, end: int) -> bool:
    """Whether an opening "Answer:" heads the whole working, as it does in few-shot prompts."""
    is_prose = re.search(r"^\w+,? [a-z]|=", sentence) and not re.match(r"[B-Z]\b", sentence)
    if not is_prose or "**" in sentence or _EXPLAINS.search(text):
        return False
    return bool(re.search(r"=|\b(?:So|Thus|Therefore|Then|Hence)\b", text[end:]))


def _phrases(text: str) -> Iterator[Statement]:
    for phrase in _PHRASE.finditer(text):
        before = text[max(phrase.start() - 60, 0) : phrase.start()]
        line = before.rpartition("\n")[2]
        if phrase["heading"] is not None and re.search(r"\w", re.sub(r"(?i)the|\\\w+", "", line)):
            continue
        sentence, end = _sentence_after(text, phrase.end())
        supposes = _SUPPOSES.search(before, len(before) - _LONGEST_SUPPOSITION)
        if supposes or (phrase["verb"] and _IS_COMMENT.match(sentence)):
            continue
        if _POINTS_BACK.search(before, len(before) - 6) and re.fullmatch(r"[a-z ]+\W*", sentence):
            continue
        if "would" in phrase[0] and re.search(r"\bIf\b[^.]*$", line):
            continue
        if phrase.start() < 9 and not phrase["verb"] and _opens_a_solution(text, sentence, end):
            continue
        yield Statement(Marker.PHRASE, sentence, phrase.start(), end, bool(phrase["final"]))


def _translated_phrases(text: str) -> Iterator[Statement]:
    for phrase in languages.ANSWER_PHRASE.finditer(text):
        sentence, end = _sentence_after(text, phrase.end())
        before = text[max(phrase.start() - 20, 0) : phrase.start()]
        if _IS_VERDICT.match(sentence) or _SUPPOSES_ABROAD.search(before):
            continue
        if phrase[0].endswith((":", "：", "ঃ")) and not phrase[0].startswith("答案"):
            # The label may head the whole working, or a sentence with several numbers. Only in
            # English can the graders tell which of those is the result.
            clause = re.split(r"[,;] |[，；(（]", sentence)[0]
            numbers = re.findall(r"\d[\d.,/ ]*", re.sub(r"\\\w+(?:\{\w*\})+", "1", clause))
            is_bare = len(clause.split()) <= 3 and re.match(
                r"\W*(?:\d|frac|[A-Z](?![a-z]))", clause
            )
            if len(numbers) > 1 or (not is_bare and re.search(r"\d", text[end:])):
                continue
        yield Statement(Marker.PHRASE, sentence, phrase.start(), end, is_final=False)


def _hashes(text: str) -> Iterator[Statement]:
    for hashes in _HASHES.finditer(text):
        sentence, end = _sentence_after(text, hashes.end())
        yield Statement(Marker.HASHES, sentence, hashes.start(), end)


@functools.lru_cache(maxsize=512)  # Several passes over a pool ask about each reply.
def find_statements(text: str) -> tuple[Statement, ...]:
    """Return all that a text marks as an answer, in order, but for empty templates."""
    finders = (_boxes, _hashes, _tags, _json_fields, _phrases, _translated_phrases)
    found = [statement for find in finders for statement in find(text)]
    found = [s for s in found if not _PLACEHOLDER.fullmatch(s.text.strip()[:MAX_ANSWER])]
    fields = [s for s in found if s.marker is Marker.JSON]
    if fields and (opening := JSON_OBJECT.search(text)):
        # The object's other fields hold its reasoning, with any boxes that it tried.
        inside = range(opening.start(), fields[-1].end)
        found = [s for s in found if s.marker is Marker.JSON or s.start not in inside]
    return tuple(sorted(found, key=lambda statement: statement.start))
