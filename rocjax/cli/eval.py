"""`rocjax eval`: report how verifiers scale with the budget."""

import argparse

from rocjax.cli.costs import add_cost_arguments, read_prices
from rocjax.cli.inputs import add_input_arguments, add_shared_queries_argument
from rocjax.cli.seeds import Compared, add_seed_arguments
from rocjax.cli.verifiers import add_verifier_argument
from rocjax.pools.targets import TARGET_HELP, Target, check_rewards
from rocjax.support.errors import InputError
from rocjax.support.files import claim_output
from rocjax.support.urls import local_path
from rocjax.support.words import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_verifier_argument(parser)
    add_shared_queries_argument(parser)
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="where report.html and metrics.json go")
    add(
        "--only",
        action="append",
        metavar="NAME",
        help="evaluate this stored column or row of a sweep, and not the others; repeatable",
    )
    add(
        "--budgets",
        type=_budgets,
        metavar="N,N,...",
        help="numbers of samples (default: the powers of two up to the largest pool)",
    )
    add(
        "--cap",
        type=int,
        default=25,
        help="the cap of the paper's capped RS (default: %(default)s)",
    )
    add(
        "--threshold",
        type=float,
        action="append",
        metavar="SCORE",
        help="describe RS with this one threshold (default: the scores' quartiles); repeatable",
    )
    add(
        "--query",
        action="append",
        default=[],
        metavar="ID",
        help="save this query's three panels as a figure; repeatable",
    )
    add("--target-from", metavar="NAME", help=TARGET_HELP)
    add(
        "--reward-threshold",
        type=float,
        metavar="REWARD",
        help="a reward of at least this counts as correct, for ROC curves, AUROC and pass@N",
    )
    add(
        "--step-threshold",
        type=float,
        metavar="SCORE",
        help="also give the first wrong step's F1 at this score (default: 0.5 for probabilities)",
    )
    add(
        "--by",
        action="append",
        default=[],
        metavar="FIELD",
        help="also give every result for each value of this field; base_rate splits the queries "
        "at 1%% as the paper does, and base_rate:0.2,0.5 at those rates; repeatable",
    )
    add(
        "--response-field",
        action="append",
        default=[],
        metavar="COLUMN",
        help="of a table with a row for each response, keep this column to explain the verifiers' "
        "failures and as a shortcut; repeatable",
    )
    add_seed_arguments(parser)
    add("--seed", type=int, default=0, help="for simulation and intervals (default: %(default)s)")
    add("--overwrite", action="store_true", help="also replace files that no report wrote")
    add_cost_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from rocjax.evaluation.report.folder import check_folder
    from rocjax.evaluation.sweep_scores import MARKER

    out = local_path(args.out, "a report's folder")
    if (out / MARKER).is_dir():  # A report would replace the sweep's metrics.json.
        raise InputError(f"{out} holds a sweep and its results. Give --out another folder.")
    check_folder(out, overwrite=args.overwrite)
    with claim_output(out, folder=True):
        _evaluate(args)


def _evaluate(args: argparse.Namespace) -> None:
    from rocjax.evaluation import evaluate
    from rocjax.evaluation.result import check_reward_threshold
    from rocjax.evaluation.statistics.groups import check_fields
    from rocjax.evaluation.statistics.measured import response_fields, target_values
    from rocjax.evaluation.statistics.queries import find_query
    from rocjax.selection.costs import Costs

    # Scoring can take long, so find the mistakes that do not depend on it first.
    prices = read_prices(args)
    given = Compared(args, args.only or (), per_response=args.by + args.response_field)
    stored, notes = given.stored, given.sweep.notes if given.sweep else []
    if given.sweep and args.target_from is None:
        args.target_from = given.sweep.target_from
        if args.reward_threshold is None:
            args.reward_threshold = given.sweep.reward_threshold
    if unusable := sorted(set(args.response_field) - set(response_fields(stored))):
        raise InputError(
            f"--response-field {unusable[0]}: the first queries have no such column with a number, "
            "or a short name that repeats, for each response."
        )
    Costs.of(stored, [], args.unit)
    for query in args.query:
        find_query(stored, query)
    check_fields(stored, args.by)
    # A target that is no stored column may be one that a --verifier adds.
    if not args.verifier or args.target_from in (None, "labels", "rewards", "majority"):
        target = Target.of(stored, args.target_from)
        check_reward_threshold(target, args.reward_threshold)
        for pool in stored:
            target_values(pool, target)
        check_rewards(stored, target)
    for pool in stored:
        for name in given.only:
            if name not in pool.step_scores:
                pool.column(name)

    pools, added, seeds_of = given.scored()
    target_column = Target.of(pools, args.target_from).column
    names = given.only and given.only + [name for name in added if name != target_column]
    result = evaluate(
        pools,
        names or None,
        budgets=args.budgets,
        cap=args.cap,
        thresholds=args.threshold,
        seed=args.seed,
        unit=args.unit,
        prices=prices,
        target_from=args.target_from,
        reward_threshold=args.reward_threshold,
        step_threshold=args.step_threshold,
        by=args.by,
        seeds_of=seeds_of,
        keep_shared_queries=args.keep_shared_queries,
    )
    page = result.save(args.out, note=" ".join(notes), queries=args.query, overwrite=args.overwrite)
    print(*map(printable, notes), result.table(), f"Report: {page}", sep="\n\n")


def _budgets(text: str) -> list[int]:
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and int(part) > 0 for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 1,4,16")
    return [int(part) for part in parts]
