"""The held-out scores in a sweep's folder, from which `eval` and `paper` work."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from rocjax.pools import Pool, save_pools
from rocjax.support.errors import InputError
from rocjax.support.files import PathLike, write_json
from rocjax.support.schema import closed, read_checked

MARKER = ".rocjax-sweep"  # a folder, which the parts of a job array can all make at once
POOLS = "sweep-scores.jsonl.gz"
_ROWS = "sweep-scores.json"


@dataclasses.dataclass(frozen=True)
class ScoredSweep:
    """What the file of a sweep's scored pools holds.

    Attributes:
        file: The held-out pools, with a score column for each row and seed.
        seeds_of: Each row's columns, in the order of their seeds.
        target_from: The target on which the sweep reports.
        reward_threshold: The reward from which its runs count a response as correct, if they agree.
        notes: What a reader of any result from these scores should know.
    """

    file: Path
    seeds_of: dict[str, list[str]]
    target_from: str
    reward_threshold: float | None
    notes: list[str]

    @property
    def columns(self) -> list[str]:
        """The sweep's score columns. The pools keep those that they came with, too."""
        return [column for columns in self.seeds_of.values() for column in columns]

    def save(self, pools: Sequence[Pool]) -> None:
        """The description goes first and comes last, so that it never describes other pools."""
        rows = self.file.with_name(_ROWS)
        rows.unlink(missing_ok=True)
        save_pools(pools, self.file, overwrite=True)
        write_json(rows, {"format": 1} | {k: v for k, v in vars(self).items() if k != "file"})


@closed
class _StoredRows(TypedDict):
    format: Literal[1]
    seeds_of: dict[str, list[str]]
    target_from: str
    reward_threshold: float | None
    notes: list[str]


def open_sweep(path: PathLike) -> ScoredSweep | None:
    """Describe the scores in a sweep's folder, or return None if `path` is something else."""
    folder = Path(path)
    if not (folder / _ROWS).is_file() or not (folder / POOLS).is_file():
        if not (folder / MARKER).is_dir():
            return None
        raise InputError(
            f"The sweep in {folder} has no {POOLS} yet. Run its command again, which trains only "
            "the runs that are unfinished and then writes that file."
        )
    stored = read_checked(_StoredRows, folder / _ROWS)
    del stored["format"]
    return ScoredSweep(folder / POOLS, **stored)
