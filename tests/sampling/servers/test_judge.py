import json
import math
import signal
import subprocess
import sys
import tracemalloc

import pytest

from rocjax import Pool, load_pools, save_pools
from rocjax.pools.views import mapped
from rocjax.sampling import Generator, Judge, PartialJobError, Server, ServerError, judge_pools
from rocjax.sampling.servers.judge import judge_lazily
from rocjax.sampling.servers.replies import Reply
from rocjax.sampling.servers.verdicts import read_verdict, read_yes_probability


@pytest.mark.parametrize(
    ("text", "score"),
    [
        ("Not [[10]] but [[ 3 ]].", 0.3),
        ("[[0]]", 0),
        ("[[7.5/10]]", 0.75),
        ("[[11]]", None),
        ("[[5]] or rather [[-1]]", None),
        ("<think>[[9]]?</think>No idea", None),
        ("Score: 8", None),
        ("", None),
    ],
)
def test_verdicts(text, score):
    assert read_verdict(Reply(text)) == score


def test_readable_verdicts_are_averaged_and_the_others_counted(cli, mock, tmp_path):
    source, out = tmp_path / "in.jsonl", tmp_path / "out.jsonl"
    pool = Pool("q", "Sum?", "hidden", ["a", "b", "c"], scores={"old": [1, 2, 3]}, extra={"x": 1})
    save_pools([pool], source)
    verdicts = [("[[8]]", "stop"), ("[[5]]", "stop"), ("[[9]]", "stop"), ("Hmm", "stop")]
    mock.n, mock.faults = "ignored", [*verdicts, 400, 400]
    command = ["judge", source, "--out", out, "--server", mock.url, "--model", "m"]
    command += ["--repeats", 2, "--concurrency", 1]
    status, printed = cli(*command)
    assert status == 2 and "response 2" in printed and not out.exists()

    mock.faults = [("Were it [[2]], then", "length"), ("", "stop")]
    status, printed = cli(*command)
    assert status == 0 and "3 of 6 verdicts were unreadable" in printed
    (judged,) = load_pools(out)
    assert judged.scores["judge"].tolist() == [0.65, 0.9, 0.5]
    assert judged.extra.pop("judge_sampling").items() >= {("model", "m"), ("repeats", 2)}
    assert judged.extra == {"x": 1, "judge_verdicts": [2, 1, 0]}
    assert judged.scores["old"].tolist() == [1, 2, 3]
    assert "hidden" not in str(mock.requests)


def test_a_judge_is_a_verifier(mock):
    judge = Judge(Server(mock.url, "m"), repeats=16)
    right, wrong = judge.score("Add 1 and 2.", ["#### 3", "#### 4"])
    assert 1 >= right > 0.6 and 0 <= wrong < 0.5


def test_a_verdict_in_the_reasoning_or_before_a_content_filter_does_not_count(mock):
    messages = [{"reasoning": "[[1]]?", "content": "[[8]]"}, {"reasoning": "[[2]]", "content": ""}]
    choices = [{"message": message, "finish_reason": "stop"} for message in messages]
    choices.append({"message": {"content": "[[3]]"}, "finish_reason": "content_filter"})
    mock.always = {"choices": choices}
    judge = Judge(Server(mock.url, "m"), repeats=3, top_k=5, extra_body={"min_p": 0})
    assert judge.score("Sum?", ["3"]).tolist() == [0.8]
    assert mock.requests[0].items() >= {("top_k", 5), ("min_p", 0)}


@pytest.mark.parametrize("in_place", [False, True])
def test_a_query_that_fails_gets_no_score_and_is_never_lost(cli, mock, tmp_path, in_place):
    source = tmp_path / "in.jsonl"
    out = source if in_place else tmp_path / "out.jsonl"
    old = {"judge": [7, 7]} if in_place else {}
    texts = {"a": ["#### 3", "#### 4"], "b": ["#### 3", "endless"], "c": ["#### 4", "#### 3"]}
    save_pools([Pool(q, "Add 1 and 2.", None, own, scores=old) for q, own in texts.items()], source)
    command = ["judge", source, "--out", out, "--server", mock.url, "--model", "m"]
    command += ["--overwrite"] * in_place
    mock.always = lambda request: 400 if "endless" in str(request) else None
    status, printed = cli(*command)
    assert status == 2 and "1 of 3 queries failed: 'b'" in printed and "response 1" in printed
    a, c, *rest = load_pools(out)
    assert a.scores["judge"][0] > a.scores["judge"][1] and c.scores["judge"].argmax() == 1
    assert [(pool.id, pool.scores) for pool in rest] == [("b", {})] * in_place

    mock.always, mock.requests = None, []
    assert cli(*command)[0] == 0 and len(mock.requests) == 1
    assert [pool.scores["judge"].max() <= 1 for pool in load_pools(out)] == [True] * 3


@pytest.mark.parametrize("answered", [0, 1, 7, 11])
def test_a_killed_job_resumes_to_the_same_file(cli, mock, tmp_path, answered):
    source, out, whole = (tmp_path / name for name in ("in.jsonl", "out.jsonl.gz", "all.jsonl.gz"))
    texts = ["#### 3", "#### 4", "#### 3"]
    save_pools([Pool(f"q{i}", f"Add {i} and 2.", None, texts) for i in range(4)], source)
    command = ["judge", str(source), "--server", mock.url, "--model", "m", "--concurrency", "1"]
    assert cli(*command, "--out", whole)[0] == 0

    mock.faults = [None] * answered + ["hang"]
    with subprocess.Popen([sys.executable, "-m", "rocjax", *command, "--out", out]) as process:
        hanging = mock.hanging.wait(120)
        process.kill()
    assert hanging and process.returncode == -signal.SIGKILL and not out.exists()
    if answered:
        with out.with_suffix(".gz.journal").open("a") as journal:
            journal.write('{"key": "half a li')

    mock.requests = []
    assert cli(*command, "--concurrency", 4, "--out", out)[0] == 0
    assert len(mock.requests) == 12 - answered and out.read_bytes() == whole.read_bytes()
    assert {path.name for path in tmp_path.iterdir()} == {source.name, out.name, whole.name}


def test_neither_responses_nor_replies_are_held_when_judging_or_resuming(mock, tmp_path):
    size, count, out = 100_000, 100, tmp_path / "out.jsonl"
    pools = mapped(lambda i: Pool(str(i), "Sum?", None, [f"{i:<{size}}"]), range(count))
    judge = Judge(Server(mock.url, "m", concurrency=2), repeats=1)

    def answer(request):
        mock.requests.clear()
        number = int(request["messages"][-1]["content"].split()[4])
        return 400 if number in refused else ("x" * size + f"[[{number % 11}]]", "stop")

    mock.always, refused = answer, {count - 1}
    judge.score("Sum?", ["0"])  # so that the client is imported
    tracemalloc.start()
    try:
        with pytest.raises(PartialJobError):
            judge_lazily(pools, judge, "judge", out=out, overwrite=False)
        refused.clear()
        judge_lazily(pools, judge, "judge", out=out, overwrite=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < size * count / 2
    scores = [json.loads(line)["scores"]["judge"] for line in out.read_text().splitlines()]
    assert scores == [[i % 11 / 10] for i in range(count)]


@pytest.mark.parametrize("name", ["out.parquet", "out.jsonl.zst"])
def test_mapped_pools_are_judged_as_those_in_memory(cli, mock, sums, tmp_path, monkeypatch, name):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr("rocjax.pools.text_store.SHARD_TEXT", 200)
    save_pools(sums[:3], source := tmp_path / "in.jsonl")
    command = ["judge", source, "--server", mock.url, "--model", "m", "--repeats", 1]
    assert cli(*command, "--out", tmp_path / name)[0] == 0
    expected = judge_pools(sums[:3], Judge(Server(mock.url, "m"), repeats=1))
    for got, pool in zip(load_pools(tmp_path / name), expected, strict=True):
        assert got.responses == pool.responses and got.extra["judge_verdicts"] == [1] * len(pool)
        assert got.scores["judge"].tolist() == pool.scores["judge"].tolist()


def first_token(chances):
    top = [{"token": token, "logprob": math.log(p)} for token, p in chances.items()]
    logprobs = {"content": [{**top[0], "top_logprobs": top}]}
    message = {"content": top[0]["token"]}
    return {"choices": [{"message": message, "finish_reason": "length", "logprobs": logprobs}]}


@pytest.mark.parametrize(
    ("chances", "score"),
    [
        ({"Yes": 0.3, "The": 0.3, " yes": 0.1, "No": 0.05, "NO": 0.05, "Not": 0.1}, 0.8),
        ({"No": 0.9, "I": 0.02}, 0.02 / 0.92),
        ({"Yes": 0.9}, 0.9),
        ({"<think>": 0.999, "Yes": 1e-6, "No": 1e-7}, None),
        ({"Yesterday": 0.5, "Nobody": 0.5}, None),
    ],
)
def test_the_probability_of_yes(chances, score):
    top = [(token, math.log(p)) for token, p in chances.items()]
    assert read_yes_probability(Reply("", top_tokens=top)) == pytest.approx(score)


def test_judging_by_the_probability_of_yes_asks_once_resumes_and_does_not_tie(cli, mock, tmp_path):
    source, out = tmp_path / "in.jsonl", tmp_path / "out.jsonl"
    save_pools([Pool("q", "Sum?", None, ["a", "b", "c", "d"])], source)
    command = ["judge", source, "--out", out, "--server", mock.url, "--model", "m"]
    command += ["--yes-probability", "--concurrency", 1]
    mock.faults = [first_token({"Yes": 1 - no, "No": no}) for no in (1e-12, 1e-13)] + [401]
    assert cli(*command)[0] == 2
    mock.faults = [first_token({"No": 0.6, "Yes": 0.2}), first_token({"Hmm": 1})]
    status, printed = cli(*command)
    assert status == 0 and "1 of 4 verdicts were unreadable" in printed and " 0 cut off" in printed
    (pool,) = load_pools(out)
    expected = [1 - 1e-12, 1 - 1e-13, 0.25, 0.5]
    assert pool.scores["judge"].tolist() == pytest.approx(expected, abs=1e-15)
    assert pool.extra["judge_sampling"]["yes_probability"] and len(mock.requests) == 5
    assert mock.requests[0].items() >= {("max_tokens", 1), ("logprobs", True), ("top_logprobs", 20)}
    assert "leave out --repeats" in cli(*command, "--repeats", 3)[1]


@pytest.mark.parametrize("reply", [("Yes", "length"), first_token({"Yes": math.nan, "No": 0.5})])
def test_a_server_without_log_probabilities_stops_the_job_at_once(mock, tmp_path, reply):
    mock.always, judge = reply, Judge(Server(mock.url, "m", concurrency=1), yes_probability=True)
    pools = [Pool("q", "Sum?", None, ["a", "b"])]
    with pytest.raises(ServerError, match="no log-probabilities"):
        judge_lazily(pools, judge, "judge", out=tmp_path / "out.jsonl", overwrite=False)
    assert len(mock.requests) == 1 and not list(tmp_path.iterdir())


def test_a_lone_token_keeps_its_resolution_and_ties_are_counted(mock, caplog):
    judge = Judge(Server(mock.url, "m", concurrency=1), yes_probability=True)
    mock.faults = [first_token({"Yes": 1 - doubt}) for doubt in (1e-7, 1e-9)]
    assert 1 - judge.score("?", ["a", "b"]) == pytest.approx([1e-7, 1e-9], rel=1e-4)
    assert not caplog.text
    mock.faults = [first_token({word: 1.0}) for word in ("Yes", "Yes", "No")]
    assert judge.score("?", ["a", "b", "c"]).tolist() == [1, 1, 0]
    assert "2 of 3 responses tie" in caplog.text


def test_a_model_that_refuses_one_token_and_twenty_alternatives_is_asked_otherwise(mock):
    def answer(body):
        if "max_tokens" in body:
            reason = "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead."
        elif body["top_logprobs"] > 5:
            reason = "Invalid value for 'top_logprobs': must be less than or equal to 5."
        elif body["max_completion_tokens"] < 4:
            reason = "Could not finish because max_tokens or model output limit was reached."
        else:
            return first_token({"Yes": 0.6, "No": 0.2})
        return [400, {"error": {"message": reason}}]

    mock.always = answer
    judge = Judge(Server(mock.url, "m", concurrency=1), yes_probability=True)
    assert judge.score("?", ["a", "b"]) == pytest.approx([0.75, 0.75]) and len(mock.requests) == 5
    assert Judge(judge.server, yes_probability=True, max_tokens=40).score("?", ["a"]) > 0.7
    assert mock.requests[-1]["max_completion_tokens"] == 40


def test_a_judge_and_a_generator_are_given_no_template_twice(mock):
    prompt = "<|im_start|>user\n1 + 2?<|im_end|>\n<|im_start|>assistant\n"
    Judge(Server(mock.url, "m"), repeats=1).score(prompt, ["3<|im_end|>"])
    assert "<task>\n1 + 2?\n</task>\n\n<attempt>\n3\n" in mock.requests[0]["messages"][1]["content"]
    for given in (prompt, [{"role": "human", "content": "1 + 2?"}]):
        Generator(Server(mock.url, "m"))(given)
        assert mock.requests[-1]["messages"] == [{"role": "user", "content": "1 + 2?"}]
