"""Servers that depart from OpenAI's: shared seeds, other error bodies, and unfinished replies."""

import itertools
import random

import pytest

from rocjax.pools import load_pools
from rocjax.sampling import Generator, Judge, Server, ServerError
from rocjax.sampling.servers.failures import Failure

HELLO = [{"role": "user", "content": "Hi"}]


def completion(*texts, **choice):
    choices = [{"message": {"content": text}, "finish_reason": "stop"} | choice for text in texts]
    return {"choices": choices}


def one_seed_for_all(body):
    rng = random.Random(body["seed"])
    return completion(*[f"Take {rng.random()}. [[{rng.randint(0, 10)}]]"] * body.get("n", 1))


@pytest.mark.parametrize("responses", [2, 64])
def test_replies_that_share_a_seed_are_asked_for_singly(generate, mock, tmp_path, responses):
    mock.always = one_seed_for_all
    status, printed = generate("--responses", responses)
    assert status == 0 and printed.count("identical replies") == 1
    pools = load_pools(tmp_path / "pools.jsonl")
    assert [len(set(pool.responses)) for pool in pools] == [responses] * 3


def test_a_judge_averages_independent_verdicts(mock):
    mock.always = one_seed_for_all
    scores = [Judge(Server(mock.url, "m", max_n=n), repeats=8).score("p", "abc") for n in (1, 16)]
    assert scores[0].tolist() == scores[1].tolist()


def test_replies_that_agree_by_chance_are_kept(mock, caplog):
    mock.always = lambda body: completion(*["B"] * body["n"]) if body["messages"] == HELLO else None
    generator = Generator(Server(mock.url, "m"))
    assert generator("Hi", 4) == generator("Hi", 4) == ["B"] * 4
    assert [request["n"] for request in mock.requests] == [4, 2, 4] and not caplog.text


def test_greedy_replies_are_expected_to_agree(mock):
    mock.always = one_seed_for_all
    assert len(set(Generator(Server(mock.url, "m"), temperature=0)("Hi", 4))) == 1
    assert len(mock.requests) == 1


def test_few_distinct_responses_get_a_warning(generate, mock):
    texts = itertools.cycle("ab")
    mock.always = lambda body: completion(*itertools.islice(texts, body["n"]))
    assert "only 6 of 24 responses are distinct" in generate("--responses", 8)[1]


LONG = "The prompt is too long for this model"


@pytest.mark.parametrize(
    ("status", "body", "reason"),
    [
        (422, {"detail": LONG}, LONG),
        (400, {"error": LONG}, LONG),
        (400, {"object": "error", "message": LONG, "code": 400}, LONG),
        (400, [{"error": {"code": 400, "message": LONG}}], LONG),
        (422, {"detail": [{"loc": ["body", "messages"], "msg": LONG}]}, f"body.messages: {LONG}"),
        (400, {"error": {"message": "No.", "code": "context_length_exceeded"}}, "No."),
        (400, {"error": {"message": "Failed", "metadata": {"raw": LONG}}}, LONG),
        (400, {"why": LONG}, LONG),
        (422, {"error": "`inputs` tokens + `max_new_tokens` must be <= 64"}, "must be <= 64"),
        (400, {"error": "The input token count (9) exceeds the maximum"}, "token count (9)"),
        (413, LONG.encode(), LONG),
        (413, f"<html><h1>{LONG}</h1></html>".encode(), f"413 - {LONG}"),
        (200, {"error": {"code": 400, "message": LONG}}, LONG),
        (200, {"error": LONG}, LONG),
    ],
)
def test_the_reason_is_shown_and_an_overflow_is_recognised(mock, status, body, reason):
    mock.always = [status, body]
    with pytest.raises(ServerError) as caught:
        Server(mock.url, "m").complete(HELLO, 4, seed=1)
    assert reason in str(caught.value) and caught.value._failure is Failure.TOO_LONG
    assert len(mock.requests) == 1


def test_an_echo_of_the_request_is_no_reason_and_the_key_is_masked(mock, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "made-up/key")
    echo = {"seed": 1, "messages": "What is a context window?"}
    mock.always = [422, {"detail": [{"msg": "Bad made-up/key", "input": echo}]}]
    with pytest.raises(ServerError, match=r"422 - Bad \[API key\]$") as caught:
        Server(mock.url, "m").complete(HELLO, 1, seed=1)
    assert caught.value._failure is Failure.REFUSED and len(mock.requests) == 1


@pytest.mark.parametrize(
    "refusal",
    [
        [400, [{"error": {"message": 'Unknown name "seed": Cannot find field.'}}]],
        [422, {"detail": [{"loc": ["body", "seed"], "msg": "Extra inputs are not permitted"}]}],
        [400, {"error": {"message": "Unsupported parameter.", "param": "seed"}}],
        [500, {"error": "This provider does not support parameters: ['seed']"}],
    ],
)
def test_a_refused_seed_is_left_out(generate, mock, tmp_path, refusal):
    mock.always = lambda body: refusal if "seed" in body else None
    status, printed = generate("--concurrency", 1)
    assert status == 0 and printed.count("refuses the field `seed`") == 1
    assert [("seed" in r, r["n"]) for r in mock.requests] == [(True, 4)] + [(False, 4)] * 3
    assert list(map(len, load_pools(tmp_path / "pools.jsonl"))) == [4] * 3


def test_the_seed_stays_if_it_was_not_at_fault(mock):
    server, mock.faults = Server(mock.url, "m"), [[400, {"error": "No seed, no luck"}]] * 2
    with pytest.raises(ServerError, match="no luck"):
        server.complete(HELLO, 1, seed=1)
    server.complete(HELLO, 1, seed=2)
    assert mock.requests[-1]["seed"] == 2
    mock.faults = [[500, {"error": "ByteDance-Seed/Seed-OSS is busy"}]]
    server.complete(HELLO, 1, seed=3)
    assert mock.requests[-1]["seed"] == 3


@pytest.mark.parametrize(
    ("fault", "cut_off"),
    [
        *((("It is 8 8 8", why), True) for why in (None, "", "repetition", "MAX_TOKENS", "SAFETY")),
        *((("It is 8", why), False) for why in ("stop", "eos_token", "end_turn")),
        ({"choices": [{"message": {"content": "It is 8"}}]}, False),
        ([500, {"error": "prediction aborted, token repeat limit reached"}], True),
    ],
)
def test_an_unfinished_reply_is_cut_off(generate, mock, tmp_path, fault, cut_off):
    mock.faults = [fault]
    assert generate("--concurrency", 1)[0] == 0
    assert load_pools(tmp_path / "pools.jsonl")[0].extra["cut_off"] == [cut_off, *[False] * 3]


def test_an_aborted_reply_is_counted_and_has_no_verdict(generate, mock):
    mock.faults = [("8 8 8", None)]
    assert "0 cut off at the token limit, 1 ended early by the server" in generate()[1]
    mock.faults = [("[[9]] [[9]]", None)]
    assert Judge(Server(mock.url, "m"), repeats=1, fallback=0.25).score("p", ["a"]) == [0.25]


@pytest.mark.parametrize("command", ["generate", "judge"])
def test_the_output_is_checked_before_the_input_is_read(cli, mock, tmp_path, command):
    def run(out):
        flags = ["--server", mock.url, "--model", "m", "--out", tmp_path / out]
        return cli(command, tmp_path / "absent.jsonl", *flags)[1]

    (tmp_path / "file").write_text("")
    (tmp_path / "a.jsonl.journal").mkdir()
    assert "file is not a folder" in run("file/a.jsonl") and "already exists" in run("file")
    assert "a.jsonl.journal is a folder" in run("a.jsonl")
    assert not mock.requests
