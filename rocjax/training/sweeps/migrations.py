"""What lets the sweeps of every release continue: their formats, and how their jobs are named.

| Format | What it added |
| 0 | Nothing is recorded. Runs have no recipe, and may validate on training queries. |
| 1 | recipe.json has the hardware for which the recipe is chosen. |
| 2 | A job's key also follows the defaults that the data and the model decide. The recipe may
      choose LoRA. |
"""

import dataclasses
import hashlib
import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple, Self

import jax
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from rocjax.evaluation.sweep_scores import MARKER
from rocjax.support.files import write_json
from rocjax.support.schema import closed, read_checked
from rocjax.training.config import Config, with_defaults
from rocjax.training.recipe import Hardware

log = logging.getLogger(__name__)

_RECIPE = f"{MARKER}/recipe.json"

# A key leaves out a setting that came after the first release while it has the value that gives the
# behaviour from before. These values never change, whatever the defaults become. A new setting
# belongs here, or it renames every stored job.
_BEFORE_THEY_EXISTED = {
    "readout": "head",
    "likelihood": "sum",
    "verdict_question": "Is that correct?",
    "step_reduce": "min",
    "step_separator": r"\n",
    "text_form": "auto",
    "replace": True,
    **dict.fromkeys(("lm_weight", "lm_warmup", "probe_layers"), 0),
    **dict.fromkeys(("log_ratio", "keep_shared_queries"), False),
    **dict.fromkeys(("likelihood_scale", "target_from", "reward_threshold", "step_weight")),
    **dict.fromkeys(("max_seconds", "pair_size", "lm_learning_rate", "val_queries")),
    **dict.fromkeys(("eval_seconds", "init", "activation_gb", "gather")),
}
_FIRST_RELEASE = ("0.1.0", 1)


@closed
class _StoredHardware(TypedDict):
    accelerator: bool
    bfloat16: bool


@closed
class _StoredRecipe(TypedDict):
    """A change to the recipe needs a new version, and older sweeps must keep theirs."""

    version: Literal[1, 2]
    hardware: _StoredHardware


class SweepFormat(NamedTuple):
    """What a sweep keeps from when it began, wherever it continues. Format 0 has no hardware."""

    version: int
    hardware: Hardware | None

    @classmethod
    def of(cls, folder: Path) -> Self:
        has_begun = (folder / "finished").exists()  # asked first, because it is made last
        if (folder / _RECIPE).exists():
            stored = read_checked(_StoredRecipe, folder / _RECIPE)
            return cls(stored["version"], Hardware(**stored["hardware"]))
        if has_begun:
            log.info("%s keeps the defaults of the release that began it.", folder)
            return cls(0, None)
        return cls(2, Hardware.of(jax.devices()[0]))

    def begin(self, folder: Path) -> None:
        """Make a sweep's folder, unless it has been made."""
        (folder / MARKER).mkdir(parents=True, exist_ok=True)
        if self.hardware and not (folder / _RECIPE).exists():
            stored = {"version": self.version, "hardware": self.hardware._asdict()}
            write_json(folder / _RECIPE, stored)
        (folder / "finished").mkdir(exist_ok=True)

    def as_begun(self, config: Config) -> Config:
        """Fix the settings for which the recipe has changed since."""
        return config if self.version >= 2 else with_defaults(config, tuning="full")

    def job_key(
        self, asked: Config, resolved: Config, written: Mapping[str, object], facts: list[object]
    ) -> str:
        """Digest a job's settings and other facts. `asked` has those of the user and the recipe,
        and `written` those that the sweep gives, with any that no longer exist.
        """
        deciding = resolved if self.version >= 2 else asked
        settings = {
            name: value
            for name, value in dataclasses.asdict(resolved).items()
            if (name, getattr(deciding, name)) not in _BEFORE_THEY_EXISTED.items()
        }
        settings["pool_size"] = deciding.pool_size  # The first release had no default.
        # It had a number where these are now None, and one more setting.
        settings["shards"] = resolved.shards or 1
        settings["micro_batch_tokens"] = resolved.micro_batch_tokens or 2048
        settings["kept_micro_batches"] = written.get("kept_micro_batches", 0)
        text = json.dumps([settings, *facts, *_FIRST_RELEASE], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]
