"""What a run chooses for the settings that it is not given."""

import dataclasses
import json
import logging
from types import SimpleNamespace

import numpy as np
import pytest

import rocjax
from rocjax.hardware.checking.workload import Size, Workload
from rocjax.training import schedule
from rocjax.training.monitor import Forecast
from rocjax.training.recipe import Hardware, resolve, with_recipe
from rocjax.training.sweeps import sweep as sweeping

CPU, GPU = Hardware(False, False), Hardware(True, True)
SMOLLM = {
    "model_type": "llama",
    "architectures": ["LlamaForCausalLM"],
    "hidden_size": 576,
    "intermediate_size": 1536,
    "num_hidden_layers": 30,
    "num_attention_heads": 9,
    "num_key_value_heads": 3,
}
MODELS = {
    "decoder": SMOLLM,
    "7b": {"model_type": "llama", "architectures": ["LlamaForCausalLM"]},
    "reward-model": SMOLLM | {"architectures": ["LlamaForSequenceClassification"]},
    "step-model": SMOLLM | {"architectures": ["LlamaForTokenClassification"]},
    "export": SMOLLM | {"rocjax_readout": {"kind": "likelihood"}},
    "encoder": {"model_type": "bert", "architectures": ["BertForMaskedLM"]},
}


@pytest.fixture
def chosen(tmp_path, sums):
    """The settings for a model of which there is only a config."""
    pools = [dataclasses.replace(pool, rewards=pool.labels * 2.5) for pool in sums]

    def choose(model="decoder", queries=10_039, hardware=GPU, **settings):
        if model in MODELS:
            (tmp_path / model).mkdir(exist_ok=True)
            (tmp_path / model / "config.json").write_text(json.dumps(MODELS[model]))
            model = str(tmp_path / model)
        config = rocjax.Config(model=model, **settings)
        return resolve(with_recipe(config, queries, hardware, download=False), pools)

    return choose


@pytest.fixture(scope="module")
def decoder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decoder")
    Workload.write(folder, Size(1, 16, 2, 8, 260, 4, (2, 3), 1), 1)
    return str(folder)


def assert_has(config, **expected):
    assert {name: getattr(config, name) for name in expected} == expected


def test_a_language_model_gets_the_recipe_that_was_measured(chosen):
    config = chosen()
    assert_has(config, readout="likelihood", likelihood="mean", tuning="full", dtype="bfloat16")
    assert_has(config, lm_warmup=0.5, lm_weight=0.3, warm_start=0, batch_size=50, steps=404)
    assert_has(config, lm_learning_rate=2e-4, learning_rate=1e-4, eval_every=101)


@pytest.mark.parametrize(
    ("settings", "readout", "lm_warmup", "warm_start"),
    [
        ({"model": "reward-model"}, "head", 0, 0.1),
        ({"model": "step-model"}, "steps", 0, 0.1),
        ({"model": "step-model", "tuning": "frozen"}, "head", 0, 0.1),
        ({"model": "export"}, "likelihood", 0, 0),
        ({"model": "export", "readout": "hybrid"}, "hybrid", 0, 0),
        ({"model": "export", "readout": "head"}, "head", 0, 0.5),
        ({"model": "encoder"}, "head", 0, 0.5),
        ({"model": "tiny"}, "head", 0, 0.5),
        ({"model": "ngram"}, "head", 0, 0.1),
        ({"readout": "head"}, "head", 0, 0.5),
        ({"text_form": "grpo"}, "head", 0, 0.5),
        ({"objective": "steps"}, "steps", 0, 0.5),
        ({"tuning": "lora"}, "likelihood", 0.5, 0),
        ({"tuning": "frozen"}, "hybrid", 0, 0.1),
        ({"tuning": "frozen", "probe_layers": 2}, "head", 0, 0.1),
        ({"objective": "bon:2,bon:32"}, "hybrid", 0.5, 0),
        ({"target_from": "rewards"}, "hybrid", 0, 0.5),
        ({"target_from": "rewards", "reward_threshold": 1}, "likelihood", 0.5, 0),
        ({"lm_warmup": 0}, "likelihood", 0, 0.5),
    ],
)
def test_the_readout_and_its_start_suit_the_model(chosen, settings, readout, lm_warmup, warm_start):
    assert_has(chosen(**settings), readout=readout, lm_warmup=lm_warmup, warm_start=warm_start)


def test_dpo_and_the_next_token_loss_stay_what_they_are_called(chosen):
    assert_has(chosen(objective="dpo"), likelihood="sum", lm_weight=0, lm_warmup=0, steps=404)
    assert_has(chosen(objective="lm"), lm_weight=1, lm_warmup=0, steps=204, learning_rate=2e-4)


def test_what_is_given_is_kept_and_a_run_s_config_gives_the_same_run(chosen):
    given = {"likelihood": "sum", "lm_weight": 0, "lm_warmup": 0.9, "dtype": "float32", "steps": 7}
    given |= {"batch_size": 3, "learning_rate": 0.5, "warm_start": 0.2, "val_queries": 2}
    assert_has(chosen(**given), **given, lm_learning_rate=None)
    assert_has(chosen(learning_rate=3e-6), lm_learning_rate=3e-6)
    config = chosen()
    assert chosen(queries=50, hardware=CPU, **vars(config)) == config


@pytest.mark.parametrize("queries", [504, 10_000, 300_000])
def test_the_length_follows_the_data_and_validation_is_a_small_share(chosen, queries):
    config = chosen(queries=queries)
    read = config.steps * config.batch_size
    assert read == pytest.approx(2 * queries, rel=0.03) and 6 <= config.batch_size <= 64
    assert config.val_queries * (1 + config.steps / config.eval_every) <= read / 4


def test_a_larger_model_gets_a_lower_rate(chosen):
    assert chosen("7b").learning_rate == 4e-6
    assert chosen("encoder").learning_rate == 2e-5  # as is usual for BERT
    assert chosen("7b", tuning="lora").learning_rate == 1e-4


@pytest.mark.parametrize(
    ("device", "dtype"),
    [
        ({"platform": "cpu"}, "float32"),
        ({"platform": "gpu", "compute_capability": "7.5"}, "float32"),
        ({"platform": "gpu", "compute_capability": "8.0"}, "bfloat16"),
        ({"platform": "gpu", "compute_capability": "10.0"}, "bfloat16"),
        ({"platform": "tpu"}, "bfloat16"),
    ],
)
def test_bfloat16_is_used_where_the_device_has_it(chosen, device, dtype):
    assert chosen(hardware=Hardware.of(SimpleNamespace(**device))).dtype == dtype


@pytest.mark.parametrize("step_seconds", [0.1, 4, 12])
def test_under_a_time_limit_both_stages_run_and_anneal_at_any_speed(chosen, step_seconds):
    config = chosen(queries=504, hardware=CPU, max_seconds=600, tuning="full")
    assert_has(config, batch_size=6, steps=168, eval_every=84, val_queries=32)
    seconds, rates = 10.0, {True: [], False: []}
    while (at := schedule.position(config, sum(map(len, rates.values())), seconds)) < config.steps:
        warming = at < schedule.warmup_steps(config)
        rates[warming].append(schedule.learning_rate(config, at))
        seconds += step_seconds * (1 if warming else 3)
    warmup, ranking = rates[True], rates[False]
    assert len(warmup) == pytest.approx(min(84, 500 / step_seconds), abs=1)
    assert max(warmup) == pytest.approx(2e-4, rel=0.05) and warmup[-1] < 2e-5
    assert len(ranking) >= 2 and ranking[-1] < max(ranking) / 2 < config.learning_rate
    assert seconds < 600 + 3 * step_seconds


def test_a_brief_run_on_a_cpu_gets_lora(chosen):
    brief = {"queries": 504, "hardware": CPU, "max_seconds": 600}
    assert chosen(**brief) == chosen(**brief, tuning="lora")
    others = {"hardware": GPU, "queries": 5000, "max_seconds": None, "readout": "head"}
    for name, value in (others | {"tuning": "full", "model": "tiny"}).items():
        assert chosen(**brief | {name: value}).tuning == "full", name


def test_the_forecast_leaves_out_compiling_and_counts_the_dearer_steps(chosen, caplog):
    caplog.set_level(logging.INFO, "rocjax")
    forecast = Forecast(chosen(steps=400))
    for step in range(1, 20):
        forecast.note(step, 0, 90 if step < 3 else 1.5, warming=True)
    minutes = 1.5 * (193 + 3 * 200) / 60
    assert caplog.messages == [f"A step takes 1.5 s. Expect about {minutes:.0f} minutes more."]


def test_a_run_says_its_recipe_and_keeps_it(cli, decoder, sums, tmp_path, monkeypatch):
    rocjax.save_pools([pool.take(range(4)) for pool in sums[:14]], pools := tmp_path / "p.jsonl")
    status, output = cli("train", pools, "--model", decoder, "--out", run := tmp_path / "run")
    assert status == 0
    assert "tuning full, readout likelihood (mean), float32." in output
    assert "20 steps of the next-token loss, then 20 steps of bon:16 with lm_weight 0.3" in output
    assert output.index("Recipe:") < output.index("Step 0") < output.index("Expect about")
    records = list(map(json.loads, (run / "metrics.jsonl").read_text().splitlines()))
    assert [record["step"] for record in records] == [0, 20, 40]
    last_rates = [record["learning_rate"] for record in records[1:]]
    np.testing.assert_allclose(last_rates, [0.05 * 2e-4, 0.05 * 4e-5], rtol=0.15)
    monkeypatch.setattr(Hardware, "of", lambda _: GPU)
    resumed = rocjax.train(rocjax.load_pools(pools), run, rocjax.Config(model=decoder), resume=True)
    assert_has(resumed.config, dtype="float32", steps=40, lm_learning_rate=2e-4)
    following = with_recipe(
        rocjax.Config(init=str(run), model=decoder, readout="likelihood"), 600, CPU, download=False
    )
    assert_has(following, lm_warmup=0, warm_start=0, lm_weight=0.3, steps=100, learning_rate=1e-4)


def test_a_sweep_keeps_its_recipe_on_other_devices(decoder, sums, tmp_path, monkeypatch):
    jobs, grid = [], rocjax.Sweep(train={"model": decoder})
    monkeypatch.setattr(sweeping, "_execute", lambda planned, _: jobs.extend(planned))
    for folder, hardware in [("a", GPU), ("a", CPU), ("b", CPU)]:
        monkeypatch.setattr(Hardware, "of", lambda _, hardware=hardware: hardware)
        rocjax.sweep(sums, tmp_path / folder, grid)
    assert [job.config.dtype for job in jobs] == ["bfloat16", "bfloat16", "float32"]
    assert jobs[0].key == jobs[1].key != jobs[2].key
    assert_has(jobs[0].config, readout="likelihood", lm_warmup=0.5)


def test_an_earlier_sweep_keeps_full_tuning(decoder, sums, tmp_path, monkeypatch):
    jobs, grid = [], rocjax.Sweep(train={"model": decoder, "max_seconds": 60})
    monkeypatch.setattr(sweeping, "_execute", lambda planned, _: jobs.extend(planned))
    (marker := tmp_path / "earlier" / ".rocjax-sweep").mkdir(parents=True)
    (marker / "recipe.json").write_text(json.dumps({"version": 1, "hardware": CPU._asdict()}))
    for folder in ("earlier", "new"):
        rocjax.sweep(sums, tmp_path / folder, grid)
    assert [job.config.tuning for job in jobs] == ["full", "lora"]
    assert jobs[0].key != jobs[1].key
