"""Writes that happen whole or not at all, on a local disk or in a bucket."""

import errno
import json
import os
import re
import shutil
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from rocjax.support.errors import InputError
from rocjax.support.urls import (
    PathLike,
    already_exists,
    as_path,
    as_url,
    check_writable,
    entries,
    local_file,
    upload,
)

_SCRATCH = re.compile(r"\.partial-[0-9a-f]{8}-(.+)", re.DOTALL)
_FOLDER_LOCK = ".rocjax.lock"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_held: set[tuple[int, Path]] = set()  # each lock file, with the thread that holds it


class Claimed(InputError):
    """Another process is writing an output."""


def is_taken(path: PathLike) -> bool:
    """Whether something is at `path`. An empty folder holds nothing."""
    path = as_path(path)
    if path.is_dir():
        return any(entry.name != _FOLDER_LOCK for entry in entries(path))
    return path.exists()


def refuse_existing(path: PathLike, *, overwrite: bool) -> None:
    """Stop if writing to `path` would replace something unasked, or would fail."""
    if not overwrite and is_taken(path):
        raise already_exists(path)
    check_writable(path)


def refuse_folder(path: PathLike) -> None:
    """Stop if a folder is where a file is to be written."""
    if as_path(path).is_dir():
        raise InputError(f"{path} is a folder, but a file is to be written there.")


def refuse_unmovable(path: Path) -> None:
    """Stop if `path` is a folder that cannot be swapped for a finished one."""
    if not as_url(path) and path.is_dir() and (os.path.ismount(path) or path.samefile(Path.cwd())):
        raise InputError(f"{path} is the working folder or a mount point. Name a path inside it.")


def cache_home() -> Path:
    """The folder for all that rocjax can compute again."""
    home = os.environ.get("XDG_CACHE_HOME")
    return Path(home if home and not as_url(home) else "~/.cache").expanduser() / "rocjax"


def private_folder(folder: Path) -> Path:
    """Make a folder for a cache, and close it and those above it in `cache_home` to other users."""
    folder.mkdir(parents=True, exist_ok=True)
    for part in (folder, *(up for up in folder.parents if up.is_relative_to(cache_home()))):
        with suppress(OSError):  # another user's, or on a file system without modes
            part.chmod(0o700)
    return folder


def add_to_cache(path: Path, data: bytes | memoryview) -> None:
    """Write a private entry of a cache. One that exists stays, as a process may have it mapped."""
    private_folder(path.parent)
    with suppress(InputError), atomic(path, overwrite=False) as new, unnamed(new, 0o600) as file:
        file.write_bytes(data)


@contextmanager
def claim_output(path: PathLike, *, folder: bool = False, wait: bool = False) -> Iterator[None]:
    """Before the work: check that `path` can be written, keep others from it, and tidy it.

    What killed commands left half written is removed. Whether something at `path` may be replaced
    is for the caller to ask, inside the block. A thread may claim what it holds already. A bucket
    has no locks, so it is only checked.

    Args:
        path: A file, or a folder that `atomic` will write whole.
        folder: `path` is instead a folder to be filled in place, so it may be the working folder
            or a mount point. It is made if need be.
        wait: Wait for another process to finish, and do not raise `Claimed`.
    """
    if as_url(path := as_path(path)):
        check_writable(path)
        yield
        return
    if folder and path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, but a folder is to be written there.")
    if not folder:
        refuse_unmovable(path)
    check_writable(path, inside=folder)
    home = path.resolve() if folder else path.resolve().parent
    lock_file = home / (_FOLDER_LOCK if folder else f".{path.resolve().name}.lock")
    if (holder := (threading.get_ident(), lock_file)) in _held:
        yield
        return
    with ExitStack() as stack:
        for made in reversed([part for part in (home, *home.parents) if not part.exists()]):
            made.mkdir(exist_ok=True)
            stack.callback(_remove_if_empty, made)
        if stack.enter_context(locked(lock_file, path, wait)):
            _remove_scratch(home, None if folder else path.name)
        _held.add(holder)
        stack.callback(_held.remove, holder)
        yield


@contextmanager
def locked(lock_file: Path, path: Path, wait: bool) -> Iterator[bool]:
    """Yield whether the lock is held. The system drops it when its process is killed."""
    import filelock  # slow to import

    lock = filelock.FileLock(lock_file, timeout=-1 if wait else 0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise Claimed(
            f"Another process is writing {path}. Wait for it, or choose another path."
        ) from None
    except (NotImplementedError, OSError):
        pass  # Some network file systems have no locks, and are still to be written to.
    try:
        yield lock.is_locked
    finally:
        with suppress(OSError):  # Windows keeps an open file
            lock_file.unlink()
        lock.release()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def remove_leftovers(path: Path) -> None:
    """Delete what killed writers of `path` left beside it. The caller must be its only writer."""
    if not as_url(path):
        _remove_scratch(path.resolve().parent, path.name)


def _remove_scratch(folder: Path, name: str | None) -> None:
    """Delete the scratch paths of `name`, or else those in a folder that nobody has claimed."""
    for scratch in list(folder.glob(".partial-*")):
        if not (match := _SCRATCH.fullmatch(scratch.name)):
            continue
        if name == match[1] or (name is None and not (folder / f".{match[1]}.lock").exists()):
            with suppress(OSError):  # another user's, in a shared folder
                _discard(scratch)


def full_disk_code(error: object) -> int | None:
    """The errno, if an error says that there is no room. Some libraries say so only in text."""
    return next((code for code in _NO_ROOM if os.strerror(code) in str(error)), None)


@contextmanager
def naming_a_full_disk(path: PathLike) -> Iterator[None]:
    """Turn any error that reports a full disk into an `OSError` that names `path`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if code := full_disk_code(error):
            raise OSError(code, os.strerror(code), os.fspath(path)) from error
        raise


@contextmanager
def atomic(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a scratch path to make a file or folder at, and move that to `path` on success.

    A file replaces a file. A folder replaces only an empty folder. Only a file can go to a bucket.
    Without `overwrite`, a file that another process has written meanwhile is kept. What is replaced
    keeps its mode and group, and a symbolic link stays and has its target replaced.
    """
    path = as_path(path)
    written = _uploaded if as_url(path) else _renamed
    with naming_a_full_disk(path), written(path, overwrite) as scratch:
        yield scratch


@contextmanager
def _uploaded(path: Path, overwrite: bool) -> Iterator[Path]:
    refuse_folder(path)
    with tempfile.TemporaryDirectory(prefix="rocjax-") as folder:
        scratch = Path(folder, path.name)
        yield scratch
        if scratch.is_dir():
            raise InputError(f"{path} is a URL, but this folder must be a local path.")
        upload(scratch, path, overwrite=overwrite)


@contextmanager
def _renamed(path: Path, overwrite: bool) -> Iterator[Path]:
    refuse_unmovable(path)
    old, target = path.stat() if path.exists() else None, path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = _scratch_beside(target.with_name(path.name))
    try:
        if path.is_file():
            scratch.touch(0o600)
        yield scratch
        if not scratch.is_dir():
            refuse_folder(path)
        if old:
            with suppress(OSError):  # Without the old group, that group's rights are not given.
                scratch.chmod(old.st_mode & ~0o070)
                os.chown(scratch, -1, old.st_gid)
                scratch.chmod(old.st_mode)
                os.chown(scratch, old.st_uid, -1)
        if overwrite or not _linked(scratch, target):
            scratch.replace(target)
    finally:
        _discard(scratch)


@contextmanager
def unnamed(scratch: Path, mode: int = 0o666) -> Iterator[Path]:
    """Yield a file that becomes `scratch` only once it is whole, so that a kill leaves nothing.

    That takes Linux and a local file system. Elsewhere this is `scratch`, which the next writer of
    the same path removes.
    """
    try:
        descriptor = os.open(scratch.parent, os.O_TMPFILE | os.O_WRONLY, mode)
    except (AttributeError, OSError):
        scratch.touch(mode)
        yield scratch
        return
    try:
        if scratch.exists():  # It is to replace a file, which may be private.
            os.fchmod(descriptor, 0o600)
            scratch.unlink()
        yield (file := Path(f"/proc/self/fd/{descriptor}"))
        try:
            os.link(file, scratch, src_dir_fd=descriptor)  # Only then is the link followed.
        except OSError:
            shutil.copy(file, scratch)
    finally:
        os.close(descriptor)


def _linked(scratch: Path, path: Path) -> bool:
    """Give a file its name by a hard link, which unlike a rename fails if the name is taken."""
    try:
        os.link(scratch, path)
    except OSError:  # or the file system has no hard links
        if is_taken(path):
            raise already_exists(path) from None
        return False
    return True


def _discard(scratch: Path) -> None:
    if scratch.is_dir():
        shutil.rmtree(scratch)
    else:
        scratch.unlink(missing_ok=True)


def _scratch_beside(path: Path) -> Path:
    """A hidden name that ends like the real one, because some writers choose a format by suffix."""
    return path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")


def remove_folder(path: Path) -> None:
    """Delete a local folder. It is renamed first, so that no half is left under its name."""
    doomed = path if _SCRATCH.fullmatch(path.name) else path.rename(_scratch_beside(path))
    shutil.rmtree(doomed)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: PathLike, value: Any) -> None:
    """Write strict JSON (no NaN or infinity) atomically."""
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def read_bytes(path: PathLike) -> bytes:
    """Read a file, and name it if that fails."""
    try:
        with local_file(as_path(path)) as file:
            return file.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error


def read_json(path: PathLike) -> Any:
    """Read a JSON file, and name it if that fails."""
    data = read_bytes(path)
    try:
        return json.loads(data)
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON ({error}).") from error
