"""The finished work of a command, in a file beside its output from which it resumes."""

import json
import logging
import os
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from rocjax.support.errors import InputError
from rocjax.support.files import cache_home, naming_a_full_disk, private_folder, refuse_folder
from rocjax.support.urls import PathLike, as_path, as_url

log = logging.getLogger(__name__)

_START = b'{"rocjax_batches": 1, "job": '
_SYNC_SECONDS = 5  # A killed process loses nothing that it wrote. A machine that fails may.


class Journal:
    """Results that JSON can hold, one a line, each after its checksum.

    A job reads what is stored until `next` returns None, and then adds the rest. The file is made
    by the first result, and only its owner can read it.

    Args:
        path: The file.
        job: What must be the same to resume, by the names that an error is to use.
        ordered: Whether results are known by their order, so that a damaged line costs all those
            after it too.

    Attributes:
        offset: Where the result that `next` returned is, for `read_at`.
    """

    def __init__(self, path: Path, job: Mapping[str, Any], *, ordered: bool = True) -> None:
        self.path, self.offset, self._job, self._ordered = path, 0, json.dumps(job), ordered
        self._file: BinaryIO | None = None
        self._reading, self._synced = path.exists(), time.monotonic()
        if self._reading:
            with path.open("rb") as file:
                self._check_header(file.readline())

    def _check_header(self, line: bytes) -> None:
        if not line.endswith(b"\n") and _START.startswith(line[: len(_START)]):
            return  # The job was killed while it wrote this line.
        try:
            stored = dict(json.loads(line)["job"]) if line.startswith(_START) else None
        except (ValueError, TypeError):
            stored = None
        if stored is None:
            raise InputError(f"{self.path} is in the way: it is not a journal of this command.")
        job = json.loads(self._job)
        if changed := [name for name in job | stored if stored.get(name) != job.get(name)]:
            raise InputError(
                f"Cannot resume from {self.path}: the {' and the '.join(changed)} changed since it "
                "was written. Undo that change, or delete that file to start anew."
            )
        log.info("Resuming from %s.", self.path)
        self._opened().seek(len(line))

    def _opened(self) -> BinaryIO:
        if self._file is None:
            self.path.touch(0o600)
            self._file = self.path.open("r+b")
        return self._file

    def next(self) -> Any:
        """Return the next stored result, or None once there is no other."""
        while self._reading:
            file = self._opened()
            self.offset, line = file.tell(), file.readline()
            if whole := line.endswith(b"\n"):
                if line[:9] == _checksum(line[9:]):
                    return json.loads(line[9:])
                log.warning("%s has a damaged line, so some work is done again.", self.path)
            if self._ordered or not whole:
                self._reading = False
                file.truncate(self.offset)
        return None

    def read_at(self, offset: int) -> Any:
        """Return again a result that `next` has returned."""
        (file := self._opened()).seek(offset)
        return json.loads(file.readline()[9:])

    def add(self, *results: Any) -> None:
        """Store results."""
        lines = [json.dumps(result).encode() + b"\n" for result in results]
        with naming_a_full_disk(self.path):
            if not (file := self._opened()).seek(0, os.SEEK_END):
                file.write(_START + self._job.encode() + b"}\n")
            file.writelines(_checksum(line) + line for line in lines)
            file.flush()
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()

    def close(self) -> None:
        if self._file is not None:
            with naming_a_full_disk(self.path), self._file:
                os.fsync(self._file.fileno())


def _checksum(line: bytes) -> bytes:
    return b"%08x " % zlib.crc32(line)


def journal_path(out: PathLike) -> Path:
    """Return the place of an output's journal. For an output in a bucket, it is in the cache."""
    if as_url(path := as_path(out)):
        folder = private_folder(cache_home() / "journals")
        path = folder / f"{zlib.crc32(str(path).encode()):08x}-{path.name}"
    refuse_folder(path := Path(f"{path}.journal"))
    return path


@contextmanager
def resumable(out: PathLike, job: Mapping[str, Any], *, ordered: bool = True) -> Iterator[Journal]:
    """Open the journal for an output that the caller has claimed, and remove it on success."""
    with closing(Journal(path := journal_path(out), job, ordered=ordered)) as journal:
        try:
            yield journal
        except BaseException:
            if path.exists():
                log.warning("The work so far is in %s. Run the same job again to resume.", path)
            raise
    path.unlink(missing_ok=True)
