import dataclasses

import numpy as np
import pytest
import torch
import transformers

import rocjax
from rocjax.support.errors import InputError
from rocjax.verifiers.transformer import build
from rocjax.verifiers.transformer.options import PUBLISHED


def expected(folder, pools, keep=None):
    """Each text alone in PyTorch. The test tokenizers' words do not merge, so they count simply."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, attn_implementation="eager")
    for pool in pools:
        for response in pool.responses:
            count = len(tokenizer(response, add_special_tokens=False).input_ids)
            if tokenizer.chat_template:
                turns = [("user", pool.prompt), ("assistant", response)]
                chat = [{"role": role, "content": text} for role, text in turns]
                ids, count = tokenizer.apply_chat_template(chat).input_ids, count + 1
            else:
                ids = tokenizer(f"{pool.prompt}\n{response}").input_ids
            if keep and len(ids) > keep:  # The prompt stays, and the response loses its beginning.
                prompt, count = ids[:-count], keep - (len(ids) - count)
                ids = prompt + ids[-count:]
            ids = torch.tensor(ids)
            logs = model(ids[None]).logits[0, :-1].log_softmax(-1)[range(len(ids) - 1), ids[1:]]
            yield logs[-count:].mean().item() if count else -np.log(len(tokenizer))


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("gpt2", {}),
        ("llama", {"chat": True, "pad": "</s>", "tie_word_embeddings": False, "shard": "20KB"}),
        ("qwen3", {"tie_word_embeddings": True}),
        ("gemma2", {"chat": True, "final_logit_softcapping": 1.5}),
    ],
)
def test_the_mean_log_probability_is_pytorchs(checkpoint, pools, family, settings):
    folder = checkpoint(family, "ForCausalLM", **settings)
    scored = rocjax.load_verifier(folder, logprob=True).add_scores(pools)
    found = np.concatenate([pool.scores["logprob"] for pool in scored])
    np.testing.assert_allclose(found, list(expected(folder, pools)), atol=2e-5)


def test_a_cut_text_is_scored_on_the_tokens_that_stay(checkpoint, pools):
    folder = checkpoint("llama", "ForCausalLM", chat=True)
    model = build.language_model(folder, dataclasses.replace(PUBLISHED, max_length=28))
    found = np.zeros(len(pools[1]))
    for inputs, index in model.collate([model.encode(pools[1])]):
        found[index[index >= 0]] = np.asarray(model(inputs))[index >= 0][:, 0]
    np.testing.assert_allclose(found, list(expected(folder, pools[1:], keep=28)), atol=2e-5)


@pytest.mark.parametrize(("family", "kind"), [("bert", "an encoder"), ("gpt2", "a reward model")])
def test_only_a_language_model_gives_log_probabilities(checkpoint, family, kind):
    with pytest.raises(InputError, match=f"is {kind}, so it gives no log-probabilities"):
        rocjax.load_verifier(checkpoint(family), logprob=True)


def test_the_command_adds_the_column(checkpoint, pools, cli, tmp_path):
    folder = checkpoint("gpt2", "ForCausalLM")
    rocjax.save_pools(pools, tmp_path / "in.jsonl")
    status, output = cli(
        "score", folder, tmp_path / "in.jsonl", "--logprob", "--out", tmp_path / "out.jsonl"
    )
    assert status == 0, output
    found = np.concatenate([p.scores["logprob"] for p in rocjax.load_pools(tmp_path / "out.jsonl")])
    np.testing.assert_allclose(found, list(expected(folder, pools)), atol=2e-5)
