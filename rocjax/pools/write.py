"""Write pools as a pool file."""

import gzip
import json
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rocjax.pools.cells import plain
from rocjax.pools.lazy import LazyList
from rocjax.pools.pool import Pool
from rocjax.pools.reading.text import COMPRESSED, format_suffix
from rocjax.support.errors import InputError
from rocjax.support.files import PathLike, atomic, refuse_existing, refuse_folder, unnamed


def as_row(pool: Pool) -> dict[str, Any]:
    """Return a pool's line of a pool file."""
    row = {
        "id": pool.id,
        "prompt": pool.prompt,
        "reference": pool.reference,
        "responses": None if pool.responses is None else list(pool.responses),
        "answers": None if pool.answers is None else list(pool.answers),
        "labels": None if pool.labels is None else pool.labels.tolist(),
        "rewards": None if pool.rewards is None else pool.rewards.tolist(),
        "scores": {name: column.tolist() for name, column in pool.scores.items()} or None,
        "features": None if pool.features is None else pool.features.tolist(),
        "steps": None if pool.steps is None else list(pool.steps),
        "step_labels": None if pool.step_labels is None else list(pool.step_labels),
        "step_scores": {name: list(rows) for name, rows in pool.step_scores.items()} or None,
    }
    row = {name: value for name, value in row.items() if value is not None}
    return row | {name: value for name, value in pool.extra.items() if name not in row}


def as_line(row: dict[str, Any]) -> bytes:
    """Return a row as a line of JSON Lines."""
    text = json.dumps(row, ensure_ascii=False, default=_as_json)
    return text.encode(errors="backslashreplace") + b"\n"


def save_pools(pools: Iterable[Pool], path: PathLike, *, overwrite: bool = False) -> None:
    """Write a pool file. The file appears whole or not at all.

    Args:
        pools: The pools, with whichever fields they have. They are read one at a time.
        path: The file, which may be a `gs://` URL. It is Parquet if its name ends in
            `.parquet`, and otherwise JSON Lines, compressed if the name ends in `.gz` or `.zst`.
        overwrite: Replace the file if it exists.
    """
    write_rows(map(as_row, pools), path, overwrite=overwrite)


def check_output(path: PathLike, *, overwrite: bool) -> None:
    """Stop if rows may not or cannot be written at `path`."""
    refuse_folder(path)
    suffix = format_suffix(path)
    if suffix in (".csv", ".tsv", ".xlsx") or (suffix == ".parquet" and _compression(path)):
        raise InputError(
            f"{path}: the output is JSON Lines or Parquet, so name it .jsonl, .jsonl.gz, "
            ".jsonl.zst or .parquet."
        )
    refuse_existing(path, overwrite=overwrite)


def write_rows(rows: Iterable[dict[str, Any]], path: PathLike, *, overwrite: bool) -> None:
    """Write rows atomically, one at a time, in the format that the name asks for."""
    check_output(path, overwrite=overwrite)
    lines = map(as_line, rows)
    with atomic(path, overwrite=overwrite) as new, unnamed(new) as scratch, ExitStack() as stack:
        if format_suffix(path) == ".parquet":
            from rocjax.pools.parquet import write_parquet  # slow to import

            write_parquet(lines, scratch)
            return
        file: Any = stack.enter_context(scratch.open("wb"))
        if _compression(path) == "gzip":
            file = stack.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
        elif _compression(path) == "zstd":
            import pyarrow

            file = stack.enter_context(pyarrow.CompressedOutputStream(file, "zstd"))
        for line in lines:
            file.write(line)


def _compression(path: PathLike) -> str | None:
    return COMPRESSED.get(Path(path).suffix.lower())


def _as_json(value: Any) -> Any:
    """Arrays and their scalars become lists and numbers. Anything else that JSON lacks is text."""
    if isinstance(value, LazyList):
        return list(value)
    converted = plain(value)
    return str(value) if type(converted) is type(value) else converted
