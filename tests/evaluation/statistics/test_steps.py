import dataclasses
import math
import statistics

import numpy as np
import pytest

from rocjax import InputError, Pool, evaluate, save_pools


def stepped_pools(queries=80, size=1, signal=2.0, seed=0):
    """As in ProcessBench, the steps after the first wrong one have no label."""
    rng, pools = np.random.default_rng(seed), []
    for query in range(queries):
        labels, scores = [], []
        for steps in rng.integers(2, 6, size).tolist():
            wrong = int(rng.integers(steps)) if rng.random() < 0.6 else steps
            labels.append([1 if i < wrong else 0 if i == wrong else None for i in range(steps)])
            logits = signal * np.where(np.arange(steps) < wrong, 1, -1) + 2 * rng.normal(size=steps)
            scores.append((1 / (1 + np.exp(-logits))).round(2).tolist())
            if rng.random() < 0.2:
                scores[-1][-1] = None
        pools.append(Pool(f"q{query}", step_labels=labels, step_scores={"prm": scores}))
    return pools


def f1_by_definition(pools, threshold):
    matches = {True: [], False: []}
    for pool in pools:
        for labels, scores in zip(pool.step_labels, pool.step_scores["prm"], strict=True):
            flagged = [i for i, s in enumerate(scores) if s is not None and s <= threshold]
            label = labels.index(0) if 0 in labels else -1
            matches[label >= 0].append((flagged[0] if flagged else -1) == label)
    return statistics.harmonic_mean([float(np.mean(hits)) for hits in matches.values()])


def first_error(pools, **options):
    return evaluate(pools, budgets=[1], **options).statistics.steps["prm"].first_error


def test_the_f1_is_that_of_its_definition_and_the_threshold_is_the_best():
    pools = stepped_pools()
    found = first_error(pools)
    assert found.fixed.f1 == pytest.approx(f1_by_definition(pools, 0.5))
    assert found.fixed.low < found.fixed.f1 < found.fixed.high
    best = max(f1_by_definition(pools, level / 100) for level in range(101))
    assert f1_by_definition(pools, found.cross_validated.threshold) == pytest.approx(best)
    given = first_error(pools, step_threshold=0.2).fixed
    assert given.f1 == pytest.approx(f1_by_definition(pools, 0.2))


def test_a_query_does_not_choose_its_own_threshold():
    # Only a threshold between its own two scores is right for both responses of a query.
    pools = [
        Pool(str(i), step_labels=[[0], [1]], step_scores={"prm": [[10 * i], [10 * i + 1]]})
        for i in range(2)
    ]
    found = first_error(pools)
    assert f1_by_definition(pools, found.cross_validated.threshold) == pytest.approx(2 / 3)
    assert found.cross_validated.f1 == pytest.approx(0.5) and found.fixed is None


def test_each_way_of_combining_is_a_verifier_and_a_stored_one_is_not_repeated():
    ways = {"min": min, "product": math.prod, "mean": np.mean, "last": lambda values: values[-1]}
    pools, plain = stepped_pools(10, size=6), []
    for pool in pools:
        known = [[s for s in values if s is not None] for values in pool.step_scores["prm"]]
        columns = {how: list(map(way, known)) for how, way in ways.items()}
        plain.append(
            Pool(pool.id, labels=[0 not in values for values in pool.step_labels], scores=columns)
        )
    stored = [a.with_scores("prm", b.scores["mean"]) for a, b in zip(pools, plain, strict=True)]
    found, expected = (evaluate(given, budgets=[3]).statistics for given in (stored, plain))
    assert list(found.verifiers) == ["prm", "prm (min)", "prm (product)", "prm (last)"]
    for how, name in found.steps["prm"].combined.items():
        assert found.curve(name, "bon") == expected.curve(how, "bon")


@pytest.mark.parametrize(
    ("scores", "ways"),
    [
        ([[-3.0, -2.0], [-4.0, -5.0], [None]], ["min", "mean", "last"]),
        ([[0.2] * 600, [0.1] * 600, [None]], ["min", "product", "mean", "last"]),
    ],
    ids=["logits have no product", "a tiny product does not vanish"],
)
def test_combined_scores_keep_their_order_and_an_unscored_response_is_last(scores, ways):
    pool = Pool("q", labels=[1, 0, 0], step_scores={"prm": scores})
    stats = evaluate([pool], budgets=[3]).statistics
    assert {name: stats.curve(name, "bon")[0].accuracy for name in stats.verifiers} == {
        f"prm ({how})": 1 for how in ways
    }
    assert stats.steps["prm"].unscored_responses == 1


def test_labels_that_do_not_tell_are_counted_and_other_steps_are_refused():
    pools = [dataclasses.replace(pool, labels=[1]) for pool in stepped_pools(8)]
    vague = Pool("v", labels=[0], step_labels=[[None, 0]], step_scores={"prm": [[0.9, 0.1]]})
    assert first_error([*pools, vague]).unknown == 1
    with pytest.raises(InputError, match="2 step labels"):
        first_error([*pools, dataclasses.replace(vague, step_scores={"prm": [[0.9]]})])


def test_one_response_for_each_query_gives_a_report_of_the_f1(cli, tmp_path):
    pools = [dataclasses.replace(pool, responses=[pool.id]) for pool in stepped_pools(30)]
    save_pools(pools, tmp_path / "pools.jsonl")
    status, said = cli("eval", tmp_path / "pools.jsonl", "--only", "prm", "--out", tmp_path / "out")
    assert status == 0 and "Bo1" not in said and "steps were cut off" in said
    for text in (said, (tmp_path / "out/tables/steps.tex").read_text()):
        assert f"{f1_by_definition(pools, 0.5):.3f}" in text
