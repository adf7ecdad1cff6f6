"""Rows from Parquet and Arrow, a few megabytes at a time."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from rocjax.pools.reading.padding import unpadded
from rocjax.pools.reading.text import Opened
from rocjax.support.errors import InputError

JSON_COLUMNS = b"rocjax.json_columns"
"""In a file that rocjax wrote, the entry of the metadata that lists the columns of JSON texts."""

_BATCH_BYTES = 4 * 2**20
_BATCH_ROWS = 32  # since a text that repeats counts only once in the size that a file states


def parquet_rows(opened: Opened) -> Iterator[dict[str, Any]]:
    """Yield the rows of an open file."""
    import pyarrow
    import pyarrow.parquet

    file = opened.stream
    try:
        with ExitStack() as stack:
            # Parquet is read from its end, and a compressed stream or a pipe cannot jump there.
            if not (hasattr(file, "raw") and file.seekable()):
                stream, file = file, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(stream, file)
            table = pyarrow.parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
            for batch in _batches(table, opened):
                yield from arrow_rows(batch, table.schema_arrow)
    except (pyarrow.ArrowException, json.JSONDecodeError) as error:
        raise InputError(f"{opened.name}: not a whole Parquet file ({error})") from error


def _batches(table: Any, opened: Opened) -> Iterator[Any]:
    first, sizes = 1, []
    for group in map(table.metadata.row_group, range(table.num_row_groups)):
        sizes.append(group.total_byte_size / max(group.num_rows, 1))
        if sizes[-1] > opened.max_row:
            raise opened.too_large(f"{opened.name}, row {first} or later")
        first += group.num_rows
    for number, size in enumerate(sizes):
        rows = max(1, min(_BATCH_ROWS, int(_BATCH_BYTES / (size + 1))))
        yield from table.iter_batches(rows, [number], use_threads=False)


def arrow_rows(batch: Any, schema: Any) -> Iterator[dict[str, Any]]:
    """Yield the rows of a part of a table, with the values for which any JSON texts stand."""
    listed = (schema.metadata or {}).get(JSON_COLUMNS)
    typed = {field.name: field.type for field in schema if "arrow.json" in str(field.type)}
    untyped = set(json.loads(listed or "[]")) - typed.keys()
    for row in batch.to_pylist(maps_as_pydicts="lossy"):
        if listed:  # In rocjax's own files, a null is a field that the row does not have.
            row = {name: value for name, value in row.items() if value is not None}
        row |= {name: _decoded(row[name], typed[name]) for name in typed.keys() & row.keys()}
        row |= {name: json.loads(row[name]) for name in untyped if isinstance(row.get(name), str)}
        yield row if listed else unpadded(row)


def _decoded(value: Any, kind: Any) -> Any:
    """Arrow's type for JSON may stand at any depth, as `datasets.Json` does in a message."""
    if isinstance(value, list):
        return [_decoded(item, kind.value_type) for item in value]
    if isinstance(value, dict) and hasattr(kind, "names"):
        return {name: _decoded(item, kind[name].type) for name, item in value.items()}
    is_json = getattr(kind, "extension_name", "") == "arrow.json"
    return json.loads(value) if is_json and value is not None else value
