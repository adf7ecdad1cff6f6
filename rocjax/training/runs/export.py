"""Export a run's transformer, with a model card, as a folder that transformers loads."""

import json
import logging
from pathlib import Path

import jax

import rocjax
from rocjax.support.devices.mesh import Devices
from rocjax.support.errors import InputError
from rocjax.support.files import (
    PathLike,
    atomic,
    read_json,
    refuse_existing,
    remove_folder,
    write_json,
    write_text,
)
from rocjax.support.urls import local_path, resolved
from rocjax.training.runs.folder import Run
from rocjax.training.runs.loading import Loading, load_run
from rocjax.training.runs.trained import RUN_KEY, TrainedVerifier, files_digest
from rocjax.verifiers.options import kind_of
from rocjax.verifiers.transformer.export import write_model
from rocjax.verifiers.transformer.pretrained.source import (
    CARD_FILE,
    CARD_TAG,
    CONFIG_FILE,
    SINGLE_FILE,
    has_export_card,
    tokenizer_class,
)
from rocjax.verifiers.transformer.usage import describe_cut, describe_score, usage
from rocjax.verifiers.transformer.verifier import Blueprint, Transformer

log = logging.getLogger(__name__)

_TASKS = {"head": "text-classification", "steps": "token-classification"}
_TUNINGS = {"full": "all weights", "lora": "LoRA, merged here", "frozen": "the head only"}


def export(
    run_dir: PathLike, out: PathLike, *, head: str | None = None, overwrite: bool = False
) -> None:
    """Write a run's best checkpoint as a folder that transformers loads with no custom code.

    The readout `head` gives a sequence classifier, `steps` a token classifier, and the others a
    causal language model.

    Args:
        run_dir: A run that trained a pretrained model or `tiny`.
        out: The folder to write. Its model card, README.md, shows how to score with it.
        head: The objective whose head is exported. A run with several needs it.
        overwrite: Replace an earlier export at `out`.
    """
    out, run = local_path(out, "an export's folder").resolve(), Run(resolved(run_dir))
    if not run.exists:
        raise InputError(f"{run_dir} is not a run: it has no run.json.")
    refuse_existing(out, overwrite=overwrite)
    if out.exists() and not _replaceable(out):
        raise InputError(f"{out} holds something other than an export. Choose another path.")
    config = run.config()
    if not (kind := kind_of(config)).transformer:
        raise InputError(
            f"{run_dir} trained the model {config.model!r}, and only transformers can be exported. "
            "Score with `rocjax score` or rocjax.load_verifier instead."
        )
    if kind.name == "probe":
        raise InputError(
            f"{run_dir} is a probe of several layers, for which transformers has no class. Score "
            "with `rocjax score` or rocjax.load_verifier instead."
        )
    # Frozen weights are exported whole, and in float32 they may not fit an accelerator.
    devices = Devices.host()
    trained = load_run(run, head, Loading(dtype="float32"), devices=devices)
    model = trained.model
    assert isinstance(model, Transformer)
    if head is None and len(trained.heads) > 1:
        raise InputError(
            f"{run_dir} has several heads. Choose one: --head {'|'.join(trained.heads)}"
        )
    with atomic(out) as scratch, jax.default_device(devices.mesh.devices.flat[0]):
        scratch.mkdir(0o700 if out.exists() else 0o777)  # It then takes the old folder's mode.
        write_model(model, trained.head, scratch)
        weights = trained._identities[trained.head]["weights"]
        origin = {RUN_KEY: {"weights": weights, "files": files_digest([scratch / SINGLE_FILE])}}
        write_json(scratch / CONFIG_FILE, read_json(scratch / CONFIG_FILE) | origin)
        loader = tokenizer_class(model.blueprint.reader.copy_tokenizer(), scratch)
        if loader != "AutoTokenizer":
            log.warning("AutoTokenizer changes this tokenizer. Load it with %s.", loader)
        write_text(scratch / CARD_FILE, _card(trained, model, loader))
        if (out / CARD_FILE).exists():
            remove_folder(out)


def _replaceable(folder: Path) -> bool:
    """Whether a folder is empty, or an export with no folder, such as a run or .git, inside."""
    if not folder.is_dir() or any(path.is_dir() for path in folder.iterdir()):
        return False
    return has_export_card(folder) or not any(folder.iterdir())


def _use_in_trl(blueprint: Blueprint) -> str:
    """Say when TRL, which builds a reward model's text in its own way, gives these scores."""
    reader, other = blueprint.reader, "use `rocjax.integrations.trl.reward_function`"
    if blueprint.options.readout != "head" or not (reader.chat or reader.form == "grpo"):
        return f"TRL's GRPO and RLOO would give this folder other scores, so {other}."
    return (
        "As a reward model in TRL's GRPO and RLOO, this folder gives these scores if the prompts "
        f"are {'chat messages' if reader.chat else 'plain text'} and no text needs cutting. "
        f"Otherwise {other}."
    )


def _card(trained: TrainedVerifier, model: Transformer, loader: str) -> str:
    config, summary, blueprint = trained.config, trained.summary, model.blueprint
    training, validation = summary["training"], summary["validation"]
    classifier = blueprint.options.readout == "head"
    task = _TASKS.get(blueprint.options.readout, "text-generation")
    measure = validation.get("measure", "accuracy")
    commit = f" at commit `{blueprint.commit}`" if blueprint.commit else ""
    facts = {
        "Objective": f"`{summary['objective']}`",
        **({"Target": f"`{validation['target']}`"} if "target" in validation else {}),
        "Started from": f"`{blueprint.name}`{commit}",
        "Trained": _TUNINGS[str(config.tuning)],
        "Score": describe_score(blueprint),
        "Reads": f"{blueprint.reader.description} (text form `{blueprint.reader.form}`)",
        **({"Date in the chat template": blueprint.date} if blueprint.date else {}),
        "Training data": f"{training['queries']} queries, {training['responses']} responses",
        "Checkpoint": f"step {summary['step']} of {config.steps}, seed {config.seed}",
        "Validation queries": validation["queries"],
        f"Validation {measure} of a random response": f"{validation['base_rate']:.4f}",
        f"Validation {measure} at the budget `{validation['budget']}`": (
            f"{validation['accuracy']:.4f}"
        ),
    }
    if "true_accuracy" in validation:
        facts["Validation accuracy by the labels"] = f"{validation['true_accuracy']:.4f}"
    if "thresholds" in validation:
        facts["Threshold for each mean cost"] = ", ".join(
            "none" if level is None else f"{level:.6g}" for level in validation["thresholds"]
        )
    rounding = (
        ["", "The run computed in bfloat16, so its own scores differ from these by that rounding."]
        if config.dtype == "bfloat16"
        else []
    )
    lines = [
        "---",
        "library_name: transformers",
        f"pipeline_tag: {task}",
        *([f"base_model: {json.dumps(blueprint.name)}"] if blueprint.commit else []),
        "tags:",
        f"- {CARD_TAG}",
        "- reward-model",
        "---",
        "",
        f"# A verifier trained for `{summary['objective']}`",
        "",
        f"Trained with rocjax {rocjax.__version__}. It gives a response to a prompt one score; "
        "higher is better. The licences of the starting model and the training data apply.",
        "",
        "| | |",
        "|---|---|",
        *(f"| {name} | {value} |" for name, value in facts.items()),
        "",
        "`bon:N` picks the best of N responses. `rs:C` is rejection sampling at mean cost C with a "
        "threshold for each query, and `crs:C/M` uses one threshold and at most M draws. A range "
        "is averaged. The validation pools chose this checkpoint, so "
        f"their {measure} is optimistic.",
        "",
        "## Use",
        "",
        "```python",
        usage(model, loader),
        "```",
        "",
        "Give it a prompt and responses without a template's markers, end tokens or padding. "
        + describe_cut(blueprint.reader)
        + " Keep the tokenizer's pad token and its padding on the right." * classifier,
        "",
        _use_in_trl(blueprint),
        *rounding,
    ]
    return "\n".join(lines) + "\n"
