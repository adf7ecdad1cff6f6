"""`rocjax generate`: questions and a model server in, pools out."""

import argparse

from rocjax.cli.inputs import add_input_arguments, read_input
from rocjax.cli.servers import add_server_arguments, model_settings
from rocjax.sampling import Generator, generate_pools
from rocjax.sampling.servers.output import claim_job_output
from rocjax.sampling.servers.tasks import TASKS
from rocjax.support.errors import InputError, check_whole
from rocjax.support.words import size_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("--task", choices=list(TASKS), default="plain", help="the preset (%(default)s)")
    add("--responses", type=int, default=16, metavar="K", help="for each question (%(default)s)")
    add("--examples", metavar="FILE", help="solved questions to draw few-shot examples from")
    add("--shots", type=int, metavar="N", help=f"examples for each response ({Generator.shots})")
    add("--limit", type=int, metavar="N", help="use only the first N questions")
    add("--drop-reasoning", action="store_true", help="leave the model's reasoning out")
    add_server_arguments(parser)
    add_input_arguments(parser, questions=True)


def run(args: argparse.Namespace) -> None:
    """Sample, grade and write."""
    settings = model_settings(args)
    if args.shots and not args.examples:
        raise InputError("--shots needs --examples FILE, with solved questions.")
    if args.limit is not None:
        check_whole("--limit", args.limit, 1)
    with claim_job_output(args.out, overwrite=args.overwrite):
        questions = read_input(args, layout="questions", grade=None)[: args.limit]
        if args.examples:
            settings["examples"] = read_input(args, args.examples, layout="questions", grade=None)
        if args.shots is not None:
            settings["shots"] = args.shots
        pools = generate_pools(
            questions,
            Generator(task=args.task, drop_reasoning=args.drop_reasoning, **settings),
            args.responses,
            grade=args.grade,
            decimal=args.decimal,
            out=args.out,
            overwrite=args.overwrite,
        )
    print(f"Wrote {size_of(pools)} to {args.out}")
