"""Finds a model's files, in a folder or on the Hub, and reads its config and tokenizer."""

import functools
import logging
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import huggingface_hub
from huggingface_hub import errors
from huggingface_hub.utils import tqdm
from tokenizers import Tokenizer

from rocjax.support.errors import InputError
from rocjax.support.files import read_json
from rocjax.support.urls import local_path
from rocjax.verifiers.transformer.pretrained.model_config import check_supported

log = logging.getLogger(__name__)

CONFIG_FILE = "config.json"
SINGLE_FILE = "model.safetensors"
INDEX_FILE = "model.safetensors.index.json"
ADAPTER_CONFIG = "adapter_config.json"
ADAPTER_FILE = "adapter_model.safetensors"
VALUE_HEAD_FILE = "value_head.safetensors"
TEXT_FORM_KEY = "rocjax_text_form"
"""Where an export's config records the text that it reads."""
TEXT_VERSION_KEY = "rocjax_text_version"
"""Where it records how its run treats roles and long texts."""
READOUT_KEY = "rocjax_readout"
"""Where the config of an exported language model records how it scores."""
STEPS_KEY = "rocjax_steps"
"""Where the config of an exported token classifier records how it treats steps."""
CARD_FILE = "README.md"
CARD_TAG = "rocjax"
"""The tag in its model card by which an export is known."""

_TOKENIZER_FILE = "tokenizer.json"
_VOCABULARIES = (_TOKENIZER_FILE, "vocab.txt", "vocab.json", "tokenizer.model")
_LARGE_DOWNLOADS = [SINGLE_FILE, INDEX_FILE, "model-*.safetensors"]
_DOWNLOADS = [
    CONFIG_FILE,
    CARD_FILE,
    ADAPTER_CONFIG,
    ADAPTER_FILE,
    VALUE_HEAD_FILE,
    *_VOCABULARIES,
    "merges.txt",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "chat_template.jinja",
]
_WEIGHTS = re.compile(r"([^./][^/]*)\.(safetensors|bin|pt|pth|ckpt|npz)")
# The whole model once more in another format, and a trainer's state.
_NOT_NEEDED = re.compile(
    r"((pytorch|openvino|tf|flax)_)?model(_fsdp|_qint8.*|\.(fp16|bf16|fp32))?(-\d+-of-\d+)?|"
    r"consolidated.*|ggml.*|tokenizer|"
    r"training_args|(optimizer|scheduler|scaler|sampler|rng_state)([-_.]?\d+)*"
)
# Texts on which a loaded tokenizer is compared with its file.
_SPACINGS = [f"the{space}answer" for space in ("", " ", "  ", "\n", "\t")]
_PROBES = [*_SPACINGS, "So it's 12345.67, isn't it?\n\n    x_1 = \\frac{a}{2}; café 答案 ≤ π"]


class _LateBar(tqdm):
    """A progress bar that stays hidden when all is cached."""

    def __init__(self, *args: Any, **settings: Any) -> None:
        super().__init__(*args, **settings | {"delay": 2})


def import_transformers() -> ModuleType:
    """Import transformers, which is slow, without its notice that PyTorch is absent."""
    os.environ.setdefault("TRANSFORMERS_NO_ADVISORY_WARNINGS", "1")
    import transformers

    return transformers


def locate(model: str, revision: str | None, *, weights: bool = True) -> tuple[Path, str | None]:
    """Return the folder of a model, downloaded if need be, and its commit if it is from the Hub."""
    folder = local_path(model, "a model's folder").expanduser()
    if folder.is_dir():
        if not any((folder / name).is_file() for name in (CONFIG_FILE, ADAPTER_CONFIG)):
            raise InputError(f"{model}: there is no {CONFIG_FILE}, so this is not a model folder.")
        return folder, None
    if folder.exists() or not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", model):
        raise InputError(f"{model}: no such model folder, and this is no Hub name (owner/model).")
    with hub_errors(model):
        # The config comes first, so that an unsupported model is refused before its download.
        config = _download_config(model, revision)
        commit = config.parent.name
        names = _hub_files(model, commit)
        adapter = [ADAPTER_FILE] if ADAPTER_CONFIG in names else []
        refuse_unread(names, [*adapter, VALUE_HEAD_FILE], model)
        wanted = _DOWNLOADS + _LARGE_DOWNLOADS * weights
        try:
            huggingface_hub.snapshot_download(
                model, revision=commit, allow_patterns=wanted, tqdm_class=_LateBar
            )
        except errors.LocalEntryNotFoundError:
            # Offline, a copy that transformers cached may lack files that nobody needs.
            if weights and not any(config.parent.glob("*model*.safetensors")):
                raise
    return config.parent, commit


def _download_config(model: str, revision: str | None) -> Path:
    try:
        config = Path(huggingface_hub.hf_hub_download(model, CONFIG_FILE, revision=revision))
    except errors.EntryNotFoundError:
        return Path(huggingface_hub.hf_hub_download(model, ADAPTER_CONFIG, revision=revision))
    check_supported(read_json(config), model)
    return config


@functools.cache
def _hub_files(model: str, commit: str) -> list[str]:
    try:
        return huggingface_hub.list_repo_files(model, revision=commit)
    except Exception:  # Offline, the cache has all that there is.
        return []


def refuse_unread(names: Sequence[str], read: Sequence[str], origin: str) -> None:
    """Stop at a file of weights that may be a part of the model, but is not among those `read`."""
    stems = {Path(name).stem for name in read if name in names}
    for match in filter(None, map(_WEIGHTS.fullmatch, names)):
        if match[1] not in stems and not _NOT_NEEDED.fullmatch(match[1]):
            raise InputError(
                f"{origin}: nothing reads the weights in {match[0]}, so the scores could be those "
                f"of another model. rocjax reads {SINGLE_FILE} or its shards, {ADAPTER_FILE} with "
                f"its {ADAPTER_CONFIG}, and {VALUE_HEAD_FILE}, but no pickle. Convert the file, or "
                "give a folder without it if it is no part of the model."
            )


@contextmanager
def hub_errors(model: str) -> Iterator[None]:
    try:
        yield
    except errors.GatedRepoError as error:
        raise InputError(
            f"{model} is gated. Accept its terms on its Hub page, then run `hf auth login` or set "
            "HF_TOKEN."
        ) from error
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        raise InputError(
            f"{model}: no such folder, and no such model on the Hub. Check the name (built in: "
            "linear, mlp, ngram, tiny). For a private model, run `hf auth login` or set HF_TOKEN."
        ) from error
    except errors.RevisionNotFoundError as error:
        raise InputError(f"{model}: the Hub has no such revision of this model.") from error
    except errors.RemoteEntryNotFoundError as error:
        raise InputError(f"{model}: there is no {CONFIG_FILE} in this Hub repository.") from error
    except InputError:
        raise
    except Exception as error:  # Hub releases differ in their HTTP library, and so in its errors.
        raise InputError(
            f"{model}: no such folder, not in the cache, and the Hub cannot be reached "
            f"({type(error).__name__}: {str(error).partition(chr(10))[0]}). Check the name, the "
            "network and HF_HUB_OFFLINE, or give a folder that holds the model."
        ) from error


def has_export_card(folder: Path) -> bool:
    """Whether a folder has the model card of an export."""
    return has_card_tag(folder, CARD_TAG)


def has_card_tag(folder: Path, tag: str) -> bool:
    card = folder / CARD_FILE
    return card.is_file() and f"- {tag}" in card.read_text("utf-8", "replace").splitlines()


def complete_config(config: Any, origin: str) -> dict[str, Any]:
    """Check the contents of a `config.json`, and fill in the defaults that transformers uses."""
    check_supported(config, origin)
    try:
        return import_transformers().AutoConfig.for_model(**config).to_dict()
    except Exception as error:  # Each config class validates in its own way.
        raise InputError(f"{origin}: {CONFIG_FILE} is not valid ({error}).") from error


def has_tokenizer(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _VOCABULARIES)


def load_tokenizer(folder: Path, origin: str, *, exact: bool = False) -> Any:
    """Load a folder's tokenizer, running none of its code, and check it against its file.

    transformers rebuilds a tokenizer from the class that its config names, and a wrong name can
    lose all whitespace. Then `tokenizer.json` is used as it is. Other differences can be meant, as
    when the config asks for lower case, so they only get a warning.

    Args:
        folder: Holds the tokenizer's files.
        origin: The model's name, for messages.
        exact: Follow the file at any difference, since it is the tokenizer that a run trained with.
    """
    tokenizer = _from_pretrained("AutoTokenizer", folder, origin)
    if not (folder / _TOKENIZER_FILE).is_file():
        return tokenizer
    try:
        stored = Tokenizer.from_file(str(folder / _TOKENIZER_FILE))
    except Exception as error:  # The tokenizers library raises plain Exceptions.
        raise InputError(f"{origin}: {_TOKENIZER_FILE} cannot be loaded ({error}).") from error
    stored.no_truncation()
    stored.no_padding()
    expected = [tuple(stored.encode(text, add_special_tokens=False).ids) for text in _PROBES]
    found = _probe(tokenizer)
    if found == expected:
        return tokenizer
    loses_whitespace = len(set(found[: len(_SPACINGS)])) < len(set(expected[: len(_SPACINGS)]))
    if not exact:
        log.warning(
            "%s: transformers loads a %s, which %s",
            origin,
            type(tokenizer).__name__,
            f"loses whitespace. The model's {_TOKENIZER_FILE} is used in its place."
            if loses_whitespace
            else f"splits some text otherwise than {_TOKENIZER_FILE}. It is used all the same.",
        )
        if not loses_whitespace:
            return tokenizer
    # The class may have supplied these, where the config does not name them.
    special = {
        name: token
        for name, token in tokenizer.special_tokens_map.items()
        if isinstance(token, str) and stored.token_to_id(token) is not None
    }
    inputs = tokenizer.model_input_names
    return _from_pretrained(
        "PreTrainedTokenizerFast", folder, origin, model_input_names=inputs, **special
    )


def tokenizer_class(tokenizer: Any, folder: Path) -> str:
    """Name the class of transformers that loads `tokenizer` unchanged from where it was saved."""
    unchanged = _probe(_from_pretrained("AutoTokenizer", folder, str(folder))) == _probe(tokenizer)
    return "AutoTokenizer" if unchanged else "PreTrainedTokenizerFast"


def _probe(tokenizer: Any) -> list[tuple[int, ...]]:
    output = tokenizer(_PROBES, add_special_tokens=False, verbose=False)
    return [tuple(ids) for ids in output["input_ids"]]


def _from_pretrained(class_name: str, folder: Path, origin: str, **settings: Any) -> Any:
    # Without a vocabulary, transformers would build an empty tokenizer and not complain.
    if not has_tokenizer(folder):
        raise InputError(f"{origin}: there is no tokenizer (tokenizer.json) beside the weights.")
    try:
        tokenizer = getattr(import_transformers(), class_name).from_pretrained(
            folder, local_files_only=True, trust_remote_code=False, **settings
        )
    except Exception as error:  # The tokenizers library raises plain Exceptions.
        raise InputError(f"{origin}: the tokenizer cannot be loaded ({error}).") from error
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise InputError(
            f"{origin}: {type(tokenizer).__name__} is not supported. It needs a tokenizer.json."
        )
    return tokenizer


def keep_files(files: Sequence[Path], folder: Path) -> None:
    """Put files in `folder`: as hard links if they are the Hub cache's, which never change."""
    cache = Path(huggingface_hub.constants.HF_HUB_CACHE).resolve()
    for file in files:
        real = file.resolve()
        if real.is_relative_to(cache):
            try:
                os.link(real, folder / file.name)
                continue
            except OSError:
                pass  # another file system, or one without links
        shutil.copyfile(real, folder / file.name)
