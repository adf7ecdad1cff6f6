"""`rocjax score`."""

import argparse
import functools

import rocjax
from rocjax.cli.inputs import add_input_arguments, add_output_arguments, graded_job, read_job_input
from rocjax.cli.servers import check_served_arguments
from rocjax.cli.verifiers import add_single_verifier_arguments, open_verifier
from rocjax.pools.parts import Part
from rocjax.pools.score_notes import refuse_taken, score_columns
from rocjax.pools.scoring import scored_pools
from rocjax.pools.write import check_output
from rocjax.support.files import claim_output
from rocjax.support.urls import is_served
from rocjax.support.words import size_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "verifier", metavar="RUN", help="a run, or a reward model's name, folder or URL"
    )
    add_single_verifier_arguments(parser)
    add_input_arguments(parser)
    add_output_arguments(parser)
    parser.add_argument(
        "--name", help="the new score column (default: the run's folder name, or logprob)"
    )


def run(args: argparse.Namespace) -> None:
    check_served_arguments(args, [args.verifier])
    check_output(args.out, overwrite=args.overwrite)
    Part.of(args.index, args.count)
    with claim_output(args.out):
        _score(args)


def _score(args: argparse.Namespace) -> None:
    verifier = open_verifier(args.verifier, args, args.text_form)
    name = args.name or verifier.name
    columns = score_columns(name, verifier.heads)
    given = read_job_input(args)
    refuse_taken(given.pools, columns)  # A late row must not stop the work after hours.
    if is_served(args.verifier):
        known = verifier.identity()
    else:
        from rocjax.training.runs.trained import identity  # imports JAX

        known = identity(verifier)
    with graded_job(args, given, verifier=known, name=name) as (pools, journal):
        add_scores = functools.partial(verifier.add_scores, name=name)
        scored = scored_pools(add_scores, pools, journal, getattr(verifier, "_encode", list))
        rocjax.save_pools(scored, args.out, overwrite=args.overwrite)
    print(f"{args.out}: {size_of(pools)} scored as {', '.join(columns)}")
