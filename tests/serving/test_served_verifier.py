"""The client, on stand-ins for the servers."""

import json
import math
import shutil
import subprocess
import sys

import pytest
import transformers

import rocjax
from rocjax import InputError, Pool
from rocjax.sampling import Rule, Sampler, ServedVerifier, ServerError

CHAT = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "2 + 2?"}]
POOLS = [
    Pool("a", "1 + 1?", responses=["2", "3", "2", ""]),
    Pool("b", CHAT, responses=[f"It is {i}." for i in range(18)]),
]
LIMIT = 200


@pytest.mark.parametrize(
    ("kind", "path", "tokenizer"),
    [
        ("vllm", "", False),
        ("vllm", "/v1/", True),
        ("vllm", "/pooling", False),
        ("sglang", "", False),
        ("openrlhf", "", True),
        ("openrlhf", "/get_reward", True),
    ],
)
def test_scores_are_the_logits_of_the_models_own_text(server, reward_model, kind, path, tokenizer):
    server.kind = kind
    verifier = ServedVerifier(server.url + path, tokenizer=reward_model.folder * tokenizer or None)
    for pool in verifier.add_scores(POOLS, "rm"):
        texts = [reward_model.text(pool.prompt, response) for response in pool.responses]
        if kind == "openrlhf":  # as its reward data set closes a text
            texts = [text.rstrip("\n") for text in texts]
        assert pool.scores["rm"] == pytest.approx([*map(reward_model.of_text, texts)], abs=1e-6)
    assert verifier.score("1 + 1?", []).shape == (0,)
    assert json.loads(json.dumps(verifier.identity()))["api"] == kind
    with pytest.raises(InputError, match="already has a score column"):
        verifier.add_scores([pool], "rm")


def test_a_url_is_a_verifier_for_a_sampler_and_sends_a_repeat_once(server, reward_model):
    verifier = rocjax.load_verifier(server.url)
    selection = Sampler(lambda prompt, n: ["2", "3", "2"], verifier, Rule.best_of(3))("1 + 1?")
    best = max("23", key=lambda text: reward_model.of_text(reward_model.text("1 + 1?", text)))
    assert (verifier.name, selection.response, len(server.bodies)) == ("rm", best, 2)
    with pytest.raises(InputError, match="dtype cannot change a served model"):
        rocjax.load_verifier(server.url, dtype="bfloat16")


@pytest.mark.parametrize("kind", ["vllm", "sglang"])
def test_a_model_whose_pad_is_eos_scores_as_it_does_here(server, reward_model, kind, tmp_path):
    folder = shutil.copytree(reward_model.folder, tmp_path / "padded")
    config, template = folder / "config.json", folder / "chat_template.jinja"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"pad_token_id": 2}))
    template.write_text(template.read_text().replace("<|end|>\n", "<|end|>"))
    server.kind, server.folder = kind, str(folder)
    network = transformers.AutoModelForSequenceClassification.from_pretrained(folder)
    chat = [*CHAT, {"role": "assistant", "content": "4"}]
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    expected = network(**tokenizer.apply_chat_template(chat, return_tensors="pt")).logits.item()
    assert ServedVerifier(server.url).score(CHAT, ["4"]) == pytest.approx([expected], abs=1e-5)


def test_a_server_that_makes_the_tokens_gets_usual_roles_and_bare_text(server, tmp_path, caplog):
    server.folder = str(tmp_path / "absent")
    verifier = ServedVerifier(server.url)
    verifier.score([{"role": "Human", "content": "Q"}, {"role": "gpt", "content": "?"}], ["A"])
    verifier.score("<|im_start|>user\nQ<|im_end|>\n<|im_start|>assistant\n", ["A<|im_end|>"])
    sent = [[tuple(turn.values()) for turn in body["messages"]] for body in server.bodies]
    question, answer = ("user", "Q"), ("assistant", "A")
    assert sent == [[question, ("assistant", "?"), answer], [question, answer]]
    assert "--tokenizer" in caplog.text


def test_a_constant_score_is_pointed_out(server, caplog):
    server.fault = lambda reply: (200, {"data": [{"index": 0, "probs": [1.0]}]})
    with pytest.raises(ServerError, match="every response the same score, 1, as a softmax"):
        ServedVerifier(server.url).score_pools(POOLS)
    server.fault = lambda reply: (200, {"data": [{"index": 0, "probs": [0.0]}]})
    ServedVerifier(server.url).score_pools(POOLS[:1])
    assert not caplog.text
    ServedVerifier(server.url).score_pools(POOLS)
    assert "every response the same score, 0" in caplog.text


def with_row(reply, **fields):
    return 200, [{**reply[0], **fields}, *reply[1:]]


@pytest.mark.parametrize(
    ("kind", "fault", "said"),
    [
        ("vllm", lambda r: (200, {"data": r["data"][1:]}), "2 scores for 3 responses"),
        ("vllm", lambda r: (200, {"data": r["data"][::-1]}), "not in the order"),
        ("vllm", lambda r: (200, {"error": {"message": "Engine died"}}), "Engine died"),
        ("vllm", lambda r: (307, {}), "redirect is not followed"),
        ("sglang", lambda r: (200, r[::-1]), "not in the order"),
        ("sglang", lambda r: (200, r + r), "6 scores for 3"),
        ("sglang", lambda r: with_row(r, embedding=[None]), "None in place of a finite"),
        ("sglang", lambda r: with_row(r, embedding=[0.2, 0.8]), "2 numbers for a text"),
        (
            "sglang",
            lambda r: with_row(r, meta_info={**r[0]["meta_info"], "prompt_tokens": 20}),
            "read only 20",
        ),
        ("openrlhf", lambda r: (200, {"rewards": [1, 2]}), "2 scores for 3"),
        ("openrlhf", lambda r: (200, {"rewards": [1, math.nan, 2]}), "nan in place"),
        ("openrlhf", lambda r: (200, {"rewards": [1, True, "2"]}), "True in place"),
        ("openrlhf", lambda r: (200, "<html>"), "not in the form"),
    ],
)
def test_a_bad_reply_is_never_a_score(server, reward_model, kind, fault, said):
    server.kind, server.fault = kind, fault
    verifier = ServedVerifier(server.url, tokenizer=reward_model.folder, retries=1)
    with pytest.raises(ServerError, match=f"query 'a', responses 0 to 3: .*{said}"):
        verifier.score_pools(POOLS[:1])


def test_a_passing_fault_is_tried_again_with_new_ids(server):
    server.kind, faults = "sglang", [(503, {}), (429, {}), (200, [])]
    verifier = ServedVerifier(server.url)
    expected = verifier.score("?", ["a"])
    server.fault = lambda reply: faults.pop() if faults else None
    assert verifier.score("?", ["a"]) == expected
    assert len({body["rid"][0] for body in server.bodies}) == 5


def test_a_long_text_keeps_its_question_and_its_end_with_a_warning(server, reward_model, caplog):
    long = ["x" * 500 + " so 2"]
    with pytest.raises(ServerError, match=r"maximum context length.*--max-length"):
        ServedVerifier(server.url).score("1 + 1?", long)
    ServedVerifier(server.url, max_length=LIMIT).score("1 + 1?", long)
    texts = [reward_model.tokenizer.decode(server.bodies[-1]["input"][0])]
    server.kind = "openrlhf"
    ServedVerifier(server.url, tokenizer=reward_model.folder, max_length=LIMIT).score(
        "1 + 1?", long
    )
    for text in [*texts, *server.bodies[-1]["query"]]:
        assert "1 + 1?" in text and "so 2<|end|>" in text
        assert len(reward_model.tokenizer.encode(text, add_special_tokens=False)) <= LIMIT
    assert caplog.text.count("1 of 1 distinct responses lost their middle") == 2


def test_only_its_own_key_is_sent_and_none_is_shown(server, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "for-another-host")
    ServedVerifier(server.url).score("?", ["a"])
    assert server.keys == {None}
    monkeypatch.setenv("ROCJAX_API_KEY", "the-secret")
    verifier = ServedVerifier(server.url)
    server.fault = lambda reply: (401, {"error": "the-secret is wrong"})
    with pytest.raises(ServerError, match=r"\[API key\] is wrong") as caught:
        verifier.score("?", ["a"])
    assert server.keys == {None, "Bearer the-secret"}
    assert "the-secret" not in f"{caught.value} {verifier!r} {verifier.identity()}"


def test_what_cannot_be_guessed_is_asked_for(server, cli, cue_file, tmp_path, monkeypatch):
    server.kind = "openrlhf"
    with pytest.raises(InputError, match="--tokenizer"):
        ServedVerifier(server.url)
    server.kind = "llamacpp"
    with pytest.raises(InputError, match="--api"):
        ServedVerifier(server.url)
    with pytest.raises(InputError, match="no model 'rn'"):
        ServedVerifier(server.url, api="vllm", model="rn")
    monkeypatch.setenv("ROCJAX_API_KEY", "the-secret")
    urls = ["--verifier", server.url, "--verifier", server.url.replace("127.0.0.1", "localhost")]
    status, printed = cli("eval", cue_file, *urls, "--out", tmp_path / "report")
    assert status == 2 and "One key would go to all" in printed and server.keys == {None}


def test_a_url_needs_no_jax(server, tmp_path):
    rocjax.save_pools(POOLS, tmp_path / "in.jsonl")
    code = f"""
import sys, rocjax
from rocjax.cli.main import main
assert not main(["score", "{server.url}", "in.jsonl", "--out", "out.jsonl"])
rocjax.sampling.ServedVerifier("{server.url}")
import rocjax.verifiers.transformer.readers
assert "jax" not in sys.modules
rocjax.load_verifier("{server.url}")  # imports JAX, to keep it from absent hardware
assert not sys.modules["jax._src.xla_bridge"].backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert [list(pool.scores) for pool in rocjax.load_pools(tmp_path / "out.jsonl")] == [["rm"]] * 2
