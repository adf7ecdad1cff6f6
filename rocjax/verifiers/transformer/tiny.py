"""`tiny`: a small Llama with a vocabulary fitted to the training pools, and no download."""

from collections.abc import Sequence
from typing import Any

from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers

from rocjax.pools.pool import Pool
from rocjax.verifiers.transformer.options import TINY_HEAD_WIDTH, TransformerOptions
from rocjax.verifiers.transformer.pretrained.source import import_transformers
from rocjax.verifiers.transformer.text.markup import encodable

_VOCABULARY = 2048
_FIT_POOLS, _FIT_RESPONSES = 2000, 8
_PAD, _END = "<|pad|>", "<|end|>"


def tiny_tokenizer(pools: Sequence[Pool]) -> Any:
    """Fit byte-level BPE, which can spell any text. Digits stay single, to show arithmetic."""
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Digits(individual_digits=True),
            pre_tokenizers.ByteLevel(add_prefix_space=False),
        ]
    )
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=_VOCABULARY,
        min_frequency=2,
        special_tokens=[_PAD, _END],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    texts = (
        encodable(text)
        for pool in pools[:: 1 + len(pools) // _FIT_POOLS]
        for text in [pool.prompt_text, *pool.need("responses")[:_FIT_RESPONSES]]
    )
    tokenizer.train_from_iterator(texts, trainer)
    # Every score is read at the same token.
    tokenizer.post_processor = processors.TemplateProcessing(
        single=f"$A {_END}", special_tokens=[(_END, tokenizer.token_to_id(_END))]
    )
    return import_transformers().PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, pad_token=_PAD, eos_token=_END
    )


def tiny_config(tokenizer: Any, options: TransformerOptions) -> dict[str, Any]:
    """Return the `config.json` of the tiny model."""
    return {
        "model_type": "llama",
        "vocab_size": len(tokenizer),
        "hidden_size": options.tiny_width,
        "intermediate_size": 3 * options.tiny_width,
        "num_hidden_layers": options.tiny_layers,
        "num_attention_heads": options.tiny_width // TINY_HEAD_WIDTH,
        "max_position_embeddings": options.max_length,
        "rope_theta": 10000.0,
        "rms_norm_eps": 1e-6,
        "tie_word_embeddings": True,
        "bos_token_id": None,
        "eos_token_id": tokenizer.eos_token_id,
        "pad_token_id": tokenizer.pad_token_id,
    }
