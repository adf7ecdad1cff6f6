"""`rocjax serve`: put a verifier behind HTTP."""

import argparse
import dataclasses
import importlib.util
from typing import TYPE_CHECKING

from rocjax.cli.verifiers import add_single_verifier_arguments, open_verifier
from rocjax.sampling import Plan, load_plan
from rocjax.sampling.servers.access import REWARD_KEY_ENV, read_key
from rocjax.support.errors import InputError, check_known, check_whole
from rocjax.support.urls import is_served

if TYPE_CHECKING:
    from rocjax.serving.model import ServedModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add = parser.add_argument
    add("verifier", metavar="RUN", help="a run, an export, or a reward model's name or folder")
    add(
        "--head",
        metavar="OBJECTIVE",
        help="the head that scores (default: the plan's, or the first)",
    )
    add("--plan", metavar="FILE", help="let /select choose a response by this plan")
    add(
        "--tokenizer",
        metavar="MODEL",
        help="the model with whose tokenizer and chat template clients write their texts, such as "
        "an RL trainer's policy (default: the verifier's own)",
    )
    add_single_verifier_arguments(parser, served=False)
    add = parser.add_argument_group("the server").add_argument
    add("--host", default="127.0.0.1", help="the address to listen on (%(default)s)")
    add("--port", type=int, default=8000, help="0 takes a free one (%(default)s)")
    add(
        "--api-key-env",
        default=REWARD_KEY_ENV,
        metavar="NAME",
        help="the environment variable with the key that clients must send (%(default)s)",
    )
    add(
        "--max-queue",
        type=int,
        default=16384,
        metavar="N",
        help="the most requests that are accepted and not yet answered (%(default)s)",
    )
    add(
        "--max-request-mb",
        type=int,
        default=16,
        metavar="MB",
        help="the largest body (%(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    """Serve until SIGTERM or Ctrl-C."""
    if not all(map(importlib.util.find_spec, ("starlette", "uvicorn"))):
        raise InputError(
            "Serving needs Starlette and uvicorn: install rocjax with its `serve` extra."
        )
    from rocjax.serving.app import Service
    from rocjax.serving.process import serve

    if is_served(args.verifier):
        raise InputError("RUN is the address of a server. Name a run or a model to serve.")
    if not args.host.strip():
        raise InputError("--host is empty. To listen on every address, give 0.0.0.0.")
    check_whole("--max-queue", args.max_queue, 1)
    check_whole("--max-request-mb", args.max_request_mb, 1)
    key = read_key(args.api_key_env, required=args.api_key_env != REWARD_KEY_ENV)
    plan = load_plan(args.plan) if args.plan else None
    service = Service(key, args.max_queue, args.max_request_mb * 2**20)
    serve(service, lambda: _load(args, plan), args.host, args.port)


def _load(args: argparse.Namespace, plan: Plan | None) -> "ServedModel":
    verifier = open_verifier(args.verifier, args, args.text_form)
    from rocjax.serving.model import ServedModel  # once JAX has been set up

    planned = [head for head in verifier.heads if plan and plan.verifier.endswith(f"/{head}")]
    if head := args.head or next(iter(planned), None):
        check_known(head, verifier.heads, f"{args.verifier} has no head {head!r}.")
        verifier = dataclasses.replace(verifier, head=verifier.heads.index(head))
    return ServedModel(verifier, plan, args.tokenizer)
