"""One owner for a folder, among processes and among threads."""

import contextlib
import fcntl
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from ..errors import OutputError
from .output import make_folder, reporting_failure

# The device and inode of each folder that this process owns. On a file system without flock, this
# still keeps its threads apart.
_owned: set[tuple[int, int]] = set()
_changing_owned = threading.Lock()


class FolderInUse(OutputError):
    def __init__(self, folder: Path) -> None:
        super().__init__(
            f"cannot write to {folder}: another node, run or save is using it; "
            "choose another folder"
        )


class FolderLock:
    """An flock on the folder itself. It leaves no file, follows a rename, and ends with a kill."""

    def __init__(self) -> None:
        self._descriptor = -1
        self._identity: tuple[int, int] | None = None

    def acquire(self, folder: Path) -> None:
        """Make the folder if need be, and own it in place of any other. It never waits.

        Call it again before each write, since the folder may have been moved away or deleted.
        """
        if self.is_on(folder):
            return
        make_folder(folder)
        with reporting_failure(folder):
            descriptor = os.open(folder, os.O_RDONLY)
        identity = _identity_of(descriptor)
        with _changing_owned:
            if identity in _owned or not _try_flock(descriptor):
                os.close(descriptor)
                raise FolderInUse(folder)
            _owned.add(identity)
        self.release()
        self._descriptor = descriptor
        self._identity = identity

    def is_on(self, folder: Path) -> bool:
        try:
            return _identity_of(folder) == self._identity
        except OSError:
            return False

    def release(self) -> None:
        if self._identity is None:
            return
        with _changing_owned:
            with contextlib.suppress(OSError):  # Closing is not enough if a child was forked.
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            os.close(self._descriptor)
            _owned.remove(self._identity)
        self._identity = None


@contextlib.contextmanager
def owning(folder: Path) -> Iterator[None]:
    lock = FolderLock()
    lock.acquire(folder)
    try:
        yield
    finally:
        lock.release()


def _identity_of(folder: Path | int) -> tuple[int, int]:
    status = os.stat(folder)
    return status.st_dev, status.st_ino


def _try_flock(descriptor: int) -> bool:
    """False only if another holds the lock. Any other error says that there are no locks here."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
