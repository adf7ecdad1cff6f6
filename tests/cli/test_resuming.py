"""`score` and a grading `convert` survive SIGKILL, and run as the parts of a job array."""

import json
import signal
import subprocess
import sys
import time

import pytest

import rocjax
from rocjax.pools import arithmetic_pools, batching

# Runs a command, and kills it at the Nth call of a function. The journal's last line is then torn.
KILLER = """
import os, pkgutil, signal, sys
from rocjax.cli.main import main
from rocjax.pools import batching
batching.BATCH_POOLS = 4
owner, name, nth, *command = sys.argv[1:]
owner, calls = pkgutil.resolve_name(owner), []
function = getattr(owner, name)
def killing(*args, **options):
    calls.append(1)
    if len(calls) == int(nth):
        if name == "add" and args[0].path.exists():
            with args[0].path.open("ab") as file:
                file.write(b'12345678 {"torn')
        os.kill(os.getpid(), signal.SIGKILL)
    return function(*args, **options)
setattr(owner, name, killing)
main(command)
"""
ADD, READ = (
    ("rocjax.support.journal:Journal", "add"),
    ("rocjax.pools.reading.grouping", "prompt_key"),
)
RENAME = ("os", "link")


def kill(where, nth, *command):
    done = subprocess.run([sys.executable, "-c", KILLER, *where, str(nth), *map(str, command)])
    assert done.returncode == -signal.SIGKILL


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, pools = tmp_path_factory.mktemp("resuming"), arithmetic_pools(24, 6)
    rocjax.save_pools(pools, folder / "pools.jsonl")
    for steps in (2, 20):
        config = rocjax.Config(model="ngram", objective="bce", steps=steps, buckets=512)
        rocjax.train(pools[:16], folder / f"run{steps}", config)
    return folder


@pytest.fixture(params=["convert", "score"])
def command(request, runs, monkeypatch):
    monkeypatch.setattr(batching, "BATCH_POOLS", 4)
    verifier = [runs / "run2", "--name", "v"] if request.param == "score" else []
    return [request.param, *verifier, runs / "pools.jsonl", "--grade", "number"]


def test_a_killed_command_ends_with_the_same_output(cli, command, tmp_path, encoded):
    whole, out = tmp_path / "whole.jsonl.gz", tmp_path / "out.jsonl.gz"
    status, unbroken = cli(*command, "--out", whole)
    assert status == 0
    # While reading, while grading, at the end of grading or while scoring, and before the rename.
    for where, nth in (
        (READ, 5),
        (ADD, 7),
        (ADD, 20 if command[0] == "score" else 18),
        (RENAME, 1),
    ):
        kill(where, nth, *command, "--out", out)
        assert not out.exists()
    encoded.clear()
    status, said = cli(*command, "--out", out)
    assert status == 0 and "Resuming" in said and encoded == []
    assert out.read_bytes() == whole.read_bytes()
    assert sorted(tmp_path.iterdir()) == [out, whole]
    warnings = [line for line in unbroken.splitlines() if line.startswith(("Graded", "Warning"))]
    assert warnings and all(line in said for line in warnings)


@pytest.fixture
def stopped(cli, runs, tmp_path, monkeypatch):
    """The arguments after RUN of a `score` that was interrupted in its third batch."""
    monkeypatch.setattr(batching, "BATCH_POOLS", 4)
    (tmp_path / "in.jsonl").write_bytes((runs / "pools.jsonl").read_bytes())
    arguments = [tmp_path / "in.jsonl", "--name", "v", "--out", tmp_path / "out.jsonl"]
    add_scores, calls = rocjax.TrainedVerifier.add_scores, []

    def interrupted(*args, **options):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return add_scores(*args, **options)

    monkeypatch.setattr(rocjax.TrainedVerifier, "add_scores", interrupted)
    status, said = cli("score", runs / "run2", *arguments)
    assert status == 130 and "to resume" in said
    return arguments


def test_the_next_batch_is_encoded_while_one_is_scored(cli, runs, tmp_path, monkeypatch, encoded):
    monkeypatch.setattr(batching, "BATCH_POOLS", 12)
    add_scores, counts = rocjax.TrainedVerifier.add_scores, []

    def patient(*args, **options):
        deadline = time.monotonic() + 30
        while len(set(encoded)) < 24 and time.monotonic() < deadline:
            time.sleep(0.01)
        counts.append(len(set(encoded)))
        return add_scores(*args, **options)

    monkeypatch.setattr(rocjax.TrainedVerifier, "add_scores", patient)
    assert cli("score", runs / "run2", runs / "pools.jsonl", "--out", tmp_path / "a.jsonl")[0] == 0
    assert counts == [24, 24]


def test_a_changed_input_or_verifier_is_refused(cli, runs, stopped, tmp_path, encoded):
    journal, given = (tmp_path / "out.jsonl.journal").read_bytes(), stopped[0].read_text()
    status, said = cli("score", runs / "run20", *stopped)
    assert status == 2 and "the verifier changed" in said
    before, _, after = given.rpartition("=")
    stopped[0].write_text(f"{before}:{after}")
    status, said = cli("score", runs / "run2", *stopped, "--overwrite")
    assert status == 2 and "the input changed" in said
    assert (tmp_path / "out.jsonl.journal").read_bytes() == journal
    stopped[0].write_text(given)
    encoded.clear()
    assert cli("score", runs / "run2", *stopped)[0] == 0 and len(encoded) == 16


def test_a_damaged_journal_gives_no_wrong_score(cli, runs, stopped, tmp_path):
    journal = tmp_path / "out.jsonl.journal"
    journal.write_bytes(journal.read_bytes().replace(b"0.0", b"0.9", 1))
    assert "damaged" in cli("score", runs / "run2", *stopped)[1]
    cli("score", runs / "run2", *stopped[:-1], tmp_path / "whole.jsonl")
    assert stopped[-1].read_bytes() == (tmp_path / "whole.jsonl").read_bytes()


def test_parts_join_to_the_whole_and_only_all_of_them_once(cli, command, runs, tmp_path):
    parts = [
        tmp_path / f"part-{i}.{kind}" for i, kind in enumerate(["jsonl", "parquet", "jsonl.zst"])
    ]
    for index, part in enumerate(parts):
        assert cli(*command, "--index", index, "--count", 3, "--out", part)[0] == 0
    cli(*command, "--out", whole := tmp_path / "whole.jsonl")
    out = tmp_path / "joined.jsonl"

    def refusal(*files):
        status, said = cli("convert", *files, "--out", out)
        assert status == 2 and not out.exists()
        return said

    assert "missing or incomplete: --index 1." in refusal(parts[0], parts[2])
    assert "part 2 is repeated" in refusal(*parts, parts[2])
    assert "not from the job array" in refusal(*parts, whole)
    other = tmp_path / "other.jsonl"
    cli("convert", runs / "pools.jsonl", "--index", 0, "--count", 3, "--out", other)
    assert "not from the job array" in refusal(other, *parts[1:])
    lines = parts[0].read_text().splitlines(keepends=True)
    other.write_text("".join(lines[:-1]))
    assert "--index 0." in refusal(other, *parts[1:])

    assert cli("convert", *reversed(parts), "--out", out)[0] == 0
    found, expected = (list(map(json.loads, f.read_text().splitlines())) for f in (out, whole))
    assert found == expected


@pytest.mark.parametrize("flags", [["--index", 0], ["--index", 2, "--count", 2], ["--workers", 0]])
def test_bad_parts_and_workers_are_refused(cli, runs, tmp_path, flags):
    status, said = cli("convert", runs / "pools.jsonl", *flags, "--out", tmp_path / "out.jsonl")
    assert status == 2 and flags[0] in said
