"""A user's loss beside a budget's, and a user's verifier that must score each response alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import rocjax
from rocjax.training.data import settle
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss
from rocjax.training.start import starting_model

QUICK = rocjax.Config(steps=20, eval_every=10, batch_size=8, learning_rate=0.1)


def best_of_four(scores, labels, *, where, temperature):
    return 1 - rocjax.smooth_bon_accuracy(scores, labels, 4, where=where, temperature=temperature)


@pytest.fixture(scope="module")
def voted(cues):
    """Correct responses agree. Some pools have one class, which a budget skips."""
    pools = []
    for at, pool in enumerate(cues):
        labels = pool.labels if at % 5 else np.ones_like(pool.labels)
        answers = [
            "1" if label else (None, "2", "2.0", "3")[row % 4] for row, label in enumerate(labels)
        ]
        pools.append(dataclasses.replace(pool, labels=labels, answers=answers))
    return pools


def test_a_loss_with_a_budget_reproduces_that_budgets_run(voted, tmp_path):
    config = dataclasses.replace(QUICK, objective="bon:4", warm_start=0.3, final_temperature=0.5)
    objective = rocjax.Objective(best_of_four, budget="bon:4", needs=["temperature"])
    records, scores = {}, {}
    for name, given in {"built-in": None, "wrapped": objective}.items():
        keep = records.setdefault(name, []).append
        trained = rocjax.train(voted, tmp_path / name, config, objective=given, callback=keep)
        scores[name] = trained.score_pools(voted)
    np.testing.assert_allclose(scores["wrapped"], scores["built-in"], atol=1e-4)
    for field in ("loss", "val_accuracy"):
        wrapped, built_in = ([r[field] for r in records[n][1:]] for n in ("wrapped", "built-in"))
        assert wrapped == pytest.approx(built_in, abs=1e-5)

    other = dataclasses.replace(objective, budget="bon:8")
    with pytest.raises(rocjax.InputError, match=r"objective was .*bon:4.* is now .*bon:8"):
        rocjax.train(voted, tmp_path / "wrapped", objective=other, resume=True)


def test_a_batch_numbers_the_answers_of_the_responses_that_it_draws(voted):
    objectives = {"vote": rocjax.Objective(best_of_four, needs="answers")}
    config = dataclasses.replace(QUICK, objective="vote", pool_size=6)
    pools = [pool.take(range(4 if at % 2 else 16)) for at, pool in enumerate(voted)]
    config, training, val = settle(config, pools, None, objectives=objectives)
    model = starting_model(config, training, heads=1)
    batches = Trainer.prepare(model, config, Loss.of(config, objectives), training, val).batches
    batch, by_id = batches[0], {pool.id: pool for pool in pools}
    assert (batch.answers[~batch.where] == -1).all() and not batch.where.all()
    for pool, (_, rows), numbers in zip(batch.pools, batches.draws(0), batch.answers, strict=True):
        answers = np.array([by_id[pool.id].answers[row] or "nan" for row in rows], float)
        numbers = numbers[: len(rows)]
        assert numbers.max() < len(rows)
        np.testing.assert_array_equal(numbers == -1, np.isnan(answers))
        same = (numbers[:, None] == numbers) & (numbers >= 0)
        np.testing.assert_array_equal(same, answers[:, None] == answers)


def test_a_loss_for_the_weighted_vote_learns_from_the_answers(voted, cues, tmp_path):
    def vote(scores, labels, *, where, answers):
        members = jax.nn.one_hot(answers, scores.shape[-1])
        votes = jnp.einsum("pk,pka->pa", jax.nn.softmax(scores, where=where), members)
        correct = jnp.einsum("pk,pka->pa", labels, members) > 0
        return 1 - (jax.nn.softmax(5 * votes) * correct).sum(-1)

    objective, records = rocjax.Objective(vote, needs=["answers"]), []
    rocjax.train(voted, tmp_path / "run", QUICK, objective=objective, callback=records.append)
    assert records[-1]["loss"] < records[1]["loss"]
    changed = [dataclasses.replace(pool, answers=pool.answers[::-1]) for pool in voted]
    with pytest.raises(rocjax.InputError, match="training pools differ"):
        rocjax.train(changed, tmp_path / "run", objective=objective, resume=True)
    with pytest.raises(rocjax.InputError, match="no 'answers' field"):
        rocjax.train(cues, tmp_path / "other", QUICK, objective=objective)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loss": "bon:4"}, "must be a function"),
        ({"loss": best_of_four, "needs": ["answer"]}, "Did you mean 'answers'"),
        ({"loss": best_of_four, "budget": 16}, "such as 'bon:16'"),
        ({"loss": best_of_four, "budget": "bt"}, "Cannot use the budget 'bt'"),
        ({"loss": lambda scores, labels, where: scores.sum(), "budget": "bon:4"}, "for each pool"),
    ],
)
def test_a_faulty_objective_is_refused(cues, tmp_path, arguments, message):
    with pytest.raises(rocjax.InputError, match=message):
        rocjax.train(cues, tmp_path / "run", QUICK, objective=rocjax.Objective(**arguments))


class Reads(rocjax.Verifier):
    """Linear in the features and in one more column. It starts at zero, so all scores tie."""

    def __init__(self, column=lambda pool: np.zeros(len(pool))):
        self.column, self.weight = column, nnx.Param(jnp.zeros(3))

    def encode(self, pool):
        return np.column_stack([pool.features[:, :2], self.column(pool)]).astype(np.float32)

    def __call__(self, inputs, key=None):
        return inputs @ self.weight[...]


class Attends(Reads):
    def __call__(self, inputs, key=None):
        context = jax.nn.softmax(inputs @ inputs.T) @ inputs
        return super().__call__(inputs) + self.gate() * context[:, 0]

    def gate(self):
        return self.weight[2]


class AttendsLater(Attends):
    def gate(self):
        return jax.nn.relu(jnp.abs(self.weight[:2]).sum() - 1)


def vote_share(pool):
    return [pool.answers.count(answer) / len(pool) for answer in pool.answers]


def others_agreeing(pool):
    return [(pool.answers.count(answer) - 1) / (len(pool) - 1) for answer in pool.answers]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Reads(vote_share), "other responses"),
        (lambda: Reads(others_agreeing), "other responses"),
        (lambda: Reads(lambda pool: pool.labels), "the labels"),
        (Attends, "other responses"),
    ],
)
def test_a_dependent_verifier_is_refused_before_training(voted, tmp_path, make, cause):
    with pytest.raises(rocjax.InputError, match=f"depends on .*{cause}"):
        rocjax.train(voted, tmp_path / "run", QUICK, verifier=make())
    assert not (tmp_path / "run").exists()


def test_a_dependence_that_only_a_large_pool_shows_is_refused(voted, tmp_path):
    pools = [pool.take([*range(16)] * 4) for pool in voted]
    popular = Reads(lambda pool: [pool.answers.count(answer) > 16 for answer in pool.answers])
    with pytest.raises(rocjax.InputError, match="other responses"):
        rocjax.train(pools, tmp_path / "run", QUICK, verifier=popular)


def test_flax_dropout_is_off_while_scoring_and_follows_the_key_in_training(cues, tmp_path):
    class Drops(Reads):
        def __init__(self):
            super().__init__()
            self.dropout = nnx.Dropout(0.5, rngs=nnx.Rngs(0))

        def __call__(self, inputs, key=None):
            return super().__call__(self.dropout(inputs))

    trained = rocjax.train(cues, tmp_path / "run", QUICK, verifier=Drops())
    inputs, scores = cues[0].features[:, :2], trained.score_pools(cues[:1])[0]
    weights = np.linalg.lstsq(inputs, scores)[0]
    np.testing.assert_allclose(inputs @ weights, scores, atol=1e-5)

    model = Drops()
    model.weight[...] = jnp.ones(3)
    (stage,) = model.split_stages(None, auxiliary=False)
    first, again, other = (
        nnx.clone(stage.module)(None, jnp.ones((64, 3)), jax.random.key(n)) for n in (0, 0, 1)
    )
    assert weights.any() and (first == again).all() and (first != other).any()


def test_a_verifier_must_not_read_the_rewards_that_it_is_to_predict(cues, tmp_path):
    pools = [dataclasses.replace(pool, labels=None, rewards=pool.labels + 2.0) for pool in cues]
    with pytest.raises(rocjax.InputError, match="depends on the labels or rewards"):
        rocjax.train(pools, tmp_path / "run", QUICK, verifier=Reads(lambda pool: pool.rewards))


def test_a_changed_helper_of_a_loss_is_not_hidden_by_an_earlier_trace(cues, tmp_path):
    def loss(scores, labels, *, where):
        return sign * rocjax.objectives.regression_loss(scores, labels, where=where)

    for sign in (1, -1):
        records = []
        rocjax.train(cues, tmp_path / str(sign), QUICK, objective=loss, callback=records.append)
        assert np.sign(records[-1]["loss"]) == sign


def test_a_dependence_that_only_training_brings_out_is_refused(voted, tmp_path):
    with pytest.raises(rocjax.InputError, match="other responses"):
        rocjax.train(voted, tmp_path / "run", QUICK, verifier=AttendsLater())
    assert (tmp_path / "run" / "checkpoints" / "0").exists()


@pytest.mark.parametrize("make", [lambda seed: Reads(vote_share), lambda seed: AttendsLater()])
def test_a_sweep_refuses_a_dependent_verifier(voted, tmp_path, make):
    grid = rocjax.Sweep(
        train={"model": "mine", "objective": "bt", "steps": 20, "learning_rate": 0.2}
    )
    with pytest.raises(rocjax.InputError, match="other responses"):
        rocjax.sweep(voted, tmp_path / "sweep", grid, verifiers={"mine": make})
    assert not list(tmp_path.glob("sweep/finished/*.npz"))


def test_a_loaded_verifier_is_checked_when_it_scores(voted, tmp_path):
    pools = [
        dataclasses.replace(pool, extra={"hint": list(pool.labels - 0.5), "scale": 2})
        for pool in voted
    ]
    hinted = Reads(lambda pool: pool.extra["scale"] * np.array(pool.extra["hint"]))
    assert rocjax.train(pools, tmp_path / "run", QUICK, verifier=hinted).score_pools(pools)
    loaded = rocjax.load_verifier(tmp_path / "run", verifier=Reads(vote_share))
    loaded.score_pools(pools[:1])  # It is unanimous, and shows nothing.
    with pytest.raises(rocjax.InputError, match="other responses"):
        loaded.add_scores(pools)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_rounding_is_no_dependence(voted, tmp_path, dtype):
    class Deep(Reads):
        def __init__(self):
            super().__init__()
            sizes, rngs = [(3, 256), (256, 256), (256, 256), (256, 1)], nnx.Rngs(0)
            self.layers = nnx.List([nnx.Linear(*size, dtype=dtype, rngs=rngs) for size in sizes])

        def __call__(self, inputs, key=None):
            for layer in self.layers:
                inputs = layer(jnp.tanh(inputs))
            return 100 + inputs[:, 0].astype(jnp.float32)

    config = dataclasses.replace(QUICK, learning_rate=1e-3)
    trained = rocjax.train(voted, tmp_path / "run", config, verifier=Deep())
    assert np.ptp(trained.score_pools(voted)) > 0.1
