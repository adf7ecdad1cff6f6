"""From text to hash buckets."""

import functools
import re
import zlib
from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from rocjax.verifiers.ngram.facts import QuestionFacts, number_facts, operations, overlap_facts
from rocjax.verifiers.ngram.numbers import follow

_TOKEN = re.compile(
    r"[^\W0-9]+"
    r"|[0-9]{1,3}(?:,[0-9]{3}){1,9}(?![0-9])(?:\.[0-9]+)?"  # 1,250.5
    r"|[0-9]+(?:\.[0-9]+)?"
    r"|\S|\n"
)
BLOCK = 32  # a response's features are padded to whole blocks, which are summed side by side
_ENDING = 24  # characters

_ORDERS = {
    "facts": (1,),
    "words": (1, 2),  # tokens, with each number's role and shape in its place
    "skeleton": (2, 3, 4, 5),  # numbers' roles and symbols, without the words
    "copied": (2, 3),  # for each word and number, only whether the prompt has it
    "characters": (3,),  # of the response's end, where the answer is
    "missing": (1,),  # words of the prompt that the response lacks
    "novel": (1,),  # and the reverse
    "operations": (1,),
}
_FACT_SHARE = 16  # facts get one bucket in this many, so that no n-gram collides with one
_NGRAM_VALUE = 0.1


def bucket_values(buckets: int) -> NDArray[np.float32]:
    """A feature's value, by its bucket. Bucket 0 is padding.

    Adam moves all weights equally fast, so the many rare n-grams would memorise the training pools
    before the few facts had been weighed, were they worth as much.
    """
    values = np.full(buckets, _NGRAM_VALUE, np.float32)
    values[: 1 + buckets // _FACT_SHARE] = 1
    values[0] = 0
    return values


def feature_blocks(
    context: tuple[str, int], _: int, responses: Sequence[str]
) -> list[NDArray[np.int32]]:
    """Return `[blocks, 32]` buckets for each response, padded with bucket 0, of value 0.

    `context` is the prompt and the number of buckets. Workers call this, so it needs no JAX.
    """
    features, counts = hashed_features(context[0], responses, context[1])
    blocks = -(-counts // BLOCK)
    padded = np.zeros((blocks.sum(), BLOCK), np.int32)
    padding = blocks * BLOCK - counts
    places = np.arange(len(features)) + np.repeat(np.cumsum(padding) - padding, counts)
    padded.reshape(-1)[places] = features
    return np.split(padded, np.cumsum(blocks)[:-1])


def hashed_features(
    prompt: str, responses: Sequence[str], buckets: int
) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
    """Return the buckets of all responses end to end, and how many each has. None comes twice."""
    question = QuestionFacts(prompt.lower(), _TOKEN.findall(prompt.lower()))
    tokens_of = functools.cache(_TOKEN.findall)
    streams = [_streams(question, response, tokens_of) for response in responses]
    for_facts, keys = buckets // _FACT_SHARE, []
    hashed = functools.cache(_hash)  # freed with the responses, as `tokens_of` is
    for name, orders in _ORDERS.items():
        parts = [stream[name] for stream in streams]
        tokens = np.fromiter(map(hashed, chain.from_iterable(parts)), np.uint64)
        owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        first, count = (
            (1, for_facts) if name == "facts" else (1 + for_facts, buckets - for_facts - 1)
        )
        grams = np.full(len(tokens) + 1, _hash(name), np.uint64)
        for n in range(1, max(orders) + 1):
            grams = (grams[:-1] ^ tokens[n - 1 :]) * np.uint64(0x9E3779B97F4A7C15)
            grams ^= grams >> np.uint64(32)
            if n in orders:
                last = owners[n - 1 :]
                places = last * buckets + first + (grams % np.uint64(count)).astype(np.int64)
                keys.append(places[owners[: len(grams)] == last])
    ordered = np.sort(np.concatenate(keys))
    owner, bucket = np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], buckets)
    return bucket.astype(np.int32), np.bincount(owner, minlength=len(responses))


def _streams(
    question: QuestionFacts, response: str, tokens_of: Callable[[str], list[str]]
) -> dict[str, Sequence[str]]:
    text = response.lower()
    # No token holds a space, and words recur, so this is much faster than one search.
    tokens = list(chain.from_iterable(map(tokens_of, text.split(" "))))
    working = follow(tokens, question.givens)
    vocabulary, known = set(tokens), question.vocabulary
    missing = question.words - vocabulary
    novel = {token for token in vocabulary - known if token.isalpha()}
    facts = chain(
        overlap_facts(question, text, tokens, missing, novel), number_facts(question, working)
    )
    marks = {t: "copied" if t in known else "own" if t.isalnum() else t for t in vocabulary}
    return {
        "facts": list(facts),
        "words": ["<start>", *working.tokens, "<end>"],
        "skeleton": ["<start>", *working.skeleton, "<end>"],
        "copied": ["<start>", *map(marks.__getitem__, tokens), "<end>"],
        "characters": ["<start>", *response[-_ENDING:], "<end>"],
        "missing": list(missing),
        "novel": list(novel),
        "operations": operations(question, working),
    }


def _hash(text: str) -> int:
    """The same in every process, which Python's own hash is not."""
    return zlib.crc32(text.encode("utf-8", "replace"))
