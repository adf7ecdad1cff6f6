"""The run folder: what it holds, and the rules for writing to one."""

import dataclasses
import importlib.metadata
import json
import platform
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rocjax
from rocjax.pools.answer_keys import numbered, vote_key
from rocjax.pools.overlap import prompt_digests, response_digests
from rocjax.pools.pool import Pool
from rocjax.pools.splits import fingerprint
from rocjax.pools.targets import Target
from rocjax.pools.views import mapped
from rocjax.support import urls
from rocjax.support.errors import InputError
from rocjax.support.files import (
    atomic,
    is_taken,
    read_json,
    refuse_unmovable,
    remove_folder,
    remove_leftovers,
    write_json,
    write_text,
)
from rocjax.support.schema import read_checked
from rocjax.support.settings import read_mapping
from rocjax.training.config import Config, head_names, target_of
from rocjax.training.migrations import FORMAT, current_manifest, settings_of_run
from rocjax.training.objectives import Objective, Objectives
from rocjax.training.runs.checkpoints import Checkpoints, Record
from rocjax.training.runs.checksums import CHECKSUMS, verify, write_checksums
from rocjax.training.runs.schemas import Digests, check_manifest
from rocjax.verifiers.base import Verifier

_ENTRIES = {"run.json", "config.json", "prompts.json", "responses.json", "metrics.jsonl"}
_ENTRIES |= {"progress.png", "checkpoints", "verifier", "tensorboard", CHECKSUMS}
_UNFINISHED = ".partial-run"  # marks a folder in a bucket while a run is being created there
_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "transformers", "numpy")
# These change speed, memory or logging, and the result only by rounding.
_FREE_ON_RESUME = {"shards", "gather", "remat", "activation_gb", "cache_dir", "tensorboard"}


@dataclasses.dataclass(frozen=True)
class DataUse:
    """Which of a pool's optional fields a run reads.

    The others stay out of its fingerprint. Earlier releases ignored them too, so their runs still
    resume, and their sweeps keep their names, on files that have such fields.
    """

    target: Target
    steps: bool
    answers: bool = False

    @classmethod
    def of(cls, config: Config, objectives: Objectives | None = None) -> "DataUse":
        steps = config.readout == "steps" or bool(config.step_weight)
        used = _custom_objectives(config, objectives).values()
        return cls(target_of(config), steps, any("answers" in facts["needs"] for facts in used))

    def sha256(self, pools: Sequence[Pool]) -> str:
        return str(fingerprint(mapped(self._as_hashed, pools))["sha256"])

    def describe(self, pools: Sequence[Pool]) -> dict[str, Any]:
        """Return the pools' entry in run.json. `base_rate` is the target's mean."""
        means = [self.target.values(pool).mean() for pool in pools]
        found = fingerprint(mapped(self._as_hashed, pools)) | {"base_rate": float(np.mean(means))}
        return found | target_fields(self.target)

    def _as_hashed(self, pool: Pool) -> Pool:
        # A fingerprint leaves out the answers, so the agreement with them stands in as a reward.
        hashed = self.target.kind in ("rewards", "majority")
        changes: dict[str, Any] = {"rewards": self.target.values(pool) if hashed else None}
        changes |= {} if self.steps else {"steps": None, "step_labels": None}
        if self.answers and pool.answers is not None:  # They enter as a score column.
            changes["scores"] = {**pool.scores, "": numbered(map(vote_key, pool.answers))}
        return dataclasses.replace(pool, **changes)


def _custom_objectives(config: Config, objectives: Objectives | None) -> dict[str, dict[str, Any]]:
    """What a run stores of the user's objectives. A plain function leaves nothing to store."""
    return {
        name: objective.facts
        for name, objective in (objectives or {}).items()
        if name in head_names(config) and objective != Objective(objective.loss)
    }


def target_fields(target: Target) -> dict[str, str]:
    """The fields by which a stored record says that its accuracies measure something else."""
    return {} if target.kind == "labels" else {"target": target.name, "measure": target.noun}


@dataclasses.dataclass(frozen=True)
class Run:
    """A run folder, local or in a bucket. Nothing in it refers to its path, so it can be moved."""

    folder: Path

    @property
    def exists(self) -> bool:
        return (self.folder / "run.json").is_file()

    @property
    def checkpoints(self) -> Checkpoints:
        return Checkpoints(self.folder / "checkpoints", lambda: head_names(self.config()))

    @property
    def verifier_folder(self) -> Path:
        """A local folder with what the verifier's `save` wrote."""
        verify(self.folder, "verifier")
        return urls.local_folder(self.folder / "verifier")

    def manifest(self) -> dict[str, Any]:
        manifest = self._of_known_format()
        check_manifest(manifest, self.folder / "run.json")
        return manifest

    def _of_known_format(self) -> dict[str, Any]:
        return current_manifest(read_json(self.folder / "run.json"), self.folder / "run.json")

    def config(self) -> Config:
        seed, path = self.manifest()["seed"], self.folder / "config.json"
        config = Config._of(settings_of_run(read_mapping(path)), path)
        verify(self.folder, "config.json")
        if seed != config.seed:
            raise InputError(
                f"{self.folder}: seed is {seed} in run.json, but {config.seed} in config.json."
            )
        return config

    def prompts(self) -> dict[str, list[str]]:
        """Digests of the training and validation prompts, to warn of a leak in evaluation.

        They include those of the run that this one started from.
        """
        return self._digests("prompts.json")

    def responses(self) -> dict[str, list[str]]:
        """Digests of the responses, by role as in `prompts`. Older runs stored none."""
        return self._digests("responses.json") if (self.folder / "responses.json").exists() else {}

    def _digests(self, name: str) -> dict[str, list[str]]:
        digests = read_checked(Digests, self.folder / name)
        verify(self.folder, name)
        return digests

    def refuse_writing(self, *, resume: bool, overwrite: bool) -> None:
        """Stop unless the folder is free, or is a run that is to be continued or replaced."""
        if resume and overwrite:
            raise InputError("Choose one of --resume and --overwrite.")
        if self.exists and not (resume or overwrite):
            raise InputError(
                f"{self.folder} already holds a run. Pass --resume to continue it, or --overwrite "
                "to replace it."
            )
        unfinished = urls.as_url(self.folder) and (self.folder / _UNFINISHED).exists()
        if is_taken(self.folder) and not (self.exists or unfinished):
            raise InputError(f"{self.folder} exists and is not a run. Choose another path.")
        if self.exists:
            self._of_known_format()
        if not (self.exists and resume):
            refuse_unmovable(self.folder)
        if self.exists and overwrite:
            for entry in urls.entries(self.folder):
                if entry.name not in _ENTRIES and not entry.name.startswith((".partial-", ".DS_")):
                    raise InputError(
                        f"{entry} is no part of the run, and --overwrite would delete it. Move it."
                    )
        urls.check_writable(self.folder, inside=self.exists and resume)

    def check_same(
        self, config: Config, pools: Sequence[Pool], val: Sequence[Pool], objectives: Objectives
    ) -> None:
        """Stop unless resuming with these would continue the stored run."""
        stored, asked = dataclasses.asdict(self.config()), dataclasses.asdict(config)
        changes = [
            f"{key} was {value!r} and is now {asked[key]!r}"
            for key, value in stored.items()
            if value != asked[key] and key not in _FREE_ON_RESUME
        ]
        manifest, custom = self.manifest(), _custom_objectives(config, objectives)
        if (before := manifest.get("objectives", {})) != custom:
            plain = "a plain function"
            changes.append(f"the objective was {before or plain} and is now {custom or plain}")
        for role, given in (("training", pools), ("validation", val)):
            if manifest["data"][role]["sha256"] != DataUse.of(config, objectives).sha256(given):
                changes.append(f"the {role} pools differ")
        if changes:
            raise InputError(f"Cannot resume {self.folder}: {'; '.join(changes)}.")

    def create(
        self,
        config: Config,
        model: Verifier,
        pools: Sequence[Pool],
        val: Sequence[Pool],
        objectives: Objectives | None = None,
    ) -> None:
        """Write all that does not change in training, in place of any run that was here."""
        parts = {"training": pools, "validation": val}
        versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
        manifest = {
            "format": FORMAT,
            "seed": config.seed,
            "versions": {"rocjax": rocjax.__version__, "python": platform.python_version()}
            | versions,
            "devices": {"kind": jax.devices()[0].device_kind, "count": jax.device_count()},
            "data": {
                role: DataUse.of(config, objectives).describe(part) for role, part in parts.items()
            },
        }
        if custom := _custom_objectives(config, objectives):
            manifest["objectives"] = custom
        start = None if config.init is None else Run(urls.as_path(config.init))
        prompts = _by_role(prompt_digests, parts, start.prompts() if start else {})
        responses = _by_role(response_digests, parts, start.responses() if start else {})
        with self._uploaded() if urls.as_url(self.folder) else self._renamed() as scratch:
            (scratch / "verifier").mkdir(parents=True)
            model.save(scratch / "verifier")
            write_json(scratch / "config.json", dataclasses.asdict(config))
            write_json(scratch / "prompts.json", prompts)
            write_json(scratch / "responses.json", responses)
            write_checksums(scratch, ("verifier", "config.json", "prompts.json", "responses.json"))
            write_json(scratch / "run.json", manifest)

    @contextmanager
    def _renamed(self) -> Iterator[Path]:
        remove_leftovers(self.folder)
        with atomic(self.folder) as scratch:
            yield scratch
            if self.exists:
                remove_folder(self.folder)

    @contextmanager
    def _uploaded(self) -> Iterator[Path]:
        """run.json makes a folder a run, so it is deleted first and written last."""
        with tempfile.TemporaryDirectory(prefix="rocjax-") as scratch:
            yield Path(scratch)
            write_text(self.folder / _UNFINISHED, "rocjax has not finished creating this run.\n")
            for name in ("run.json", *sorted(_ENTRIES - {"run.json"})):
                urls.remove(self.folder / name)
            for entry in sorted(Path(scratch).iterdir(), key=lambda path: path.name == "run.json"):
                urls.upload(entry, self.folder / entry.name)
            urls.remove(self.folder / _UNFINISHED)

    def log(self, history: Sequence[Record]) -> None:
        """Rewrite the metrics log whole, so that no line is lost or doubled on resuming."""
        remove_leftovers(self.folder / "metrics.jsonl")
        write_text(self.folder / "metrics.jsonl", "".join(f"{json.dumps(r)}\n" for r in history))


def _by_role(
    digest: Callable[[Sequence[Pool]], set[str]],
    parts: Mapping[str, Sequence[Pool]],
    inherited: Mapping[str, list[str]],
) -> dict[str, list[str]]:
    return {role: sorted({*digest(part), *inherited.get(role, ())}) for role, part in parts.items()}
