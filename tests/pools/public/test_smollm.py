"""The shipped `smollm` and `smollm-10k` pools, against their provenance and plain arithmetic."""

import hashlib
import json
import re

import numpy as np
import pytest

from rocjax import load_pools
from rocjax.pools.public.prepare import SHIPPED


def provenance(name):
    return json.loads((SHIPPED / name / "provenance.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def parts():
    names = ("train", "val", "test", "large")
    return {name: load_pools(SHIPPED / "smollm" / f"smollm-{name}.jsonl.gz") for name in names}


@pytest.fixture(scope="module")
def pools(parts):
    return [pool for part in parts.values() for pool in part]


@pytest.fixture(scope="module")
def parts_10k():
    folder, names = SHIPPED / "smollm-10k", ("train", "val", "test")
    return {name: load_pools(folder / f"smollm-10k-{name}.jsonl.gz") for name in names}


@pytest.fixture(scope="module")
def pools_10k(parts_10k):
    return [pool for part in parts_10k.values() for pool in part]


def question(pool):
    """What is left of a question without its names and things."""
    return pool.extra["kind"], *re.findall(r"\d+", pool.prompt)


@pytest.mark.parametrize("name", ["smollm", "smollm-10k"])
def test_the_files_need_no_download_and_match_their_provenance(cli, mirror, tmp_path, name):
    status, printed = cli("data", name, "--out", tmp_path / "data")
    assert status == 0 and "SmolLM2-135M-Instruct" in printed
    paths = (tmp_path / "data").iterdir()
    found = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}
    assert found == {file: facts["sha256"] for file, facts in provenance(name)["files"].items()}
    assert not mirror.requests


def test_the_splits_are_complete_and_share_no_question(parts, pools):
    sizes = {name: (len(part), *{len(pool) for pool in part}) for name, part in parts.items()}
    assert sizes == {"train": (504, 64), "val": (168, 64), "test": (336, 64), "large": (8, 1000)}
    assert len(set(map(question, pools))) == len(pools)
    for name in ("train", "val", "test"):
        assert len({(pool.extra["kind"], pool.extra["level"]) for pool in parts[name]}) == 24


def test_the_larger_set_is_complete_and_repeats_no_question_of_either(parts_10k, pools_10k, pools):
    sizes = {name: (len(part), *{len(pool) for pool in part}) for name, part in parts_10k.items()}
    assert sizes == {"train": (10_039, 64), "val": (600, 64), "test": (2000, 64)}
    assert len(set(map(question, pools + pools_10k))) == len(pools) + len(pools_10k)


@pytest.mark.parametrize("fixture", ["pools", "pools_10k"])
def test_a_response_that_ends_in_a_result_is_labelled_by_it(request, fixture):
    pools = request.getfixturevalue(fixture)
    checked = [
        bool(label) == (int(result[1]) == int(pool.reference))
        for pool in pools
        for text, label in zip(pool.responses, pool.labels, strict=True)
        if (result := re.fullmatch(r"[-+*\d =]+, then [-+*\d ]+= (-?\d+)", text))
    ]
    assert all(checked) and len(checked) > 0.8 * sum(map(len, pools))


def test_each_response_has_its_tokens_and_log_probability(pools):
    limit = provenance("smollm")["settings"]["max_tokens"]
    for pool in pools:
        digits = [len(re.findall("[0-9]", text)) for text in pool.responses]  # a token each
        assert np.all(pool.tokens >= np.maximum(digits, 1)) and np.all(pool.tokens <= limit)
        assert np.all(pool.tokens[np.array(pool.extra["cut_off"])] == limit)
        assert np.all(pool.column("logprob") < 0)
