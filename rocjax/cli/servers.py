"""The arguments for a server: a model that generates or judges, or a served reward model."""

import argparse
import inspect
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

from rocjax.sampling import ServedVerifier, Server
from rocjax.sampling.servers import access
from rocjax.sampling.servers.rewards.discovery import APIS
from rocjax.support.errors import InputError
from rocjax.support.urls import is_served

_FLAGS = {
    "api_key_env": (str, "NAME", "the environment variable with the key"),
    "concurrency": (int, "N", "requests under way at once"),
    "retries": (int, "N", "further tries of a failed request"),
    "timeout": (float, "SECONDS", "how long to wait for a reply"),
}
_MODEL_FLAGS = _FLAGS | {
    "max_n": (int, "N", "the most replies of one request; 1 gives each its token count")
}
_SERVED_FLAGS = {
    "api": (str, "NAME", f"one of {', '.join(APIS)} (default: the server is asked)"),
    "served_model": (str, "NAME", "the model's name on a server that has several"),
    "tokenizer": (str, "MODEL", "the Hub name or folder of the model's tokenizer and template"),
} | _FLAGS
_LOCAL_ONLY = ("dtype", "shards", "logprob")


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
    _add_flags(add, _MODEL_FLAGS, Server)


def model_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments that a `Generator` and a `Judge` both take."""
    server = Server(args.server, args.model, **_given(args, _MODEL_FLAGS))
    body: dict[str, Any] = {}
    for fields in args.extra_body:
        if repeated := body.keys() & fields.keys():
            raise InputError(f"--extra-body gives {min(repeated)!r} twice.")
        body |= fields
    names = ("system", "temperature", "max_tokens", "seed", "top_p", "top_k")
    return {"server": server, "extra_body": body} | {name: getattr(args, name) for name in names}


def add_served_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a served reward model, named by its URL")
    _add_flags(group.add_argument, _SERVED_FLAGS, ServedVerifier)


def check_served_arguments(args: argparse.Namespace, sources: Sequence[str]) -> None:
    """Stop if a flag applies to none of the verifiers, or if one key would go to several hosts."""
    urls = [source for source in sources if is_served(source)]
    for url in urls:
        access.check_address(url, "http://localhost:8000")
    if not urls and (given := list(_given(args, _SERVED_FLAGS))):
        raise InputError(f"{_flag(given[0])} is for a served reward model, named by its URL.")
    local = [name for name in _LOCAL_ONLY if getattr(args, name, None)]
    if local and urls and len(urls) == len(sources):
        raise InputError(f"{_flag(local[0])} cannot change a served model. Give it to the server.")
    hosts = sorted({urlsplit(url).hostname or "" for url in urls})
    variable = args.api_key_env or access.REWARD_KEY_ENV
    if len(hosts) > 1 and access.read_key(variable, required=False):
        raise InputError(
            f"One key would go to all of {', '.join(hosts)}. Add each server's scores with a "
            "`rocjax score` of its own."
        )


def load_served(url: str, args: argparse.Namespace) -> ServedVerifier:
    """Connect with these flags, and with `--text-form` and `--max-length`."""
    given = _given(args, _SERVED_FLAGS)
    model = given.pop("served_model", None)
    return ServedVerifier(
        url, model=model, text_form=args.text_form, max_length=args.max_length, **given
    )


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _add_flags(add: Callable[..., object], flags: Mapping[str, Any], owner: type) -> None:
    """Add flags that are None unless they are given. Their help shows the defaults of `owner`."""
    defaults = inspect.signature(owner).parameters
    for name, (kind, metavar, text) in flags.items():
        if name in defaults and defaults[name].default is not None:
            text += f" ({defaults[name].default})"
        add(_flag(name), type=kind, metavar=metavar, help=text)


def _given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}
