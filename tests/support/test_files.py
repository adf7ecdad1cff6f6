"""An output is checked and claimed before the work, and appears whole or not at all."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import filelock
import pytest

import rocjax
from rocjax.support.files import Claimed, add_to_cache, atomic, claim_output, is_taken

WRITER = """
import sys
from rocjax.support.files import atomic, claim_output
with claim_output(sys.argv[1]), atomic(sys.argv[1]) as scratch:
    scratch.write_text("half")
    print("writing", flush=True)
    sys.stdin.read()
"""
COMMANDS = [
    ["convert", "absent.jsonl"],
    ["score", "run", "absent.jsonl"],
    ["export", "absent"],
    ["compile", "absent.jsonl", "--for", "v5e-8"],
]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def in_another_thread(function):
    with ThreadPoolExecutor(1) as other:
        return other.submit(function).result()


def test_a_second_writer_is_refused_and_a_killed_one_leaves_nothing(cli, cue_file, tmp_path):
    out, pipes = tmp_path / "out.jsonl", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, out], **pipes) as writer:
        writer.stdout.readline()
        for command in COMMANDS:
            status, output = cli(*command, "--out", out)
            assert status == 2 and f"Another process is writing {out}" in output
        writer.kill()
    assert len(list(tmp_path.glob(".partial-*"))) == 1
    kept = [".partial-0123abcd-other-out.jsonl", ".partial-notes-out.jsonl"]
    for name in kept:
        (tmp_path / name).touch()
    (tmp_path / ".partial-0123abcd-out.jsonl" / "inner").mkdir(parents=True)
    assert cli("convert", cue_file, "--out", out)[0] == 0
    assert names(tmp_path) == [*kept, "out.jsonl"]


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("out", "cause"),
    [("file/deep/out", "is not a folder"), ("x" * 250, "too long"), ("pipe", "a pipe")],
)
def test_an_output_that_cannot_be_written_is_refused_first(cli, tmp_path, command, out, cause):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe")
    status, output = cli(*command, "--out", tmp_path / out, "--overwrite")
    assert status == 2 and cause in output and "absent" not in output
    assert names(tmp_path) == ["file", "pipe"]


def test_a_folder_is_claimed_from_inside_and_a_failure_leaves_nothing(tmp_path):
    out = tmp_path / "new" / "report"

    def claim():
        with claim_output(out, folder=True):
            return is_taken(out)

    with pytest.raises(Claimed), claim_output(out, folder=True):
        assert claim() is False
        in_another_thread(claim)
    assert names(tmp_path) == []


def test_a_file_that_appears_during_the_work_is_kept(cues, tmp_path):
    def overtaken():
        yield cues[0]
        (tmp_path / "out.jsonl").write_text("theirs")

    with pytest.raises(rocjax.InputError, match="already exists"):
        rocjax.save_pools(overtaken(), tmp_path / "out.jsonl")
    assert names(tmp_path) == ["out.jsonl"] and (tmp_path / "out.jsonl").read_text() == "theirs"


def test_a_file_system_without_locks_or_links_is_written_to(cli, cue_file, tmp_path, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", unsupported)
    monkeypatch.setattr(os, "link", unsupported)
    (tmp_path / ".partial-0123abcd-out.jsonl").touch()  # its writer may be alive
    assert cli("convert", cue_file, "--out", tmp_path / "out.jsonl")[0] == 0
    assert names(tmp_path) == [".partial-0123abcd-out.jsonl", "out.jsonl"]


def test_a_full_disk_is_named_whichever_library_meets_it(tmp_path):
    with pytest.raises(OSError, match=r"No space.*model") as caught, atomic(tmp_path / "model"):
        raise RuntimeError("Error while serializing: I/O error: No space left on device")
    assert caught.value.errno == errno.ENOSPC


def test_a_second_demo_in_one_folder_is_refused(tmp_path):
    with claim_output(tmp_path, folder=True), pytest.raises(Claimed, match="Another process"):
        in_another_thread(lambda: rocjax.demo(tmp_path))
    assert names(tmp_path) == []


def test_locks_that_the_kernel_refuses(cli, cue_file, tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks")))
    assert cli("convert", cue_file, "--out", tmp_path / "out.jsonl")[0] == 0
    assert names(tmp_path) == ["out.jsonl"]


@pytest.fixture(params=["local", "network"])
def file_system(request, monkeypatch):
    if request.param == "network":  # where every file has a name
        monkeypatch.setattr(os, "O_TMPFILE", os.O_DIRECTORY, raising=False)


@pytest.mark.parametrize("name", ["out.jsonl.gz", "out.parquet"])
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_a_replaced_file_keeps_its_mode_and_a_link_its_target(
    cues, tmp_path, file_system, name, mode
):
    (target := tmp_path / "store" / "blob").parent.mkdir()
    target.touch()
    target.chmod(mode)
    (link := tmp_path / name).symlink_to("store/blob")

    def watched():
        yield cues[0]
        assert all(not f.stat().st_mode & 0o077 for f in target.parent.glob(".partial*"))

    with claim_output(link):
        rocjax.save_pools(watched(), link, overwrite=True)
    assert link.readlink() == Path("store/blob") and target.stat().st_mode & 0o777 == mode
    assert [pool.id for pool in rocjax.load_pools(link)] == [cues[0].id]
    assert names(target.parent) == ["blob"]


def test_a_new_file_has_the_usual_mode(cues, tmp_path, file_system):
    (tmp_path / "usual").touch()
    rocjax.save_pools(cues[:1], tmp_path / "out.jsonl")
    assert (tmp_path / "out.jsonl").stat().st_mode == (tmp_path / "usual").stat().st_mode


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has files without a name.")
def test_a_kill_leaves_no_part_of_a_pool_file(tmp_path):
    code = """import os, sys, rocjax
def pools():
    yield rocjax.Pool("a", "?", responses=["text" * 10000])
    os.kill(os.getpid(), 9)
rocjax.save_pools(pools(), sys.argv[1])"""
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "out.jsonl"], check=False)
    assert (done.returncode, names(tmp_path)) == (-9, [])


def test_an_entry_of_a_cache_is_private_and_never_replaced(cache, file_system):
    cache.mkdir(parents=True)  # as an earlier release left it
    add_to_cache(cache / "entry", b"first")
    add_to_cache(cache / "entry", b"second")
    assert names(cache) == ["entry"] and (cache / "entry").read_bytes() == b"first"
    assert not any(p.stat().st_mode & 0o077 for p in (cache.parent, cache, cache / "entry"))
