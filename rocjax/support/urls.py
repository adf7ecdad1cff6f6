"""Paths that are URLs. `gs://` is opened with etils.epath, as in Orbax, and the others are refused.

A bucket has no renames and no locks, but each object in it appears whole or not at all.
"""

import atexit
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any, cast

from rocjax.support.errors import InputError

PathLike = str | os.PathLike[str]

_URL = re.compile(r"([a-z][a-z0-9+.-]+)://(.*)", re.IGNORECASE | re.DOTALL)
# pathlib turns gs://bucket into gs:/bucket. A folder's name may end in a colon too, so with a
# single slash only well-known schemes count.
_SCHEME = re.compile(r"(gs|gcs|s3a?|az|abfss?|hf|hdfs|https?|s?ftp|file):", re.IGNORECASE)

_reached_buckets: set[str] = set()


def as_url(path: PathLike) -> str | None:
    """Return the URL that `path` stands for, or None if it is a local path."""
    text = os.fspath(path)
    if match := _URL.fullmatch(text):
        return f"{match[1].lower()}://{match[2]}"
    first, _, rest = text.replace(os.sep, "/").partition("/")
    return f"{first.lower()}//{rest}" if _SCHEME.fullmatch(first) else None


def is_served(source: PathLike) -> bool:
    """Whether a verifier's source is the address of a server."""
    return (as_url(source) or "").startswith(("http://", "https://"))


def local_path(path: PathLike, what: str = "this") -> Path:
    """Return `path`, or stop if it is a URL. `what` names it in the message."""
    if url := as_url(path):
        raise InputError(f"{url} is a URL, but {what} must be a local path.")
    path = Path(path)
    for folder in (path, *path.parents):
        if _SCHEME.fullmatch(folder.name) and not folder.expanduser().exists():
            raise InputError(f"{path} has a URL inside a local path. Give the URL alone, as text.")
    return path


def as_path(path: PathLike) -> Path:
    """Return a local path, or a path in a bucket that can be reached. Refuse any other URL.

    A path in a bucket has pathlib's methods. It must not be passed to `Path` or `open`, and its own
    `resolve` makes it local: use `resolved`.
    """
    if (url := as_url(path)) is None:
        return local_path(path)
    scheme, _, rest = url.partition("://")
    if scheme != "gs":
        raise InputError(f"{url}: rocjax opens no {scheme}:// URLs. Give a local path.")
    bucket, _, name = rest.strip("/").partition("/")
    if not name:
        raise InputError(f"{url}: name a path inside a bucket, as in gs://BUCKET/NAME.")
    # gcsfs would read these as a pattern or a version, and so could delete other objects.
    if re.search(r"[*?#\[\]]", rest) or ".." in rest.split("/"):
        raise InputError(f"{url}: a path in a bucket cannot hold * ? # [ ] or the part `..`.")
    _file_system(url)
    from etils import epath

    remote = epath.Path(f"gs://{bucket}/{name}")
    if bucket not in _reached_buckets:
        with _storage_errors(remote):
            if not (remote.exists() or epath.Path(f"gs://{bucket}").exists()):
                raise InputError(f"{url}: there is no bucket {bucket!r}, or you may not list it.")
        _reached_buckets.add(bucket)
    return cast(Path, remote)


def resolved(path: PathLike) -> Path:
    """Return `as_path(path)`, made absolute."""
    path = as_path(path)
    return path if as_url(path) else path.resolve()


def already_exists(path: PathLike) -> InputError:
    return InputError(f"{path} already exists. Choose another path, or pass --overwrite.")


def check_writable(path: PathLike, *, inside: bool = False) -> None:
    """Stop if `path`, or a file `inside` it, cannot be written, which would show after the work."""
    if as_url(path := as_path(path)):
        probe = path.parent / f"{path.name}.partial-{uuid.uuid4().hex[:8]}"
        with _storage_errors(path):
            _file_system(path).pipe_file(os.fspath(probe), b"")
            _file_system(path).rm_file(os.fspath(probe))
        return
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path} is a device or a pipe. Name a file.")
        home = path.absolute() if inside else path.absolute().parent
        home = next(folder for folder in (home, *home.parents) if os.path.lexists(folder))
        if not home.is_dir():
            raise InputError(f"Cannot write {path}: {home} is not a folder.")
        # The name is as long as a scratch path's, and one byte shows a full disk.
        with tempfile.NamedTemporaryFile(
            buffering=0, prefix=".writable-", suffix="" if inside else path.name, dir=home
        ) as file:
            file.write(b"\n")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error


def entries(folder: Path) -> Iterator[Path]:
    """Yield what a folder holds."""
    for entry in folder.iterdir():
        # Some tools store a folder in a bucket as an empty object, which epath lists inside itself.
        if not as_url(folder) or entry.name != folder.name or entry.exists():
            yield entry


def objects_in(folder: Path, part: str) -> dict[str, dict[str, Any]]:
    """Describe the objects at or under `part` of a folder in a bucket, by their names in it."""
    with _storage_errors(folder):
        found = _file_system(folder).find(os.fspath(folder / part), detail=True)
    prefix = os.fspath(folder).removeprefix("gs://") + "/"
    return {n.removeprefix(prefix): facts for n, facts in found.items() if not n.endswith("/")}


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a local file, or one in a bucket, to read its bytes."""
    with _storage_errors(path), path.open("rb") as file:
        yield file


def upload(source: Path, target: Path, *, overwrite: bool = True) -> None:
    """Copy a local file, or the files in a local folder, to a bucket."""
    if source.is_dir():
        for entry in sorted(source.iterdir()):
            upload(entry, target / entry.name, overwrite=overwrite)
        return
    # A file that epath opens stores what it has even if writing is interrupted. This does not.
    with _storage_errors(target):
        mode = "overwrite" if overwrite else "create"
        try:
            _file_system(target).put_file(os.fspath(source), os.fspath(target), mode=mode)
        except FileExistsError:
            raise already_exists(target) from None


def remove(path: Path) -> None:
    """Delete an object, or all objects under a prefix, if there are any."""
    with _storage_errors(path):
        for name in _file_system(path).find(os.fspath(path)):
            with suppress(FileNotFoundError):
                _file_system(path).rm_file(name)


@contextmanager
def local_file(path: Path) -> Iterator[Path]:
    """Yield a local file itself, or a copy of one in a bucket."""
    if not as_url(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="rocjax-") as scratch:
        _download(path, Path(scratch, path.name))
        yield Path(scratch, path.name)


def local_folder(folder: Path) -> Path:
    """Return a local folder itself, or a copy of one in a bucket that lasts until Python exits."""
    if not as_url(folder):
        return folder
    copy = Path(tempfile.mkdtemp(prefix="rocjax-"))
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    with _storage_errors(folder):
        names = _file_system(folder).find(os.fspath(folder))
    for name in names:
        inside = PurePath(name).relative_to(os.fspath(folder).removeprefix("gs://"))
        if ".." not in inside.parts and not name.endswith("/"):
            _download(folder / inside, copy / inside)
    return copy


def _download(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with _storage_errors(source), source.open("rb") as remote, target.open("wb") as local:
        shutil.copyfileobj(remote, local, 2**24)


def _file_system(url: PathLike) -> Any:
    """Return the gcsfs client that epath, and so Orbax, uses."""
    from etils.epath.backend import fsspec_backend

    try:
        system = fsspec_backend.fs(url)
    except ImportError:
        raise InputError(f"{url}: gs:// needs gcsfs. Install rocjax's `gcs` extra.") from None
    # It would remember listings for ever, and miss what TensorStore or another host has written.
    system.dircache.use_listings_cache = False
    system.dircache.clear()
    return system


@contextmanager
def _storage_errors(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file or folder.") from error
    except Exception as error:  # gcsfs, aiohttp and google-auth share no base class
        raise InputError(f"{path}: {type(error).__name__}: {error}") from error
