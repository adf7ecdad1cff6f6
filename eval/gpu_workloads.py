"""The models and texts of `bench_gpu.py`. Only their shapes decide speed, so both are random."""

import dataclasses
import functools
import json
import string
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import ml_dtypes
import numpy as np
import tokenizers
from safetensors.numpy import save_file

import rocjax

POOLS = 8  # in a training step
_WORDS = 4000
_END = "<|endoftext|>"


class Shape(NamedTuple):
    family: str
    layers: int
    width: int
    mlp_width: int
    heads: int
    key_heads: int
    head_width: int
    vocabulary: int

    @property
    def matrices(self) -> dict[str, tuple[int, int]]:
        queries, keys = self.heads * self.head_width, self.key_heads * self.head_width
        inputs = {"q": queries, "k": keys, "v": keys}
        return {f"self_attn.{name}_proj": (size, self.width) for name, size in inputs.items()} | {
            "self_attn.o_proj": (self.width, queries),
            "mlp.gate_proj": (self.mlp_width, self.width),
            "mlp.up_proj": (self.mlp_width, self.width),
            "mlp.down_proj": (self.width, self.mlp_width),
        }


SHAPES = {
    "135m": Shape("llama", 30, 576, 1536, 9, 3, 64, 49_152),  # SmolLM2-135M
    "0.6b": Shape("qwen3", 28, 1024, 3072, 16, 8, 128, 151_936),  # Qwen3-0.6B
    "1.7b": Shape("qwen3", 28, 2048, 6144, 16, 8, 128, 151_936),  # Qwen3-1.7B
    "toy": Shape("qwen3", 2, 32, 64, 2, 1, 16, 16_384),
}


class Texts(NamedTuple):
    """A pool's responses, and the medians and logarithmic spreads of its lengths in tokens.

    `shared` is the mean number of tokens with which a response begins as an earlier one does.
    """

    responses: int
    prompt: tuple[int, float]
    response: tuple[int, float]
    shared: int


# `short` follows samples on GSM8K, whose tree has 0.62 of their tokens.
TEXTS = {
    "short": Texts(32, (56, 0.35), (116, 0.35), 14),
    "long": Texts(8, (56, 0.35), (1275, 0.13), 10),
    "prompt": Texts(32, (1380, 0.04), (116, 0.35), 14),
}


class Case(NamedTuple):
    model: str
    task: str
    texts: str

    @classmethod
    def parse(cls, name: str, *, toy: bool = False) -> Self:
        model, task, texts = [*name.split("/"), "", ""][:3]
        known = [SHAPES, ("train", "lora", "likelihood", "score", "serve"), TEXTS]
        for part, choices in zip((model, task, texts), known, strict=True):
            if part not in choices:
                raise SystemExit(f"In the case {name}, {part!r} is none of {', '.join(choices)}.")
        return cls("toy" if toy else model, task, texts)

    @property
    def trains(self) -> bool:
        return self.task not in ("score", "serve")

    @property
    def operations_for_a_token(self) -> int:
        """Those of the weights' products. Attention and what is computed twice are left out."""
        shape = SHAPES[self.model]
        weights = shape.layers * sum(rows * columns for rows, columns in shape.matrices.values())
        weights += shape.vocabulary * shape.width * (self.task == "likelihood")
        return weights * (4 if self.task == "lora" else 6 if self.trains else 2)


@dataclasses.dataclass
class Timing:
    """One side's result for one case.

    Attributes:
        rate: The tokens of whole texts in a second.
        needed_rate: The same for the tokens that this side must compute: for rocjax, the tree's.
        size: The size of its micro-batches.
        peak_gb: The most memory that its process has had in use.
        first_step: The seconds from that process's start to the end of this case's first step.
        waste: The computed tokens for each that is needed.
    """

    rate: float
    needed_rate: float
    size: str
    peak_gb: float | None
    first_step: float | None = None
    waste: float | None = None


@functools.cache
def _words() -> list[str]:
    generator, letters = np.random.default_rng(0), list(string.ascii_lowercase)
    words = (" " + "".join(generator.choice(letters, n)) for n in generator.integers(2, 5, _WORDS))
    return list(dict.fromkeys(words))


@dataclasses.dataclass(frozen=True)
class Work:
    """A folder of models, and the amount of work that is timed."""

    folder: Path
    toy: bool = False

    @property
    def steps(self) -> int:
        return 1 if self.toy else 5

    @property
    def scored(self) -> int:
        """The pools that are scored."""
        return POOLS if self.toy else 128

    def model(self, case: Case) -> Path:
        """A reward model, or for the likelihood a language model with the same backbone."""
        return self.folder / (f"{case.model}-lm" if case.task == "likelihood" else case.model)

    def write(self, cases: Iterable[Case]) -> None:
        # Each word becomes one token of an ordinary byte-level BPE.
        trained = tokenizers.ByteLevelBPETokenizer()
        trained.train_from_iterator(_words(), 16_384, 1, show_progress=False, special_tokens=[_END])
        trained.save(str(self.folder / "tokenizer.json"))
        for folder, case in {self.model(case): case for case in cases}.items():
            folder.mkdir()
            trained.save(str(folder / "tokenizer.json"))
            _write_model(folder, SHAPES[case.model], head=case.task != "likelihood")

    def pools(self, case: Case, count: int) -> list[rocjax.Pool]:
        generator, texts, words = np.random.default_rng(1), TEXTS[case.texts], np.array(_words())

        def text(median: int, spread: float) -> list[str]:
            length = median * generator.lognormal(0, spread) / (20 if self.toy else 1)
            return generator.choice(words, 1 + int(length)).tolist()

        def pool(number: int) -> rocjax.Pool:
            responses = [text(*texts.response)]
            for _ in range(texts.responses - 1):
                earlier, fresh = (
                    responses[generator.integers(len(responses))],
                    text(*texts.response),
                )
                shared = min(int(generator.exponential(texts.shared)), len(fresh) - 1)
                responses.append(earlier[:shared] + fresh[shared:])
            prompt, labels = "".join(text(*texts.prompt)), np.arange(texts.responses) % 2
            return rocjax.Pool(
                str(number), prompt, responses=list(map("".join, responses)), labels=labels
            )

        return list(map(pool, range(count)))

    def tokens(self, pools: Sequence[rocjax.Pool]) -> list[list[int]]:
        """Each text as all sides read it: the prompt, the response and the end token."""
        tokenizer = tokenizers.Tokenizer.from_file(str(self.folder / "tokenizer.json"))
        texts = [f"{pool.prompt}{text}{_END}" for pool in pools for text in pool.need("responses")]
        return [encoding.ids for encoding in tokenizer.encode_batch_fast(texts)]

    def count_tokens(self, pools: Sequence[rocjax.Pool]) -> tuple[int, int]:
        """Those of the whole texts, and of their tree."""
        from rocjax.verifiers.transformer.arranging import tree_of

        texts = [np.array(ids, np.int32) for ids in self.tokens(pools)]
        return sum(map(len, texts)), tree_of(texts).size


def _write_model(folder: Path, shape: Shape, *, head: bool) -> None:
    kind = "SequenceClassification" if head else "CausalLM"
    config = {
        "architectures": [f"{shape.family.capitalize()}For{kind}"],
        "model_type": shape.family,
        "num_hidden_layers": shape.layers,
        "hidden_size": shape.width,
        "intermediate_size": shape.mlp_width,
        "num_attention_heads": shape.heads,
        "num_key_value_heads": shape.key_heads,
        "head_dim": shape.head_width,
        "vocab_size": shape.vocabulary,
        "max_position_embeddings": 32_768,
        "tie_word_embeddings": True,
        "eos_token_id": 0,
        "pad_token_id": 1,
        "id2label": {"0": "LABEL_0"},
    }
    special = {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": _END, "pad_token": "!"}
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "tokenizer_config.json").write_text(json.dumps(special))
    sizes = {"model.embed_tokens": (shape.vocabulary, shape.width), "model.norm": (shape.width,)}
    norms = dict.fromkeys(("input_layernorm", "post_attention_layernorm"), (shape.width,))
    if shape.family == "qwen3":
        norms |= dict.fromkeys(("self_attn.q_norm", "self_attn.k_norm"), (shape.head_width,))
    for layer in range(shape.layers):
        sizes |= {f"model.layers.{layer}.{n}": size for n, size in (shape.matrices | norms).items()}
    sizes |= {"score": (1, shape.width)} if head else {}
    # Drawing billions of numbers would take minutes, so the matrices repeat a prime number of them.
    generator = np.random.default_rng(0)
    noise = generator.normal(0, 0.02, 1_000_003).astype(ml_dtypes.bfloat16)
    tensors = {
        f"{name}.weight": np.resize(np.roll(noise, generator.integers(len(noise))), size)
        if len(size) == 2
        else np.ones(size, noise.dtype)
        for name, size in sizes.items()
    }
    save_file(tensors, folder / "model.safetensors", metadata={"format": "pt"})
