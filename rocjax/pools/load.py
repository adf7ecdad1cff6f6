"""The one reader, through which every command gets its pools."""

import dataclasses
import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rocjax.pools.grading.decimal_marks import MARKS
from rocjax.pools.grading.doubts import other_mark
from rocjax.pools.grading.graders import grade_pools
from rocjax.pools.parts import join_parts
from rocjax.pools.pool import Pool
from rocjax.pools.reading.batch_prompts import with_prompts
from rocjax.pools.reading.columns import SIDES, checked_mapping
from rocjax.pools.reading.grouping import Draft, merge_files
from rocjax.pools.reading.layouts import BATCH_INPUT, BATCH_OUTPUT, LAYOUTS, REFERENCES
from rocjax.pools.reading.source_reader import NoResponses, SourceReader
from rocjax.pools.reading.sources import find_sources
from rocjax.pools.reading.values import REDUCTIONS, Reading
from rocjax.pools.text_store import TextStore
from rocjax.support.errors import InputError, check_known
from rocjax.support.words import shown

log = logging.getLogger(__name__)


def load_pools(
    source: Any,
    *,
    mapping: Mapping[str, str] | None = None,
    layout: str | None = None,
    reduce: str | None = None,
    grade: str | None = None,
    split: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    skip_incomplete: bool = False,
    per_response: Sequence[str] = (),
) -> list[Pool]:
    """Read pools, and log which layout was recognised and which column became which field.

    Args:
        source: A JSON Lines, JSON, CSV, TSV or Parquet file, plain or in gzip or zstd; a folder or
            pattern of such shards; a `datasets` folder or Hub name, as `NAME[:CONFIG]:SPLIT`; a
            `Dataset`, a data frame, a list of rows or of pools, or named arrays whose first axis is
            the row; or a list of these. Beside the output of a batch, the list may hold its input
            file and a file of its questions.
        mapping: The column of a field, where the layout has it wrong or not at all, such as
            `{"label": "ok", "score.judge": "rating"}`. An empty column drops the field.
        layout: The layout's name, if it is not to be recognised. `questions` reads no responses.
        reduce: How step scores combine: `min`, `last`, `product` or `mean`.
        grade: Label the responses with this grader: `number`, `math` or `choice`.
        split: The split of a folder, Hub name or `DatasetDict` that names none itself.
        encoding: The encoding of text files with no byte-order mark, if it is not UTF-8.
        decimal: The decimal mark, `.` or `,`, of the file's numbers and of the graded answers.
        skip_incomplete: Leave out the responses that lack a label, a reward, a score or a text, and
            count them in a warning. Otherwise the first one is an error.
        per_response: Other columns to keep although they differ between the rows of a query, such
            as each response's generator. There they become a list in the pool's `extra`.

    Returns:
        One pool for each query.

    Raises:
        InputError: With the file, the row and the cause.
    """
    options = ReadOptions(
        mapping, layout, reduce, split, encoding, decimal, skip_incomplete, per_response
    )
    return graded_pools(source, options, None, grade)


def open_pools(source: Any, *, grade: str | None = None, **options: Any) -> list[Pool]:
    """Read pools of any size, and leave their text on disk until it is asked for.

    The pools are those of `load_pools`, and go wherever those do. With more than 32 million
    characters, each pool's `responses` and `steps` are read-only sequences over memory-mapped Arrow
    files in rocjax's cache. The responses of a `datasets.Dataset` are read from where they are.

    Args:
        source: As for `load_pools`, or any iterable of rows or of pools, which is read once.
        grade: As for `load_pools`.
        **options: The other arguments of `load_pools`.

    Returns:
        One pool for each query.

    Raises:
        InputError: With the file, the row and the cause.
    """
    return graded_pools(source, ReadOptions(**options), TextStore(keep=True), grade)


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The arguments of `load_pools` that say how to read."""

    mapping: Mapping[str, str] | None = None
    layout: str | None = None
    reduce: str | None = None
    split: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    skip_incomplete: bool = False
    per_response: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name, value, choices in (
            ("layout", self.layout, LAYOUTS),
            ("reduction", self.reduce, REDUCTIONS),
            ("decimal mark", self.decimal, MARKS),
        ):
            if value is not None:
                check_known(value, choices, f"There is no {name} {value!r}.")


def graded_pools(
    source: Any, options: ReadOptions, store: TextStore | None, grade: str | None
) -> list[Pool]:
    """Read pools, and label them with the grader `grade` if there is one."""
    pools, decimal = read_pools(source, options, store, to_grade=grade is not None)
    return pools if grade is None else grade_pools(pools, grade, decimal=decimal)


def read_pools(
    source: Any,
    options: ReadOptions,
    store: TextStore | None,
    *,
    to_grade: bool,
    all_parts: bool = False,
) -> tuple[list[Pool], str | None]:
    """Return the pools, and the decimal mark with which their responses are to be graded.

    With `all_parts`, a missing part of a job array is an error, and otherwise a warning.
    """
    source, first = _with_first(source)
    decimal = options.decimal
    if isinstance(first, Pool):
        pools_only = map(_checked_pool, source)
        return (list(pools_only) if store is None else store.pools(pools_only)), decimal
    fields = checked_mapping(options.mapping or {})
    sides = {side: column for side in SIDES if (column := fields.pop(side, None))}
    named = options.per_response
    readers = [
        SourceReader(
            table,
            LAYOUTS.get(options.layout or ""),
            Reading(options.reduce, decimal, fields, options.skip_incomplete),
            store=store,
            sides=sides,
            per_response=[named] if isinstance(named, str) else named,
        )
        for table in find_sources(source, options.split)
    ]
    files = join_parts(_read_files(readers, options.encoding), need_all=all_parts)
    pools = merge_files(files)
    pools = pools if store is None else store.finish(pools)
    _warn_of_doubts(pools, graded=to_grade)
    is_table = any(reader.reading.table_separator for reader in readers)
    if to_grade and decimal == "," and is_table and (example := other_mark(pools, decimal)):
        # A spreadsheet writes its number cells in the user's way, and leaves texts as they are.
        log.warning(
            "Warning: --decimal , applies only to the table's cells. The responses are graded "
            "with a decimal point, which they seem to use, as %s does.",
            example,
        )
        decimal = "."
    return pools, decimal


def _with_first(source: Any) -> tuple[Any, Any]:
    """Return the source, and its first item if it has items. Rows and pools are not read yet."""
    if isinstance(source, Sequence) and not isinstance(source, str | bytes | list):
        source = iter(source)
    if isinstance(source, Iterator):
        head = list(itertools.islice(source, 1))
        is_stream = head and isinstance(head[0], Pool | Mapping)
        source = itertools.chain(head, source) if is_stream else [*head, *source]
        return source, head[0] if head else None
    return source, source[0] if isinstance(source, list) and source else None


def _checked_pool(item: Any) -> Pool:
    if not isinstance(item, Pool):
        raise InputError(f"The pools are mixed with {shown(item)}, which is no Pool.")
    return item


def _read_files(readers: Sequence[SourceReader], encoding: str | None) -> list[list[Draft]]:
    """Return each file's queries. Files that hold only a batch's questions join its output."""
    files: list[list[Draft]] = []
    outputs: list[list[Draft]] = []
    requests: list[Draft] = []
    questions: list[Draft] = []
    unanswered = []
    for reader in readers:
        try:
            drafts = reader.read(encoding)
        except NoResponses as error:
            unanswered.append((reader.source, error))
            continue
        if reader.layout is BATCH_INPUT:
            requests += drafts
        else:
            (outputs if reader.layout is BATCH_OUTPUT else files).append(drafts)
    for source, refusal in unanswered:
        if not outputs:
            raise refusal
        # Where requests give the prompts, nothing is lost with a question's other columns.
        reader = SourceReader(source, REFERENCES, Reading(), warns=not requests)
        questions += reader.read(encoding)
    if requests and not outputs:
        raise InputError(
            f"{requests[0].where}: this is the input of a batch, so it has no responses. "
            "Give the batch's output file beside it."
        )
    if outputs and not any(outputs):
        name = next(reader.source.name for reader in readers if reader.layout is BATCH_OUTPUT)
        raise InputError(f"{name} has no responses: every request of the batch failed.")
    if requests or questions:
        outputs = with_prompts(outputs, requests, questions)
    elif any(draft.prompt is None for drafts in outputs for draft in drafts):
        log.warning(
            "Warning: a batch's output has no prompts, and each custom_id is a query of its own. "
            "Give the batch's input file too, to join the two."
        )
    return [drafts for drafts in files + outputs if drafts]


def _warn_of_doubts(pools: Sequence[Pool], *, graded: bool) -> None:
    """Point out what is valid, but more often a misreading."""
    bare = [pool for pool in pools if pool.prompt is None]
    if 0 < len(bare) < len(pools):
        log.warning("Warning: %d queries lack a prompt, first %s.", len(bare), bare[0].origin)
    names = dict.fromkeys(name for pool in pools for name in pool.scores)
    unlabelled = not graded and all(pool.labels is None for pool in pools)
    for name in names:
        lacking = [pool for pool in pools if name not in pool.scores]
        if lacking:
            log.warning(
                "Warning: %d queries lack the score %r, first %s.",
                len(lacking),
                name,
                lacking[0].origin,
            )
        elif unlabelled and all(np.isin(pool.scores[name], (0, 1)).all() for pool in pools):
            log.warning(
                "Warning: %r is read as a verifier's score, but holds only 0 and 1 and there are "
                "no labels. If it is the label, pass --map label=COLUMN.",
                name,
            )
