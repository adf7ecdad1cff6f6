"""train, score and demo as a user runs them."""

import dataclasses
import json

import numpy as np
import pytest

import rocjax
from rocjax.training.recipe import resolve


def test_flags_override_the_config_and_scores_reach_the_pool_file(cli, cues, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    columns = [
        rocjax.Pool(
            p.id,
            f"ask {p.id}",
            labels=p.labels,
            scores=dict(zip("abc", p.features.T, strict=False)),
        )
        for p in cues
    ]
    rocjax.save_pools(columns, "pools.jsonl")
    (tmp_path / "c.yaml").write_text("steps: 5\nlearning_rate: 1e-1\nobjective: bt\neval_every: 10")
    flags = ["--config", "c.yaml", "--steps", 20, "--columns", "b,a", "--out", "run"]
    assert cli("train", "pools.jsonl", *flags)[0] == 0
    verifier = rocjax.load_verifier("run")
    assert (verifier.config.steps, verifier.config.learning_rate) == (20, 0.1)

    status, output = cli("score", "run", "pools.jsonl", "--out", "scored.jsonl")
    assert status == 0 and "51 of 60 evaluation queries are also in the training data" in output
    scored = rocjax.load_pools("scored.jsonl")[3]
    assert list(scored.scores) == ["a", "b", "c", "run"]
    np.testing.assert_allclose(
        scored.scores["run"], verifier.score(None, cues[3].features[:, [1, 0]]), 1e-6
    )
    assert cli("score", "run", "pools.jsonl", "--out", "scored.jsonl")[0] == 2
    status, output = cli("score", "run", "pools.jsonl", "--name", "a", "--out", "other.jsonl")
    assert status == 2 and "already has a score column 'a'" in output


@pytest.mark.parametrize(
    ("flags", "config", "message"),
    [
        (["--objective", "bon16"], "", "Did you mean 'bon:16'?"),
        (["--objective", "crs:30/25"], "", "above the cap"),
        (["--select", "bce"], "", "Cannot use the budget 'bce'"),
        (["--steps", "0"], "", "steps is '0': input should be greater than or equal to 1"),
        (["--steps", "many"], "", "steps is 'many'"),
        (["--temperature", "nan"], "", "temperature is 'nan'"),
        (["--model", "ngram"], "", "no 'responses'"),
        (["--model", "mlpp"], "", "mlpp"),
        (["--columns", "judge"], "", "no score column 'judge'"),
        (["--shards", "3"], "", "does not divide"),
        (["--val", "absent.jsonl"], "", "absent.jsonl"),
        (["--val", ""], "", "error"),
        (["--temperature", "inf"], "", "finite"),
        (["--processes", "2"], "", "go together"),
        (
            [],
            "learning_rat = 1",
            "c.toml: unknown key 'learning_rat'. Did you mean 'learning_rate'?",
        ),
        ([], "steps = true", "c.toml: steps is True"),
        ([], "steps = ", "c.toml: Invalid value"),
    ],
)
def test_a_mistake_exits_with_two_and_leaves_no_run(
    cli, cue_file, tmp_path, flags, config, message
):
    (tmp_path / "c.toml").write_text(config)
    out = tmp_path / "run"
    status, output = cli("train", cue_file, "--config", tmp_path / "c.toml", "--out", out, *flags)
    assert status == 2 and message in output
    assert not out.exists()


def test_help_is_short_until_all_of_it_is_asked_for(cli):
    flags = {f"--{field.name.replace('_', '-')}" for field in dataclasses.fields(rocjax.Config)}
    for command in ("train", "compile"):
        short, whole = (set(cli(command, flag)[1].split()) for flag in ("--help", "--help-all"))
        assert len(flags & short) == 12 and "--help-all" in short
        assert flags <= {word.rstrip(",") for word in whole}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes('steps = 7\r\ncolumns = ["é"]\r\n'.encode(encoding))
    assert rocjax.Config.load(tmp_path / "c.toml") == rocjax.Config(steps=7, columns=("é",))


@pytest.mark.parametrize(
    ("settings", "idle"),
    [
        ({"tuning": "lora", "hidden": 4}, True),
        ({"tuning": "frozen", "dropout": 0.1}, True),
        ({"tuning": "frozen", "probe_layers": 2, "hidden": 4, "dropout": 0.1}, False),
    ],
)
def test_a_setting_that_a_transformer_ignores_is_pointed_out(sums, caplog, settings, idle):
    resolve(rocjax.Config(model="some/model", **settings), sums)
    assert ("ignores" in caplog.text) == idle


def test_leaks_small_pools_and_idle_settings_are_pointed_out(cli, cue_file, tmp_path, monkeypatch):
    flags = ["--objective", "bce", "--select", "crs:32/32", "--steps", 1, "--tuning", "lora"]
    flags += ["--keep-shared-queries"]
    status, output = cli("train", cue_file, "--val", cue_file, *flags, "--out", tmp_path / "run")
    assert status == 0 and [path.name for path in tmp_path.iterdir()] == ["run"]
    for notice in ("60 of 60 evaluation", "smaller than crs:32/32", "ignores it", "threshold none"):
        assert notice in output
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    assert "working folder" in cli("train", cue_file, "--out", ".")[1]


def test_pools_with_nothing_to_rank_are_refused(cues, tmp_path):
    wrong = [dataclasses.replace(pool, labels=np.zeros(16)) for pool in cues]
    with pytest.raises(rocjax.InputError, match="nothing to rank"):
        rocjax.train(wrong, tmp_path / "run")


@pytest.mark.usefixtures("optimised")
def test_the_demo_learns_and_says_that_its_data_is_generated(cli, tmp_path, encoded):
    status, output = cli("demo", "--out", tmp_path)
    assert len(encoded) == 400 + 100 + 300
    assert status == 0 and "generated" in output
    assert "The data is generated" in (tmp_path / "report.html").read_text()
    verifiers = json.loads((tmp_path / "metrics.json").read_text())["verifiers"]
    assert len(verifiers) == 3
    for curves in verifiers.values():
        assert curves["bon"][3]["low"] > curves["bon"][0]["high"] + 0.2
