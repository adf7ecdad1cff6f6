"""`rocjax paper`: draw the paper's figures and check its claims for a scorer on labelled pools."""

import argparse
import dataclasses
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from rocjax.cli.inputs import add_input_arguments, add_shared_queries_argument
from rocjax.cli.seeds import Compared, add_seed_arguments
from rocjax.cli.verifiers import add_verifier_argument
from rocjax.support.errors import InputError
from rocjax.support.files import claim_output
from rocjax.support.urls import local_path
from rocjax.support.words import printable

if TYPE_CHECKING:
    from rocjax.evaluation.paper.study import Study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_verifier_argument(parser)
    add_shared_queries_argument(parser)
    add = parser.add_argument
    add(
        "--scorer",
        "--only",
        action="append",
        default=[],
        metavar="NAME",
        help="the stored score column to study; repeatable "
        "(default: a sweep's rows and each --verifier, or else all)",
    )
    add_seed_arguments(parser)
    add("--out", required=True, metavar="DIR", help="where claims.md and the figures go")
    add("--query", metavar="ID", help="the query to draw (default: a typical one)")
    add("--overwrite", action="store_true", help="also replace files that this did not write")


def run(args: argparse.Namespace) -> None:
    from rocjax.evaluation.paper.study import check_out, save

    out = local_path(args.out, "the folder of the paper's figures")
    check_out(out, args.overwrite)
    with claim_output(out, folder=True):
        found = _study(args)
        save(found, ", ".join(Path(name).name for name in args.pool), out, args.overwrite)
    verdicts = [f"{claim}: {verdict}." for claim, verdict in found.verdicts.items()]
    for lines in (found.notes, verdicts):
        wrapped = (textwrap.fill(printable(line), 100, subsequent_indent="  ") for line in lines)
        print(*wrapped, sep="\n", end="\n\n")
    print(f"Measurements: {out / 'claims.md'}")
    print(f"Figures: {out / 'figures'}")


def _study(args: argparse.Namespace) -> "Study":
    from rocjax.evaluation.paper.study import study
    from rocjax.evaluation.statistics.queries import find_query

    # Scoring can take long, so find the mistakes that do not depend on it first.
    given = Compared(args, args.scorer)
    if args.query is not None:
        find_query(given.stored, args.query)
    for pool in given.stored:
        pool.need("labels")
        for name in given.only:
            pool.column(name)
    pools, added, seeds_of = given.scored()
    if not (names := [*given.only, *added] or list(pools[0].scores)):
        raise InputError(
            f"{pools[0].origin}: there are no scores to study. Pass --verifier RUN, or add a score "
            "column with `rocjax score` or `rocjax judge`."
        )
    # The claims are about one score for each response, and not about each way of combining steps.
    return study(
        [dataclasses.replace(pool, step_scores={}) for pool in pools],
        names,
        args.query,
        seeds_of=seeds_of,
        notes=given.sweep.notes if given.sweep else (),
        keep_shared_queries=args.keep_shared_queries,
    )
