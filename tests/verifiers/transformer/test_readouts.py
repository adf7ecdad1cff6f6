"""Each readout's scores, losses and gradients against PyTorch, and its export."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import torch
import transformers
from numpy.testing import assert_allclose

import rocjax
from rocjax.support.errors import InputError
from rocjax.training import step
from rocjax.training.loop import Trainer
from rocjax.training.loss import Loss
from rocjax.training.recipe import resolve
from rocjax.verifiers.build import build
from rocjax.verifiers.transformer import logprob
from rocjax.verifiers.transformer.export import write_model
from rocjax.verifiers.transformer.layers import LayerConfig
from rocjax.verifiers.transformer.pretrained.weights import write_weights
from rocjax.verifiers.transformer.readout_kinds import READOUTS, ReadoutKind

QUESTION = "is the answer ?"


def in_pytorch(model, tokenizer, prompt, response, readout):
    """A response's log-probability with its end, its tokens, last vector and verdict.

    The test tokenizers' words do not merge, so a response's tokens can simply be counted.
    """
    closes = readout in ("likelihood", "hybrid")
    if tokenizer.chat_template:
        text = f"<s> user : {prompt} </s> assistant : {response} </s>"
        question, response = f" user : {QUESTION} </s>", f"{response} </s>"
    else:
        response = response.removesuffix("</s>") + "</s>" if closes else response
        text, question = f"<s> {prompt} {response}", f" {QUESTION}"
    ids, own, asked = (
        tokenizer(part, add_special_tokens=False).input_ids for part in (text, response, question)
    )
    output = model(torch.tensor([ids + asked * (readout == "verdict")]), output_hidden_states=True)
    logs = output.logits[0].log_softmax(-1)
    total = logs[range(len(ids) - len(own) - 1, len(ids) - 1), own].sum()
    yes, no = logs[-1, tokenizer.convert_tokens_to_ids(["Yes", "No"])]
    return total, len(own), output.hidden_states[-1][0, -1], yes - no


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("gpt2", {"readout": "likelihood", "lm_weight": 0.5}),
        ("llama", {"readout": "hybrid", "likelihood": "mean", "lm_weight": 0.5, "remat": True}),
        ("qwen3", {"readout": "likelihood", "objective": "dpo"}),
        ("gemma2", {"readout": "verdict", "lm_weight": 2}),
        ("gpt2", {"readout": "verdict"}),
        ("llama", {"readout": "head", "lm_weight": 0.5}),
    ],
)
def test_the_loss_and_its_gradient_are_pytorchs(
    decoder, pools, family, settings, tmp_path, monkeypatch
):
    monkeypatch.setattr(logprob, "_CPU_PART", 16)  # The last part overlaps the one before it.
    folder, readout = decoder(family), settings["readout"]
    easy = rocjax.Pool("easy", "what is 2 ?", responses=["two", "so 2", "two"], labels=[1, 1, 1])
    data = [*pools, easy] if settings.get("lm_weight") else pools
    own = {"objective": "bt", "verdict_question": QUESTION, "micro_batch_tokens": 64} | settings
    config = resolve(rocjax.Config(model=folder, **own), data)
    verifier = build(config, data, heads=1, seed=0)
    trainer = Trainer.prepare(verifier, config, Loss.of(config), data, data)
    state, rng = trainer.start(), np.random.default_rng(0)
    weights = {
        name: array + rng.normal(0, 0.02, array.shape).astype("f4") * (array.size > 1)
        for name, array in state.weights.items()
    }
    reference = (*state.optimizer[2:], None)[0]
    findings, grads = step.gradient(
        trainer.network, weights, trainer.batches[0], trainer.loss, config, 0, reference=reference
    )

    def as_language_model(arrays, name):
        model = trainer.network.model(arrays)
        kind = dataclasses.replace(model.blueprint.readout, kind="verdict", answers=(0, 1))
        model.blueprint = dataclasses.replace(model.blueprint, readout=kind)
        (tmp_path / name).mkdir()
        write_model(model, 0, tmp_path / name)
        return load(tmp_path / name)

    def load(path):
        return transformers.AutoModelForCausalLM.from_pretrained(path, attn_implementation="eager")

    model, start = as_language_model(weights, "weights"), load(folder)
    model.get_input_embeddings().padding_idx = None  # PyTorch would not train that row.
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    head = torch.tensor(np.array(weights.get("head/score/weight", np.zeros((32, 1), "f4"))))
    log_scale = torch.zeros(1, requires_grad=True)
    head.requires_grad_()
    losses, scores = [], []
    for pool in data:
        parts = [in_pytorch(model, tokenizer, pool.prompt, r, readout) for r in pool.responses]
        total, vectors, verdicts = (torch.stack([part[i] for part in parts]) for i in (0, 2, 3))
        tokens, correct = torch.tensor([part[1] for part in parts]), torch.tensor(pool.labels > 0)
        scale = (config.likelihood_scale or 0) * log_scale.exp()
        scale = scale / tokens if config.likelihood == "mean" else scale
        found = verdicts if readout == "verdict" else scale * total + (vectors @ head)[:, 0]
        scores.append(found.detach().numpy())
        if config.objective == "dpo":
            before = [in_pytorch(start, tokenizer, pool.prompt, r, readout) for r in pool.responses]
            found = found - scale * torch.stack([part[0] for part in before]).detach()
        gaps = found[correct, None] - found[None, ~correct]
        pairs = torch.nn.functional.softplus(-gaps).mean() if gaps.numel() else 0
        losses.append(pairs - config.lm_weight * total[correct].sum() / tokens[correct].sum())
    (expected := sum(losses) / len(losses)).backward()

    ours = trainer.network.score(weights, trainer.val)
    assert_allclose(np.concatenate(ours)[:, 0], np.concatenate(scores), atol=2e-4)
    assert findings.loss() == pytest.approx(expected.item(), rel=1e-4)
    close = {"atol": 2e-4, "rtol": 2e-3}
    found = as_language_model(grads, "gradient").state_dict()
    for name, weight in model.named_parameters():
        torch.testing.assert_close(found[name], weight.grad, **close, msg=name)
    if "head/score/weight" in grads:
        assert_allclose(grads["head/score/weight"], head.grad, **close)
    if "head/log_scale" in grads:
        gain = verifier.blueprint.readout.gain
        assert_allclose(grads["head/log_scale"] / gain, log_scale.grad, **close)


def test_hybrid_starts_as_the_likelihood(decoder, pools, scores):
    folder = decoder("llama")
    found = [
        scores(build(rocjax.Config(model=folder, readout=readout), pools, heads=1, seed=0), pools)
        for readout in ("likelihood", "hybrid")
    ]
    assert found[0].max() < 0
    assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_no_pass_holds_a_tokens_logits(dtype):
    tokens, vocabulary = 512, 50_000
    config, ids = LayerConfig(None, dtype), np.zeros(tokens, np.int32)

    def total(x, table):
        return logprob.log_probabilities(config, None, x, table, ids).sum()

    shapes = [jax.ShapeDtypeStruct((size, 16), "f4") for size in (tokens, vocabulary)]
    memory = jax.jit(jax.value_and_grad(total, (0, 1))).lower(*shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < tokens * vocabulary * 4 / 5


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (
            "bert",
            {"readout": "likelihood"},
            "is an encoder, but readout likelihood needs a decoder",
        ),
        ("bert", {"readout": "verdict", "tuning": "lora"}, "is an encoder"),
        ("bert", {"lm_weight": 1}, "is an encoder, but the next-token loss"),
        ("bert", {"objective": "lm"}, "is an encoder, but the next-token loss"),
        ("ngram", {"readout": "hybrid"}, "needs a decoder, but the model is ngram"),
        ("ngram", {"lm_warmup": 0.5}, "needs a decoder"),
        ("gpt2", {"objective": "dpo", "readout": "head"}, "Add --readout likelihood"),
        ("gpt2", {"objective": "lm,bt"}, "set lm_weight"),
        ("gpt2", {"tuning": "frozen", "lm_weight": 1}, "nothing to train"),
        ("gpt2", {"tuning": "frozen", "probe_layers": 1, "readout": "hybrid"}, "a probe"),
        ("gpt2", {"readout": "verdict"}, "cannot tell Yes from No"),
        ("llama", {"readout": "likelihood"}, "no language model"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(
    checkpoint, pools, model, settings, message, tmp_path
):
    config = rocjax.Config(model=model if model == "ngram" else checkpoint(model), **settings)
    with pytest.raises(InputError, match=message):
        rocjax.train(pools, tmp_path / "run", config, val=rocjax.pools.arithmetic_pools(1, 2))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "readout",
    [
        {"kind": "likelihood", "likelihood": "sum", "scale": 1.0},
        {"kind": "likelihood", "likelihood": "sum", "scale": 1.0, "bias": 0, "scael": 2},
        {"kind": "hybrid", "likelihood": "sum", "scale": 1.0, "bias": 0, "head": [1.0]},
        {"kind": "verdict", "question": [1], "answers": [2, 4000]},
    ],
)
def test_an_export_with_a_damaged_readout_is_refused(decoder, readout, tmp_path):
    folder = shutil.copytree(decoder("gpt2"), tmp_path / "export")
    config = json.loads((folder / "config.json").read_text()) | {"rocjax_readout": readout}
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(InputError, match=r"config\.json, rocjax_readout"):
        rocjax.load_verifier(folder)


def test_an_entry_of_the_table_is_a_whole_readout(decoder, pools, tmp_path, monkeypatch):
    kind = ReadoutKind(
        description="a head on the mean vector, plus the least log-probability",
        vector=lambda layer: layer.mean(layer.vectors),
        term=lambda layer: -layer.max(-layer.log_probabilities),
        reads_tokens=True,
    )
    monkeypatch.setitem(READOUTS, "verdict", kind)  # The settings have fixed their choices by now.
    folder, pool = decoder("gpt2"), rocjax.Pool("q", "what is 1", responses=["1 2 3", "is 7"])
    settings = {"readout": "verdict", "tuning": "lora", "objective": "bt", "steps": 2}
    settings |= {"eval_every": 2}
    config = rocjax.Config(model=str(folder), keep_shared_queries=True, **settings)
    rocjax.train(pools, tmp_path / "run", config, val=pools)
    trained = rocjax.load_verifier(tmp_path / "run")
    weights = trained.model.merged_weights()
    assert np.any(weights["score.weight"])
    write_weights(weights, trained.model.blueprint.reader.architecture, Path(folder))
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    tokenizer, expected = transformers.AutoTokenizer.from_pretrained(folder), []
    for response in pool.responses:
        ids, size = tokenizer(f"{pool.prompt} {response}").input_ids, len(response.split())
        output = model(torch.tensor([ids]), output_hidden_states=True)
        logs = output.logits[0].log_softmax(-1)[range(-size - 1, -1), ids[-size:]]
        vector = output.hidden_states[-1][0, -size:].mean(0).detach().numpy()
        expected.append(logs.min().item() + (vector @ weights["score.weight"]).item())
    assert_allclose(trained.score_pools([pool])[0], expected, atol=1e-4)
    with pytest.raises(InputError, match="no class for the readout"):
        rocjax.export(tmp_path / "run", tmp_path / "export")
