"""Pools that would make a report or a plan misleading."""

import dataclasses
import json
import re
from types import SimpleNamespace

import numpy as np
import pytest

from rocjax import InputError, Pool, evaluate, load_pools, load_verifier, save_pools
from rocjax.evaluation import Evaluation, SweepResult, SweepRow, mean_interval, plot_scaling
from rocjax.pools.score_notes import with_score_note
from rocjax.pools.targets import Target
from rocjax.sampling import Rule, Sampler, load_plan, make_plan


def kinds(pools, **options):
    found = evaluate(pools, **{"budgets": [4]} | options).metrics.get("findings", [])
    return [finding["kind"] for finding in found]


def scored(pools, **columns):
    """The pools with only these columns, each a function of the labels."""
    return [
        dataclasses.replace(p, scores={name: f(p.labels) for name, f in columns.items()})
        for p in pools
    ]


@pytest.fixture
def sound(make_pools):
    return [dataclasses.replace(p, scores={"good": p.scores["good"]}) for p in make_pools(40)]


def test_sound_pools_have_no_findings(sound):
    result = evaluate(sound, budgets=[4])
    assert "findings" not in result.metrics and "Warning" not in result.table()


def repeated(pools, times):
    spellings = [
        str,
        str.upper,
        lambda text: f" {text}\n",
        lambda t: [{"role": "user", "content": t}],
    ]
    return [
        dataclasses.replace(pool, id=f"{pool.id}-{i}", prompt=spellings[i % 4](pool.prompt))
        for i in range(times)
        for pool in pools
    ]


def test_repeating_the_rows_narrows_no_interval_and_changes_no_test(make_pools):
    pools = make_pools(8)
    once, often = (evaluate(own, budgets=[1, 4]).metrics for own in (pools, repeated(pools, 6)))
    assert often["findings"][0]["kind"] == "repeated_prompts"
    assert often["data"]["distinct_queries"] == 8
    for name, own in once["verifiers"].items():
        again = often["verifiers"][name]
        assert again["auroc"] == pytest.approx(own["auroc"])
        assert again["limit"]["from_top_1"] == pytest.approx(own["limit"]["from_top_1"])
        for method in ("bon", "rs"):
            for bound in ("low", "high"):
                assert again[method][1][bound] == pytest.approx(own[method][1][bound])
    for first, second in zip(*(m["comparisons"]["pairs"] for m in (once, often)), strict=True):
        assert second == pytest.approx(first)


def test_repeating_the_rows_changes_no_plan(make_pools, caplog):
    pools = make_pools(14, sizes=(8, 8))
    once, often = (make_plan(own, budget=3) for own in (pools, repeated(pools, 5)))
    assert (often.rule, often.queries) == (once.rule, 14)
    assert often.accuracy == pytest.approx(once.accuracy)
    assert "70 rows hold only 14 distinct prompts" in caplog.text


def test_a_sweep_counts_repeats_once_and_says_so(sound, tmp_path):
    accuracy = np.random.default_rng(0).random((1, 5, 1))
    pools = repeated(sound[:5], 4)
    scores = np.zeros((1, sum(map(len, pools)), 1))
    row = SweepRow("bce", "", "", True, np.tile(accuracy, (1, 4, 1)), scores, [])
    result = SweepResult(["bon:2"], [row], pools)
    np.testing.assert_allclose(result.accuracy("bce"), mean_interval(accuracy[0]))
    assert "Prompts repeat" in result.save(tmp_path).read_text()
    assert result.metrics["findings"][0]["kind"] == "repeated_prompts"


def test_intervals_cover_where_queries_have_unequal_numbers_of_rows():
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        groups = np.repeat(np.arange(25), rng.integers(1, 9, 25))
        _, low, high = mean_interval(rng.random(25)[groups], groups=groups)
        covered.append(low < 0.5 < high)
    assert 0.9 <= np.mean(covered) < 1


def test_one_prompt_for_all_rows_does_not_make_them_one_query(sound):
    same = [dataclasses.replace(pool, prompt="What does the image show?") for pool in sound]
    assert kinds(same) == ["repeated_prompts"]
    assert make_plan(same, budget=2) == make_plan(sound, budget=2)


@pytest.mark.parametrize(
    "reward",
    [
        lambda y: y,
        lambda y: 2.0 * y - 1,
        lambda y: 1 - y,
        lambda y: y + 0.1 * (np.arange(len(y)) % 2),
        lambda y: y - (np.arange(len(y)) == 0) * np.sin(y.sum() * len(y)) ** 2 / 2,
    ],
)
def test_a_score_that_restates_the_label_is_never_recommended(sound, reward, caplog):
    alone = evaluate(scored(sound, reward=reward), budgets=[4])
    assert "deployment" not in alone.metrics
    assert alone.table().startswith("Warning: reward restates the label")
    both = [pool.with_scores("reward", reward(pool.labels)) for pool in sound]
    assert make_plan(both, budget=4) == make_plan(sound, budget=4)
    assert "leaves out reward" in caplog.text


def test_the_other_verifiers_are_still_recommended(sound):
    both = [pool.with_scores("reward", pool.labels) for pool in sound]
    with_reward, without = (evaluate(own, budgets=[4]).metrics for own in (both, sound))
    assert with_reward["deployment"] == without["deployment"]
    assert make_plan(both, budget=4, verifiers=["reward", "good"]).verifier == "reward"


def test_a_score_that_all_but_restates_the_label_is_only_doubted(sound):
    pools = scored(sound, reward=lambda y: y)
    pools[0].scores["reward"][0] = 1 - pools[0].labels[0]
    assert kinds(pools) == ["nearly_restates_label"]


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("almost_nothing_correct", lambda p: {"labels": p.labels * (p.id == "q0")}),
        ("cut_off", lambda p: {"extra": {"cut_off": [i < 2 for i in range(len(p))]}}),
        ("missing_answers", lambda p: {"answers": [None, "", *p.answers[2:]]}),
        ("few_distinct_samples", lambda p: {"responses": (p.responses[:2] * 8)[: len(p)]}),
        ("few_distinct_samples", lambda p: {"responses": ["A"] * len(p)}),
    ],
)
def test_faults_of_the_pools_are_found(sound, kind, change):
    assert kinds([dataclasses.replace(pool, **change(pool)) for pool in sound])[0] == kind


def test_bare_answers_may_coincide(sound):
    letters = [dataclasses.replace(p, responses=["AB"[y] for y in p.labels]) for p in sound]
    assert kinds(letters) == []


def test_a_verifier_that_does_not_scale_is_named_with_what_to_try(make_pools):
    found = evaluate(make_pools(), budgets=[1, 8]).metrics["findings"]
    assert {finding["verifier"] for finding in found} == {"harmful"}
    assert found[0]["message"].startswith("harmful is no better than a random pick at Bo8")
    assert found[1]["message"].startswith("harmful loses accuracy as N grows")
    assert "--readout likelihood --lm-weight 1" in found[1]["advice"]


def test_a_run_is_also_checked_at_its_own_budget(make_pools):
    pools = make_pools()
    pools[0] = with_score_note(pools[0], "harmful", trained_for="bon:4")
    found = evaluate(pools, ["harmful"], budgets=[1]).metrics["findings"]
    assert found[0]["message"].startswith("harmful is no better than a random pick at Bo4")


def test_a_vote_of_one_has_the_base_rate(result):
    base_rate = np.mean([pool.labels.mean() for pool in result.pools])
    votes = result.metrics["references"]["majority_vote"]
    for curve in (votes, result.metrics["verifiers"]["good"]["weighted_vote"]):
        assert curve[0]["accuracy"] == pytest.approx(base_rate, abs=1e-12)
    accuracy, _ = Rule(1, vote="majority").expected(result.pools, None)
    assert accuracy.mean() == pytest.approx(base_rate, abs=1e-12)


def test_pools_with_answers_and_no_scores_get_a_vote_and_pass_at_n(cli, tmp_path):
    pools = [
        Pool(f"<b>{i}", f"Question {i % 4}", answers=["1", "1", "1", "2"], labels=[1, 1, 1, 0])
        for i in range(5)
    ]
    save_pools(pools, tmp_path / "pools.jsonl")
    status, printed = cli("eval", tmp_path / "pools.jsonl", "--budgets", "1,3", "--out", tmp_path)
    assert status == 0 and printed.startswith("Warning: Prompts repeat")
    found = json.loads((tmp_path / "metrics.json").read_text())["references"]
    assert [point["accuracy"] for point in found["pass_at_n"]] == pytest.approx([0.75, 1])
    two_of_three = 0.75**3 + 3 * 0.75**2 * 0.25
    assert found["majority_vote"][1]["accuracy"] == pytest.approx(two_of_three, abs=0.01)
    page = (tmp_path / "report.html").read_text()
    assert page.index("Prompts repeat") < page.index("What to deploy") and "<b>" not in page
    with pytest.raises(InputError, match="had no scores"):
        plot_scaling(evaluate(pools, budgets=[1]), ["good"])


@pytest.mark.parametrize("command", [["eval"], ["plan", "--budget", 2]])
def test_an_output_that_cannot_be_written_is_refused_before_the_input_is_read(
    cli, tmp_path, command
):
    (tmp_path / "file").touch()
    status, printed = cli(*command, tmp_path / "missing.jsonl", "--out", tmp_path / "file" / "out")
    assert status == 2 and "Cannot write" in printed


def test_a_run_s_leak_and_inputs_reach_a_report_and_a_plan_through_a_pool_file(
    cli, make_pools, tmp_path
):
    pools = make_pools(30, sizes=(8, 8))
    for pool in pools:
        pool.responses[:] = [f"{text} ({pool.id})" for text in pool.responses]
    reworded = [dataclasses.replace(p, prompt=f"{p.prompt} Think first.") for p in pools[10:]]
    train, val, test, run, out = (
        tmp_path / n for n in ("a.jsonl", "b.jsonl", "c.jsonl", "r", "s.jsonl")
    )
    for part, path in ((pools[:16], train), (pools[16:20], val), (reworded, test)):
        save_pools(part, path)
    settings = ["--model", "linear", "--columns", "good,tied", "--steps", 4]
    assert cli("train", train, "--val", val, *settings, "--out", run)[0] == 0
    assert cli("score", run, test, "--out", out)[0] == 0

    found = evaluate(load_pools(out), ["r"], budgets=[1], keep_shared_queries=True).metrics[
        "findings"
    ]
    assert [finding["kind"] for finding in found] == ["training_overlap", "validation_overlap"]
    assert [finding["message"][:7] for finding in found] == ["6 of 20", "4 of 20"]

    prices = {"good": 2, "tied": 1, "harmful": 5}
    flags = [f"--price={name}={price}" for name, price in prices.items()]
    flags += ["--verifier", run, "--only", "r", "--budget", 8, "--out", tmp_path / "plan.json"]
    assert cli("plan", test, *flags)[0] == 0
    plan = make_plan(load_pools(out), budget=8, verifiers=["r"], prices=prices)
    assert load_plan(tmp_path / "plan.json") == plan
    assert plan.prices == {"r": 3} and plan.cost.mean <= 2
    assert plan.total_cost.mean == pytest.approx(4 * plan.cost.mean)

    verifier, pool = load_verifier(run), pools[0]
    generate = lambda prompt, n: pool.responses  # noqa: E731
    with pytest.raises(InputError, match=r"reads the score columns \['good', 'tied'\]"):
        Sampler(generate, verifier, plan)
    scorers = {n: SimpleNamespace(score=lambda *_, n=n: pool.scores[n]) for n in ("good", "tied")}
    chosen = Sampler(generate, verifier, Rule(8), scorers=scorers)(pool.prompt)
    assert chosen.response == pool.responses[verifier.score_pools([pool])[0].argmax()]


def test_queries_that_any_verifier_was_trained_on_are_left_out_for_all(cli, make_pools, tmp_path):
    pools, file = make_pools(12), tmp_path / "pools.jsonl"
    for at, name in enumerate(["good", "good", "tied"]):
        pools[at] = with_score_note(pools[at], name, seen_in="training")
    result, fresh = evaluate(pools, budgets=[2]), evaluate(pools[3:], budgets=[2])
    assert result.metrics["verifiers"] == fresh.metrics["verifiers"]
    assert result.metrics["data"] == fresh.metrics["data"] | {"shared_queries": 3}
    assert "leaves out 3 queries" in " ".join(result.table().split())
    assert list(Evaluation(pools, result.metrics).pools) == pools[3:]
    assert evaluate(pools, ["harmful"], budgets=[2]).metrics["data"]["queries"] == 12

    save_pools(pools[:3], file)
    status, said = cli("eval", file, "--out", tmp_path / "out")
    assert status == 2 and "All 3 queries" in said and "--keep-shared-queries" in said
    flags = ["--keep-shared-queries", "--only", "good", "--budgets", 2]
    status, said = cli("eval", file, *flags, "--out", tmp_path / "out")
    assert status == 0 and "2 of 3 queries are also in the training data of good" in said


def rewarded(scale):
    rng = np.random.default_rng(0)
    rewards = rng.random((12, 6))
    scores = {"a": rewards + rng.random((12, 6)), "b": rng.random((12, 6))}
    return load_pools({"rewards": scale * rewards, "scores": scores})


def test_small_rewards_keep_their_digits(tmp_path):
    large, small = (evaluate(rewarded(scale), budgets=[2]) for scale in (1, 1e-5))
    best = large.metrics["verifiers"]["a"]["bon"][0]["accuracy"]
    assert f"{best * 1e-5:.9f}" in small.table()
    page = small.save(tmp_path).read_text().partition("</style>")[2]
    for text in (small.table(), page, (tmp_path / "tables/bon.tex").read_text()):
        assert not re.search(r"\b0\.000\b", text)
    row = SweepRow("bon:2", "", "", False, np.full((1, 12, 1), 4.25e-6), np.zeros(0), [])
    assert (
        "0.000004250" in SweepResult(["bon:2"], [row], small.pools, (), Target("rewards")).table()
    )


@pytest.mark.parametrize("code", [-1e9, np.finfo(float).min])
def test_an_outlying_reward_is_an_error_that_names_its_row(code):
    pools = rewarded(1)
    pools[4].rewards[2] = code
    with pytest.raises(InputError, match=r"row 5 \(query '4'\): rewards\[2\]"):
        evaluate(pools)
