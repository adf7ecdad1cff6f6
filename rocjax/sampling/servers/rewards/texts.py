"""What a served model must be given, so that it reads what it would read on this machine."""

import dataclasses
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from rocjax.pools.pool import Pool, prompt_text
from rocjax.pools.reading.messages import template_role
from rocjax.support.errors import InputError
from rocjax.support.files import read_json
from rocjax.support.urls import local_path
from rocjax.verifiers.transformer.text.markup import Markup, as_chat, conversation
from rocjax.verifiers.transformer.text.template import render, with_reply

if TYPE_CHECKING:
    from rocjax.verifiers.transformer.text.reader import Reader, Tokens

_FILES = ["config.json", "tokenizer*", "vocab.*", "merges.txt", "*_tokens*.json", "*.jinja"]
_NO_LIMIT = 2**31 - 1


class _Decoder(NamedTuple):
    """All that a `Reader` asks of an architecture. The server's may be one that rocjax lacks."""

    vocabulary: int = _NO_LIMIT
    causal: bool = True
    token_types: int = 0


def load_reader(source: str, form: str | None, max_length: int | None) -> "Reader":
    """Read as `rocjax score SOURCE` would, with nothing of the model but its tokenizer."""
    import huggingface_hub  # these are slow to import

    from rocjax.verifiers.transformer import readers
    from rocjax.verifiers.transformer.options import PUBLISHED
    from rocjax.verifiers.transformer.pretrained.source import (
        CONFIG_FILE,
        hub_errors,
        load_tokenizer,
    )
    from rocjax.verifiers.transformer.text.reader import TEXT_VERSION, Reader

    folder = local_path(source, "a tokenizer's folder").expanduser()
    if not folder.is_dir():
        if folder.is_absolute() or source.startswith("."):
            raise InputError(f"{source}: there is no such folder on this machine.")
        with hub_errors(source):
            folder = Path(huggingface_hub.snapshot_download(source, allow_patterns=_FILES))
    tokenizer = load_tokenizer(folder, source)
    config = read_json(folder / CONFIG_FILE) if (folder / CONFIG_FILE).is_file() else {}
    options = dataclasses.replace(PUBLISHED, text_form=form or "auto")
    form = readers.text_form(options, config, tokenizer, source)
    limit = max_length or _NO_LIMIT
    if version := readers.exported_version(config, folder, source):
        limit = min(limit, tokenizer.model_max_length)  # as many tokens as its run read
    # Servers read a text's last token, where transformers reads the last that is not this one.
    pad, decoder = config.get("pad_token_id"), cast(Any, _Decoder())
    reader = Reader(tokenizer, decoder, limit, pad, form, version=version or TEXT_VERSION)
    readers.rewrite_template(reader, training=False)
    return reader


def describe(reader: "Reader") -> dict[str, Any]:
    """Return all that decides a text's tokens."""
    tokenizer = reader.copy_tokenizer()
    content = f"{tokenizer.backend_tokenizer.to_str()}{tokenizer.chat_template}"
    digest = hashlib.sha256(content.encode()).hexdigest()[:32]
    text = {"text_form": reader.form, "text_version": reader.version, "pad": reader.pad}
    return {"tokenizer": digest, "max_length": reader.max_length, **text}


def needs_tokens(reader: "Reader") -> bool:
    """Whether a server that is sent messages would read other tokens, or lose some unnoticed."""
    (item,) = dataclasses.replace(reader, pad=None)(Pool("", "?", responses=["<think>1</think>2"]))
    is_cut = reader.max_length < _NO_LIMIT
    return item.ids[-1] == reader.pad or item.dropped or is_cut or not reader.chat


def messages(pool: Pool, markup: Markup) -> list[dict[str, str]]:
    """Return the conversation of a pool with one response."""
    prompt, (response,) = conversation(pool, pool.need("responses"), markup)
    turns = with_reply(as_chat(prompt), response)
    return [{**turn, "role": template_role(turn["role"])} for turn in turns]


def openrlhf_texts(reader: "Reader", pool: Pool, items: Sequence["Tokens"]) -> list[str]:
    """Write texts as OpenRLHF's reward data set does. Its server adds no special tokens."""
    tokenizer, texts = reader.tokenizer, []
    prompt, responses = reader.conversation(pool, pool.need("responses"))
    for response, item in zip(responses, items, strict=True):
        if item.cut:
            text = tokenizer.decode(item.ids.tolist(), clean_up_tokenization_spaces=False)
        elif reader.chat:
            (text,) = render(tokenizer, [with_reply(as_chat(prompt), response)])
        else:
            text = prompt_text(prompt) + response
        if reader.form != "grpo" and (end := tokenizer.eos_token):
            text = text if reader.form == "trl" else text.rstrip("\n")
            if not text.endswith(end):
                text += end if reader.form == "trl" else f" {end}"
        texts.append(text)
    return texts
