"""Recognise a query again, to keep a verifier from being judged on what it was trained on."""

import hashlib
import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Container, Iterable, Sequence
from typing import Any

from rocjax.pools.pool import Pool
from rocjax.pools.score_notes import score_note
from rocjax.pools.views import selected
from rocjax.support.errors import InputError
from rocjax.support.tallies import Tally, tally

log = logging.getLogger(__name__)

_TELLING_LENGTH = 120  # characters from which a response does not recur under another question


def query_digest(pool: Pool) -> str | None:
    """Name a query by its prompt's words, so that letter case and spacing do not hide a repeat.

    Without a prompt, its responses name it, or else its features, or else its id with its numbers.
    """
    words = " ".join(unicodedata.normalize("NFC", pool.prompt_text).casefold().split())
    if words or pool.responses:
        content = (words or "\0".join(pool.responses or ())).encode(errors="surrogatepass")
    elif pool.features is not None:
        content = pool.features.astype("<f8").tobytes()
    elif pool.labels is not None and pool.scores:
        # Ids are often row numbers, and columns get added, so take the first column beside them.
        content = pool.labels.tobytes() + next(iter(pool.scores.values())).astype("<f8").tobytes()
        content += pool.id.encode(errors="surrogatepass")
    else:
        return None
    return hashlib.blake2b(content, digest_size=8).hexdigest()


def prompt_digests(pools: Iterable[Pool]) -> set[str]:
    """Return a short hash of each prompt. Runs store these, so the hash must never change."""
    return {digest for pool in pools if (digest := query_digest(pool))}


def response_digests(pools: Sequence[Pool]) -> set[str]:
    """Return short hashes by which these queries are recognised under a reworded prompt.

    A long response identifies its query. A short one, such as "The answer is 4.", fits many, so it
    is hashed with the rarest words of its prompt, which a system turn or a suffix leaves in place.
    Runs store these, so the hashes must never change.

    Args:
        pools: The pools to recognise later. Those without responses add nothing.

    Returns:
        The hashes, for `seen_before`.
    """
    frequency = Counter(word for pool in pools if pool.responses for word in _words(pool))
    digests: set[str] = set()
    for pool in pools:
        long, short = _response_texts(pool)
        digests.update(map(_digest, long))
        if short and (words := _words(pool)):
            rarest = sorted(words, key=lambda word: (frequency[word], -len(word), word))
            key = rarest[: min(max(len(words) // 3, 2), 5)]
            # Each start of the key is stored too, so that it can be found again word by word.
            digests.update(_digest(*key[: end + 1]) for end in range(len(key)))
            digests.update(_digest(*key, "", text) for text in short)
    return digests


def seen_before(seen: Container[str], pools: Iterable[Pool]) -> list[Pool]:
    """Find the pools whose prompt was seen, or most of whose distinct responses were.

    Args:
        seen: The `prompt_digests` and `response_digests` of earlier pools.
        pools: The pools to look for.

    Returns:
        Those that were seen, in order.
    """
    return [pool for pool in pools if _is_seen(seen, pool)]


def _is_seen(seen: Container[str], pool: Pool) -> bool:
    return query_digest(pool) in seen or _responses_seen(seen, pool)


def _responses_seen(seen: Container[str], pool: Pool) -> bool:
    long, short = _response_texts(pool)
    words = _words(pool) if short else set()
    keys: list[tuple[str, ...]] = [()]
    for key in keys:  # which grows, by each word that continues a stored key
        keys.extend([(*key, word) for word in words if _digest(*key, word) in seen])
    found = max(sum(_digest(*key, "", text) in seen for text in short) for key in keys)
    found += sum(_digest(text) in seen for text in long)
    return 2 * found > len(long) + len(short)


def _words(pool: Pool) -> set[str]:
    return set(re.findall(r"\w+", unicodedata.normalize("NFC", pool.prompt_text).casefold()))


def _response_texts(pool: Pool) -> tuple[set[str], set[str]]:
    """The distinct long responses, and the distinct short ones."""
    texts = {response.strip() for response in pool.responses or ()}
    long = {text for text in texts if len(text) >= _TELLING_LENGTH}
    return long, texts - long


def _digest(*parts: str) -> str:
    content = "\0".join(parts).encode(errors="surrogatepass")
    return hashlib.blake2b(content, digest_size=8, person=b"response").hexdigest()


def warn_shared_prompts(
    trained: Iterable[Pool] | Iterable[str],
    evaluated: Sequence[Pool],
    *,
    role: str = "the training data",
) -> int:
    """Warn if evaluation queries were also used in training.

    Args:
        trained: The training pools, or the digests of them that a run stores.
        evaluated: The pools that are to be evaluated.
        role: What the warning calls the training pools.

    Returns:
        The number of evaluated pools whose prompt was seen, ignoring letter case and spacing, or
        whose responses were seen under a reworded prompt.
    """
    seen = _digests(trained)
    shared = [Pool(pool.id, source=pool.source) for pool in evaluated if _is_seen(seen, pool)]
    warn_seen(shared, len(evaluated), role)
    return len(shared)


def _digests(trained: Iterable[Pool] | Iterable[str]) -> set[str]:
    items: Sequence[Any] = trained if isinstance(trained, Sequence) else list(trained)
    seen = {item for item in items if isinstance(item, str)}
    pools = [item for item in items if isinstance(item, Pool)] if seen else items
    return seen | prompt_digests(pools) | response_digests(pools)


def without_shared_queries(
    trained: Iterable[Pool] | Iterable[str], validation: Sequence[Pool]
) -> Sequence[Pool]:
    """Return the validation pools that are not in the training data, and log how many were.

    Args:
        trained: The training pools, or the digests of them that a run stores.
        validation: The pools that are to choose a checkpoint.

    Raises:
        InputError: If none is left.
    """
    seen = _digests(trained)
    shared = [_is_seen(seen, pool) for pool in validation]
    return _without(validation, shared, "validation queries are also in the training data")


def without_seen_queries(pools: Sequence[Pool], verifiers: Collection[str]) -> Sequence[Pool]:
    """Return the pools on which none of these verifiers was trained, and log how many others.

    It goes by the notes that a run leaves as it scores. A query is left out for all the verifiers,
    so that they are compared on the same queries.

    Raises:
        InputError: If none is left.
    """
    seen_by = [
        [name for name in verifiers if score_note(pool, name).seen_in == "training"]
        for pool in pools
    ]
    names = ", ".join(dict.fromkeys(name for names in seen_by for name in names))
    shared = list(map(bool, seen_by))
    return _without(pools, shared, f"queries are also in the training data of {names}")


def _without(pools: Sequence[Pool], shared: list[bool], fact: str) -> Sequence[Pool]:
    if not any(shared):
        return pools
    first = pools[shared.index(True)].origin
    if all(shared):
        raise InputError(
            f"All {len(pools):,} {fact}, such as {first}, so any accuracy would be optimistic. "
            "Give other queries, or pass --keep-shared-queries to use these."
        )
    log.warning(
        "Warning: %s of %s %s, so they are left out. The first is %s. To use them all the same, "
        "pass --keep-shared-queries.",
        f"{sum(shared):,}",
        f"{len(pools):,}",
        fact,
        first,
    )
    kept = selected(pools, [at for at, is_shared in enumerate(shared) if not is_shared])
    return list(kept) if isinstance(pools, list) else kept


def warn_seen(shared: Sequence[Pool], total: int, role: str) -> None:
    """Warn that these of `total` evaluation queries are in the data that `role` names."""
    message = (
        f"Warning: {{count}} of {{queries}} evaluation queries are also in {role}, "
        "so accuracy on them is optimistic. The first is {first}."
    )
    tally([Tally(message, len(shared), first=shared[0].origin if shared else "")], total)
