"""Bring up to date the journals that earlier releases left of unfinished jobs."""

import dataclasses
import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from rocjax.sampling.servers.replies import Reply, too_few
from rocjax.support.files import atomic
from rocjax.support.journal import Journal

log = logging.getLogger(__name__)

_HEADER = b'{"rocjax_journal": 1}\n'


def upgrade_journal(path: Path, job: dict[str, str]) -> None:
    """Rewrite a journal whose lines have no checksums as a `Journal`, if there is one at `path`."""
    if not path.exists():
        return
    with path.open("rb") as file:
        if not _HEADER.startswith(file.readline()):
            return
    with atomic(path) as new, closing(Journal(new, job)) as journal, path.open("rb") as file:
        file.readline()
        for entries in _requests(_entries(path, file)):
            journal.add(*entries)


def _entries(path: Path, lines: Iterable[bytes]) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(lines, 2):
        try:
            entry = json.loads(line)
            if "written" in entry:
                yield {"written": entry["written"], "sizes": {**entry["sizes"]}}
            else:
                yield {"key": str(entry.pop("key")), "reply": dataclasses.asdict(Reply(**entry))}
        except (ValueError, LookupError, TypeError, AttributeError):
            log.warning("%s, line %d is damaged; its reply is asked again.", path, number)


def _requests(entries: Iterable[dict[str, Any]]) -> Iterator[list[dict[str, Any]]]:
    """Work out `shared` and `miscounted` for the first release, whose `reasoning` is None.

    It wrote the replies of a request in a row, with counts of zero on all but the first.
    """
    request: list[dict[str, Any]] = []

    def finished() -> list[dict[str, Any]]:
        replies = [Reply(**entry["reply"]) for entry in request]
        total = replies[0].completion_tokens if replies else None
        miscounted = total is not None and too_few(total, replies)
        for entry in request:
            entry["reply"] |= {"shared": len(replies) > 1, "miscounted": miscounted}
        return request

    for entry in entries:
        if (reply := entry.get("reply")) is None or reply["reasoning"] is not None:
            yield [entry]
            continue
        if reply["completion_tokens"] != 0 or reply["prompt_tokens"]:
            yield finished()
            request = []
        request.append(entry)
    yield finished()
