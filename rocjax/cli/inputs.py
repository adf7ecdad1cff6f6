"""The arguments that every command which reads pools shares."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import rocjax
from rocjax.pools import Pool
from rocjax.pools.digests import pools_digest, settings_digest
from rocjax.pools.grading.decimal_marks import MARKS
from rocjax.pools.grading.graders import resume_grading
from rocjax.pools.grading.kinds import GRADERS
from rocjax.pools.load import ReadOptions, graded_pools, read_pools
from rocjax.pools.parts import Part
from rocjax.pools.reading.layouts import LAYOUTS
from rocjax.pools.reading.values import REDUCTIONS
from rocjax.pools.text_store import TextStore
from rocjax.support.errors import InputError
from rocjax.support.journal import Journal, resumable

_OPTIONS = ("layout", "reduce", "split", "encoding", "decimal", "skip_incomplete")


def add_input_arguments(parser: argparse.ArgumentParser, *, questions: bool = False) -> None:
    """Add the positional POOL and the reader's flags; for `questions`, only those that apply."""
    parser.add_argument(
        "pool",
        metavar="QUESTIONS" if questions else "POOL",
        nargs="+",
        help="JSON Lines, JSON, CSV, TSV or Parquet files, plain, .gz or .zst; a folder or "
        "pattern of them; or a `datasets` folder or Hub name, as NAME[:CONFIG]:SPLIT",
    )
    add = parser.add_argument_group("reading the input").add_argument
    fields = "id, prompt or reference"
    if not questions:
        fields = (
            "id, prompt, reference, response, chosen, rejected, reasoning, answer, label, reward, "
            "score, score.NAME, features or completion_tokens"
        )
    add(
        "--map",
        action="append",
        default=[],
        metavar="FIELD=COLUMN",
        help=f"the column that holds {fields}; a.b.0 reaches into objects and lists, and "
        "list.b takes b of each entry; repeatable",
    )
    if not questions:
        add(
            "--layout",
            choices=[name for name in LAYOUTS if name != "questions"],
            metavar="NAME",
            help="the tool that wrote the file (default: recognised): %(choices)s",
        )
        add("--reduce", choices=list(REDUCTIONS), help="how a response's step scores combine")
        add(
            "--skip-incomplete",
            action="store_true",
            help="leave out and count the responses that lack a label, reward, score or text",
        )
    add(
        "--decimal",
        choices=MARKS,
        metavar="MARK",
        help="the decimal separator, . or , of the file's numbers and of graded answers",
    )
    add("--grade", choices=list(GRADERS), help="label the responses against the reference")
    add("--split", help="the split of a `datasets` folder or Hub name")
    add("--encoding", help="the encoding of text files with no byte-order mark (default: UTF-8)")
    add(
        "--workers",
        type=int,
        metavar="N",
        help="the most cores for grading, tokenising and features (default: all that are granted)",
    )


def add_shared_queries_argument(parser: argparse.ArgumentParser) -> None:
    """Add the flag of a command that measures verifiers."""
    parser.add_argument(
        "--keep-shared-queries",
        action="store_true",
        help="also measure the queries on which a verifier was trained (default: leave them out)",
    )


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a command that writes pools, resumes, and runs as a job array."""
    add = parser.add_argument
    add("--out", required=True, metavar="FILE", help=".jsonl, .jsonl.gz, .jsonl.zst or .parquet")
    add("--overwrite", action="store_true", help="replace FILE if it exists")
    add("--index", type=int, metavar="I", help="do only part I, from 0, of a job array")
    add("--count", type=int, metavar="N", help="the size of that job array")


def read_input(args: argparse.Namespace, source: Any = None, **overrides: Any) -> list[Pool]:
    """Read `args.pool`, or another source such as `--val`, with the reader's flags."""
    grade = overrides.pop("grade", args.grade)
    # Training comes back to its pools, so their mapped text stays in the cache.
    store = TextStore(keep=getattr(args, "command", None) in ("train", "sweep"))
    source = args.pool if source is None else source
    return graded_pools(source, _options(args, overrides), store, grade or None)


class Input(NamedTuple):
    """The pools of a command that resumes, before any grading, and how they are to be graded."""

    pools: list[Pool]
    decimal: str | None
    part: Part | None


def read_job_input(args: argparse.Namespace, *, all_parts: bool = False) -> Input:
    """Read for a command with `add_output_arguments`."""
    part = Part.of(args.index, args.count)
    store = TextStore(keep=part is not None)  # The parts of an array share one copy.
    options, to_grade = _options(args, {}), bool(args.grade)
    found = read_pools(args.pool, options, store, to_grade=to_grade, all_parts=all_parts)
    return Input(*found, part)


@contextmanager
def graded_job(
    args: argparse.Namespace, given: Input, **settings: Any
) -> Iterator[tuple[list[Pool], Journal]]:
    """Yield this part's pools, graded on request, and the journal for the rest of the work.

    `settings` are what else must be the same to resume, and in all parts of an array.
    """
    job = {
        "input": pools_digest(given.pools),
        "grader": args.grade and [args.grade, given.decimal],
        "version of rocjax": rocjax.__version__,
        **settings,
    }
    pools = given.part.marked(given.pools, settings_digest(job)) if given.part else given.pools
    with resumable(args.out, job | {"part": given.part and vars(given.part)}) as journal:
        if args.grade:
            pools = resume_grading(pools, args.grade, given.decimal, journal, given.pools)
        yield pools, journal


def _options(args: argparse.Namespace, overrides: dict[str, Any]) -> ReadOptions:
    mapping: dict[str, str] = {}
    for pair in args.map:
        field, equals, column = pair.partition("=")
        if not equals:
            raise InputError(f"--map {pair}: write it as FIELD=COLUMN, such as label=correct.")
        if field in mapping and field.rstrip("s") not in ("score", "feature"):
            raise InputError(f"--map gives {field} twice.")
        mapping[field] = f"{mapping[field]},{column}" if field in mapping else column
    options: dict[str, Any] = {name: getattr(args, name, None) for name in _OPTIONS} | overrides
    return ReadOptions(mapping, **options)
