"""The arguments that `generate` and `judge` share."""

import argparse
import json
from typing import Any

from rocjax.sampling import Server
from rocjax.support.errors import InputError


def _json_object(text: str) -> dict[str, Any]:
    try:
        fields = json.loads(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"it is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise argparse.ArgumentTypeError('it must be a JSON object, such as {"min_p": 0}')
    return fields


def add_server_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the output, the server, and how the model samples."""
    add = parser.add_argument
    add("--out", required=True, metavar="FILE", help="the pool file; an unfinished job resumes")
    add("--overwrite", action="store_true", help="replace FILE if it exists")
    add = parser.add_argument_group("the model").add_argument
    add("--server", required=True, metavar="URL", help="such as http://localhost:8000/v1")
    add("--model", required=True, help="the model's name on that server")
    add("--system", metavar="TEXT", help="a system message, in place of the built-in one")
    add("--temperature", type=float, default=1.0, metavar="T", help="default: %(default)s")
    add("--max-tokens", type=int, metavar="N", help="the longest reply (default: the server's)")
    add("--top-p", type=float, metavar="P", help="nucleus sampling (default: the server's)")
    add("--top-k", type=int, metavar="K", help="top-k sampling (default: the server's)")
    add(
        "--extra-body",
        type=_json_object,
        action="append",
        default=[],
        metavar="JSON",
        help="further fields of each request, as in "
        """'{"chat_template_kwargs": {"enable_thinking": false}}'; repeatable""",
    )
    add("--seed", type=int, default=0, help="default: %(default)s")
    for name, kind, metavar, text in (
        ("api_key_env", str, "NAME", "the environment variable with the key"),
        ("concurrency", int, "N", "requests under way at once"),
        ("retries", int, "N", "further tries of a failed request"),
        ("timeout", float, "SECONDS", "how long to wait for a reply"),
        ("max_n", int, "N", "the most replies of one request; 1 gives each its token count"),
    ):
        flag, default = f"--{name.replace('_', '-')}", getattr(Server, name)
        add(flag, type=kind, metavar=metavar, default=default, help=f"{text} (%(default)s)")


def model_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments that a `Generator` and a `Judge` both take."""
    limits = ("api_key_env", "concurrency", "retries", "timeout", "max_n")
    server = Server(args.server, args.model, **{name: getattr(args, name) for name in limits})
    body: dict[str, Any] = {}
    for fields in args.extra_body:
        if repeated := body.keys() & fields.keys():
            raise InputError(f"--extra-body gives {min(repeated)!r} twice.")
        body |= fields
    names = ("system", "temperature", "max_tokens", "seed", "top_p", "top_k")
    return {"server": server, "extra_body": body} | {name: getattr(args, name) for name in names}
