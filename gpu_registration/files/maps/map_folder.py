"""The folder that a node saves into when it is asked to."""

import os
from pathlib import Path

from ...errors import InputError
from ...settings import Settings
from ..folder_lock import FolderInUse, FolderLock
from ..output import write_text
from ..text import read_text

_SAVED_BY = ".saved_by"  # This file in the default folder names the node that has taken it.


class MapFolder:
    """Robots that leave `map_folder` at its default must not overwrite each other's maps.

    The first to save keeps that folder, also after a restart. Each other gets one beside it.
    """

    def __init__(self, node_name: str) -> None:
        """The name is the fully qualified one."""
        self._node_name = node_name
        self._lock = FolderLock()

    def expected(self, settings: Settings) -> Path:
        """Where a save would go now. Nothing is written."""
        folder = Path(os.path.expanduser(settings.map_folder)).absolute()
        if settings.map_folder != Settings.map_folder:
            return folder
        own = self._beside(folder)
        is_anothers = _saved_by(folder) not in (None, self._node_name)
        return own if own.exists() or is_anothers else folder

    def claim(self, settings: Settings) -> Path:
        """The folder is ours from now on."""
        folder = self.expected(settings)
        is_default = settings.map_folder == Settings.map_folder == folder.name
        if is_default and _saved_by(folder) is None:
            try:
                self._lock.acquire(folder)
                write_text(folder / _SAVED_BY, f"{self._node_name}\n")
            except FolderInUse:  # Another is taking it at this very moment.
                folder = self._beside(folder)
        self._lock.acquire(folder)
        return folder

    def release(self) -> None:
        self._lock.release()

    def _beside(self, default: Path) -> Path:
        namespace, _, name = self._node_name.strip("/").rpartition("/")
        return default.with_name(f"{default.name}_{namespace.replace('/', '-') or name}")


def _saved_by(folder: Path) -> str | None:
    try:
        return read_text(folder / _SAVED_BY).strip()
    except InputError:
        return None
