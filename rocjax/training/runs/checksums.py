"""Checksums of a folder's files, so that a damaged run is refused and gives no other scores.

They cover the files as stored, so they hold however the arrays were sharded or are restored. They
are MD5 sums because a bucket knows those without a download. They show damage, and not forgery.
"""

import base64
import functools
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from typing_extensions import TypedDict

from rocjax.support import urls
from rocjax.support.errors import InputError
from rocjax.support.files import write_json
from rocjax.support.schema import closed, read_checked

CHECKSUMS = "checksums.json"

_of_linked_files: dict[tuple[int, ...], str] = {}


@closed
class _Checksums(TypedDict):
    md5: dict[str, str]


def write_checksums(folder: Path, parts: Iterable[str]) -> None:
    """Record the files of these parts of a folder. A part is a file or a subfolder."""
    found = {name: known for part in parts for name, known in _files(folder, part)}
    write_json(folder / CHECKSUMS, {"md5": _completed(folder, found, shared_once=True)})


def verify(folder: Path, part: str) -> None:
    """Stop if a part of a folder is not as it was written. Older runs have no checksums."""
    if not (listing := folder / CHECKSUMS).exists():
        return
    sums = read_checked(_Checksums, listing)["md5"]
    expected = {name: md5 for name, md5 in sums.items() if name.partition("/")[0] == part}
    found = dict(_files(folder, part))
    for cause, names in (
        ("is missing", expected.keys() - found.keys()),
        ("was not written with it", found.keys() - expected.keys()),
    ):
        if names:
            raise _damaged(folder, min(names), cause)
    for name, md5 in _completed(folder, found).items():
        if md5 != expected[name]:
            raise _damaged(folder, name, "does not match its checksum")


def _damaged(folder: Path, name: str, cause: str) -> InputError:
    return InputError(
        f"The run is damaged: {folder / name} {cause}. Copy the run again, or train it again. If "
        f"you made this change on purpose, delete {folder / CHECKSUMS}."
    )


def _files(folder: Path, part: str) -> Iterator[tuple[str, str | None]]:
    """Yield each file's name inside `folder`, with its checksum if a bucket has stored that."""
    if urls.as_url(folder):
        found = {
            name: (md5 := facts.get("md5Hash")) and base64.b64decode(md5).hex()
            for name, facts in urls.objects_in(folder, part).items()
        }
    else:
        paths = [folder / part, *(folder / part).rglob("*")]
        found = {path.relative_to(folder).as_posix(): None for path in paths if path.is_file()}
    for name in sorted(found):
        # File managers and copying tools leave hidden files. A mark of a commit holds no data.
        if "/." not in name and not name.endswith("/commit_success.txt"):
            yield name, found[name]


def _completed(
    folder: Path, known: Mapping[str, str | None], *, shared_once: bool = False
) -> dict[str, str]:
    """Fill in the checksums that are not known, by reading the files."""

    def checksum(name: str) -> str:
        path = folder / name
        # The runs of a sweep link to the same pretrained weights, which are large.
        if shared_once and not urls.as_url(path) and (status := path.stat()).st_nlink > 1:
            key = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
            if key not in _of_linked_files:
                _of_linked_files[key] = _md5(path)
            return _of_linked_files[key]
        return known[name] or _md5(path)

    with ThreadPoolExecutor(8) as threads:
        return dict(zip(known, threads.map(checksum, known), strict=True))


def _md5(path: Path) -> str:
    with urls.opened(path) as file:
        md5 = functools.partial(hashlib.md5, usedforsecurity=False)
        return hashlib.file_digest(file, md5).hexdigest()
