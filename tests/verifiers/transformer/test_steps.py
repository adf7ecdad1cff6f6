"""Step scores against PyTorch, on the texts that TRL's PRM trainer and Math-Shepherd build."""

import dataclasses
import functools
import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import torch
import transformers
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from tokenizers import Tokenizer, models, pre_tokenizers, processors

import rocjax
from rocjax import Config, InputError, Pool
from rocjax.pools import arithmetic_pools
from rocjax.verifiers.transformer.build import build
from rocjax.verifiers.transformer.export import write_model
from rocjax.verifiers.transformer.options import STEP_REDUCTIONS, TransformerOptions
from rocjax.verifiers.transformer.steps.scoring import SOFT_MINIMUM, smooth_score
from rocjax.verifiers.transformer.usage import usage

REDUCE = {"min": np.min, "product": np.prod, "mean": np.mean, "last": lambda own: own[-1]}
PIECES = ["<s>", "<pad>", "</s>", "<unk>", "\n", *"▁0123456789+-=?abки", "▁к", "▁ки", "▁+", "▁-"]
MERGES = [("▁", "к"), ("▁к", "и"), ("▁", "+"), ("▁", "-")]
# Responses begin alike, one begins another, and two differ only in their steps or labels.
POOL = Pool(
    "sum",
    "1 + 2 + 4 = ?",
    responses=["a"] * 6,
    labels=[1, 0, 0, 1, 1, 0],
    steps=[
        ["1 + 2 = 3", "3 + 4 = 7"],
        ["1 + 2 = 3", "3 + 4 = 8", "a\nb 8"],
        ["1 + 2 = 3"],
        ["1 + 2 = 3", "3 + 4 = 7"],
        ["1 + 2 = 3\n3 + 4 = 7"],
        ["", "1", "2", "3"],
    ],
    step_labels=[[1, 1], [1, 0, None], [0], [None, 1], [None], [0, None, 1, 0]],
)


@pytest.fixture(scope="module")
def prm(checkpoint, tmp_path_factory):
    """A tiny model whose tokenizer, like Mistral's, marks spaces and has a token for " ки"."""

    @functools.cache
    def make(family="llama", kind="ForTokenClassification", bos="<s>", **changes):
        folder = tmp_path_factory.mktemp("prm") / family
        settings = {"vocab_size": len(PIECES), "num_labels": 2} | changes
        shutil.copytree(checkpoint(family, kind, **settings), folder)
        vocabulary = {piece: at for at, piece in enumerate(PIECES)}
        backend = Tokenizer(models.BPE(vocabulary, MERGES, unk_token="<unk>"))
        backend.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
        backend.post_processor = processors.TemplateProcessing(
            single="<s> $A", special_tokens=[("<s>", 0)]
        )
        transformers.PreTrainedTokenizerFast(
            tokenizer_object=backend, bos_token=bos, unk_token="<unk>", chat_template="unused"
        ).save_pretrained(folder)
        return str(folder)

    return make


def load(folder, kind="ForTokenClassification"):
    model = getattr(transformers, f"AutoModel{kind}").from_pretrained(
        folder, attn_implementation="eager"
    )
    return model, transformers.PreTrainedTokenizerFast.from_pretrained(folder)


def as_trl(model, tokenizer, prompt, steps, separator="\n"):
    """The logits at the tokens to which TRL's PRM trainer gives the steps' labels."""
    encode = functools.partial(tokenizer.encode, add_special_tokens=False)
    ids = [tokenizer.bos_token_id] * (tokenizer.bos_token_id is not None) + encode(prompt)
    found = []
    for step in steps:  # A pass for each, so that no step can see a later one.
        ids = ids + encode(step) + encode(separator)
        found.append(model(torch.tensor([ids])).logits[0, -1])
    return torch.stack(found)


def trl_scores(folder, pool, separator="\n"):
    model, tokenizer = load(folder)
    logits = [as_trl(model, tokenizer, pool.prompt, steps, separator) for steps in pool.steps]
    return [own.softmax(-1)[:, 1].tolist() for own in logits]


def assert_steps(found, expected):
    assert list(map(len, found)) == list(map(len, expected))
    assert_allclose(np.concatenate(found), np.concatenate(expected), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "tag", "reduce"),
    [
        ({}, None, None),
        ({"family": "gpt2", "bos": None}, r"\n\n", "product"),
        ({"family": "gemma2"}, "ab", "mean"),
        ({"token_classification_bias": False}, None, "last"),
    ],
)
def test_a_token_classifier_reads_as_trl_trained_it(model, tag, reduce, prm):
    verifier = rocjax.load_verifier(prm(**model), step_tag=tag, step_reduce=reduce)
    (scored,) = verifier.add_scores([POOL], "prm")
    expected = trl_scores(prm(**model), POOL, (tag or "\n").replace(r"\n", "\n"))
    assert_steps(scored.step_scores["prm"], expected)
    combined = list(map(REDUCE[reduce or "min"], scored.step_scores["prm"]))
    assert_allclose(scored.scores["prm"], combined, rtol=1e-12)
    assert_allclose(verifier.score_pools([POOL])[0], combined, rtol=1e-12)


@pytest.mark.parametrize("tied", [False, True])
def test_a_language_model_reads_as_math_shepherd(tied, prm, caplog):
    folder = prm("mistral", "ForCausalLM", tie_word_embeddings=tied)
    model, tokenizer = load(folder, "ForCausalLM")
    candidates, tag = tokenizer.encode("+ -")[1:], tokenizer.encode("ки")[-1]
    pool = dataclasses.replace(POOL, steps=[*POOL.steps[:5], ["a", "b ки 1", "2", "3"]])
    expected = []
    for steps in pool.steps:
        output = "\n".join(f"{step} ки" for step in steps)
        ids = torch.tensor([tokenizer.encode(f"{pool.prompt} {output}")])
        expected.append(
            model(ids).logits[:, :, candidates].softmax(-1)[:, :, 0][ids == tag].tolist()
        )
    del expected[5][1]  # The tag within a step's own text ends no step.
    (scored,) = rocjax.load_verifier(folder, step_tag="ки").add_scores([pool], "prm")
    assert_steps(scored.step_scores["prm"], expected)
    assert 'In 1 of 1 queries, no response begins with "Step 1:"' in caplog.text
    swapped = rocjax.load_verifier(
        folder, step_tag="ки", step_tokens=["-", "+"], step_reduce="last"
    )
    assert_allclose(swapped.score_pools([pool])[0], [1 - own[-1] for own in expected], atol=1e-5)


def test_plain_responses_are_split_and_keep_their_steps(prm, tmp_path):
    pool = Pool("plain", "1 + 2", responses=["1\n\n2\n3\n\n\n\n", "", "1\n\n2\n3\n\n\n\n"])
    verifier = rocjax.load_verifier(prm(), step_separator=r"\n\n")
    rocjax.save_pools(verifier.add_scores([pool], "prm"), tmp_path / "scored.jsonl")
    (scored,) = rocjax.load_pools(tmp_path / "scored.jsonl")
    assert list(map(list, scored.steps)) == [["1", "2\n3"], [""], ["1", "2\n3"]]
    assert_steps(scored.step_scores["prm"], trl_scores(prm(), scored))
    with pytest.raises(InputError, match=r"step_labels\[2\] has 1 entries.*into 2 steps"):
        verifier.score_pools([dataclasses.replace(pool, step_labels=[[1, 0], [1], [1]])])
    no_steps = dataclasses.replace(pool, steps=[[], [], ["1"]])
    assert [len(own) for own in verifier.add_scores([no_steps])[0].step_scores["llama"]] == [
        0,
        0,
        1,
    ]


def outputs(verifier, pool):
    """What the losses read, for each response."""
    distinct, place = verifier.distinct_responses(pool)
    ((rows, index),) = verifier.collate_for([verifier.encode(distinct)], 1)
    found = np.asarray(jax.jit(lambda rows: verifier(rows))(rows))[index >= 0]
    return found[np.argsort(index[index >= 0])][place]


def test_the_step_loss_is_pytorchs_and_skips_missing_labels(prm):
    options = TransformerOptions(readout="steps", step_reduce="product", micro_batch_tokens=256)
    verifier = build(prm(), options, heads=2, seed=0, pools=[POOL])
    assert len(verifier.distinct_responses(POOL.take([*range(6), 0]))[0]) == 6
    model, tokenizer = load(prm())
    expected = []
    for steps, labels in zip(POOL.steps, POOL.step_labels, strict=True):
        logits = as_trl(model, tokenizer, POOL.prompt, steps).detach()
        targets = torch.tensor([-100 if label is None else label for label in labels])
        loss = torch.nn.functional.cross_entropy(logits, targets, reduction="sum")
        score = logits.softmax(-1)[:, 1].prod().logit()
        expected.append([score, score, loss, (targets >= 0).sum()])
    assert_allclose(outputs(verifier, POOL), expected, atol=2e-5)


def test_steps_beyond_the_limit_get_none_and_shift_no_label(prm, caplog):
    steps = [["1 1", "2 2", "3" * 20, "4"], ["1" * 30, "2"], ["1"]]
    labels = [[1, None, 0, 0], [0, 1], [0]]
    pool = Pool("long", "1 + 2", responses=["a"] * 3, steps=steps, step_labels=labels)
    (scored,) = rocjax.load_verifier(prm(), max_length=24).add_scores([pool], "prm")
    assert "4 of 7 steps" in caplog.text
    whole, found = trl_scores(prm(), pool), scored.step_scores["prm"]
    assert (list(found[0][2:]), list(found[1])) == ([None, None], [None, None])
    assert_allclose([*found[0][:2], *found[2]], [*whole[0][:2], *whole[2]], atol=1e-5)
    assert scored.scores["prm"][0] == min(found[0][:2])

    options = TransformerOptions(readout="steps", max_length=24, micro_batch_tokens=256)
    losses = outputs(build(prm(), options, heads=1, seed=0, pools=[pool]), pool)[:, 1:]
    expected = [[-np.log(whole[0][0]), 1], [0, 0], [-np.log(1 - whole[2][0]), 1]]
    assert_allclose(losses, expected, atol=2e-5)


@pytest.mark.parametrize("reduce", STEP_REDUCTIONS)
def test_the_smooth_score_follows_the_exact_one(reduce):
    generator = np.random.default_rng(0)
    logits, where = generator.normal(0, 4, (50, 7)), generator.random((50, 7)) < 0.6
    where[0], where[1:, 3] = False, True
    exact = [
        logit(REDUCE[reduce](expit(own[at]))) for own, at in zip(logits[1:], where[1:], strict=True)
    ]
    found = np.asarray(smooth_score(np.float32(logits), where, reduce))[1:]
    slack = SOFT_MINIMUM * np.log(where[1:].sum(-1)) * (reduce == "min")
    assert (found <= np.add(exact, 1e-4)).all() and (found >= exact - slack - 1e-4).all()
    gradient = jax.grad(lambda x: smooth_score(x, where, reduce).sum())(np.float32(100 * logits))
    assert np.isfinite(gradient).all() and not gradient[~where].any()


@pytest.mark.parametrize(("family", "reduce"), [("gpt2", "mean"), ("llama", "min")])
def test_an_export_scores_alike_in_pytorch_and_in_rocjax(family, reduce, prm, scores, tmp_path):
    own = {"readout": "steps", "step_reduce": reduce, "step_separator": "b", "max_length": 24}
    options = TransformerOptions(tuning="lora", micro_batch_tokens=256, **own)
    responses = ["1b2 2b3", "1b2 2b" + "3" * 20, "1" * 30 + "b2", "", "1b2b3b4b5b6"]
    pools = [
        Pool("q", prompt, responses=responses) for prompt in ("1 + 2", "1 2 3 4 5 6 7 8 9 0 a")
    ]
    verifier = build(prm(family), options, heads=2, seed=0, pools=pools)
    verifier.head.score.weight[...] = verifier.head.score.weight[...] * np.float32([1, -2])
    write_model(verifier, 1, tmp_path)
    expected, found = scores(verifier, pools)[:, 1], []
    for pool in pools:
        exec(usage(verifier), names := {"folder": tmp_path, **vars(pool)})
        found += names["scores"].tolist()
    assert_allclose(found, expected, atol=1e-5)
    again = rocjax.load_verifier(tmp_path).score_pools(pools)
    assert_allclose(np.concatenate(again), expected, atol=1e-5)


def test_outcome_labels_alone_train_the_steps(cli, tmp_path):
    pools, run, out = arithmetic_pools(16, 6), tmp_path / "run", tmp_path / "export"
    for at, pool in enumerate(pools):  # Only a first step tells the labels apart.
        marked = [f"{'Fine' if y else 'Oops'}. Next. Done" for y in pool.labels]
        pools[at] = dataclasses.replace(pool, responses=marked)
    own = {"model": "tiny", "tiny_layers": 1, "tiny_width": 32, "steps": 12, "eval_every": 12}
    own |= {"keep_shared_queries": True, "warm_start": 0.1, "batch_size": 4}
    config = Config(
        readout="steps", step_separator=". ", objective="bon:4", learning_rate=0.01, **own
    )
    trained = rocjax.train(pools, run, config, val=pools[:4])
    scored = trained.add_scores(pools, "own")
    both = [pool for pool in scored if 0 < pool.labels.sum() < len(pool)]
    assert all(
        pool.scores["own"][pool.labels == 1].min() > pool.scores["own"][pool.labels == 0].max()
        for pool in both
    )
    last = rocjax.load_verifier(run, step_reduce="last").score_pools(both[:1])[0]
    assert_allclose(last, [own[2] for own in both[0].step_scores["own"]], atol=1e-6)
    with pytest.raises(InputError, match="Only a published model"):
        rocjax.load_verifier(run, step_tag="a")

    assert cli("export", run, "--out", out)[0] == 0
    card = (out / "README.md").read_text()
    assert "pipeline_tag: token-classification" in card
    exec(
        re.search(r"```python\n(.*)```", card, re.DOTALL)[1],
        names := {"folder": out, **vars(both[0])},
    )
    assert_steps([own.tolist() for own in names["step_scores"]], both[0].step_scores["own"])


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ({"num_labels": 3}, {}, "3 labels"),
        ({"family": "bert"}, {}, "BertForTokenClassification is not supported"),
        ({}, {"step_tokens": ["+", "-"]}, "takes no step_tokens"),
        ({}, {"logprob": True}, "gives no log-probabilities"),
        ({}, {"text_form": "trl"}, "a text of its own"),
        ({}, {"step_reduce": "max"}, "Unknown step_reduce"),
        ({}, {"step_separator": ""}, "is empty"),
        ({"kind": "ForCausalLM"}, {"step_reduce": "mean"}, "give its --step-tag"),
        ({"kind": "ForCausalLM"}, {"step_tag": "ки", "step_tokens": ["ab", "-"]}, "not one token"),
        ({"kind": "ForCausalLM"}, {"step_tag": "ки", "step_tokens": ["+", "+"]}, "the same token"),
        ({"kind": "ForSequenceClassification", "num_labels": 1}, {"step_tag": "a"}, "whole resp"),
    ],
)
def test_what_cannot_be_read_is_refused(model, settings, message, prm):
    with pytest.raises(InputError, match=message):
        rocjax.load_verifier(prm(**model), **settings)


def test_named_labels_say_which_is_correct(prm, tmp_path):
    folder = Path(shutil.copytree(prm(), tmp_path / "named"))
    config = json.loads((folder / "config.json").read_text())
    config |= {"id2label": {"0": "good", "1": "bad"}, "label2id": {"good": 0, "bad": 1}}
    (folder / "config.json").write_text(json.dumps(config))
    (scored,) = rocjax.load_verifier(folder).add_scores([POOL], "prm")
    assert_steps(scored.step_scores["prm"], [1 - np.array(own) for own in trl_scores(prm(), POOL)])


@pytest.mark.parametrize("settings", [{"tuning": "frozen"}, {"lm_weight": 1}, {"text_form": "trl"}])
def test_a_setting_that_steps_would_ignore_is_refused(settings):
    with pytest.raises(InputError, match="steps"):
        Config(readout="steps", **settings)
