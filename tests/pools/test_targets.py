"""A code for a failure among the rewards is refused, and a wide spread of real rewards is not."""

import numpy as np
import pytest

from rocjax.pools import Pool
from rocjax.pools.targets import Target, check_rewards
from rocjax.support.errors import InputError

RNG = np.random.default_rng(0)


def pools_of(*rewards):
    return [Pool(f"q{number}", rewards=values) for number, values in enumerate(rewards)]


@pytest.mark.parametrize("usual", [RNG.random(40), RNG.normal(size=40) * 1e-5, [0, 1], [3, 9, 7]])
@pytest.mark.parametrize(
    "codes", [[-1e9], [-9999] * 90, [1e9, -1e9], [-1e6, -1e30], [np.finfo(float).max]]
)
def test_an_outlier_is_named(usual, codes):
    with pytest.raises(InputError, match=r"query 'q1': rewards\[[12]\] is .*outlier"):
        check_rewards(pools_of(usual, [usual[0], *codes]), Target("rewards"))


@pytest.mark.parametrize(
    "rewards",
    [
        [0] * 99 + [1e6],
        [0, 0.1, 0, 100],
        (RNG.random(500) < 0.02) - 1e-6 * RNG.integers(100, size=500),
        RNG.lognormal(sigma=3, size=500),
        1e12 + 1e9 * RNG.normal(size=500),
        [7, 7],
    ],
)
def test_sparse_shaped_and_long_tailed_rewards_pass(rewards):
    assert check_rewards(pools_of(rewards), Target("rewards")) is None
