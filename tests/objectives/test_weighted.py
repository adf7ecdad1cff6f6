"""`smooth_weighted_accuracy` against the dedicated objectives, and against its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from rocjax import objectives, smooth_weighted_accuracy, theory

RNG = np.random.default_rng(0)
SCORES = RNG.standard_normal((40, 16)).astype(np.float32)
LABELS = (RNG.random(SCORES.shape) < 0.4).astype(np.float32)


def with_gradient(function, *arguments, **options):
    values, pull = jax.vjp(lambda scores: function(scores, *arguments, **options), SCORES)
    return values, pull(jnp.ones_like(values))[0]


def by_definition(scores, labels, cdf, temperature):
    """Sum over a fine grid of thresholds, in float64."""
    thresholds = np.linspace(
        scores.max() + 40 * temperature, scores.min() - 20 * temperature, 40_000
    )
    accepted = expit((np.float64(scores) - thresholds[:, None]) / temperature)
    added = np.diff(accepted, axis=0)
    return (added @ labels / added.sum(1)) @ np.diff(cdf(accepted.mean(1)))


@pytest.mark.parametrize("temperature", [1e-3, 0.1, 1, 30])
@pytest.mark.parametrize("n", [1, 2, 32, 5000])
def test_the_weight_of_bon_gives_its_accuracy_and_gradient(n, temperature):
    found = with_gradient(
        smooth_weighted_accuracy, LABELS, lambda u: n * (1 - u) ** (n - 1), temperature=temperature
    )
    expected = with_gradient(objectives.smooth_bon_accuracy, LABELS, n, temperature=temperature)
    np.testing.assert_allclose(found[0], expected[0], atol=2e-4)
    np.testing.assert_allclose(found[1], expected[1], atol=5e-4 / temperature)


@pytest.mark.parametrize("temperature", [1e-3, 0.1, 1])
@pytest.mark.parametrize("cost", [2, 4, 8, 100])
def test_the_weight_of_rs_gives_its_accuracy_and_gradient_despite_its_jump(cost, temperature):
    found = with_gradient(
        smooth_weighted_accuracy, LABELS, lambda u: u <= 1 / cost, temperature=temperature
    )
    expected = with_gradient(objectives.smooth_rs_accuracy, LABELS, cost, temperature=temperature)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-3)
    np.testing.assert_allclose(found[1], expected[1], atol=2e-3 / temperature)


@pytest.mark.parametrize("shape", [(0.5, 3.0), (2.0, 9.0), (6.0, 1.0)])
def test_a_beta_weight_has_the_defined_value_and_gradient_in_its_parameters(shape):
    rewards = 5 + 3 * RNG.standard_normal(16)

    def found(a, b):
        return smooth_weighted_accuracy(
            SCORES[0], rewards, lambda u: u ** (a - 1) * (1 - u) ** (b - 1), temperature=0.3
        )

    def expected(shape):
        return by_definition(SCORES[0], rewards, stats.beta(*shape).cdf, 0.3)

    value, slopes = jax.jit(jax.value_and_grad(found, (0, 1)))(*shape)
    differences = [(expected(shape + h) - expected(shape - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    assert value == pytest.approx(expected(shape), abs=1e-3)
    np.testing.assert_allclose(slopes, differences, atol=2e-3)


def test_a_constant_and_a_numpy_weight_work_under_jit():
    def accuracy(weight):
        return jax.jit(lambda scores: smooth_weighted_accuracy(scores, LABELS, weight))(SCORES)

    np.testing.assert_allclose(accuracy(lambda u: 1), LABELS.mean(-1), atol=1e-5)
    expected = objectives.smooth_bon_accuracy(SCORES, LABELS, 4)
    np.testing.assert_allclose(accuracy(lambda u: theory.bon_weight(u, 4)), expected, atol=2e-4)


@pytest.mark.parametrize("weight", [lambda u: u - 0.5, lambda u: 0 * u, lambda u: jnp.log(u - 1)])
def test_an_invalid_weight_is_refused_or_under_jit_gives_nan(weight):
    with pytest.raises(ValueError, match="weight must be finite and at least 0"):
        smooth_weighted_accuracy(SCORES, LABELS, weight)
    assert np.isnan(jax.jit(lambda s: smooth_weighted_accuracy(s, LABELS, weight))(SCORES)).all()


def test_a_weight_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="shape of u"):
        smooth_weighted_accuracy(SCORES, LABELS, lambda u: jnp.ones(16))
