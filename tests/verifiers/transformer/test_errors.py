"""A model that cannot be used gives a message that says why."""

import json
import shutil
import subprocess
import sys
from unittest import mock

import huggingface_hub
import numpy as np
import pytest
from huggingface_hub import errors
from safetensors.numpy import load_file, save_file

from rocjax.support.errors import InputError
from rocjax.verifiers.transformer.build import build, published
from rocjax.verifiers.transformer.options import TransformerOptions


@pytest.fixture
def copy(checkpoint, tmp_path):
    return lambda *args, **kw: shutil.copytree(checkpoint(*args, **kw), tmp_path / "model")


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("bert", {"model_type": "t5"}, "'t5'.*Supported: bert"),
        ("bert", {"architectures": ["BertForTokenClassification"]}, "TokenClassification"),
        ("bert", {"position_embedding_type": "relative_key"}, "position_embedding_type"),
        ("bert", {"is_decoder": True}, "is_decoder"),
        ("bert", {"hidden_act": "mish"}, "hidden_act to 'mish'"),
        ("bert", {"hidden_size": "wide"}, "config.json is not valid"),
        ("bert", {"intermediate_size": 64}, r"intermediate.dense.weight has shape \(48, 32\)"),
        ("bert", {"num_hidden_layers": 3}, r"missing tensor encoder.layer.2.* 13 more"),
        ("bert", {"num_hidden_layers": 1}, "unexpected tensor encoder.layer.1"),
        ("gpt2", {"scale_attn_by_inverse_layer_idx": True}, "scale_attn_by_inverse_layer_idx"),
        ("llama", {"quantization_config": {"bits": 4}}, "quantization_config"),
        ("llama", {"auto_map": {"AutoModel": "code.Model"}}, "auto_map"),
        ("llama", {"rope_parameters": {"rope_type": "dynamic", "factor": 2.0}}, "to 'dynamic'"),
        ("qwen2", {"rope_scaling": {"type": "yarn", "factor": 0.5}}, "'factor': 0.5"),
        ("qwen3", {"rope_scaling": {"type": "yarn", "factor": "4"}}, "factor to '4'"),
        (
            "qwen3",
            {"rope_scaling": {"type": "yarn", "factor": 2.0, "attention_factor": 0.0}},
            "attention_factor to 0",
        ),
        ("gemma3_text", {"rope_scaling": {"rope_type": "yarn", "factor": 2.0}}, "to 'yarn'"),
        ("llama", {"layer_types": ["sliding_attention"] * 2, "sliding_window": 4}, "layer_types"),
        ("qwen2", {"layer_types": ["sliding_attention"] * 2}, "layer_types"),
        ("mistral", {"layer_types": ["full_attention"] * 2}, "layer_types"),
        ("mistral", {"sliding_window": 0}, "sliding_window to 0"),
        ("gemma2", {"layer_types": ["chunked_attention"] * 2}, "layer_types"),
        ("gemma2", {"use_bidirectional_attention": True}, "use_bidirectional_attention"),
        ("gemma3_text", {"attn_logit_softcapping": 50.0}, "attn_logit_softcapping"),
        ("gemma3_text", {"model_type": "gemma3"}, "'gemma3'.*gemma3_text"),
        ("gemma3_text", {"rope_scaling": {"type": "yarn"}}, "under rope_type"),
        ("modernbert", {"rope_parameters": None, "local_rope_theta": None}, "rope_parameters"),
        ("modernbert", {"classifier_activation": "mish"}, "classifier_activation"),
        ("modernbert", {"classifier_pooling": "max"}, "classifier_pooling"),
        ("xlm-roberta", {"position_embedding_type": "rotary"}, "position_embedding_type"),
    ],
)
def test_config(family, change, message, copy):
    path = copy(family) / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=message):
        published(str(path.parent))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"score.weight": None}, "missing tensor score.weight"),
        ({"v_head.weight": np.zeros(3, np.float32)}, "unexpected tensor v_head.weight"),
        ({"score.weight": np.zeros((1, 32), np.int8)}, "Quantised"),
    ],
)
def test_tensors(change, message, copy):
    path = copy("llama") / "model.safetensors"
    tensors = {k: v.copy() for k, v in (load_file(path) | change).items() if v is not None}
    save_file(tensors, path)
    with pytest.raises(InputError, match=message):
        build(str(path.parent), TransformerOptions(), heads=1, seed=0, pools=[])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("config.json", None, "no config.json"),
        ("config.json", "{", "not valid JSON"),
        ("model.safetensors", None, "Pickled weights"),
        ("model.safetensors", "version https://git-lfs", "model.safetensors is damaged"),
        ("tokenizer.json", None, "no tokenizer"),
        ("tokenizer.json", "{}", "tokenizer cannot be loaded"),
    ],
)
def test_files(name, content, message, copy):
    path = copy("bert") / name
    path.unlink() if content is None else path.write_text(content)
    with pytest.raises(InputError, match=message):
        published(str(path.parent))


def test_missing_shard(copy):
    shard = sorted(copy("llama", shard="10KB").glob("*.safetensors"))[1]
    shard.unlink()
    with pytest.raises(InputError, match=shard.name):
        published(str(shard.parent))


def test_heads_that_give_no_clear_score(checkpoint):
    with pytest.raises(InputError, match="no sequence-classification head"):
        published(checkpoint("llama", "ForCausalLM"))
    with pytest.raises(InputError, match=r"2 labels \(LABEL_0, LABEL_1\)"):
        published(checkpoint("bert", num_labels=2))


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (errors.GatedRepoError("403", response=mock.MagicMock()), "gated.*HF_TOKEN"),
        (errors.RepositoryNotFoundError("404", response=mock.MagicMock()), "no such model"),
        (errors.RevisionNotFoundError("404", response=mock.MagicMock()), "no such revision"),
        (errors.RemoteEntryNotFoundError("404", response=mock.MagicMock()), "no config.json"),
        (errors.LocalEntryNotFoundError("no connection"), "cannot be reached"),
    ],
)
def test_hub(error, message, monkeypatch):
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", mock.Mock(side_effect=error))
    with pytest.raises(InputError, match=f"owner/model.*{message}"):
        published("owner/model")


def test_a_mistyped_folder_is_not_looked_up_on_the_hub(tmp_path):
    with pytest.raises(InputError, match="no such model folder"):
        published(str(tmp_path / "absent"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"tuning": "lor"}, "Did you mean 'lora'"),
        ({"dtype": "half"}, "float32"),
        ({"lora_rank": 0}, "lora_rank is 0.* equal to 1"),
        ({"lora_alpha": float("nan")}, "lora_alpha is nan.* finite"),
        ({"dropout": 1.0}, "dropout is 1.0.* less than 1"),
        ({"tiny_width": 48}, "multiple of 32"),
    ],
)
def test_options(setting, message):
    with pytest.raises(InputError, match=message):
        TransformerOptions(**setting)


def test_options_import_no_jax():
    code = "import sys, rocjax.verifiers.transformer.options; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
