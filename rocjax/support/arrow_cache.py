"""Arrow tables in mapped files, so that they take no memory until they are read.

A file's name ends in the checksum of its bytes, which is checked before it is mapped. It appears
whole or not at all and is never replaced, so processes can share the folder. A mapped file outlives
its name, so the folder can be deleted at any time.
"""

import hashlib
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import xxhash

from rocjax.support.files import add_to_cache, cache_home, full_disk_code, private_folder

if TYPE_CHECKING:
    import pyarrow

_ABANDONED_SECONDS = 3600


def cached_tables(prefix: str) -> Iterator["pyarrow.Table"]:
    """Map each undamaged table that was kept under this prefix."""
    with suppress(OSError):
        for path in sorted(_folder().glob(f"{prefix}*.arrow")):
            if (table := _checked(path)) is not None:
                yield table


def map_table(table: "pyarrow.Table", prefix: str | None) -> "pyarrow.Table":
    """Write a table and return it mapped. Without a prefix, it lasts only as long as the result."""
    import pyarrow

    with pyarrow.ipc.new_stream(sink := pyarrow.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table.combine_chunks())
    data, folder = memoryview(sink.getvalue()), _folder()
    try:
        _remove_abandoned(private_folder(folder))
        if prefix is None:
            return _temporary(data, folder)
        path = folder / f"{prefix}{xxhash.xxh3_128_hexdigest(data)}.arrow"
        if (kept := _checked(path)) is None:
            add_to_cache(path, data)
            kept = _checked(path)
        if kept is not None:
            return kept
    except OSError as error:
        if code := full_disk_code(error):
            advice = "Large pools are mapped from there. XDG_CACHE_HOME names another place"
            raise OSError(code, f"{os.strerror(code)} in {folder}. {advice}.") from error
    return _temporary(data, None)  # The cache cannot be written, or was deleted just now.


def _folder() -> Path:
    return cache_home() / "arrow"


def _remove_abandoned(folder: Path) -> None:
    """Delete what killed writers left, on a file system where every file needs a name."""
    for scratch in folder.glob(".*partial*"):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                scratch.unlink()


def _checked(path: Path) -> "pyarrow.Table | None":
    """Map a file if it is as it was written, and delete it if not."""
    with suppress(OSError), path.open("rb") as file:
        if path.stem.endswith(hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()):  # type: ignore[arg-type]
            return _mapped(file.fileno())
        path.unlink()
    return None


def _temporary(data: memoryview, folder: Path | None) -> "pyarrow.Table":
    with tempfile.TemporaryFile(dir=folder) as file:
        file.write(data)
        file.flush()
        return _mapped(file.fileno())


def _mapped(descriptor: int) -> "pyarrow.Table":
    import pyarrow

    with pyarrow.memory_map(f"/dev/fd/{descriptor}") as file:
        return pyarrow.ipc.open_stream(file.read_buffer()).read_all()
