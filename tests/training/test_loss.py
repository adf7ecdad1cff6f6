import numpy as np
import pytest

import rocjax
from rocjax.training.loss import Loss, Mix
from rocjax.training.objectives import OBJECTIVES, ObjectiveKind

SCORES = np.array([[0.9, 0.7, 0.7, 0.4, 0.1]], np.float32)
LABELS = np.array([[0, 1, 0, 1, 0]], np.float32)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"objective": "bon:3"}, 1 - 0.28),
        ({"objective": "bon:2-3", "replace": False}, 1 - (0.35 + 0.2) / 2),
        ({"objective": "rs:2", "replace": False}, 1 - 0.3),
        ({"objective": "lambdarank:3"}, rocjax.objectives.lambdarank_loss(SCORES, LABELS, 3)[0]),
    ],
)
def test_the_settings_reach_the_loss(settings, expected):
    loss = Loss.of(rocjax.Config(**settings))
    value = loss(SCORES[..., None], LABELS, LABELS >= 0, Mix(1e-3, False, 0.0))
    assert value == pytest.approx(float(expected), abs=1e-3)


def squared_margin(scores, labels, *, where, margin=1):
    return ((scores - margin * labels) ** 2).mean(-1, where=where)


def test_one_entry_of_the_table_adds_an_objective(monkeypatch):
    monkeypatch.setattr(rocjax.objectives, "squared_margin", squared_margin, raising=False)
    kind = ObjectiveKind("", "rocjax.objectives.squared_margin", suffix=r":(?P<margin>\d+)")
    monkeypatch.setitem(OBJECTIVES, "margin", kind._replace(needs_labels=True))
    loss = Loss.of(rocjax.Config(objective="margin:2"))
    value = loss(SCORES[..., None], LABELS, LABELS >= 0, Mix(1.0, False, 0.0))
    assert value == pytest.approx((0.81 + 1.69 + 0.49 + 2.56 + 0.01) / 5)
    with pytest.raises(rocjax.InputError, match="margin:2 needs correct and wrong"):
        Loss.of(rocjax.Config(objective="margin:2", target_from="rewards"))


def test_lambdarank_validates_at_its_own_budget():
    def selects(**settings):
        config = rocjax.Config(objective="lambdarank:32,softmax-mass", **settings)
        return [head.select for head in Loss.of(config).heads]

    assert selects() == ["bon:32", "bon:2-64"]
    assert selects(select="rs:4") == ["rs:4", "rs:4"]


@pytest.mark.parametrize("name", ["lambdarank", "lambdarank:1", "lambdarank:2-8", "lambdarank:2.5"])
def test_lambdarank_needs_one_n(name):
    with pytest.raises(rocjax.InputError, match="give one N"):
        Loss.of(rocjax.Config(objective=name))
