"""The folder in a node's home that its present run is saved in, and that only this node owns."""

import itertools
import logging
import shutil
from pathlib import Path
from typing import Protocol

from ...settings import Settings
from ..folder_lock import FolderInUse, FolderLock
from ..output import prepare_folder, rename, reporting_failure
from .earlier_runs import set_aside
from .manifest import MANIFEST
from .replacement import latest, successor_of
from .run_notes import Note, new_note, note_of

_log = logging.getLogger(__name__)


class RunFolder(Protocol):
    def claim(self) -> Path:
        """Where to write now. Call it before each write. It fails if nothing can be written."""

    def commit(self) -> bool:
        """Call it after each write. It says whether the run has just taken its place."""

    def close(self) -> None: ...


def claim_run_folder(home: Path, settings: Settings) -> RunFolder:
    """`last_run` or `last_localisation`; with a number, if another node has that."""
    # A run that only localises must not push aside the map, which may be the last run's.
    builds_map = not settings.map or settings.map_mode == "extend"
    usual = home / ("last_run" if builds_map else "last_localisation")
    for count in itertools.count(1):
        path = usual if count == 1 else home / f"{usual.name}_{count}"
        folder = _LastRun(path, settings) if builds_map else _LastLocalisation(path, settings)
        try:
            with reporting_failure(path):
                folder.begin()
            break
        except FolderInUse:
            folder.close()
        except BaseException:
            folder.close()
            raise
    if path != usual:
        _log.warning(
            "another node of this name is saving in %s, so this one saves in %s", usual, path
        )
    return folder


class _LastRun:
    """The run is written beside the folder at first. It takes that name once it holds a map."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self._path = path
        self._successor = successor_of(path)
        self._settings = settings
        self._is_in_place = False
        self._lock = FolderLock()
        self._earlier_lock = FolderLock()

    def begin(self) -> None:
        self._acquire()
        if _holds_map(self._successor):  # Its node was killed before it could commit.
            self._put_in_place()
            self._lock.release()
            self._acquire()
        new_note(self._path.parent, self._settings).write(self._successor)

    def claim(self) -> Path:
        folder = self._path if self._is_in_place else self._successor
        self._lock.acquire(folder)
        prepare_folder(folder)
        return folder

    def commit(self) -> bool:
        if self._is_in_place or not _holds_map(self._successor):
            return False
        try:
            with reporting_failure(self._path):
                self._put_in_place()
        finally:  # The rename may have been made, and only its sync have failed.
            self._is_in_place = not self._successor.exists()
        return True

    def close(self) -> None:
        if self._lock.is_on(self._successor) and not _holds_map(self._successor):
            shutil.rmtree(self._successor, ignore_errors=True)
        self._earlier_lock.release()
        self._lock.release()

    def _acquire(self) -> None:
        """A living run holds one of the two at every moment, so no other gets both."""
        self._lock.acquire(self._successor)
        if self._path.exists():
            self._earlier_lock.acquire(self._path)

    def _put_in_place(self) -> None:
        self._acquire()
        if self._path.exists() and any(self._path.iterdir()):
            set_aside(self._path)
        rename(self._successor, self._path)
        self._earlier_lock.release()


class _LastLocalisation:
    """Each run's results replace those of the one before, and until then both maps are needed."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self._path = path
        self._settings = settings
        self._note = Note()
        self._lock = FolderLock()

    def begin(self) -> None:
        self._lock.acquire(self._path)
        self._note = new_note(self._path.parent, self._settings)
        self._note.needing_also(note_of(self._path)).write(self._path)

    def claim(self) -> Path:
        self._lock.acquire(self._path)
        prepare_folder(self._path)
        return self._path

    def commit(self) -> bool:
        self._note.write(self._path)
        return False

    def close(self) -> None:
        self._lock.release()


def _holds_map(folder: Path) -> bool:
    return latest(folder, MANIFEST).exists()
