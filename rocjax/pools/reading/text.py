"""Bytes to text: compression, encodings, and the limits on a row."""

import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rocjax.support.errors import InputError
from rocjax.support.files import full_disk_code
from rocjax.support.progress import progress_bar
from rocjax.support.urls import PathLike, local_file

MAX_ROW = 256 * 2**20
"""Characters in one row. A pool of 10,000 responses of 2,000 characters takes a thirteenth."""

MAX_DEPTH = 32
"""Levels of lists and objects in one row. A pool file needs three."""

COMPRESSED = {".gz": "gzip", ".zst": "zstd", ".zstd": "zstd"}

# Text shrinks to a tenth at best. A tiny file must not be able to fill the memory with one row.
_MAX_EXPANSION, _ALWAYS_ALLOWED = 200, 32 * 2**20
# A frame of zstd, or the frame of notes with which a parallel compressor begins.
_ZSTD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")


class Opened(NamedTuple):
    """An open file, of bytes or of text, with the most characters that one of its rows may have."""

    stream: Any
    name: str
    max_row: int

    def too_large(self, where: str) -> InputError:
        """The error for a row past the size limit."""
        cause = f"{where}: the row is larger than the limit of {self.max_row:,} characters"
        if self.max_row < MAX_ROW:
            cause += f" for so small a file. Uncompressed, a row may have {MAX_ROW:,}"
        return InputError(f"{cause}.")


def too_deep(where: str) -> InputError:
    """The error for a row past the nesting limit."""
    return InputError(f"{where}: the row nests deeper than the limit of {MAX_DEPTH} levels.")


def check_depth(row: dict[str, Any], where: str) -> None:
    """Stop if a row nests past the limit."""
    level: list[Any] = [row]
    for _ in range(MAX_DEPTH):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, (dict, list))
        ]
        if not level:
            return
    raise too_deep(where)


def format_suffix(path: PathLike) -> str:
    """The suffix of a file's name that stands before that of any compression, in lower case."""
    name = Path(Path(path).name.lower())
    return (name.with_suffix("") if name.suffix in COMPRESSED else name).suffix


@contextmanager
def open_bytes(path: Path) -> Iterator[Opened]:
    """Open a file, and unpack it if it is in gzip or zstd, whatever its name."""
    try:
        with ExitStack() as stack:
            local = stack.enter_context(local_file(path))
            size = local.stat().st_size or None  # A pipe has none.
            bar = progress_bar(None, "reading", 5, total=size, unit="B", unit_scale=True)
            raw = _CountedFile(local, stack.enter_context(bar).update)
            file: Any = stack.enter_context(io.BufferedReader(raw, 2**16))
            if file.peek(4).startswith(b"\x1f\x8b"):
                file = stack.enter_context(gzip.GzipFile(fileobj=file))
            elif _ZSTD.match(file.peek(4)):
                import pyarrow

                file = io.BufferedReader(pyarrow.CompressedInputStream(file, "zstd"), 2**16)
            limit = max(_MAX_EXPANSION * (size or MAX_ROW), _ALWAYS_ALLOWED)
            yield Opened(file, str(path), min(limit, MAX_ROW))
    except (OSError, EOFError, zlib.error) as error:
        if isinstance(error, OSError) and full_disk_code(error):  # of the cache, not of this file
            raise
        cause = getattr(error, "strerror", None) or f"the data is cut off or damaged ({error})"
        raise InputError(f"{path}: {cause}.") from error


class _CountedFile(io.FileIO):
    """A file that reports how much was read."""

    def __init__(self, path: Path, report: Callable[[int | None], object]) -> None:
        super().__init__(path)
        self._report = report

    def readinto(self, buffer: Any, /) -> Any:
        self._report(count := super().readinto(buffer))
        return count


@contextmanager
def decoded(file: Opened, head: bytes, encoding: str | None) -> Iterator[Opened]:
    """Decode as a byte-order mark in `head` says, or else by `encoding`, or else as Unicode."""
    detected = json.detect_encoding(head)
    is_marked = detected in ("utf-8-sig", "utf-16", "utf-32")
    try:
        text = io.TextIOWrapper(file.stream, detected if is_marked else encoding or detected)
    except LookupError:
        raise InputError(f"--encoding: {encoding!r} is not a text encoding.") from None
    try:
        with text:
            yield file._replace(stream=text)
    except UnicodeDecodeError as error:
        near = error.object[max(error.start - 20, 0) : error.end + 20]
        raise InputError(
            f"{file.name}: the text is not {error.encoding.upper()}, near {near!r}. "
            "Name its encoding with --encoding (cp1252, cp1250, gbk, utf-16-le, ...). If that is "
            "right, the file is cut off or damaged."
        ) from None
