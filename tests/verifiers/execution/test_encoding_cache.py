"""Large pools train as small ones do, from encodings that are mapped and kept."""

import copy
import shutil
from typing import Any, NamedTuple

import numpy as np
import pytest

import rocjax
from rocjax.pools.lazy import LazyList
from rocjax.pools.views import mapped
from rocjax.verifiers.execution.encoding import encode_pools

NGRAM = rocjax.Config(model="ngram", objective="bon:4", steps=4, buckets=512)


class Item(NamedTuple):
    ids: Any
    grid: Any
    count: int
    flag: bool


def item(text):
    ids = np.frombuffer(text.encode(), np.uint8)
    grid = np.ones((len(text) % 3, 2, 3), np.float32) if len(text) % 2 else None
    return Item(ids, grid, len(text), "1" in text)


ENCODERS = {
    "tuples": lambda texts: list(map(item, texts)),
    "arrays": lambda texts: [item(text).ids for text in texts],
    "rows": lambda texts: np.array([[len(text), 0.5] for text in texts]),
    "other": lambda texts: [{"text": text} for text in texts],
}


@pytest.mark.parametrize("kind", ENCODERS)
def test_a_users_items_come_back_as_they_were_and_are_not_kept(small_shards, cache, sums, kind):
    class Own(rocjax.Verifier):
        def encode(self, pool):
            return ENCODERS[kind](pool.responses)

        def encoding_key(self):
            return "own"

    for pool, own in zip(sums, encode_pools(Own(), sums), strict=True):
        assert isinstance(own.items, LazyList) == (kind in ("tuples", "arrays"))
        np.testing.assert_equal(list(own.items), list(ENCODERS[kind](pool.responses)))
        assert repr(own.items[0]) == repr(ENCODERS[kind](pool.responses)[0])
    assert not cache.exists() or list(cache.iterdir()) == []


@pytest.mark.parametrize("model", ["ngram", "tiny"])
def test_mapped_training_gives_the_same_scores(cache, sums, tmp_path, monkeypatch, model):
    config = NGRAM if model == "ngram" else rocjax.Config(model="tiny", objective="bce", steps=2)
    expected = rocjax.train(sums, tmp_path / "a", config).score_pools(sums[:3])
    monkeypatch.setattr("rocjax.pools.text_store.SHARD_TEXT", 2000)
    lazy = mapped(lambda pool: pool.take(range(len(pool))), sums)
    for name, pools in (("b", rocjax.open_pools(sums)), ("c", lazy)):
        found = rocjax.train(pools, tmp_path / name, config).score_pools(sums[:3])
        np.testing.assert_array_equal(found, expected)
    assert list(cache.glob("encodings-*.arrow"))


def test_encodings_are_found_again_by_content(small_shards, cache, sums, encoded):
    from rocjax.verifiers.ngram.model import NgramVerifier

    model, changed = NgramVerifier(512, hidden=0, heads=1), sums[5].take([1, 0])
    first = encode_pools(model, sums)
    encoded.clear()
    again = encode_pools(model, [*sums[:5:-1], changed])
    assert encoded[1:] == [changed.id]  # after one response, which shows the type of an item
    np.testing.assert_equal(list(again[0].items), list(first[-1].items))
    encoded.clear()
    encode_pools(NgramVerifier(1024, hidden=0, heads=1), sums)
    assert len(encoded) == 1 + len(sums)
    shutil.rmtree(cache)
    np.testing.assert_equal(first[0].items[0], model.encode(sums[0])[0])


@pytest.mark.parametrize("place", [0.0, 0.02, 0.5, 0.9, 0.999])
def test_one_changed_bit_changes_no_text_and_no_encoding(small_shards, cache, sums, place):
    from rocjax.verifiers.ngram.model import NgramVerifier

    def read():
        pools = rocjax.open_pools(sums)
        encoded = encode_pools(NgramVerifier(512, hidden=0, heads=1), pools)
        return copy.deepcopy([[list(own.pool.responses), list(own.items)] for own in encoded])

    expected = read()
    whole = {file: file.read_bytes() for file in cache.iterdir()}
    assert {file.name.partition("-")[0] for file in whole} == {"text", "encodings"}
    for file, data in whole.items():
        damaged = bytearray(data)
        damaged[int(place * len(data))] ^= 1
        file.write_bytes(damaged)
    np.testing.assert_equal(read(), expected)
    assert {file: file.read_bytes() for file in cache.iterdir()} == whole
    assert not any(file.stat().st_mode & 0o077 for file in whole)
