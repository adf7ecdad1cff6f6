"""The flags that make one row of runs which differ only in their seed."""

import argparse
import dataclasses
import os
import re
from collections.abc import Collection, Sequence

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


def given_seeds(args: argparse.Namespace) -> dict[str, list[str]]:
    """Read `--seeds-of`."""
    rows: dict[str, list[str]] = {}
    for text in args.seeds_of:
        row, _, names = text.partition("=")
        if not (row and names):
            raise InputError(f"--seeds-of {text}: write it as ROW=NAME,NAME, or as 'ROW=run-*'.")
        rows.setdefault(row, []).extend(name.strip() for name in names.split(","))
    return rows


def read_recipes(args: argparse.Namespace) -> list[Recipe]:
    """With `--merge-seeds`, the recipe of each `--verifier`."""
    if not args.merge_seeds:
        return []
    from rocjax.training.runs.config import head_names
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


def merged_seeds(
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
