"""Write rows as Parquet, so that they are read back exactly as they were."""

import json
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow
import pyarrow.parquet

from rocjax.pools.reading.parquet_rows import JSON_COLUMNS

_GROUP_BYTES = 16 * 2**20


def write_parquet(lines: Iterable[bytes], path: Path) -> None:
    """Write rows that are given as JSON Lines.

    A column has one type, which only the last row settles, so the lines wait in a file. A column
    whose values no one Arrow type holds unchanged holds JSON texts.
    """
    types: dict[str, Any] = {}
    with tempfile.TemporaryFile(dir=path.resolve().parent) as waiting:
        waiting.writelines(lines)
        for rows in _groups(waiting):
            for name in dict.fromkeys(name for row in rows for name in row):
                kind = _exact_type([row[name] for row in rows if name in row])
                types[name] = kind if types.get(name, kind) == kind else None
        texts = [name for name, kind in types.items() if kind is None]
        fields = types | dict.fromkeys(texts, pyarrow.json_())
        schema = pyarrow.schema(fields, {JSON_COLUMNS: json.dumps(texts)})
        options = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}
        with pyarrow.parquet.ParquetWriter(path, schema, **options) as writer:
            for rows in _groups(waiting):
                for row in rows:
                    row |= {name: json.dumps(row[name]) for name in texts if name in row}
                writer.write_table(pyarrow.Table.from_pylist(rows, schema))


def _groups(file: IO[bytes]) -> Iterator[list[dict[str, Any]]]:
    file.seek(0)
    while lines := file.readlines(_GROUP_BYTES):
        yield list(map(json.loads, lines))


def _exact_type(values: list[Any]) -> pyarrow.DataType | None:
    """The type from which these values come back as they are, if there is one."""
    try:
        array = pyarrow.array(values)
    except (pyarrow.ArrowException, OverflowError, UnicodeError):
        return None
    # Parquet's null is an absent field, and it has no object without fields.
    if array.null_count or "struct<>" in str(array.type):
        return None
    # Python takes 1 and 1.0 for equal, and objects whose keys are in another order.
    spell = json.dumps if re.search("double|struct", str(array.type)) else list
    return array.type if spell(array.to_pylist()) == spell(values) else None
