import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rocjax
from rocjax.pools import arithmetic_pools
from rocjax.verifiers.ngram import features, model
from rocjax.verifiers.ngram.facts import QuestionFacts, number_facts
from rocjax.verifiers.ngram.numbers import Givens, follow


def tokens(text):
    return features._TOKEN.findall(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 + 3 * 4 = 14", [(14, True)]),
        ("2 + 3 * 4 = 20", [(20, False)]),
        ("(2 + 3) x 4 = 20.", [(20, True)]),
        ("8 - 3 - 2 = 3 and 8 / 4 / 2 = 1", [(3, True), (1, True)]),
        ("20 crates * 50 pounds/crate = $1,000.", [(1000, True)]),
        ("2 * 3 + 4 = 6 + 4 = 10", [(10, True)]),
        ("3 - 5 = -2. next, -2 * 4 = -8", [(-2, True), (-8, True)]),
        ("10 / 3 = 3.33", [(3.33, True)]),
        ("2 / 3 = 0.66, 2 / 3 = 0.67, 2 / 3 = 0.65", [(0.66, True), (0.67, True), (0.65, False)]),
        ("0.1 + 0.1 = 0.21", [(0.21, False)]),
        ("20% * 50 = 10. 20 * 50 = 10. 1 / 5 = 20%", [(10, True), (10, False), (20, True)]),
        ("1 / 0 = 5", [(5, False)]),
        ("x = 4, and ) + ( = 2", []),
    ],
)
def test_equations_are_read_and_checked(text, expected):
    equations = follow(tokens(text), Givens([])).equations
    assert [(equation.result, equation.holds) for equation in equations] == expected


def test_facts_notice_an_unused_number_and_a_dead_end():
    prompt = "ann has 3 bags of 4 nuts, eats 2 and loses 25%. how many are left?"
    question = QuestionFacts(prompt, tokens(prompt))

    def facts(response):
        return set(number_facts(question, follow(tokens(response), question.givens)))

    sound = facts("3 * 4 = 12. 12 - 2 = 10. 10 * 0.75 = 7.5")
    assert {"not behind 0 True", "dead ends 0 True"} <= sound
    astray = facts("3 * 4 = 12. 12 - 2 = 10. 12 * 0.75 = 9")
    assert {"not used 0 True", "not behind 1 True", "dead ends 1 True"} <= astray


def test_a_number_given_twice_is_also_known_as_a_percentage():
    givens = Givens(tokens("20 apples, and 20% are red"))
    assert givens.all == {givens.by_form[20]} == {givens.by_form[0.2]}


texts = st.lists(
    st.sampled_from([*"0179 .,+-*/()=%x\n", "half", "é", "²", "٣", "\ud800", "9" * 400]),
    max_size=30,
).map("".join)


@given(texts, st.lists(texts, min_size=1, max_size=4))
def test_any_text_has_features_that_do_not_depend_on_its_neighbours(prompt, responses):
    together, counts = features.hashed_features(prompt, responses, 4096)
    alone = [features.hashed_features(prompt, [response], 4096)[0] for response in responses]
    assert list(counts) == list(map(len, alone)) and counts.min() > 0
    np.testing.assert_array_equal(together, np.concatenate(alone))
    assert together.min() > 0 and together.max() < 4096


def test_a_score_is_the_sum_of_its_features_weights_in_any_micro_batch(monkeypatch):
    monkeypatch.setattr(model, "_MAX_BLOCKS", 16)
    pools = [
        *arithmetic_pools(3, 4),
        rocjax.Pool("long", "", responses=["a1 = b " * 9 + " ".join(map(chr, range(1000, 2000)))]),
    ]
    verifier = model.NgramVerifier(4096, hidden=0, heads=1)
    table = np.random.default_rng(0).normal(size=(4096, 1)).astype(np.float32)
    verifier.table[...] = table
    weights = table[:, 0] * features.bucket_values(4096)
    expected = [
        weights[features.hashed_features(pool.prompt, [text], 4096)[0]].sum()
        for pool in pools
        for text in pool.responses
    ]
    found = np.full(len(expected), np.nan)
    for inputs, index in verifier.collate([verifier.encode(pool) for pool in pools]):
        found[index[index >= 0]] = verifier(inputs)[index >= 0, 0]
    np.testing.assert_allclose(found, expected, atol=1e-4)
