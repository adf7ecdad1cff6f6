"""The paths and the examples of CONTRIBUTING.md."""

import re
from pathlib import Path

import numpy as np
import pytest

import rocjax
from rocjax.training.objectives import OBJECTIVES, ObjectiveKind
from rocjax.verifiers.transformer.readout_kinds import READOUTS, ReadoutKind

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "CONTRIBUTING.md").read_text("utf-8")


def entry(name):
    (code,) = re.findall(rf'```python\n("{name}".*?)```', PAGE, re.DOTALL)
    names = {"rocjax": rocjax, "ObjectiveKind": ObjectiveKind, "ReadoutKind": ReadoutKind}
    return eval("{" + code + "}", names)[name]


def test_every_file_that_it_names_exists():
    folders = ("rocjax", "tests", "docs", "eval")
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", PAGE)
    assert named and [n for n in named if not any(f.endswith(f"/{n}") for f in files)] == []


def test_its_readout_trains_on_a_frozen_model(sums, tmp_path, monkeypatch):
    rocjax.train(sums, tmp_path / "run", rocjax.Config(model="tiny", objective="lm", steps=1))
    rocjax.export(tmp_path / "run", tmp_path / "model")
    settings = {"readout": "verdict", "tuning": "frozen", "cache_dir": str(tmp_path), "steps": 3}
    config = rocjax.Config(model=str(tmp_path / "model"), **settings)
    monkeypatch.setitem(READOUTS, "verdict", entry("mean"))
    assert len(rocjax.train(sums, tmp_path / "frozen", config).score_pools(sums[:1])[0]) == 8


def test_a_vector_of_another_width_is_refused(sums, tmp_path, monkeypatch):
    kind = ReadoutKind(description="", vector=lambda layer: layer.scored[..., :4])
    monkeypatch.setitem(READOUTS, "verdict", kind)
    with pytest.raises(rocjax.InputError, match="the model's width"):
        rocjax.train(sums, tmp_path / "run", rocjax.Config(model="tiny", readout="verdict"))


def test_its_objective_and_its_readout_train(sums, tmp_path, monkeypatch):
    monkeypatch.setitem(OBJECTIVES, "decay", entry("decay"))
    monkeypatch.setitem(READOUTS, "verdict", entry("mean"))  # The choices are fixed on import.
    config = rocjax.Config(model="tiny", readout="verdict", objective="decay:8", steps=3)
    trained = rocjax.train(sums, tmp_path / "run", config)
    assert trained.summary["validation"]["budget"] == "bon:8"
    assert np.ptp(trained.score_pools(sums[:1])[0]) > 0
