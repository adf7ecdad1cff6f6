"""Packing and the shared prompt change no score or gradient, and leave little padding."""

import itertools

import jax
import numpy as np
import pytest
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rocjax.pools import load_pools
from rocjax.pools.pool import Pool
from rocjax.support.devices.mesh import Devices
from rocjax.verifiers.execution.network import Network, weights_of
from rocjax.verifiers.transformer.arranging import Widths, tree_of
from rocjax.verifiers.transformer.build import build, published
from rocjax.verifiers.transformer.export import write_model
from rocjax.verifiers.transformer.options import TransformerOptions
from rocjax.verifiers.transformer.packing import over_responses, pack
from rocjax.verifiers.transformer.pretrained.architecture import Architecture
from rocjax.verifiers.transformer.text.reader import Tokens

SMALL = TransformerOptions(micro_batch_tokens=256)
SIZES = "vocabulary width layers query_heads key_heads head_width mlp_width epsilon positions"


def architecture(family):
    return Architecture(family=family, activation="gelu", **dict.fromkeys(SIZES.split(), 8))


def used(rows, index):
    """Count the tokens that some text's pooled token attends to."""
    pooled = rows.pooled[:, :, None]
    seen = (rows.first[:, None] <= pooled) & (pooled <= rows.last[:, None])
    return (seen & (index >= 0)[:, :, None]).any(1).sum()


@given(
    st.lists(st.lists(st.integers(1, 2), min_size=1, max_size=24), max_size=20),
    st.sampled_from(["bert", "gpt2"]),
)
def test_each_text_sees_exactly_its_own_tokens(texts, family):
    items = [
        Tokens(np.array(text, np.int32), start=len(text) // 3, stop=len(text) - 1) for text in texts
    ]
    found = []
    for rows, index in pack([items[:7], items[7:]], Widths(16, 4), architecture(family), devices=3):
        assert len(index) == 3
        for row, slot in np.argwhere(index >= 0):
            columns = np.arange(rows.ids.shape[1])[:, None]
            visible = (rows.first[row] <= columns) & (columns <= rows.last[row])
            own = np.flatnonzero(visible[rows.pooled[row, slot]])
            assert rows.ids[row, own].tolist() == texts[index[row, slot]]
            assert rows.positions[row, own].tolist() == list(range(len(own)))
            for position, column in enumerate(own):
                expected = own if family == "bert" else own[: position + 1]
                assert np.flatnonzero(visible[column]).tolist() == expected.tolist()
            assert rows.previous[row, own[1:]].tolist() == own[:-1].tolist()
            response = own[len(own) // 3 : -1]
            assert rows.response_length[row, slot] == len(response)
            assert not len(response) or rows.response_end[row, slot] == response[-1]
            found.append(index[row, slot])
    assert sorted(found) == list(range(len(texts)))


def test_a_decoder_computes_the_prompt_once():
    prompt = list(range(100))
    items = [Tokens(np.array([*prompt, *[i] * 10], np.int32)) for i in range(8)]
    (batch,) = pack([items], Widths(256, 256), architecture("gpt2"), devices=1)
    assert used(*batch) == 100 + 8 * 10


def made_up_pool(generator, prompt, lengths):
    def tokens(count):
        return generator.integers(1, 9999, int(count), dtype=np.int32)

    start = tokens(prompt)
    return [Tokens(np.r_[start, tokens(n)], start=prompt, stop=prompt + int(n)) for n in lengths]


def test_a_response_s_tokens_are_summed_wherever_they_lie():
    generator = np.random.default_rng(0)
    pools = [made_up_pool(generator, 9, [0, 1, 7, 8, 33, 100]) for _ in range(3)]
    pools[0].append(Tokens(pools[0][-1].ids[:50], start=20, stop=49))
    items = [item for pool in pools for item in pool]
    for rows, index in pack(pools, Widths(256, 128), architecture("gpt2"), devices=2):
        found = over_responses(jax.numpy.add, 0, rows.ids, rows)[index >= 0]
        expected = [
            items[at].ids[items[at].start : items[at].stop].sum() for at in index[index >= 0]
        ]
        assert found.tolist() == expected


@pytest.mark.parametrize(
    ("tokens", "pools", "prompt", "lengths"),
    [
        (16_384, 8, 60, lambda generator: generator.integers(40, 200, 32)),
        (16_384, 8, 60, lambda generator: generator.integers(1000, 1900, 8)),
        (16_384, 8, 1400, lambda generator: generator.integers(40, 200, 32)),
        (16_384, 4, 100, lambda generator: generator.integers(4000, 16_000, 4)),
        (16_384, 8, 60, lambda generator: np.exp(generator.uniform(2, 9, 16))),
        (32_768, 2, 2000, lambda generator: generator.integers(50, 300, 256)),
    ],
)
def test_at_most_a_tenth_more_is_computed_than_the_tree_has(tokens, pools, prompt, lengths):
    generator, needed, widths = np.random.default_rng(0), 0, []
    for _ in range(5):
        step = [made_up_pool(generator, prompt, lengths(generator)) for _ in range(pools)]
        texts = [item.ids for pool in step for item in pool]
        size = pools * prompt + sum(len(text) - prompt for text in texts)
        assert tree_of(texts).size == pytest.approx(size, rel=1e-3)  # A few begin alike by chance.
        needed += size
        batches = pack(step, Widths.up_to(tokens), architecture("gpt2"), devices=1)
        widths += [rows.ids.size for rows, _ in batches]
    assert sum(widths) <= 1.1 * needed
    assert max(widths) <= tokens and len(set(widths)) <= 6


@pytest.mark.parametrize(
    ("family", "remat", "changes"),
    [
        ("bert", False, {}),
        ("xlm-roberta", False, {}),
        ("distilbert", False, {}),
        ("modernbert", False, {"classifier_pooling": "mean"}),
        ("gpt2", False, {}),
        ("qwen3", False, {}),
        ("qwen3", True, {}),
        ("mistral", False, {}),
        ("gemma2", True, {}),
        ("gemma3_text", False, {}),
    ],
)
def test_gradient_is_that_of_unpacked_pytorch(family, remat, changes, checkpoint, pools, tmp_path):
    model = checkpoint(family, **changes)
    cotangents = np.random.default_rng(0).normal(size=sum(map(len, pools)))

    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    network = transformers.AutoModelForSequenceClassification.from_pretrained(
        model, attn_implementation="eager"
    )
    for module in network.modules():
        if isinstance(module, torch.nn.Embedding):
            module.padding_idx = None  # PyTorch would not train that row of a table.
    texts = [(pool.prompt, response) for pool in pools for response in pool.responses]
    for cotangent, (prompt, response) in zip(cotangents, texts, strict=True):
        text = (f"{prompt}\n{response}",) if architecture(family).causal else ([prompt], [response])
        (cotangent * network(**tokenizer(*text, return_tensors="pt")).logits.sum()).backward()

    verifier = published(model, TransformerOptions(micro_batch_tokens=128))
    ours = Network.of(verifier, 1, Devices.local())
    weights = ours.devices.place_parameters(weights_of(verifier))
    grads = jax.tree.map(jax.numpy.zeros_like, weights)
    for micro in verifier.collate([verifier.encode(pool) for pool in pools]):
        _, residuals = ours.forward(weights, micro, keep="inputs" if remat else "activations")
        own = np.where(micro.index >= 0, cotangents[micro.index], 0).astype(np.float32)
        ours.backward(residuals, own[..., None], grads)
    # Written as weights, the gradient has PyTorch's names.
    write_model(ours.model(grads), 0, tmp_path)
    found = transformers.AutoModelForSequenceClassification.from_pretrained(tmp_path).state_dict()
    for name, weight in network.named_parameters():
        torch.testing.assert_close(found[name], weight.grad, atol=2e-4, rtol=1e-3, msg=name)


@pytest.mark.parametrize("family", ["roberta", "llama"])
def test_a_score_ignores_neighbours_and_batch_size(family, checkpoint, pools, scores):
    together = scores(published(checkpoint(family), SMALL), pools)
    narrow = published(checkpoint(family), TransformerOptions(micro_batch_tokens=8))
    assert_allclose(scores(narrow, pools[::-1]), np.roll(together, 6, axis=0), atol=1e-5)
    assert_allclose(scores(narrow, [pools[1].take([3])]), together[[9]], atol=1e-5)


def test_shapes_are_few_and_memory_does_not_grow_with_the_pool(checkpoint):
    generator = np.random.default_rng(0)

    def pool(size, longest):
        lengths = generator.integers(1, longest, size)
        return Pool(id="q", prompt="what ?", responses=[f"{n % 10} " * n for n in lengths])

    verifier = build(checkpoint("bert"), SMALL, heads=1, seed=0, pools=[pool(30, 50)])
    shapes = {
        (rows.ids.shape, index.shape)
        for size, longest in itertools.product([1, 16, 256], [3, 50, 250])
        for rows, index in verifier.collate([verifier.encode(pool(size, longest))])
    }
    assert len(shapes) <= 3
    assert all(np.prod(shape) <= 256 * jax.device_count() for shape, _ in shapes)


@pytest.mark.parametrize(
    ("model", "most_computed"),
    [("cross-encoder/ms-marco-MiniLM-L6-v2", 1.11), ("distilbert/distilgpt2", 0.75)],
)
def test_under_a_tenth_is_padding_on_gsm8k(model, most_computed, shared):
    pools = load_pools(shared / "data" / "gsm8k-val.jsonl.gz")[:64]
    verifier = build(model, TransformerOptions(), heads=1, seed=0, pools=pools)
    encoded = [verifier.encode(pool) for pool in pools]
    batches = [
        batch
        for start in range(0, len(pools), 4)
        for batch in verifier.blueprint.batches(encoded[start : start + 4], 1)
    ]
    computed = sum(rows.ids.size for rows, _ in batches)
    assert sum(used(*batch) for batch in batches) > 0.9 * computed
    assert computed < most_computed * sum(len(item.ids) for pool in encoded for item in pool)
    assert len({index.shape for _, index in batches}) <= 8
