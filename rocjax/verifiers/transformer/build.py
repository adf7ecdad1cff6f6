"""Makes a transformer verifier: to train, from a run's folder, or as it was published."""

import dataclasses
import functools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rocjax.pools.pool import Pool
from rocjax.support.errors import InputError
from rocjax.support.files import read_json
from rocjax.verifiers.transformer.frozen import FeatureStore, FrozenTransformer
from rocjax.verifiers.transformer.language_model import (
    as_exported,
    as_language_model,
    restore_readout,
)
from rocjax.verifiers.transformer.options import (
    PUBLISHED,
    StepSettings,
    TransformerOptions,
    language_model_setting,
)
from rocjax.verifiers.transformer.pretrained.model_config import (
    is_openrlhf,
    is_token_classifier,
    read_architecture,
)
from rocjax.verifiers.transformer.pretrained.model_folder import (
    ModelFolder,
    find_model,
    weight_files,
)
from rocjax.verifiers.transformer.pretrained.source import (
    CONFIG_FILE,
    READOUT_KEY,
    STEPS_KEY,
    TEXT_FORM_KEY,
    complete_config,
    has_card_tag,
    load_tokenizer,
)
from rocjax.verifiers.transformer.pretrained.weights import (
    Weights,
    narrowed,
    placeholders,
    random_weights,
    read_weights,
)
from rocjax.verifiers.transformer.probe import Probe, ProbeStore
from rocjax.verifiers.transformer.readers import (
    exported_version,
    reader_for,
    rewrite_template,
    text_form,
    warn_of_clock,
)
from rocjax.verifiers.transformer.record import check_record, read_record
from rocjax.verifiers.transformer.steps.published import step_options, with_tag
from rocjax.verifiers.transformer.steps.scoring import StepTransformer
from rocjax.verifiers.transformer.text.reader import TEXT_VERSION
from rocjax.verifiers.transformer.text.template import keep_reasoning, rewrite
from rocjax.verifiers.transformer.tiny import tiny_config, tiny_tokenizer
from rocjax.verifiers.transformer.verifier import Blueprint, Transformer, TunedTransformer

log = logging.getLogger(__name__)

_JOINED_TURNS = "{% for turn in messages %}{{ turn['content'] }}{% endfor %}"
_OPENRLHF_END = r"""{%+ endset -%}
{%- if add_generation_prompt or messages[-1]['role'] != 'assistant' -%}
    {{- rocjax_open -}}
{%- else -%}
    {%- set rocjax_closed = rocjax_open.rstrip('\n') -%}
    {{- rocjax_closed + ('' if rocjax_closed.endswith(eos_token) else ' ' + eos_token) -}}
{%- endif -%}"""


def build(
    model: str,
    options: TransformerOptions,
    *,
    heads: int,
    seed: int,
    pools: Sequence[Pool],
    hidden: int = 0,
    columns: Sequence[str] = (),
    shapes_only: bool = False,
) -> Transformer | Probe:
    """Make a verifier to train.

    Args:
        model: "tiny", a Hub name or a folder. A head that the model has is kept.
        options: How to tune and feed it.
        heads: Scores for each response. All start equal.
        seed: For every weight that the model does not bring.
        pools: The training pools, to which tiny's tokenizer and a probe are fitted.
        hidden: A probe's hidden units.
        columns: The stored scores that a probe also reads.
        shapes_only: Download and read no weights. A frozen backbone then stays in the verifier.
    """
    options = _transformer_options(options)
    if options.probe_layers and options.tuning != "frozen":
        raise InputError(
            f"probe_layers needs a frozen backbone, but tuning is {options.tuning!r}. Add "
            "--tuning frozen."
        )
    if model == "tiny":
        blueprint, weights = as_language_model(*_tiny(options, pools, seed), [], model)
    elif options.tuning == "frozen" and not shapes_only:
        store, head = _load_frozen(find_model(model, options.revision), options)
        if options.probe_layers:
            return Probe.for_pools(store, pools, columns, hidden=hidden, heads=heads, seed=seed)
        return FrozenTransformer(store, _with_heads(store.blueprint, head, heads, seed))
    else:
        found = find_model(model, options.revision, weights=not shapes_only)
        blueprint, weights = _load(found, options, training=True, shapes_only=shapes_only)
    return _tuned(blueprint, _with_heads(blueprint, weights, heads, seed), seed)


def _tuned(blueprint: Blueprint, weights: Weights, seed: int) -> Transformer:
    kind = StepTransformer if blueprint.options.readout == "steps" else TunedTransformer
    return kind(blueprint, weights, seed)


def published(
    model: str,
    options: TransformerOptions = PUBLISHED,
    *,
    max_length: int | None = None,
    steps: StepSettings = StepSettings(),  # noqa: B008 (immutable)
) -> Transformer:
    """Load a reward model from a Hub name or a folder, to score with it as it is.

    An export reads as many tokens as its run did, unless `max_length` is given.
    """
    options = dataclasses.replace(_transformer_options(options), tuning="full")
    found = find_model(model, options.revision)
    options = step_options(options, found.config, steps, model)
    blueprint, weights = _load(found, options, training=False, max_length=max_length)
    if options.readout == "steps":
        if steps.tag is not None:
            blueprint, weights = with_tag(blueprint, weights, steps, found.files, model)
        # Nothing in a published classifier says which separator its training used.
        guessed = steps.tag is None and STEPS_KEY not in found.config
        advice = " If it was trained with another separator, give that as --step-tag." * guessed
        level = logging.WARNING if guessed else logging.INFO
        log.log(level, "%s reads %s.%s", model, blueprint.reader.description, advice)
    elif READOUT_KEY in blueprint.config:
        blueprint, weights = as_exported(blueprint, weights, found.files, model)
    if "score.weight" not in weights:
        raise InputError(
            f"{model} has no sequence-classification head, so it gives no scores. Train one: "
            f"rocjax train POOL --model {model} --out RUN. To score with a language model's "
            f"log-probabilities, run: rocjax score {model} POOL --logprob --out FILE"
        )
    return _tuned(blueprint, narrowed(weights, options.dtype), seed=0)


def language_model(
    model: str, options: TransformerOptions = PUBLISHED, *, max_length: int | None = None
) -> Transformer:
    """Load a decoder from a Hub name or a folder, to score with its mean log-probability."""
    options = dataclasses.replace(_transformer_options(options), tuning="frozen")
    found = find_model(model, options.revision)
    blueprint, weights = _load(found, options, training=False, max_length=max_length)
    causal = blueprint.reader.architecture.causal
    # A policy that PPO trained has a value head, and is still a language model.
    scores = "score.weight" in weights and not found.value_head
    if not causal or scores or is_token_classifier(found.config):
        kind = "a reward model" if causal else "an encoder"
        raise InputError(f"{model} is {kind}, so it gives no log-probabilities.")
    if blueprint.reader.chat:
        keep_reasoning(blueprint.reader.tokenizer)
    options = dataclasses.replace(options, readout="likelihood", likelihood="mean")
    blueprint = dataclasses.replace(blueprint, options=options)
    blueprint, weights = as_language_model(blueprint, weights, blueprint.files, model)
    # As a server reports it, this score has no token that the text form does not write.
    blueprint = dataclasses.replace(blueprint, reader=dataclasses.replace(blueprint.reader, end=""))
    return TunedTransformer(blueprint, _with_heads(blueprint, weights, 1, seed=0), seed=0)


def restore(
    folder: Path, options: TransformerOptions, *, heads: int, hidden: int = 0, narrow: bool = False
) -> Transformer | Probe:
    """Rebuild a verifier from what its `save` wrote. Its trained weights are still to be loaded.

    With `narrow`, it only scores, and holds even those in the dtype of its products.
    """
    columns = getattr(options, "columns", None)  # A run's whole config names a probe's columns.
    record, origin, options = read_record(folder), str(folder), _transformer_options(options)
    config = read_json(folder / CONFIG_FILE)
    complete = complete_config(config, origin)
    architecture = read_architecture(complete, origin)
    shapes, files = architecture.backbone_shapes(), []
    if options.tuning == "full":
        weights = placeholders(shapes)
        weights = narrowed(weights, options.dtype) if narrow else weights
    else:
        files = weight_files(folder, origin)
        weights = read_weights(
            files, complete, architecture, origin, steps=options.readout == "steps"
        )
    # The saved template is the one that the run trained with, so it is not rewritten here.
    tokenizer, form = load_tokenizer(folder, origin, exact=True), record.get("text_form", "auto")
    version = record.get("text_version", 1)
    reader = reader_for(tokenizer, architecture, options, record["pad"], form, version)
    check_record(record, reader, options, folder)
    warn_of_clock(reader, record["model"])
    blueprint = Blueprint(
        record["model"],
        record["commit"],
        config,
        files,
        reader,
        options,
        record.get("date"),
    )
    blueprint, weights = restore_readout(blueprint, weights, record.get("language_model"), origin)
    if options.probe_layers:
        store = ProbeStore(blueprint, weights)
        return Probe.restore(store, folder, columns, hidden=hidden, heads=heads)
    weights = _with_heads(blueprint, weights, heads, seed=0)
    if options.tuning == "frozen":
        return FrozenTransformer(FeatureStore(blueprint, weights), weights)
    return _tuned(blueprint, weights, seed=0)


def _transformer_options(options: TransformerOptions) -> TransformerOptions:
    """Drop the other settings of a config, which would make equal verifiers differ."""
    names = [field.name for field in dataclasses.fields(TransformerOptions)]
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    return TransformerOptions(**given)


def _tiny(
    options: TransformerOptions, pools: Sequence[Pool], seed: int
) -> tuple[Blueprint, Weights]:
    if options.tuning != "full":
        raise InputError(
            f"tuning is {options.tuning!r}, but tiny has no pretrained weights to keep. Use full."
        )
    tokenizer = tiny_tokenizer(pools)
    config = tiny_config(tokenizer, options)
    architecture = read_architecture(complete_config(config, "tiny"), "tiny")
    reader = reader_for(tokenizer, architecture, options, tokenizer.pad_token_id, options.text_form)
    weights = random_weights(architecture.backbone_shapes() | architecture.head_shapes(1), seed)
    return Blueprint("tiny", None, config, [], reader, options), weights


@functools.lru_cache(maxsize=1)
def _load_frozen(found: ModelFolder, options: TransformerOptions) -> tuple[FeatureStore, Weights]:
    """Load a backbone and its head once for all the runs of a sweep, unless its files change."""
    blueprint, weights = _load(found, options, training=True)
    head = weights.keys() & blueprint.reader.architecture.head_shapes(1)
    store = ProbeStore if options.probe_layers else FeatureStore
    return store(blueprint, weights), {name: weights[name] for name in head}


def _load(
    found: ModelFolder,
    options: TransformerOptions,
    *,
    training: bool,
    shapes_only: bool = False,
    max_length: int | None = None,
) -> tuple[Blueprint, Weights]:
    model, config, folder = found.name, found.config, found.tokenizer_folder
    complete = complete_config(config, model)
    architecture = read_architecture(complete, model)
    if (setting := language_model_setting(options)) and not architecture.causal:
        raise InputError(
            f"{model} is an encoder, but {setting} needs a decoder, which predicts the next token. "
            "Leave the setting out, or choose a model such as HuggingFaceTB/SmolLM2-135M-Instruct."
        )
    if shapes_only:
        narrow = (config.get("dtype") or config.get("torch_dtype")) == "bfloat16"
        files, weights = [], placeholders(architecture.backbone_shapes(), stored_in_bfloat16=narrow)
    else:
        files, steps = list(found.files), options.readout == "steps"
        weights = read_weights(files, complete, architecture, model, steps=steps)
    tokenizer = load_tokenizer(folder, model)
    version = None if training else exported_version(config, folder, model)
    if version:  # An export records its run's max_length in its tokenizer.
        max_length = max_length or tokenizer.model_max_length
    options = dataclasses.replace(options, max_length=max_length or options.max_length)
    pad = _skipped_pad(found, tokenizer, complete, has_head="score.weight" in weights)
    if is_openrlhf(config) and options.readout == "head":
        _end_in_eos(tokenizer, model)
    if training and found.value_head and options.readout == "head":
        log.info("Training starts from the value head of %s.", model)
    form = text_form(options, config, tokenizer, model)
    # Only its model card can say how the training of a published head joined prompt and response.
    guessed = "score.weight" in weights and form == "auto" and TEXT_FORM_KEY not in config
    guessed &= architecture.causal and not tokenizer.chat_template and options.readout == "head"
    if guessed and tokenizer.eos_token and has_card_tag(found.folder, "reward-trainer"):
        form, guessed = "trl", False
    reader = reader_for(tokenizer, architecture, options, pad, form, version or TEXT_VERSION)
    date = rewrite_template(reader, training=training)
    warn_of_clock(reader, model)
    kept = [] if training and options.tuning == "full" else files
    name = model if found.commit else found.folder.resolve().name
    blueprint = Blueprint(name, found.commit, config, kept, reader, options, date)
    blueprint, weights = as_language_model(blueprint, weights, files, model)
    if options.readout == "steps" and not training:
        return blueprint, weights  # Its tag is not yet settled.
    if guessed:
        log.warning(
            "%s has no chat template, so it reads %s. If TRL trained it, it expects prompt + "
            'response + EOS: use --text-form trl (text_form="trl").',
            model,
            reader.description,
        )
    else:
        log.info("%s reads %s.", model, blueprint.reader.description)
    return blueprint, weights


def _skipped_pad(
    found: ModelFolder, tokenizer: Any, config: Mapping[str, Any], *, has_head: bool
) -> int | None:
    """Return the token that a decoder's head passes over at the end of a text, if there is one."""
    if not has_head:
        # A new head reads a final EOS, and its export gets a pad token of its own.
        return None if tokenizer.pad_token_id == tokenizer.eos_token_id else tokenizer.pad_token_id
    if found.value_head or is_openrlhf(found.config):
        return None  # Their trainers find the last token by the attention mask.
    # A trainer puts its tokenizer's pad token in the config, which PEFT does not save.
    from_base = found.tokenizer_folder == found.folder and not (found.folder / CONFIG_FILE).exists()
    known = from_base and tokenizer.pad_token_id is not None
    return tokenizer.pad_token_id if known else config["pad_token_id"]


def _end_in_eos(tokenizer: Any, origin: str) -> None:
    """Make the tokenizer's template write the text on which OpenRLHF trains a reward model."""
    if not tokenizer.eos_token:
        raise InputError(f"{origin}: OpenRLHF scores at EOS, but the tokenizer has none.")
    tokenizer.chat_template = tokenizer.chat_template or _JOINED_TURNS
    rewrite(
        tokenizer,
        lambda template: "{% set rocjax_open %}\n" + template.removesuffix("\n") + _OPENRLHF_END,
    )


def _with_heads(blueprint: Blueprint, weights: Weights, heads: int, seed: int) -> Weights:
    """Add what is missing of a head, and repeat its output."""
    weights = random_weights(blueprint.reader.architecture.head_shapes(1), seed) | weights
    if blueprint.options.readout == "steps":
        weights = {"score.bias": np.zeros(1, np.float32)} | weights
    elif blueprint.reader.architecture.causal:
        weights.pop("score.bias", None)  # It changes no order, and an export has no place for it.
    if blueprint.readout.kind != "head":  # so that hybrid starts as the likelihood
        weights["score.weight"] = np.zeros_like(weights["score.weight"])
    for name in weights.keys() & {"score.weight", "score.bias"}:
        weights[name] = np.repeat(weights[name], heads, axis=-1)
    return weights
