"""What a transformer reads of a response, and that its run and its export read the same."""

import datetime
import json
import logging
import re
import shutil

import numpy as np
import pytest
import torch
import transformers
from numpy.testing import assert_allclose
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers

import rocjax
from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.verifiers.execution.encoding import encode_pools
from rocjax.verifiers.transformer.build import build, published, restore
from rocjax.verifiers.transformer.export import write_model
from rocjax.verifiers.transformer.options import TransformerOptions
from rocjax.verifiers.transformer.pretrained.source import load_tokenizer, tokenizer_class
from rocjax.verifiers.transformer.text.template import PLACEHOLDER, make_verbatim
from rocjax.verifiers.transformer.usage import usage


def template(content):
    return "{% for m in messages %}{{ m.role }} : {{ " + content + " }} </s>{% endfor %}\n"


ANSWER_ONLY = template("m.content.split('</think>')[-1]")
# Like Qwen3's, this spaces a think block in its own way and adds one where there is none.
RESPACING = template(
    "'<think>\n' + (m.content.split('</think>')[0].split('<think>')[-1].strip() "
    "if '</think>' in m.content else '') + '\n</think>\n\n' + m.content.split('</think>')[-1]|trim"
)
DATED = "{% if strftime_now is defined %}{{ strftime_now('%d %b %Y') }} {% endif %}"
THINKING = [
    Pool(
        id=i,
        prompt=f"{i} + 1 ?",
        responses=[f"<think>so {i + 1}</think> the answer", "<think>so 0</think> the answer"],
        labels=[1, 0],
    )
    for i in range(8)
]


def options(**settings):
    return TransformerOptions(micro_batch_tokens=256, **settings)


@pytest.fixture
def model(checkpoint, tmp_path):
    """Return a folder with a byte-level tokenizer, which shows every character of a text."""

    def make(chat_template=None, family="llama", label=None, **settings):
        folder = shutil.copytree(checkpoint(family, vocab_size=270, **settings), tmp_path / "model")
        pieces = ["<s>", "<pad>", "</s>", "<unk>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
        backend = Tokenizer(models.BPE({piece: i for i, piece in enumerate(pieces)}, []))
        backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        backend.decoder = decoders.ByteLevel()
        transformers.PreTrainedTokenizerFast(
            tokenizer_object=backend, eos_token="</s>", chat_template=chat_template
        ).save_pretrained(folder)
        if label:
            change_json(folder / "tokenizer_config.json", tokenizer_class=label)
        return str(folder)

    return make


def change_json(path, remove=(), **changes):
    values = json.loads(path.read_text()) | changes
    path.write_text(json.dumps({key: values[key] for key in values if key not in remove}))


def text_of(verifier, response, prompt="q"):
    reader = verifier.blueprint.reader
    (item,) = reader(Pool(id="q", prompt=prompt, responses=[response]))
    return reader.tokenizer.decode(item.ids)


def by_code(code, folder, pool):
    names = {"folder": folder, "prompt": pool.prompt, "responses": pool.responses}
    exec(code, names)
    return names["scores"].tolist()


def saved(verifier, folder):
    folder.mkdir()
    verifier.save(folder)
    return folder


@pytest.fixture
def set_day(monkeypatch):
    def set_day(*day):
        class Clock:
            now = staticmethod(lambda: datetime.datetime(*day))

        monkeypatch.setattr("transformers.utils.chat_template_utils.datetime", Clock)

    return set_day


@pytest.mark.parametrize(
    ("chat_template", "dropped"),
    [
        (ANSWER_ONLY, [1, 1, 1, 1, 0, 0, 0, 0]),
        (RESPACING, [0, 0, 0, 1, 0, 0, 0, 0]),
        (template("m.content | trim"), [0] * 8),
        (template("m.content[:12]"), [1, 1, 0, 1, 1, 1, 0, 0]),
    ],
)
def test_dropped_text_is_found_and_respacing_is_not(chat_template, dropped, model):
    responses = [
        "<think> so  3\n</think>\n3 ",
        "so we add</think>3",
        "3</think>3",
        "<think>1</think>2</think>3",
        "<think>\n\n</think>3",
        "<think>cut off",
        " 3\n",
        "",
    ]
    # A prompt that quotes a response must not hide its loss.
    pool = Pool(id="q", prompt="so we add 3", responses=responses)
    items = published(model(chat_template)).encode(pool)
    assert [int(item.dropped) for item in items] == dropped


@pytest.mark.parametrize("form", ["auto", "verbatim"])
def test_the_warning_counts_responses(form, model, caplog):
    pool = Pool(id="q", prompt="q", responses=["<think>a</think>b", "b", "b " * 30])
    encode_pools(published(model(ANSWER_ONLY), options(text_form=form, max_length=60)), [pool])
    assert ("drops part of 1 of 3 distinct responses" in caplog.text) == (form == "auto")
    assert "1 of 3 distinct responses were cut" in caplog.text


@pytest.mark.parametrize(
    ("chat_template", "response", "expected"),
    [
        (ANSWER_ONLY, "<think>a</think>b", "<think>a</think>b"),
        (template("m.content.split('[/THINK]') | last"), "a[/THINK]b", "a[/THINK]b"),
        (template("m.content.partition('<note>')[0]"), "a<note>b", "a<note>b"),
        (RESPACING, "<think>a</think>b", "<think>\na\n</think>\n\nb"),
    ],
)
def test_a_new_run_reads_the_reasoning(chat_template, response, expected, model):
    verifier = build(model(chat_template), options(), heads=1, seed=0, pools=[])
    assert text_of(verifier, response).endswith(f"assistant : {expected} </s>")


@pytest.mark.parametrize(
    "original",
    [
        ANSWER_ONLY,
        "\n  " + ANSWER_ONLY + "\n",
        ANSWER_ONLY + "  ",
        "  {% macro show(m) %}[{{ m.content }}]{% endmacro %}{% if not x is defined %}"
        "{% set x = messages[0].content %}{% set messages = messages[1:] %}{% endif %}"
        "{{ x }}{% for m in messages %}{{ show(m) }}{% endfor %}",
        {"default": ANSWER_ONLY, "tool_use": "tools"},
    ],
)
def test_verbatim_changes_nothing_but_the_response(original, checkpoint):
    tokenizer = transformers.AutoTokenizer.from_pretrained(checkpoint("llama"))
    tokenizer.chat_template = original
    prompt = [{"role": "user", "content": f"{PLACEHOLDER} ?"}]

    def render(*responses):
        turns = [{"role": "assistant", "content": response} for response in responses]
        return tokenizer.apply_chat_template(prompt + turns, tokenize=False)

    plain, unanswered, response = render("HERE"), render(), " <think>{{ 1 }} & \\n</think> 2\n"
    make_verbatim(tokenizer)
    once = tokenizer.chat_template
    make_verbatim(tokenizer)
    assert tokenizer.chat_template == once
    assert (render(response), render()) == (plain.replace("HERE", response), unanswered)


def test_verbatim_refuses_a_template_without_the_response(model):
    verifier = published(model("{{ messages[0].content }}"), options(text_form="verbatim"))
    with pytest.raises(InputError, match="no place for a response"):
        verifier.encode(THINKING[0])


def test_a_run_keeps_the_reasoning_and_the_date_and_so_does_its_export(
    model, set_day, cli, tmp_path
):
    folder, run, out = model(DATED + ANSWER_ONLY), tmp_path / "run", tmp_path / "export"
    set_day(2031, 1, 2)
    config = rocjax.Config(model=folder, text_form="verbatim", objective="bce", steps=1)
    expected = rocjax.train(THINKING, run, config).score_pools(THINKING[:1])[0]
    assert abs(expected[0] - expected[1]) > 1e-3

    set_day(2032, 11, 12)
    trained = rocjax.load_verifier(run)
    assert text_of(trained.model, "a</think>b") == (
        "26 Jul 2024 user : q </s>assistant : a</think>b </s>"
    )
    rocjax.export(run, out)
    card = (out / "README.md").read_text()
    assert "text form `verbatim`" in card and "2024-07-26" in card
    code = re.search(r"```python\n(.*)```", card, re.DOTALL)[1]
    assert_allclose(by_code(code, out, THINKING[0]), expected, atol=2e-5)
    assert rocjax.load_verifier(out).config.text_form == "verbatim"
    with pytest.raises(InputError, match="not trained on the text form trl"):
        rocjax.load_verifier(run, text_form="trl")


def test_a_run_that_pinned_no_date_keeps_its_template(model, set_day, caplog, tmp_path):
    folder = saved(published(model(DATED + ANSWER_ONLY)), tmp_path / "verifier")
    change_json(folder / "transformer.json", remove=("text_form", "date"))
    set_day(2031, 1, 2)
    caplog.clear()
    text = text_of(restore(folder, options(), heads=1), "a</think>b")
    assert text == "02 Jan 2031 user : q </s>assistant : b </s>"
    assert "today's date" in caplog.text


@pytest.mark.parametrize(
    ("family", "pad", "chat"),
    [("llama", "<pad>", False), ("gpt2", "</s>", True), ("roberta", "<pad>", False)],
)
def test_the_trl_form_and_its_export(family, pad, chat, checkpoint, scores, tmp_path):
    folder = checkpoint(family, pad=pad, chat=chat)
    pool = Pool(id="q", prompt="what is 1 +", responses=["2 ?", " 3</s>", "so we add"])
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    network = transformers.AutoModelForSequenceClassification.from_pretrained(folder)
    texts = ["what is 1 +2 ?</s>", "what is 1 + 3</s>", "what is 1 +so we add</s>"]
    with torch.no_grad():
        expected = network(**tokenizer(texts, padding=True, return_tensors="pt")).logits[:, 0]

    verifier = published(folder, options(text_form="trl"))
    assert_allclose(scores(verifier, [pool])[:, 0], expected, atol=2e-5)
    write_model(verifier, 0, tmp_path)
    assert_allclose(by_code(usage(verifier), tmp_path, pool), expected, atol=2e-5)
    assert transformers.AutoTokenizer.from_pretrained(tmp_path).chat_template is None
    again = restore(saved(verifier, tmp_path / "verifier"), options(), heads=1)
    for other in (again, published(str(tmp_path))):
        assert text_of(other, "2", "1") == text_of(verifier, "2", "1")


def test_the_form_of_a_published_head_is_said(model, caplog):
    folder = model()
    with caplog.at_level(logging.INFO, "rocjax"):
        assert text_of(rocjax.load_verifier(folder).model, "a") == "q\na"
        assert re.search(r"WARNING.*reads prompt \+ line break.*--text-form trl", caplog.text)
        assert text_of(rocjax.load_verifier(folder, text_form="trl").model, "a") == "qa</s>"
        assert "reads prompt + response + EOS" in caplog.text
    with pytest.raises(InputError, match="Unknown text_form 'trll'"):
        rocjax.load_verifier(folder, text_form="trll")


def test_the_trl_form_needs_an_eos(model, tmp_path):
    folder = model()
    change_json(tmp_path / "model" / "tokenizer_config.json", remove=["eos_token"])
    with pytest.raises(InputError, match="the tokenizer has none"):
        published(folder, options(text_form="trl"))


def test_the_commands_take_the_form(model, cli, tmp_path):
    folder, pools, out = model(), tmp_path / "pools.jsonl", tmp_path / "scored.jsonl"
    rocjax.save_pools(THINKING, pools)
    assert cli("score", folder, pools, "--text-form", "trl", "--out", out)[0] == 0
    expected = rocjax.load_verifier(folder, text_form="trl").score_pools(THINKING)
    assert_allclose([pool.scores["model"] for pool in rocjax.load_pools(out)], expected, atol=1e-5)

    plan = ("plan", pools, "--budget", "2", "--text-form", "trl", "--out", tmp_path / "plan.json")
    assert "needs a reward model" in cli(*plan)[1]
    status, printed = cli(*plan, "--verifier", folder)
    assert (status, "reads prompt + response + EOS" in printed) == (0, True)


def test_the_commands_take_the_length(model, cli, tmp_path):
    folder, pools, out = model(), tmp_path / "pools.jsonl", tmp_path / "scored.jsonl"
    rocjax.save_pools(THINKING, pools)
    status, printed = cli("score", folder, pools, "--max-length", "12", "--out", out)
    assert (status, "16 of 16 distinct responses were cut" in printed) == (0, True)
    # Cut to their common end, the responses tie.
    assert np.ptp(rocjax.load_pools(out)[0].scores["model"]) < 1e-5
    plan = ("plan", pools, "--budget", "2", "--out", tmp_path / "plan.json", "--max-length")
    assert "needs a reward model" in cli(*plan, "12")[1]
    assert "max_length is 0" in cli(*plan, "0", "--verifier", folder)[1]
    assert "16 of 16 distinct responses were cut" in cli(*plan, "12", "--verifier", folder)[1]


def test_a_length_is_bounded_only_by_the_positions(checkpoint, caplog):
    folder = checkpoint("llama", max_position_embeddings=16384)
    loaded = [rocjax.load_verifier(folder, max_length=n) for n in (None, 16384, 20000)]
    assert [own.model.blueprint.reader.max_length for own in loaded] == [8192, 16384, 16384]
    assert caplog.text.count("positions for only 16384 tokens") == 1


@pytest.mark.parametrize(("family", "shard"), [("llama", "10KB"), ("roberta", "1GB")])
def test_a_one_row_head_needs_no_labels(family, shard, checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint(family, shard=shard), tmp_path / "model")
    expected = published(str(folder)).merged_weights()["score.weight"]
    change_json(folder / "config.json", remove=("id2label", "label2id", "num_labels"))
    assert np.array_equal(published(str(folder)).merged_weights()["score.weight"], expected)


def test_a_tokenizer_that_loses_whitespace_gives_way_to_its_file(
    model, monkeypatch, caplog, tmp_path
):
    folder, text = model(label="LlamaTokenizerFast"), "so  we\tadd é"
    # Later releases of transformers correct this label, so its class is chosen as 5.15.1 does.
    with monkeypatch.context() as patch:
        llama = transformers.LlamaTokenizer.from_pretrained
        patch.setattr(transformers.AutoTokenizer, "from_pretrained", llama)
        verifier = published(folder)
        again = restore(saved(verifier, tmp_path / "verifier"), options(), heads=1)
    assert "loses whitespace" in caplog.text
    assert text_of(verifier, text) == text_of(again, text) == f"q\n{text}"
    write_model(verifier, 0, tmp_path)
    exported = transformers.AutoTokenizer.from_pretrained(tmp_path)
    assert type(exported) is transformers.PreTrainedTokenizerFast
    assert exported.decode(exported.encode(text)) == text


def test_other_differences_are_pointed_out_and_a_run_follows_its_file(model, caplog, tmp_path):
    # transformers rebuilds every tokenizer of a Qwen2 model, and so loses this normaliser.
    model(family="qwen2")
    folder = tmp_path / "model"
    backend = Tokenizer.from_file(str(folder / "tokenizer.json"))
    backend.normalizer = normalizers.Lowercase()
    backend.save(str(folder / "tokenizer.json"))
    loaded, exact = load_tokenizer(folder, "m"), load_tokenizer(folder, "m", exact=True)
    assert caplog.text.count("splits some text otherwise") == 1
    assert [t.decode(t.encode("So")) for t in (loaded, exact)] == ["So", "so"]
    names = [tokenizer_class(tokenizer, folder) for tokenizer in (loaded, exact)]
    assert names == ["AutoTokenizer", "PreTrainedTokenizerFast"]
