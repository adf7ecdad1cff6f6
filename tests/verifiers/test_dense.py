import dataclasses

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import rocjax
from rocjax.pools import two_cue_pools

pytestmark = pytest.mark.usefixtures("optimised")


def test_linear_with_bce_is_logistic_regression_whatever_the_features_units(tmp_path):
    plain = two_cue_pools(32, 64)
    pools = [
        dataclasses.replace(pool, features=np.c_[pool.features * 1e-3 + 1e6, np.full(64, 0.1)])
        for pool in plain
    ]
    config = rocjax.Config(objective="bce", steps=300, eval_every=300, keep_shared_queries=True)
    verifier = rocjax.train(pools, tmp_path / "run", config, val=pools)
    rows, labels = np.vstack([p.features for p in plain]), np.hstack([p.labels for p in plain])
    expected = LogisticRegression(C=1e9, tol=1e-8).fit(rows, labels).decision_function(rows)
    np.testing.assert_allclose(np.hstack(verifier.score_pools(pools)), expected, atol=0.01)
    with pytest.raises(rocjax.InputError, match="has 8 features, but the verifier reads 9"):
        verifier.score_pools(plain)


def test_each_linear_verifier_wins_at_its_own_budget(tmp_path):
    pools, test = two_cue_pools(300, 128), two_cue_pools(300, 128, seed=1)
    accuracy = {}
    for n in (2, 64):
        config = rocjax.Config(objective=f"bon:{n}", eval_every=200)
        scores = rocjax.train(pools, tmp_path / str(n), config).score_pools(test)
        ranking = rocjax.theory.rank(scores, [pool.labels for pool in test])
        accuracy[n] = ranking.bon([2, 64], replace=False).mean(0)
    assert accuracy[2][0] > accuracy[64][0] + 0.05
    assert accuracy[64][1] > 0.9 > 0.4 > accuracy[2][1]
