"""`rocjax plan`: choose a verifier and a selection rule on validation pools."""

import argparse

from rocjax.cli.costs import add_cost_arguments, read_prices
from rocjax.cli.inputs import add_input_arguments, add_shared_queries_argument, read_input
from rocjax.cli.verifiers import add_verifier_argument, with_verifier_scores
from rocjax.pools.grading.kinds import GRADERS
from rocjax.pools.targets import TARGET_HELP
from rocjax.sampling import make_plan
from rocjax.support.files import claim_output, refuse_existing, refuse_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    goal = parser.add_mutually_exclusive_group(required=True).add_argument
    goal("--budget", type=float, metavar="C", help="the mean cost of a query, in --unit")
    goal(
        "--target",
        type=float,
        metavar="VALUE",
        help="the accuracy or reward to reach at least cost",
    )
    add_verifier_argument(parser)
    add = parser.add_argument
    add(
        "--only",
        action="append",
        metavar="NAME",
        help="choose among these score columns or runs (default: all); repeatable",
    )
    add("--target-from", metavar="NAME", help=TARGET_HELP)
    add("--votes", action="store_true", help="also consider the rules that count answers")
    add(
        "--answer-grader",
        choices=list(GRADERS),
        help="read the votes' answers with this grader, and keep the labels "
        "(default: that of --grade, or else the pools' own answers)",
    )
    add_shared_queries_argument(parser)
    add("--cap", type=int, metavar="M", help="the most responses for one query (median pool size)")
    add("--seed", type=int, default=0, help="seeds the folds, votes and intervals (%(default)s)")
    add("--out", required=True, metavar="FILE", help="where to save the plan, as JSON")
    add("--overwrite", action="store_true", help="replace FILE if it exists")
    add_cost_arguments(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Plan, print and save."""
    refuse_folder(args.out)
    with claim_output(args.out):
        refuse_existing(args.out, overwrite=args.overwrite)
        _plan(args)


def _plan(args: argparse.Namespace) -> None:
    prices = read_prices(args)
    pools = with_verifier_scores(read_input(args), args)
    plan = make_plan(
        pools,
        budget=args.budget,
        target=args.target,
        verifiers=args.only,
        cap=args.cap,
        seed=args.seed,
        votes=args.votes,
        grader=args.answer_grader or args.grade,
        unit=args.unit,
        prices=prices,
        target_from=args.target_from,
        keep_shared_queries=args.keep_shared_queries,
    )
    plan.save(args.out, overwrite=args.overwrite)
    print(f"{plan}\nSaved the plan to {args.out}")
