"""`--verifier RUN`, for the commands that compare score columns."""

import argparse
import functools
from collections import Counter
from typing import Any

import rocjax
from rocjax.cli.servers import add_served_arguments, check_served_arguments, load_served
from rocjax.cli.settings import start_jax
from rocjax.pools import Pool
from rocjax.pools.batching import map_batches
from rocjax.pools.score_notes import with_score_note
from rocjax.pools.text_store import TextStore
from rocjax.support.errors import InputError
from rocjax.support.urls import is_served, resolved
from rocjax.verifiers.transformer.options import DTYPES, STEP_REDUCTIONS, TEXT_FORM_HELP, TEXT_FORMS

_STEP_FLAGS = ("step_reduce", "step_separator", "step_tag", "step_tokens")


def add_verifier_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--verifier",
        action="append",
        default=[],
        metavar="RUN",
        help="also score with this run, reward model or reward model's URL; may be repeated",
    )
    add_reward_model_arguments(parser)


def add_reward_model_arguments(parser: argparse.ArgumentParser, *, served: bool = True) -> None:
    parser.add_argument(
        "--text-form",
        choices=TEXT_FORMS,
        metavar="FORM",
        help=f"the text that a published reward model reads: {TEXT_FORM_HELP} (default: auto)",
    )
    parser.add_argument(
        "--max-length",
        type=int,
        metavar="N",
        help="most tokens that a transformer reads of prompt and response "
        "(default: a run's or an export's own, and 8192 for a published model)",
    )
    parser.add_argument(
        "--dtype",
        choices=DTYPES,
        help="of a transformer's matrices (default: a run's own, and float32 for a reward model)",
    )
    parser.add_argument(
        "--shards", type=int, metavar="N", help="devices over which each large weight is split"
    )
    if served:
        add_served_arguments(parser)


def add_single_verifier_arguments(parser: argparse.ArgumentParser, *, served: bool = True) -> None:
    parser.add_argument(
        "--logprob",
        action="store_true",
        help="RUN is a language model: score by the mean log-probability of a response's tokens",
    )
    add_reward_model_arguments(parser, served=served)
    add = parser.add_argument_group("a process reward model").add_argument
    add(
        "--step-reduce",
        choices=STEP_REDUCTIONS,
        help="how its steps' scores combine (default: a run's or an export's own, or else min)",
    )
    add(
        "--step-separator",
        metavar="TEXT",
        help="where plain responses are split (default: its own, or else \\n, a line break)",
    )
    add(
        "--step-tag",
        metavar="TEXT",
        help="what a published model reads after each step (default: \\n for a token classifier); "
        "a language model needs one, such as Math-Shepherd's ки",
    )
    add(
        "--step-tokens",
        nargs=2,
        metavar=("GOOD", "BAD"),
        help="the tokens whose logits a language model gives at the tag (default: + -)",
    )


def open_verifier(source: str, args: argparse.Namespace, text_form: str | None) -> Any:
    """Load a run or a reward model, or connect to a served one, with the command's flags."""
    steps = {name: getattr(args, name, None) for name in _STEP_FLAGS}
    if is_served(source):
        if given := [name for name, value in steps.items() if value is not None]:
            flag = given[0].replace("_", "-")
            raise InputError(f"--{flag} cannot change a served model. Give it to the server.")
        return load_served(source, args)
    start_jax()
    return rocjax.load_verifier(
        source,
        text_form=text_form,
        max_length=args.max_length,
        dtype=args.dtype,
        shards=args.shards,
        logprob=getattr(args, "logprob", False),
        **steps,
    )


def with_verifier_scores(pools: list[Pool], args: argparse.Namespace) -> list[Pool]:
    """Add each run's scores under its folder's name, or under its path where that name is taken."""
    check_served_arguments(args, args.verifier)
    for flag in ("text-form", "max-length", "dtype", "shards"):
        if getattr(args, flag.replace("-", "_")) is not None and not args.verifier:
            raise InputError(f"--{flag} needs a reward model. Name one with --verifier.")
    served = {url: load_served(url, args) for url in args.verifier if is_served(url)}
    runs = {run: served[run].name if run in served else resolved(run).name for run in args.verifier}
    uses = Counter([*runs.values(), *{name for pool in pools for name in pool.scores}])
    # Beside a reward model, runs keep their own form. With runs alone, a wrong form is an error.
    published = [r for r in runs if r in served or not (resolved(r) / "run.json").exists()]
    for run, name in runs.items():
        form = args.text_form if run in (published or runs) else None
        verifier = served.get(run) or open_verifier(run, args, form)
        name = name if uses[name] == 1 else f"./{run}" if run == name else run
        # Steps that a verifier splits off are text too, so they are mapped as they come.
        scored = map_batches(functools.partial(verifier.add_scores, name=name), pools, "scoring")
        pools = TextStore(keep=False).pools(scored)
        added = list(pools[0].scores)[-len(verifier.heads) :]
        for column, head in zip(added, verifier.heads, strict=True):
            pools[0] = with_score_note(pools[0], column, trained_for=head)
        del verifier  # The next one needs its memory.
    return pools
