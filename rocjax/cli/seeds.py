"""The rows that `eval` and `paper` compare: score columns, runs, their seeds, or a sweep's."""

import argparse
import dataclasses
import os
import re
from collections.abc import Collection, Sequence
from typing import Any

from rocjax.cli.inputs import read_input
from rocjax.cli.verifiers import with_verifier_scores
from rocjax.pools import Pool
from rocjax.support.errors import InputError
from rocjax.support.urls import as_path


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All that a `--verifier` was trained with, of which the seed is not compared."""

    settings: object = None  # if it is no run
    heads: Sequence[str] = ("",)
    seed: int = dataclasses.field(default=0, compare=False)


def add_seed_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--merge-seeds",
        action="store_true",
        help="make one row of the --verifier runs that differ only in their seed",
    )
    parser.add_argument(
        "--seeds-of",
        action="append",
        default=[],
        metavar="ROW=NAME,NAME,...",
        help="make one row of these score columns, which differ only in their seed; a name may be "
        "a pattern such as `run-*`; repeatable",
    )


class Compared:
    """A command's input before any `--verifier` scores it, which can take long.

    Attributes:
        stored: The pools of the files, or the held-out pools of a sweep's folder.
        only: The chosen columns; by default a sweep's. The name of its row stands for its seeds.
        sweep: What the sweep says of its scores, if the input is one.
    """

    def __init__(self, args: argparse.Namespace, only: Sequence[str], **reading: Any) -> None:
        from rocjax.evaluation.sweep_scores import open_sweep

        self._args, given = args, _given_seeds(args)
        self.sweep = next(filter(None, map(open_sweep, args.pool)), None)
        # A sweep's own seeds are merged with or without the flag.
        self._recipes = [] if self.sweep and not args.verifier else _read_recipes(args)
        if self.sweep and len(args.pool) > 1:
            raise InputError("A sweep's folder holds its own test pools, so give no other input.")
        self.stored = read_input(args, self.sweep and str(self.sweep.file), **reading)
        rows = self.sweep.seeds_of if self.sweep else {}
        self.only = [column for name in only or rows for column in rows.get(name, [name])]
        self._rows = {row: runs for row, runs in rows.items() if {*runs} <= {*self.only}} | given

    def scored(self) -> tuple[list[Pool], list[str], dict[str, list[str]]]:
        """The pools with each `--verifier`'s scores, those new columns, and the rows of seeds."""
        pools = with_verifier_scores(self.stored, self._args)
        added = [name for name in pools[0].scores if name not in self.stored[0].scores]
        return pools, added, _merged_seeds(self._recipes, added, pools[0].scores) | self._rows


def _given_seeds(args: argparse.Namespace) -> dict[str, list[str]]:
    """Read `--seeds-of`."""
    rows: dict[str, list[str]] = {}
    for text in args.seeds_of:
        row, _, names = text.partition("=")
        if not (row and names):
            raise InputError(f"--seeds-of {text}: write it as ROW=NAME,NAME, or as 'ROW=run-*'.")
        rows.setdefault(row, []).extend(name.strip() for name in names.split(","))
    return rows


def _read_recipes(args: argparse.Namespace) -> list[Recipe]:
    """With `--merge-seeds`, the recipe of each `--verifier`."""
    if not args.merge_seeds:
        return []
    from rocjax.training.config import head_names
    from rocjax.training.runs.folder import Run

    recipes: list[Recipe] = []
    for name in dict.fromkeys(args.verifier):
        if name.startswith(("http://", "https://")) or not (run := Run(as_path(name))).exists:
            recipes.append(Recipe())
            continue
        config, data = run.config(), run.manifest()["data"]
        # Without --val the seed also splits the pools, so the two parts are compared together.
        prompts = {digest for part in run.prompts().values() for digest in part}
        responses = sum(part["responses"] for part in data.values())
        settings = dataclasses.replace(config, seed=0), prompts, responses
        if any((other.settings, other.seed) == (settings, config.seed) for other in recipes):
            raise InputError(
                f"--merge-seeds: {name} has the settings and the seed of another run. Leave it "
                "out, or name the rows with --seeds-of."
            )
        recipes.append(Recipe(settings, head_names(config), config.seed))
    if not any(recipe.settings and recipes.count(recipe) > 1 for recipe in recipes):
        raise InputError(
            "--merge-seeds found no two --verifier runs that differ only in their seed. For stored "
            "score columns, use --seeds-of."
        )
    return recipes


def _merged_seeds(
    recipes: Sequence[Recipe], added: Sequence[str], taken: Collection[str]
) -> dict[str, list[str]]:
    """The columns of each row, where `added` has a column for each head of each recipe in turn."""
    rows: dict[tuple[int, str], list[str]] = {}
    heads = [(recipe, head) for recipe in recipes for head in recipe.heads]
    # Rows are paired by the order of their columns, as a sweep's are by seed.
    for (recipe, head), column in sorted(
        zip(heads, added, strict=False), key=lambda c: c[0][0].seed
    ):
        if recipe.settings:
            rows.setdefault((recipes.index(recipe), head), []).append(column)
    named: dict[str, list[str]] = {}
    for (first, head), columns in sorted(rows.items(), key=lambda row: row[0][0]):
        # What the names share, as bo16 of bo16-seed1 and bo16-seed2, or else the objective.
        shared = os.path.commonprefix(columns)  # noqa: RUF071
        name = re.sub(r"(^|[-_/. =]+)(seed|s)?[-_= ]?\d*$", "", shared) or head
        name += f"/{head}" if len(recipes[first].heads) > 1 and name != head else ""
        while name in taken or name in named:
            name += "'"
        if len(columns) > 1:
            named[name] = columns
    return named
