"""The file beside a job's output, from which the job resumes."""

import hashlib
import json
import logging
import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from rocjax.pools import Pool, save_pools
from rocjax.pools.write import check_output
from rocjax.sampling.servers.failures import ServerError
from rocjax.sampling.servers.replies import Reply, too_few
from rocjax.support.errors import InputError
from rocjax.support.files import PathLike, claim_output, private_opener, refuse_folder
from rocjax.support.urls import local_path

log = logging.getLogger(__name__)

_HEADER = b'{"rocjax_journal": 1}\n'


class Journal:
    """The replies of a job so far, one a line, appended as they arrive.

    A job that left out failed questions also notes the file that it wrote, so that it may replace
    that file when it is run again.

    Attributes:
        stored: How many replies it held when it was opened.
    """

    def __init__(self, out: PathLike, *, overwrite: bool) -> None:
        self.out, self.path, self.stored = out, Path(f"{out}.journal"), 0
        self._overwrite = overwrite
        self._written: dict[str, Any] | None = None
        self._file: BinaryIO | None = None
        # Where each stored reply is. A database with no name spills to a temporary file.
        self._index = sqlite3.connect("", check_same_thread=False)
        self._index.execute(
            "CREATE TABLE replies (key TEXT PRIMARY KEY, start, shared, miscounted) WITHOUT ROWID"
        )

    def open(self) -> None:
        """Index the replies that an earlier run has stored."""
        if self.path.exists():
            self._file = self.path.open("r+b")
            rows = _upgraded(self._read(self._file))
            self._index.executemany("INSERT OR REPLACE INTO replies VALUES (?, ?, ?, ?)", rows)
            (self.stored,) = self._index.execute("SELECT count(*) FROM replies").fetchone()

    def close(self) -> None:
        self._index.close()
        if self._file is not None:
            self._file.close()

    def _read(self, file: BinaryIO) -> Iterator[tuple[str, int, Reply]]:
        header = file.readline()
        if not _HEADER.startswith(header):
            raise InputError(f"{self.path} is in the way: it is not a journal of this version.")
        whole = len(header) if header == _HEADER else 0
        for number, line in enumerate(file, 2):
            if not line.endswith(b"\n"):
                break  # the job was killed while it wrote this line
            try:
                entry = json.loads(line)
                if "written" in entry:
                    self._written = {"written": entry["written"], "sizes": {**entry["sizes"]}}
                else:
                    yield str(entry.pop("key")), whole, Reply(**entry)
            except (ValueError, LookupError, TypeError, AttributeError):
                log.warning("%s, line %d is damaged; its reply is asked again.", self.path, number)
            whole += len(line)
        file.truncate(whole)

    def _append(self, entries: Iterable[Mapping[str, Any]]) -> None:
        lines = "".join(json.dumps(entry) + "\n" for entry in entries)
        with open(self.path, "ab", opener=private_opener) as file:
            file.write((b"" if file.tell() else _HEADER) + lines.encode())
            file.flush()
            os.fsync(file.fileno())

    def add(self, replies: Mapping[str, Reply]) -> None:
        """Store replies durably."""
        self._append(
            {"key": key}
            | {name: value for name, value in vars(reply).items() if value not in ((), [])}
            for key, reply in replies.items()
        )

    def _find(self, key: str) -> Any:
        query = "SELECT start, shared, miscounted FROM replies WHERE key = ?"
        return self._index.execute(query, (key,)).fetchone() if self.stored else None

    def __contains__(self, key: str) -> bool:
        return self._find(key) is not None

    def get(self, key: str) -> Reply | None:
        """Return the reply that an earlier run stored for a request."""
        if (found := self._find(key)) is None or self._file is None:
            return None
        self._file.seek(found[0])
        entry = json.loads(self._file.readline())
        del entry["key"]
        return Reply(**entry | {"shared": bool(found[1]), "miscounted": bool(found[2])})

    def check_resumed(self, found: int, wanted: int) -> None:
        """Stop if it holds replies, but none of the `wanted` ones of this job."""
        if not self.stored:
            return
        if not found:
            raise InputError(
                f"{self.path} holds {self.stored:,} replies of a job with other settings. "
                "Use those settings to resume it, or delete that file to start anew."
            )
        log.info("Resuming with %s of %s replies.", f"{found:,}", f"{wanted:,}")
        if (unused := self.stored - found) > 0:
            log.warning("%d replies in %s are not part of this job.", unused, self.path)

    def _digest(self) -> str | None:
        if not Path(self.out).is_file():
            return None
        with Path(self.out).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def may_replace(self, sizes: Mapping[str, int]) -> bool:
        """Whether pools of these ids and sizes may replace the output.

        They may if the user allows it, or if it is the job's own file and none of it would be lost.
        """
        return self._overwrite or (
            self._written is not None
            and all(sizes.get(name, 0) >= size for name, size in self._written["sizes"].items())
            and self._written["written"] == self._digest()
        )

    def save(self, pools: Sequence[Pool], *, partial: bool) -> None:
        """Write the output."""
        sizes = {pool.id: len(pool) for pool in pools}
        save_pools(pools, self.out, overwrite=self.may_replace(sizes))
        if partial:
            self._append([{"written": self._digest(), "sizes": sizes}])


def _upgraded(stored: Iterable[tuple[str, int, Reply]]) -> Iterator[tuple[str, int, bool, bool]]:
    """Yield each reply's key, its place, and whether it is `shared` and `miscounted`.

    The first release stored neither. It wrote the replies of a request in a row, with counts of
    zero on all but the first.
    """
    request: list[tuple[str, int, Reply]] = []

    def flush() -> Iterator[tuple[str, int, bool, bool]]:
        own = [reply for _, _, reply in request]
        total = own[0].completion_tokens if own else None
        miscounted = total is not None and too_few(total, own)
        yield from ((key, start, len(own) > 1, miscounted) for key, start, _ in request)
        request.clear()

    for key, start, reply in stored:
        if reply.reasoning is not None or reply.completion_tokens != 0 or reply.prompt_tokens:
            yield from flush()
        if reply.reasoning is None:
            request.append((key, start, reply))
        else:
            yield key, start, reply.shared, reply.miscounted
    yield from flush()


@contextmanager
def claim_job_output(out: PathLike, *, overwrite: bool) -> Iterator[None]:
    """Check that a job can write its output and its journal, and keep other commands from them."""
    local_path(out, "a job's output, whose journal grows beside it,")
    journal = Path(f"{out}.journal")
    refuse_folder(journal)
    # Only the journal can tell whether the file that is there is the job's own.
    check_output(out, overwrite=overwrite or journal.exists())
    with claim_output(out):
        yield


@contextmanager
def journal_for(
    out: PathLike | None, sizes: Mapping[str, int], *, overwrite: bool
) -> Iterator[Journal | None]:
    """Open the journal of a job that is to write pools of these ids and sizes to `out`.

    The journal is removed once the block has finished without an error.
    """
    if out is None:
        yield None
        return
    with (
        claim_job_output(out, overwrite=overwrite),
        closing(Journal(out, overwrite=overwrite)) as journal,
    ):
        journal.open()
        check_output(out, overwrite=journal.may_replace(sizes))
        try:
            yield journal
        except (ServerError, KeyboardInterrupt):
            if journal.path.exists():
                log.warning(
                    "The replies so far are in %s. Run the same job again to resume.", journal.path
                )
            raise
        journal.close()  # Windows keeps an open file
        journal.path.unlink(missing_ok=True)
