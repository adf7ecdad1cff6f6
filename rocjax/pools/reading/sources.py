"""Rows from wherever they are: files, `datasets` folders, the Hub, and Python objects."""

import codecs
import dataclasses
import json
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from rocjax.pools.cells import is_missing, plain
from rocjax.pools.reading.json_rows import json_rows
from rocjax.pools.reading.messages import is_conversation
from rocjax.pools.reading.padding import unpadded
from rocjax.pools.reading.parquet_rows import arrow_rows, parquet_rows
from rocjax.pools.reading.shards import (
    check_all_are_read,
    finished,
    in_order,
    is_pattern,
    matching_shards,
)
from rocjax.pools.reading.table_rows import table_rows
from rocjax.pools.reading.text import COMPRESSED, decoded, format_suffix, open_bytes
from rocjax.pools.reading.values import Reading
from rocjax.support.errors import InputError, suggest
from rocjax.support.urls import as_path, as_url, entries

LocatedRows = Iterator[tuple[str, Any]]
"""Each row with the place that an error message gives for it."""

_JSON = {".json", ".jsonl", ".ndjson"}
_TABLES = {".csv", ".tsv"}
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook",
    b"\xfd7zXZ": "compressed with xz",
    b"\x93NUMPY": "a NumPy array",
    b"\x80\x04": "a pickle",
    b"\x80\x05": "a pickle",
}


@dataclasses.dataclass(frozen=True)
class RowSource:
    """One table of rows: a file, or `data` in memory."""

    name: str
    data: Any = None

    @property
    def is_dataset(self) -> bool:
        """Whether it is a `datasets.Dataset`, whose rows stay where they are."""
        return hasattr(self.data, "with_format")

    def rows(self, encoding: str | None, known: Collection[str], reading: Reading) -> LocatedRows:
        """Yield the rows. `known` column names help to find a table's header."""
        if self.data is not None:
            yield from _numbered(self.name, _rows_in_memory(self.data, self.name))
            return
        path = as_path(self.name).expanduser()
        with open_bytes(path) as file:
            head = file.stream.peek(64)[:4096]
            if path.suffix == ".eval" and head.startswith(b"PK"):
                raise InputError(
                    f"{path}: the file is a zipped log of inspect. Convert it with "
                    "`inspect log convert LOG --to json --output-dir DIR`."
                )
            for magic, kind in _UNREADABLE.items():
                if head.startswith(magic):
                    raise InputError(
                        f"{path}: the file is {kind}. Save it as CSV, JSON Lines or Parquet."
                    )
            suffix = format_suffix(path)
            start = head.lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16 + b"\0 \t\r\n")[:1]
            if head.startswith(b"PAR1") or (suffix == ".parquet" and head):
                yield from _numbered(self.name, parquet_rows(file))
                return
            with decoded(file, head, encoding) as text:
                if suffix in _JSON or (suffix not in _TABLES and start in (b"{", b"[")):
                    yield from json_rows(text, known)
                else:
                    yield from table_rows(text, known, reading)


def _numbered(name: str, rows: Iterable[Any]) -> LocatedRows:
    return ((f"{name}, row {number}", row) for number, row in enumerate(rows, 1))


def _rows_in_memory(data: Any, name: str) -> Iterable[Any]:
    if hasattr(data, "to_pylist"):  # Arrow
        parts = (data[at : at + 16] for at in range(0, len(data), 16))
        return (row for part in parts for row in arrow_rows(part, data.schema))
    if hasattr(data, "with_format"):  # datasets
        rows = data.with_format(None)
    elif hasattr(data, "to_dicts"):  # Polars
        rows = data.to_dicts()
    elif hasattr(data, "to_dict"):  # pandas, where an index with a name is a column
        rows = (data.reset_index() if any(data.index.names) else data).to_dict("records")
    else:
        return map(plain, _transposed(data, name) if isinstance(data, Mapping) else data)
    if _has_json_prompts(rows):
        rows = (
            row if is_missing(row["prompt"]) else row | {"prompt": json.loads(row["prompt"])}
            for row in rows
        )
    return map(unpadded, map(plain, rows))


def _has_json_prompts(rows: Iterable[Any]) -> bool:
    """Texts and messages share a column as JSON, and a library may drop the note that says so."""
    has_messages = False
    for row in rows:
        if "prompt" not in row or not is_missing(row["prompt"]):
            try:
                has_messages |= is_conversation(json.loads(row.get("prompt")))
            except (TypeError, ValueError, RecursionError):
                return False
    return has_messages


def _transposed(columns: Mapping[str, Any], name: str) -> list[dict[str, Any]]:
    """Turn arrays whose first axis is the row into rows."""
    lists = {
        key: _transposed(value, name) if isinstance(value, Mapping) else plain(value)
        for key, value in columns.items()
    }
    for key, value in lists.items():
        if not isinstance(value, list):
            raise InputError(f"{name}: {key!r} must be an array with one entry for each row.")
    if len(set(map(len, lists.values()))) > 1:
        found = ", ".join(f"{key} has {len(value)}" for key, value in lists.items())
        raise InputError(f"{name}: the arrays differ in length ({found}).")
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def find_sources(source: Any, split: str | None) -> list[RowSource]:
    """Resolve what the user gave into tables."""
    if isinstance(source, str | os.PathLike):
        return _named(os.fspath(source), split)
    if isinstance(source, Mapping) and hasattr(source, "with_format"):
        return [RowSource("the data set", _choose(source, split, "the data set"))]
    if isinstance(source, list) and source and not isinstance(source[0], Mapping):
        return [table for part in source for table in find_sources(part, split)]
    if isinstance(source, Mapping | list | Iterator) or any(
        hasattr(source, method) for method in ("with_format", "to_pylist", "to_dict")
    ):
        return [RowSource("the data", source)]
    raise InputError(
        f"Pools cannot be read from {type(source).__name__!r}. Give a path, a Dataset, a data "
        "frame, a list of rows, or named arrays such as {'labels': ..., 'scores': ...}."
    )


def _choose(splits: Mapping[str, Any], split: str | None, name: str) -> Any:
    names = list(map(str, splits))
    if split is None and len(names) > 1:
        raise InputError(f"{name} has the splits {', '.join(names)}. Choose one with --split.")
    if split is not None and split not in names:
        raise InputError(f"{name} has no split {split!r}. {suggest(split, names)}")
    return splits[split or names[0]]


def _named(given: str, split: str | None) -> list[RowSource]:
    """Resolve a file, or FOLDER or OWNER/NAME with an optional [:CONFIG]:SPLIT."""
    if as_url(given):
        return _in_bucket(as_path(given))
    if is_pattern(given) and not Path(given).expanduser().exists():
        if found := matching_shards(given):
            return list(map(RowSource, found))
        if not Path(given.partition(":")[0]).expanduser().is_dir():
            raise InputError(f"{given}: no such file, and no file matches it as a pattern.")
    name, parts = given, list[str]()
    while not Path(name).expanduser().exists() and ":" in name and len(parts) < 2:
        name, part = name.rsplit(":", 1)
        parts.append(part)
    split = parts[0] if parts else split
    config = parts[1] if len(parts) == 2 else None
    path = Path(name).expanduser()
    if name and path.is_dir():
        return _from_datasets(str(path), config, split, local=True)
    if name and path.exists() and not parts:
        return [RowSource(name)]
    # A mistyped path must not turn into a request to the Hub.
    file_like = path.suffix.lower() in _JSON | _TABLES | {*COMPRESSED, ".parquet", ".txt"}
    if _HUB_NAME.fullmatch(name) and not file_like:
        if split:
            return _from_datasets(name, config, split, local=False)
        raise InputError(f"{given}: no such file. For a data set on the Hub, write {name}:SPLIT.")
    raise InputError(f"{given}: no such file or folder.")


def _in_bucket(path: Path) -> list[RowSource]:
    if is_pattern(path.name) and not path.exists():
        found = in_order(str(file) for file in entries(path.parent) if file.match(path.name))
    elif path.is_dir():
        raise InputError(f"{path} is a folder. In a bucket, name its files, as {path}/*.jsonl.")
    else:
        found = [str(path)] if path.exists() else []
    if not found:
        raise InputError(f"{path}: no such file or folder.")
    return list(map(RowSource, found))


def _from_datasets(
    name: str, config: str | None, split: str | None, *, local: bool
) -> list[RowSource]:
    import datasets

    shown = f"{name}:{split}" if split else name
    try:
        if not local:
            return [RowSource(shown, datasets.load_dataset(name, config, split=split))]
        if any(Path(name, mark).exists() for mark in ("state.json", "dataset_dict.json")):
            saved = datasets.load_from_disk(name)
            chosen = _choose(saved, split, name) if isinstance(saved, Mapping) else saved
            return [RowSource(shown, chosen)]
        # `datasets` says which files make the split, but would read a response 007 as a number.
        splits = datasets.load_dataset_builder(name, config).config.data_files
        check_all_are_read(Path(name), [file for files in splits.values() for file in files])
        return list(map(RowSource, finished(_choose(splits, split, name))))
    except InputError:
        raise
    except Exception as error:  # `datasets` and its back ends share no base class
        raise InputError(f"{shown}: `datasets` cannot load it: {error}") from error
