"""`rocjax check`."""

import argparse
import dataclasses
import logging
from contextlib import ExitStack
from typing import TYPE_CHECKING

from rocjax.cli.hosts import add_host_arguments, join_other_hosts
from rocjax.cli.settings import start_jax
from rocjax.support.errors import InputError
from rocjax.support.files import claim_output, refuse_existing, refuse_folder, write_json
from rocjax.support.progress import no_bars
from rocjax.support.urls import as_url, resolved
from rocjax.support.words import counted

if TYPE_CHECKING:
    from rocjax.hardware.checking.report import Report, Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="also write the report as JSON")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.add_argument(
        "--folder",
        help="where to try a checkpoint, local or gs://; several hosts need one that all can see "
        "(default: a temporary folder)",
    )
    add_host_arguments(parser)


def run(args: argparse.Namespace) -> int:
    folder = None if args.folder is None else resolved(args.folder)
    if folder is not None and not as_url(folder) and not folder.is_dir():
        raise InputError(f"--folder is {args.folder}, which is not a folder.")
    if args.out is not None:
        refuse_existing(args.out, overwrite=args.overwrite)
        refuse_folder(args.out)
    join_other_hosts(args)
    start_jax()
    from rocjax.hardware.checking.report import check
    from rocjax.support.devices.mesh import is_first_process

    with ExitStack() as stack, no_bars():
        # What the random model reads is of no interest, and would show its temporary path.
        verifiers = logging.getLogger("rocjax.verifiers")
        stack.callback(verifiers.setLevel, verifiers.level)
        verifiers.setLevel(logging.WARNING)
        if writes := args.out is not None and is_first_process():
            stack.enter_context(claim_output(args.out))
        report = check(folder)
        if is_first_process():
            print(_text(report))
        if writes:
            write_json(args.out, dataclasses.asdict(report))
    return 0 if report.passed else 1


def _text(report: "Report") -> str:
    processes = counted(report.processes, "process", "processes")
    lines = [
        f"rocjax check {'passed' if report.passed else 'FAILED'}",
        f"Versions: {', '.join(map(' '.join, report.versions.items()))}",
        f"Devices: {report.devices} × {', '.join(report.device_kinds)}, in {processes}",
        f"Relative errors, against float32 on the {report.reference_device.upper()}:",
        *map(_line, report.checks),
    ]
    return "\n".join(lines + (_speed(**report.speed) if report.speed else []))


def _line(result: "Result") -> str:
    shown = {
        k: "not finite" if error is None else f"{error:.1e}" for k, error in result.errors.items()
    }
    errors = ", ".join(f"{key} {shown[key]} (limit {result.limits[key]:g})" for key in shown)
    status = "FAILED" if result.status == "failed" else result.status
    return f"  {status:8}{result.name:29}{errors or result.note}".rstrip()


def _speed(
    tokens_per_second: float,
    share_of_peak: float | None,
    peak_gb: float | None,
    estimated_gb: float,
    fused_attention: bool,
) -> list[str]:
    share = "the peak rate of this kind of device is not known"
    if share_of_peak is not None:
        share = f"at least {share_of_peak:.0%} of the peak rate"
    peak = "not reported by this device" if peak_gb is None else f"{peak_gb:.3g} GB"
    return [
        f"Speed: {tokens_per_second:,.0f} tokens a second; {share}",
        f"Attention: {'a' if fused_attention else 'no'} fused kernel",
        f"Peak memory: {peak}; rocjax compile estimates {estimated_gb:.3g} GB",
    ]
