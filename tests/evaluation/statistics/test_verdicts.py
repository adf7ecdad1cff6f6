import numpy as np
import pytest

from rocjax import Pool, evaluate, theory
from rocjax.evaluation.paper import claims
from rocjax.evaluation.statistics.verdicts import judge, theory_verdict
from rocjax.support.intervals import Interval


def measured(queries, seed=0, budgets=(2,)):
    rng = np.random.default_rng(seed)
    labels = (rng.random((queries, 16)) < 0.4).astype(int)
    scores = labels + rng.normal(size=labels.shape)
    pools = [Pool(str(q), labels=labels[q], scores={"v": scores[q]}) for q in range(queries)]
    return evaluate(pools, budgets=budgets).statistics


def test_as_many_queries_as_an_open_verdict_asks_for_do_tell():
    few = theory_verdict(measured(60), "bon")
    assert few.outcome == "cannot be told" and "on 60 queries" in str(few)
    assert f"about {few.queries_needed:,} queries would tell" in str(few)
    assert theory_verdict(measured(few.queries_needed, seed=1), "bon").outcome == "holds"
    assert theory_verdict(measured(few.queries_needed // 4, seed=1), "bon").outcome != "holds"


def test_the_paper_s_further_budgets_do_not_change_the_verdict():
    report, paper = measured(40, budgets=[1, 2, 4]), measured(40, budgets=[1, 2, 3, 4, 6, 25])
    for method in ("bon", "rs"):
        assert theory_verdict(report, method) == theory_verdict(paper, method)


@pytest.mark.parametrize(
    ("low", "high", "cases", "outcome"),
    [
        (-0.01, 0.01, 10, "holds"),
        (0.03, 0.05, 10, "fails"),
        (-0.01, 0.03, 10, "cannot be told"),
        (0, 0, 9, "cannot be told"),
    ],
)
def test_a_verdict_needs_a_whole_interval_on_one_side(result, low, high, cases, outcome):
    intervals = [Interval(0, 0, 0), Interval((low + high) / 2, low, high)]
    assert judge(result.statistics, intervals, "", "", -0.02, 0.02, cases).outcome == outcome


def test_the_clearest_loss_decides_how_many_queries_would_tell(result):
    def needed(*means):
        intervals = [Interval(mean, mean - 0.05, mean + 0.05) for mean in means]
        return judge(result.statistics, intervals, "", "", 0, cases=10).queries_needed

    assert needed(-0.04, -0.01, 0.0001) == needed(-0.04) < needed(-0.01)
    assert needed(0.04, 0.01) == needed(0.01)


def test_a_claim_on_concave_curves_says_to_how_many_it_applied():
    concave, other = (theory.roc_curve([3, 2, 1], y) for y in ([1, 0, 0], [0, 1, 0]))
    found = claims.on_concave([concave, other, other], claims._bon_falls, "falls")
    assert str(found) == "holds where it applies, which is on 1 of 3 curves"
    assert claims.on_concave([other], claims._bon_falls, "falls").outcome == "cannot be told"
