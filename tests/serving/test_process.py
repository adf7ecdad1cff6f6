"""Limits, the key, batches, and the life of the command."""

import argparse
import base64
import contextlib
import functools
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import rocjax
from rocjax.cli import serve
from rocjax.pools.write import as_row
from rocjax.sampling import ServedVerifier, ServerError
from rocjax.serving import process
from rocjax.serving.app import Service
from rocjax.serving.model import ServedModel

GOOD = {"prompt": "1 + 1?", "responses": ["1 + 1 = 2."]}


@pytest.fixture(scope="module")
def model(ngram_run):
    return ServedModel(rocjax.load_verifier(ngram_run), None, None)


@pytest.fixture(scope="module")
def url(serving, model):
    with serving(model, max_bytes=2**22) as (own, _):
        yield own


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("path", "body", "status", "said"),
    [
        ("/score_pool", b"{no", 400, "not JSON"),
        ("/score_pool", b"\xff\xfe\xfd", 400, "not JSON"),
        ("/score_pool", b"[" * 100_000, 400, "not JSON"),
        ("/score_pool", [], 400, "JSON object"),
        ("/score_pool", {"prompt": "?"}, 400, "responses"),
        ("/score_pool", {"responses": ["a"]}, 400, "prompt: the request has none"),
        ("/score_pool", {"responses": ["a"], "prompt": None}, 400, "prompt: the request has none"),
        ("/score_pool", {"responses": ["a"], "question": "?"}, 400, "it has ['question']"),
        ("/score_pool", {"responses": ["a"], "prompt": [{"type": "image"}]}, 400, "is not text"),
        ("/classify", {"messages": [{"role": "assistant", "content": "a"}]}, 400, "no prompt"),
        ("/score_pool", {"responses": ["a", 2]}, 400, "responses.1"),
        ("/score_pool", {"responses": ["a"], "prompt": [{"role": "user"}]}, 400, "content"),
        ("/score_pool", GOOD | {"scores": {"x": [1, 2]}}, 400, "differ in length"),
        ("/score_pool", {"features": [[1.0]]}, 400, "no 'responses'"),
        ("/score_pool", {"responses": [""] * 20_000}, 413, "20,000 responses"),
        (
            "/score_pool",
            {"prompt": "", "responses": ["a" * 3_000_000]},
            413,
            "3,000,000 characters",
        ),
        ("/score_pool", {"prompt": "a" * 10**6, "responses": [""] * 99}, 413, "prompt counted"),
        ("/score_pool", {"responses": ["a" * 2**22]}, 413, "--max-request-mb"),
        ("/score_pool", None, 405, "POST"),
        ("/get_reward", {"query": "a"}, 400, "query"),
        ("/get_reward", {"query": ["a"], "prompts": []}, 400, "prompts 0"),
        ("/classify", {"input": "a", "text": "a"}, 400, "exactly one"),
        ("/classify", {"input": []}, 400, "no text"),
        ("/classify", {"input": [1, 2]}, 400, "no tokenizer"),
        ("/classify", {"messages": [{"role": "user", "content": "a"}] * 2}, 400, "assistant"),
        ("/select", GOOD, 400, "--plan"),
        ("/other", GOOD, 404, "/score_pool"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_refused_with_its_cause(url, send, path, body, status, said):
    got, reply = send(url, path, body)
    assert got == status and said in reply["error"]["message"]
    assert send(url, "/score_pool", GOOD)[0] == 200


def test_waiting_requests_are_one_batch_which_a_bad_one_does_not_spoil(serving, send, model, sums):
    batches, gate = [], threading.Event()

    def score(pools):
        batches.append(len(pools))
        gate.wait(60)
        return model.score(pools)

    bodies = [*map(as_row, sums[:3]), {"features": [[1.0]]}, as_row(sums[3])]
    with serving(model, score=score, max_queue=6) as (url, service), ThreadPoolExecutor(6) as pool:
        first = pool.submit(send, url, "/score_pool", GOOD)
        until(lambda: batches)
        waiting = [pool.submit(send, url, "/score_pool", body) for body in bodies]
        until(lambda: service.batcher._jobs.qsize() == 5)
        assert send(url, "/score_pool", GOOD)[0] == 503 and send(url, "/health")[0] == 200
        gate.set()
        replies = [future.result() for future in waiting]
        assert first.result()[0] == 200 and batches[:2] == [1, 5]
        assert [status for status, _ in replies] == [200, 200, 200, 400, 200]
        for body, (status, reply) in zip(bodies, replies, strict=True):
            if status == 200:
                alone = send(url, "/score_pool", body)[1]["scores"]
                assert reply["scores"] == pytest.approx(alone, abs=1e-6)
        assert (service.accepted, service.held_bytes) == (0, 0)


def test_the_key_is_needed_for_all_but_health(serving, send, model, monkeypatch):
    basic = base64.b64encode(b"anyone:secret").decode()
    with serving(model, key="secret") as (url, _):
        for header, status in [("Bearer secre", 401), ("Basic é", 401), (f"Basic {basic}", 200)]:
            assert send(url, "/score_pool", GOOD, {"Authorization": header})[0] == status
        assert send(url, "/health")[0] == 200
        with pytest.raises(ServerError, match="ROCJAX_API_KEY"):
            ServedVerifier(url)
        monkeypatch.setenv("ROCJAX_API_KEY", "secret")
        assert len(ServedVerifier(url).score(*GOOD.values())) == 1


def test_a_client_notices_another_model_at_the_address(url, model, monkeypatch):
    verifier = ServedVerifier(url, retries=0)
    before = verifier.identity()
    monkeypatch.setitem(model.card, "fingerprint", "other")
    with pytest.raises(ServerError, match="another model"):
        verifier.score(*GOOD.values())
    assert ServedVerifier(url).identity() != before


def test_what_cannot_be_served_is_an_error(cli, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, printed = cli("serve", tmp_path, "--port", taken.getsockname()[1])
    assert status == 2 and "Cannot listen" in printed
    monkeypatch.setattr("rocjax.serving.process.is_loopback", lambda host: False)
    status, printed = cli("serve", tmp_path, "--port", 0)
    assert status == 2 and "neither a run" in printed and "without a key" in printed


def test_the_command_scores_as_score_does_and_finishes_on_sigterm(
    cli, send, ngram_run, sums, tmp_path
):
    rocjax.save_pools(sums, source := tmp_path / "in.jsonl")
    command = [sys.executable, "-m", "rocjax", "serve", str(ngram_run), "--port", "0"]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=os.environ, **output) as child:
        try:
            line = next(line for line in child.stdout if "Listening" in line)
            url = line.split()[2].rstrip(".")
            assert url.startswith("http://127.0.0.1:") and send(url, "/health")[0] == 503
            for name, verifier in [("served", url), ("local", ngram_run)]:
                status, printed = cli(
                    "score", verifier, source, "--name", "v", "--out", tmp_path / name
                )
                assert status == 0 and "also in the training data" in printed
            assert send(url, "/health")[0] == 200

            body, address = json.dumps(GOOD).encode(), ("127.0.0.1", int(url.rpartition(":")[2]))
            with socket.create_connection(address) as slow:
                head = f"POST /score_pool HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n"
                slow.sendall(f"{head}Expect: 100-continue\r\n\r\n".encode())
                assert b"100" in slow.recv(100)
                child.send_signal(signal.SIGTERM)
                until(lambda: is_closed(address))
                slow.sendall(body)
                answer = slow.makefile("rb").read()
            assert b" 200 " in answer and b'"scores"' in answer and child.wait(60) == 0
        finally:
            child.kill()
    rows = ([*map(as_row, rocjax.load_pools(tmp_path / name))] for name in ("served", "local"))
    for served, local in zip(*rows, strict=True):
        assert list(served["scores"]) == ["v/bce", "v/bon:4"]
        for name, column in local.pop("scores").items():
            assert served["scores"][name] == pytest.approx(column, abs=1e-6)
        assert {**served, "scores": None} == {**local, "scores": None}


def test_a_signal_that_another_thread_gets_stops_an_idle_server(model):
    def signal_this_thread():
        until(service.model.done)
        time.sleep(0.5)
        signal.pthread_kill(threading.get_ident(), signal.SIGTERM)

    service, start = Service("", 8, 2**20), time.monotonic()
    threading.Thread(target=signal_this_thread, daemon=True).start()
    process.serve(service, lambda: model, "127.0.0.1", 0)
    assert time.monotonic() - start < process._PATIENCE_SECONDS


def test_a_whole_batch_is_answered_and_a_stalled_client_does_not_hold_up_the_end(
    model, monkeypatch
):
    listener, statuses, stalled = process._listen("127.0.0.1", 0), [], socket.socket()
    monkeypatch.setattr(process, "_listen", lambda host, port: listener)
    monkeypatch.setattr(process, "_PATIENCE_SECONDS", 0.5)

    def request(fields):
        body = json.dumps(fields)
        head = f"POST /score_pool HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}"
        return f"{head}\r\n\r\n{body}".encode()

    def clients():
        try:
            with contextlib.ExitStack() as stack:
                connect = functools.partial(socket.create_connection, listener.getsockname(), 60)
                batch = [stack.enter_context(connect()) for _ in range(2048)]
                for client in batch:
                    client.sendall(request(GOOD))
                statuses.extend(client.recv(12) for client in batch)
            stalled.connect(listener.getsockname())
            stalled.sendall(request(GOOD | {"id": "x" * 15 * 2**20}))  # The reply repeats the id.
            statuses.append(stalled.recv(12))
        finally:
            os.kill(os.getpid(), signal.SIGTERM)

    def load():
        threading.Thread(target=clients, daemon=True).start()
        return model

    serve.add_arguments(parser := argparse.ArgumentParser())
    with stalled:
        process.serve(Service("", parser.get_default("max_queue"), 2**24), load, "127.0.0.1", 0)
    assert statuses == [b"HTTP/1.1 200"] * 2049


def is_closed(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) != 0
