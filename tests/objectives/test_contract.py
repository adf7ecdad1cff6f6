"""What every objective promises, whatever it computes."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_expit, softmax
from scipy.stats import entropy
from sklearn.metrics import log_loss

from rocjax import objectives
from rocjax.objectives import Budget

OBJECTIVES = {
    **{text: Budget.parse(text).smooth_accuracy for text in ("bon:4", "bon:2-8", "rs:3", "rs:2-4")},
    "distinct": functools.partial(Budget.parse("bon:2-8").smooth_accuracy, replace=False),
    "crs:2/5": Budget.parse("crs:2/5").smooth_accuracy,
    "capped": lambda *pool, **mask: objectives.smooth_capped_rs(*pool, 0.5, 5, **mask)[0],
    "weighted": functools.partial(objectives.smooth_weighted_accuracy, weight=lambda u: 1 - u),
    "bce": objectives.bce_loss,
    "bt": objectives.bradley_terry_loss,
    "softmax": objectives.softmax_loss,
    "pauc": objectives.partial_auc_loss,
    "softmax-mass": objectives.softmax_mass_loss,
    "lambdarank": functools.partial(objectives.lambdarank_loss, n=4),
}
RANKING_LOSSES = ("bt", "softmax", "pauc", "softmax-mass", "lambdarank")
SCORES = np.array([0.9, 0.7, 0.7, 0.4, 0.1, -1.0], np.float32)
LABELS = np.array([0, 1, 0, 1, 0, 1], np.float32)
ALL = np.ones(6, bool)


@functools.cache
def compiled(name):
    return jax.jit(jax.value_and_grad(lambda s, y, w: OBJECTIVES[name](s, y, where=w)))


@pytest.mark.parametrize("name", OBJECTIVES)
class TestContract:
    @pytest.mark.parametrize("junk", [np.nan, np.inf, -1e38, 0.5])
    def test_a_masked_entry_changes_nothing(self, name, junk):
        where = np.array([1, 1, 0, 1, 1, 0], bool)
        padded = [np.where(where, column, np.float32(junk)) for column in (SCORES, LABELS)]
        value, gradient = compiled(name)(*padded, where)
        expected, slopes = compiled(name)(SCORES[where], LABELS[where], where[where])
        assert value == pytest.approx(float(expected), abs=1e-5)
        np.testing.assert_allclose(gradient[where], slopes, atol=1e-5)
        assert not gradient[~where].any()

    def test_batch_axes_and_vmap_give_one_value_a_pool(self, name):
        orders = np.random.default_rng(0).permuted(np.tile(np.arange(6), (2, 3, 1)), axis=-1)
        expected = np.full((2, 3), compiled(name)(SCORES, LABELS, ALL)[0])
        function = OBJECTIVES[name]
        both = jax.jit(lambda *pools: (function(*pools), jax.vmap(function)(*pools)))
        for result in both(SCORES[orders], LABELS[orders]):
            np.testing.assert_allclose(result, expected, atol=1e-5, strict=True)

    @pytest.mark.parametrize("scale", [0, 1e-30, 1e6, 1e37])
    def test_extreme_scores_have_finite_gradients(self, name, scale):
        value, gradient = compiled(name)(SCORES * np.float32(scale), LABELS, ALL)
        assert np.isfinite(value) and np.isfinite(gradient).all()

    def test_equal_scores_are_told_apart(self, name):
        gradient = compiled(name)(0 * SCORES, LABELS, ALL)[1]
        direction = -1 if name in ("bce", *RANKING_LOSSES) else 1
        assert (direction * gradient * (2 * LABELS - 1) > 1e-3).all()

    @pytest.mark.parametrize("label", [0, 1])
    def test_one_class_has_nothing_to_rank(self, name, label):
        value, gradient = compiled(name)(SCORES, np.full_like(LABELS, label), ALL)
        assert gradient.any() == (name == "bce")
        if name != "bce":
            assert value == (0 if name in RANKING_LOSSES else label)

    def test_an_empty_pool_is_zero(self, name):
        value, gradient = compiled(name)(SCORES * np.nan, LABELS, ~ALL)
        assert value == 0 and (gradient == 0).all()

    @pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
    def test_bad_values_do_not_pass_for_a_result(self, name, bad):
        scores = np.append(SCORES[:-1], np.float32(bad))
        assert np.isnan(compiled(name)(scores, LABELS, ALL)[0])
        labels = LABELS + np.float32(bad) if name == "weighted" else 2 * LABELS - 1
        assert np.isnan(compiled(name)(SCORES, labels, ALL)[0])

    def test_bfloat16_is_computed_in_float32(self, name):
        short = jnp.asarray(SCORES, jnp.bfloat16)
        value = jax.jit(OBJECTIVES[name])(short, LABELS)
        assert value.dtype == jnp.float32
        np.testing.assert_allclose(value, compiled(name)(np.float32(short), LABELS, ALL)[0], 1e-5)

    def test_shapes_must_agree(self, name):
        with pytest.raises(ValueError, match=r"(labels|rewards) have shape"):
            OBJECTIVES[name](SCORES, LABELS[:1])


def test_baselines_have_their_textbook_values():
    rng = np.random.default_rng(0)
    scores, labels = rng.standard_normal(700), np.arange(700) < 200
    pairs = -log_expit(scores[labels][:, None] - np.sort(scores[~labels]))
    expected = {
        "bce": log_loss(labels, np.exp(log_expit(scores))),
        "bt": pairs.mean(),
        "pauc": pairs[:, -50:].mean(),
        "softmax": entropy(labels / 200, softmax(scores)),
        "softmax-mass": -np.log(softmax(scores)[labels].sum()),
    }
    for name, value in expected.items():
        assert OBJECTIVES[name](scores, labels) == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("scores", [SCORES, SCORES.round(), 0 * SCORES, np.arange(6.0)])
def test_lambdarank_weighs_a_pair_by_what_swapping_it_changes(scores):
    draws = np.array(list(itertools.product(range(6), repeat=4)))
    of_rank = np.bincount(draws.min(1)) / len(draws)
    orders = [list(o) for o in itertools.permutations(range(6))]
    orders = [order for order in orders if (np.diff(scores[order]) <= 0).all()]
    changes = np.zeros((6, 6))
    for order in orders:
        own = of_rank[np.argsort(order)]
        changes += np.abs(own[:, None] - own) * np.outer(LABELS, 1 - LABELS) / len(orders)
    margins = scores[:, None] - scores
    pulls = changes * np.exp(log_expit(-margins)) / 6
    value, gradient = compiled("lambdarank")(np.float32(scores), LABELS, ALL)
    assert value == pytest.approx(-(changes * log_expit(margins)).sum() / 6, rel=1e-5)
    np.testing.assert_allclose(gradient, pulls.sum(0) - pulls.sum(1), atol=1e-6)


def test_budget_and_temperature_may_be_traced():
    for function in (objectives.smooth_bon_accuracy, objectives.smooth_rs_accuracy):
        traced = jax.jit(function)(SCORES, LABELS, 3, temperature=0.1)
        np.testing.assert_allclose(traced, function(SCORES, LABELS, 3, temperature=0.1), 1e-5)


@pytest.mark.parametrize(
    "text", ["bon", "bon:0", "bon:2.5", "bon:8-2", "rs:0.5", "rs:4/25", "crs:4", "crs:30/25"]
)
def test_a_bad_budget_is_refused(text):
    with pytest.raises(ValueError):
        Budget.parse(text)


@pytest.mark.parametrize(("n", "temperature"), [(0, 1), (1.5, 1), (2, 0), (2, np.nan), ([2], 1)])
def test_bad_arguments_are_refused(n, temperature):
    with pytest.raises(ValueError, match="must be"):
        objectives.smooth_bon_accuracy(SCORES, LABELS, n, temperature=temperature)
