"""Training queries are recognised in evaluation data, also under a reworded prompt."""

import dataclasses

import numpy as np
import pytest

from rocjax.pools import Pool, warn_shared_prompts
from rocjax.pools.overlap import response_digests, without_shared_queries
from rocjax.support.errors import InputError


def sums(pairs):
    return [
        Pool(str(i), f"Add {a} and {b}.", responses=[f"It is {a + b + d}." for d in (0, 0, 1, 10)])
        for i, (a, b) in enumerate(pairs)
    ]


TRAINED = sums((a, 100 - a) for a in range(20))


@pytest.mark.parametrize(
    "reword",
    [
        lambda p: [{"role": "system", "content": "Be careful."}, {"role": "user", "content": p}],
        lambda p: f"{p} Think step by step, in at most 3 lines.",
        lambda p: f"Question: {p[:-1]}\nAnswer:",
        lambda p: p.replace("Add", "What is").replace("and", "plus"),
    ],
)
@pytest.mark.parametrize("rows", [[0, 1, 2, 3], [3, 0]])
def test_a_reworded_prompt_with_the_same_responses_is_a_leak(reword, rows):
    leaked = [dataclasses.replace(p.take(rows), prompt=reword(p.prompt)) for p in TRAINED[:7]]
    assert warn_shared_prompts(TRAINED, leaked) == 7
    assert warn_shared_prompts(response_digests(TRAINED), leaked) == 7


def test_other_questions_with_the_same_short_responses_are_no_leak():
    assert warn_shared_prompts(TRAINED, sums((a, 100 - a) for a in range(20, 50))) == 0
    rng = np.random.default_rng(0)
    choices = [
        Pool(str(i), " ".join(f"w{w}" for w in rng.zipf(1.3, 30)), responses=["A", "B"])
        for i in range(600)
    ]
    assert warn_shared_prompts(choices[:400], choices[400:]) == 0


def test_long_responses_are_recognised_under_any_prompt_but_one_stock_reply_is_not():
    refusal, proofs = "I cannot help with that. " * 9, [f"Step {i} holds. " * 20 for i in range(4)]
    trained = [Pool("a", "Prove it.", responses=[refusal, *proofs[:2]])]
    assert warn_shared_prompts(trained, [Pool("b", "Beweise es.", responses=proofs[:2])]) == 1
    assert warn_shared_prompts(trained, [Pool("c", "Other", responses=[refusal, *proofs[2:]])]) == 0


def test_the_digests_that_runs_store_never_change():
    assert sorted(response_digests([Pool("q", "Add 1 and 2.", responses=["3"])])) == [
        "1a96ffe355b52389",
        "8253a281a2d55efa",
        "f9dc87ae8c157be3",
    ]


def test_shared_queries_are_left_out_of_validation_and_counted(caplog):
    fresh = sums((a, 100 - a) for a in range(20, 25))
    assert without_shared_queries(TRAINED, [*TRAINED[:3], *fresh]) == fresh
    assert "3 of 8 validation queries are also in the training data" in caplog.text
    with pytest.raises(InputError, match=r"All 3 validation queries.*--keep-shared-queries"):
        without_shared_queries(TRAINED, TRAINED[:3])
