"""Writing files so that each is either whole or as it was before."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ..errors import OutputError

_DRAFT = ".saving"  # Files are written into this subfolder.
_WHOLE = ".saved"  # The subfolder gets this name once all of its files are complete.


@contextlib.contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with writing(path) as file:
        file.write(text.encode())


def prepare_folder(folder: Path) -> None:
    """Make it, and find out before the work whether it can be written and has room."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            for _ in range(4):
                probe.write(bytes(1 << 14))
    except FileExistsError as error:
        raise OutputError(f"cannot write to {folder}: it is a file, not a folder") from error
    except OSError as error:
        raise OutputError(f"cannot write to {folder}: {error.strerror}") from error


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Gives a folder to write into. Its files replace those in `folder`: all of them, or none.

    One rename marks them as whole. If the moves after it are cut short, `latest` still finds each.
    """
    prepare_folder(folder)
    draft = folder / _DRAFT
    try:
        _move_in(folder)
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        yield draft
        sync_folder(draft)
        draft.rename(folder / _WHOLE)
        _move_in(folder)
    except OutputError as error:
        raise OutputError(f"{error}; {folder} is as it was".replace(f"/{_DRAFT}", "")) from error
    except OSError as error:
        raise OutputError(f"cannot write to {folder}: {error.strerror}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def latest(folder: Path, name: str) -> Path:
    whole = folder / _WHOLE / name
    return whole if whole.exists() else folder / name


def sync_folder(folder: Path) -> None:
    """Makes the names in it last through a power cut, where the file system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _move_in(folder: Path) -> None:
    if (whole := folder / _WHOLE).is_dir():
        sync_folder(folder)
        for path in list(whole.iterdir()):
            path.replace(folder / path.name)
        whole.rmdir()
        sync_folder(folder)
