"""Writing files so that each is either whole or as it was before."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ..errors import OutputError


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
