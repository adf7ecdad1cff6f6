"""The files that a pattern or a folder of shards names."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from rocjax.pools.reading.text import format_suffix
from rocjax.support.errors import InputError
from rocjax.support.words import counted

_DATA = {".jsonl", ".ndjson", ".parquet", ".csv", ".tsv"}


def is_pattern(name: str) -> bool:
    """Whether a name has the characters that a shell would expand."""
    return bool(re.search(r"[*?]|\[.+\]", name))


def in_order(names: Iterable[str]) -> list[str]:
    """Sort names by their numbers, so that shard 2 comes before shard 10."""
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name))


def matching_shards(pattern: str) -> list[str]:
    """The files that match, apart from hidden ones."""
    found = glob.glob(os.path.expanduser(pattern), recursive=True)  # noqa: PTH111, PTH207
    return finished(in_order(name for name in found if Path(name).is_file()))


def finished(files: Sequence[str]) -> list[str]:
    """Return the files, unless a journal among them shows that a command's output is to come."""
    if journal := next((name for name in files if name.endswith(".journal")), None):
        raise InputError(
            f"{journal} shows that a shard is unfinished. Run its command again, or give a pattern "
            "that matches only the finished files."
        )
    return list(files)


def check_all_are_read(folder: Path, read: Iterable[str]) -> None:
    """`datasets` takes only the most frequent format in a folder, and says nothing of the rest."""
    taken = {Path(name).resolve() for name in read}
    unread = in_order(
        str(file)
        for file in folder.iterdir()
        if format_suffix(file) in _DATA and file.name[0] != "." and file.resolve() not in taken
    )
    if unread:
        raise InputError(
            f"{folder}: {counted(len(unread), 'file', 'files')} would be left out, first "
            f"{unread[0]}. Name the files to read, or give the pattern '{folder / '*'}' for all."
        )
