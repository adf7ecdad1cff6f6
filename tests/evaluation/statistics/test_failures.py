import dataclasses
import itertools
import json
from collections import Counter

import numpy as np
import pytest

from rocjax import InputError, Pool, evaluate, evaluation, load_pools


def accuracies(curve):
    return [point["accuracy"] for point in curve]


def test_a_wrong_pick_stands_beside_its_best_correct_rival():
    def pool(name, scores, labels=(0, 1, 1, 0)):
        responses, extra = ["x" * 10, "x" * 2, "x" * 4, "x" * 20], {"model": list("abbb")}
        return Pool(name, name, None, responses, list("7112"), labels, {"v": scores}, extra=extra)

    pools = [
        pool("narrow", [3, 2, 1, 0]),
        pool("right", [0, 3, 2, 1]),
        pool("wide", [9, 1, 2, 0]),
        pool("hopeless", [3, 2, 1, 0], labels=[0] * 4),
    ]
    result = evaluate(pools)
    found = result.failures()
    assert found.picks == [(2, 0, 2), (0, 0, 1)]
    assert {trait: contrast[:3] for trait, contrast in found.contrasts.items()} == {
        "share of the pool with its answer": (0.25, 0.5, 0.25),
        "length in characters": (10, 3, 15),
        "model is a": (1, 0, 0.5),
    }
    query, pick, rival = found.examples().cells()[0]
    assert (query.text, pick.text, rival.text) == ("wide", "x" * 10, "x" * 4)
    assert "length in characters" in str(found) and "<table" in found._repr_html_()
    with pytest.raises(InputError, match="Did you mean 'v'"):
        result.failures("vv")


def test_under_rewards_the_rival_has_the_highest_reward():
    pools = [Pool(name, rewards=[0.5, 0.7, 0.9], scores={"v": [1, 2, 0]}) for name in "ab"]
    assert evaluate(pools).failures("v").picks == [(0, 1, 2), (1, 1, 2)]


def test_shortcuts_and_the_vote_are_means_over_subsets(make_pools):
    rng, pools = np.random.default_rng(0), []
    for pool in make_pools(8, sizes=(5, 5)):
        responses = ["x" * n for n in rng.permutation(5) + 1]
        extra = {"logprob": rng.normal(size=5).tolist()}
        pools.append(dataclasses.replace(pool, responses=responses, extra=extra))
    metrics = evaluate(pools, ["good"], budgets=[3]).metrics

    def mean_pick(pick):
        draws = list(itertools.permutations(range(5), 3))
        return np.mean([pool.labels[pick(pool, draw)] for pool in pools for draw in draws])

    def vote(pool, draw):
        counts = Counter(pool.answers[i] for i in draw)
        return max(draw, key=lambda i: counts[pool.answers[i]])

    picks = {
        "shortest response": lambda pool, draw: min(draw, key=lambda i: len(pool.responses[i])),
        "highest logprob": lambda pool, draw: max(draw, key=pool.extra["logprob"].__getitem__),
    }
    for name, pick in picks.items():
        assert accuracies(metrics["shortcuts"][name]) == pytest.approx([mean_pick(pick)])
    assert accuracies(metrics["majority_vote"]) == pytest.approx([mean_pick(vote)], abs=0.03)


def test_a_field_is_ranked_without_the_labels_of_the_query_that_it_scores():
    """Each query's names are its own, so only its labels could tell which is right."""
    pools = [
        Pool(str(i), f"q{i // 2}", labels=[0, 0, 1, 1], scores={"v": [0, 1, 2, 3]})
        for i in range(40)
    ]
    pools = [
        dataclasses.replace(
            pool,
            extra={
                "private": [f"{pool.prompt} {label}" for label in pool.labels],
                "shared": ["weak", "weak", "weak", "strong"],
                "uuid": [f"{pool.id} {i}" for i in range(4)],
                "constant": ["same"] * 4,
                "gaps": [0.1, 0.2, 0.3, None if pool.id == "30" else 0.4],
            },
        )
        for pool in pools
    ]
    found = evaluate(pools, budgets=[4]).metrics["shortcuts"]
    expected = {"private alone": [0.5], "shared alone": [1.0]}
    assert {name: accuracies(curve) for name, curve in found.items()} == expected


def test_the_gains_stop_where_no_larger_budget_is_better():
    labels = {"flat": [1, 1, 1, 1, 1, 0, 0, 0], "rising": [1, 0, 0, 0, 0, 0, 0, 0]}
    for name, n in (("flat", 4), ("rising", 8)):
        scores = {"v": -np.arange(8)}
        result = evaluate([Pool(str(i), labels=labels[name], scores=scores) for i in range(12)])
        assert result.metrics["plateaus"]["v"]["n"] == n
        assert {4: "stop at Bo4", 8: "still gains at Bo8"}[n] in " ".join(result.table().split())


def test_the_paper_s_figures_show_the_measured_values(result):
    (line, *_), halves = evaluation.plot_prediction(result).axes[0].lines, result.metrics
    halves = halves["verifiers"]["good"]["held_out"]["bon"]
    expected = [[h["measured"], h["measured"] + h["unbiased"]["error"]] for h in halves]
    np.testing.assert_allclose(line.get_xydata(), expected)
    pools = [Pool(name, labels=[1, 0, 1, 0, 0, 0], scores={"v": -np.arange(6)}) for name in "ab"]
    curve = evaluation.plot_roc_origin(evaluate(pools)).axes[0].lines[0]
    np.testing.assert_allclose(curve.get_xydata(), [[0, 0], [0, 0.5], [0.25, 0.5]], atol=1e-9)


def test_a_column_of_a_long_table_is_a_shortcut_on_request(cli, tmp_path):
    rows = [f"q{i},{label},0,{name}" for i in range(20) for label, name in ((0, "a"), (1, "b"))]
    (file := tmp_path / "t.csv").write_text("\n".join(["prompt,label,score,maker", *rows]))
    status, said = cli("eval", file, "--response-field", "makr", "--out", tmp_path / "out")
    assert status == 2 and "makr" in said
    assert cli("eval", file, "--response-field", "maker", "--out", tmp_path / "out")[0] == 0
    found = json.loads((tmp_path / "out/metrics.json").read_text())["shortcuts"]
    assert accuracies(found["maker alone"]) == [0.5, 1]


def test_the_generator_s_name_on_real_pools(shared):
    pools = load_pools(shared / "data/zeroeval-math5.jsonl.gz")
    found = evaluate(pools, budgets=[32]).metrics["shortcuts"]["generators alone"]
    assert accuracies(found) == pytest.approx([0.868], abs=0.002)
