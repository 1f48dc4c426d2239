"""The folder that a node saves into when it is asked to."""

import contextlib
import os
from pathlib import Path

from ...settings import Settings
from ..folder_lock import FolderLock
from ..output import make_folder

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
        namespace, _, name = self._node_name.strip("/").rpartition("/")
        own = folder.with_name(f"{folder.name}_{namespace.replace('/', '-') or name}")
        return own if own.exists() or self._is_anothers(folder) else folder

    def claim(self, settings: Settings) -> Path:
        """The folder is ours from now on."""
        folder = self.expected(settings)
        if settings.map_folder == Settings.map_folder:
            # Of two that come at once, only one can make this file. The other then finds it.
            make_folder(folder)
            with contextlib.suppress(OSError), (folder / _SAVED_BY).open("x") as file:
                file.write(f"{self._node_name}\n")
            folder = self.expected(settings)
        self._lock.acquire(folder)
        return folder

    def release(self) -> None:
        self._lock.release()

    def _is_anothers(self, folder: Path) -> bool:
        try:
            return (folder / _SAVED_BY).read_text().strip() != self._node_name
        except (OSError, ValueError):
            return False
