"""The smooth accuracies against their definition, computed by other means in float64."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import rocjax
from rocjax.objectives import Budget

pytestmark = pytest.mark.usefixtures("optimised")


def integral(scores, labels, n, temperature, below=np.inf, step=0.02):
    """∫ p d(Gⁿ) up to `below`, on a fine grid of thresholds around every score."""
    heights = (scores - scores.max()) / temperature
    below = (below - scores.max()) / temperature
    units = np.unique(np.round(heights)[:, None] + np.arange(-16, 26))
    grid = (units[:, None] + np.arange(0, 1, step)).ravel()
    grid = np.append(grid[grid < below], min(below, 50))
    cdfs = [expit(part[:, None] - heights) for part in np.array_split(grid, len(grid) // 500 + 1)]
    total = np.concatenate([cdf.mean(1) for cdf in cdfs])
    correct = np.concatenate([cdf @ labels / len(labels) for cdf in cdfs])
    return np.sum(np.diff(correct) / np.maximum(np.diff(total), 1e-15) * np.diff(total**n))


def rs(scores, labels, cost, temperature):
    heights = (scores - scores.max()) / temperature
    root = brentq(lambda t: expit(heights - t).mean() - 1 / cost, heights.min() - 40, 40)
    return np.average(labels, weights=expit(heights - root))


def capped(scores, labels, threshold, cap, temperature):
    accept = expit((scores - threshold) / temperature)
    cost = sum((1 - accept.mean()) ** i for i in range(cap))
    fallback = integral(scores, labels, cap, temperature, below=threshold)
    return np.array([cost * np.mean(accept * labels) + fallback, cost])


def draw(size, spread, offset=0.0, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.arange(size) % 3 == 0).astype(float)
    scores = offset + spread * (rng.standard_normal(size) + 0.3 * labels)
    return scores.astype(np.float32).astype(float), labels


def differences(function, scores, step=1e-4):
    shifts = step * np.eye(len(scores))
    return np.array([function(scores + d) - function(scores - d) for d in shifts]) / (2 * step)


@pytest.mark.parametrize("size", [5, 64, 4096])
@pytest.mark.parametrize(("spread", "offset"), [(0.01, 0), (1, 1e4), (8, -300), (60, 0)])
def test_values_match_the_definition(size, spread, offset):
    scores, labels = draw(size, spread, offset)
    step = 0.02 if size < 100 else 0.1 if spread < 60 else 0.5
    for n in (2, 32, 1024):
        expected = integral(scores, labels, n, 1.0, step=step)
        assert rocjax.smooth_bon_accuracy(scores, labels, n) == pytest.approx(expected, abs=2e-4)
        expected = rs(scores, labels, n, 1.0)
        assert rocjax.smooth_rs_accuracy(scores, labels, n) == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("spread", [0.3, 3, 60])
@pytest.mark.parametrize("cap", [1, 3, 200])
@pytest.mark.parametrize("level", [-30, 0, 2, 30])
def test_capped_values_match_the_definition(spread, cap, level):
    scores, labels = draw(64, spread)
    result = rocjax.smooth_capped_rs(scores, labels, level * spread, cap)
    expected = capped(scores, labels, level * spread, cap, 1.0)
    np.testing.assert_allclose(result, expected, atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("size", [5, 4096])
@pytest.mark.parametrize("form", ["plain", "tied", "outlier", "huge"])
def test_a_cold_verifier_is_the_exact_one(size, form):
    scores, labels = draw(size, 1e30 if form == "huge" else 1)
    if form == "tied":
        scores = np.round(2 * scores)
    if form == "outlier":
        scores[1] = 1e30
    cold = {"temperature": 1e-12}
    for n in (1, 2, 7, 1024, 10**6):
        smooth = rocjax.smooth_bon_accuracy(scores, labels, n, **cold)
        assert smooth == pytest.approx(rocjax.bon_accuracy(scores, labels, n), abs=2e-4)
        smooth = rocjax.smooth_rs_accuracy(scores, labels, n, **cold)
        assert smooth == pytest.approx(rocjax.rs_accuracy(scores, labels, n), abs=2e-4)
    for threshold in (-np.inf, 0.25, 1.75, np.inf):
        smooth = rocjax.smooth_capped_rs(scores, labels, threshold, 25, **cold)
        exact = rocjax.capped_rs(scores, labels, np.clip(threshold, -1e35, 1e35), 25)
        np.testing.assert_allclose(smooth, exact, atol=2e-4)


@pytest.mark.parametrize("spread", [1, 5, 40])
@pytest.mark.parametrize("n", [2, 16, 300])
def test_gradients_match_finite_differences_of_the_definition(spread, n):
    scores, labels = draw(12, spread, seed=1)
    level = np.sort(scores)[-2] + 0.3
    pairs = [
        (lambda s: rocjax.smooth_bon_accuracy(s, labels, n), lambda s: integral(s, labels, n, 1)),
        (lambda s: rocjax.smooth_rs_accuracy(s, labels, n), lambda s: rs(s, labels, n, 1)),
        (
            lambda s: sum(rocjax.smooth_capped_rs(s, labels, level, n)),
            lambda s: capped(s, labels, level, n, 1).sum(),
        ),
    ]
    for ours, definition in pairs:
        expected = differences(definition, scores)
        tolerance = 5e-3 * np.abs(expected).max() + 1e-5
        np.testing.assert_allclose(jax.grad(ours)(scores), expected, atol=tolerance)


def test_the_noisy_verifier_can_be_simulated():
    scores, labels = draw(5, 1)
    rng = np.random.default_rng(0)
    picks = rng.integers(5, size=(400_000, 4))
    noisy = scores[picks] + 0.5 * rng.logistic(size=picks.shape)
    rows = np.arange(len(picks))

    best = labels[picks[rows, noisy.argmax(1)]].mean()
    assert rocjax.smooth_bon_accuracy(scores, labels, 4, temperature=0.5) == pytest.approx(
        best, abs=3e-3
    )
    passes = noisy >= 1
    chosen = np.where(passes.any(1), passes.argmax(1), noisy.argmax(1))
    draws = np.where(passes.any(1), passes.argmax(1) + 1, 4)
    result = rocjax.smooth_capped_rs(scores, labels, 1.0, 4, temperature=0.5)
    np.testing.assert_allclose(result, [labels[picks[rows, chosen]].mean(), draws.mean()], 6e-3)
    rates = rocjax.smooth_roc(scores, labels, 1.0, temperature=0.5)
    np.testing.assert_allclose(rates, [passes[labels[picks] == y].mean() for y in (0, 1)], 1e-2)


def test_one_threshold_meets_the_mean_cost_and_moves_with_the_scores():
    pools = [draw(6, 1, offset, seed) for seed, offset in enumerate([0, 1, -1])]
    scores, labels = map(np.array, zip(*pools, strict=True))

    def definition(flat):
        def mean(t):
            return np.mean(
                [capped(s, y, t, 9, 1) for s, y in zip(flat.reshape(3, 6), labels, strict=True)], 0
            )

        return mean(brentq(lambda t: mean(t)[1] - 3, -5, 5))[0]

    value, gradient = jax.value_and_grad(
        lambda s: Budget.parse("crs:3/9").smooth_accuracy(s, labels).mean()
    )(scores)
    assert value == pytest.approx(definition(scores.ravel()), abs=1e-4)
    np.testing.assert_allclose(gradient.ravel(), differences(definition, scores.ravel()), atol=1e-4)


@pytest.mark.parametrize("rule", ["bon", "rs"])
def test_a_range_is_the_mean_of_its_budgets(rule):
    scores, labels = draw(64, 2)
    single = integral if rule == "bon" else rs
    expected = np.mean([single(scores, labels, n, 1.0) for n in (2, 4, 8, 12)])
    value = Budget.parse(f"{rule}:2-12").smooth_accuracy(scores, labels)
    assert value == pytest.approx(expected, abs=2e-4)


def test_memory_is_linear_in_the_pool_size():
    def temporary_bytes(size):
        scores, labels = draw(size, 1)
        gradient = jax.jit(jax.grad(lambda s: rocjax.smooth_bon_accuracy(s, labels, 32)))
        return gradient.lower(scores).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(4096) < 10 * temporary_bytes(512)
