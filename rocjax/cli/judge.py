"""`rocjax judge`: add a language model's scores to pools."""

import argparse

from rocjax.cli.inputs import add_input_arguments, read_input
from rocjax.cli.servers import add_server_arguments, model_settings
from rocjax.sampling import Judge
from rocjax.sampling.servers.judge import judge_lazily
from rocjax.sampling.servers.output import claim_job_output
from rocjax.support.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("--name", default="judge", help="the new score column (%(default)s)")
    add(
        "--repeats",
        type=int,
        metavar="N",
        help=f"verdicts to average for each response ({Judge.repeats})",
    )
    add(
        "--yes-probability",
        action="store_true",
        help="score by the probability of Yes against No, from one token's log-probabilities",
    )
    add(
        "--fallback",
        type=float,
        default=Judge.fallback,
        metavar="SCORE",
        help="the score of a response with no readable verdict (%(default)s)",
    )
    add_server_arguments(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Judge and write."""
    if args.yes_probability and args.repeats not in (None, 1):
        raise InputError("--yes-probability asks once for each response, so leave out --repeats.")
    judge = Judge(
        repeats=Judge.repeats if args.repeats is None else args.repeats,
        fallback=args.fallback,
        yes_probability=args.yes_probability,
        **model_settings(args),
    )
    with claim_job_output(args.out, overwrite=args.overwrite):
        pools = read_input(args)
        responses = sum(map(len, pools))
        judge_lazily(pools, judge, args.name, out=args.out, overwrite=args.overwrite)
    print(f"Wrote {responses:,} scores named {args.name!r} to {args.out}")
