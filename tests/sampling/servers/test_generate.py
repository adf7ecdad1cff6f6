import json
import signal
import subprocess
import sys

import pytest

from rocjax import InputError, Pool, load_pools
from rocjax.sampling import Generator, Server, generate_pools


@pytest.mark.parametrize(("n", "requests"), [("served", 3), ("ignored", 12), ("refused", 13)])
def test_each_question_gets_k_graded_responses_whatever_the_server_does_with_n(
    generate, mock, tmp_path, n, requests
):
    mock.n = n
    status, printed = generate("--concurrency", 1)
    assert status == 0 and len(mock.requests) == requests
    assert f"12 replies, {10 * min(requests, 12)} prompt and 96 completion tokens" in printed
    assert {request["temperature"] for request in mock.requests} == {1}
    for i, pool in enumerate(load_pools(tmp_path / "pools.jsonl"), 1):
        assert (pool.prompt, pool.reference) == (f"Add {i} and 7.", str(i + 7))
        assert len(set(pool.responses)) == 4
        assert pool.labels.tolist() == [text.endswith(f" {i + 7}") for text in pool.responses]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["pools.jsonl", "questions.jsonl"]


def test_examples_are_seeded_new_for_each_response_and_never_the_question(
    generate, mock, questions
):
    def conversations(seed):
        mock.requests.clear()
        flags = ["--examples", questions(8, "examples.jsonl"), "--seed", seed, "--overwrite"]
        assert generate(*flags)[0] == 0
        return {tuple(turn["content"] for turn in request["messages"]) for request in mock.requests}

    first = conversations(0)
    assert len(first) == 12 and first == conversations(0) != conversations(1)
    for _, *shots, question in first:
        assert len(set(shots[::2]) - {question}) == 5
        assert all(solution.startswith("It is so.\n#### ") for solution in shots[1::2])


def test_failures_are_retried(generate, mock, tmp_path):
    assert generate(out="calm.jsonl")[0] == 0
    mock.faults = [429, 500, 503, None, "hang", None, "html", "nothing", "half"]
    assert generate("--concurrency", 1, "--timeout", 1)[0] == 0
    assert (tmp_path / "pools.jsonl").read_text() == (tmp_path / "calm.jsonl").read_text()
    assert not mock.faults


def test_cut_off_and_empty_replies_are_kept_and_counted(generate, mock, tmp_path):
    mock.faults = [("It is", "length"), (None, "stop")]
    status, printed = generate("--concurrency", 1)
    assert status == 0 and "1 cut off at the token limit, 1 empty" in printed
    first, second, _ = load_pools(tmp_path / "pools.jsonl")
    assert (first.responses[0], second.responses[0]) == ("It is", "")
    assert first.extra["cut_off"] == [True, False, False, False]
    assert first.labels[0] == second.labels[0] == 0


def test_concurrency_is_bounded(generate, mock):
    mock.n, mock.delay = "ignored", 0.05
    assert generate("--concurrency", 2)[0] == 0
    assert mock.most_busy == 2


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_job_resumes_with_nothing_lost_or_doubled(generate, mock, tmp_path, stop):
    mock.n = "ignored"
    assert generate(out="unbroken.jsonl")[0] == 0
    mock.faults = [None] * 5 + ["hang"]
    command = [sys.executable, "-m", "rocjax", *generate.command("pools.jsonl"), "--concurrency=1"]
    # A test run in the background would hand down an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        signal.signal(signal.SIGINT, before)
        try:
            assert mock.hanging.wait(120)
            assert "Another process is writing" in generate()[1]
        finally:
            process.send_signal(stop)
    with (tmp_path / "pools.jsonl.journal").open("a") as journal:
        journal.write('{"key": "half a li')
    assert "other settings" in generate("--temperature", 0.5)[1]
    mock.requests.clear()
    assert generate()[0] == 0
    assert len(mock.requests) == 7
    assert (tmp_path / "pools.jsonl").read_text() == (tmp_path / "unbroken.jsonl").read_text()


@pytest.mark.parametrize("status", [401, 500])
def test_the_key_reaches_the_server_but_no_file_or_message(
    generate, mock, tmp_path, monkeypatch, status
):
    key = "made-up-key-for-this-test"
    monkeypatch.setenv("MOCK_KEY", key)
    mock.faults, mock.always = [(f"You sent {key}", "stop")], status
    code, printed = generate("--api-key-env", "MOCK_KEY", "--concurrency", 1, "--retries", 1)
    assert code == 2 and str(status) in printed and "again to resume" in printed
    assert mock.keys == {f"Bearer {key}"}
    assert key not in printed + "".join(path.read_text() for path in tmp_path.iterdir())


@pytest.mark.parametrize("url", [None, "", " ", "/v1", "127.0.0.1:1", "http://", "http://[bad"])
def test_a_server_without_a_full_address_cannot_be_made(url, mock, monkeypatch):
    monkeypatch.setenv("OPENAI_BASE_URL", mock.url)
    with pytest.raises(InputError, match="address in full"):
        Server(url, "m")


def test_the_address_comes_only_from_the_flag(cli, mock, questions, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_BASE_URL", mock.url)
    for command in ("generate", "judge"):
        status, printed = cli(command, questions(1), "--model", "m", "--out", tmp_path / "a.jsonl")
        assert status == 2 and "--server" in printed
    with pytest.raises(InputError, match="no password"):
        Server(mock.url.replace("//", "//me:secret@"), "m")
    assert not mock.requests


def test_a_bad_reference_stops_the_job_before_any_request(generate, mock, tmp_path):
    (tmp_path / "bad.csv").write_text("question,answer\nWho?,Ada\n")
    status, printed = generate(source=tmp_path / "bad.csv")
    assert status == 2 and "cannot read the reference" in printed and not mock.requests


@pytest.mark.parametrize(
    ("task", "row"),
    [
        ("math500", {"problem": "Half?", "solution": "Divide.", "answer": r"\frac{1}{2}"}),
        ("gsm8k", {"question": "Half?", "answer": 5}),
        (
            "gpqa",
            {"Question": "Which?", "Correct Answer": "right", "Explanation": "Because."}
            | {f"Incorrect Answer {i}": f"wrong {i}" for i in (1, 2, 3)},
        ),
        ("humaneval+", {"task_id": "T/0", "prompt": "def f():\n", "canonical_solution": "  1\n"}),
    ],
)
def test_a_presets_own_example_answer_is_graded_correct(mock, task, row):
    (question,) = load_pools([row], layout="questions")
    server = Server(mock.url, "m")
    Generator(server, task, [question], shots=1)("Another question")
    _, asked, worked, _ = (turn["content"] for turn in mock.requests[0]["messages"])
    mock.faults = [(worked, "stop")]
    (pool,) = generate_pools([question], Generator(server, task), 1)
    assert pool.prompt == asked
    if task == "humaneval+":
        assert (pool.id, pool.labels, worked) == ("T/0", None, "```python\ndef f():\n  1\n```")
    else:
        assert pool.labels.tolist() == [1]
    if task == "gpqa":
        assert f"({pool.reference}) right" in pool.prompt


def test_sampling_settings_are_sent_and_recorded(generate, mock, tmp_path):
    thinking = {"chat_template_kwargs": {"enable_thinking": False}}
    flags = ["--top-p", 0.9, "--top-k", 20, "--max-tokens", 50, "--seed", 3, "--system", "Add."]
    flags += ["--extra-body", json.dumps(thinking), "--extra-body", '{"min_p": 0}']
    assert generate(*flags)[0] == 0
    given = {"model": "m", "temperature": 1, "top_p": 0.9, "top_k": 20, "max_tokens": 50}
    for request in mock.requests:
        del request["messages"], request["seed"]
        assert request == given | thinking | {"min_p": 0, "n": 4}
    for pool in load_pools(tmp_path / "pools.jsonl"):
        assert pool.extra["sampling"] == given | {
            "extra_body": thinking | {"min_p": 0},
            **{"seed": 3, "task": "gsm8k", "system": "Add.", "shots": 0, "drop_reasoning": False},
        }


def test_settings_that_are_not_given_are_left_to_the_server(mock):
    (pool,) = generate_pools([Pool("q", "Hi")], Generator(Server(mock.url, "m")), 1)
    assert mock.requests[0].keys() == {"model", "messages", "seed", "temperature"}
    assert pool.extra["sampling"]["top_p"] is pool.extra["sampling"]["top_k"] is None


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--top-p", 0], "top_p is 0"),
        (["--top-p", "nan"], "top_p is nan"),
        (["--top-k", -2], "top_k is -2"),
        (["--max-n", 0], "max_n is 0"),
        (["--extra-body", "min_p=0"], "not JSON"),
        (["--extra-body", "[1]"], "JSON object"),
        (["--extra-body", '{"min_p": NaN}'], "JSON can hold"),
        (["--extra-body", '{"top_k": 1}'], "--top-k"),
        (["--extra-body", '{"stream": true}'], "must set itself"),
        (["--extra-body", '{"a": 1}', "--extra-body", '{"a": 2}'], "twice"),
    ],
)
def test_a_bad_setting_stops_the_job_before_any_request(generate, mock, flags, cause):
    status, printed = generate(*flags)
    assert status == 2 and cause in printed and not mock.requests


def test_a_generator_draws_anew_at_each_call(mock):
    generator = Generator(Server(mock.url, "m"))
    assert len({*generator("Add 1 and 2.", 3), *generator("Add 1 and 2.", 3)}) == 6


def test_a_server_that_does_not_sample_is_pointed_out(mock, caplog):
    mock.n, mock.always = "ignored", ("Same", "stop")
    generate_pools([Pool("q", "Hello")], Generator(Server(mock.url, "m")), 3)
    assert "may not be sampling" in caplog.text


def test_a_real_server(cli, real_server, questions, tmp_path):
    url, model = real_server
    flags = ["--server", url, "--model", model, "--max-tokens", 8, "--concurrency", 2]
    pools = tmp_path / "pools.jsonl"
    status, printed = cli(
        "generate", questions(2), "--task", "gsm8k", "--responses", 3, "--out", pools, *flags
    )
    assert status == 0 and "6 replies" in printed and "completion tokens" in printed, printed
    for row in map(json.loads, pools.read_text().splitlines()):
        assert len(row["responses"]) == len(row["labels"]) == 3
        assert len(set(row["responses"])) > 1 and any(row["cut_off"])
        counts = zip(row["completion_tokens"], row["cut_off"], strict=True)
        assert {count for count, cut_off in counts if cut_off} == {8}
    # DistilGPT2 follows no instruction, and that must not pass for a judge who gives zeros.
    status, printed = cli("judge", pools, "--repeats", 1, "--out", tmp_path / "j.jsonl", *flags)
    assert status == 2 and "None of the 6 verdicts is readable" in printed
