"""`rocjax split`: one set of pools as files for training, validation and testing."""

import argparse
from contextlib import ExitStack

from rocjax.cli.inputs import add_input_arguments, read_input
from rocjax.pools import save_pools, split_pools
from rocjax.pools.write import check_output
from rocjax.support.files import atomic, claim_output
from rocjax.support.urls import as_path
from rocjax.support.words import size_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_input_arguments(parser)
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder for {train,val,test}.jsonl.gz")
    add("--val", type=float, default=0.1, metavar="SHARE", help="for validation (%(default)s)")
    add("--test", type=float, default=0.2, metavar="SHARE", help="for testing (%(default)s)")
    add("--seed", type=int, default=0, help="chooses the queries of each part (%(default)s)")
    add("--overwrite", action="store_true", help="replace the files of an earlier split")


def run(args: argparse.Namespace) -> None:
    """Read, split and write."""
    paths = {name: as_path(args.out) / f"{name}.jsonl.gz" for name in ("train", "val", "test")}
    # The parts of two splits share queries, so no file is replaced until all are written.
    with claim_output(args.out, folder=True), ExitStack() as stack:
        for path in paths.values():
            check_output(path, overwrite=args.overwrite)
        parts = split_pools(read_input(args), val=args.val, test=args.test, seed=args.seed)
        for name, pools in parts.items():
            scratch = stack.enter_context(atomic(paths[name], overwrite=args.overwrite))
            save_pools(pools, scratch, overwrite=True)
    for name, path in paths.items():
        if name in parts:
            print(f"Wrote {size_of(parts[name])} to {path}")
        elif path.exists():
            path.unlink()
            print(f"Removed {path}, which was a part of an earlier split")
