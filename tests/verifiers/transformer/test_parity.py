"""Scores equal those of transformers on PyTorch."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
import torch
import transformers
from numpy.testing import assert_allclose
from transformers.models.qwen3.modeling_qwen3 import Qwen3RotaryEmbedding

from rocjax.pools.pool import Pool
from rocjax.verifiers.transformer.build import build, published
from rocjax.verifiers.transformer.export import write_model
from rocjax.verifiers.transformer.options import TransformerOptions
from rocjax.verifiers.transformer.pretrained.families import FAMILIES
from rocjax.verifiers.transformer.pretrained.model_config import read_architecture

pytestmark = pytest.mark.usefixtures("optimised")

SMALL = TransformerOptions(micro_batch_tokens=256)
BIASES = ("attention_bias", "mlp_bias", "norm_bias", "classifier_bias")
LLAMA3 = {
    "rope_type": "llama3",
    "factor": 4.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 2.0,
    "original_max_position_embeddings": 32,
}
YARN = {"type": "yarn", "factor": 4.0, "original_max_position_embeddings": 128}
ENGLISH = [
    Pool(
        id="q",
        prompt="Ada has 3 boxes of 12 pens and gives away 7. How many are left?",
        responses=[
            "3 * 12 = 36 pens, and 36 - 7 = 29. The answer is 29.",
            "3 * 12 = 36 pens, and 36 + 7 = 43.\n\nThe answer is 43.",
            "Zwölf × 3 − 7 → 29 🖊",
            "29<|endoftext|> pens",
        ],
    )
]


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family(family, checkpoint, pools, scores, torch_scores):
    model = checkpoint(family)
    expected = torch_scores(model, pools)
    assert expected.std() > 0.01
    assert_allclose(scores(published(model, SMALL), pools), expected, atol=2e-5)


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        (
            "modernbert",
            {"classifier_pooling": "mean", "local_attention": 7, "num_hidden_layers": 2},
        ),
        ("modernbert", {"classifier_activation": "silu", **dict.fromkeys(BIASES, True)}),
        ("distilbert", {"sinusoidal_pos_embds": True, "activation": "relu"}),
        ("mistral", {"sliding_window": None}),
        ("qwen2", {"use_sliding_window": True, "sliding_window": 5, "max_window_layers": 1}),
        ("qwen3", {"use_sliding_window": True, "sliding_window": 5, "max_window_layers": 0}),
        ("gemma2", {"attn_logit_softcapping": None, "attention_bias": True}),
    ],
)
def test_options_of_a_config(family, changes, checkpoint, pools, scores, torch_scores):
    model = checkpoint(family, **changes)
    assert_allclose(scores(published(model, SMALL), pools), torch_scores(model, pools), atol=2e-5)


@pytest.mark.parametrize("bare", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_checkpoint_without_a_head_loads_as_in_pytorch(family, bare, checkpoint, tmp_path):
    language_model = "ForCausalLM" if FAMILIES[family].causal else "ForMaskedLM"
    model = checkpoint(family, "" if bare else language_model)
    write_model(build(model, SMALL, heads=1, seed=0, pools=[]), 0, tmp_path)
    load = transformers.AutoModelForSequenceClassification.from_pretrained
    expected, before = load(model, output_loading_info=True)
    found, after = load(tmp_path, output_loading_info=True)
    assert not any(after.values())
    assert found.config.architectures == [type(found).__name__]
    for name, weight in expected.state_dict().items():
        assert name in before["missing_keys"] or torch.equal(found.state_dict()[name], weight), name


@pytest.mark.parametrize(
    "model", ["answerdotai/ModernBERT-base", "HuggingFaceTB/SmolLM2-135M-Instruct"]
)
def test_real_model_on_long_texts(model, scores, torch_scores, tmp_path):
    steps = " ".join(f"Box {n} brings the count to {12 * n} pens." for n in range(1, 14))
    responses = [f"{steps} The answer is 29.", f"{steps} So 43.", ENGLISH[0].responses[2]]
    pools = [Pool(id="q", prompt=ENGLISH[0].prompt, responses=responses)]
    verifier = build(model, SMALL, heads=1, seed=0, pools=pools)
    assert len(verifier.encode(pools[0])[0].ids) > 128  # ModernBERT's `local_attention`
    found = scores(verifier, pools)

    # PyTorch reads the published files, and takes only the new head from rocjax.
    network = transformers.AutoModelForSequenceClassification.from_pretrained(
        model, num_labels=1, dtype=torch.float32
    )
    head = network.score if hasattr(network, "score") else network.classifier
    head.weight.data = torch.tensor(np.asarray(verifier.head.score.weight[...]).T)
    assert_allclose(found, torch_scores(model, pools, network), atol=1e-4)
    assert found.std() > 1e-3

    write_model(verifier, 0, tmp_path / "export")
    assert_allclose(found, torch_scores(tmp_path / "export", pools), atol=1e-4)
    shutil.rmtree(tmp_path / "export")


def test_real_minilm(scores, torch_scores):
    model = "cross-encoder/ms-marco-MiniLM-L6-v2"
    found = scores(published(model, SMALL), ENGLISH)
    assert_allclose(found, torch_scores(model, ENGLISH), atol=1e-3)


@pytest.mark.parametrize(
    "model", ["distilbert/distilgpt2", "sentence-transformers/all-MiniLM-L6-v2"]
)
def test_real_model_without_a_head(model, scores, tmp_path):
    verifier = build(model, SMALL, heads=1, seed=0, pools=ENGLISH)
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    network = transformers.AutoModel.from_pretrained(model)
    head = torch.tensor(np.asarray(verifier.head.score.weight[...]))
    expected = []
    for response in ENGLISH[0].responses:
        if "gpt2" in model:
            batch = tokenizer(ENGLISH[0].prompt + "\n" + response, return_tensors="pt")
            vector = network(**batch).last_hidden_state[0, -1]
        else:
            batch = tokenizer(ENGLISH[0].prompt, response, return_tensors="pt")
            vector = network(**batch).pooler_output[0]
        expected.append((vector @ head).detach().numpy())
    assert_allclose(scores(verifier, ENGLISH), expected, atol=2e-5)

    write_model(verifier, 0, tmp_path)
    reloaded = published(str(tmp_path), SMALL)
    assert_allclose(scores(reloaded, ENGLISH), expected, atol=2e-5)


def test_sharded_bfloat16_checkpoint(checkpoint, pools, scores, torch_scores):
    model = checkpoint("qwen3", dtype=torch.bfloat16, shard="10KB")
    verifier = build(model, dataclasses.replace(SMALL, tuning="lora"), heads=1, seed=0, pools=pools)
    assert len(verifier.blueprint.files) > 3
    assert_allclose(scores(verifier, pools), torch_scores(model, pools), atol=2e-5)


@pytest.mark.parametrize(
    ("family", "old"),
    [
        ("llama", {"rope_theta": 500.0, "rope_scaling": LLAMA3}),
        ("mistral", {"rope_theta": 50.0, "rope_scaling": {"type": "linear", "factor": 4.0}}),
        ("qwen2", {"rope_theta": 50.0, "rope_scaling": YARN}),
        ("gemma2", {"rope_theta": 50.0, "rope_scaling": YARN | {"truncate": False}}),
        ("gemma2", {"rope_theta": 50.0, "hidden_act": "gelu"}),
        (
            "gemma3_text",
            {
                "sliding_window_pattern": 3,
                "rope_theta": 70.0,
                "rope_local_base_freq": 30.0,
                "rope_scaling": {"rope_type": "linear", "factor": 4.0},
            },
        ),
        (
            "modernbert",
            {"global_attn_every_n_layers": 3, "global_rope_theta": 70.0, "local_rope_theta": 30.0},
        ),
    ],
)
def test_config_of_transformers_4(family, old, checkpoint, pools, scores, torch_scores, tmp_path):
    folder = shutil.copytree(checkpoint(family), tmp_path / "old")
    config = json.loads((folder / "config.json").read_text())
    config = {k: v for k, v in config.items() if k not in ("rope_parameters", "layer_types")}
    (folder / "config.json").write_text(json.dumps(config | old))
    verifier = published(str(folder), SMALL)
    found = scores(verifier, pools)
    assert_allclose(found, torch_scores(folder, pools), atol=2e-5)
    write_model(verifier, 0, tmp_path / "export")
    assert_allclose(found, torch_scores(tmp_path / "export", pools), atol=2e-5)


@pytest.mark.parametrize(
    ("changes", "positions"),
    [
        ({}, 131_072),
        ({"truncate": False}, 131_072),
        ({"beta_fast": 16, "beta_slow": 2.5, "factor": 2.5}, 81_920),
        ({"beta_fast": 4, "beta_slow": 4, "truncate": False}, 131_072),
        ({"attention_factor": 0.8, "mscale": 2.0, "mscale_all_dim": 1.0}, 131_072),
        ({"mscale": 0.707, "mscale_all_dim": 1.3}, 131_072),
        ({"mscale": 0.707}, 131_072),
        ({"factor": None}, 40_960),
        ({"original_max_position_embeddings": 64}, 256),
        ({"rope_theta": 20.0}, 131_072),
    ],
)
def test_yarn_at_the_sizes_of_qwen(changes, positions):
    rope = YARN | {"original_max_position_embeddings": 32_768, "rope_theta": 1e6} | changes
    sizes = {"head_dim": 128, "max_position_embeddings": 40_960}
    config = transformers.Qwen3Config(rope_scaling=rope, **sizes)
    expected = Qwen3RotaryEmbedding(config)
    found = read_architecture(config.to_dict(), "qwen")
    assert_allclose(found.frequencies, expected.inv_freq, rtol=1e-5)
    assert found.attention_scale == pytest.approx(expected.attention_scaling**2 / 128**0.5)
    assert found.positions == positions


def test_yarn_reads_past_the_original_context_also_after_an_export(
    checkpoint, pools, scores, torch_scores, tmp_path
):
    folder = shutil.copytree(checkpoint("qwen3"), tmp_path / "long")
    config = json.loads((folder / "config.json").read_text()) | {"max_position_embeddings": 16}
    config["rope_parameters"] |= {"rope_type": "yarn", "factor": 4.0}
    (folder / "config.json").write_text(json.dumps(config))
    expected = torch_scores(folder, pools)
    assert np.abs(expected - torch_scores(checkpoint("qwen3"), pools)).max() > 0.01
    verifier = published(str(folder), SMALL)
    assert 32 < max(len(text.ids) for text in verifier.encode(pools[1])) <= 64
    assert_allclose(scores(verifier, pools), expected, atol=2e-5)
    write_model(verifier, 0, tmp_path / "export")
    assert_allclose(torch_scores(tmp_path / "export", pools), expected, atol=2e-5)
    assert_allclose(scores(published(str(tmp_path / "export"), SMALL), pools), expected, atol=2e-5)


@pytest.mark.parametrize(
    ("names", "sign"), [(("incorrect", "correct"), 1), (("POSITIVE", "NEGATIVE"), -1)]
)
def test_two_named_labels_give_the_log_odds(
    names, sign, checkpoint, pools, scores, torch_scores, tmp_path
):
    folder = shutil.copytree(checkpoint("bert", num_labels=2), tmp_path / "named")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"id2label": dict(enumerate(names))}))
    expected = sign * np.diff(torch_scores(folder, pools))
    assert_allclose(scores(published(str(folder), SMALL), pools), expected, atol=2e-5)


@pytest.mark.parametrize("family", ["bert", "qwen3"])
def test_bfloat16_is_close_and_scores_are_float32(family, checkpoint, pools, scores, torch_scores):
    model = checkpoint(family)
    found = scores(published(model, dataclasses.replace(SMALL, dtype="bfloat16")), pools)
    assert found.dtype == np.float32
    assert 1e-5 < np.abs(found - torch_scores(model, pools)).max() < 0.1
