"""Search a long text quickly, by trying a pattern only near the words that its matches contain.

`re` tries most of the graders' patterns at every character, which takes far longer than finding a
word does. The matches are the same either way.
"""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator

SHORT = 100
"""A text of fewer characters is searched directly."""
SPARSE = 8
"""So is one with fewer characters than this for each cued position, as a model's loop may be."""

# To `re.IGNORECASE` these are the letters beside them, although `str.lower` keeps them apart.
_VARIANTS = dict(zip("İıſ\N{KELVIN SIGN}ᲀᲁᲂᲃᲄᲅᲆ", "iiskвдосттъ", strict=True))


@functools.lru_cache(maxsize=4)  # Many patterns search one text in turn.
def _lowercase(text: str) -> str:
    """The text with letters that `re.IGNORECASE` equates made equal, each at its old position."""
    for variant, letter in _VARIANTS.items():
        text = text.replace(variant, letter)
    return text.lower()


class Cue:
    """Words, in any letter case, near which a match may begin.

    Args:
        words: The words, separated by `|`.
        starts: Where the match may begin, counted from the word's first character.
        before: A pattern that follows the word in every such match. It spares needless tries.
    """

    def __init__(self, words: str, starts: Iterable[int] = (0,), before: str = "") -> None:
        self._words = _lowercase(words).split("|")
        self._starts = tuple(starts)
        self._following = re.compile(before, re.MULTILINE) if before else None

    def starts(self, text: str) -> Iterator[int]:
        """Yield the positions at which a match may begin, in no order."""
        lowercase = _lowercase(text)
        for word in self._words:
            # One character is much quicker to find, and most words are of other scripts.
            position = lowercase.find(word) if word[0] in lowercase else -1
            while position >= 0:
                if self._following is None or self._following.match(text, position + len(word)):
                    yield from (position + start for start in self._starts)
                position = lowercase.find(word, position + 1)


def up_to(distance: int) -> range:
    """The `starts` of a word that stands at most this far into a match."""
    return range(-distance, 1)


class CuedPattern:
    """A pattern whose every match begins at the start of the text or at one of `cues`."""

    def __init__(self, pattern: str, flags: int, cues: Iterable[Cue]) -> None:
        self.pattern, self._cues = re.compile(pattern, flags), tuple(cues)

    def finditer(self, text: str) -> Iterator[re.Match[str]]:
        """Yield the matches that the pattern's own `finditer` does."""
        limit = int(len(text) / SPARSE)
        cued = itertools.chain.from_iterable(cue.starts(text) for cue in self._cues)
        if len(text) < SHORT or len(starts := list(itertools.islice(cued, limit))) == limit:
            yield from self.pattern.finditer(text)
            return
        end = 0
        for start in sorted({0, *starts}):
            if end <= start <= len(text) and (match := self.pattern.match(text, start)):
                end = match.end()
                yield match

    def search(self, text: str) -> re.Match[str] | None:
        """Return the first match."""
        return next(self.finditer(text), None)

    def removed(self, text: str) -> str:
        """Return the text without the matches."""
        kept, start = [], 0
        for match in self.finditer(text):
            kept.append(text[start : match.start()])
            start = match.end()
        return "".join([*kept, text[start:]])
