"""Every turn of a prompt is read or warned of: under real chat templates, and in long texts."""

import dataclasses
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import transformers
import trl
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.verifiers.execution.encoding import encode_pools
from rocjax.verifiers.transformer.build import build, published, restore
from rocjax.verifiers.transformer.export import write_model
from rocjax.verifiers.transformer.options import TransformerOptions
from rocjax.verifiers.transformer.probe import _read_columns
from rocjax.verifiers.transformer.readers import rewrite_template
from rocjax.verifiers.transformer.text.markup import Markup
from rocjax.verifiers.transformer.text.reader import Reader
from rocjax.verifiers.transformer.usage import usage

TEMPLATES = Path(trl.__file__).parent / "chat_templates"
REAL = ["qwen2_5", "qwen3", "deepseek_r1_distill", "llama3_1", "smollm2"]
# Like Mistral's, this writes the system turn only before a question that is still unanswered.
LATE_SYSTEM = (
    "{% for m in messages if m.role != 'system' %}{% if loop.last and m.role == 'user' %}"
    "{{ messages[0].content }}{% endif %}[{{ m.content }}]{% endfor %}"
)


@pytest.fixture(scope="module")
def reader(checkpoint):
    """Make a reader with one token for each byte, and a template of TRL's or one that is given."""
    base = published(checkpoint("llama", vocab_size=270)).blueprint.reader
    pieces = ["<s>", "<pad>", "</s>", "<unk>", *sorted(pre_tokenizers.ByteLevel.alphabet())]

    def make(template=None, **fields):
        backend = Tokenizer(models.BPE({piece: i for i, piece in enumerate(pieces)}, []))
        backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        backend.decoder = decoders.ByteLevel()
        backend.post_processor = processors.TemplateProcessing(
            single="<s> $A", special_tokens=[("<s>", 0)]
        )
        if template and "{" not in template:
            template = (TEMPLATES / f"{template}.jinja").read_text()
        tokenizer = transformers.PreTrainedTokenizerFast(
            tokenizer_object=backend, bos_token="<s>", eos_token="</s>", chat_template=template
        )
        own = dataclasses.replace(base, tokenizer=tokenizer, **{"max_length": 4000} | fields)
        rewrite_template(own, training=False)
        return own

    return make


def chat(*turns, response="RESP"):
    prompt = [{"role": role, "content": content} for role, content in turns]
    return Pool("q", prompt, responses=[response])


def text_of(reader, pool):
    return reader.tokenizer.decode(reader(pool)[0].ids)


def warnings(reader, pool):
    return " ".join(reader.prompt_warnings(pool, prompt_cut=reader(pool)[0].prompt_cut))


@pytest.mark.parametrize("form", ["auto", "verbatim"])
@pytest.mark.parametrize("template", REAL)
def test_other_names_of_a_role_give_the_text_of_its_usual_name(reader, template, form):
    new, old = reader(template, form=form), reader(template, form=form, version=1)
    contents = ["SYS", "ONE", "TWO", 'a "b"\nc', "THREE", "FOUR"]
    usual = ["system", "user", "assistant", "tool", "assistant", "user"]
    expected = text_of(old, chat(*zip(usual, contents, strict=True)))
    for roles in (
        usual,
        ["developer", "human", "gpt", "observation", "model", "Human"],
        ["SYSTEM", "User", "AI", "function", " Assistant", "prompter:"],
    ):
        pool = chat(*zip(roles, contents, strict=True))
        assert (text_of(new, pool), warnings(new, pool)) == (expected, "")
    plain = Pool("q", " QUES\n", responses=["<think>a</think>b"])
    assert text_of(new, plain) == text_of(old, plain)


@pytest.mark.parametrize("template", ["qwen2_5", "qwen3", "deepseek_r1_distill"])
@pytest.mark.parametrize("role", ["human", "User", "developer"])
def test_an_old_run_still_drops_the_turn_and_says_so(reader, template, role):
    old, pool = reader(template, version=1), chat((role, "LOST"), ("user", "KEPT"))
    assert "LOST" not in text_of(old, pool)
    assert f"role {role!r}" in warnings(old, pool) and "trained before" in warnings(old, pool)


@pytest.mark.parametrize("roles", [("system", "developer"), ("developer", "system")])
def test_a_system_and_a_developer_turn_are_both_read(reader, roles):
    pool = chat((roles[0], "ONE"), (roles[1], "TWO"), ("user", "Q"))
    assert text_of(reader("deepseek_r1_distill"), pool).startswith("<s>ONE\n\nTWO")


def test_a_role_that_the_template_knows_keeps_its_name(reader):
    template = "{% for m in messages %}{{ m['role'] == 'observation' }} {% endfor %}"
    assert text_of(reader(template), chat(("Observation", "x"))) == "True False "


@pytest.mark.parametrize(
    ("template", "turns", "role"),
    [
        (LATE_SYSTEM, [("system", "SYS"), ("user", "Q")], "system"),
        (LATE_SYSTEM, [("system", "Be brief"), ("user", "Be brief. Q")], "system"),
        ("qwen3", [("user", "Q"), ("assistant", "<think>x!</think>y"), ("user", "R")], "assistant"),
        ("deepseek_r1_distill", [("system", "1"), ("system", "2"), ("user", "Q")], "system"),
    ],
)
def test_a_dropped_turn_is_named(reader, template, turns, role):
    (warning,) = reader(template).prompt_warnings(chat(*turns), prompt_cut=False)
    assert f"role {role!r}" in warning


@pytest.mark.parametrize("role", ["critic", "\N{FULLWIDTH LATIN SMALL LETTER H}uman"])
def test_a_turn_that_is_skipped_for_its_unknown_role_is_an_error(reader, role):
    pool = chat((role, "user"), ("user", "Q"))
    with pytest.raises(InputError, match=f"skips the role '{role}'"):
        warnings(reader("qwen3"), pool)
    assert f"role '{role}'" in warnings(reader("qwen3", version=2), pool)
    assert warnings(reader("smollm2"), pool) == ""


OTHERS = ["llama3_2", "gemma3", "phi3", "mistral_7b_v0_3", "tinyllama"]
TURNS = [("user", "One?"), ("assistant", "1"), ("user", "Two\nlines?")]


def rendered(reader, turns, **settings):
    messages = [{"role": role, "content": content} for role, content in turns]
    return reader.tokenizer.apply_chat_template(messages, tokenize=False, **settings)


@pytest.mark.parametrize(
    ("template", "turns"),
    [
        *itertools.product(REAL + OTHERS, [TURNS[2:], TURNS]),
        *itertools.product([*REAL, "gemma3"], [[("system", "Go."), *TURNS]]),
    ],
)
def test_a_templated_prompt_and_a_closed_response_read_as_the_bare_ones(reader, template, turns):
    new, old = reader(template, form="verbatim"), reader(template, form="verbatim", version=2)
    asking = rendered(new, turns, add_generation_prompt=True)
    opened = "<think>\n" * asking.endswith("<think>\n")
    expected = text_of(old, chat(*turns, response=f"{opened}RESP"))
    whole = rendered(new, [*turns, ("assistant", "RESP")])
    closed = whole[whole.index("RESP") :]
    for prompt, response in [
        (asking, "RESP"),
        (f"<s>{asking}".replace("<s><s>", "<s>"), closed),
        (asking.rstrip(), asking[len(asking.rstrip()) :] + "RESP</s>"),
        (asking, closed + "<|endoftext|>" * 3),
        ([{"role": "user", "content": asking}], "RESP"),
    ]:
        pool = Pool("q", prompt, responses=[response])
        assert text_of(new, pool) == expected != text_of(old, pool)
    for text in (whole, whole.removeprefix("<s>"), f"{whole.rstrip()} </s>"):
        prompt, response = new.markup.split(text)
        assert text_of(new, Pool("q", prompt, responses=[response])) == whole


@pytest.mark.parametrize("written", ["qwen3", "llama3", "gemma3", "phi3", "tinyllama"])
@pytest.mark.parametrize("template", [None, "deepseek_r1_distill"])
def test_another_models_template_comes_off_too(reader, template, written):
    model, writer = reader(template), reader(written)
    whole = rendered(writer, [*TURNS, ("assistant", "RESP")])
    whole = whole.replace("<think>\n\n</think>\n\n", "")
    asked = whole.index("lines?") + len("lines?")
    unanswered = rendered(writer, TURNS).removesuffix("</s>")
    for at in (whole.index("RESP"), len(unanswered)):
        pool = Pool("q", whole[:at], responses=[whole[at:]])
        assert at > asked and text_of(model, pool) == text_of(model, chat(*TURNS))


def test_a_reply_that_the_prompt_begins_belongs_to_the_response(reader):
    unclosed = reader("{% for m in messages %}<{{ m.role }}>{{ m.content }}{% endfor %}")
    assert unclosed.markup.bare("<user>One?<assistant>So", [" 1"]) == ("One?", ["So 1"])
    qwen = reader("qwen3")
    asking = rendered(qwen, TURNS[:1], add_generation_prompt=True)
    assert qwen.markup.bare(f"{asking}Let me see.", [" 1"]) == ("One?", ["Let me see. 1"])
    asking = rendered(qwen, TURNS[:1], add_generation_prompt=True, enable_thinking=False)
    assert qwen.markup.bare(asking, ["1"]) == ("One?", ["1"])


@pytest.mark.parametrize("date", ["01 Jan 2031", "9 September 2024"])
def test_a_prompt_of_another_day_is_recognised(reader, date):
    llama = reader("llama3_2")
    asking = rendered(llama, TURNS[:1], add_generation_prompt=True, date_string=date)
    assert date in asking and llama.markup.split(f"{asking}1<|eot_id|>") == ("One?", "1")


@pytest.mark.parametrize(
    "text",
    [
        "What does <|im_start|>user\n mean?",
        "Rate this: <|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\nHo. Well?",
        "Is [INST] a tag? And [/INST] too?",
        "<s>old</s> and <|im_end|> in the middle ",
    ],
)
def test_a_text_that_only_mentions_markup_stays(text):
    assert Markup().bare(text, [text, "<s>a</s>"]) == (text, [text, "<s>a</s>"])


@pytest.mark.parametrize("template", [*REAL, *OTHERS, "[{{ messages[-1].content[:30] }}]"])
def test_many_responses_at_once_get_the_tokens_of_transformers(reader, template):
    model = reader(template)
    responses = [
        f"{before}so {i}.{after}" for i in range(3) for before in ("", "\n") for after in ("", " ")
    ]
    pools = [
        Pool("a", "One?", responses=responses),
        Pool(
            "b", "Two?", responses=[*responses, "", "a</think>b", "<think>\nc\n</think>d", "é" * 40]
        ),
    ]
    for pool, items in zip(pools, model.read(pools), strict=True):
        for response, item in zip(pool.responses, items, strict=True):
            text = rendered(model, [("user", pool.prompt), ("assistant", response)])
            assert item.ids.tolist() == model.tokenizer.encode(text, add_special_tokens=False)


@pytest.mark.parametrize("version", [1, 3])
@pytest.mark.parametrize("template", [None, "qwen3"])
def test_only_the_ends_of_a_huge_text_are_tokenised(reader, template, version, monkeypatch):
    model, sizes = reader(template, version=version, max_length=64), []
    words = " ".join(map(str, range(3000)))
    pool = Pool("q", f"Q {words}?", responses=[f"<think>{words}</think>{words}.", "short"])
    encodings = Reader._encodings

    def counted(self, texts, **settings):
        sizes.extend(map(len, texts))
        return encodings(self, texts, **settings)

    monkeypatch.setattr(Reader, "_encodings", counted)
    (abridged,) = model.read([pool], spans=True)
    assert max(sizes) < len(words) / 4
    monkeypatch.setattr(Reader, "_reach", lambda self, text, other="": len(text))
    for item, whole in zip(abridged, model.read([pool], spans=True)[0], strict=True):
        assert (item.ids.tolist(), *item[1:]) == (whole.ids.tolist(), *whole[1:])


def test_a_verbatim_template_takes_content_in_parts_as_vllm_passes_it(reader):
    gemma, turns = reader("gemma3", form="verbatim"), [*TURNS, ("assistant", " RESP")]
    in_parts = [(role, [{"type": "text", "text": text}]) for role, text in turns]
    assert rendered(gemma, in_parts) == rendered(gemma, turns)


def test_an_empty_turn_is_no_loss(reader):
    assert warnings(reader(LATE_SYSTEM), chat(("system", " "), ("user", "Q"))) == ""


@pytest.mark.parametrize(
    ("form", "expected"),
    [("auto", "<s>Why?\n456789."), ("trl", "<s>Why?456789.</s>"), ("grpo", "Why?23456789.")],
)
def test_a_long_response_loses_its_beginning_and_the_question_stays(reader, form, expected):
    own, pool = reader(form=form, max_length=13), Pool("q", "Why?", responses=["0123456789."])
    assert (text_of(own, pool), warnings(own, pool)) == (expected, "")


@pytest.mark.parametrize(
    ("prompt", "response", "expected"),
    [
        ("klmnopqrstuvwxyz", "0123456789", "<s>wxyz\n456789"),
        ("klmnopqrstuvwxyz", "01", "<s>stuvwxyz\n01"),
        ("stuvwxyz", "0123456789", "<s>wxyz\n456789"),
        ("tuvwxyz", "0123456789", "<s>tuvwxyz\n789"),
    ],
)
def test_a_long_prompt_keeps_bos_and_its_end(reader, prompt, response, expected):
    own, pool = reader(max_length=12), Pool("q", prompt, responses=[response])
    assert text_of(own, pool) == expected
    assert ("the prompt is cut to fit 12 tokens" in warnings(own, pool)) == (prompt not in expected)


@pytest.mark.parametrize("template", REAL)
def test_a_cut_chat_keeps_its_frame_and_marks_its_response(reader, template):
    pool = chat(("human", "QUES"), response="x" * 900 + " so 7")
    whole, own = text_of(reader(template), pool), reader(template, max_length=600)
    (item,) = own.read([pool], spans=True)[0]
    before, _, after = whole.partition("x" * 900)
    text = own.tokenizer.decode(item.ids)
    assert len(item.ids) == 600 and text == before + "x" * (len(text) - len(before + after)) + after
    assert own.tokenizer.decode(item.ids[: item.start]) == before
    old = reader(template, max_length=600, version=1)
    assert whole.endswith(text_of(old, pool)) and "train a new run" in warnings(old, pool)


@pytest.mark.parametrize("version", [1, 3])
@pytest.mark.parametrize(
    ("template", "form"), [(None, "auto"), (None, "trl"), (None, "grpo"), ("qwen3", "verbatim")]
)
def test_the_card_cuts_and_marks_as_the_reader_does(reader, checkpoint, template, form, version):
    verifier = published(checkpoint("llama"))
    responses = ["", "A", "7 " * 9, "<think>so</think>" + "A b " * 40]
    for limit, prompt in [(8, "Q"), (41, "Q"), (41, "A long one " * 9), (150, "7 more " * 9)]:
        own = reader(template, form=form, version=version, max_length=limit, pad=None)
        verifier.blueprint = dataclasses.replace(verifier.blueprint, reader=own)
        code = usage(verifier)
        names = {"tokenizer": own.tokenizer, "prompt": prompt}
        exec(code.splitlines()[0], names)
        exec(code[code.index("def tokens") : code.index("batch =")], names)
        (items,) = own.read([Pool("q", prompt, responses=responses)], spans=True)
        for response, item in zip(responses, items, strict=True):
            ids, start = names["read"](response)
            assert (ids, max(start, 0)) == (item.ids.tolist(), item.start)


@pytest.mark.parametrize("tuning", ["full", "frozen"])
def test_the_warnings_count_queries_and_name_the_first(checkpoint, tuning, tmp_path, caplog):
    folder = shutil.copytree(checkpoint("llama"), tmp_path / "model")
    (folder / "chat_template.jinja").write_text(LATE_SYSTEM)
    pools = [
        Pool("a", "so", responses=["1 " * 30]),
        chat(("system", "add"), ("user", "so")),
        Pool("c", "so " * 30, responses=["1"]),
    ]
    options = TransformerOptions(tuning=tuning, max_length=16, cache_dir=str(tmp_path))
    encode_pools(build(str(folder), options, heads=1, seed=0, pools=pools), pools)
    _, dropped, cut = caplog.messages[-3:]
    assert dropped.startswith("In 1 of 3 queries, the chat") and dropped.endswith("query 'q'.")
    assert cut.startswith("In 1 of 3 queries, the prompt is cut") and cut.endswith("query 'c'.")


def change_json(path, remove=(), **changes):
    values = json.loads(path.read_text()) | changes
    path.write_text(json.dumps({key: values[key] for key in values if key not in remove}))


def test_an_export_reads_as_the_release_that_trained_it(checkpoint, tmp_path):
    options, pool = TransformerOptions(max_length=8), Pool("q", "what", responses=["1 2 " * 9])
    write_model(published(checkpoint("llama"), options), 0, tmp_path)

    def read(**settings):
        return text_of(published(str(tmp_path), **settings).blueprint.reader, pool)

    assert read() == "<s> what 1 2 1 2 1 2"
    assert read(max_length=10) == "<s> what 1 2 1 2 1 2 1 2"
    change_json(tmp_path / "config.json", remove=["rocjax_text_version"])
    assert read() == "<s> 2 1 2 1 2 1 2"
    change_json(tmp_path / "config.json", remove=["rocjax_text_form"])
    (tmp_path / "README.md").write_text("tags:\n- rocjax\n")
    assert read() == "<s> 2 1 2 1 2 1 2"
    change_json(tmp_path / "config.json", rocjax_text_version=4)
    with pytest.raises(InputError, match="rocjax_text_version to 4"):
        read()


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"text_from": "trl"}, {}, "unknown field 'text_from'"),
        ({"remove": ["pad"]}, {}, "'pad' is missing"),
        ({"pad": "1"}, {}, "pad is wrong"),
        ({"layout": [64]}, {}, "layout is wrong"),
        ({"text_form": "TRL"}, {}, "text_form is wrong"),
        ({"text_version": 4}, {}, "newer rocjax"),
        ({"text_form": "verbatim"}, {}, "chat template is not"),
        ({}, {"text_form": "trl"}, "the run's config has trl"),
        ({"text_form": "trl", "date": "2024-07-26"}, {}, "reads no chat template"),
        ({}, {"readout": "verdict"}, "language_model is missing"),
        ({"language_model": {"question": [1], "answers": [1, 2], "tied": True}}, {}, "is head"),
        (
            {"language_model": {"question": [1], "answers": [1, 999], "tied": True}},
            {"readout": "verdict"},
            "a token that the model lacks",
        ),
    ],
)
def test_a_wrong_record_is_refused(checkpoint, changes, settings, message, tmp_path):
    published(checkpoint("llama", chat=True)).save(tmp_path)
    change_json(tmp_path / "transformer.json", **changes)
    with pytest.raises(InputError, match=message):
        restore(tmp_path, TransformerOptions(**settings), heads=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scales": [1.0]}, "unknown field 'scales'"),
        ({"scale": [1.0]}, "differ in length"),
        ({"scale": [1.0, 0.0]}, "scale.1 is wrong"),
        ({"mean": [np.nan, 0.0]}, "mean.0 is wrong"),
        ({"names": ["b", "a"]}, "the run's config has the columns"),
    ],
)
def test_a_probes_wrong_columns_are_refused(changes, message, tmp_path):
    path = tmp_path / "columns.json"
    path.write_text(json.dumps({"names": ["a", "b"], "mean": [0, 1], "scale": [1, 2]} | changes))
    with pytest.raises(InputError, match=message):
        _read_columns(path, ["a", "b"])
