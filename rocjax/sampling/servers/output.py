"""A job's pool file, and the journal that keeps the replies until that file is whole."""

import hashlib
import logging
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from rocjax.pools import Pool, save_pools
from rocjax.pools.write import check_output
from rocjax.sampling.servers.migrations import upgrade_journal
from rocjax.sampling.servers.replies import Reply
from rocjax.support.errors import InputError
from rocjax.support.files import claim_output
from rocjax.support.journal import Journal, journal_path, resumable
from rocjax.support.urls import PathLike, local_path

log = logging.getLogger(__name__)

_JOB = {"command": "generate or judge"}  # Each reply's key stands for the job's settings.


class JobOutput:
    """Keeps replies by their requests' keys, and writes the pools.

    A job that left out failed questions also notes the file that it wrote, so that it may replace
    that file when it is run again.
    """

    def __init__(self, path: Path, journal: Journal, index: sqlite3.Connection, overwrite: bool):
        self.path, self.journal, self._index, self._overwrite = path, journal, index, overwrite
        self._written: str | None = None
        self._sizes: dict[str, int] = {}
        index.execute("CREATE TABLE replies (key TEXT PRIMARY KEY, start) WITHOUT ROWID")
        for entry in iter(journal.next, None):
            if "written" in entry:
                self._written, self._sizes = entry["written"], entry["sizes"]
            else:
                index.execute("REPLACE INTO replies VALUES (?, ?)", (entry["key"], journal.offset))
        (self._stored,) = index.execute("SELECT count(*) FROM replies").fetchone()

    def offset(self, key: str) -> int | None:
        """Return where the journal has the reply that an earlier run stored for a request."""
        query = "SELECT max(start) FROM replies WHERE key = ?"
        return self._index.execute(query, (key,)).fetchone()[0] if self._stored else None

    def reply_at(self, offset: int) -> Reply:
        return Reply(**self.journal.read_at(offset)["reply"])

    def add(self, replies: Iterable[tuple[str, Reply]]) -> None:
        self.journal.add(*({"key": key, "reply": vars(reply)} for key, reply in replies))

    def check_resumed(self, found: int, wanted: int) -> None:
        """Stop if the journal holds replies, but none of the `wanted` ones of this job."""
        if self._stored and not found:
            raise InputError(
                f"{self.journal.path} holds {self._stored:,} replies of a job with other settings. "
                "Use those settings to resume it, or delete that file to start anew."
            )
        if found:
            log.info("%s of %s replies are stored.", f"{found:,}", f"{wanted:,}")
        if (unused := self._stored - found) > 0:
            log.warning("%d replies in %s are not part of this job.", unused, self.journal.path)

    def _digest(self) -> str:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def may_replace(self, sizes: Mapping[str, int]) -> bool:
        """Whether pools of these ids and sizes may replace the output.

        They may if the user allows it, or if it is the job's own file and none of it would be lost.
        """
        covered = all(sizes.get(name, 0) >= size for name, size in self._sizes.items())
        noted = self._written is not None and self.path.is_file()
        return self._overwrite or (noted and covered and self._written == self._digest())

    def save(self, pools: Sequence[Pool], *, partial: bool) -> None:
        sizes = {pool.id: len(pool) for pool in pools}
        save_pools(pools, self.path, overwrite=self.may_replace(sizes))
        if partial:
            self.journal.add({"written": self._digest(), "sizes": sizes})


@contextmanager
def claim_job_output(out: PathLike, *, overwrite: bool) -> Iterator[None]:
    """Check that a job can write its output and its journal, and keep other commands from them."""
    local_path(out, "a job's output, whose journal grows beside it,")
    # Only the journal can tell whether the file that is there is the job's own.
    check_output(out, overwrite=journal_path(out).exists() or overwrite)
    with claim_output(out):
        yield


@contextmanager
def job_output(
    out: PathLike | None, sizes: Mapping[str, int], *, overwrite: bool
) -> Iterator[JobOutput | None]:
    """Open the output of a job that is to write pools of these ids and sizes, if it has one."""
    if out is None:
        yield None
        return
    # A database with no name spills to a temporary file, so a large job's keys take no memory.
    index = sqlite3.connect("", check_same_thread=False)
    with closing(index), claim_job_output(out, overwrite=overwrite):
        upgrade_journal(journal_path(out), _JOB)
        with resumable(out, _JOB, ordered=False) as journal:
            output = JobOutput(Path(out), journal, index, overwrite)
            check_output(out, overwrite=output.may_replace(sizes))
            yield output
