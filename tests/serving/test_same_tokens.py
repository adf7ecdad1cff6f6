"""Every way to a model gives it the same tokens for a conversation, however that is written."""

import json

import datasets
import pytest
import transformers

import rocjax
from rocjax.sampling import ServedVerifier
from rocjax.serving.model import ServedModel
from rocjax.verifiers.transformer.export import write_model


def said(role, content, **fields):
    return {"role": role, "content": content, **fields}


CALL = {"id": "c1", "type": "function", "function": {"name": "add", "arguments": '{"a": 1}'}}
CALLED = '<tool_call>\n{"name": "add", "arguments": {"a": 1}}\n</tool_call>'
QUESTION = [said("user", "1 +\n1?")]
SYSTEM = [said("system", "Go."), *QUESTION]
TEMPLATED = "<s><|start|>system\nGo.<|end|>\n<|start|>user\n1 +\n1?<|end|>\n<|start|>assistant\n"
CHATML = "<|im_start|>user\n1 +\n1?<|im_end|>\n<|im_start|>assistant\n"

# The prompt and the reply as they are given, and the prompt and the response that the model reads.
CONVERSATIONS = {
    "plain": (QUESTION, said("assistant", "2"), QUESTION, "2"),
    "roles": ([said("developer", "Go."), said("human", "1 +\n1?")], said("gpt", "2"), SYSTEM, "2"),
    "parts": (
        [said("user", [{"type": "text", "text": "1 +"}, {"type": "text", "text": "1?"}])],
        said("assistant", [{"type": "text", "text": "2"}]),
        QUESTION,
        "2",
    ),
    "reasoning": (
        QUESTION,
        said("assistant", "2", reasoning_content="Add."),
        QUESTION,
        "<think>\nAdd.\n</think>\n\n2",
    ),
    "tool call": (QUESTION, said("assistant", None, tool_calls=[CALL]), QUESTION, CALLED),
    "earlier tool call": (
        [*QUESTION, said("assistant", None, tool_calls=[CALL]), said("tool", "2"), *QUESTION],
        said("assistant", "2"),
        [*QUESTION, said("assistant", CALLED), said("tool", "2"), *QUESTION],
        "2",
    ),
    "templated": ([said("user", TEMPLATED)], said("assistant", "2<|end|>\n"), SYSTEM, "2"),
    "another template": ([said("user", CHATML)], said("assistant", "2<|im_end|>"), QUESTION, "2"),
    "padded": (QUESTION, said("assistant", "2<|end|><pad><pad>"), QUESTION, "2"),
}


@pytest.fixture(scope="module")
def model(reward_model):
    return ServedModel(rocjax.load_verifier(reward_model.folder), None, None)


@pytest.fixture(scope="module")
def export(model, tmp_path_factory):
    write_model(model._verifier.model, 0, folder := tmp_path_factory.mktemp("export"))
    return folder


@pytest.mark.parametrize("name", CONVERSATIONS)
def test_every_way_in_gives_the_same_tokens(
    name, reward_model, model, export, serving, send, server, tmp_path
):
    prompt, reply, bare_prompt, response = CONVERSATIONS[name]
    text, reader = reward_model.text(bare_prompt, response), model._verifier.model.blueprint.reader
    expected, found, served = reward_model.tokenizer.encode(text, add_special_tokens=False), {}, []

    def tokens(pool, reader=reader):
        return reader(pool)[0].ids.tolist()

    row = {"prompt": prompt, "chosen": [reply], "rejected": [said("assistant", "3")]}
    (tmp_path / "pairs.jsonl").write_text(json.dumps(row))
    (pool,) = rocjax.load_pools(tmp_path / "pairs.jsonl")
    found["file"] = tokens(pool)
    found["datasets"] = tokens(rocjax.load_pools(datasets.Dataset.from_list([row]))[0])
    given = rocjax.Pool("q", prompt, responses=pool.responses[:1])
    found["Python"] = tokens(given)
    found["export"] = tokens(given, rocjax.load_verifier(export).model.blueprint.reader)
    # In transformers, an export's template renames roles, and takes the rest as bare text.
    chat = [*(prompt if name == "roles" else bare_prompt), said("assistant", response)]
    exported = transformers.AutoTokenizer.from_pretrained(export)
    found["transformers"] = exported.apply_chat_template(chat, return_dict=False)

    def score(pools):
        served.extend(map(tokens, pools))
        return model.score(pools)

    requests = {
        "/score_pool": {"prompt": prompt, "responses": given.responses},
        "/classify": {"messages": [*prompt, reply]},
        "/pooling": {"input": text.removeprefix("<s>")},
        "/get_reward": {"query": [f"{text}<pad>"], "prompts": [text[: text.rindex(response)]]},
    }
    with serving(model, score=score) as (url, _):
        for path, body in requests.items():
            assert send(url, path, body)[0] == 200
            found[path] = served.pop()

    server.limit = 1000
    ServedVerifier(server.url).score_pools([given])
    ServedVerifier(server.url, tokenizer=str(export)).score_pools([given])
    messages, (found["served model, given tokens"],) = server.bodies[0], server.bodies[1]["input"]
    found["served model"] = reward_model.tokenizer.apply_chat_template(
        messages["messages"], return_dict=False
    )
    assert found == dict.fromkeys(found, expected)
