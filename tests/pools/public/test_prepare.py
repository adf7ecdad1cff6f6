"""Downloads, checkouts, shipped sets, and what is refused."""

import socket
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import pytest

from rocjax import InputError, save_pools
from rocjax.pools.grading.kinds import grader_named
from rocjax.pools.public import data_file, prepare, write_data
from rocjax.pools.public.catalogue import DATA_SETS, DataSet
from rocjax.support.files import claim_output


@pytest.fixture
def data(cli, cruxeval, tmp_path):
    """Run `rocjax data cruxeval` with these checkouts."""

    def run(*checkouts, out="data", flags=()):
        folders = [word for folder in checkouts for word in ("--from", folder)]
        return cli("data", "cruxeval", "--out", tmp_path / out, *folders, *flags)

    return run


@pytest.fixture
def shipped(sums, tmp_path, monkeypatch):
    entry = DataSet("tiny", "Us.", "Ours.", ("It is generated.",), parts=("train", "test"))
    monkeypatch.setitem(DATA_SETS, "tiny", entry)
    monkeypatch.setattr(prepare, "SHIPPED", tmp_path / "package")
    for part, pools in (("train", sums[:2]), ("test", sums[2:3])):
        save_pools(pools, tmp_path / "package" / "tiny" / f"tiny-{part}.jsonl.gz")
    return tmp_path / "package" / "tiny"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_checkouts_and_downloads_give_the_same_file(data, cruxeval, mirror, tmp_path):
    status, printed = data(*reversed(cruxeval), tmp_path, out="checked out")
    assert status == 0 and not mirror.requests
    for words in ("Gu et al.", "Licence: MIT", "31 model set-ups", "cruxeval at 190faf1"):
        assert words in " ".join(printed.split())
    for out, checkouts, requests in (("mixed", cruxeval[:1], 1), ("all", (), 3), ("again", (), 3)):
        assert data(*checkouts, out=out)[0] == 0 and len(mirror.requests) == requests
        assert contents(tmp_path / out) == contents(tmp_path / "checked out")
    assert mirror.requests[1].endswith("/a%2Bcot.json")


@pytest.mark.parametrize(
    ("faults", "said"),
    [([404], "404"), ([503] * 3, "503"), (["half"] * 3, "--from"), (["other"], "checksum")],
)
def test_a_failed_download_writes_nothing_and_continues(data, mirror, tmp_path, faults, said):
    mirror.faults = [None, *faults]
    status, printed = data()
    assert status == 2 and said in printed and "b%40host.json" in printed
    assert len(mirror.requests) == 1 + len(faults) and not (tmp_path / "data").exists()
    mirror.requests.clear()
    assert data()[0] == 0 and len(mirror.requests) == 2


def test_a_passing_fault_and_a_damaged_cache_are_mended(data, mirror, tmp_path):
    mirror.faults = [429, "half"]
    assert data()[0] == 0 and len(mirror.requests) == 5
    next((tmp_path / "cache").rglob("cruxeval.jsonl")).write_text("{}")
    assert data(out="again")[0] == 0 and len(mirror.requests) == 6
    assert contents(tmp_path / "again") == contents(tmp_path / "data")


@pytest.mark.parametrize(
    ("cause", "retried"),
    [
        (ConnectionRefusedError(), True),
        (socket.gaierror(), True),
        (TimeoutError(), True),
        (ssl.SSLEOFError(), True),
        (ssl.SSLCertVerificationError(), False),
    ],
)
def test_a_failed_connection_is_tried_again(data, mirror, monkeypatch, cause, retried):
    connect, causes = HTTPConnection.connect, [cause]

    def fail_once(connection):
        if causes:
            raise causes.pop()
        connect(connection)

    monkeypatch.setattr(HTTPConnection, "connect", fail_once)
    mirror.faults = ["garbage"]
    assert (data()[0], len(mirror.requests)) == ((0, 4) if retried else (2, 0))


def test_an_output_that_another_command_writes_is_refused_first(data, mirror, tmp_path):
    with ThreadPoolExecutor(1) as other, claim_output(tmp_path / "data/cruxeval.jsonl.gz"):
        status, printed = other.submit(data).result()
    assert status == 2 and "Another process is writing" in printed and not mirror.requests


def test_a_wrong_checkout_is_named_and_nothing_is_downloaded(data, cruxeval, mirror, tmp_path):
    results, _ = cruxeval
    assert "absent is not a folder" in data(tmp_path / "absent")[1]
    assert "evaluation_results is not a checkout of" in data(results / "evaluation_results")[1]
    file = results / "evaluation_results" / "b@host.json"
    file.write_text(file.read_text().replace("true", "false"))
    assert f"{file} does not match its checksum. Check out commit bbca815" in data(results)[1]
    file.unlink()
    assert f"{file} is missing" in data(results)[1]
    assert not mirror.requests and not (tmp_path / "data").exists()


def test_a_checkout_with_windows_line_ends_gives_the_same_file(data, cruxeval, tmp_path):
    assert data(*cruxeval)[0] == 0
    for file in (file for folder in cruxeval for file in folder.rglob("*.json*")):
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert data(*cruxeval, out="windows")[0] == 0
    assert contents(tmp_path / "windows") == contents(tmp_path / "data")


def test_mistakes_show_before_the_download(data, cli, mirror, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mine = tmp_path / "cruxeval.jsonl.gz"
    mine.write_text("mine")
    assert "--overwrite" in data(out=".")[1] and mine.read_text() == "mine"
    assert f"{mine.name} is not a folder" in data(out=mine.name)[1]
    assert "Did you mean 'gsm8k'?" in cli("data", "gsm", "--out", "data")[1]
    assert "must be a local path" in cli("data", "cruxeval", "--out", "s3://bucket/data")[1]
    assert not mirror.requests
    assert data(out=".", flags=["--overwrite"])[0] == 0 and mine.read_bytes() != b"mine"


def test_a_missing_grader_shows_before_the_download(mirror, tmp_path, monkeypatch):
    grader_named.cache_clear()
    monkeypatch.setitem(sys.modules, "math_verify", None)
    monkeypatch.delitem(sys.modules, "rocjax.pools.grading.expression", raising=False)
    monkeypatch.delattr("rocjax.pools.grading.expression", raising=False)
    with pytest.raises(InputError, match="`math` extra"):
        write_data("zeroeval-math5", tmp_path)
    assert not mirror.requests


def test_a_shipped_set_needs_no_download(cli, shipped, mirror, tmp_path):
    status, printed = cli("data", "tiny", "--out", tmp_path / "data")
    assert status == 0 and "- It is generated." in printed and not mirror.requests
    assert contents(tmp_path / "data") == contents(shipped)


def test_a_script_makes_only_the_files_that_are_missing(shipped, tmp_path, caplog):
    mine = tmp_path / "tiny-test.jsonl.gz"
    mine.write_text("mine")
    assert data_file(tmp_path, "tiny-test") == mine and not caplog.text
    made = data_file(tmp_path, "tiny-train")
    assert made.read_bytes() == contents(shipped)[made.name] and mine.read_text() == "mine"
    assert "Credit: Us." in caplog.text
    with pytest.raises(InputError, match="no data set has it"):
        data_file(tmp_path, "tiny-val")


def test_jobs_that_start_together_download_once(cruxeval, mirror, tmp_path):
    with ThreadPoolExecutor(4) as jobs:
        (path,) = set(jobs.map(data_file, [tmp_path / "data"] * 4, ["cruxeval"] * 4))
    assert path.is_file() and len(mirror.requests) == 3
