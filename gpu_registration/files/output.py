"""Writing files so that each is either whole or as it was before, also after a power cut.

A file's contents last once the file is synced, and its name once its folder is.
"""

import contextlib
import errno
import os
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ..errors import OutputError

# A file system that cannot sync folders answers with these, and so does a folder we may not list.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EROFS)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    draft = path.with_name(f".{path.name}.{threading.get_native_id()}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        rename(draft, path)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with writing(path) as file:
        file.write(text.encode())


@contextlib.contextmanager
def appending(path: Path) -> Iterator[BinaryIO]:
    """It fails if the file has gone, since the new part alone would be a damaged file."""
    with reporting_failure(path), path.open("r+b") as file:
        file.seek(0, os.SEEK_END)
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def reporting_failure(path: Path) -> Iterator[None]:
    """Turns the system's errors into an `OutputError` about this file or folder."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(f"cannot write to {path}: {error.strerror or error}") from error


def make_folder(folder: Path) -> None:
    """With its parents, if they are missing."""
    with reporting_failure(folder):
        missing = [each for each in (folder, *folder.parents) if not each.exists()]
        for each in reversed(missing):
            each.mkdir(exist_ok=True)
            sync_folder(each.parent)
        if not folder.is_dir():
            raise OutputError(f"cannot write to {folder}: it is a file, not a folder")


def prepare_folder(folder: Path) -> None:
    """Make it, and find out before the work whether it can be written and has room."""
    make_folder(folder)
    with reporting_failure(folder), tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
        for _ in range(4):
            probe.write(bytes(1 << 14))


def rename(source: Path, target: Path) -> None:
    """It is on the disk before anything that is done next."""
    source.replace(target)
    sync_folder(target.parent)
    if source.parent != target.parent:
        sync_folder(source.parent)


def sync_folder(folder: Path) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
