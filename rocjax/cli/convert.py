"""`rocjax convert`: any readable input as a pool file, or as samples for evalplus."""

import argparse

from rocjax.cli.inputs import add_input_arguments, add_output_arguments, graded_job, read_job_input
from rocjax.pools import save_evalplus_samples, save_pools, with_evalplus_labels
from rocjax.pools.write import check_output
from rocjax.support.errors import InputError
from rocjax.support.files import claim_output
from rocjax.support.words import size_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_input_arguments(parser)
    add_output_arguments(parser)
    add = parser.add_argument
    add("--to", choices=["pools", "evalplus"], default="pools", help="what to write (%(default)s)")
    add("--evalplus-results", metavar="FILE", help="take the labels from these results")


def run(args: argparse.Namespace) -> None:
    """Read, label on request, and write."""
    check_output(args.out, overwrite=args.overwrite)
    if args.to == "evalplus" and args.count is not None:
        raise InputError("Samples for evalplus cannot be joined again, so leave --count out.")
    with claim_output(args.out), graded_job(args, read_job_input(args, all_parts=True)) as job:
        pools = job[0]
        if args.evalplus_results:
            pools = with_evalplus_labels(pools, args.evalplus_results)
        save = save_pools if args.to == "pools" else save_evalplus_samples
        save(pools, args.out, overwrite=args.overwrite)
    print(f"Wrote {size_of(pools)} to {args.out}")
