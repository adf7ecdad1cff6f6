"""The bounds on time and the advice, with a CPU's compiler standing in for an accelerator's."""

import dataclasses

import jax
import pytest

import rocjax
from rocjax.hardware.compiling import estimate, steps
from rocjax.hardware.compiling.advice import to_fit
from rocjax.hardware.compiling.targets import parse_target
from rocjax.training.recipe import resolve
from rocjax.verifiers.build import build

WIDTH, TOKENS = 32, 64
LAYER = (4 + 3 * 3) * WIDTH**2  # attention, and an MLP that is three times as wide
TARGET = dataclasses.replace(parse_target("a100-80gb"), gpu=None)


@pytest.fixture(scope="module")
def pools():
    """Each response has 56 tokens and fills a row of its own."""
    responses = [str(digit) * 56 for digit in range(4)]
    return [rocjax.Pool(str(i), str(i), responses=responses, labels=[0, 0, 0, 1]) for i in range(5)]


@pytest.fixture
def compile_for(pools, monkeypatch):
    monkeypatch.setattr(estimate, "describe_devices", lambda _: jax.devices()[:1])

    def run(**settings):
        own = {"model": "tiny", "tiny_width": WIDTH, "tiny_layers": 1, "objective": "bt"}
        own |= {"dtype": "float32"}
        own |= {"steps": 10, "batch_size": 2, "micro_batch_tokens": TOKENS}
        return estimate.estimate(pools[1:], pools[:1], rocjax.Config(**own | settings), TARGET)

    return run


def test_the_compute_time_is_the_hand_formula_at_two_depths(compile_for):
    shallow, deep = (compile_for(tiny_layers=layers) for layers in (3, 6))
    assert shallow.micro_batches == deep.micro_batches == 8
    # A weight takes 2 operations for a token forward, and 4 backward. On a CPU, attention on short
    # rows computes the whole square: two products forward and five backward.
    a_layer = 8 * TOKENS * (6 * LAYER + 7 * 2 * TOKENS * WIDTH) / 19.5e12
    assert deep.compute_seconds - shallow.compute_seconds == pytest.approx(3 * a_layer)
    # The last layer computes its queries and its MLP only for the tokens that are scored.
    assert 2 * a_layer < shallow.compute_seconds < 3 * a_layer
    assert deep.total_seconds == pytest.approx(10 * deep.compute_seconds)


def test_a_step_s_tokens_are_counted(compile_for, pools):
    (item, *_) = build(rocjax.Config(model="tiny"), pools, heads=1, seed=0).encode(pools[1])
    found = compile_for(batch_size=1, micro_batch_tokens=256)
    assert found.text_tokens == 4 * len(item.ids)
    # Only the 56 digits and the end token differ between the responses.
    assert found.tree_tokens == len(item.ids) + 3 * 57
    assert found.computed_tokens == 256


def test_the_total_allows_for_the_warm_up_and_a_time_limit(compile_for):
    found = compile_for(lm_warmup=0.8)
    # The warm-up reads the one correct response of the four.
    assert found.total_seconds == pytest.approx((8 / 4 + 2) * found.compute_seconds)
    assert compile_for(lm_warmup=0.8, max_seconds=1e-9).total_seconds == 1e-9


def test_the_total_is_scaled_down_if_the_followed_steps_were_heavy(compile_for, pools, monkeypatch):
    sizes = steps.item_sizes
    monkeypatch.setattr(estimate, "_FOLLOWED_STEPS", 1)
    shares = []
    for heavy in pools[1:]:
        monkeypatch.setattr(
            steps,
            "item_sizes",
            lambda own, heavy=heavy: sizes(own) * (5 if own.pool.id == heavy.id else 1),
        )
        found = compile_for(batch_size=1, steps=8)
        shares.append(found.total_seconds / (8 * found.compute_seconds))
    assert sorted(shares) == pytest.approx([0.4, 1, 1, 1])


@pytest.mark.parametrize(
    ("settings", "flag", "remedy"),
    [
        ({"remat": True}, "--no-remat", {"remat": False}),
        ({"activation_gb": 0}, "--activation-gb", {"activation_gb": 1}),
        ({}, "--dtype bfloat16", {"dtype": "bfloat16"}),
    ],
)
def test_a_faster_setting_lowers_the_bound_and_is_then_not_named(
    compile_for, settings, flag, remedy
):
    before, after = compile_for(**settings), compile_for(**settings | remedy)
    assert flag in " ".join(before.faster) and flag not in " ".join(after.faster)
    assert after.compute_seconds < 0.9 * before.compute_seconds
    assert "--gather" not in " ".join(before.faster)


@pytest.mark.parametrize(
    ("shards", "gather", "tuning", "named"),
    [
        (8, "all", "lora", ["trained", "none"]),
        (8, "all", "full", ["none"]),
        (8, "none", "full", []),
        (1, "all", "lora", []),
    ],
)
def test_advice_gathers_less_only_where_that_saves_memory(pools, shards, gather, tuning, named):
    config = resolve(rocjax.Config(model="a/b", shards=shards, gather=gather, tuning=tuning), pools)
    advice = to_fit(config, parse_target("v5e-8"), peak_gb=20, state_gb=5, budget_gb=2)
    assert [text.split()[1] for text in advice if text.startswith("--gather")] == named
