"""The encodings of large pools, in mapped Arrow tables with one row for each response."""

import importlib.metadata
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow
import xxhash

import rocjax
from rocjax.pools.lazy import LazyList
from rocjax.support.arrow_cache import cached_tables, map_table
from rocjax.verifiers.base import Verifier

_POOL = "_pool"  # the digest of the row's pool
_ROW = "_row"  # the only other column, where a pool's items are one array
_ITEM = "_item"  # the same, where they are a list of arrays


class EncodingCache:
    """Holds items that are arrays, or named tuples of arrays, numbers and None.

    `example` is one item, which shows the class of a named tuple. Only the encodings of
    rocjax's own verifiers outlive the process, since other code may change under the same key.
    """

    def __init__(self, model: Verifier, example: Any) -> None:
        self._example, self._prefix = example, None
        if type(model).__module__.startswith("rocjax.") and (key := model.encoding_key()):
            versions = [importlib.metadata.version(name) for name in ("tokenizers", "transformers")]
            fields = getattr(self._example, "_fields", None)
            text = ascii((type(model).__name__, key, fields, rocjax.__version__, versions))
            self._prefix = f"encodings-{xxhash.xxh3_128_hexdigest(text.encode())}-"

    def find(self, digests: Collection[bytes]) -> dict[bytes, Any]:
        """Return the items of those pools that any process has stored."""
        found: dict[bytes, Any] = {}
        for table in cached_tables(self._prefix) if self._prefix else ():
            if table.num_rows:
                found |= self._pools(table, digests)
        return found

    def store(self, encoded: Mapping[bytes, Any]) -> Mapping[bytes, Any]:
        """Return these pools' items mapped, or as they are if Arrow cannot hold them."""
        pools = {digest: items for digest, items in encoded.items() if len(items)}
        try:
            columns = self._columns(list(pools.values()))
        except (pyarrow.ArrowException, TypeError, ValueError):
            return encoded
        owners = [digest for digest, items in pools.items() for _ in range(len(items))]
        table = pyarrow.table({_POOL: pyarrow.array(owners, pyarrow.binary(16)), **columns})
        return {**encoded, **self._pools(map_table(table, self._prefix), pools)}

    def _columns(self, pools: Sequence[Any]) -> dict[str, pyarrow.Array]:
        if all(isinstance(items, np.ndarray) for items in pools):
            return {_ROW: _rows(pools)}
        items = [item for pool in pools for item in pool]
        if {type(item) for item in items} != {type(self._example)}:
            raise TypeError
        if isinstance(self._example, np.ndarray):
            return {_ITEM: _column(items)}
        if not (isinstance(self._example, tuple) and hasattr(self._example, "_fields")):
            raise TypeError
        fields = zip(self._example._fields, zip(*items, strict=True), strict=True)
        return {name: _column(values) for name, values in fields}

    def _pools(self, table: pyarrow.Table, wanted: Collection[bytes]) -> dict[bytes, Any]:
        spans, start = dict[bytes, range](), 0
        for digest, rows in itertools.groupby(table.column(_POOL).to_pylist()):
            span = range(start, start := start + sum(1 for _ in rows))
            spans |= {digest: span} if digest in wanted else {}
        if not spans:
            return {}
        columns = {name: table.column(name).chunk(0) for name in table.column_names[1:]}
        if _ROW in columns:
            whole = _as_array(columns[_ROW])
            return {digest: whole[span.start : span.stop] for digest, span in spans.items()}
        readers, kind = list(map(_reader, columns.values())), type(self._example)

        def read_tuple(row: int) -> Any:
            return kind(*(read(row) for read in readers))

        read = readers[0] if _ITEM in columns else read_tuple
        return {digest: LazyList(read, span) for digest, span in spans.items()}


def _rows(arrays: Sequence[np.ndarray]) -> pyarrow.Array:
    """Join arrays along their first axis. The other axes become lists of a fixed size."""
    joined = np.concatenate(arrays, casting="no")
    if joined.dtype.kind not in "biuf" or 0 in joined.shape[1:]:
        raise TypeError
    rows = pyarrow.array(joined.reshape(-1))
    for size in reversed(joined.shape[1:]):
        rows = pyarrow.FixedSizeListArray.from_arrays(rows, size)
    return rows


def _as_array(rows: pyarrow.Array) -> np.ndarray:
    shape = [len(rows)]
    while pyarrow.types.is_fixed_size_list(rows.type):
        shape.append(rows.type.list_size)
        rows = rows.values
    return np.asarray(rows.to_numpy(zero_copy_only=False)).reshape(shape)


def _column(values: Sequence[Any]) -> pyarrow.Array:
    given = [value for value in values if value is not None]
    if all(isinstance(value, int | float | np.number | np.bool_) for value in given):
        return pyarrow.array(values)
    if not all(isinstance(value, np.ndarray) for value in given):
        raise TypeError
    ends = np.cumsum([0, *(0 if value is None else len(value) for value in values)])
    absent = pyarrow.array([value is None for value in values])
    return pyarrow.LargeListArray.from_arrays(ends, _rows(given), mask=absent)


def _reader(column: pyarrow.Array) -> Callable[[int], Any]:
    if not pyarrow.types.is_large_list(column.type):
        return lambda row: column[row].as_py()
    ends, values = column.offsets.to_numpy(zero_copy_only=False), _as_array(column.values)
    absent = column.is_null().to_numpy(zero_copy_only=False)
    return lambda row: None if absent[row] else values[ends[row] : ends[row + 1]]
