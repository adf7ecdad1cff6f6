"""The finished batches of a command, in a file beside its output from which it resumes."""

import json
import logging
import os
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rocjax.support.errors import InputError
from rocjax.support.files import (
    PathLike,
    cache_home,
    naming_a_full_disk,
    private_folder,
    private_opener,
    refuse_folder,
)
from rocjax.support.urls import as_path, as_url

log = logging.getLogger(__name__)

_START = b'{"rocjax_batches": 1, '
_SYNC_SECONDS = 5  # A killed process loses nothing that it wrote. A machine that fails may.


class BatchJournal:
    """Results in the order of their work, one a line, each after its checksum.

    A job reads what is stored until `next` returns None, and then adds the rest in the same order.
    The file is made by the first result.
    """

    def __init__(self, path: Path, job: Mapping[str, Any]) -> None:
        self.path, self._job = path, json.loads(json.dumps(job))
        self._file: Any = None
        self._reading, self._synced = False, time.monotonic()
        refuse_folder(path)
        if path.exists():
            self._file = path.open("r+b")
            try:
                self._reading = self._check_header(self._file.readline())
            except InputError:
                self.close()
                raise

    def _check_header(self, line: bytes) -> bool:
        if not line.endswith(b"\n") and _START.startswith(line[: len(_START)]):
            self.close()  # The job was killed while it wrote this line.
            return False
        try:
            stored = dict(json.loads(line)["job"]) if line.startswith(_START) else None
        except (ValueError, LookupError, TypeError):
            stored = None
        if stored is None:
            raise InputError(f"{self.path} is in the way: it is not a journal of this command.")
        names = dict.fromkeys([*self._job, *stored])
        if changed := [name for name in names if stored.get(name) != self._job.get(name)]:
            raise InputError(
                f"Cannot resume from {self.path}: the {' and the '.join(changed)} changed since it "
                "was written. Undo that change, or delete that file to start anew."
            )
        log.info("Resuming from %s.", self.path)
        return True

    def next(self) -> Any:
        """Return the next stored result, or None from the first that is not there."""
        if not self._reading:
            return None
        start, line = self._file.tell(), self._file.readline()
        if line.endswith(b"\n"):
            if line[:9] == _checksum(line[9:]):
                return json.loads(line[9:])
            log.warning("%s is damaged. The work from that point on is done again.", self.path)
        self._reading = False
        self._file.seek(start)
        self._file.truncate()
        return None

    def add(self, result: Any) -> None:
        """Store a result that JSON can hold."""
        line = json.dumps(result).encode() + b"\n"
        with naming_a_full_disk(self.path):
            if self._file is None:
                self._file = open(self.path, "wb", opener=private_opener)  # noqa: SIM115
                self._file.write(_START + json.dumps({"job": self._job}).encode()[1:] + b"\n")
            self._file.write(_checksum(line) + line)
            self._file.flush()
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def close(self) -> None:
        """Close the file."""
        file, self._file = self._file, None
        if file is not None:
            file.close()


def _checksum(line: bytes) -> bytes:
    return b"%08x " % zlib.crc32(line)


@contextmanager
def resumable(out: PathLike, job: Mapping[str, Any]) -> Iterator[BatchJournal]:
    """Open the journal for an output that the caller has claimed, and remove it on success.

    Args:
        out: The output. For one in a bucket, the journal is in the cache.
        job: What must be the same to resume, by the names that an error is to use.
    """
    if as_url(path := as_path(out)):
        folder = private_folder(cache_home() / "journals")
        path = folder / f"{zlib.crc32(str(path).encode()):08x}-{path.name}"
    journal = BatchJournal(Path(f"{path}.journal"), job)
    try:
        yield journal
    except BaseException:
        if journal.path.exists():
            log.warning("The work so far is in %s. Run the same command to resume.", journal.path)
        raise
    finally:
        journal.close()
    journal.path.unlink(missing_ok=True)
