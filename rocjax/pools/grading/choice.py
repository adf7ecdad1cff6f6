"""The `choice` grader: answers are the letters of options."""

import functools
import re

from rocjax.pools.grading import languages
from rocjax.pools.grading.final_answer import candidates
from rocjax.pools.grading.markers import MAX_ANSWER, Marker
from rocjax.pools.grading.notation import as_latex

_DECORATION = re.compile(r"\\(?:text\w{0,6}|math\w{2}|mbox)|[{}*_]|(?<!\w)'|'(?!\w)")
_NON_LATIN_LETTER = re.compile(rf"^(\W{{0,3}})([{''.join(languages.OPTION_LETTERS)}])(?=\W*$|[).])")
_OPTION = rf"(?:(?i:the )?(?i:option|choice|letter|answer)s?:? |(?i:{languages.OPTION}) ?|l[ae] )"
# A bare A or I that a word follows is English, and "F = ma", "N/A" and "T cells" are no choices.
_LETTER = re.compile(
    rf"[\s:]*(?i:both )?(?:\[(?=\w,))?{_OPTION}?"
    r"(?:[(\[【<「] ?([A-Za-z]) ?[)\]】>」]|([a-j])(?:\W*$|\) )"
    r"|(?:([B-HJ])|([AIK-Z])"
    rf"(?! (?!because|since|as |is |or |and |{languages.AND}|{languages.OR}|{languages.IS}"
    rf"|{languages.BECAUSE})[a-z]))"
    r"(?![A-Za-zÀ-ÿ\d']|-\w|\.[a-zA-Z]\.|/[a-z]|(?<=N)/A|\(\w\)"
    r"| ?(?:[=+^<>]|\\(?:cdot|times|approx|propto|cup|cap|[lgn]eq?|in|to|subset|[rR]ightarrow))))"
)
_FORMULA = re.compile(r"[A-Z](?:\(|\[|/\d| *[=+^<>\\]| +(?!or |is )[a-z]{1,2}\b)")
_NEXT = r"(?:[(\[【] ?)?(?P<letter>[A-Z])(?![A-Za-zÀ-ÿ\d'])"
_JOINED = re.compile(
    r"(?:(?<=\)) [^,;()\n]{1,30}?(?=(?:[,;]| and| or)+ \()"
    # Only numbers count as the options' texts here, since "E. coli" is no option.
    r"|[.)] \$?-?\d[^,;\n]{0,20}?(?=(?:[,;]| and| or)+ [A-J][.)] \$?-?\d))?[ )\]】]*"
    rf"(?:[,;(]? ?(?:(?P<doubt>or|/|{languages.OR})|and(?P<either>/or)?|&|as well as"
    rf"|{languages.AND})|[,;、]) ?(?P<maybe>(?i:maybe|possibly|perhaps) )?"
    rf"(?:also )?{_OPTION}?{_NEXT}"
    rf"(?!\)? (?:is|was|does|would)\b|\)? (?:are|were) (?!(?:both |all )?(?:correct|right|true))"
    rf"|\)? ?(?:{languages.IS})(?!正)|\)? ?{languages.VERDICT}(?<![确確])"
    rf"|(?<=[AI]) (?!and |or |are |because |{languages.AND}|{languages.OR})[a-z])"
)
# In "(B) C", C is the text of option B. So letters with only a space between them look alike.
_SIDE_BY_SIDE = re.compile(
    r"(?:(?<=[A-Z]) +(?=[A-Z])|(?<=[A-Z]) +(?=\()|(?<=[)\]】]) *(?=[(\[【])"
    rf"|(?<=[A-Z])[)\]】] *(?=[(\[【])){_NEXT}"
    r"(?=[)\]】]?(?:\W*$|[.,;、。(\[【]| [(\[]?[A-Z]\b| (?:and|or|because|since)\b))"
)
_RUN = re.compile(r"[\s:(\[]*([A-J]{2,10})(?![A-Za-z\d]| ?[=+^<>])")
_LIST = re.compile(r"\W*(?:[A-Za-z]\b(?:\W|\band\b)*){2,}|\W*[A-Ja-j]{2,10}\W*")
_NAMED = re.compile(r"(?<![\w)])\(([A-Z])\)|\b(?i:option|choice) \(?([A-Z])\b")
_BOLD = re.compile(r"\*\*(?:(?i:option|choice) )?\(?([A-Z])(?:\)?\.?|[.):] [^*\n]{1,99})\*\*")
_VERDICT = re.compile(
    r"(?<![\w/])(?<!nor )(?<!or )(?<!and )\(?([A-Z])\)? is (?:the )?(?:correct|right|best|answer)\b"
    r"|\b((?:\(?[A-Z]\)?(?:,| and|, and) ){1,9}\(?[A-Z]\)?) are (?:both |all )?(?:correct|true)\b"
    r"|\b(?:I|[Ww]e)(?:'d|'ll| would| will)? (?:choose|pick|select|go with) "
    r"((?:(?i:option|choice) )?\(?[A-Z]\b[^\n]{0,20})"
    r"|\b(?:(?:correct|right|best) \w{1,20} (?:is|are)|[Ii]t's) (\(?[A-Z]\b[^\n]{0,20})"
    r"|(?m:^\s{0,9}(?i:choice|option|letter): ?([A-Z])(?=,|\W{0,4}$))"
)
_CHOSEN = re.compile(
    rf"{languages.CHOOSES}[: ]{{0,2}}(?=([(【]?[A-J](?![)】]? ?是?[错錯不的])[^\n]{{0,20}}))"
)
_CALLED_CORRECT = re.compile(
    rf"(?<![A-Za-z])((?:[A-J][、和与與]?){{1,9}})\)? ?(?:{languages.IS_CORRECT})"
)
_OPTION_LINE = re.compile(r"^[ \t-]{0,9}(?:\(([A-Z])\)|([A-Z])[.):](?!\w\.))", re.MULTILINE)
_CONCLUSION = re.compile(r"(?:\bis|:|[Ss]o|matches|to) (?:option |choice )?\(?[A-Z]\)?\.?$")
_LONE_LETTER = re.compile(r"\W{0,4}(?:(?i:option|choice) )?\(?([A-Za-z])\W{0,4}")
_ASKS_FOR_SEVERAL = re.compile(
    r"all that apply|(?:select|pick|choose|mark) all|one or more|多[选選]|不定[项項]", re.IGNORECASE
)


def _plain(text: str) -> str:
    plain = _DECORATION.sub("", as_latex(text)).strip()
    return _NON_LATIN_LETTER.sub(lambda m: m[1] + languages.OPTION_LETTERS[m[2]], plain)


def _only(matches: list[tuple[str, ...]] | list[str]) -> str | None:
    letters = {"".join(match) for match in matches}
    return letters.pop() if len(letters) == 1 else None


def _opening_letters(text: str, several: bool) -> str | None:
    """The letters that a text opens with, in order. A hedge such as "B or C" gives ""."""
    if several and (run := _RUN.match(text)) and len(set(run[1])) == len(run[1]):
        return "".join(sorted(run[1]))
    if not (match := _LETTER.match(text)):
        return None
    letters, may_list = {next(filter(None, match.groups())).upper()}, several
    while match := _JOINED.match(text, match.end()) or _SIDE_BY_SIDE.match(text, match.end()):
        letters.add(match["letter"])
        may_list &= not any(map(match.groupdict().get, ("doubt", "either", "maybe")))
    return "".join(sorted(letters)) if may_list or len(letters) == 1 else ""


def _verdict(plain: str) -> str | None:
    """The text of the last sentence that picks an option without calling it the answer."""
    if verdicts := _VERDICT.findall(plain) or _CHOSEN.findall(plain):
        return "".join(verdicts[-1])
    # Each option may be judged in turn, so all that are called correct make the answer.
    return ", ".join(re.findall("[A-J]", "".join(_CALLED_CORRECT.findall(plain)))) or None


def _unmarked_letters(text: str, several: bool) -> str | None:
    plain = _plain(text)
    lines = [line.strip() for line in plain.splitlines() if line.strip()]
    if not lines:
        return None
    for line in (lines[-1], lines[0]):
        if (lone := _LONE_LETTER.fullmatch(line)) and (len(lines) == 1 or lone[1].isupper()):
            return lone[1].upper()
        if _LIST.fullmatch(line) and (listed := _opening_letters(line, several)) is not None:
            return listed or None
    if verdict := _verdict(plain):
        return _opening_letters(verdict, several) or None
    # A response that goes through the options opens with one too, so it must list no other.
    if _OPTION_LINE.match(lines[0]) or _OPTION_LINE.match(lines[-1]):
        is_hedged = _opening_letters(lines[0], several=False) == ""
        return None if is_hedged else _only(_OPTION_LINE.findall(plain))
    if re.search(r"\b(?:not|wrong|incorrect|out|eliminate\w*)\b|n't", lines[-1]):
        return None
    concludes = _CONCLUSION.search(lines[-1])
    return _only(_BOLD.findall(text)) or (concludes and _only(_NAMED.findall(lines[-1])))


def final_letters(reply: str, *, several: bool = False) -> str | None:
    """Return the choice, A to Z, that a reply states as its answer or consists of.

    If the question has `several` correct options, the choice may be a set, spelled as "AC".
    Otherwise a list of letters is a hedge, and no answer.
    """
    *marked, unmarked = candidates(reply)
    for statement in marked:
        text = statement.text[:MAX_ANSWER]
        plain = _plain(text)
        if statement.marker is Marker.BOX and _FORMULA.match(plain):
            continue
        if (letters := _opening_letters(plain, several)) is not None:
            return letters or None
        letter = _only(_NAMED.findall(plain)) or _only(_BOLD.findall(text))
        is_denied = re.search(r"\b(?:not|neither)\b", plain)
        if letter and statement.marker is not Marker.BOX and not is_denied:
            return letter
        if statement.marker in (Marker.TAG, Marker.JSON):
            return _unmarked_letters(text, several)
    # A boxed formula says nothing about the choice, which may then stand anywhere.
    is_boxed = marked and marked[0].marker is Marker.BOX
    return _unmarked_letters(reply if is_boxed else unmarked.text, several)


@functools.lru_cache(maxsize=256)
def reference_letters(reference: str) -> str | None:
    """Return the letter of a reference, or its set of letters."""
    letters = re.findall("[A-Za-z]", re.sub(r"\band\b", "", reference))
    is_word = reference.strip().isalpha() and not reference.isupper() and letters != sorted(letters)
    if _LIST.fullmatch(reference) and not is_word and len(set(letters)) == len(letters):
        return "".join(sorted(map(str.upper, letters)))
    return final_letters(reference, several=True)


def has_several(prompt: str, reference: str | None) -> bool:
    """Whether several options are correct. A new question has only its wording to tell by."""
    if reference is None:
        return bool(_ASKS_FOR_SEVERAL.search(prompt))
    return len(reference_letters(reference) or "") > 1
