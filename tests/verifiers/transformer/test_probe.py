import dataclasses

import numpy as np
import pytest
import torch
import transformers

import rocjax
from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.verifiers.transformer import build
from rocjax.verifiers.transformer.options import TransformerOptions
from rocjax.verifiers.transformer.probe import ProbeStore, probed_layers


def probe(folder, pools, cache, **settings):
    settings = {"tuning": "frozen", "probe_layers": 2, "cache_dir": str(cache)} | settings
    return build.build(folder, TransformerOptions(**settings), heads=1, seed=0, pools=pools)


def expected(folder, pool):
    """Pool each layer's output for each text alone, in PyTorch."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    model = transformers.AutoModel.from_pretrained(folder, attn_implementation="eager")
    decoder, outputs = model.config.model_type == "llama", []
    for layer in model.layers if decoder else model.encoder.layer:
        layer.register_forward_hook(lambda _, __, output: outputs.append(output[0].detach()))
    for response in pool.responses:
        if decoder:
            turns = [("user", pool.prompt), ("assistant", response)]
            chat = [{"role": role, "content": text} for role, text in turns]
            batch = tokenizer.apply_chat_template(chat, return_tensors="pt")
        else:
            batch = tokenizer([pool.prompt], [response], return_tensors="pt")
        outputs.clear()
        model(**batch)
        count, parts = len(tokenizer(response, add_special_tokens=False).input_ids) + 1, []
        for hidden in outputs:
            hidden = hidden / hidden.square().mean(-1, keepdim=True).sqrt()
            parts += [hidden[-count:].mean(0), hidden[-count:].amax(0), hidden[-decoder]]
        yield torch.cat(parts).numpy()


@pytest.mark.parametrize("family", ["llama", "bert", "roberta"])
def test_the_features_are_pytorchs_pooled_over_the_response(checkpoint, pools, tmp_path, family):
    folder = checkpoint(family, chat=family == "llama")
    verifier = probe(folder, pools, tmp_path)
    for pool in pools:
        np.testing.assert_allclose(
            verifier.encode(pool)[:, :-2], list(expected(folder, pool)), atol=3e-3
        )


def test_layers_are_spaced_evenly_up_to_the_last():
    assert probed_layers(30, 5) == [6, 12, 18, 24, 30]
    assert probed_layers(6, 4) == [2, 3, 5, 6]
    assert probed_layers(3, 1) == [3]


def test_the_cache_serves_only_the_same_layers_and_response(
    checkpoint, pools, tmp_path, monkeypatch
):
    folder = checkpoint("llama")
    both = probe(folder, pools, tmp_path).encode(pools[1])
    last = probe(folder, pools, tmp_path, probe_layers=1)
    np.testing.assert_array_equal(last.encode(pools[1])[:, :-2], both[:, 96:-2])
    # The same tokens, of which another part is the response.
    short, long = Pool("a", "so we", responses=["add"]), Pool("b", "so", responses=["we add"])
    assert not np.array_equal(last.encode(short), last.encode(long))
    monkeypatch.setattr(ProbeStore, "run", None)
    np.testing.assert_array_equal(probe(folder, pools, tmp_path).encode(pools[1]), both)


@pytest.mark.parametrize("hidden", [0, 8])
def test_a_probe_learns_and_opens_again(checkpoint, tmp_path, hidden):
    generator, words = np.random.default_rng(0), np.array(["so", "we", "add", "one", "two"])
    pools = []
    for query in range(40):
        texts = [" ".join(generator.choice(words, 4)) for _ in range(6)]
        labels = ["two" in text for text in texts]
        pools.append(Pool(str(query), " ".join(f"{query} ?"), responses=texts, labels=labels))
    config = rocjax.Config(
        model=checkpoint("llama"),
        tuning="frozen",
        probe_layers=2,
        hidden=hidden,
        objective="bon:2",
        steps=60,
        learning_rate=0.05,
        cache_dir=str(tmp_path / "cache"),
    )
    trained = rocjax.train(pools[:30], tmp_path / "run", config, val=pools[30:35])
    test = pools[35:]
    found = trained.score_pools(test)
    ranking = rocjax.theory.rank(found, [pool.labels for pool in test])
    assert ranking.bon(6, replace=False).mean() == np.mean([pool.labels.max() for pool in test])
    np.testing.assert_array_equal(rocjax.load_verifier(tmp_path / "run").score_pools(test), found)
    with pytest.raises(InputError, match="is a probe of several layers"):
        rocjax.export(tmp_path / "run", tmp_path / "export")
    more = dataclasses.replace(rocjax.Config(init=str(tmp_path / "run")), steps=1, objective="bt")
    assert (
        rocjax.train(pools[:30], tmp_path / "on", more, val=pools[30:35]).config.probe_layers == 2
    )


def test_a_probe_reads_a_column_in_which_equal_texts_differ(checkpoint, tmp_path):
    generator, pools = np.random.default_rng(0), []
    for query in range(20):
        judge = generator.normal(1e6, 1, 6)
        fields = {"responses": ["so", "we"] * 3, "labels": judge > np.median(judge)}
        pools.append(Pool(str(query), " ".join(f"{query} ?"), **fields, scores={"judge": judge}))
    settings = {"tuning": "frozen", "probe_layers": 2, "cache_dir": str(tmp_path / "cache")}
    settings |= {"keep_shared_queries": True}  # Prompts of a few digits look like rewordings.
    config = rocjax.Config(model=checkpoint("llama"), columns=("judge",), steps=20, **settings)
    trained = rocjax.train(pools[:15], tmp_path / "run", config, val=pools[15:19])
    last = pools[-1]
    (found,) = trained.score_pools([last])
    slopes = np.diff(found[::2]) / np.diff(last.scores["judge"][::2])
    assert slopes[0] > 0 and slopes[1] == pytest.approx(slopes[0], rel=1e-3)
    opened = rocjax.load_verifier(tmp_path / "run")
    np.testing.assert_array_equal(opened.score_pools([last])[0], found)
    with pytest.raises(InputError, match="judge"):
        opened.score(last.prompt, last.responses)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"tuning": "lora"}, "needs a frozen backbone"), ({"probe_layers": 3}, "has 2 layers")],
)
def test_a_probe_that_cannot_be_built_is_refused(checkpoint, pools, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        probe(checkpoint("llama"), pools, tmp_path, **settings)
