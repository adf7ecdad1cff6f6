"""The words of languages other than English that the graders need, as patterns.

They cover the languages of MGSM and MMMLU. To add a language, add its words here.
"""

import itertools
import re
from collections.abc import Iterator

from rocjax.pools.grading.scanning import Cue, CuedPattern, up_to

# `\w` leaves out the vowel signs of Indic scripts and of Thai, which are parts of words.
LETTER = r"(?:[^\W\d_a-zA-Zα-ω]|(?!\d)[\u0610-\u065f\u0900-\u0eff])"
SENTENCE_ENDS = "。।॥۔؟！？"

# A language's nouns for "answer", and what links them to it. An empty link allows none.
_ANSWER_IS = [
    ("antwort|lösung|endergebnis", "ist|lautet|beträgt|wäre"),
    ("r[ée]ponses?", "est(?: de)?|sont|serait"),
    ("respuestas?|opción correcta", "es(?: de)?|son|sería"),
    ("respostas?|alternativa correta", "é(?: de)?|são|seria"),
    ("risposta", "è"),
    ("antwoord", "is"),
    ("jibu", "ni"),
    ("jawaban(?:nya)?", "adalah|ialah|"),
    ("[iì]d[aá]h[uù]n", "ni|jẹ́"),
    ("cevap|yanıt", ""),
    ("đáp án", "là|"),
    ("odpowiedź", "to"),
    ("ответ|відповідь", "[—–]|-(?= )|это|равен|будет|"),
    ("[اأ]?ل?[إا]جابة|الجواب", "هي|هو"),
    ("উত্তর(?:টি)?", "হলো?|হচ্ছে|হবে|ঃ|"),
    ("उत्तर|जवाब", "है|होगा|"),
    ("సమాధానం|జవాబు", ""),
]
_UNSPACED_ANSWER_IS = [
    ("答案|正[确確][选選][项項]|正解", "(?:应该?|應該?|就)?[是为為选選]|は|"),
    ("答え|解答|回答|答复|答", "は"),
    ("정답|답변|답", "은|는"),
    ("คำตอบ(?:ที่ถูกต้อง|สุดท้าย)?", "คือ|"),
]
_ADJECTIVE = (
    r"(?: (?:correc?t[ae]s?|corretta|exacte|finale?|sahihi|la mwisho|yang (?:benar|tepat)|akhir"
    r"|đúng|الصحيحة?|النهائية?)){0,2}"
)
_VALUE_NEXT = r"(?= ?[*$(\\]{0,4}(?:-?\d|(?-i:[A-J])(?![a-zA-Z])))"


def _answer_is(nouns: str, links: str) -> str:
    stated = rf" ?(?:{links.removesuffix('|')})(?!(?-i:[a-z]))" if links else "(?!)"
    bare = f"|{_VALUE_NEXT}" if not links or links.endswith("|") else ""
    return rf"(?:{nouns}){_ADJECTIVE}\*{{0,2}}(?:{stated}|\s?[:：]{bare})"


def _cues(nouns: str) -> Iterator[Cue]:
    """Spell out each noun. Its optional parts must stand at its start or its end."""
    for noun in re.sub(r"\(\?:[^()]*\)\?", "", nouns).split("|"):
        letters = re.findall(r"(\[[^]]*\]|.)(\??)", noun)
        needed = [letter.strip("[]") for letter, is_optional in letters if not is_optional]
        spellings = map("".join, itertools.product(*needed))
        yield Cue("|".join(spellings), up_to(len(letters) - len(needed)))


_NOUNS = "|".join(nouns for nouns, _ in _ANSWER_IS + _UNSPACED_ANSWER_IS)
ANSWER_PHRASE = CuedPattern(
    rf"(?<!\w)(?:{'|'.join(_answer_is(*words) for words in _ANSWER_IS)})"
    rf"|{'|'.join(_answer_is(*words) for words in _UNSPACED_ANSWER_IS)}",
    re.IGNORECASE,
    _cues(_NOUNS),
)

FILLER = r"(?:also|somit|daher|donc|alors|entonces|por lo tanto|portanto|quindi|dunque)\b|、"
"""May stand between a phrase and its answer."""

VERDICT = (
    r"(?:richtig|korrekt|falsch|nicht|(?:in)?correc?t[aeo]|fausse|falsa|errada|sbagliata|sahihi"
    r"|(?:не)?(?:верн|правильн)|不?正[确確]|[错錯对對]|正し|誤|間違|틀|오답)"
)
"""Says of an answer that it is right or wrong, and so gives none."""

SUPPOSES = (
    r"(?:如果|假设|假設|若|错误的?|錯誤的?|\b(?:wenn|falls|falsche|si|se|если) (?:\w{1,3} )?)"
)
QUESTION = (
    r"Frage|Aufgabe|Pregunta|Pergunta|Domanda|Swali|Задача|Вопрос|প্রশ্ন|प्रश्न|ప్రశ్న|โจทย์|คำถาม"
    r"|问题|問題|题目|題目|질문|문제"
)
AND = r"(?:und|et|y|e|и|na|dan|ve|và|और|এবং)(?= )|以及|[和与與及と와과및و]|และ"
OR = r"(?:oder|ou|o|или|au|atau|veya|hoặc|या|বা|أو)(?= )|或者?|还是|還是|または|か|또는|หรือ"
BECAUSE = "weil|denn|car|parce|porque|pois|perché|karena|kwa sababu"
IS = r"(?:ist|est|es|é|è|ni|sind|sont|son)\b|[选選]?[项項]?[是为為不错錯均都]|[はが은는]"
"""Follows a letter that is the subject of its own clause."""

OPTION = r"(?:(?:die|la|le|l'|a|el) ?)?(?:option|opción|opção|opzione|letra|lettre|alternativa"
OPTION += r"|вариант|chaguo|विकल्प|الخيار|ข้อ|ตัวเลือก|選択肢|[选選][项項]?)"
CHOOSES = (
    r"(?<![不若别別果能])(?:[选選][择擇]?|\b(?:wähle|choisis|elijo|escolho|scelgo|выбираю))"
    rf"(?: ?{OPTION})?"
)
IS_CORRECT = (
    r"(?:[选選]?[项項])?(?:是|为|為)?正[确確]|が正(?:解|しい)|[이가] 정답"
    r"|(?:ist|est|es) (?:richtig|korrekt|correct[aeo]?)"
)
OPTION_LETTERS = dict(zip("أبجدকখগঘกขคง", "ABCD" * 3, strict=True))

SCALES = {
    word: power
    for power, words in {
        3: "tausend mil mille mila тыс тысяча тысячи тысяч ribu হাজার हज़ार हजार వేలు వేల พัน ألف آلاف",
        4: "หมื่น",
        5: "lakh lakhs লাখ লক্ষ लाख లక్ష లక్షలు లక్షల แสน",
        6: "millionen mio millions millón millones milhão milhões milione milioni млн миллион "
        "миллиона миллионов juta মিলিয়ন मिलियन మిలియన్ ล้าน مليون",
        7: "crore crores কোটি करोड़ కోటి కోట్లు కోట్ల",
        9: "milliarde milliarden mrd milliard milliards miliardo miliardi bilhão bilhões млрд "
        "миллиард миллиарда миллиардов miliar พันล้าน مليار",
    }.items()
    for word in words.split()
}
"""The power of ten of each word that follows a number."""

SCALES_BEFORE = {"elfu": 3, "laki": 5, "milioni": 6, "bilioni": 9}
MYRIAD_SCALES = {
    character: power
    for power, characters in {2: "百백", 3: "千천", 4: "万萬만", 8: "亿億억"}.items()
    for character in characters
}
NO_MYRIAD_SCALE = r"千[克米瓦卡焦帕赫伏斤牛]|百[分帕]|만[큼에]"
"""Units such as the kilogram, and other words that begin as a scale does."""
