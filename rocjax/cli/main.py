"""The `rocjax` command.

Each subcommand is a module with `add_arguments(parser)` and `run(args)`. Only the module of the
chosen subcommand is imported, and it imports heavy libraries inside `run`, so help is quick.
"""

import argparse
import importlib
import logging
import sys
from collections.abc import Sequence

import rocjax
from rocjax.support.errors import InputError
from rocjax.support.workers import limit_workers

COMMANDS = {
    "demo": "train and compare three verifiers on generated pools, with no download",
    "data": "download a public data set, and write it as pool files",
    "split": "split pools by query into files for training, validation and testing",
    "train": "train a verifier for a budget",
    "compile": "say whether a run fits a GPU or TPU and how long it must take, by compiling it",
    "check": "check the numbers, a resumed run, speed and memory on your own devices",
    "score": "add a verifier's scores to pools",
    "eval": "report how verifiers scale with the budget, beside the theory",
    "paper": "draw the paper's figures and check its claims for a scorer on your own pools",
    "sweep": "train and compare a grid of verifiers",
    "export": "write a transformer verifier as a folder that transformers loads",
    "convert": "rewrite any readable input as a pool file, and grade it on request",
    "generate": "sample pools of responses from a model server",
    "judge": "score pools with a language model on a server",
    "plan": "choose a verifier and a selection rule for a budget or a target accuracy",
    "serve": "serve a verifier over HTTP, to reward clients and RL trainers",
}
_WITH_SHORT_HELP = ("train", "compile", "sweep")


def _parser(chosen: str | None = None, *, short_help: bool = False) -> argparse.ArgumentParser:
    """Make the parser with the arguments of one command, or of all for the manual."""
    parser = argparse.ArgumentParser(prog="rocjax", description=rocjax.__doc__)
    parser.add_argument("--version", action="version", version=f"rocjax {rocjax.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # An abbreviated flag would stop working once a later release adds one that starts alike.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if chosen in (name, None):
            module = importlib.import_module(f"rocjax.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
            if name in _WITH_SHORT_HELP:
                command.add_argument("--help-all", action="help", help="show all flags, in groups")
                if short_help:
                    _hide_groups(command)
    return parser


def _hide_groups(command: argparse.ArgumentParser) -> None:
    """Leave only the flags that belong to no group in the help. The others still work."""
    groups = command._action_groups[2:]  # after the positional arguments and the plain options
    for group in groups:
        for action in group._group_actions:
            action.help = argparse.SUPPRESS
    titles = "; ".join(str(group.title).partition(" (")[0] for group in groups)
    command.epilog = f"--help-all has more flags, for: {titles}."


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status: 1 for a failed check, 2 for a mistake."""
    argv = sys.argv[1:] if argv is None else argv
    args = _parser(argv[0] if argv else "", short_help="--help-all" not in argv).parse_args(argv)
    log = logging.getLogger("rocjax")
    handler = logging.StreamHandler()
    before = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with limit_workers(getattr(args, "workers", None)):
            return args.run(args) or 0
    except (InputError, OSError) as error:
        print(f"rocjax {args.command}: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"rocjax {args.command}: interrupted", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]
