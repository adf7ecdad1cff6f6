"""The study of objectives on `smollm-10k`, at a toy size."""

import shutil

import numpy as np
import pytest
import smollm_10k
from smollm_10k import RATES, SEEDS, WARM_START, Run, Study

import rocjax
from rocjax.pools import arithmetic_pools
from rocjax.verifiers.transformer.verifier import TunedTransformer

TOY = ["--model", "tiny", "--set", "steps=2", "batch_size=2", "tiny_layers=1", "dtype='float32'"]


@pytest.fixture
def study(tmp_path):
    pools = arithmetic_pools(24, 8)
    for index, split in enumerate(("train", "val", "test")):
        rocjax.save_pools(pools[index::3], tmp_path / "data" / f"smollm-10k-{split}.jsonl.gz")
    return Study(tmp_path / "data", tmp_path / "out", None)


def run(command, study, *flags):
    smollm_10k.main([command, str(study.data), "--out", str(study.out), *flags])


def store(study, run, scores, validation=0.5):
    history = [{"val_accuracy": 0.9}, {"val_accuracy": validation}]
    study.store(run, {"history": history, "step": 1}, np.zeros(0), np.ravel(scores))


def test_a_toy_study_encodes_once_and_resumes_from_its_scores(study, monkeypatch, capsys):
    encoded, encode = [], TunedTransformer.encode_pools

    def noted(model, pools):
        encoded.extend(pool.id for pool in pools)
        return encode(model, pools)

    monkeypatch.setattr(TunedTransformer, "encode_pools", noted)
    run("train", study, "--only", "bt", *TOY)
    assert len(encoded) == len(set(encoded)) > 16
    assert [path.name for path in (study.out / "runs").iterdir()] == [WARM_START]
    (warm,), runs = study.runs(WARM_START), study.runs("bt")
    assert sorted(study.out.glob("scores/*")) == sorted(map(study.path, [warm, *runs]))
    facts = study.facts(warm)
    kept = next(record for record in facts["history"] if record["step"] == facts["step"])
    for each in runs:
        assert study.facts(each)["history"][0]["val_accuracy"] == pytest.approx(
            kept["val_accuracy"]
        )
    verifier = rocjax.load_verifier(study.out / "runs" / WARM_START)
    expected = verifier.score_pools(study.pools("smollm-10k", "test"))
    np.testing.assert_allclose(study.test_scores(warm), expected, atol=1e-5)

    shutil.rmtree(study.out / "runs")
    capsys.readouterr()
    run("train", study, "--only", "bt", *TOY)
    assert not capsys.readouterr().out
    with pytest.raises(SystemExit, match="trained with steps = 2, and not 3"):
        run("train", study, "--only", "bt", *(flag.replace("steps=2", "steps=3") for flag in TOY))


def test_further_seeds_wait_for_the_rate_that_validation_prefers(study):
    trials = [Run("bt", rate, SEEDS[0]) for rate in RATES]
    assert smollm_10k.startable_runs(study, ["bt"]) == study.runs(WARM_START)
    (study.out / "runs" / WARM_START).mkdir(parents=True)
    store(study, trials[0], [], validation=0.5)
    assert smollm_10k.startable_runs(study, ["bt"]) == trials[1:]
    store(study, trials[1], [], validation=0.6)
    further = [Run("bt", RATES[1], seed) for seed in SEEDS[1:]]
    assert smollm_10k.startable_runs(study, ["bt"]) == further
    assert study.reported_runs("bt") == trials[1:]


def test_the_table_has_the_accuracies_of_known_scorers(study, capsys):
    labels = np.array([pool.labels for pool in study.pools("smollm-10k", "test")], float)
    for name, scores in {"bon:32": labels, "bon:2": 0 * labels, "bt": -labels}.items():
        store(study, Run(name, RATES[1], SEEDS[0]), 0 * labels, validation=0.4)
        for seed in SEEDS:
            store(study, Run(name, RATES[0], seed), scores)
    run("report", study, "--table-only")
    lines = [line.split(" | ") for line in capsys.readouterr().out.splitlines()]
    rows = {cells[0].strip("| `"): cells for cells in lines}
    # Bo32 draws a whole pool of eight.
    best, random, worst = labels.max(1).mean(), labels.mean(), labels.min(1).mean()
    for name, accuracy in {"bon:32": best, "bon:2": random, "bt": worst}.items():
        assert float(rows[name][5]) == pytest.approx(accuracy, abs=1e-4)
    assert rows["bon:2"][-1].startswith(f"{best - random:+.4f} (")
    assert (study.out / "objectives-smollm-10k.png").exists()
    with pytest.raises(SystemExit, match="other test pools"):
        run("report", study, "--table-only", "--queries", "4")
