"""A model of a disk that may lose whatever has not been synced.

It watches a folder while real code writes there. A change of names (a creation, a rename, a link or
a removal) is atomic, and is safe once each folder that it touches has been synced. Until then it
may be lost, whatever becomes of other changes. Any page of a file may be lost until that is synced.
"""

import contextlib
import errno
import itertools
import os
import random
import stat
from pathlib import Path
from typing import NamedTuple

import pytest

PAGE = 4096
STEPS = ("fsync", "replace", "rename", "link", "mkdir", "unlink", "rmdir")


class Change(NamedTuple):
    entries: dict
    """For each folder's inode and name, the inode that it now names, or None."""
    unsynced_folders: set


class Disk:
    def __init__(self, root):
        self.states = {}
        """What a cut may leave: the bytes by path, where a folder has None. Each comes once."""
        self._root, self._random = root, random.Random(0)
        self._pins = {}  # An open inode's number is not given to another.
        self._contents, self._entries = {}, {}
        self._look()
        self._changes = [Change(self._entries, set())]
        self._synced = self._contents.copy()

    @contextlib.contextmanager
    def watching(self):
        with pytest.MonkeyPatch.context() as patch:
            for name in STEPS:
                step = self._sync if name == "fsync" else getattr(os, name)
                patch.setattr(os, name, self._watched(step))
            yield
        self._note_changes()
        self._cut()
        for descriptor in self._pins.values():
            os.close(descriptor)

    def synced_state(self):
        return self._state(survival=0)

    def _watched(self, step):
        def watched(*arguments, **keywords):
            self._note_changes()
            self._cut()
            step(*arguments, **keywords)
            self._note_changes()

        return watched

    def _sync(self, descriptor):
        inode = os.fstat(descriptor).st_ino
        self._synced[inode] = self._contents.get(inode)
        for change in self._changes:
            change.unsynced_folders.discard(inode)

    def _look(self):
        self._entries = {}
        for path in self._root.rglob("*"):
            status = path.stat()
            if status.st_ino not in self._pins:
                self._pins[status.st_ino] = os.open(path, os.O_RDONLY)
            self._entries[path.parent.stat().st_ino, path.name] = status.st_ino
            self._contents[status.st_ino] = (
                None if stat.S_ISDIR(status.st_mode) else path.read_bytes()
            )

    def _note_changes(self):
        before = self._entries
        self._look()
        differing = {key for key, _ in before.items() ^ self._entries.items()}
        entries = {key: self._entries.get(key) for key in differing}
        self._changes.append(Change(entries, {folder for folder, _ in differing}))

    def _cut(self):
        """A kill loses nothing, and a power cut some or all."""
        for survival in (1, 0.5, 0.5, 0):
            self.states[self._state(survival)] = None

    def _state(self, survival):
        entries = {}
        for change in self._changes:
            if not change.unsynced_folders or self._random.random() < survival:
                entries |= change.entries

        def files_in(folder, prefix):
            for (parent, name), inode in entries.items():
                if parent != folder or inode is None or name.endswith(".part"):
                    continue
                if self._contents[inode] is None:
                    yield prefix + name, None
                    yield from files_in(inode, f"{prefix}{name}/")
                else:
                    yield prefix + name, self._surviving(inode, survival)

        return tuple(sorted(files_in(self._root.stat().st_ino, "")))

    def _surviving(self, inode, survival):
        synced, written = self._synced.get(inode, b""), self._contents[inode]
        if synced == written or survival == 0:
            return synced
        pages = []
        for start in range(0, len(written), PAGE):
            page = written[start : start + PAGE]
            is_lost = self._random.random() > survival
            pages.append(synced[start : start + PAGE].ljust(len(page), b"\0") if is_lost else page)
        return b"".join(pages)


def restored(state, folder: Path):
    folder.mkdir()
    for name, data in state:
        (folder / name).mkdir() if data is None else (folder / name).write_bytes(data)
    return folder


@contextlib.contextmanager
def disk_that_fills(after_steps):
    """Removing still works. It gives a list, which says afterwards which steps failed."""
    count, failed = itertools.count(), []

    def filling(name, step):
        def filled(*arguments, **keywords):
            if next(count) >= after_steps:
                failed.append(name)
                raise OSError(errno.ENOSPC, "No space left on device")
            if name != "fsync":
                step(*arguments, **keywords)

        return filled

    with pytest.MonkeyPatch.context() as patch:
        for name in set(STEPS) - {"unlink", "rmdir"}:
            patch.setattr(os, name, filling(name, getattr(os, name)))
        yield failed
