"""`rocjax sweep`."""

import argparse
import dataclasses
from pathlib import Path

import rocjax
from rocjax.cli.inputs import add_input_arguments, read_input
from rocjax.cli.settings import start_jax
from rocjax.pools.targets import TARGET_HELP, Target
from rocjax.support.errors import InputError

_SETTINGS = ("target_from", "reward_threshold", "keep_shared_queries")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the sweep's folder; finished runs are skipped")
    add(
        "--config",
        metavar="FILE",
        help="the grid (default: bon:2, bon:16, bce or for rewards regression, and bt)",
    )
    add("--val", metavar="POOL", help="pools to choose checkpoints and tuned settings on")
    add("--test", metavar="POOL", help="pools to report on (default: a fifth of the queries)")
    add("--target-from", metavar="NAME", help=TARGET_HELP)
    add("--reward-threshold", metavar="R", help="a reward of at least this counts as correct")
    add(
        "--keep-shared-queries",
        action="store_true",
        default=None,
        help="also validate on queries that are in the training data",
    )
    add("--folds", type=int, metavar="K", help="cross-validate by query, in place of --test")
    add("--index", type=int, metavar="I", help="do only part I, from 0, of a job array")
    add("--count", type=int, metavar="N", help="the size of that job array")


def run(args: argparse.Namespace) -> None:
    from rocjax.training.sweeps.sweep import check_folder

    check_folder(args.out)
    grid = rocjax.Sweep() if args.config is None else rocjax.Sweep.load(args.config)
    given = {name: value for name in _SETTINGS if (value := getattr(args, name)) is not None}
    if both := given.keys() & set().union(*grid._varied()):
        raise InputError(f"{args.config} varies {min(both)}, so a flag cannot set it.")
    folds = grid.folds if args.folds is None else args.folds
    grid = dataclasses.replace(grid, train={**grid.train, **given}, folds=folds)
    val, test = (None if path is None else read_input(args, path) for path in (args.val, args.test))
    start_jax()
    pools = read_input(args)
    if args.config is None:
        pointwise = "regression" if Target.of(pools, args.target_from).graded else "bce"
        grid = dataclasses.replace(grid, grid={"objective": ["bon:2", "bon:16", pointwise, "bt"]})
    result = rocjax.sweep(
        pools, args.out, grid, val=val, test=test, index=args.index, count=args.count
    )
    if result:
        print(result.table())
        print(f"Report: {Path(args.out) / 'report.html'}")
