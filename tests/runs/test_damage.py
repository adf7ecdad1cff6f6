"""A run that has changed on disk is refused, and a full disk loses nothing."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import rocjax
from rocjax.support import urls
from rocjax.training.runs.folder import Run

CONFIG = rocjax.Config(model="mlp", hidden=2, objective="bt", steps=4, eval_every=2, batch_size=8)


@pytest.fixture(scope="module")
def original(cues, tmp_path_factory):
    folder = tmp_path_factory.mktemp("original") / "run"
    assert rocjax.train(cues, folder, CONFIG).summary["step"] == 4
    return folder


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.fixture
def old_run(run):
    """A run without checksums, which only its schema protects."""
    for listing in list(run.rglob("checksums.json")):
        listing.unlink()
    return run


def flipped(content):
    at = len(content) // 2
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def test_a_flipped_bit_in_any_file_that_decides_the_scores_is_refused(run):
    patterns = ["checkpoints/4/weights/**/*", "checkpoints/4/history/*", "verifier/*"]
    patterns += ["config.json", "prompts.json"]
    files = [p for pattern in patterns for p in run.glob(pattern) if p.is_file()]
    files = [path for path in files if path.name != "commit_success.txt"]
    assert len(files) > 10
    for path in files:
        content = path.read_bytes()
        path.write_bytes(flipped(content))
        with pytest.raises(rocjax.InputError, match=path.name):
            rocjax.load_verifier(run)
        path.write_bytes(content)


def test_a_damaged_optimizer_stops_resuming_but_not_scoring(run, original, cues):
    largest = max(run.glob("checkpoints/4/optimizer/**/d/*"), key=lambda path: path.stat().st_size)
    largest.write_bytes(flipped(largest.read_bytes()))
    with pytest.raises(rocjax.InputError, match=f"{largest.name} does not match its checksum"):
        rocjax.train(cues, run, resume=True)
    scores = [rocjax.load_verifier(folder).score_pools(cues[:2]) for folder in (run, original)]
    np.testing.assert_array_equal(*scores)


def test_a_file_that_is_added_or_lost_is_refused_unless_it_is_hidden(run):
    (run / "verifier" / ".DS_Store").touch()
    assert rocjax.load_verifier(run).summary["step"] == 4
    (run / "verifier" / "chat_template.jinja").touch()
    with pytest.raises(rocjax.InputError, match=r"chat_template\.jinja was not written"):
        rocjax.load_verifier(run)
    (run / "verifier" / "inputs.json").unlink()
    with pytest.raises(rocjax.InputError, match=r"inputs\.json is missing"):
        rocjax.load_verifier(run)


def test_checksums_hold_in_a_bucket_and_after_a_copy_out_of_it(bucket, cues, tmp_path):
    url = "gs://bucket/run"
    rocjax.train(cues, url, CONFIG)
    copy = urls.local_folder(urls.as_path(url))
    assert rocjax.load_verifier(copy).summary["step"] == 4
    name = next(n for n in bucket.objects if "4/weights/ocdbt.process_0/d/" in n)
    bucket.put(name, flipped(bucket.read(name)))
    for bucket.knows_md5 in (False, True):
        with pytest.raises(rocjax.InputError, match=f"{name} does not match its checksum"):
            rocjax.load_verifier(url)


def test_resuming_adds_the_checksums_that_a_kill_prevented(run, cues):
    listing = run / "checkpoints/4/checksums.json"
    before = listing.read_text()
    listing.unlink()
    rocjax.train(cues, run, resume=True)
    assert listing.read_text() == before


HISTORY = "checkpoints/4/history/metadata"


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("run.json", lambda m: m.update(sead=m.pop("seed")), "unknown field 'sead'"),
        ("run.json", lambda m: m["data"].pop("validation"), "'data.validation' is missing"),
        ("run.json", lambda m: m.update(format=True), "format is wrong"),
        ("run.json", lambda m: m.update(seed=3), "seed is 3 in run.json, but 0"),
        ("run.json", lambda m: m["data"]["training"].update(responses=2), "fewer responses"),
        ("run.json", lambda m: m["data"]["training"].update(base_rate=57), "base_rate is wrong"),
        ("prompts.json", lambda p: p.update(training="0a83"), "training is wrong"),
        ("prompts.json", lambda p: p.update(test=[]), "unknown field 'test'"),
        ("verifier/inputs.json", lambda i: i.update(scale=[1.0]), "scale and mean differ"),
        ("verifier/inputs.json", lambda i: i.update(columns=["a"]), "columns and mean differ"),
        ("verifier/inputs.json", lambda i: i.update(scale=[-1, 1, 1]), "scale.0 is wrong"),
        ("verifier/inputs.json", lambda i: i.update(seed=1), "unknown field 'seed'"),
        (HISTORY, lambda h: h["records"].reverse(), "do not increase"),
        (HISTORY, lambda h: h["records"].pop(), "ends at step 2"),
        (HISTORY, lambda h: h["records"][0].update(val_accuracy=1.0), "mean accuracy"),
        (HISTORY, lambda h: h["records"][0].update(val_accuracy="0.5"), "val_accuracy is wrong"),
        (HISTORY, lambda h: h["records"][1]["heads"]["bt"].update(acc=1), "heads.bt.acc'"),
        ("config.json", lambda c: c.update(objective="bce"), "the heads are bt"),
    ],
)
def test_an_unknown_or_contradictory_field_is_refused(old_run, name, change, message):
    edit(old_run / name, change)
    with pytest.raises(rocjax.InputError, match=message):
        rocjax.load_verifier(old_run)


def test_optional_fields_are_read_as_they_were_written(old_run):
    def extend(history):
        record = history["records"][-1]
        record.update(seconds=2.5, learning_rate=None, finished=True)
        record["heads"]["bt"].update(bon={"8": 0.5}, auroc=None, spread=0.1, warnings=["flat"])

    edit(old_run / HISTORY, extend)
    written = json.loads((old_run / HISTORY).read_text())["records"]
    assert list(Run(old_run).checkpoints.history()) == written


def test_a_run_with_a_damaged_manifest_can_be_replaced_and_leftovers_go(run, cues, tmp_path):
    edit(run / "run.json", lambda manifest: manifest.pop("data"))
    (tmp_path / ".partial-0123abcd-run" / "verifier").mkdir(parents=True)
    assert rocjax.train(cues, run, CONFIG, overwrite=True).summary["step"] == 4
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_run_that_cannot_be_written_is_refused_before_the_input_is_read(cli, tmp_path):
    (tmp_path / "file").touch()
    for command in (["train", "absent.jsonl"], ["sweep", "absent.jsonl"], ["demo"]):
        status, output = cli(*command, "--out", tmp_path / "file" / "out")
        assert status == 2 and "file is not a folder" in output


def test_a_checkpoint_with_no_room_is_a_clear_error_and_the_run_resumes(cli, sums, tmp_path):
    # A limit on the size of files begins once the first checkpoint is stored.
    limited = """
import resource, sys
from rocjax.cli.main import main
from rocjax.training.runs.folder import Run
Run.log = lambda *_: resource.setrlimit(resource.RLIMIT_FSIZE, (5_000, 5_000))
sys.exit(main(sys.argv[1:]))
"""
    rocjax.save_pools(sums, tmp_path / "pools.jsonl")
    flags = ["train", tmp_path / "pools.jsonl", "--steps", "2", "--eval-every", "2", "--resume"]
    flags += ["--objective", "bt", "--out", tmp_path / "run"]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-B", "-c", limited, *flags]
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == 2 and "Traceback" not in result.stderr, result.stderr
    assert "File too large. The checkpoint of step 0 is kept" in result.stderr
    status, output = cli(*flags)
    assert status == 0 and "Resuming from step 0" in output
    assert {path.name for path in (tmp_path / "run/checkpoints").iterdir()} <= {"0", "2"}
