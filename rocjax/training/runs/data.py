"""What a run stores about its pools, to recognise them again."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from rocjax.pools.answer_keys import numbered, vote_key
from rocjax.pools.pool import Pool
from rocjax.pools.splits import fingerprint
from rocjax.pools.targets import Target
from rocjax.pools.views import mapped
from rocjax.training.objectives import Objective, Objectives
from rocjax.training.runs.config import Config, head_names, target_of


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
        used = custom_objectives(config, objectives).values()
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


def custom_objectives(config: Config, objectives: Objectives | None) -> dict[str, dict[str, Any]]:
    """What a run stores of the user's objectives. A plain function leaves nothing to store."""
    return {
        name: objective.facts
        for name, objective in (objectives or {}).items()
        if name in head_names(config) and objective != Objective(objective.loss)
    }


def target_fields(target: Target) -> dict[str, str]:
    """The fields by which a stored record says that its accuracies measure something else."""
    return {} if target.kind == "labels" else {"target": target.name, "measure": target.noun}
