import dataclasses
import itertools
import json
import random
import re
import shlex
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rocjax import InputError, Pool, save_pools
from rocjax.sampling import Rule, Sampler, Selection, load_plan, make_plan

AS_NUMBER = SimpleNamespace(score=lambda prompt, responses: [float(text) for text in responses])


def scored_pools(queries, seed, useless=0):
    rng = np.random.default_rng(seed)
    pools = []
    for query in range(queries):
        labels = rng.random(16) < rng.uniform(0.1, 0.7)
        strengths = {f"noise{i}": 0 for i in range(useless)} or {"weak": 0.5, "strong": 2}
        scores = {name: gap * labels + rng.normal(size=16) for name, gap in strengths.items()}
        pools.append(Pool(str(query), labels=labels, scores=scores))
    return pools


def drawing(responses):
    stream = iter(responses)
    return lambda prompt, n: list(itertools.islice(stream, n))


def scripted(*scores):
    return drawing(map(str, scores))


@pytest.mark.parametrize(
    ("rule", "batch_size", "selection"),
    [
        (Rule.best_of(3), None, Selection("6", 6, 3, False)),
        (Rule.best_of(5), 2, Selection("9", 9, 5, False)),
        (Rule.rejection(6), None, Selection("6", 6, 2, True)),
        (Rule.rejection(6), 4, Selection("6", 6, 4, True)),
        (Rule.capped(7, 3), 2, Selection("6", 6, 3, False)),
    ],
)
def test_samplers_select_and_count(rule, batch_size, selection):
    assert Sampler(scripted(1, 6, 2, 9, 3, 99), AS_NUMBER, rule, batch_size)("Q") == selection


def test_samplers_always_stop():
    assert Sampler(lambda prompt, n: ["0"], AS_NUMBER, Rule.rejection(1), 8)("Q").cost == 1000
    with pytest.raises(InputError, match="returned 0 responses"):
        Sampler(scripted(), AS_NUMBER, Rule.rejection(1))("Q")
    with pytest.raises(InputError, match="finite scores"):
        Sampler(scripted("nan"), AS_NUMBER, Rule.best_of(1))("Q")


@pytest.mark.parametrize("rule", [Rule.best_of(3), Rule.capped(0.7, 3), Rule.capped(0.95, 2)])
@pytest.mark.parametrize("batch_size", [None, 2])
def test_the_sampler_on_every_sequence_of_draws_gives_the_planned_values(rule, batch_size):
    scores, labels = [0.9, 0.7, 0.7, 0.4, 0.1], [0, 1, 0, 1, 0]
    verifier = SimpleNamespace(score=lambda prompt, rows: [scores[int(row)] for row in rows])
    selections = [
        Sampler(scripted(*draws), verifier, rule, batch_size)("Q")
        for draws in itertools.product(range(5), repeat=rule.cap)
    ]
    accuracy, cost = rule.expected([Pool("q", labels=labels, scores={"s": scores})], "s")
    assert np.mean([labels[int(s.response)] for s in selections]) == pytest.approx(accuracy[0])
    if batch_size is None:
        assert np.mean([s.cost for s in selections]) == pytest.approx(cost[0])


def test_a_plan_keeps_its_budget_and_its_promise_on_new_queries():
    plan = make_plan(scored_pools(300, 0), budget=3)
    assert plan.verifier == "strong" and plan.cost.mean <= 3
    assert plan.baseline.rule == Rule.best_of(3)
    assert plan.accuracy.low > plan.baseline.accuracy.mean
    rng, correct, cost = random.Random(0), [], []
    for pool in scored_pools(3000, 1):
        verifier = SimpleNamespace(score=lambda pool, rows: pool.scores["strong"][rows])
        chosen = Sampler(drawing(rng.sample(range(16), 16)), verifier, plan)(pool)
        correct.append(pool.labels[chosen.response])
        cost.append(chosen.cost)
    assert plan.accuracy.low < np.mean(correct) < plan.accuracy.high
    assert plan.cost.low < np.mean(cost) < plan.cost.high


def test_the_expected_accuracy_is_free_of_the_optimism_of_choosing():
    fitted, expected = [], []
    for seed in range(8):
        pools = scored_pools(30, seed, useless=8)
        plan = make_plan(pools, budget=8, cap=8)
        chance = np.mean([pool.labels for pool in pools])
        fitted.append(plan.fitted_accuracy.mean - chance)
        expected.append(plan.accuracy.mean - chance)
    assert np.mean(fitted) > 0.04 and abs(np.mean(expected)) < 0.03


def test_a_target_gets_the_cheapest_rule_or_an_honest_refusal():
    pools = scored_pools(100, 0)
    plan = make_plan(pools, target=0.75)
    assert plan.fitted_accuracy.mean >= 0.75
    assert make_plan(pools, budget=plan.cost.mean - 1e-3).fitted_accuracy.mean < 0.75
    assert make_plan(pools, target=0.1).rule == make_plan(pools, budget=1).rule == Rule.best_of(1)
    with pytest.raises(InputError, match="No rule with a cap of 16 reaches"):
        make_plan(pools, target=0.9, verifiers=["weak"])


def test_the_command_saves_a_plan_that_loads(cli, tmp_path):
    pools, out = scored_pools(20, 0), tmp_path / "plan.json"
    save_pools(pools, tmp_path / "val.jsonl")
    command = ["plan", tmp_path / "val.jsonl", "--out", out]
    assert cli(*command, "--budget", 0.5)[0] == cli(*command, "--target", 90)[0] == 2
    status, printed = cli(*command, "--budget", 4, "--only", "weak")
    assert status == 0 and "cross-validated" in printed
    assert load_plan(out) == make_plan(pools, budget=4, verifiers=["weak"])
    assert cli(*command, "--budget", 4)[0] == 2
    out.write_text(json.dumps({"rocjax_plan": 5}))
    with pytest.raises(InputError, match="newer rocjax"):
        load_plan(out)


def test_the_walkthrough_runs_as_written(cli, mock, questions, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/servers.md").read_text("utf-8")
    walkthrough = page.split("\n## ")[1]
    for start, name in enumerate(["train", "val", "examples"]):
        questions(12, f"{name}-questions.jsonl", start=100 * start)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SERVER", mock.url)
    monkeypatch.setenv("MODEL", "m")
    names = {}
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", walkthrough, re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        code = code.replace("\\\n", "").replace("$SERVER", mock.url).replace("$MODEL", "m")
        for line in code.splitlines():
            program, *arguments = shlex.split(line)
            status, printed = cli(*arguments)
            assert program == "rocjax" and status == 0, printed
    assert 1 <= names["selection"].cost <= names["plan"].rule.cap
    assert "####" in names["selection"].response


WITH_VOTE = Path(__file__).with_name("stored") / "format-2.json"


def test_a_stored_plan_with_a_vote_opens_whole(tmp_path):
    plan = load_plan(WITH_VOTE)
    assert plan.rule == Rule(8, vote="majority", confidence=0.8)
    plan.save(tmp_path / "plan.json")
    saved, stored = (json.loads(file.read_text()) for file in (tmp_path / "plan.json", WITH_VOTE))
    assert saved["baseline"].items() >= stored.pop("baseline").items()
    assert saved.items() >= (stored | {"rocjax_plan": 4}).items()
    assert load_plan(tmp_path / "plan.json") == plan


def edited(folder, path, value):
    stored = place = json.loads(WITH_VOTE.read_text())
    *parents, last = path.split(".")
    for key in parents:
        place = place[key]
    place[last] = value
    (folder / "plan.json").write_text(json.dumps(stored))
    return folder / "plan.json"


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("rule.confidance", 0.9, "'confidance'. Did you mean 'confidence'"),
        ("rule.kind", "early_weighted_vote", "kind is 'early_weighted_vote'"),
        ("rule.confidence", None, "describe the kind 'majority_vote'"),
        ("rule.cap", "8", r"rule\.cap"),
        ("baseline.rule.threshold", 0.5, r"at baseline\.rule: kind is 'bon'"),
        ("price", {}, "no field 'price'"),
        ("unit", "token", "at unit"),
        ("replace", "false", "at replace"),
        ("grader", "numbr", "Did you mean 'number'"),
        ("target", 0.9, "budget or a target"),
        ("accuracy.low", 0.99, "at accuracy"),
        ("identity", {"weights": []}, "at identity"),
    ],
)
def test_unknown_and_contradictory_fields_of_a_plan_are_refused(tmp_path, path, value, message):
    with pytest.raises(InputError, match=rf"plan\.json.*{message}"):
        load_plan(edited(tmp_path, path, value))


def test_an_edited_cap_loads_with_a_warning(tmp_path, caplog):
    assert load_plan(edited(tmp_path, "rule.cap", 3)).rule.cap == 3
    assert "that of another rule" in caplog.text


@pytest.mark.parametrize("nothing", ["", " \n", float("nan"), None])
def test_an_empty_answer_casts_no_vote(nothing):
    read = lambda response: "7" if response == "c" else nothing  # noqa: E731
    chosen = Sampler(drawing("abcd"), None, Rule(4, vote="majority"), answer=read)("Q")
    assert (chosen.response, chosen.answer) == ("c", "7")


def test_spellings_of_an_answer_vote_together_as_in_a_plan():
    generate = drawing(["3", "3", "0.5", "1/2", ".50"])
    assert Sampler(generate, None, Rule(5, vote="majority"), answer=str)("Q").answer == "0.5"


@pytest.mark.parametrize("returned", [{"text": "1"}, b"1", {"1"}, 1])
def test_a_generator_must_return_a_list(returned):
    with pytest.raises(InputError, match="must return a list of responses"):
        Sampler(lambda prompt, n: returned, AS_NUMBER, Rule(1))("Q")


@pytest.mark.parametrize(
    ("planned", "found", "refused"),
    [
        ("bo8", {"name": "bo8"}, False),
        ("runs/bo8/", {"name": "bo8"}, False),
        ("turbo8", {"name": "bo8"}, True),
        ("run/bon:8", {"name": "run", "heads": ("bon:2", "bon:8"), "head": 1}, False),
        ("run/bon:8", {"name": "run", "heads": ("bon:2", "bon:8"), "head": 0}, True),
    ],
)
def test_the_verifier_of_an_older_plan_is_known_by_its_name(planned, found, refused):
    plan = dataclasses.replace(load_plan(WITH_VOTE.with_name("format-1.json")), verifier=planned)
    with pytest.raises(InputError, match="made for the verifier") if refused else nullcontext():
        Sampler(scripted(1), SimpleNamespace(score=AS_NUMBER.score, **found), plan)
