import numpy as np
import pytest
from scipy import stats

from rocjax import InputError
from rocjax.evaluation import adjusted_p_values, exact_interval, mean_interval, paired_interval
from rocjax.support.intervals import paired_seeds_interval, seeds_interval


def coverage(interval, truth):
    return np.mean((interval.low <= truth) & (truth <= interval.high))


@pytest.mark.parametrize(("correct", "runs"), [(0, 1), (0, 10), (3, 10), (10, 10), (812, 1072)])
def test_exact_interval_is_clopper_pearson(correct, runs):
    expected = stats.binomtest(correct, runs).proportion_ci(0.9, "exact")
    assert exact_interval(correct, runs) == pytest.approx((correct / runs, *expected), abs=1e-9)


@pytest.mark.parametrize("queries", [10, 200])
def test_exact_interval_covers_one_run_of_unequal_queries(queries):
    rng = np.random.default_rng(0)
    correct = (rng.random((4000, queries)) < rng.beta(3, 1, (4000, queries))).sum(axis=1)
    assert 0.89 < coverage(exact_interval(correct, queries), 0.75) < 0.99


@pytest.mark.parametrize("queries", [15, 300])
@pytest.mark.parametrize("shape", [(2, 2), (0.9, 0.3)], ids=["even", "skewed"])
def test_bootstrap_covers_the_expected_accuracy(queries, shape):
    data_sets = np.random.default_rng(1).beta(*shape, (queries, 1500))
    assert coverage(mean_interval(data_sets), shape[0] / sum(shape)) == pytest.approx(
        0.95, abs=0.025
    )


def test_paired_interval_covers_and_gains_from_the_pairing():
    rng = np.random.default_rng(2)
    first = rng.uniform(0.2, 0.8, (100, 1500))
    second = first - rng.normal(0.01, 0.03, first.shape)
    paired, alone = paired_interval(first, second), mean_interval(first)
    assert coverage(paired, 0.01) == pytest.approx(0.95, abs=0.02)
    assert np.all(paired.high - paired.low < (alone.high - alone.low) / 3)


def test_one_query_bounds_nothing():
    assert mean_interval([0.4]) == (0.4, 0, 1)
    assert paired_interval([0.5], [0.25]) == (0.25, -1, 1)
    assert adjusted_p_values([[1.0, 0.0]])[0, 1] == 1


def test_the_best_of_22_equal_verifiers_is_rarely_significant():
    rng = np.random.default_rng(3)
    adjusted, naive = [], []
    for seed in range(150):
        values = (rng.random((60, 22)) < rng.uniform(0.2, 0.8, (60, 1))).astype(float)
        best, worst = values.mean(axis=0).argmax(), values.mean(axis=0).argmin()
        adjusted.append(adjusted_p_values(values, seed=seed).min() <= 0.05)
        naive.append(stats.ttest_rel(values[:, best], values[:, worst]).pvalue <= 0.05)
    assert np.mean(adjusted) < 0.09
    assert np.mean(naive) > 0.8


def test_a_single_pair_has_the_p_value_of_the_sign_flip_test():
    values = np.random.default_rng(4).random((12, 2)) + np.array([0.2, 0])
    expected = stats.permutation_test(
        (values[:, 0] - values[:, 1],), np.mean, permutation_type="samples", n_resamples=np.inf
    )
    assert adjusted_p_values(values)[0, 1] == pytest.approx(expected.pvalue, abs=0.025)


def test_rounding_is_no_difference():
    column = np.random.default_rng(5).random(500)
    assert adjusted_p_values(np.column_stack([column, column + 1e-15])).min() == 1


@pytest.mark.parametrize(
    "call",
    [
        lambda: mean_interval([]),
        lambda: mean_interval([0.1, np.nan]),
        lambda: mean_interval([0.1, 0.2], level=95),
        lambda: paired_interval([0.1, 0.2], [0.1]),
        lambda: exact_interval(3, 2),
    ],
)
def test_mistakes_are_refused(call):
    with pytest.raises(InputError):
        call()


@pytest.mark.parametrize("seeds", [2, 3, 10])
@pytest.mark.parametrize("by_seed", [0, 0.004, 0.03])
@pytest.mark.parametrize("by_query", [0, 0.1])
def test_the_interval_with_seeds_covers_new_seeds_on_new_queries(seeds, by_seed, by_query):
    rng, studies = np.random.default_rng(0), 1500
    lead = 0.05 + by_seed * rng.standard_normal((seeds, 1, studies))
    lead = lead + by_query * rng.standard_normal((100, studies))
    difficulty = rng.uniform(0.3, 0.6, (100, studies))
    noise = 0.1 * (rng.beta(0.5, 2, (2, seeds, 100, studies)) - 0.2)
    first, second = difficulty + lead + noise[0], difficulty + noise[1]
    interval = paired_seeds_interval(first, second)
    assert 0.935 < coverage(interval, 0.05) < (0.975 if seeds == 10 else 1)
    assert coverage(seeds_interval(first), 0.5) > 0.935
    if by_seed == 0.03:
        assert coverage(paired_interval(first.mean(0), second.mean(0)), 0.05) < 0.9


def test_the_interval_with_seeds_reduces_to_each_of_its_parts():
    queries, seeds = np.random.default_rng(0).random(50), np.array([0.50, 0.52, 0.57])
    assert seeds_interval([queries] * 3) == pytest.approx(mean_interval(queries))
    expected = stats.ttest_1samp(seeds, 0).confidence_interval()
    assert seeds_interval(np.outer(seeds, np.ones(50))) == pytest.approx((0.53, *expected))
    assert seeds_interval([queries]) == mean_interval(queries)
    assert paired_seeds_interval([queries], [queries**2]) == paired_interval(queries, queries**2)
    with pytest.raises(InputError, match=r"\[seeds, queries\]"):
        seeds_interval(queries)


@pytest.mark.parametrize("seeds", [(3, 3), (3, 1), (2, 5)])
@pytest.mark.parametrize("by_seed", [0.001, 0.03], ids=["small", "large"])
def test_a_difference_covers_if_the_seeds_of_its_sides_are_unrelated(seeds, by_seed):
    rng, studies = np.random.default_rng(0), 1500
    difficulty = rng.uniform(0.3, 0.6, (100, studies))
    # A side of one run is a given verifier, and not a draw from a recipe.
    first, second = (
        difficulty
        + 0.05 * rng.standard_normal((100, studies))
        + (count > 1) * by_seed * rng.standard_normal((count, 1, studies))
        + 0.02 * rng.standard_normal((count, 100, studies))
        for count in seeds
    )
    assert coverage(paired_seeds_interval(first, second), 0) > 0.94
