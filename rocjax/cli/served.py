"""The arguments for a verifier that is the address of a served reward model."""

import argparse
import inspect
from collections.abc import Sequence
from urllib.parse import urlsplit

from rocjax.sampling import ServedVerifier
from rocjax.sampling.servers import access
from rocjax.sampling.servers.rewards.discovery import APIS
from rocjax.support.errors import InputError
from rocjax.support.urls import is_served

_FLAGS = {
    "api": (str, "NAME", f"one of {', '.join(APIS)} (default: the server is asked)"),
    "served_model": (str, "NAME", "the model's name on a server that has several"),
    "tokenizer": (str, "MODEL", "the Hub name or folder of the model's tokenizer and template"),
    "api_key_env": (str, "NAME", "the environment variable with the key"),
    "concurrency": (int, "N", "requests under way at once"),
    "retries": (int, "N", "further tries of a failed request"),
    "timeout": (float, "SECONDS", "how long to wait for a reply"),
}
_LOCAL_ONLY = ("dtype", "shards", "logprob")


def add_served_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a served reward model, named by its URL")
    defaults = inspect.signature(ServedVerifier).parameters
    for name, (kind, metavar, text) in _FLAGS.items():
        if name in defaults and defaults[name].default is not None:
            text += f" ({defaults[name].default})"
        group.add_argument(_flag(name), type=kind, metavar=metavar, help=text)


def check_served_arguments(args: argparse.Namespace, sources: Sequence[str]) -> None:
    """Stop if a flag applies to none of the verifiers, or if one key would go to several hosts."""
    urls = [source for source in sources if is_served(source)]
    for url in urls:
        access.check_address(url, "http://localhost:8000")
    if not urls and (given := [name for name in _FLAGS if getattr(args, name) is not None]):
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
    given = {name: value for name in _FLAGS if (value := getattr(args, name)) is not None}
    model = given.pop("served_model", None)
    return ServedVerifier(
        url, model=model, text_form=args.text_form, max_length=args.max_length, **given
    )


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
