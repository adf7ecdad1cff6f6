"""Keep the text of large pools in mapped Arrow files, and only its keys in memory."""

import array
import dataclasses
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rocjax.pools.lazy import LazyList, LazyMapping, LazyValue, lazy_mapping
from rocjax.pools.pool import PARALLEL_EXTRA, Pool
from rocjax.support.arrow_cache import map_table

SHARD_TEXT = 32 * 2**20
"""Characters in one Arrow file. Pools with fewer than this stay in memory."""

_TEXT_OVERHEAD = 56  # bytes that Python adds to a text
_LARGE_EXTRA = 1024  # characters, from which another column of a row is stored too
_SHARD_BITS = 32


class TextStore:
    """Texts under whole-number keys. With `keep`, its files stay in the cache for others to map."""

    def __init__(self, *, keep: bool) -> None:
        self._keep = keep
        self._shards: list[Callable[[int], str]] = []
        self._cells: dict[tuple[int, str], tuple[int, _Cells]] = {}
        self._size = 0
        self._start_shard()

    def _start_shard(self) -> None:
        self._pending, self._pending_size, self._filling = list[str](), 0, len(self._shards)
        self._shards.append(self._pending.__getitem__)

    def _add(self, text: str) -> int:
        key = self._filling << _SHARD_BITS | len(self._pending)
        self._pending.append(text)
        self._pending_size += len(text) + _TEXT_OVERHEAD
        if self._pending_size >= SHARD_TEXT:
            self._write_shard()
        return key

    def _write_shard(self) -> None:
        self._shards[self._filling] = _mapped_texts(self._pending, keep=self._keep)
        self._size += self._pending_size
        self._start_shard()

    def _text(self, key: int) -> str:
        return self._shards[key >> _SHARD_BITS](key & (1 << _SHARD_BITS) - 1)

    def _value(self, key: int) -> Any:
        return json.loads(self._text(key))

    def texts(self, texts: Iterable[str]) -> LazyList[str]:
        """Store texts."""
        return LazyList(self._text, array.array("q", map(self._add, texts)))

    def values(self, values: Iterable[Any]) -> LazyList[Any]:
        """Store what JSON can hold, such as each response's steps."""
        texts = (json.dumps(value, ensure_ascii=False) for value in values)
        return LazyList(self._value, array.array("q", map(self._add, texts)))

    def cell(self, dataset: Any, column: str, row: int, texts: Sequence[str]) -> LazyList[str]:
        """Point at texts that are a cell of a `datasets.Dataset`, and do not copy them."""
        if (found := self._cells.get((id(dataset), column))) is None:
            if not _Cells.holds_text(dataset, column):
                return self.texts(texts)
            found = self._cells[id(dataset), column] = len(self._shards), _Cells(dataset, column)
            self._shards.append(found[1].read)
        self._size += sum(map(len, texts)) + _TEXT_OVERHEAD * len(texts)
        first = found[0] << _SHARD_BITS | found[1].add(row, len(texts))
        return LazyList(self._text, array.array("q", range(first, first + len(texts))))

    def extra(self, extra: Mapping[str, Any]) -> dict[str, Any]:
        """Store the large values among a row's other columns."""
        held = dict(extra)
        for name, value in held.items():
            if isinstance(value, str | list | dict) and name not in PARALLEL_EXTRA:
                try:
                    text = json.dumps(value, ensure_ascii=False)
                except (TypeError, ValueError):
                    continue
                if len(text) >= _LARGE_EXTRA:
                    held[name] = LazyValue(self._value, self._add(text))
        return held

    def pools(self, pools: Iterable[Pool]) -> list[Pool]:
        """Store the text of whole pools, unless it is mapped already, and finish."""
        stored = []
        for pool in pools:
            fields: dict[str, Any] = {
                name: add(column)
                for name, add in (("responses", self.texts), ("steps", self.values))
                if not isinstance(column := getattr(pool, name), LazyList | None)
            }
            if not isinstance(pool.extra, LazyMapping):
                fields["extra"] = lazy_mapping(self.extra(pool.extra))
            stored.append(dataclasses.replace(pool, **fields))
        return self.finish(stored)

    def finish(self, pools: list[Pool]) -> list[Pool]:
        """Return the pools that were made from this store: as plain ones, if they are small."""
        if self._size + self._pending_size < SHARD_TEXT:
            return list(map(self._in_memory, pools))
        if self._pending:
            self._write_shard()
        return pools

    def _in_memory(self, pool: Pool) -> Pool:
        readers = self._text, self._value
        fields: dict[str, Any] = {
            name: list(column)
            for name in ("responses", "steps")
            if isinstance(column := getattr(pool, name), LazyList) and column.read in readers
        }
        if isinstance(pool.extra, LazyMapping) and pool.extra.reads_by(self._value):
            fields["extra"] = dict(pool.extra)
        return dataclasses.replace(pool, **fields) if fields else pool


def _mapped_texts(texts: Sequence[str], *, keep: bool) -> Callable[[int], str]:
    import pyarrow

    # Binary, because JSON can hold half of a surrogate pair, which is no UTF-8.
    encoded = [text.encode("utf-8", "surrogatepass") for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pyarrow.py_buffer(ends), pyarrow.py_buffer(b"".join(encoded))]
    del encoded
    column = pyarrow.Array.from_buffers(pyarrow.large_binary(), len(texts), buffers)
    table = map_table(pyarrow.table({"text": column}), "text-" if keep else None)
    _, offsets, content = table.column("text").chunk(0).buffers()
    starts, view = memoryview(offsets).cast("q"), memoryview(content)
    return lambda row: str(view[starts[row] : starts[row + 1]], "utf-8", "surrogatepass")


class _Cells:
    """The texts in a column of a `datasets.Dataset`, numbered as they are added."""

    def __init__(self, dataset: Any, column: str) -> None:
        self._dataset, self._column = dataset, dataset.data.column(column)
        # `select`, `filter` and `shuffle` leave the table alone, and note which rows they mean.
        self._order = None if dataset._indices is None else dataset._indices.column(0)
        self._rows, self._places = array.array("q"), array.array("q")

    @staticmethod
    def holds_text(dataset: Any, column: str) -> bool:
        from pyarrow import types

        if not hasattr(dataset, "_indices"):
            return False
        kind = dataset.data.schema.field(column).type
        kind = getattr(kind, "value_type", kind)
        return bool(types.is_string(kind) or types.is_large_string(kind))

    def add(self, row: int, count: int) -> int:
        self._rows.extend([row if self._order is None else self._order[row].as_py()] * count)
        self._places.extend(range(count))
        return len(self._rows) - count

    def read(self, number: int) -> str:
        cell = self._column[self._rows[number]]
        return (cell[self._places[number]] if hasattr(cell, "values") else cell).as_py()
