"""A tiny chat reward model with PyTorch as its reference, an `ngram` run, and servers for them."""

import contextlib
import json
import math
import socket
import threading
import types
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import uvicorn

import rocjax
from rocjax.sampling.servers import retries
from rocjax.serving.app import Service

TEMPLATE = (
    "{{ bos_token }}{% if messages[0].role != 'system' %}<|start|>system\nHelp.<|end|>\n{% endif %}"
    "{% for m in messages %}<|start|>{{ m.role }}\n{{ m.content }}<|end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|start|>assistant\n{% endif %}"
)


@pytest.fixture(autouse=True)
def no_key_and_no_waits(monkeypatch):
    monkeypatch.delenv("ROCJAX_API_KEY", raising=False)
    monkeypatch.setattr(retries, "time", types.SimpleNamespace(sleep=lambda seconds: None))


@pytest.fixture(scope="session")
def reward_model(tmp_path_factory):
    """Its tokenizer adds BOS, and so does its template, which shows a text that gets two."""
    import torch
    import transformers
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

    special = ["<s>", "<pad>", "<|end|>", "<|start|>"]
    pieces = [*special, *sorted(pre_tokenizers.ByteLevel.alphabet())]
    backend = Tokenizer(models.BPE({piece: i for i, piece in enumerate(pieces)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    backend.add_special_tokens(special)
    backend.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    tokens = {"bos_token": "<s>", "pad_token": "<pad>", "eos_token": "<|end|>"}
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=backend, chat_template=TEMPLATE, **tokens
    )
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2}
    sizes |= {"num_attention_heads": 4, "max_position_embeddings": 1024, "vocab_size": len(pieces)}
    config = transformers.LlamaConfig(**sizes, num_labels=1, pad_token_id=1, initializer_range=0.2)
    torch.manual_seed(0)
    network = transformers.LlamaForSequenceClassification(config).eval()
    folder = tmp_path_factory.mktemp("models") / "reward"
    network.save_pretrained(folder)
    tokenizer.save_pretrained(folder)

    def logit(ids):
        with torch.no_grad():
            return network(torch.tensor([ids])).logits.item()

    def text(prompt, response):
        turns = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
        chat = [*turns, {"role": "assistant", "content": response}]
        return tokenizer.apply_chat_template(chat, tokenize=False)

    def of_text(text):
        return logit(tokenizer.encode(text, add_special_tokens=False))

    return types.SimpleNamespace(
        folder=str(folder), tokenizer=tokenizer, logit=logit, text=text, of_text=of_text
    )


@pytest.fixture(scope="session")
def ngram_run(sums, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "sums"
    config = rocjax.Config(model="ngram", objective="bce,bon:4", steps=8, keep_shared_queries=True)
    # Validated on its own pools, it is sure to leave its starting weights, which score 0.
    assert rocjax.train(sums[:20], folder, config, val=sums[:20]).summary["step"] > 0
    return folder


def send(url, path, body=None, headers=()):
    connection = HTTPConnection(url.removeprefix("http://"), timeout=120)
    try:
        content = body if body is None or isinstance(body, bytes) else json.dumps(body)
        connection.request("GET" if body is None else "POST", path, content, dict(headers))
        reply = connection.getresponse()
        return reply.status, json.loads(reply.read())
    finally:
        connection.close()


@pytest.fixture(scope="session", name="send")
def send_fixture():
    """Make a request without rocjax's client, and return its status and its JSON."""
    return send


@pytest.fixture(scope="session")
def serving():
    """Serve a model in threads of this process, and yield the address and the service."""

    @contextlib.contextmanager
    def start(model, *, score=None, key="", max_queue=64, max_bytes=2**20):
        service = Service(key, max_queue, max_bytes)
        service.model.set_result(model)
        web = uvicorn.Server(uvicorn.Config(service.app(), log_config=None, lifespan="off"))
        with socket.create_server(("127.0.0.1", 0)) as listener:
            threads = [
                threading.Thread(target=web.run, args=([listener],), daemon=True),
                threading.Thread(
                    target=service.batcher.run, args=(score or model.score,), daemon=True
                ),
            ]
            for thread in threads:
                thread.start()
            try:
                yield f"http://127.0.0.1:{listener.getsockname()[1]}", service
            finally:
                web.should_exit = True
                threads[0].join(30)
                service.batcher.close()

    return start


class Handler(BaseHTTPRequestHandler):
    """Follows vLLM 0.35, SGLang 1.0.1 and OpenRLHF at 3c3be62."""

    def do_GET(self):
        kind, folder = self.server.kind, self.server.folder
        card = {
            "id": "org/rm",
            "owned_by": kind,
            "root": folder,
            "max_model_len": self.server.limit,
        }
        replies = {"/v1/models": (200, {"data": [card]})}
        if kind == "sglang":
            info = {"model_path": folder, "tokenizer_path": folder, "is_generation": False}
            replies["/model_info"] = 200, info
        if kind == "openrlhf":
            replies = {"/get_reward": (405, {"detail": "Method Not Allowed"})}
        self.answer(*replies.get(self.path, (404, {"detail": "Not Found"})))

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.bodies.append(body)
        status, reply = getattr(self, self.server.kind)(body, self.server.model)
        self.answer(*(self.server.fault(reply) or (status, reply)))

    def vllm(self, body, model):
        texts = body.get("input") or [
            model.tokenizer.apply_chat_template(body["messages"], return_dict=False)
        ]
        if max(map(len, texts)) > self.server.limit:
            return 400, {"error": {"message": "This exceeds the maximum context length"}}
        values = [model.logit(ids) for ids in texts]
        if body.get("use_activation") is not False:
            values = [1 / (1 + math.exp(-value)) for value in values]
        if self.path == "/pooling":  # as for a model that scores each token
            return 200, {"data": [{"index": i, "data": [[9], [v]]} for i, v in enumerate(values)]}
        return 200, {"data": [{"index": i, "probs": [v]} for i, v in enumerate(values)]}

    def sglang(self, body, model):
        texts = body.get("input_ids") or model.tokenizer(body["text"])["input_ids"]
        return 200, [
            {"embedding": [model.logit(ids)], "meta_info": {"id": rid, "prompt_tokens": len(ids)}}
            for ids, rid in zip(texts, body["rid"], strict=True)
        ]

    def openrlhf(self, body, model):
        texts = model.tokenizer(body["query"], add_special_tokens=False)["input_ids"]
        return 200, {"rewards": [model.logit(ids[: self.server.limit]) for ids in texts]}

    def answer(self, status, reply):
        self.server.keys.add(self.headers["Authorization"])
        data = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *args):
        pass


@pytest.fixture
def server(reward_model):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as own:
        own.socket.listen(64)
        own.url, own.model, own.kind = f"http://127.0.0.1:{own.server_port}", reward_model, "vllm"
        own.folder, own.limit = reward_model.folder, 200
        own.bodies, own.keys, own.fault = [], set(), lambda reply: None
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield own
        own.shutdown()
