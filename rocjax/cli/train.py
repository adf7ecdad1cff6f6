"""`rocjax train`."""

import argparse
import shlex
from collections.abc import Mapping
from typing import Any

import rocjax
from rocjax.cli.hosts import add_host_arguments, join_other_hosts
from rocjax.cli.inputs import add_input_arguments, read_input
from rocjax.cli.settings import add_config_arguments, given_config, start_jax
from rocjax.support.urls import as_path
from rocjax.support.words import counted
from rocjax.training.config import Config, check_paths, target_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "--out", required=True, metavar="RUN", help="the run folder, local or gs://"
    )
    parser.add_argument("--val", metavar="POOL", help="validation pools (default: split by query)")
    parser.add_argument("--resume", action="store_true", help="continue the run in RUN, if any")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in RUN, if any")
    add_config_arguments(parser)
    add_host_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from rocjax.training.runs.folder import Run

    stored = Run(as_path(args.out))
    join_other_hosts(args)
    start_jax()
    stored.refuse_writing(resume=args.resume, overwrite=args.overwrite)
    config = given_config(args, stored.config if args.resume and stored.exists else Config)
    check_paths(config)
    pools, val = read_input(args), None if args.val is None else read_input(args, args.val)
    trained = rocjax.train(
        pools, args.out, config, val=val, resume=args.resume, overwrite=args.overwrite
    )
    print(_summary(args.out, trained.summary, trained.config))


def _summary(out: str, summary: Mapping[str, Any], config: Config) -> str:
    from rocjax.pools.targets import proxy_note

    data, target = summary["validation"], target_of(config)
    noun = target.noun
    lines = [f"The verifier is in {out}. It kept step {summary['step']} of {config.steps}."]
    for name, result in summary["heads"].items():
        budget, value = result["budget"], result["accuracy"]
        line = f"Trained with {name}, it has a validation {noun} of {value:.4f} at {budget}"
        if levels := ["none" if t is None else f"{t:.6g}" for t in result.get("thresholds", ())]:
            line += f", with the threshold{'s' * (len(levels) > 1)} {', '.join(levels)}"
        if "true_accuracy" in result:
            line += f", and a true accuracy of {result['true_accuracy']:.4f}"
        lines.append(f"{line}.")
    one = f"{'an' if noun[0] == 'a' else 'a'} {noun}"
    flag = f" --target-from {shlex.quote(target.name)}" if config.target_from else ""
    lines += [
        f"A random response has {one} of {data['base_rate']:.4f}.",
        *([proxy_note(target)] if target.is_proxy else []),
        f"The validation pools ({counted(data['queries'])}) chose the checkpoint, so its {noun} "
        "on them is optimistic.",
        f"For {one} with an interval, evaluate it on other pools:",
        f"  rocjax eval POOL --verifier {shlex.quote(out)}{flag} --out report",
    ]
    return "\n".join(lines)
