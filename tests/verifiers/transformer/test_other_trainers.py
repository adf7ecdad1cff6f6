"""The folders that PEFT, OpenRLHF and LLaMA-Factory write give their trainers' scores."""

import json
import shutil
from pathlib import Path

import huggingface_hub
import numpy as np
import peft
import pytest
import torch
import transformers
from numpy.testing import assert_allclose
from safetensors.numpy import load_file, save_file

from rocjax.support.errors import InputError
from rocjax.verifiers.transformer.build import build, language_model, published, restore
from rocjax.verifiers.transformer.export import write_model
from rocjax.verifiers.transformer.options import TransformerOptions
from rocjax.verifiers.transformer.pretrained import source
from rocjax.verifiers.transformer.pretrained.model_folder import find_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # PEFT's notices

ALL = {"target_modules": "all-linear"}
TURNS = "{% for m in messages %}{{ m.role }} : {{ m.content }}END{% endfor %}\n"


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def adapt(base, folder, task="SEQ_CLS", added_tokens=0, **settings):
    """Save an adapter whose every trained weight is random, and return PEFT's model."""
    kind = "ForSequenceClassification" if task == "SEQ_CLS" else "ForCausalLM"
    model = getattr(transformers, f"AutoModel{kind}").from_pretrained(
        base, num_labels=1, dtype=torch.float32, ignore_mismatched_sizes=True
    )
    if added_tokens:
        model.resize_token_embeddings(model.config.vocab_size + added_tokens)
    model = peft.get_peft_model(model, peft.LoraConfig(task_type=task, r=2, **settings))
    torch.manual_seed(1)
    for weight in model.parameters():
        if weight.requires_grad:
            weight.data += 0.1 * torch.randn_like(weight)
    model.save_pretrained(folder)
    return model.eval()


@pytest.mark.parametrize(
    ("base", "settings"),
    [
        (("llama", "ForCausalLM"), ALL | {"use_rslora": True, "bias": "all"}),
        (("llama", "ForCausalLM"), {"added_tokens": 3, "modules_to_save": ["norm"]}),
        (
            ("llama", "ForSequenceClassification"),
            {"rank_pattern": {"1.self_attn.q_proj": 3}, "alpha_pattern": {"^model.*v_proj": 1}},
        ),
        (
            ("llama", "ForCausalLM"),
            {"target_modules": ["embed_tokens", "up_proj"], "use_dora": True},
        ),
        (("gpt2", "ForCausalLM"), ALL | {"use_dora": True}),
        (("bert", "ForSequenceClassification"), ALL),
        (("roberta", "ForMaskedLM"), {}),
    ],
)
def test_an_adapter_scores_as_in_peft(
    base, settings, checkpoint, pools, scores, torch_scores, tmp_path
):
    base = checkpoint(*base)
    expected = torch_scores(base, pools, adapt(base, tmp_path, **settings))
    assert_allclose(scores(published(str(tmp_path)), pools), expected, atol=5e-5)


def test_an_adapter_of_a_tied_language_model(decoder, pools, scores, tmp_path):
    base = decoder("qwen3")
    model = adapt(
        base, tmp_path / "adapter", "CAUSAL_LM", target_modules=["embed_tokens", "o_proj"]
    )
    verifier = language_model(str(tmp_path / "adapter"))
    expected = []
    for item in verifier.encode(pools[1]):
        ids = torch.tensor(item.ids).long()
        predicted = model(ids[None]).logits[0, item.start - 1 : item.stop - 1].log_softmax(-1)
        expected.append(predicted.gather(1, ids[item.start : item.stop, None]).mean().item())
    assert_allclose(scores(verifier, pools[1:])[:, 0], expected, atol=5e-5)


def test_an_adapter_is_read_where_its_tokenizer_padded(
    checkpoint, pools, scores, torch_scores, tmp_path
):
    base = checkpoint("llama", "ForCausalLM", None, True)
    model = adapt(base, tmp_path)
    transformers.AutoTokenizer.from_pretrained(base, pad_token="</s>").save_pretrained(tmp_path)
    model.config.pad_token_id = 2  # as TRL's RewardTrainer sets it
    expected = torch_scores(tmp_path, pools, model)
    assert_allclose(scores(published(str(tmp_path)), pools), expected, atol=5e-5)


def test_a_run_keeps_its_adapter(checkpoint, pools, scores, torch_scores, tmp_path):
    base = shutil.copytree(checkpoint("llama", "ForCausalLM", shard="10KB"), tmp_path / "base")
    expected = torch_scores(base, pools, adapt(base, tmp_path / "adapter"))
    options = TransformerOptions(tuning="lora")
    verifier = build(str(tmp_path / "adapter"), options, heads=1, seed=0, pools=[])
    (run := tmp_path / "run").mkdir()
    verifier.save(run)
    shutil.rmtree(base)
    assert_allclose(scores(restore(run, options, heads=1), pools), expected, atol=5e-5)
    with pytest.raises(InputError, match=r"PEFT adapter, and needs the base model.*no such"):
        published(str(tmp_path / "adapter"))


def test_an_adapter_on_the_hub(checkpoint, pools, scores, torch_scores, tmp_path, monkeypatch):
    base = checkpoint("llama", "ForCausalLM")
    expected = torch_scores(base, pools, adapt(base, tmp_path / "adapter"))
    edit(tmp_path / "adapter/adapter_config.json", base_model_name_or_path="owner/base")
    repositories = {"owner/adapter": tmp_path / "adapter", "owner/base": Path(base)}

    def download(model, name, revision):
        if not (repositories[model] / name).exists():
            raise huggingface_hub.errors.EntryNotFoundError(name)
        (folder := tmp_path / "cache" / model).mkdir(parents=True, exist_ok=True)
        return shutil.copy(repositories[model] / name, folder)

    def snapshot(model, revision, allow_patterns, tqdm_class):
        for file in (f for pattern in allow_patterns for f in repositories[model].glob(pattern)):
            download(model, file.name, revision)

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    monkeypatch.setattr(huggingface_hub, "snapshot_download", snapshot)
    monkeypatch.setattr(
        source, "_hub_files", lambda m, _: [f.name for f in repositories[m].iterdir()]
    )
    assert_allclose(scores(published("owner/adapter"), pools), expected, atol=5e-5)
    assert find_model("owner/adapter", None).stamps == ("adapter", "base")
    (tmp_path / "adapter/reward_head.pt").touch()
    with pytest.raises(InputError, match=r"nothing reads the weights in reward_head\.pt"):
        published("owner/adapter")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"peft_type": "IA3"}, "peft_type to 'IA3'.*merge_and_unload"),
        ({"init_lora_weights": "pissa"}, "init_lora_weights to 'pissa'"),
        ({"alora_invocation_tokens": [4]}, "alora_invocation_tokens"),
        ({"alpha_pattern": {"(": 1}}, "alpha_pattern"),
        ({"r": 4}, "does not fit its rank, 4"),
        ({"base_model_name_or_path": None}, "names none"),
        ({"base_model.model.score.weight": None}, "missing tensor score.weight"),
        ({"base_model.model.model.layers.0.self_attn.q_proj.lora_A.weight": None}, "unexpected"),
        ({"base_model.model.model.layers.0.self_attn.q_proj.lora_B.weight": None}, "does not fit"),
    ],
)
def test_adapters_that_cannot_be_read(change, message, checkpoint, tmp_path):
    adapt(checkpoint("llama", "ForCausalLM"), tmp_path)
    tensors = load_file(path := tmp_path / "adapter_model.safetensors")
    if change.keys() <= tensors.keys():
        save_file({name: t.copy() for name, t in tensors.items() if name not in change}, path)
    else:
        edit(tmp_path / "adapter_config.json", **change)
    with pytest.raises(InputError, match=message):
        published(str(tmp_path))


def at_the_last_token(folder, texts, head):
    """Read the last attended token, as the reward trainers of both projects do."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    model = transformers.AutoModel.from_pretrained(folder)
    batches = [tokenizer(text, add_special_tokens=False, return_tensors="pt") for text in texts]
    return (
        np.stack([model(**b).last_hidden_state[0, -1].detach().numpy() for b in batches]) @ head.T
    )


@pytest.mark.parametrize(
    ("end", "module", "config"),
    [
        (" </s>", "score", {"value_head_prefix": "score", "architectures": ["RewardModel"]}),
        ("</s>:\n", "reward", {"value_head_prefix": "reward", "normalize_reward": True}),
        (" </s>\n", "value_head", {"architectures": ["LLMForSequenceRegression"]}),
        (None, "score", {}),
    ],
)
def test_openrlhf(end, module, config, checkpoint, pools, scores, tmp_path):
    folder = shutil.copytree(checkpoint("qwen2", pad="</s>"), tmp_path / "model")
    tensors = {k: v.copy() for k, v in load_file(folder / "model.safetensors").items()}
    head = tensors[f"{module}.weight"] = tensors.pop("score.weight")
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    edit(folder / "config.json", **{"normalize_reward": False, "mean": 0.5, "std": 2.0} | config)
    pool = pools[1]
    texts = [pool.prompt + response for response in pool.responses]
    if end:
        (folder / "chat_template.jinja").write_text(TURNS.replace("END", end))
        texts = [f"user : {pool.prompt}{end}assistant : {r}{end}" for r in pool.responses]
    texts = [text.rstrip("\n") for text in texts]
    raw = at_the_last_token(folder, [t if t.endswith("</s>") else f"{t} </s>" for t in texts], head)
    expected = (raw - 0.5) / 2 if config.get("normalize_reward") else raw
    assert_allclose(scores(published(str(folder)), [pool]), expected, atol=5e-5)

    # A run that starts from it reads the same text, and so does the run's export.
    (out := tmp_path / "export").mkdir()
    write_model(build(str(folder), TransformerOptions(), heads=1, seed=0, pools=[]), 0, out)
    assert np.ptp(scores(published(str(out)), [pool]) - expected) < 1e-4


@pytest.mark.parametrize("place", ["its own file", "the model's file", "an adapter's folder"])
def test_value_head(place, checkpoint, pools, scores, tmp_path, caplog):
    folder = merged = shutil.copytree(
        checkpoint("llama", "ForCausalLM", "</s>", True), tmp_path / "a"
    )
    weight = np.random.default_rng(0).normal(size=(1, 32)).astype(np.float32)
    head = {"v_head.summary.weight": weight, "v_head.summary.bias": np.float32([0.25])}
    if place == "an adapter's folder":
        adapt(folder, tmp_path / "b", "CAUSAL_LM").merge_and_unload().save_pretrained(
            tmp_path / "c"
        )
        transformers.AutoTokenizer.from_pretrained(folder).save_pretrained(tmp_path / "c")
        folder, merged = tmp_path / "b", tmp_path / "c"
    if place == "the model's file":
        tensors = {k: v.copy() for k, v in load_file(folder / "model.safetensors").items()}
        save_file(tensors | head, folder / "model.safetensors", {"format": "pt"})
    else:
        save_file(head, folder / "value_head.safetensors")
    pool = pools[1]
    texts = [f"<s>user : {pool.prompt} </s>assistant : {r} </s>" for r in pool.responses]
    expected = at_the_last_token(merged, texts, weight)
    assert_allclose(scores(published(str(folder)), [pool]), expected + 0.25, atol=1e-4)
    assert find_model(str(folder), None).kind == "trained head"
    with caplog.at_level("INFO"):
        start = build(str(folder), TransformerOptions(), heads=1, seed=0, pools=[])
    assert "value head" in caplog.text
    assert_allclose(scores(start, [pool]), expected, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["value_head.bin", "adapter_model.safetensors", "head.safetensors", "Reward head.pt"]
)
def test_weights_that_nothing_reads(name, checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint("llama"), tmp_path / "model")
    (folder / name).touch()
    with pytest.raises(InputError, match=f"nothing reads the weights in {name}"):
        build(str(folder), TransformerOptions(), heads=1, seed=0, pools=[])


def test_copies_and_a_trainers_state_are_no_part_of_a_model(checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint("llama"), tmp_path / "model")
    names = """pytorch_model.bin pytorch_model-00001-of-00002.bin consolidated.safetensors
        model.onnx model.fp16.safetensors tf_model.h5 training_args.bin optimizer.pt scheduler.pt
        rng_state_3.pth ._model.safetensors"""
    for name in names.split():
        (folder / name).touch()
    shutil.copytree(checkpoint("llama", "ForCausalLM"), folder / "checkpoint-500")
    shutil.copytree(checkpoint("llama", shard="10KB"), folder, dirs_exist_ok=True)
    assert [file.name for file in find_model(str(folder), None).files] == ["model.safetensors"]
    shutil.copy(Path(checkpoint("llama", vocab_size=50), "model.safetensors"), folder)
    with pytest.raises(InputError, match="has other weights than model"):
        find_model(str(folder), None)


@pytest.mark.parametrize(
    ("model", "kind", "readout"),
    [
        (("bert", "ForMaskedLM"), "encoder", None),
        (("gpt2", "ForCausalLM"), "language model", None),
        (("bert", "ForSequenceClassification"), "trained head", "head"),
        (("llama", "ForTokenClassification"), "trained head", "steps"),
    ],
)
def test_what_a_model_is(model, kind, readout, checkpoint):
    found = find_model(checkpoint(*model), None)
    backbone = transformers.AutoModel.from_pretrained(checkpoint(*model))
    size = sum(w.numel() for name, w in backbone.named_parameters() if "pooler" not in name)
    assert (found.kind, found.readout, found.size) == (kind, readout, size)


def test_a_head_of_trl_without_a_template_reads_its_text(checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint("llama"), tmp_path / "model")
    (folder / "README.md").write_text("---\ntags:\n- trl\n- reward-trainer\n---\n")
    assert published(str(folder)).blueprint.reader.description == "prompt + response + EOS"
