"""Replacing all of a map's files or none, whenever a kill or a power cut comes.

The new files are written into a subfolder, and one rename marks that as whole. They are then moved
in one by one, and until that is done `latest` finds each.

Nav2 knows nothing of this, and reads map.yaml and the image that it names. No two renames are
atomic together. So while map.pgm is being replaced, map.yaml is an interim description, which names
a second copy of the new image.

A folder that is kept under another name is replaced by two renames: its own, and then that of its
successor. In between, `standing_for` finds the successor.
"""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from ...errors import OutputError
from ..output import prepare_folder, rename, reporting_failure, sync_folder, write_text, writing

DESCRIPTION = "map.yaml"
IMAGE = "map.pgm"
_DRAFT = ".saving"  # Files are written into this subfolder.
_WHOLE = ".saved"  # The subfolder gets this name once all of its files are complete.
_INTERIM_DESCRIPTION = "interim.yaml"
_INTERIM_IMAGE = "interim.pgm"


@contextlib.contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Gives a folder to write into, whose files replace those in `folder`. The caller owns that."""
    prepare_folder(folder)
    draft = folder / _DRAFT
    with reporting_failure(folder):
        _move_in(folder)
        try:
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            yield draft
            if (draft / DESCRIPTION).exists():
                _write_interim_pair(draft)
            sync_folder(draft)
            rename(draft, folder / _WHOLE)
        except OutputError as error:
            text = f"{error}; {folder} is as it was"
            raise OutputError(text.replace(f"/{_DRAFT}", "")) from error
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        _move_in(folder)


def latest(folder: Path, name: str) -> Path:
    whole = folder / _WHOLE / name
    return whole if os.path.exists(whole) else folder / name


def successor_of(folder: Path) -> Path:
    """Where a run is written until it takes the place of the one in `folder`."""
    return folder.parent / f".{folder.name}.next"


def standing_for(path: Path) -> Path:
    """The path itself, or its successor if that was just about to be renamed to it."""
    real = Path(os.path.realpath(path))
    if not os.path.exists(real):
        for folder in (real, real.parent):
            if os.path.isdir(successor_of(folder)) and not os.path.exists(folder):
                return successor_of(folder) / real.relative_to(folder)
    return path


def _write_interim_pair(draft: Path) -> None:
    try:
        os.link(draft / IMAGE, draft / _INTERIM_IMAGE)
    except OSError:  # FAT has no hard links.
        with (draft / IMAGE).open("rb") as image, writing(draft / _INTERIM_IMAGE) as copy:
            shutil.copyfileobj(image, copy)
    text = (draft / DESCRIPTION).read_text()
    write_text(draft / _INTERIM_DESCRIPTION, text.replace(IMAGE, f"{_WHOLE}/{_INTERIM_IMAGE}"))


def _move_in(folder: Path) -> None:
    """It also completes a replacement that was cut short at any step."""
    whole = folder / _WHOLE
    if not whole.is_dir():
        return
    sync_folder(folder)  # A writer that was killed may not have synced its last rename.
    if (whole / _INTERIM_DESCRIPTION).exists():
        rename(whole / _INTERIM_DESCRIPTION, folder / DESCRIPTION)
    for path in sorted(whole.iterdir()):
        if path.name not in (DESCRIPTION, _INTERIM_IMAGE):
            rename(path, folder / path.name)
    if (whole / DESCRIPTION).exists():
        rename(whole / DESCRIPTION, folder / DESCRIPTION)
    shutil.rmtree(whole)
    sync_folder(folder)
