"""Takes a client's finished text apart again, into the prompt and the response that it was made of.

The reward endpoints of other servers carry one text, with the chat template already applied. Our
verifiers are given prompt and response, and make their own text, as they did in training.
"""

import bisect
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from rocjax.pools.pool import Prompt
from rocjax.support.errors import InputError
from rocjax.verifiers.transformer.text.markup import Markup

_TEMPLATED = re.compile(r"\A<[|｜][\w▁]{1,40}[|｜]>.*<[|｜][\w▁]{1,40}[|｜]>", re.S)
_MOST_OVERLAPS = 1000  # that are tried, so that a prompt which repeats itself takes no long time


class Splitter:
    """Splits texts that were written with one tokenizer's chat template, a common one, or none.

    Args:
        tokenizer: That tokenizer, if it is known.
        templates: False if the verifier reads a template's markers as part of its text.
        joint: What the verifier writes between prompt and response, if its score does not depend
            on where that stands. Otherwise it is None, and a plain text cannot be scored.
    """

    def __init__(self, tokenizer: Any, *, templates: bool = True, joint: str | None = None) -> None:
        self._tokenizer, self._templates, self._joint = tokenizer, templates, joint
        self._markup = Markup(tokenizer, templates=templates)

    def decode(self, ids: Sequence[int]) -> str:
        """Return the text of a client's tokens."""
        if self._tokenizer is None:
            raise InputError(
                "This verifier has no tokenizer. Send text, or serve with --tokenizer."
            )
        if not 0 <= min(ids, default=0) <= max(ids, default=0) < len(self._tokenizer):
            raise InputError(f"A token is not from 0 to {len(self._tokenizer) - 1}.")
        return str(self._tokenizer.decode(ids, clean_up_tokenization_spaces=False))

    def split(self, text: str, prompt: str | None = None) -> tuple[Prompt, str]:
        """Return a text's prompt and response. `prompt` is how it begins, if the client says so."""
        text = self._markup.without_start(text)
        if prompt is not None:
            prompt = self._markup.without_start(prompt)
            if (response := _after(prompt, text)) is not None:
                bare, (response,) = self._markup.bare(prompt, [response])
                return self._known(bare), response
        if conversation := self._markup.split(text):
            return conversation
        if self._joint is None or self._joint not in text:
            raise InputError(
                "The text is no conversation in a chat template that the server knows, and does "
                "not begin with an entry of `prompts`, so it is not clear where its prompt ends. "
                "Send `messages`, use /score_pool, or name the client's template with --tokenizer."
            )
        prompt, response = text.split(self._joint, 1) if self._joint else ("", text)
        self._known(text)
        return prompt, self._markup.without_end(response)

    def _known(self, prompt: Prompt) -> Prompt:
        if self._templates and isinstance(prompt, str) and _TEMPLATED.match(prompt):
            raise InputError(
                "The prompt is in a chat template that the server does not know, whose markers "
                "the verifier would read as words. Name the client's model with --tokenizer."
            )
        return prompt


def _after(prompt: str, text: str) -> str | None:
    """Return what follows the prompt in a text that was decoded from tokens.

    The prompt may have lost its beginning there, and a tokenizer may have normalised the rest.
    """
    if text.startswith(prompt):
        return text[len(prompt) :]
    asked, whole = _letters(prompt), _letters(text)
    starts = re.finditer(f"(?={re.escape(whole[: min(len(asked), 8)])})", asked)
    overlaps = (asked[found.start() :] for found in itertools.islice(starts, _MOST_OVERLAPS))
    size = next((len(overlap) for overlap in overlaps if whole.startswith(overlap)), None)
    if size is None:  # Unknown characters may have become a token, so only its end is looked for.
        if (at := whole.rfind(ending := asked[-16:], 0, len(asked) + 16)) < 0:
            return None
        size = at + len(ending)
    end = bisect.bisect_left(range(len(text)), size, key=lambda at: len(_letters(text[:at])))
    return text[end:].removeprefix(prompt[len(prompt.rstrip()) :])


def _letters(text: str) -> str:
    """What survives normalising, respacing, and a cut within a character."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(letters.replace("\N{REPLACEMENT CHARACTER}", "").split())
