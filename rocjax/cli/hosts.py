"""The flags with which a command joins the other processes of its job."""

import argparse

from rocjax.support.errors import InputError


def add_host_arguments(parser: argparse.ArgumentParser) -> None:
    hosts = parser.add_argument_group("several hosts (run the same command on each)")
    hosts.add_argument(
        "--distributed", action="store_true", help="find the others as on TPU, Slurm or Open MPI"
    )
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="or: the address of process 0")
    hosts.add_argument("--processes", type=int, metavar="N", help="with the number of processes")
    hosts.add_argument("--process-index", type=int, metavar="I", help="and this one's, from 0")


def join_other_hosts(args: argparse.Namespace) -> None:
    from rocjax.support.devices import hosts

    named = (args.coordinator, args.processes, args.process_index)
    if not args.distributed and named == (None, None, None):
        return
    if not args.distributed and None in named:
        raise InputError("--coordinator, --processes and --process-index go together.")
    hosts.join(*named)
