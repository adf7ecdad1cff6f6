"""A repository's files at a pinned commit, from a checkout or downloaded, and checked."""

import dataclasses
import hashlib
import http.client
import logging
import os
import ssl
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Sequence
from pathlib import Path

from rocjax.support.errors import InputError
from rocjax.support.files import PathLike, atomic, cache_home
from rocjax.support.progress import progress_bar
from rocjax.support.urls import check_writable, local_path

log = logging.getLogger(__name__)

Files = dict[str, Path]
"""Where each file of a source is on this machine, by its path in the repository."""

CHECKSUMS = Path(__file__).with_name("checksums")
_GITHUB = "https://raw.githubusercontent.com"
_TIMEOUT = 60
_WAITS = (2, 15)  # seconds before the second and the third try


@dataclasses.dataclass(frozen=True)
class Source:
    """The files that a data set needs from one repository.

    Attributes:
        repository: `OWNER/NAME` on GitHub.
        commit: The full hash.
        checksum_file: The list of the files in `checksums/`, as `sha256sum` writes it.
    """

    repository: str
    commit: str
    checksum_file: str

    def __str__(self) -> str:
        return f"{self.repository} at {self.commit[:7]}"

    def checksums(self) -> dict[str, str]:
        """Return each file's SHA-256, by its path in the repository."""
        lines = (CHECKSUMS / self.checksum_file).read_text(encoding="utf-8").splitlines()
        return {name: digest for digest, name in (line.split(maxsplit=1) for line in lines)}


def source_files(sources: Sequence[Source], checkouts: Sequence[PathLike]) -> list[Files]:
    """Return each source's checked files: from its checkout if one is given, or else downloaded."""
    folders = [local_path(folder, "a checkout").expanduser() for folder in checkouts]
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. --from takes a checkout of a source.")
    found = {source: _find_checkout(source, folders) for source in sources}
    missing = [source for source, folder in found.items() if folder is None]
    unused = [folder for folder in folders if folder not in found.values()]
    # The folder was probably meant for that source, so a download would come as a surprise.
    if missing and unused:
        raise InputError(
            f"{unused[0]} is not a checkout of {missing[0]}: it has no "
            f"{next(iter(missing[0].checksums()))}. Give the repository's top folder."
        )
    files = {source: _checked(source, folder) for source, folder in found.items() if folder}
    return [files[source] if source in files else _downloaded(source) for source in sources]


def _find_checkout(source: Source, folders: Sequence[Path]) -> Path | None:
    names = source.checksums()
    return next((folder for folder in folders if any((folder / n).is_file() for n in names)), None)


def _matches(data: bytes, digest: str) -> bool:
    return hashlib.sha256(data).hexdigest() == digest


def _checked(source: Source, folder: Path) -> Files:
    files = {}
    for name, digest in source.checksums().items():
        path = files[name] = folder / name
        remedy = f"Check out commit {source.commit} of {source.repository} in {folder}."
        if not path.is_file():
            raise InputError(f"{path} is missing. {remedy}")
        data = path.read_bytes()
        # Git on Windows changes the line ends of text files, which alters no value in them.
        if not (_matches(data, digest) or _matches(data.replace(b"\r\n", b"\n"), digest)):
            raise InputError(f"{path} does not match its checksum. {remedy}")
    return files


def _downloaded(source: Source) -> Files:
    folder = cache_home() / "sources" / source.repository / source.commit
    checksums = source.checksums()
    files = {name: folder / name for name in checksums}
    needed = [
        name
        for name, path in files.items()
        if not (path.is_file() and _matches(path.read_bytes(), checksums[name]))
    ]
    if needed:
        check_writable(folder, inside=True)
        log.info("Downloading %s to %s", source, folder)
    root = (os.environ.get("ROCJAX_DATA_URL") or _GITHUB).rstrip("/")
    for name in progress_bar(needed, "Downloading", unit="file"):
        url = f"{root}/{source.repository}/{source.commit}/{urllib.parse.quote(name)}"
        try:
            data = _get(url)
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise InputError(
                f"Cannot download {url}: {error}. Run the command again to continue, or clone "
                f"{source} and pass that folder with --from."
            ) from error
        if not _matches(data, checksums[name]):
            raise InputError(f"{url} does not match its checksum, so it is not used.")
        with atomic(files[name]) as scratch:
            scratch.write_bytes(data)
    return files


def _get(url: str) -> bytes:
    """Download a file, and try again after a fault that may pass."""
    waits = iter(_WAITS)
    while True:
        try:
            with urllib.request.urlopen(url, timeout=_TIMEOUT) as response:
                return response.read()
        except (OSError, http.client.HTTPException) as error:
            if not _may_pass(error) or (wait := next(waits, None)) is None:
                raise
            log.warning("%s: %s. Trying again in %d s.", url, error, wait)
        time.sleep(wait)


def _may_pass(error: Exception) -> bool:
    """Whether a fault lies with the network or a busy server, rather than with the address."""
    if isinstance(error, urllib.error.HTTPError):
        return error.code in (408, 429) or error.code >= 500
    # urllib wraps whatever goes wrong before the request is sent.
    cause = error.reason if isinstance(error, urllib.error.URLError) else error
    lasting = (str, ssl.SSLCertVerificationError, http.client.InvalidURL, FileNotFoundError)
    return not isinstance(cause, lasting)
