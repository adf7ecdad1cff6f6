"""Faults of tokenising and pooling that other reward-model trainers have had."""

import dataclasses
import logging
import shutil

import numpy as np
import pytest
import transformers
from numpy.testing import assert_allclose

from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.verifiers.transformer.build import build, published
from rocjax.verifiers.transformer.options import TransformerOptions

SMALL = TransformerOptions(micro_batch_tokens=256)
BOS, EOS = 0, 2


def with_template(model, template, tmp_path):
    folder = shutil.copytree(model, tmp_path / "model")
    (folder / "chat_template.jinja").write_text(template)
    return str(folder)


@pytest.mark.parametrize("pad", ["</s>", None])
def test_a_published_head_is_read_where_transformers_reads_it(
    pad, checkpoint, pools, scores, torch_scores
):
    model = checkpoint("llama", pad=pad, chat=True)
    assert_allclose(scores(published(model, SMALL), pools), torch_scores(model, pools), atol=2e-5)


@pytest.mark.parametrize("pad", ["</s>", None, "<pad>"])
def test_a_new_head_reads_the_final_eos(pad, checkpoint, pools):
    model = checkpoint("llama", "ForCausalLM", pad=pad, chat=True)
    verifier = build(model, SMALL, heads=1, seed=0, pools=pools)
    items = verifier.encode(pools[0])
    for rows, index in verifier.collate([items]):
        for row, slot in np.argwhere(index >= 0):
            column = rows.pooled[row, slot]
            assert rows.ids[row, column] == EOS
            assert rows.positions[row, column] == len(items[index[row, slot]].ids) - 1


@pytest.mark.parametrize("chat", [False, True])
def test_bos_comes_once(chat, checkpoint, pools):
    for item in published(checkpoint("llama", pad=None, chat=chat)).encode(pools[0]):
        assert np.flatnonzero(item.ids == BOS).tolist() == [0]


def test_the_tokenizer_s_padding_side_changes_nothing(checkpoint, pools, scores, tmp_path):
    folder = shutil.copytree(checkpoint("gpt2"), tmp_path / "left")
    transformers.AutoTokenizer.from_pretrained(folder, padding_side="left").save_pretrained(folder)
    expected = scores(published(checkpoint("gpt2"), SMALL), pools)
    assert_allclose(scores(published(str(folder), SMALL), pools), expected)


@pytest.mark.parametrize(("family", "chat"), [("bert", False), ("gpt2", False), ("llama", True)])
@pytest.mark.parametrize("tuning", ["full", "frozen"])
def test_truncation_keeps_the_final_answer(family, chat, tuning, checkpoint, tmp_path):
    responses = ["so we add " * 20 + "the answer is 1", "so we add " * 20 + "the answer is 2", "3"]
    pool = Pool(id="q", prompt="what is 1 + 2 ?", responses=responses)
    options = dataclasses.replace(SMALL, max_length=20, tuning=tuning, cache_dir=str(tmp_path))
    verifier = build(checkpoint(family, chat=chat), options, heads=1, seed=0, pools=[pool])
    assert verifier.truncated(verifier.encode(pool)) == 2
    reader = verifier.blueprint.reader
    for answer, item in zip("12", reader(pool), strict=False):
        assert len(item.ids) == 20
        assert f"the answer is {answer}" in reader.tokenizer.decode(item.ids)


def test_length_is_capped_by_the_model_s_positions(checkpoint, scores):
    pool = Pool(id="q", prompt="what ? " * 200, responses=["so 1 " * 200])
    verifier = published(checkpoint("roberta"))
    ((rows, _),) = verifier.collate([verifier.encode(pool)])
    assert rows.positions.max() == verifier.backbone.positions.weight.shape[0] - 1


def test_messages_go_through_the_template(checkpoint, scores, torch_scores):
    turns = [{"role": "system", "content": "add"}, {"role": "user", "content": "1 + 2 ?"}]
    pools = [Pool(id="q", prompt=turns, responses=["3", "so 4"])]
    model = checkpoint("llama", chat=True)
    assert_allclose(scores(published(model, SMALL), pools), torch_scores(model, pools), atol=2e-5)

    plain = published(checkpoint("gpt2"))
    joined = plain.encode(Pool(id="q", prompt="add\n1 + 2 ?", responses=["3"]))
    assert plain.encode(pools[0])[0].ids.tolist() == joined[0].ids.tolist()


def test_a_template_that_refuses_names_the_query(checkpoint, pools, tmp_path):
    model = with_template(checkpoint("llama"), "{{ raise_exception('No system role') }}", tmp_path)
    with pytest.raises(InputError, match=r"query 'a'.*No system role"):
        published(model).encode(pools[0])


def test_a_template_with_the_date_is_pointed_out(checkpoint, tmp_path, caplog):
    with caplog.at_level(logging.WARNING):
        published(with_template(checkpoint("llama"), "{{ strftime_now('%d') }}", tmp_path))
    assert "today's date" in caplog.text


def test_odd_pools(checkpoint):
    verifier = published(checkpoint("gpt2"))
    assert verifier.encode(Pool(id="q", prompt="1", responses=[])) == []
    assert list(verifier.collate([[]])) == []
    assert len(verifier.encode(Pool(id="q", responses=["1 \ud83d"]))[0].ids) == 3


def test_a_token_beyond_the_model_s_table_is_an_error(checkpoint):
    with pytest.raises(InputError, match="has only 10 tokens"):
        published(checkpoint("gpt2", vocab_size=10)).encode(Pool(id="q", responses=["9"]))
