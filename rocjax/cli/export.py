"""`rocjax export`."""

import argparse

import rocjax
from rocjax.cli.settings import start_jax
from rocjax.support.files import claim_output
from rocjax.support.urls import local_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("verifier", metavar="RUN", help="a run that trained a transformer")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder to write")
    parser.add_argument("--head", metavar="OBJECTIVE", help="which head, if the run has several")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier export")


def run(args: argparse.Namespace) -> None:
    with claim_output(local_path(args.out, "an export's folder").resolve()):
        start_jax()
        rocjax.export(args.verifier, args.out, head=args.head, overwrite=args.overwrite)
    print(f"Wrote {args.out}. Its README.md shows how to score with it.")
