"""`--unit` and `--price`, for the commands that weigh accuracy against cost."""

import argparse

from rocjax.support.errors import InputError


def add_cost_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the two flags."""
    add = parser.add_argument_group("what a cost counts").add_argument
    add(
        "--unit",
        choices=["responses", "tokens"],
        default="responses",
        help="responses, or the tokens that the generator wrote (default: %(default)s)",
    )
    add(
        "--price",
        action="append",
        default=[],
        metavar="NAME=COST",
        help="what this verifier costs for one response, in that unit "
        "(default: 0, or the prices of the score columns that a run reads); repeatable",
    )


def read_prices(args: argparse.Namespace) -> dict[str, float]:
    """Return the prices by verifier."""
    prices: dict[str, float] = {}
    for pair in args.price:
        name, equals, price = pair.rpartition("=")
        if name in prices:
            raise InputError(f"--price gives {name} twice.")
        try:
            prices[name] = float(price if equals else "")
        except ValueError:
            raise InputError(f"--price {pair}: write it as NAME=COST, such as judge=2.5.") from None
    return prices
