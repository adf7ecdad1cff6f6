import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rocjax import InputError, Pool, evaluate, load_pools
from rocjax.evaluation import Evaluation
from rocjax.evaluation.statistics.results import to_metrics

EXAMPLE = Pool("q", labels=[0, 1, 0, 1, 0], scores={"v": [0.9, 0.7, 0.7, 0.4, 0.1]})


def test_an_evaluation_can_be_rebuilt_from_its_metrics(result):
    text = json.dumps(result.metrics)
    rebuilt = Evaluation(result.pools, json.loads(text))
    assert rebuilt.table() == result.table()
    assert json.dumps(to_metrics(rebuilt.statistics)) == text


def test_the_search_for_rules_can_be_left_out_and_changes_nothing_else(make_pools):
    pools = make_pools(12, sizes=(4, 4))
    whole, quick = (evaluate(pools, ["good"], rules=rules).metrics for rules in (True, False))
    assert whole.pop("deployment") and whole == quick


def leaves(value, path=()):
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for key, inner in items for at, leaf in leaves(inner, (*path, key)).items()}


def test_the_first_release_s_metrics_keep_their_values_and_still_make_a_report(tmp_path):
    stored = Path(__file__).with_name("stored")
    pools = load_pools(stored / "pools.jsonl")
    metrics = json.loads((stored / "metrics-1.json").read_text())
    then, now = leaves(metrics), leaves(evaluate(pools, budgets=[2]).metrics)
    del then["rocjax_version",]
    assert {path: now[path] for path in then} == pytest.approx(then)
    page = Evaluation(pools, metrics).save(tmp_path).read_text()
    assert "predicts BoN cannot be told" in page and "What to deploy" not in page


def test_metrics_leave_out_what_does_not_apply_and_keep_what_is_null():
    own = evaluate([EXAMPLE], thresholds=[2]).metrics["verifiers"]["v"]
    assert list(own["bon"][0]) == ["n", "accuracy", "low", "high", "simulated", "one_run"]
    (fixed,) = own["fixed_thresholds"]
    assert fixed["cost_if_stops"] is None
    assert list(fixed["samples_needed"][0]) == ["from", "to", "expected", "simulated"]


@pytest.mark.parametrize(
    ("pools", "options", "message"),
    [
        ([], {}, "no pools"),
        ([Pool("q", scores={"v": [1]})], {}, "'labels'"),
        ([Pool("q", labels=[1])], {}, "no scores"),
        ([Pool("q", labels=[], scores={"v": []})], {}, "no responses"),
        ([EXAMPLE, Pool("other", labels=[1])], {}, "'other'.*no score column 'v'"),
        ([EXAMPLE], {"verifiers": ["w"]}, "no score column 'w'"),
        ([EXAMPLE], {"budgets": [0]}, "budget"),
        ([EXAMPLE], {"budgets": [2.5]}, "budget"),
        ([EXAMPLE], {"cap": 0}, "cap"),
        ([EXAMPLE], {"seed": -1}, "seed"),
        ([EXAMPLE], {"thresholds": [np.nan]}, "finite"),
    ],
)
def test_mistakes_are_named(pools, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(pools, **options)


def test_evaluation_imports_no_jax():
    code = "import sys; from rocjax.evaluation import *; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def second_release():
    return json.loads((Path(__file__).with_name("stored") / "metrics-2.json").read_text())


def test_metrics_with_deployed_rules_open_whole():
    assert to_metrics(Evaluation([], second_release()).statistics) == second_release()


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("findngs", [], "at findngs: no such field"),
        ("verifiers.v.bon.0.acuracy", 0.5, r"at verifiers\.v\.bon\.0\.acuracy: no such"),
        ("verifiers.v.best_of_n", [], r"verifiers\.v\.best_of_n: no such"),
        ("references.pass_at_k", [], r"references\.pass_at_k: no such"),
        ("verifiers.v.bon.1.accuracy", 0.01, "between its low and its high"),
        ("verifiers.v.auroc.mean", float("nan"), "finite"),
        ("settings.budgets", [1, 8], "one row for each of settings.budgets"),
        ("data.base_rate", 57.7, "not between 0 and 1"),
        ("comparisons.best.0.verifier", "w", "not among the verifiers"),
        ("deployment.verifiers.v.bon.0.kind", "weighted_vote", "but its rule is"),
        ("format_version", 2, "upgrade"),
    ],
)
def test_unknown_and_contradictory_metrics_are_refused(path, value, message):
    metrics = place = second_release()
    *parents, last = (int(key) if key.isdecimal() else key for key in path.split("."))
    for key in parents:
        place = place[key]
    place[last] = value
    with pytest.raises(InputError, match=message):
        Evaluation([], metrics).table()
