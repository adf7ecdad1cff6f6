import dataclasses
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import rocjax
from rocjax.evaluation import SweepResult, SweepRow
from rocjax.evaluation.sweep_scores import open_sweep
from rocjax.training.sweeps import plan
from rocjax.training.sweeps.job import Job

GRID = rocjax.Sweep(
    train={"steps": 20, "eval_every": 10, "batch_size": 8},
    grid={"objective": ["bon:4", "bce"]},
    tune={"learning_rate": [0.01, 1.0]},
    budgets=("bon:4", "rs:2"),
    keep_runs=False,
)


def test_a_cell_is_the_test_accuracy_of_the_run_that_validation_chose(cues, tmp_path, trained):
    training, val, test = cues[:30], cues[30:45], cues[45:]
    result = rocjax.sweep(training, tmp_path / "sweep", GRID, val=val, test=test)
    labels = [pool.labels for pool in test]
    for objective, select in (("bon:4", "bon:4"), ("bce", "rs:2")):
        settings = {**GRID.train, "objective": objective, "select": select}
        runs = [
            rocjax.train(
                training,
                tmp_path / f"{select}-{rate}",
                rocjax.Config(**settings, learning_rate=rate),
                val=val,
            )
            for rate in GRID.tune["learning_rate"]
        ]
        best = max(runs, key=lambda run: run.summary["validation"]["accuracy"])
        expected = rocjax.rs_accuracy(best.score_pools(test), labels, 2)
        np.testing.assert_allclose(result.row(objective).accuracy[0, :, 1], expected)
        (choice,) = [c for c in result.row(objective).choices if c["budget"] == "rs:2"]
        assert choice["validation"] == pytest.approx(best.summary["validation"]["accuracy"])
    stored = result.metrics["rows"]
    gap = stored["bon:4"]["accuracy"]["rs:2"]["mean"] - stored["bce"]["accuracy"]["rs:2"]["mean"]
    assert stored["bon:4"]["minus"]["bce"]["rs:2"]["mean"] == pytest.approx(gap)


def test_intervals_include_the_seeds():
    queries = np.linspace(0.2, 0.6, 40)[None, :, None]
    leads = {"bon:4": [0.01, 0.02, 0.06], "bt": [0.0, 0.0, 0.0]}
    rows = [
        SweepRow(name, "", "", name == "bt", queries + np.reshape(own, (3, 1, 1)), None, [])
        for name, own in leads.items()
    ]
    result = SweepResult(["bon:4"], rows, [])
    np.testing.assert_allclose(np.ravel(result.difference("bon:4", "bt", seeds=False)), 0.03)
    expected = 0.03, *stats.ttest_1samp(leads["bon:4"], 0).confidence_interval()
    np.testing.assert_allclose(np.ravel(result.difference("bon:4", "bt")), expected)
    assert result.accuracy("bon:4").low < result.accuracy("bon:4", seeds=False).low - 0.02
    assert "<strong>" not in result._gap_table().html()
    _, (low,), (high,) = result.accuracy("bon:4")
    assert f"0.430 ({low:.3f} to {high:.3f})" in result.table()


def test_parts_of_a_job_array_add_up_and_folds_cover_each_query_once(cues, tmp_path, trained):
    done = trained
    grid = dataclasses.replace(GRID, tune={}, folds=3, seeds=(0, 1))
    assert rocjax.sweep(cues, tmp_path, grid, index=0, count=2) is None
    assert len(done) == 6
    result = rocjax.sweep(cues, tmp_path, grid, index=1, count=2)
    rocjax.sweep(cues, tmp_path, grid)
    assert len({job.key for job in done}) == len(done) == 12
    assert sorted(pool.id for pool in result.pools) == sorted(pool.id for pool in cues)
    for job in done:
        assert sorted(p.id for part in job.pools[:3] for p in part) == sorted(p.id for p in cues)

    rocjax.sweep(cues[1:], tmp_path, grid, index=0, count=12)
    assert len(done) == 13  # other data is another run


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_diverged_run_and_small_pools_are_reported_and_a_leak_is_refused(cues, tmp_path, trained):
    changes = {"grid": {"objective": ["bce"]}, "tune": {"learning_rate": [1e39, 0.1]}}
    grid = dataclasses.replace(GRID, budgets=("bon:64",), **changes)
    result = rocjax.sweep(cues, tmp_path / "sweep", grid)
    assert "stopped early" in result.notes[0] and "12 of 12 held-out" in result.notes[1]
    assert result.row("bce").choices[0]["learning_rate"] == 0.1
    with pytest.raises(rocjax.InputError, match="also in the training"):
        rocjax.sweep(cues, tmp_path / "sweep", grid, test=cues[:2])
    (tmp_path / "mine" / "finished").mkdir(parents=True)
    with pytest.raises(rocjax.InputError, match="is not a sweep"):
        rocjax.sweep(cues, tmp_path / "mine", grid)


def test_the_fifth_that_is_split_off_may_not_be_in_the_validation_pools(cues, tmp_path, trained):
    grid = dataclasses.replace(GRID, grid={"objective": ["bce"]}, tune={})
    with pytest.raises(rocjax.InputError, match="validation pools, as are 11 more"):
        rocjax.sweep(cues, tmp_path, grid, val=cues)
    result = rocjax.sweep(cues[:50], tmp_path, grid, val=cues[50:])
    assert len(result.pools) == 10 and set(result.pools) < set(cues[:50])


def test_the_command_keeps_runs_shares_encodings_and_escapes_names(cli, sums, tmp_path, encoded):
    rocjax.save_pools(sums, tmp_path / "pools.jsonl")
    (tmp_path / "grid.toml").write_text(
        'budgets = ["bon:2"]\n[train]\nsteps = 4\neval_every = 4\nobjective = "bce,bt"\n'
        '[variants]\nplain = {}\n"<b>$x_$" = {weight_decay = 1}'
    )
    out = tmp_path / "sweep"
    status, output = cli(
        "sweep", tmp_path / "pools.jsonl", "--config", tmp_path / "grid.toml", "--out", out
    )
    assert status == 0 and "bt in bce,bt plain" in output
    assert len(encoded) == len(set(encoded)) == len(sums)
    assert "&lt;b&gt;$x_$" in (out / "report.html").read_text()
    assert [rocjax.load_verifier(run).heads for run in (out / "runs").iterdir()] == [
        ("bce", "bt")
    ] * 2
    assert sorted(run.name[:-9] for run in (out / "runs").iterdir()) == [
        "bce_bt_b_x__seed=0",
        "bce_bt_plain_seed=0",
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"grid": {"objectve": ["bt"]}}, "Did you mean 'objective'"),
        ({"grid": {"seed": [1, 2]}}, "`seeds`"),
        ({"grid": {"steps": []}}, "at least one"),
        ({"grid": {"steps": 3}}, "list"),
        ({"grid": {"steps": [1]}, "tune": {"steps": [2]}}, "only one of"),
        ({"seeds": [-1]}, "seed is -1"),
        ({"folds": 1}, "folds is 1"),
        ({"start": {"seed": 1}}, "`seeds`"),
        ({"start": {"step": 1}}, "Did you mean 'steps'"),
        ({"start": {"steps": 1}, "grid": {"model": ["mlp"]}}, "share the start's model"),
    ],
)
def test_a_bad_grid_is_refused(settings, message):
    with pytest.raises(rocjax.InputError, match=message):
        rocjax.Sweep(**settings)


ONE = dataclasses.replace(GRID, grid={"objective": ["bce"]}, tune={})


def test_a_damaged_job_trains_again_and_a_contradictory_one_is_refused(cues, tmp_path, trained):
    first = rocjax.sweep(cues, tmp_path, ONE).rows[0]
    path = trained[0].path
    whole = path.read_bytes()
    at = whole.index(b"scores.npy") + 300
    damaged = [b"", whole[:-40], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]]
    for count, content in enumerate(damaged, 2):
        path.write_bytes(content)
        path.with_name(f".partial-0123abcd-{path.name}").touch()
        np.testing.assert_array_equal(
            rocjax.sweep(cues, tmp_path, ONE).rows[0].scores, first.scores
        )
        assert len(trained) == count and list(path.parent.iterdir()) == [path]
    arrays = trained[0].result()._asdict()
    for change, message in (
        ({"notes": np.zeros(1)}, "unknown field 'notes'"),
        ({"scores": arrays["scores"][:, 1:]}, "scores is float32"),
        ({"validation": arrays["validation"] + 1}, "outside 0 to 1"),
        ({"steps": np.array([None])}, "allow_pickle"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(rocjax.InputError, match=message):
            rocjax.sweep(cues, tmp_path, ONE)


def test_a_second_sweep_is_refused_but_another_part_shares_the_folder(
    cues, tmp_path, trained, monkeypatch
):
    grid, execute, outcomes = dataclasses.replace(ONE, seeds=(0, 1)), Job.execute, []

    def meanwhile(job, **settings):
        with ThreadPoolExecutor(1) as other:
            while others:
                started = other.submit(rocjax.sweep, cues, tmp_path, grid, **others.pop(0))
                outcomes.append(str(started.exception()))
        execute(job, **settings)

    monkeypatch.setattr(Job, "execute", meanwhile)
    others = [{}, {"index": 1, "count": 2}]
    assert rocjax.sweep(cues, tmp_path, grid).rows[0].accuracy.shape[0] == 2
    assert outcomes[0].startswith(f"Another process is running a sweep in {tmp_path}")
    assert outcomes[1] == "None" and [job.config.seed for job in trained] == [1, 0]


def test_a_changed_default_does_not_let_an_old_job_pass(cues, tmp_path, trained, monkeypatch):
    rocjax.sweep(cues, tmp_path, ONE)
    monkeypatch.setitem(rocjax.Config.__init__.__kwdefaults__, "replace", False)
    rocjax.sweep(cues, tmp_path, ONE)
    monkeypatch.setattr(
        plan, "with_bounded_step", lambda c, *_: dataclasses.replace(c, pair_size=4)
    )
    rocjax.sweep(cues, tmp_path, ONE)
    settings = [(job.config.replace, job.config.pair_size) for job in trained]
    assert settings == [(True, None), (False, None), (False, 4)]


def test_runs_branch_from_one_start_also_after_the_folder_moves(cues, tmp_path, trained):
    train = {"model": "mlp", "steps": 10, "eval_every": 10, "learning_rate": 1e-12}
    start = {"objective": "bce", "steps": 40, "learning_rate": 0.05}
    changes = {"train": train, "start": start, "tune": {}, "seeds": (0, 1), "folds": 2}
    grid = dataclasses.replace(GRID, grid={"objective": ["bt"]}, **changes)
    assert rocjax.sweep(cues, tmp_path / "a", grid, index=0, count=2) is None
    (tmp_path / "a").rename(tmp_path / "b")
    result = rocjax.sweep(cues, tmp_path / "b", grid, index=1, count=2)
    assert [job.config.objective for job in trained] == ["bce"] * 2 + ["bt"] * 4
    branches, start = result.row("bt"), result.row("bce start")
    assert min(choice["step"] for choice in start.choices) > 0
    # At that rate, the branches stay where they began.
    np.testing.assert_allclose(branches.scores, np.repeat(start.scores, 2, axis=0), atol=1e-5)
    assert result.metrics["rows"]["bt"]["minus"]["bce start"]["bon:4"]["mean"] == pytest.approx(0)
    for job in trained[2:]:
        (first,) = [other for other in trained[:2] if other.pools.test[0] in job.pools.test]
        assert not {*first.pools.training} & {*job.pools.val, *job.pools.test}


def test_the_folder_gives_the_same_figures_without_any_run(cues, tmp_path):
    test = [dataclasses.replace(pool, id=str(at % 10)) for at, pool in enumerate(cues[45:])]
    grid = dataclasses.replace(GRID, seeds=(3, 5), tune={})
    result = rocjax.sweep(cues[:45], tmp_path, grid, test=test)
    assert json.loads((tmp_path / "metrics.json").read_text()) == result.metrics
    shutil.rmtree(tmp_path / "finished")
    stored = open_sweep(tmp_path)
    assert stored.seeds_of == {
        name: [f"{name} seed=3", f"{name} seed=5"] for name in ("bon:4", "bce")
    }
    pools = rocjax.load_pools(stored.file)
    found = rocjax.evaluate(pools, stored.columns, seeds_of=stored.seeds_of).statistics
    for name in stored.seeds_of:
        (point,) = [point for point in found.row(name).bon if point.n == 4]
        expected = np.transpose(result.accuracy(name))[0]
        np.testing.assert_allclose([point.accuracy, point.low, point.high], expected)
    assert any(tmp_path.glob("figures/*scaling*.pdf")) and open_sweep(stored.file) is None
    stored.file.unlink()
    with pytest.raises(rocjax.InputError, match="Run its command again"):
        open_sweep(tmp_path)


def test_a_run_that_was_cut_short_beside_its_old_scores_starts_again(
    cues, tmp_path, trained, monkeypatch
):
    rocjax.sweep(cues, tmp_path, ONE)
    kept = dataclasses.replace(ONE, keep_runs=True)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Job, "_criteria", lambda *_: 1 / 0)
        rocjax.sweep(cues, tmp_path, kept)
    assert rocjax.sweep(cues, tmp_path, ONE) and len(trained) == 2
    rocjax.sweep(cues, tmp_path, kept)
    assert len(trained) == 3 and trained[-1].run.checkpoints.history()[-1]["step"] == 20
