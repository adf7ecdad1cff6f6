"""Rewrite the many ways to typeset a value (Unicode, Markdown, HTML, plain text) as LaTeX."""

import functools
import re
import unicodedata
from fractions import Fraction
from typing import Any

from rocjax.pools.grading.scales import without_scale_words

_SYMBOLS = str.maketrans(
    dict.fromkeys("−–‐‑‒﹣⁻", "-")
    | dict.fromkeys('\u200b\ufeff`"“”«»', "")
    | dict.fromkeys("€£¥₹₽₩฿৳", "$")
    | {"×": r"\times ", "·": r"\cdot ", "⋅": r"\cdot ", "÷": "/", "⁄": "/", "±": r"\pm "}
    | {"≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "≈": r"\approx ", "∞": r"\infty ", "∪": r"\cup "}
    | {"π": r"\pi ", "θ": r"\theta ", "α": r"\alpha ", "β": r"\beta ", "∈": r"\in "}
    | {"√": r"\sqrt", "∛": r"\sqrt[3]", "∅": r"\emptyset ", "’": "'", "‘": "'", "~": " "}
    | {"∨": r"\lor ", "∧": r"\land ", "∣": "|", "ℝ": r"\mathbb{R}", "٫": ".", "٬": ",", "،": ","}
    | {"\f": r"\f"}
)
_BASE_WORDS = "two three four five six seven eight nine ten eleven twelve"
_BASES = {word: base for base, word in enumerate(_BASE_WORDS.split(), 2)} | {"sixteen": 16}
_BASES |= {str(base): base for base in range(2, 17)}
_GROUP = r"\((?:[^()]|\([^()]{0,99}\)){0,99}\)"
_MEASURE = r"(?:(?:year|month|week|day|hour|minute|second|pound|ounce|dollar|cent)s?|feet|inches)\b"


def _grouped_number(match: re.Match[str]) -> str:
    """A number has no zero in front, so "3, 750, 000" and "2, 003" are no lists."""
    return re.sub("[, ]", "", match[0]) if re.search(", ?0", match[0]) else match[0]


def _repeating(match: re.Match[str]) -> str:
    """Write 0.1\\overline{6} as a fraction."""
    period = re.sub(r"\D", "", match[3])
    tail = Fraction(int(period), (10 ** len(period) - 1) * 10 ** len(match[2]))
    value = Fraction(f"0{match[1]}.{match[2]}0") + tail
    return rf"\frac{{{value.numerator}}}{{{value.denominator}}}"


def _matrix(match: re.Match[str]) -> str:
    rows = re.sub(r"\\\\\s*$", "", match["rows"])
    return rf"\begin{{pmatrix}}{rows}\end{{pmatrix}}"


def _compiled(rewrites: list[tuple[str, Any]]) -> list[tuple[re.Pattern[str], Any]]:
    return [(re.compile(pattern), replacement) for pattern, replacement in rewrites]


_MATRIX = (
    r"\\begin\{(?P<name>array|[pbB]?(?:small)?matrix\*?)\}(?:\{[lcr| ]{1,20}\}|\[[lcr]\])?"
    r"(?P<rows>(?:(?!\\(?:begin|end))[^=]){0,999})\\end\{(?P=name)\}"
)
# `re` skips quickly to a pattern's first character, so a lookbehind often comes after that.
_ENVIRONMENTS = _compiled(
    [
        (r"\\\\\*? ?\[ ?-?[\d.]{1,6} ?(?:pt|e[mx]|[mc]m|in) ?\]|\\cr\b", r"\\\\"),
        (r"\\hline|\\(?:renewcommand|def) ?\{?\\arraystretch\}?\{[\d.]{1,5}\}", ""),
        (rf"(?P<open>[(\[]\s*)?{_MATRIX}(?(open)\s*[)\]])", _matrix),
        # A system of equations, one to a row, is a list.
        (
            r"\\begin\{cases\}((?:\s*\w{1,3} ?=[^&\\=]{1,40}(?:\\\\)?){2,9})\s*\\end\{cases\}",
            lambda m: ", ".join(row.strip(" \n,.") for row in m[1].split("\\\\") if row.strip()),
        ),
    ]
)
_BEFORE_SCALES = _compiled(
    [
        (r"<sup>([^<]{1,40})</sup>", r"^{\1}"),
        (r"</?(?:b|strong)>", "**"),
        (
            r"\^(?<=\d\^)(\{)?(?:\\(?:text\w{0,2}|mathrm|rm) ?)?(\{)? ?(?P<ending>st|nd|rd|th)\b"
            r"(?(2)\})(?(1)\})",
            r"\g<ending>",
        ),
        (
            r"(?<![\d.])(\d{0,9})\.(\d{0,9})"
            r"(\\(?:overline|bar) ?(?:\{\d{1,20}\}|\d)|\\dot\{\d\}(?:\d{0,9}\\dot\{\d\})?)",
            _repeating,
        ),
        (r"[\u2600-\u27bf\u2b50\ufe0f\U0001f300-\U0001faff]", " "),  # emoji and ticks
        (r"\\(?:text)?color ?\{\w{1,20}\}\{((?:[^{}]|\{[^{}]{0,99}\}){0,99})\}", r"\1"),
        (r"\\color ?\{\w{1,20}\}|\\(?:[lL]arge|LARGE|[hH]uge)(?![a-z])", ""),
        (r"\\underline ?\{((?:[^{}]|\{[^{}]{0,99}\}){0,99})\}", r"\1"),
        (
            r"[1-9](?<![\d.].)\d{0,2}([._])\d{3}(?:\1\d{3}){1,11}(?!\.?\d)",
            lambda m: m[0].replace(m[1], ""),
        ),
        (
            r"</?(?:i|em|u|p|br|span|solution|output|result|response)>|<<[^<>]{0,99}>>|<\|\w{1,30}\|>",
            " ",
        ),
        (r"\\(?:\\?\$|(?<=\$\\)(?=\d))", "$"),
        (r"\\(?:begin|end)\{(?:align|aligned|equation|gather)\*?\}|&(?= ?=)", ""),
        (r"'(?<=\d')(?=\d{3}\b)", ","),
        (r"(?<=\d)(?:(?:,|\{,\}) ?\\!|\{,\}) *(?=\d{3}(?!\d))", ","),
        (
            r"[1-9](?<![\d.,(\[].)(?<!\\[{,].)\d?(?:,\\, ?\d{3}){1,5}(?![,.]?\d|,\\,)",
            lambda m: re.sub(r"\D", "", m[0]),
        ),
        (r"0b(?<!\w0b)([01]{1,99})\b", r"\1_2"),
        (r"\{,\}(?<=\d...)(?=\d)", "."),  # Braces mark a decimal comma, if it groups no thousands.
        (
            r"\\(?:left|middle|right|[bB]igg?[lr]?)(?![a-z])|\\displaystyle|\\!|\\[hv]?phantom\{[^{}]{0,9}\}",
            "",
        ),
        (r"\\(?:(?<!\\\\)[ ,;:]|q?quad)", " "),
        (r"[1-9](?<![\d.,(\[].)(?<!\d, .)\d{0,2}(?:, {1,2}\d{3}){1,5}(?![,.]?\d)", _grouped_number),
        (r"[1-9](?<![\d.,(\[].)\d?(?:,\d\d){1,4},000(?![,.]?\d)", _grouped_number),  # as in India
        (r" and a half\b(?<=\d and a half)", " 1/2"),
        (r"\\(?:mathbf|boldsymbol|bold|bm|textbf) ?\{([-$\d.,]{1,40})\}", r"**\1**"),
    ]
)
_AFTER_SCALES = _compiled(
    [
        (r" squared\b(?<=\d squared)(?! [a-z])", "^2"),
        (r" times (?<=\d times )(?=10\^)", r" \\times "),
        (r"\b(?:the )?square root of (?=\d)", "sqrt"),
        (r"—(?<!\S—)(?=\d)", "-"),
        # So that "3 hours and 20 minutes" is two numbers, and is not read as 3.
        (rf"(?<=\d) {_MEASURE},? (?:and )?(?=\d{{1,2}} {_MEASURE})", " and "),
        (r"\*\*(?<=[\d)a-z]\*\*)(?=\(?-?\d)", "^"),
        (r"\\[dtc]frac", r"\\frac"),
        (r"\{,\}", ","),
        (
            r"[1-9](?<![\d.,/^_].)\d{0,2}(?: \d{3}){1,12}(?![\d/]|-[a-z])",
            lambda m: m[0].replace(" ", ""),
        ),
        (r"(?:\^ ?\{? ?\\circ(?: ?\}(?<=\{\\circ\}))?|°|\\degree)(?: ?[CF]\b)?", ""),
        (r"\\(?:text\w{0,6}|math(?:rm|bf|it)|mbox) ?\{ ?(\\?%|-?[\d.,]{1,40}) ?\}", r"\1"),
        (r"(?<!\\)\\[()\[\]]|\\?\$", ""),
        (r"(?<![\\a-zA-Z])(sqrt|pi(?![a-z])|(?:sin|cos|tan|log|ln)(?![a-z]))", r"\\\1"),
        (rf"(\\sqrt(?:\[3\])?|\^) ?({_GROUP})", lambda m: f"{m[1]}{{{m[2][1:-1]}}}"),
        (r"(\\sqrt(?:\[3\])?|\^) ?(-?\d{1,40}(?:\.\d{1,40})?)", r"\1{\2}"),
        (r"\b(?:negative|minus) (?=\d|infinity)(?<!\d minus )", "-"),
        (r" and (?<=\d and )(?=\d{1,2}/\d{1,2}\b)(?<![/.]\d and )", " "),
        (r"(?<=\d) ?(?:\\%|percent\b)", "%"),
        ("<=", r"\\le "),
        (">=", r"\\ge "),
        (
            r"(?<=[\dA-F)])(?:_\{?(?:\\(?:text|mathrm) ?\{)? ?(?:base )?| \(?(?:in )?base )"
            rf"({'|'.join(_BASES)})(?:(?<=[a-z])|(?<=base \d)|(?<=base \d\d)) ?\}}{{0,2}}\)?\.?$",
            lambda m: f"_{{{_BASES[m[1]]}}}",
        ),
        (r"\\([lg])eq?slant", r"\\\1e"),
        (r"(?<=[)\]]) ?U ?(?=[(\[])", r" \\cup "),
        # The set of all real x for which a condition holds is written as that condition.
        (
            r"\\?\{ ?([a-z])(?: ?\\in ?(?:\\mathbb ?\{R\}|R))? *(?:\\mid|\\vert|\\colon|[|:])"
            r"(?=[^{}]{0,99}(?:[<>]|\\[lgn]e))((?:[^{}]|\{[^{}]{0,99}\}){1,200}?)\\?\}",
            r"\2",
        ),
    ]
)


@functools.lru_cache(maxsize=4096)
def as_latex(text: str) -> str:
    """Return the text with its mathematics in LaTeX, without delimiters or currency signs.

    Bold type is kept, as `**`, because it points to the answer.

    >>> as_latex("$14 000 or √12")
    '14000 or \\\\sqrt{12}'
    """
    if not text.isascii():
        text = re.sub("[⁰¹²³⁴-⁹⁻]+", r"^{\g<0>}", text)
        text = re.sub("[₀-₉]+", r"_{\g<0>}", text)
        text = re.sub("[¼-¾⅐-⅞]", r" \g<0>", text)
        text = unicodedata.normalize("NFKC", text.translate(_SYMBOLS))
        text = re.sub(r"(?![0-9])\d", lambda digit: str(int(digit[0])), text)
    text = without_scale_words(_rewritten(text.translate(_SYMBOLS), _BEFORE_SCALES))
    text = _rewritten(text, _AFTER_SCALES)
    return _rewritten(text, _ENVIRONMENTS) if "\\begin" in text else text


def _rewritten(text: str, rewrites: list[tuple[re.Pattern[str], Any]]) -> str:
    for pattern, replacement in rewrites:
        text = pattern.sub(replacement, text)
    return text
