"""Training on graded rewards, and on a proxy for the labels."""

import dataclasses
import itertools
import json

import numpy as np
import pytest

import rocjax
from rocjax import theory
from rocjax.training.data import settle
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss
from rocjax.training.start import starting_model
from rocjax.training.supervision import RewardUnits

QUICK = {"steps": 12, "eval_every": 4, "batch_size": 8}
EVERY = ["bon:4", "rs:2", "crs:2/4", "bt", "lambdarank:4", "regression"]
EVERY += ["bce", "softmax", "softmax-mass", "pauc"]  # These take the threshold.


@pytest.fixture(scope="module")
def graded(cues):
    """Rewards in quarters, with ties and an offset for each pool, and no labels."""
    rng = np.random.default_rng(0)
    return [
        dataclasses.replace(
            pool,
            labels=None,
            rewards=np.round(4 * pool.features[:, 0] + rng.normal(size=16)) / 4 + at % 3,
        )
        for at, pool in enumerate(cues)
    ]


def learned(pools, **settings):
    """The validation scores at the last step, and the records."""
    config, training, val = settle(rocjax.Config(**QUICK | settings), pools[:40], pools[40:])
    loss = Loss.of(config)
    model = starting_model(config, training, heads=len(loss.heads))
    trainer = Trainer.prepare(model, config, loss, training, val)
    *_, (state, scores) = trainer.run(trainer.start())
    return np.array(scores), state.history


def with_rewards(pools, function):
    return [dataclasses.replace(pool, rewards=function(pool)) for pool in pools]


@pytest.mark.parametrize(
    "settings",
    [
        {"objective": ",".join(EVERY)},
        {"objective": "bon:4", "logarithm": True, "replace": False, "pool_size": 8},
    ],
)
def test_a_shift_and_a_positive_factor_change_nothing_that_is_learned(graded, settings):
    scores, records = learned(graded, **settings, reward_threshold=1.1)
    assert scores.std(1).min() > 0.01
    for factor, shift in ((0.003, -7.7), (1234.5, 1e5)):
        moved = with_rewards(graded, lambda pool, a=factor, b=shift: a * pool.rewards + b)
        found, history = learned(moved, **settings, reward_threshold=factor * 1.1 + shift)
        np.testing.assert_allclose(found, scores, atol=1e-5)
        back = [(record["val_accuracy"] - shift) / factor for record in history]
        np.testing.assert_allclose(back, [record["val_accuracy"] for record in records], atol=1e-6)


def test_rewards_of_0_and_1_teach_what_labels_do(cues):
    settings = {"objective": "bon:4,bt,lambdarank:4"}
    pools = with_rewards(cues, lambda pool: pool.labels)
    by_labels, by_rewards = (
        learned(pools, **settings, target_from=t)[0] for t in (None, "rewards")
    )
    # These losses leave the bias to rounding noise.
    np.testing.assert_allclose(
        *(np.diff(scores, axis=1) for scores in (by_labels, by_rewards)), atol=1e-3
    )


def test_standard_rewards_have_mean_0_and_a_mean_gap_of_1(graded):
    scale = RewardUnits.of(graded)
    rewards = [scale.standard(pool).rewards for pool in graded]
    gaps = [
        [abs(a - b) for a, b in itertools.combinations(values, 2) if a != b] for values in rewards
    ]
    assert np.mean([*map(np.mean, gaps)]) == pytest.approx(1)
    assert np.mean(rewards) == pytest.approx(0, abs=1e-9)


def test_the_command_trains_on_rewards_and_says_so(cli, graded, tmp_path):
    for name, pools in (("train", graded[:40]), ("val", graded[40:])):
        rocjax.save_pools(with_rewards(pools, lambda p: p.rewards - 9), tmp_path / f"{name}.jsonl")
    files = tmp_path / "train.jsonl", "--val", tmp_path / "val.jsonl", "--out", tmp_path / "run"
    status, output = cli("train", *files, "--objective", "bon:4", "--steps", 8, "--eval-every", 8)
    verifier, rewards = rocjax.load_verifier(tmp_path / "run"), [p.rewards - 9 for p in graded[40:]]
    picked = theory.bon_reward(verifier.score_pools(graded[40:]), rewards, 4, replace=False).mean()
    assert status == 0 and "accuracy" not in output
    assert f"validation reward of {picked:.4f}" in output
    assert f"has a reward of {np.mean(rewards):.4f}" in output and picked > np.mean(rewards) + 0.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": "bt,bce"}, "bce needs correct and wrong responses.*--reward-threshold"),
        ({"objective": "pauc:0.2"}, "pauc:0.2 needs"),
        ({"anchor": "softmax"}, "The anchor softmax needs"),
        ({"objective": "softmax", "reward_threshold": 99}, "one class"),
        ({"target_from": "labels"}, "no 'labels' field"),
        ({"target_from": "judge"}, "there is no target 'judge'"),
    ],
)
def test_what_the_target_rules_out_is_refused(graded, settings, message):
    with pytest.raises(rocjax.InputError, match=message):
        learned(graded, **settings)


def test_the_next_token_loss_takes_a_threshold(sums):
    pools = [dataclasses.replace(pool, labels=None, rewards=5.0 * pool.labels) for pool in sums]
    config = rocjax.Config(model="tiny", tiny_layers=1, tiny_width=32, lm_warmup=0.5)
    with pytest.raises(rocjax.InputError, match="The next-token loss needs"):
        Loss.of(settle(config, pools, None)[0])
    config, training, val = settle(dataclasses.replace(config, reward_threshold=5), pools, None)
    model = starting_model(config, training, heads=1)
    warmup = Trainer.prepare(model, config, Loss.of(config), training, val).warmup
    assert (
        sum(len(encoded.pool) for encoded in warmup.encoded)
        == sum(p.rewards.sum() for p in training) / 5
    )


@pytest.fixture(scope="module")
def judged(cues):
    """A teacher, two columns to read, and answers whose majority follows the first of them."""
    return [
        dataclasses.replace(
            pool,
            features=None,
            scores={"teacher": pool.features.sum(1), "a": pool.features[:, 0]}
            | {"b": pool.features[:, 1]},
            answers=["yes" if x > 0 else str(at) for at, x in enumerate(pool.features[:, 0])],
        )
        for pool in cues
    ]


@pytest.mark.parametrize("target", ["teacher", "majority"])
def test_labels_are_shown_beside_a_proxy_and_change_nothing(judged, target):
    settings = {"objective": "bon:4", "target_from": target}
    scores, records = learned(judged, **settings)
    labels = [pool.labels for pool in judged[40:]]
    expected = theory.bon_accuracy(scores[..., 0], labels, 4, replace=False).mean()
    assert records[-1]["heads"]["bon:4"]["true_accuracy"] == pytest.approx(expected)
    for change in (lambda labels: None, lambda labels: 1 - labels):
        others = [dataclasses.replace(pool, labels=change(pool.labels)) for pool in judged]
        found, history = learned(others, **settings)
        np.testing.assert_array_equal(found, scores)
        assert [r["val_accuracy"] for r in history] == [r["val_accuracy"] for r in records]


def test_the_target_is_no_feature(judged):
    config = rocjax.Config(target_from="teacher")
    assert settle(config, judged, None)[0].columns == ("a", "b")
    with pytest.raises(rocjax.InputError, match="is the target"):
        settle(dataclasses.replace(config, columns=("a", "teacher")), judged, None)


def test_a_run_resumes_only_on_the_fields_that_it_read(judged, tmp_path):
    config = rocjax.Config(objective="bon:4", target_from="majority", steps=4, eval_every=4)
    rocjax.train(judged, tmp_path / "run", config)
    record = json.loads((tmp_path / "run/metrics.jsonl").read_text().splitlines()[0])
    assert (record["target"], record["measure"]) == ("majority", "agreement")
    rocjax.train(with_rewards(judged, lambda pool: pool.labels), tmp_path / "run", resume=True)
    others = [dataclasses.replace(pool, answers=pool.answers[::-1]) for pool in judged]
    with pytest.raises(rocjax.InputError, match="the training pools differ"):
        rocjax.train(others, tmp_path / "run", resume=True)


def test_a_sweep_reports_its_target_and_true_accuracy_beside_it(judged, tmp_path, monkeypatch):
    train = QUICK | {"objective": "bon:4", "columns": ["a", "b"]}
    parts = {"val": judged[30:45], "test": judged[45:]}
    grid = rocjax.Sweep(train=train | {"target_from": "teacher"}, keep_runs=False)
    result = rocjax.sweep(judged[:30], tmp_path, grid, **parts)
    scores = result.rows[0].scores.reshape(15, 16)
    teacher, labels = zip(*((p.scores["teacher"], p.labels) for p in judged[45:]), strict=True)
    reward = theory.bon_reward(scores, teacher, 4, replace=False).mean()
    accuracy = theory.bon_accuracy(scores, labels, 4, replace=False).mean()
    stored = json.loads((tmp_path / "metrics.json").read_text())["rows"]["bon:4"]
    assert stored["accuracy"]["bon:4"]["mean"] == pytest.approx(reward) and reward > 1
    assert stored["accuracy"]["bon:4"]["high"] > reward
    assert stored["true_accuracy"]["bon:4"]["mean"] == pytest.approx(accuracy)
    assert "evaluated_at,reward," in (tmp_path / "matrix.csv").read_text()
    for text in (result.table(), (tmp_path / "report.html").read_text()):
        assert "agreement with the score column teacher" in text and f"{accuracy:.3f}" in text

    frame = result.to_frame().set_index("measure")["value"]
    assert frame.to_dict() == pytest.approx({"reward": reward, "true accuracy": accuracy})
    assert f"{accuracy:.3f}" in result._repr_html_() and len(repr(result)) < 80

    monkeypatch.setattr(type(result), "save", lambda *_: None)
    both = dataclasses.replace(grid, train=train, grid={"target_from": ["labels", "teacher"]})
    compared = rocjax.sweep(judged[:30], tmp_path, both, **parts)
    assert compared.target.noun == "accuracy" and len([*(tmp_path / "finished").iterdir()]) == 2
    assert compared.accuracy("bon:4 target_from=teacher").mean == pytest.approx([accuracy])

    parts["test"] = [dataclasses.replace(pool, labels=None) for pool in judged[45:50]] + judged[50:]
    some = rocjax.sweep(judged[:30], tmp_path, grid, **parts).on_labels
    np.testing.assert_allclose(some.rows[0].accuracy, result.on_labels.rows[0].accuracy[:, 5:])
