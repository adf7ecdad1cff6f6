"""An export gives the run's scores in PyTorch, by the code in its own model card."""

import json
import re
import shutil

import jax
import numpy as np
import pytest
from flax import nnx
from huggingface_hub import ModelCard
from numpy.testing import assert_allclose
from transformers import AutoTokenizer

import rocjax
from rocjax.pools import arithmetic_pools, two_cue_pools
from rocjax.verifiers.transformer.build import build
from rocjax.verifiers.transformer.export import write_model
from rocjax.verifiers.transformer.options import TransformerOptions
from rocjax.verifiers.transformer.usage import usage


def by_code(code, folder, pools):
    """Run the usage example on each pool as one padded batch."""
    found = []
    for pool in pools:
        names = {"folder": folder, "prompt": pool.prompt, "responses": pool.responses}
        exec(code, names)
        found += names["scores"].tolist()
    return found


@pytest.mark.parametrize(
    ("model", "tuning"),
    [
        (("bert", "ForMaskedLM"), "lora"),
        (("roberta", ""), "frozen"),
        (("gpt2", "ForCausalLM", None), "lora"),
        (("llama", "ForCausalLM", "</s>", True), "full"),
        (("llama", "ForSequenceClassification", "</s>", True), "full"),
        (("qwen2", "ForCausalLM", "<pad>", True), "frozen"),
        (("qwen3", "ForSequenceClassification", None), "lora"),
        (("xlm-roberta", "ForMaskedLM"), "lora"),
        (("distilbert", "ForMaskedLM"), "frozen"),
        (("modernbert", "ForMaskedLM"), "lora"),
        (("modernbert", ""), "frozen"),
        (("mistral", "ForCausalLM", None, True), "lora"),
        (("gemma2", "ForCausalLM", "<pad>", True), "lora"),
        (("gemma3_text", "ForCausalLM", "</s>", True), "frozen"),
    ],
)
def test_same_scores_with_padding_and_truncation(
    model, tuning, checkpoint, pools, scores, tmp_path
):
    options = TransformerOptions(
        tuning=tuning, max_length=40, micro_batch_tokens=256, cache_dir=str(tmp_path / "cache")
    )
    verifier = build(checkpoint(*model), options, heads=2, seed=0, pools=pools)
    assert verifier.truncated(verifier.encode(pools[1]))
    noise = np.random.default_rng(0).normal
    params = nnx.state(verifier, nnx.Param)
    nnx.update(verifier, jax.tree.map(lambda x: np.float32(x + noise(0, 0.05, x.shape)), params))
    write_model(verifier, 1, tmp_path)
    expected = scores(verifier, pools)[:, 1]
    assert_allclose(by_code(usage(verifier), tmp_path, pools), expected, atol=2e-5)


def test_train_export_and_score_again(cli, tmp_path):
    pools, run, out = arithmetic_pools(24, 6), tmp_path / "run", tmp_path / "export"
    config = rocjax.Config(
        model="tiny", tiny_layers=1, tiny_width=32, objective="bce,bon:4", steps=4, eval_every=4
    )
    rocjax.train(pools, run, config)
    status, printed = cli("export", run, "--out", out)
    assert (status, "--head bce|bon:4" in printed) == (2, True)
    assert cli("export", run, "--out", out, "--head", "bon:4")[0] == 0

    trained, card = rocjax.load_verifier(run, "bon:4"), ModelCard.load(out / "README.md")
    assert card.data.library_name == "transformers"
    assert f"budget `bon:4` | {trained.summary['validation']['accuracy']:.4f}" in card.text
    code = re.search(r"```python\n(.*)```", card.text, re.DOTALL)[1]
    expected = np.concatenate(trained.score_pools(pools[:2]))
    assert_allclose(by_code(code, out, pools[:2]), expected, atol=2e-5)

    again = ("export", run, "--head", "bce", "--out")
    assert "already exists" in cli(*again, out)[1]
    out.chmod(0o750)
    assert cli(*again, out, "--overwrite")[0] == 0 and out.stat().st_mode & 0o777 == 0o750
    assert "`bce`" in (out / "README.md").read_text()
    for precious in (run, tmp_path, run / "run.json"):
        assert "other than an export" in cli(*again, precious, "--overwrite")[1]


def test_only_runs_of_transformers_are_exported(cli, tmp_path):
    assert "not a run" in cli("export", tmp_path, "--out", tmp_path / "out")[1]
    rocjax.train(two_cue_pools(8, 8), tmp_path / "run", rocjax.Config(objective="bce", steps=1))
    status, printed = cli("export", tmp_path / "run", "--out", tmp_path / "out")
    assert (status, "only transformers" in printed) == (2, True)
    assert not (tmp_path / "out").exists()


def test_the_tokenizer_is_saved_in_terms_that_transformers_4_knows(checkpoint, tmp_path):
    source = shutil.copytree(checkpoint("llama", "ForCausalLM", "</s>", True), tmp_path / "source")
    before = AutoTokenizer.from_pretrained(source, extra_special_tokens=["<unk>"])
    before.save_pretrained(source)
    write_model(build(str(source), TransformerOptions(), heads=1, seed=0, pools=[]), 0, tmp_path)
    config = json.loads((tmp_path / "tokenizer_config.json").read_text())
    assert config["tokenizer_class"] == "PreTrainedTokenizerFast"
    assert config["additional_special_tokens"] == ["<unk>"] and "extra_special_tokens" not in config
    assert AutoTokenizer.from_pretrained(tmp_path)("so <unk> 2") == before("so <unk> 2")
