"""Replacing a file so that a reader, or a crash, finds either the old one or the new one whole."""

import contextlib
import errno
import glob
import hashlib
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_TOKEN_BYTES = 6
_NO_ROOM = "Free some space, or choose a path on another disk."
_REMEDIES = {
    errno.ENOSPC: _NO_ROOM,
    errno.EDQUOT: _NO_ROOM,
    errno.EFBIG: "Raise the limit on the size of a file, or choose a path on another disk.",
}


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` if the block ends without an error."""
    # Writing through a link changes the file that it points to, and keeps the link.
    target = Path(os.path.realpath(os.path.expanduser(path)))
    try:
        mode = _mode_to_keep(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        with _draft(target, mode) as (draft, file):
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # It renames no open file.
                file.close()
            os.replace(draft, target)
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Choose a file and folder that you may write to.")
        raise OSError(
            error.errno,
            f"Could not write {path}: {error.strerror or error}. Any file that was there is "
            f"unchanged. {remedy}",
        ) from error
    # The new file is in place by now, and some file systems cannot sync a folder.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextlib.contextmanager
def reserved(path: Path) -> Iterator[bool]:
    """A context that holds a lock beside `path`, and gives False if another run has it.

    The lock ends with its process. Where none can be made, nothing can be written either.
    """
    target = Path(os.path.realpath(path))
    digest = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:8]
    lock = target.with_name(f".{target.name[:50]}.{digest}.lock")
    with contextlib.ExitStack() as stack:
        is_free = True
        with contextlib.suppress(OSError):
            lock.parent.mkdir(parents=True, exist_ok=True)
            is_free = _take(lock, stack)
        yield is_free


def _take(lock: Path, stack: contextlib.ExitStack) -> bool:
    def remove() -> None:
        with contextlib.suppress(OSError):
            lock.unlink()

    if sys.platform == "win32":  # It removes no open file.
        remove()
        if lock.exists():
            return False
        stack.callback(remove)
        stack.enter_context(lock.open("xb"))
        return True
    while _lock(file := stack.enter_context(lock.open("ab"))):
        # The last holder may have removed this very file in the moment before the lock.
        if lock.exists() and os.path.samestat(lock.stat(), os.fstat(file.fileno())):
            stack.callback(remove)
            return True
    return False


def _mode_to_keep(target: Path) -> int | None:
    """The permissions of the file to replace. Renaming alone would override them."""
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, "it is a folder")
    if not stat.S_ISREG(mode):
        raise OSError(errno.EINVAL, "it is not an ordinary file")
    if not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    return stat.S_IMODE(mode)


@contextlib.contextmanager
def _draft(target: Path, mode: int | None) -> Iterator[tuple[Path, BinaryIO]]:
    """A new file beside the target, locked while it is open and removed afterwards."""
    prefix = f".{target.name[:50]}."  # A name has 255 bytes at most, and a character up to 4.
    for left in target.parent.glob(f"{glob.escape(prefix)}{'[0-9a-f]' * 2 * _TOKEN_BYTES}.tmp"):
        # A lock ends with its process, so a draft that has none is a killed writer's.
        with contextlib.suppress(OSError):
            with open(left, "rb") as file:
                is_abandoned = _lock(file)
                if is_abandoned and sys.platform != "win32":
                    left.unlink()
            if is_abandoned:
                left.unlink(missing_ok=True)
    while True:
        draft = target.with_name(f"{prefix}{secrets.token_hex(_TOKEN_BYTES)}.tmp")
        try:
            with open(draft, "xb") as file:
                # Another writer may have taken it for abandoned in the moment before the lock.
                if _lock(file) and draft.exists():
                    if mode is not None:
                        with contextlib.suppress(PermissionError):  # FAT has no permissions.
                            draft.chmod(mode)
                    yield draft, file
                    return
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def _lock(file: BinaryIO) -> bool:
    """Lock this file until it is closed. False if another writer has it."""
    if sys.platform == "win32":  # It removes no open file, which serves as well.
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some network file systems have no locks.
        return not isinstance(error, BlockingIOError)
    return True
