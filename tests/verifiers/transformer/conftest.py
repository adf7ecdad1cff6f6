"""Tiny random checkpoints that transformers writes, and PyTorch as the reference."""

import functools
import shutil

import numpy as np
import pytest
import torch
import transformers
from tokenizers import AddedToken, Tokenizer, models, pre_tokenizers, processors

from rocjax.pools.pool import Pool
from rocjax.support.devices.mesh import Devices
from rocjax.verifiers.execution.encoding import Encoded
from rocjax.verifiers.execution.network import Network, weights_of
from rocjax.verifiers.transformer.pretrained.families import FAMILIES

WORDS = "what is the answer so we add one two three and get user assistant system : + = . ?"
SPECIAL = ["<s>", "<pad>", "</s>", "<unk>"]
TEMPLATE = "{{ bos_token }}{% for m in messages %}{{ m.role }} : {{ m.content }} </s>{% endfor %}"

SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
ROTARY = {"intermediate_size": 48, "num_key_value_heads": 2}
LLAMA3 = {
    "rope_type": "llama3",
    "rope_theta": 500.0,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}
# Every window is shorter than most texts, and than the prompts that they share.
WINDOW = {"sliding_window": 5}
GEMMA = ROTARY | WINDOW | {"head_dim": 16, "query_pre_attn_scalar": 6}
CONFIGS = {
    "bert": {"intermediate_size": 48},
    "roberta": {"intermediate_size": 48, "type_vocab_size": 1},
    "xlm-roberta": {"intermediate_size": 48, "type_vocab_size": 1},
    "distilbert": {"hidden_dim": 48},
    "modernbert": {
        "intermediate_size": 48,
        "num_hidden_layers": 3,
        "global_attn_every_n_layers": 2,
        "local_attention": 8,
        "global_rope_theta": 900.0,
        "local_rope_theta": 20.0,
        "cls_token_id": 0,
        "sep_token_id": 2,
    },
    "gpt2": {},
    "llama": ROTARY | {"rope_parameters": LLAMA3, "attention_bias": True, "mlp_bias": True},
    "qwen2": ROTARY,
    "qwen3": ROTARY | {"head_dim": 16},
    "mistral": ROTARY | WINDOW | {"head_dim": 16},
    "gemma2": GEMMA | {"attn_logit_softcapping": 2.0},
    "gemma3_text": {
        **GEMMA,
        "num_hidden_layers": 3,
        "sliding_window_pattern": 2,
        "rope_theta": 900.0,
        "rope_local_base_freq": 20.0,
        "rope_scaling": {"rope_type": "linear", "factor": 8.0},
    },
}
DECODERS = {
    "gpt2": {},
    "llama": {"chat": True, "pad": "</s>", "tie_word_embeddings": False},
    "qwen3": {"tie_word_embeddings": True},
    "gemma2": {"chat": True, "final_logit_softcapping": 1.5},
}


def make_tokenizer(family, pad, template):
    """A tokenizer that adds BOS. Qwen2's is rebuilt as byte-level BPE on loading, so it is that."""
    if family == "qwen2":
        pieces = [*SPECIAL, *sorted(pre_tokenizers.ByteLevel.alphabet())]
        backend = Tokenizer(models.BPE({piece: i for i, piece in enumerate(pieces)}, []))
    else:
        pieces = [*SPECIAL, *WORDS.split(), *"0123456789"]
        backend = Tokenizer(models.WordLevel({p: i for i, p in enumerate(pieces)}, "<unk>"))
        backend.pre_tokenizer = pre_tokenizers.Whitespace()
    backend.post_processor = processors.TemplateProcessing(
        single="<s> $A", pair="<s> $A </s> $B:1 </s>:1", special_tokens=[("<s>", 0), ("</s>", 2)]
    )
    types = ["token_type_ids"] if family == "bert" else []
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=backend,
        bos_token="<s>",
        eos_token="</s>",
        unk_token="<unk>",
        pad_token=pad,
        chat_template=template,
        model_input_names=["input_ids", *types, "attention_mask"],
    )


@pytest.fixture(scope="session")
def checkpoint(tmp_path_factory):
    """Return the folder of a tiny model. Every weight is random, norms and biases too."""

    @functools.cache
    def make(family, kind="ForSequenceClassification", pad="<pad>", chat=False, **changes):
        folder = tmp_path_factory.mktemp(family)
        tokenizer = make_tokenizer(family, pad, TEMPLATE if chat else None)
        dtype, shard = changes.pop("dtype", torch.float32), changes.pop("shard", "1GB")
        ids = {"pad_token_id": tokenizer.pad_token_id, "bos_token_id": 0, "eos_token_id": 2}
        sizes = {"vocab_size": len(tokenizer), "max_position_embeddings": 300, "num_labels": 1}
        config = transformers.AutoConfig.for_model(
            family, **SIZES | CONFIGS[family] | ids | sizes | changes
        )
        torch.manual_seed(0)
        model = getattr(transformers, f"AutoModel{kind}").from_config(config)
        for name, weight in model.named_parameters():
            is_scale = weight.ndim == 1 and name.endswith("weight") and "gemma" not in family
            torch.nn.init.normal_(weight, float(is_scale), 0.2)
        model.to(dtype).save_pretrained(folder, max_shard_size=shard)
        tokenizer.save_pretrained(folder)
        return str(folder)

    return make


@pytest.fixture(scope="session")
def decoder(checkpoint, tmp_path_factory):
    """A tiny language model whose vocabulary has Yes and No."""

    def make(family):
        folder = tmp_path_factory.mktemp("decoder") / family
        shutil.copytree(
            checkpoint(family, "ForCausalLM", vocab_size=40, **DECODERS[family]), folder
        )
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
        tokenizer.add_tokens([AddedToken("Yes"), AddedToken("No")])
        tokenizer.save_pretrained(folder)
        return str(folder)

    return make


@pytest.fixture(scope="session")
def pools():
    """Texts of many lengths: some begin alike, one begins another, and some hold EOS or padding."""
    generator = np.random.default_rng(0)

    def words(count):
        return " ".join(generator.choice([*WORDS.split(), *"0123456789"], count))

    odd = ["so we add", "so we add one", "so we get </s> 3", "so <pad> 2", "<pad> 1", ""]
    return [
        Pool(id="a", prompt="what is </s> 1 + 2 ?", responses=odd, labels=[1, 0, 1, 0, 0, 0]),
        Pool(
            id="b",
            prompt=words(12),
            responses=[words(n) for n in (1, 5, 9, 20, 33, 14)],
            labels=[0, 1, 0, 1, 1, 0],
        ),
    ]


@pytest.fixture(scope="session")
def scores():
    """Score pools with a verifier, as `[responses, heads]`."""

    def score(verifier, pools):
        network = Network.of(verifier, verifier.head.heads, Devices.local())
        weights = network.devices.place_parameters(weights_of(verifier))
        items = [verifier.encode(pool) for pool in pools]
        encoded = [Encoded(p, own, np.arange(len(p))) for p, own in zip(pools, items, strict=True)]
        return np.concatenate(network.score(weights, encoded)).astype(np.float32)

    return score


@pytest.fixture(scope="session")
def torch_scores():
    """Score each response alone with transformers, as `[responses, labels]`."""

    def score(model, pools, network=None, **settings):
        tokenizer = transformers.AutoTokenizer.from_pretrained(model)
        # Only eager attention applies Gemma 2's soft cap.
        network = network or transformers.AutoModelForSequenceClassification.from_pretrained(
            model, dtype=torch.float32, attn_implementation="eager"
        )
        settings |= {"return_tensors": "pt"}

        def one(prompt, response):
            if not FAMILIES[network.config.model_type].causal:
                batch = tokenizer([prompt], [response], **settings)
            elif tokenizer.chat_template:
                turns = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
                chat = [*turns, {"role": "assistant", "content": response}]
                batch = tokenizer.apply_chat_template(chat, return_dict=True, **settings)
            else:
                batch = tokenizer(prompt + "\n" + response, **settings)
            return network(**batch).logits[0].detach().numpy()

        return np.array([one(pool.prompt, r) for pool in pools for r in pool.responses])

    return score
