"""The paths and the examples of CONTRIBUTING.md."""

import re
from pathlib import Path

import numpy as np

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


def test_its_objective_and_its_readout_train(sums, tmp_path, monkeypatch):
    monkeypatch.setitem(OBJECTIVES, "decay", entry("decay"))
    monkeypatch.setitem(READOUTS, "verdict", entry("mean"))  # The choices are fixed on import.
    config = rocjax.Config(model="tiny", readout="verdict", objective="decay:8", steps=3)
    trained = rocjax.train(sums, tmp_path / "run", config)
    assert trained.summary["validation"]["budget"] == "bon:8"
    assert np.ptp(trained.score_pools(sums[:1])[0]) > 0
