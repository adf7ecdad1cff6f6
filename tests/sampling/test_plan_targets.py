"""Plans for rewards and proxies, on large pools, and with a served verifier."""

import dataclasses
import http.server
import json
import threading
import tracemalloc
import weakref
from pathlib import Path

import numpy as np
import pytest

from rocjax import InputError, Pool, save_pools
from rocjax.pools.views import mapped
from rocjax.sampling import Rule, Sampler, load_plan, make_plan


def graded_pool(query, size=8):
    rng = np.random.default_rng(query)
    rewards = rng.normal(size=size) + query % 3
    labels = rewards > 1
    answers = np.where(labels, 0, rng.integers(1, 4, size)).astype(str).tolist()
    scores = {"v": rewards + rng.normal(size=size), "judge": rewards + rng.normal(0, 0.5, size)}
    texts = [f"{s}; the answer is {a}" for s, a in zip(scores["v"], answers, strict=True)]
    return Pool(str(query), f"Q{query}", "0", texts, answers, labels, scores, rewards=rewards)


POOLS = [graded_pool(query) for query in range(60)]


def changed(**fields):
    return [dataclasses.replace(p, **{k: make(p) for k, make in fields.items()}) for p in POOLS]


class ReadsScore:
    def score(self, prompt, texts):
        return [float(text.split(";")[0]) for text in texts]


@pytest.mark.parametrize("rule", [Rule(5, 1.5), Rule(5, vote="combined", alpha=1, confidence=0.8)])
def test_a_rules_reward_is_what_a_sampler_gets(rule):
    pool, rng = POOLS[1], np.random.default_rng(0)
    sampler = Sampler(lambda left, n: [next(left)], ReadsScore(), rule, answer=lambda t: t[-1])
    picks = [sampler(iter(rng.permutation(pool.responses))).response for _ in range(1500)]
    found = pool.rewards[[pool.responses.index(pick) for pick in picks]]
    (reward,), _ = rule.expected([pool], "v", replace=False, target_from="rewards")
    assert reward == pytest.approx(found.mean(), abs=4 * found.std() / len(found) ** 0.5)


def test_rewards_of_0_and_1_give_the_plan_for_labels():
    plan = make_plan(
        changed(rewards=lambda p: p.labels), budget=3, votes=True, target_from="rewards"
    )
    by_labels = make_plan(POOLS, budget=3, votes=True)
    assert (plan.rule, plan.verifier) == (by_labels.rule, by_labels.verifier)
    assert plan.accuracy.mean == pytest.approx(by_labels.accuracy.mean)
    assert plan.true_accuracy.mean == pytest.approx(by_labels.accuracy.mean, abs=0.01)


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e6), (1e-10, 0), (1e4, -1e7)])
def test_the_choice_does_not_depend_on_the_rewards_unit(scale, offset):
    moved = changed(labels=lambda p: None, rewards=lambda p: scale * p.rewards + offset)
    for goal, moved_goal in [
        ({"budget": 3},) * 2,
        ({"target": 1.6}, {"target": 1.6 * scale + offset}),
    ]:
        plain = make_plan(POOLS, **goal, target_from="rewards")
        plan = make_plan(moved, **moved_goal)
        assert plan.rule == plain.rule and plan.true_accuracy is None
        np.testing.assert_allclose((np.array(plan.accuracy) - offset) / scale, plain.accuracy, 1e-6)
        printed = float(str(plan).split("a reward of ")[1].split()[0])
        assert (printed - offset) / scale == pytest.approx(plain.accuracy.mean, abs=0.01)
        assert "needs labels" in str(plan)


@pytest.mark.parametrize(("target", "noun"), [("judge", "a reward"), ("majority", "an agreement")])
def test_a_proxy_is_named_and_has_the_true_accuracy_beside_it(cli, tmp_path, target, noun):
    save_pools(POOLS, tmp_path / "val.jsonl")
    out = tmp_path / "plan.json"
    status, printed = cli(
        "plan", tmp_path / "val.jsonl", "--budget", 3, "--target-from", target, "--out", out
    )
    assert status == 0 and noun in printed and "proxy" in printed and "true accuracy" in printed
    plan = load_plan(out)
    assert plan.verifier != target and plan == make_plan(POOLS, budget=3, target_from=target)
    accuracy, _ = plan.rule.expected(POOLS, plan.verifier, replace=False)
    assert plan.true_accuracy.mean == pytest.approx(accuracy.mean(), abs=0.02)
    blind = make_plan(changed(labels=lambda p: None), budget=3, target_from=target)
    assert (blind.rule, blind.accuracy) == (plan.rule, plan.accuracy)


def test_a_target_that_also_selects_gets_a_warning(caplog):
    make_plan(POOLS, budget=3, target_from="judge", verifiers=["judge"])
    assert "judge is both the target and a way to select" in caplog.text
    with pytest.raises(InputError, match="reaches reward 9"):
        make_plan(POOLS, target=9, target_from="rewards")


def test_votes_are_not_planned_against_the_majority(caplog):
    plan = make_plan(POOLS, budget=6, votes=True, target_from="majority")
    assert plan == make_plan(POOLS, budget=6, target_from="majority")
    assert "agree with the majority by construction" in caplog.text


def test_a_plan_of_format_3_opens():
    plan = load_plan(Path(__file__).with_name("stored") / "format-3.json")
    assert (plan.target_from, plan.identity) == ("rewards", None) and plan.true_accuracy


def test_an_outlying_reward_stops_a_plan():
    odd = dataclasses.replace(POOLS[0], rewards=[-1e9, *POOLS[0].rewards[1:]])
    with pytest.raises(InputError, match="outlier"):
        make_plan([odd, *POOLS[1:]], budget=3, target_from="rewards")


def test_a_plan_is_shown_briefly_and_its_names_stay_text():
    plan = make_plan(changed(scores=lambda p: {"<b>v": p.scores["v"]}), budget=3)
    assert len(repr(plan)) < 120 and f"accuracy {plan.accuracy.mean:.3f}" in repr(plan)
    table = plan._repr_html_()
    assert "&lt;b&gt;v" in table and "<b>" not in table and f"{plan.cost.high:.2f}" in table


def test_a_plan_keeps_no_text_of_pools_that_are_made_on_demand():
    class Texts(list):
        pass

    alive, most = weakref.WeakValueDictionary(), []

    def make(pool):
        alive[len(most)] = texts = Texts(pool.responses)
        most.append(len(alive))
        return dataclasses.replace(pool, responses=texts, answers=None)

    plan = make_plan(mapped(make, POOLS), budget=3, votes=True, grader="number")
    assert plan.accuracy == make_plan(POOLS, budget=3, votes=True).accuracy
    assert max(most) < 6


def test_a_vote_on_large_pools_needs_no_square_table():
    pools = [Pool(name, answers=["7"] * 5000, labels=np.ones(5000)) for name in "ab"]
    make_plan([pool.take(range(4)) for pool in pools], budget=2, votes=True)  # for the imports
    tracemalloc.start()
    plan = make_plan(pools, budget=16, votes=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert plan.accuracy.mean == 1 and peak < 8 * 5000**2 / 2


class LikeVllm(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.reply([{"id": "org/rm", "owned_by": "vllm"}])

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.reply(
            [{"index": 0, "probs": ReadsScore().score("", [body["messages"][-1]["content"]])}]
        )

    def reply(self, data):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"data": data}).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def address():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), LikeVllm) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_an_address_is_a_verifier(address):
    pools = POOLS[:6]
    plan = make_plan(pools, budget=6, verifiers=[address], prices={address: 1})
    stored = make_plan(pools, budget=6, verifiers=["v"], prices={"v": 1})
    assert (plan.verifier, plan.rule, plan.total_cost) == ("rm", stored.rule, stored.total_cost)

    def select(verifier):
        left = iter(POOLS[7].responses)
        return Sampler(lambda prompt, n: [next(left)], verifier, plan)("Q")

    assert select(address) == select(ReadsScore())
    with pytest.raises(InputError, match=r"rocjax\.load_verifier"):
        select("runs/bo4")
