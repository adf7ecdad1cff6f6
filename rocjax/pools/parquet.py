"""Write rows as Parquet, so that they are read back exactly as they were."""

import json
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow
import pyarrow.parquet

from rocjax.pools.reading.parquet_rows import JSON_COLUMNS

_GROUP_BYTES = 16 * 2**20
_SCALARS = {
    type(None): pyarrow.null(),
    bool: pyarrow.bool_(),
    int: pyarrow.int64(),
    float: pyarrow.float64(),
    str: pyarrow.string(),
}


class _Irregular(Exception):
    """No Arrow type holds these values unchanged."""


def write_parquet(lines: Iterable[bytes], path: Path) -> None:
    """Write rows that are given as JSON Lines.

    A column has one type, which only the last row settles, so the lines wait in a file. A column
    whose values differ in type or in their fields holds JSON texts.
    """
    types: dict[str, Any] = {}
    with tempfile.TemporaryFile(dir=path.resolve().parent) as waiting:
        for line in lines:
            waiting.write(line)
            for name, value in json.loads(line).items():
                types[name] = _column_type(types.get(name, pyarrow.null()), value)
        texts = [name for name, kind in types.items() if kind is None]
        fields = types | dict.fromkeys(texts, pyarrow.json_())
        schema = pyarrow.schema(fields, {JSON_COLUMNS: json.dumps(texts)})
        waiting.seek(0)
        options = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}
        with pyarrow.parquet.ParquetWriter(path, schema, **options) as writer:
            for rows in _groups(waiting):
                for row in rows:
                    row |= {name: json.dumps(row[name]) for name in texts if name in row}
                writer.write_table(pyarrow.Table.from_pylist(rows, schema))


def _groups(file: Any) -> Iterator[list[dict[str, Any]]]:
    while lines := file.readlines(_GROUP_BYTES):
        yield list(map(json.loads, lines))


def _column_type(so_far: Any, value: Any) -> Any:
    """None stands for JSON text. A null needs it too, since Parquet's null is an absent field."""
    try:
        return None if so_far is None or value is None else _common(so_far, _type_of(value))
    except _Irregular:
        return None


def _type_of(value: Any) -> Any:
    if isinstance(value, dict):
        if not value or not all(map(_fits, value)):
            raise _Irregular
        return pyarrow.struct([(name, _type_of(item)) for name, item in value.items()])
    if isinstance(value, list):
        kind = pyarrow.null()
        for own in set(map(_type_of, value)):
            kind = _common(kind, own)
        return pyarrow.list_(kind)
    if not _fits(value):
        raise _Irregular
    return _SCALARS[type(value)]


def _fits(value: Any) -> bool:
    if isinstance(value, str) and not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:  # half of a surrogate pair
            return False
    return not isinstance(value, int) or -(2**63) <= value < 2**63


def _common(a: Any, b: Any) -> Any:
    types = pyarrow.types
    if a == b or types.is_null(a) or types.is_null(b):
        return b if types.is_null(a) else a
    if types.is_list(a) and types.is_list(b):
        return pyarrow.list_(_common(a.value_type, b.value_type))
    if types.is_struct(a) and types.is_struct(b) and a.names == b.names:
        pairs = zip(a, b, strict=True)
        return pyarrow.struct([(x.name, _common(x.type, y.type)) for x, y in pairs])
    raise _Irregular
