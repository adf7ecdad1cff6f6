"""One contract: wherever a trained transformer is used, it gives the scores of its run."""

import dataclasses
import pickle
import re

import datasets
import pytest
import torch
import transformers
import trl
from numpy.testing import assert_allclose

import rocjax
from rocjax.integrations.trl import reward_function

CLOSE = {"atol": 3e-4, "rtol": 1e-5}


def by_card(folder, pool):
    code = re.search(r"```python\n(.*?)```", (folder / "README.md").read_text(), re.S)[1]
    names = {"folder": folder, "prompt": pool.prompt, "responses": list(pool.responses)}
    exec(code, names)
    return names["scores"].detach().numpy(), names["model"]


def as_trl_passes(pool, chat):
    if not chat:
        return [pool.prompt_text] * len(pool), list(pool.responses)
    plain = isinstance(pool.prompt, str)
    prompt = [{"role": "user", "content": pool.prompt}] if plain else list(pool.prompt)
    return [prompt] * len(pool), [[{"role": "assistant", "content": r}] for r in pool.responses]


def by_grpo(export, policy, pools, chat, folder):
    """Have TRL's own trainer load the export as its reward model, and score with it."""
    trainer = trl.GRPOTrainer(
        transformers.AutoModelForCausalLM.from_pretrained(policy),
        reward_funcs=str(export),
        args=trl.GRPOConfig(str(folder), bf16=False, use_cpu=True, max_steps=1),
        train_dataset=datasets.Dataset.from_dict({"prompt": ["so"]}),
    )
    for pool in pools:
        prompts, completions = as_trl_passes(pool, chat)
        with torch.no_grad():
            rows = [{"prompt": prompt} for prompt in prompts]
            yield trainer._calculate_rewards(rows, prompts, completions, None)[:, 0].numpy()


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("gpt2", {"readout": "likelihood", "objective": "bce", "max_length": 16}),
        (
            "llama",
            {"readout": "hybrid", "likelihood": "mean", "lm_weight": 1, "lm_warmup": 0.4}
            | {"text_form": "verbatim", "max_length": 28},
        ),
        ("qwen3", {"readout": "likelihood", "objective": "dpo", "text_form": "trl"}),
        ("gemma2", {"readout": "verdict", "tuning": "lora", "lm_weight": 1, "max_length": 32}),
        (
            "llama",
            {"readout": "hybrid", "tuning": "lora", "objective": "bt,bce", "log_ratio": True},
        ),
        ("llama", {"readout": "hybrid", "tuning": "frozen", "objective": "lambdarank:4"}),
        ("llama", {"readout": "head", "lm_weight": 1}),
        ("llama", {"readout": "head", "tuning": "frozen", "text_form": "grpo"}),
        ("tiny", {"readout": "likelihood", "objective": "lm", "tiny_width": 32}),
    ],
)
def test_a_run_its_export_its_card_and_trl_give_the_same_scores(
    decoder, pools, family, settings, tmp_path
):
    turns = [{"role": "developer", "content": "add"}, {"role": "Human", "content": pools[1].prompt}]
    pools = [pools[0], dataclasses.replace(pools[1], prompt=turns)]
    own = {"objective": "bon:4", "steps": 3, "learning_rate": 1e-3, "cache_dir": str(tmp_path)}
    model = "tiny" if family == "tiny" else decoder(family)
    config = rocjax.Config(model=model, verdict_question="is the answer ?", **own | settings)
    one_class = [rocjax.Pool("v", "so ?", responses=["1"], labels=[1])]  # keeps the last step
    trained = rocjax.train(pools, tmp_path / "run", config, val=one_class)
    head, export = trained.heads[-1], tmp_path / "export"
    loaded = rocjax.load_verifier(tmp_path / "run", head)
    expected, blueprint = loaded.score_pools(pools), loaded.model.blueprint
    assert_allclose(trained.add_scores(pools, "v")[0].scores.popitem()[1], expected[0], atol=1e-5)
    assert any(item.prompt_cut for item in blueprint.read(pools)[1]) == ("max_length" in settings)
    if "max_length" in settings:
        longer = rocjax.load_verifier(tmp_path / "run", max_length=200).model.blueprint
        assert not any(item.cut for item in longer.read(pools)[1])

    rocjax.export(tmp_path / "run", export, head=head)
    again, chat = rocjax.load_verifier(export).score_pools(pools), blueprint.reader.chat
    reward = pickle.loads(pickle.dumps(reward_function(loaded)))
    for pool, own_scores, reloaded in zip(pools, expected, again, strict=True):
        found, network = by_card(export, pool)
        assert_allclose(found, own_scores, **CLOSE)
        assert_allclose(reloaded, own_scores, **CLOSE)
        assert_allclose(reward(*as_trl_passes(pool, chat)), own_scores, **CLOSE)
    assert network.can_generate() == (config.readout != "head")
    assert network.config.architectures == [type(network).__name__]

    promised = "this folder gives these scores" in (export / "README.md").read_text()
    assert promised == (config.readout == "head")
    if promised:
        rewards = by_grpo(export, model, pools, chat, tmp_path / "grpo")
        for found, own_scores in zip(rewards, expected, strict=True):
            assert_allclose(found, own_scores, **CLOSE)
