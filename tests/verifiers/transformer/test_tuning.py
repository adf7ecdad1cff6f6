"""Full, LoRA and frozen tuning; new heads; and what a run's folder keeps."""

import logging
import shutil
from pathlib import Path
from unittest import mock

import huggingface_hub
import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

from rocjax import Config
from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.verifiers.transformer import frozen
from rocjax.verifiers.transformer.build import build, published, restore
from rocjax.verifiers.transformer.options import TransformerOptions
from rocjax.verifiers.transformer.pretrained.source import keep_files


@pytest.fixture
def make(pools, tmp_path):
    def make(model, heads=1, seed=0, **settings):
        settings = {"micro_batch_tokens": 256, "cache_dir": str(tmp_path / "cache")} | settings
        return build(
            str(model), TransformerOptions(**settings), heads=heads, seed=seed, pools=pools
        )

    return make


def trained(verifier):
    return {
        ".".join(map(str, path)): v[...]
        for path, v in nnx.to_flat_state(nnx.state(verifier, nnx.Param))
    }


@pytest.mark.parametrize("tuning", ["full", "lora", "frozen"])
def test_tuning_starts_from_the_published_scores(
    tuning, make, checkpoint, pools, scores, torch_scores
):
    verifier = make(checkpoint("bert"), heads=3, seed=5, tuning=tuning)
    expected = torch_scores(checkpoint("bert"), pools)
    assert_allclose(scores(verifier, pools), np.repeat(expected, 3, axis=1), atol=2e-5)
    below = {name.rpartition(".")[2] for name in trained(verifier) if not name.startswith("head")}
    expected = {"full": {"weight", "bias"}, "lora": {"lora_in", "lora_out"}, "frozen": set()}
    assert below == expected[tuning]


@pytest.mark.parametrize(
    ("family", "kind"),
    [("bert", ""), ("bert", "ForMaskedLM"), ("bert", "ForPreTraining"), ("roberta", ""),
     ("roberta", "ForMaskedLM"), ("gpt2", "ForCausalLM"), ("qwen3", "ForCausalLM"), ("qwen2", "")],
)  # fmt: skip
def test_a_new_head_depends_on_the_seed_alone(family, kind, make, checkpoint):
    first, again, other = (trained(make(checkpoint(family, kind), seed=s)) for s in (1, 1, 2))
    jax.tree.map(assert_array_equal, first, again)
    changed = {name for name in first if (first[name] != other[name]).any()}
    assert "head.score.weight" in changed
    assert all(name.startswith("head") for name in changed)


@pytest.mark.parametrize("tuning", ["full", "lora", "frozen", "tiny"])
def test_restore_needs_only_the_saved_folder(tuning, make, checkpoint, pools, scores, tmp_path):
    model = shutil.copytree(checkpoint("llama", "ForCausalLM", None, True), tmp_path / "model")
    verifier = make("tiny", heads=2) if tuning == "tiny" else make(model, heads=2, tuning=tuning)
    params = jax.tree.map(lambda x: np.asarray(x) + 0.01, nnx.state(verifier, nnx.Param))
    nnx.update(verifier, params)
    expected = scores(verifier, pools)
    (tmp_path / "saved").mkdir()
    verifier.save(tmp_path / "saved")
    shutil.rmtree(model)
    shutil.rmtree(tmp_path / "cache", ignore_errors=True)
    folder = (tmp_path / "saved").rename(tmp_path / "moved")

    restored = restore(folder, verifier.blueprint.options, heads=2)
    nnx.update(restored, params)
    assert_array_equal(scores(restored, pools), expected)
    assert any(folder.glob("*.safetensors")) == (tuning in ("lora", "frozen"))


def test_only_the_hub_cache_is_hard_linked(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    for name in ("hub", "mine", "run"):
        (tmp_path / name).mkdir()
    (tmp_path / "hub/blob").write_text("a")
    (tmp_path / "hub/a").symlink_to("blob")
    (tmp_path / "mine/b").write_text("b")
    keep_files([tmp_path / "hub/a", tmp_path / "mine/b"], tmp_path / "run")
    assert [(tmp_path / "run" / name).lstat().st_nlink for name in "ab"] == [2, 1]


def test_frozen_features_are_cached_across_runs(make, checkpoint, pools, tmp_path, monkeypatch):
    model = checkpoint("bert", "ForMaskedLM")
    features = make(model, tuning="frozen").encode(pools[0])

    later = make(shutil.copytree(model, tmp_path / "copy"), tuning="frozen", seed=1)
    monkeypatch.setattr(frozen, "last", mock.Mock(wraps=frozen.last))
    assert_array_equal(later.encode(pools[0]), features)
    assert not frozen.last.called

    (path,) = (tmp_path / "cache").rglob("*.npy")
    whole = path.read_bytes()
    for damaged in (whole[:200], whole[:201] + bytes([whole[201] ^ 1]) + whole[202:]):
        path.write_bytes(damaged)
        assert_array_equal(later.encode(pools[0]), features)
        assert path.read_bytes() == whole and not path.stat().st_mode & 0o077
    assert frozen.last.called

    for other in [
        make(checkpoint("bert", "ForMaskedLM", layer_norm_eps=0.1), tuning="frozen"),
        make(checkpoint("bert"), tuning="frozen"),
        make(model, tuning="frozen", max_length=8),
    ]:
        assert other.encoding_key() != later.encoding_key()
        assert not np.allclose(other.encode(pools[0])[:, :-1], features[:, :-1])


@pytest.mark.parametrize(
    ("family", "change"),
    [
        ("modernbert", {"classifier_pooling": "mean"}),
        ("modernbert", {"local_attention": 4}),
        ("modernbert", {"local_rope_theta": 5.0}),
        ("gemma2", {"attn_logit_softcapping": 1.0}),
        ("gemma2", {"query_pre_attn_scalar": 2}),
    ],
)
def test_equal_weights_under_another_config_share_no_features(family, change, make, checkpoint):
    first, other = (make(checkpoint(family, **c), tuning="frozen") for c in ({}, change))
    jax.tree.map(assert_array_equal, first.merged_weights(), other.merged_weights())
    assert first.store.folder != other.store.folder


@pytest.mark.parametrize("tuning", ["full", "lora", "frozen"])
def test_the_runs_of_a_sweep_share_one_graph(tuning, checkpoint, pools, tmp_path):
    def verifier(seed, **settings):
        config = Config(tuning=tuning, seed=seed, objective=f"bon:{seed}", **settings)
        return build(checkpoint("bert"), config, heads=1, seed=seed, pools=pools)

    verifier(1).save(tmp_path)
    same = [verifier(1), verifier(2), restore(tmp_path, Config(tuning=tuning), heads=1)]
    assert len(set(map(nnx.graphdef, same))) == 1
    assert nnx.graphdef(verifier(1, max_length=9)) != nnx.graphdef(same[0])


def test_a_frozen_model_is_loaded_again_only_if_it_changed(make, checkpoint, tmp_path):
    model = shutil.copytree(checkpoint("bert"), tmp_path / "model")
    store = make(model, tuning="frozen").store
    assert make(model, tuning="frozen", seed=1).store is store
    shutil.copytree(checkpoint("bert", "ForMaskedLM"), model, dirs_exist_ok=True)
    assert make(model, tuning="frozen").store.digest != store.digest


def test_an_unwritable_cache_is_a_warning(make, checkpoint, pools, tmp_path, caplog):
    (tmp_path / "cache").write_text("a file")
    with caplog.at_level(logging.WARNING):
        assert make(checkpoint("gpt2"), tuning="frozen").encode(pools[0]).shape == (6, 34)
    assert "not cached" in caplog.text


def test_bfloat16_gradient_is_close_to_float32(make, checkpoint, pools):
    def gradient(dtype):
        verifier = make(checkpoint("qwen3"), dtype=dtype, tuning="lora")
        rows, _ = next(verifier.collate([verifier.encode(pools[1])]))
        graph, params, rest = nnx.split(verifier, nnx.Param, ...)
        slopes = jax.jit(jax.grad(lambda p: nnx.merge(graph, p, rest)(rows)[:, 0].sum()))(params)
        return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(slopes)])

    exact, rounded = gradient("float32"), gradient("bfloat16")
    assert rounded.dtype == np.float32
    assert 0 < np.linalg.norm(rounded - exact) < 0.05 * np.linalg.norm(exact)


def test_dropout_follows_the_key(make, checkpoint, pools):
    verifier = make(checkpoint("gpt2"), dropout=0.3)
    rows, _ = next(verifier.collate([verifier.encode(pools[0])]))
    first, again, other = (verifier(rows, jax.random.key(seed)) for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert_allclose(verifier(rows), published(checkpoint("gpt2"))(rows), atol=1e-6)


def test_tiny_is_seeded_and_reads_any_text(make):
    first, again = make("tiny", seed=3), make("tiny", seed=3)
    jax.tree.map(assert_array_equal, trained(first), trained(again))
    assert first.encoding_key() == again.encoding_key()
    (item,) = first.encode(Pool(id="q", prompt="Zwölf", responses=["🖊 12"]))
    assert first.blueprint.reader.tokenizer.decode(item.ids) == "Zwölf\n🖊 12<|end|>"
    with pytest.raises(InputError, match="no pretrained weights"):
        make("tiny", tuning="lora")


def test_a_folder_from_a_later_release_is_refused(tmp_path):
    Path(tmp_path / "transformer.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="newer rocjax"):
        restore(tmp_path, TransformerOptions(), heads=1)
