"""`rocjax compile`."""

import argparse
import dataclasses
import os
from contextlib import nullcontext
from typing import TYPE_CHECKING

from rocjax.cli.inputs import add_input_arguments, read_input
from rocjax.cli.settings import add_config_arguments, given_config
from rocjax.hardware.compiling.targets import EXAMPLES, Accelerators, parse_target
from rocjax.support.files import claim_output, refuse_existing, refuse_folder, write_json
from rocjax.support.progress import no_bars
from rocjax.support.words import counted

if TYPE_CHECKING:
    from rocjax.hardware.compiling.estimate import Estimate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "--for",
        dest="target",
        required=True,
        metavar="TARGET",
        help=f"the accelerators, such as {', '.join(EXAMPLES)}",
    )
    parser.add_argument("--out", metavar="FILE", help="also write the figures as JSON")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.add_argument("--val", metavar="POOL", help="validation pools (default: split by query)")
    add_config_arguments(parser)


def run(args: argparse.Namespace) -> None:
    target = parse_target(args.target)
    if args.out is not None:
        refuse_existing(args.out, overwrite=args.overwrite)
        refuse_folder(args.out)
    with nullcontext() if args.out is None else claim_output(args.out):
        _compile(args, target)


def _compile(args: argparse.Namespace, target: Accelerators) -> None:
    config = given_config(args)
    pools, val = read_input(args), None if args.val is None else read_input(args, args.val)
    # JAX reads these when it is imported. A cached program would hide its compile time.
    os.environ.update(
        JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1", JAX_ENABLE_COMPILATION_CACHE="false"
    )
    from rocjax.hardware.compiling.estimate import estimate

    with no_bars():
        found = estimate(pools, val, config, target)
    if args.out is not None:
        write_json(args.out, dataclasses.asdict(found))
    print(*_memory(found), *_time(found), sep="\n")
    print(
        f"Compiling {counted(found.programs, 'program', 'programs')} took "
        f"{found.compile_seconds:.0f} s here. Nothing was run, so leave a margin."
    )
    for title, settings in (("To make it fit:", found.advice), ("To be faster:", found.faster)):
        if settings:
            print(title, *settings, sep="\n  ")


def _memory(found: "Estimate") -> list[str]:
    room = f"its {found.device_gb:.1f} GB"
    if found.usable_gb != found.device_gb:
        room = f"the {found.usable_gb:.1f} GB that JAX would use of {room}"
    return [
        f"The run {'fits' if found.fits else 'does not fit'} {found.target}: a device needs "
        f"{found.peak_gb:.2f} GB of {room}.",
        f"Of that, {found.state_gb:.2f} GB is weights, gradient and optimiser state.",
    ]


def _time(found: "Estimate") -> list[str]:
    if found.micro_batches is None:
        return []
    chosen, bounds = f"micro_batch_tokens {found.micro_batch_tokens}", ""
    micro_batches = counted(found.micro_batches, "micro-batch", "micro-batches")
    step = f"A typical step has {micro_batches} and {found.calls_per_step:,} calls."
    if found.text_tokens:
        step += (
            f" Its texts have {found.text_tokens:,} tokens, their tree {found.tree_tokens:,}, and "
            f"it computes {found.computed_tokens:,}."
        )
    if found.devices > 1:
        chosen = f"shards {found.shards}, gather {found.gather} and {chosen}"
        amount = f"{'at least ' * bool(found.uncounted_collectives)}{found.exchanged_gb:.2f} GB"
        step += f" In it a device exchanges {amount} with the others."
        bounds = f" and {_duration(found.exchange_seconds)} to exchange"
    return [
        f"The run would get {chosen}.",
        step,
        f"Lower bounds, at the peak rates: a step takes {_duration(found.compute_seconds)} to "
        f"compute{bounds}, and all steps take {_duration(found.total_seconds)}.",
    ]


def _duration(seconds: float | None) -> str:
    units = (("h", 3600), ("min", 60), ("s", 1), ("ms", 1e-3))
    name, size = next((unit for unit in units if (seconds or 0) >= unit[1]), units[-1])
    return f"{(seconds or 0) / size:,.3g} {name}"
