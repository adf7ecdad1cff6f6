"""Count a response once, where a tool writes it in several rows."""

import hashlib
import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from rocjax.pools.cells import Row
from rocjax.pools.pool import parallel_extra
from rocjax.pools.reading.grouping import Draft, prompt_key
from rocjax.pools.reading.tools import judgebench
from rocjax.support.words import counted

log = logging.getLogger(__name__)

_VERDICT = re.compile(r"\(Yes/No\)(?:</?b>|\W){1,12}(yes|no)\b", re.IGNORECASE)


def _digest(*texts: Any) -> bytes:
    """Stands for texts, which are too large to remember."""
    return hashlib.blake2b(ascii(texts).encode(), digest_size=16).digest()


class Repeats:
    """Remembers the rows of one file. This base class is for tools that repeat nothing."""

    def __init__(self) -> None:
        self._seen: set[Any] = set()

    def is_new(self, found: Draft, row: Row) -> bool:
        """Remove from `found` the responses that earlier rows had; return whether any are left."""
        return True

    def finish(self, drafts: Sequence[Draft]) -> None:
        """Complete the file's pools."""


class Filters(Repeats):
    """lm-eval logs a document's responses again for each filter."""

    def is_new(self, found: Draft, row: Row) -> bool:
        before = len(self._seen)
        self._seen.add(_digest(found.id, *found.lists.get("response", ())))
        return len(self._seen) > before


class Pairs(Repeats):
    """A response of a preference data set may be in many pairs."""

    def is_new(self, found: Draft, row: Row) -> bool:
        prompt = prompt_key(found.prompt)
        if "is_chosen" not in row:  # --map has named a single response
            return True
        texts = row.get("chosen+rejected") or row[judgebench.RESPONSES]
        sides = zip(texts, row["is_chosen"], strict=True)
        keys = [(_digest(prompt, text), chosen) for text, chosen in sides]
        fresh = [i for i, key in enumerate(keys) if key not in self._seen]
        self._seen.update(keys)
        if len(fresh) < len(keys):
            found.lists = {name: [old[i] for i in fresh] for name, old in found.lists.items()}
            for name, old in parallel_extra(found.extra, len(keys)).items():
                found.extra[name] = [old[i] for i in fresh]
        return bool(fresh)

    def finish(self, drafts: Sequence[Draft]) -> None:
        both = sum((text, 0) in self._seen for text, won in self._seen if won)
        if both:
            log.warning("Warning: %d responses are both chosen and rejected, so count twice.", both)


class Reworded(Repeats):
    """EvalScope may shuffle the options for each repeat, which makes another query of it."""

    def __init__(self) -> None:
        self._prompts: dict[str, dict[str | None, int]] = defaultdict(dict)

    def is_new(self, found: Draft, row: Row) -> bool:
        if found.id is not None:
            prompts = self._prompts[found.id]
            if (number := prompts.setdefault(prompt_key(found.prompt), len(prompts) + 1)) > 1:
                found.id = f"{found.id}/{number}"
        return True

    def finish(self, drafts: Sequence[Draft]) -> None:
        if groups := sum(len(prompts) > 1 for prompts in self._prompts.values()):
            log.warning(
                "Warning: the repeats of %s differ in their prompt, as shuffled options do. Each "
                "prompt is a query of its own, although such queries are not independent.",
                counted(groups, "question", "questions"),
            )


class Critiques(Repeats):
    """genrm has a row for each critique of a response. Their verdicts make its score."""

    def __init__(self) -> None:
        self._verdicts: dict[Any, dict[Any, list[bool]]] = defaultdict(dict)

    def is_new(self, found: Draft, row: Row) -> bool:
        responses = self._verdicts[found.id or prompt_key(found.prompt)]
        number = str(row.get("model_output_id", len(responses)))
        key = _digest(number, *found.lists.get("response", ()))
        new = key not in responses
        said = _VERDICT.findall(str(row.get("verifier_output")))[-1:]
        responses.setdefault(key, []).extend(word.lower() == "yes" for word in said)
        return new

    def finish(self, drafts: Sequence[Draft]) -> None:
        everyone = [said for responses in self._verdicts.values() for said in responses.values()]
        if not any(everyone):
            return
        for pool in drafts:
            verdicts = self._verdicts[pool.id or prompt_key(pool.prompt)].values()
            shares = [sum(said) / len(said) if said else 0.5 for said in verdicts]
            pool.lists.setdefault("score.judge", shares)
        log.info(
            "The score 'judge' is the share of Yes in a response's verifier_output. "
            "%d responses have no readable verdict and score 0.5.",
            everyone.count([]),
        )
