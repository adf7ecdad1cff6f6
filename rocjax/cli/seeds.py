"""The flags that make one row of runs which differ only in their seed."""

import argparse
import dataclasses
import os
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from rocjax.support.errors import InputError
from rocjax.support.urls import as_path


class Recipe(NamedTuple):
    """All that a `--verifier` was trained with but its seed. It is None if that is no run."""

    settings: object
    heads: Sequence[str]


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
    seen: list[tuple[object, int]] = []
    for name in dict.fromkeys(args.verifier):
        if name.startswith(("http://", "https://")) or not (run := Run(as_path(name))).exists:
            recipes.append(Recipe(None, [""]))
            continue
        config, data = run.config(), run.manifest()["data"]
        # Without --val the seed also splits the pools, so the two parts are compared together.
        prompts = {digest for own in run.prompts().values() for digest in own}
        responses = sum(own["responses"] for own in data.values())
        settings = dataclasses.replace(config, seed=0), prompts, responses
        if (settings, config.seed) in seen:
            raise InputError(
                f"--merge-seeds: {name} has the settings and the seed of another run. Leave it "
                "out, or name the rows with --seeds-of."
            )
        seen.append((settings, config.seed))
        recipes.append(Recipe(settings, head_names(config)))
    if not any(own.settings and recipes.count(own) > 1 for own in recipes):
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
    for (recipe, head), column in zip(heads, added, strict=False):
        if recipe.settings:
            rows.setdefault((recipes.index(recipe), head), []).append(column)
    named: dict[str, list[str]] = {}
    for (first, head), columns in rows.items():
        # What the names share, as bo16 of bo16-seed1 and bo16-seed2, or else the objective.
        shared = os.path.commonprefix(columns)  # noqa: RUF071
        name = re.sub(r"(^|[-_/. =]+)(seed|s)?[-_= ]?\d*$", "", shared) or head
        name += f"/{head}" if len(recipes[first].heads) > 1 and name != head else ""
        while name in taken or name in named:
            name += "'"
        if len(columns) > 1:
            named[name] = columns
    return named
