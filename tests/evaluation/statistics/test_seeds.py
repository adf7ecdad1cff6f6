import json

import numpy as np
import pytest

from rocjax import Pool, evaluate, theory
from rocjax.evaluation import Evaluation, paired_seeds_interval
from rocjax.evaluation.report.summary import answers
from rocjax.evaluation.report.tables import paper_tables

ROWS = {"a": "a?", "b": "b?"}


def seeded_pools(strengths, queries=150):
    """A score column for each strength with which a verifier sees the label."""
    rng = np.random.default_rng(0)
    labels = (rng.random((queries, 8)) < 0.4).astype(int)
    scores = {name: s * labels + rng.normal(size=labels.shape) for name, s in strengths.items()}
    return [
        Pool(str(q), labels=labels[q], scores={name: s[q] for name, s in scores.items()})
        for q in range(queries)
    ]


@pytest.fixture(scope="module")
def lucky():
    """One lucky seed gives `a` its lead."""
    strengths = {"a2": 4, "a1": 0.5, "a0": 0.6, "b0": 0.5, "b1": 0.5, "b2": 0.5, "c": -1}
    return evaluate(seeded_pools(strengths), budgets=[1, 2, 4], seeds_of=ROWS)


def test_a_lead_that_one_seed_makes_is_not_significant(lucky):
    stats, pools = lucky.statistics, lucky.pools
    labels = [pool.labels for pool in pools]
    a, b = (
        [
            theory.rank([p.scores[f"{row}{s}"] for p in pools], labels).bon(4, replace=False)
            for s in range(3)
        ]
        for row in "ab"
    )
    gap = stats.gap("a", "b", 4)
    assert (gap.difference, gap.low, gap.high) == pytest.approx(paired_seeds_interval(a, b))
    assert paired_seeds_interval([np.mean(a, 0)], [np.mean(b, 0)]).low > 0.05
    assert gap.low < 0 and not gap.significant and gap.p_adjusted is None
    assert stats.gap("b", "c", 4).significant and stats.gap("a2", "b0", 4).significant
    assert "b" in stats.compared.best[-1].not_told_apart
    assert "count queries and seeds. The other rows' do not" in stats.seeds_note


def test_the_report_makes_nothing_of_a_lucky_seed(lucky):
    assert "textbf" not in paper_tables(lucky.statistics)["bon"].latex()
    assert "Best-of-N with a0 and" in answers(lucky.statistics)["RS against BoN"][0]
    clear = evaluate(lucky.pools, ["a2", "b0"], budgets=[4], rules=False)
    assert paper_tables(clear.statistics)["bon"].latex().count("textbf") == 1


def test_every_figure_of_a_row_is_the_mean_of_its_runs(lucky):
    def figures(row):
        errors = [found.unbiased.error for method in row.held_out.values() for found in method]
        curves = [point.accuracy for point in (*row.bon, *row.rs, *row.capped_rs)]
        return [*errors, *curves, row.auroc.mean, row.limit.from_top_1.accuracy]

    stats = lucky.statistics
    runs = [figures(stats.row(run)) for run in stats.row("a").runs]
    assert figures(stats.row("a")) == pytest.approx(np.mean(runs, axis=0))
    assert figures(stats.row("c")) == figures(stats.verifiers["c"])


def test_rows_are_read_back(lucky):
    metrics = json.loads(json.dumps(lucky.metrics))
    assert Evaluation([], metrics).statistics == lucky.statistics


def test_a_row_of_one_run_has_that_run_s_numbers_and_says_so():
    pools = seeded_pools({"a0": 1, "b": 0.5}, queries=30)
    stats = evaluate(pools, budgets=[4], seeds_of={"a": "a0", "b": "b"}).statistics
    assert stats.row("a") == stats.row("a0")
    assert stats.gap("a", "b", 4).low == stats.gap("a0", "b", 4).low
    assert "do not count the variation between seeds" in stats.seeds_note
