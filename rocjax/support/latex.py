"""Users' text as LaTeX that pdflatex sets as text, with no package."""

import re
import unicodedata

from rocjax.support.words import printable

_SYMBOLS = {
    **{sign: f"\\{sign}" for sign in "&%#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # which a line break would take for its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\`{}",
    "$": r"{\char36}",  # The usual command takes it from a font that may be a bitmap.
    '"': r"\texttt{\char34}",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    "…": r"\dots{}",
    "†": r"$\dagger$",
    "−": "$-$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "∞": r"$\infty$",
    "′": "$'$",
    **{
        sign: f"\\{name}{{}}"
        for sign, name in zip(
            "ßøØæÆœŒłŁ", ("ss", "o", "O", "ae", "AE", "oe", "OE", "l", "L"), strict=True
        )
    },
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_NEGATIVE = re.compile(r"(?:^|(?<= ))-(?=\d+(?:\.\d+)?(?: |$))")


def escaped(text: str) -> str:
    """A character that LaTeX's own fonts lack, such as a Chinese one, becomes its code point."""
    text = _NEGATIVE.sub("−", unicodedata.normalize("NFC", printable(text)))
    # Two hyphens or apostrophes would join into one sign.
    return "".join(
        _character(sign) + "{}" * (sign in "-'" and sign == after)
        for sign, after in zip(text, f"{text[1:]} ", strict=False)
    )


def _character(sign: str) -> str:
    if sign in _SYMBOLS or sign.isascii():
        return _SYMBOLS.get(sign, sign)
    if sign in _GREEK:
        name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name if sign.islower() else name.title()}$"
    letter, *accents = list(unicodedata.normalize("NFD", sign))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    return f"{{[}}U+{ord(sign):04X}{{]}}"
