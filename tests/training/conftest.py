import pytest

import rocjax
from rocjax.pools import arithmetic_pools, two_cue_pools


@pytest.fixture(scope="session")
def cues():
    return two_cue_pools(60, 16)


@pytest.fixture(scope="session")
def sums():
    return arithmetic_pools(40, 8)


@pytest.fixture(scope="session")
def cue_file(cues, tmp_path_factory):
    path = tmp_path_factory.mktemp("pools") / "cues.jsonl"
    rocjax.save_pools(cues, path)
    return path


@pytest.fixture
def encoded(monkeypatch):
    """The id of each pool that `ngram` encodes, once for each time."""
    from rocjax.verifiers.ngram.model import NgramVerifier  # jax must load after configuration

    ids, encode = [], NgramVerifier.encode
    monkeypatch.setattr(NgramVerifier, "encode", lambda m, p: ids.append(p.id) or encode(m, p))
    return ids
