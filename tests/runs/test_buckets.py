"""Runs, pools and other files in a bucket, on the stand-in of conftest.py."""

import dataclasses
import gzip
import json
import re
import signal
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from etils import epath
from matplotlib.figure import Figure

import rocjax
from rocjax import sampling
from rocjax.cli.main import COMMANDS
from rocjax.pools.write import as_row
from rocjax.support import urls
from rocjax.training import loop
from rocjax.training.runs.folder import Run

RUN = "gs://bucket/runs/one"
CONFIG = rocjax.Config(objective="bt", steps=4, eval_every=2, batch_size=8)


@pytest.fixture(scope="module")
def local(cues, tmp_path_factory):
    folder = tmp_path_factory.mktemp("local") / "one"
    rocjax.train(cues, folder, CONFIG)
    return folder


def assert_same_as(local, bucket, cues):
    logs = bucket.read("runs/one/metrics.jsonl"), (local / "metrics.jsonl").read_bytes()
    assert len({re.sub(rb'"seconds": [^,]*', b"", log) for log in logs}) == 1
    np.testing.assert_array_equal(
        *(rocjax.load_verifier(r).score_pools(cues) for r in (RUN, local))
    )


@pytest.mark.parametrize("kind", [str, Path, epath.Path])
def test_pools_are_written_and_read(bucket, sums, kind):
    path = kind("gs://bucket/data/pools.jsonl.gz")
    rocjax.save_pools(sums, path)
    rows = list(map(json.loads, gzip.decompress(bucket.read("data/pools.jsonl.gz")).splitlines()))
    assert rows == list(map(as_row, sums)) == list(map(as_row, rocjax.load_pools(path)))
    with pytest.raises(rocjax.InputError, match="already exists"):
        rocjax.save_pools(sums, path)
    rocjax.save_pools(sums[:1], path, overwrite=True)
    assert len(rocjax.load_pools(path)) == 1


def test_parquet_is_read_and_errors_name_the_url(bucket, sums, tmp_path):
    table = pyarrow.Table.from_pylist(list(map(as_row, sums)))
    pyarrow.parquet.write_table(table, tmp_path / "file")
    bucket.put("data/pools.parquet", (tmp_path / "file").read_bytes())
    bucket.put("data/bad.jsonl", b'{"labels": [1], "responses": ["a"]}\n{"labels"\n')
    assert (
        list(map(as_row, rocjax.load_pools("gs://bucket/data/pools.parquet"))) == table.to_pylist()
    )
    for url, message in {
        "gs://bucket/data/bad.jsonl": ", line 2",
        "gs://bucket/data/none.jsonl": ": no such file",
        "gs://bucket/data": " is a folder",
        "gs://other/pools.jsonl": ": there is no bucket 'other'",
    }.items():
        with pytest.raises(rocjax.InputError, match=url + message):
            rocjax.load_pools(url)


def test_a_failed_write_leaves_the_old_file(bucket, sums):
    def interrupted():
        yield sums[0]
        raise KeyboardInterrupt

    bucket.put("pools.jsonl", b"old")
    with pytest.raises(KeyboardInterrupt):
        rocjax.save_pools(interrupted(), "gs://bucket/pools.jsonl", overwrite=True)
    assert list(bucket.objects) == ["pools.jsonl"] and bucket.read("pools.jsonl") == b"old"


def test_a_file_that_appears_during_the_work_is_kept(bucket, sums):
    def overtaken():
        yield sums[0]
        bucket.put("pools.jsonl", b"theirs")

    with pytest.raises(rocjax.InputError, match="already exists"):
        rocjax.save_pools(overtaken(), "gs://bucket/pools.jsonl")
    assert bucket.read("pools.jsonl") == b"theirs"


@pytest.mark.parametrize(
    "command", [["train"], ["convert"], ["score", "run"], ["plan", "--budget=2"]]
)
def test_a_read_only_bucket_is_refused_before_the_input_is_read(bucket, cli, command):
    bucket.read_only = True
    status, output = cli(*command, "absent.jsonl", "--out", "gs://bucket/out")
    assert status == 2 and "gs://bucket/out: " in output and "Forbidden" in output


@pytest.mark.parametrize("url", ["gs://bucket/x", "s3://bucket/x", "GS://bucket/x", "gs:/bucket/x"])
@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_refuses_a_url_that_it_cannot_write_first(bucket, cli, tmp_path, name, url):
    bucket.read_only = True
    (tmp_path / "questions.jsonl").write_text('{"prompt": "1 + 1?", "responses": ["2"]}')
    asking = [tmp_path / "questions.jsonl", "--server", bucket.url, "--model", "m"]
    # An absent input would be the error if it were read first.
    arguments = {
        "data": ["game24", "--from", tmp_path],
        "compile": ["absent.jsonl", "--for", "v5e-8"],
        "demo": [],
        "check": [],
        "score": ["run", "absent.jsonl"],
        "plan": ["absent.jsonl", "--budget=2"],
        "generate": asking,
        "judge": asking,
    }
    status, output = cli(name, *arguments.get(name, ["absent.jsonl"]), "--out", url)
    assert status == 2 and "/bucket/x" in output and "absent" not in output, output
    assert not bucket.states


def test_the_commands_work_on_a_bucket(bucket, cli, cue_file, cues, local):
    pools, config = "gs://bucket/pools.jsonl", "gs://bucket/config.json"
    bucket.put("config.json", (local / "config.json").read_bytes())
    bucket.put("runs/one/", b"")  # an empty folder, as Google's console makes it
    for command in (
        ["convert", cue_file, "--out", pools],
        ["train", pools, "--config", config, "--tensorboard", "--out", RUN],
        ["score", RUN, pools, "--out", "gs://bucket/scored.jsonl"],
        ["plan", pools, "--verifier", RUN, "--budget", 2, "--out", "gs://bucket/plan.json"],
    ):
        status, output = cli(*command)
        assert status == 0, output
    assert_same_as(local, bucket, cues)
    scored = [pool.scores["one"] for pool in rocjax.load_pools("gs://bucket/scored.jsonl")]
    np.testing.assert_array_equal(scored, rocjax.load_verifier(local).score_pools(cues))
    assert "one" in str(rocjax.sampling.load_plan("gs://bucket/plan.json"))
    (events,) = (name for name in bucket.objects if "tensorboard" in name)
    assert bucket.read(events).count(b"val_accuracy") == 3
    rocjax.evaluation.save_figure(Figure(), "gs://bucket/figure.png")
    assert bucket.read("figure.png").startswith(b"\x89PNG")


def test_a_transformer_is_exported_from_a_bucket(bucket, sums, tmp_path):
    config = dataclasses.replace(CONFIG, model="tiny", tiny_layers=1, tiny_width=32, steps=1)
    trained = rocjax.train(sums, RUN, config)
    rocjax.export(RUN, tmp_path / "export")
    exported = rocjax.load_verifier(tmp_path / "export").score_pools(sums[:2])
    np.testing.assert_allclose(exported, trained.score_pools(sums[:2]), atol=1e-5)


def test_a_run_resumes_after_sigterm_and_is_not_overwritten_unasked(
    bucket, cues, local, monkeypatch
):
    update = loop.Trainer.step

    def signalled(self, state, *rest):
        if state.step == 2:
            signal.raise_signal(signal.SIGTERM)
        return update(self, state, *rest)

    monkeypatch.setattr(loop.Trainer, "step", signalled)
    with pytest.raises(SystemExit, match="143"):
        rocjax.train(cues, Path(RUN), CONFIG)
    rocjax.train(cues, RUN, resume=True)
    assert_same_as(local, bucket, cues)

    bucket.put("runs/one/notes.txt", b"mine")
    before = dict(bucket.objects)
    for url, overwrite, message in (
        (RUN, False, "already holds a run"),
        (RUN, True, r"notes\.txt is no part of the run"),
        ("gs://bucket/runs", True, "is not a run"),
    ):
        with pytest.raises(rocjax.InputError, match=message):
            rocjax.train(cues, url, CONFIG, overwrite=overwrite)
    assert bucket.objects == before


def test_no_half_is_taken_for_a_whole_wherever_an_overwrite_is_cut_off(bucket, cues, local):
    rocjax.train(cues, RUN, dataclasses.replace(CONFIG, seed=1, steps=1))
    bucket.put("runs/one-more/run.json", b"a neighbour")
    old = dict(bucket.objects)
    bucket.reset(old)
    rocjax.train(cues, RUN, CONFIG, overwrite=True)
    states, run = bucket.states, Run(urls.as_path(RUN))
    assert states[-1]["runs/one-more/run.json"] == old["runs/one-more/run.json"]

    def under(objects, prefix):
        return {name: value for name, value in objects.items() if name.startswith(prefix)}

    def arrays(objects, step):
        """A step's objects, apart from the two that mark it as committed, and its checksums."""
        prefix = f"runs/one/checkpoints/{step}/"
        marks = {f"{prefix}commit_success.txt", f"{prefix}_CHECKPOINT_METADATA"}
        marks.add(f"{prefix}checksums.json")
        return {name: v for name, v in under(objects, prefix).items() if name not in marks}

    cuts = {}
    for objects in states:
        bucket.reset(objects)
        if not run.exists:
            run.refuse_writing(resume=True, overwrite=False)
            cuts["no run"] = objects
        elif objects["runs/one/run.json"] == old["runs/one/run.json"]:
            assert old.items() <= objects.items()
        else:
            assert not under(objects, "runs/one/").items() & old.items()
            assert under(objects, "runs/one/verifier/") == under(states[-1], "runs/one/verifier/")
            steps = run.checkpoints.steps()
            for step in steps:
                commit = f"runs/one/checkpoints/{step}/commit_success.txt"
                whole = next(s for s in states if s.get(commit) not in (None, old.get(commit)))
                assert arrays(objects, step) == arrays(whole, step)
            if steps[-1:] == [2] and arrays(objects, 4):
                cuts["half a checkpoint"] = objects
    assert len(cuts) == 2
    for objects in cuts.values():
        bucket.reset(objects)
        rocjax.train(cues, RUN, CONFIG, resume=True)
        assert_same_as(local, bucket, cues)


def test_the_stand_in_refuses_a_rename(bucket):
    bucket.put("folder/a", b"text")
    with pytest.raises(Exception, match="Bad Request"):
        epath.Path("gs://bucket/folder/a").rename("gs://bucket/folder/b")
    assert bucket.refused.pop().startswith("POST") and list(bucket.objects) == ["folder/a"]
    bucket.refused.clear()


@pytest.mark.parametrize("url", ["gs://bucket/x", Path("gs://bucket/x"), "s3://bucket/x.jsonl"])
def test_server_jobs_refuse_a_url_before_any_request(bucket, cli, sums, tmp_path, monkeypatch, url):
    monkeypatch.setattr(sampling.Server, "complete", lambda *_, **__: pytest.fail("a request"))
    server = sampling.Server(bucket.url, "m")
    with pytest.raises(rocjax.InputError, match="must be a local path"):
        sampling.generate_pools(sums, sampling.Generator(server), out=url)
    with pytest.raises(rocjax.InputError, match="must be a local path"):
        sampling.judge_pools(sums, sampling.Judge(server), out=url)
    rocjax.save_pools(sums, tmp_path / "pools.jsonl")
    for command in ("generate", "judge"):
        flags = ["--server", bucket.url, "--model", "m", "--out", url]
        status, output = cli(command, tmp_path / "pools.jsonl", *flags)
        assert status == 2 and "://bucket/x" in output and "must be a local path" in output
    assert not bucket.states
