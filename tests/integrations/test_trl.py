"""The reward function, called directly and by TRL's own trainer."""

import os
import pickle
import shutil
import subprocess
import sys

import datasets
import numpy as np
import pytest
import transformers
import trl

import rocjax
from rocjax.integrations.trl import reward_function


def said(role, content, **fields):
    return [{"role": role, "content": content, **fields}]


@pytest.fixture(scope="module")
def run(sums, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "sums"
    rocjax.train(sums, folder, rocjax.Config(objective="bt", steps=10, batch_size=8))
    return folder


@pytest.fixture(scope="module")
def verifier(run):
    return rocjax.load_verifier(run)


def test_each_completion_gets_its_own_score_in_order(verifier, sums):
    pairs = [(sums[i].prompt, sums[i].responses[j]) for i, j in [(0, 0), (0, 1), (1, 0), (0, 2)]]
    pairs.append((sums[0].prompt, ""))
    prompts, completions = zip(*pairs, strict=True)
    scores = [verifier.score(prompt, [response])[0] for prompt, response in pairs]
    rewards = reward_function(verifier)(prompts=prompts, completions=completions, answer=None)
    assert rewards == pytest.approx(scores, abs=1e-6)
    second = sorted(set(rewards))[-2]
    accepted = reward_function(verifier, threshold=second)(prompts, completions)
    assert accepted == [float(reward >= second) for reward in rewards]
    assert reward_function(verifier)([], []) == []


def test_reasoning_is_read_as_in_a_pool_file_and_what_is_dropped_is_said_once(verifier, caplog):
    reward = reward_function(verifier)
    prompt = said("user", [{"type": "image"}, {"type": "text", "text": "Add 2 and 3."}])
    completion = said("assistant", "5", reasoning_content="2 + 3 = 5")
    expected = verifier.score("Add 2 and 3.", ["<think>\n2 + 3 = 5\n</think>\n\n5"])
    for count in (1, 2):
        assert reward([prompt] * count, [completion] * count) == pytest.approx([*expected] * count)
    assert caplog.text.count("is left out") == 1


@pytest.mark.parametrize(
    ("completion", "text"),
    [
        (said("assistant", "", reasoning_content="2 + 3"), "<think>\n2 + 3"),
        (said("assistant", None, thinking="2 + 3\n")[0], "<think>\n2 + 3"),
        (said("assistant", "<think>2 + 3"), "<think>2 + 3"),
        (said("assistant", "5", reasoning="2 + 3"), "<think>\n2 + 3\n</think>\n\n5"),
    ],
)
def test_a_think_block_that_was_cut_off_stays_open(completion, text, verifier, monkeypatch):
    seen = []

    def score_pools(_, pools):
        seen.extend(pools[0].responses)
        return [np.zeros(1)]

    monkeypatch.setattr(type(verifier), "score_pools", score_pools)
    reward_function(verifier)(["Add 2 and 3."], [completion])
    assert seen == [text]


def test_a_pickled_reward_gives_the_same_rewards_or_refuses(run, sums, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(run, "copy")
    reward = reward_function(rocjax.load_verifier("copy"))
    stored, batch = pickle.dumps(reward), ([sums[0].prompt] * 3, sums[0].responses[:3])
    monkeypatch.chdir(run)
    again = pickle.loads(stored)
    assert (again.__name__, again(*batch)) == ("copy", reward(*batch))

    config = rocjax.Config(objective="bt", steps=10, batch_size=8, seed=1)
    other = rocjax.train(sums, tmp_path / "copy", config, overwrite=True)
    with pytest.raises(rocjax.InputError, match="has changed"):
        pickle.loads(stored)(*batch)
    again = pickle.loads(pickle.dumps(reward_function(other)))
    assert again(*batch) == pytest.approx(other.score(batch[0][0], batch[1]), abs=1e-6)


ON_ONE_DEVICE = """
import gc, sys, jax, rocjax
from rocjax.integrations.trl import reward_function

rewards = [reward_function(rocjax.load_verifier(run)) for run in sys.argv[1:]]
for reward in rewards:
    reward(["1 + 2"], ["3"])
gc.collect()
print({device.id for array in jax.live_arrays() if array.size > 8 for device in array.devices()})
"""


def test_each_rank_uses_its_own_device(run, sums, tiny_model, tmp_path):
    model, frozen = tiny_model("llama", transformers.AutoModelForCausalLM), tmp_path / "frozen"
    settings = {"tuning": "frozen", "objective": "bce", "steps": 1, "cache_dir": str(tmp_path)}
    rocjax.train(sums[:2], frozen, rocjax.Config(model=model, **settings), val=sums[2:3])
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "LOCAL_RANK": "2"}
    command = [sys.executable, "-c", ON_ONE_DEVICE, run, frozen]
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    assert done.stdout.strip() == "{2}", done.stderr


def test_bad_input_is_named(verifier, run):
    with pytest.raises(rocjax.InputError, match="load_verifier"):
        reward_function(run)
    with pytest.raises(rocjax.InputError, match="finite"):
        reward_function(verifier, threshold=np.nan)
    with pytest.raises(rocjax.InputError, match="1 prompts but 2 completions"):
        reward_function(verifier)(["a"], ["b", "c"])
    with pytest.raises(rocjax.InputError, match="Completion 1 or its prompt"):
        reward_function(verifier)(["a", "a"], ["b", [{"text": "c"}]])


@pytest.mark.parametrize("chat", [False, True], ids=["plain scores", "chat thresholded"])
def test_grpo_trains_on_the_verifiers_rewards(chat, verifier, sums, words, tiny_model, tmp_path):
    noise = [" ".join(row) for row in np.random.default_rng(0).choice(words, (20, 6))]
    threshold = np.median(verifier.score(sums[0].prompt, noise)) if chat else None
    reward, expected = reward_function(verifier, threshold=threshold), []

    def reference(prompts, completions, **_):
        """Have TRL show the texts, and score them one at a time."""
        texts = [completion[0]["content"] if chat else completion for completion in completions]
        scores = np.ravel([verifier.score(p, [t]) for p, t in zip(prompts, texts, strict=True)])
        expected.append(np.mean(scores >= threshold if chat else scores))
        return [0.0] * len(texts)

    prompts = [said("user", pool.prompt) if chat else pool.prompt for pool in sums[:6]]
    sizes = {"per_device_train_batch_size": 8, "num_generations": 4, "max_completion_length": 6}
    quiet = {"bf16": False, "use_cpu": True, "save_strategy": "no", "disable_tqdm": True}
    trainer = trl.GRPOTrainer(
        tiny_model("llama", transformers.AutoModelForCausalLM),
        reward_funcs=[reward, reference],
        args=trl.GRPOConfig(str(tmp_path), max_steps=3, logging_steps=1, **sizes, **quiet),
        train_dataset=datasets.Dataset.from_dict({"prompt": prompts}),
    )
    trainer.train()
    steps = trainer.state.log_history[:3]
    logged = [step[f"rewards/{reward.__name__}/mean"] for step in steps]
    assert logged == pytest.approx(expected, abs=1e-5)
    assert any(step["grad_norm"] > 0 for step in steps)


def test_the_grpo_and_tracker_examples_run(
    examples, run, sums, tiny_model, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    rocjax.save_pools(sums, "data/smollm-train.jsonl.gz")
    policy = tiny_model("llama", transformers.AutoModelForCausalLM)
    code = examples[1].replace("HuggingFaceTB/SmolLM2-135M-Instruct", policy)
    names = {}
    exec(code.replace("runs/bo16", str(run)).replace("steps=100", "steps=1"), names)
    assert "rewards/sums/mean" in names["trainer"].state.log_history[-1]
    capsys.readouterr()
    exec(examples[2], {})
    assert capsys.readouterr().out.splitlines()[-1].startswith("20 0.")
