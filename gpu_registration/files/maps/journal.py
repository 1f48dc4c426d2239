"""Saving as a run goes, so that a kill or a power cut loses only its last seconds."""

import datetime
import io
import logging
import os
import shutil
import time
from collections.abc import Iterable
from pathlib import Path

from ...errors import OutputError
from ...mapping.mapper import Mapper
from ...throttle import Throttle
from ..config import config_text
from ..output import replacing, write_text, writing
from ..trajectories import append_tum
from .atlas_file import MANIFEST, RECORDS, Changes, manifest

_log = logging.getLogger(__name__)
_PERIOD = 3.0  # seconds
_SLACK = 0.02  # metres by which a node may have moved since it was written
_KEPT = 5  # earlier runs: so many of the latest, and so many of the largest


class Journal:
    """It appends only what is new. With `keeps_earlier`, a folder that is in the way is renamed."""

    def __init__(self, folder: Path, keeps_earlier: bool = False) -> None:
        self.folder, self._keeps_earlier = folder, keeps_earlier
        self._changes: Changes | None = None
        self._due, self._scans, self._state = time.monotonic() + 1, 0, -1
        self._warn = Throttle(_log.warning, 60.0)

    def is_due(self) -> bool:
        """True once in each period."""
        if is_due := time.monotonic() > self._due:
            self._due = time.monotonic() + _PERIOD
        return is_due

    def write(self, mapper: Mapper) -> None:
        """A full disk is no reason to stop a robot: it warns, and tries anew next time."""
        if mapper.builder is None or mapper.log.count == self._scans:
            return
        try:
            self._write(mapper)
        except OSError as error:
            self._changes, self._scans, self._state = None, 0, -1
            self._warn("disk", f"cannot save as the run goes: {error}")

    def make_room(self) -> None:
        if self._keeps_earlier and self.folder.is_dir() and any(self.folder.iterdir()):
            _set_aside(self.folder)
        self._keeps_earlier = False

    def _write(self, mapper: Mapper) -> None:
        builder, folder = mapper.builder, self.folder
        assert builder is not None
        stamps, poses, _ = mapper.trajectory(mapper.log.count - self._scans)
        lines, last = io.BytesIO(), builder.pending() if builder.is_on_main else None
        append_tum(lines, stamps, poses)
        pending = None if last is None else (last, builder.T_map_odom @ last.pose)
        state = mapper.stored(), pending, _SLACK
        if self._changes is None:
            self.make_room()
            changes = Changes()
            with replacing(folder) as draft:
                for name, parts in (
                    (RECORDS, changes.records(*state)),
                    ("trajectory.tum", [lines.getvalue()]),
                ):
                    with writing(draft / name) as file:
                        file.writelines(parts)
                write_text(draft / "settings.yaml", config_text(mapper.settings))
                write_text(draft / MANIFEST, manifest(None))
            self._changes = changes
        else:
            if builder.progress != self._state:
                _append(folder / RECORDS, self._changes.records(*state))
            _append(folder / "trajectory.tum", [lines.getvalue()])
        self._scans, self._state = mapper.log.count, builder.progress


def _append(path: Path, parts: Iterable[bytes]) -> None:
    with path.open("r+b") as file:
        file.seek(0, os.SEEK_END)
        file.writelines(parts)
        file.flush()
        os.fsync(file.fileno())


def _set_aside(folder: Path) -> None:
    """The largest are kept too, so that a row of short runs cannot push out a long one."""
    try:
        ended = datetime.datetime.fromtimestamp(max(p.stat().st_mtime for p in folder.iterdir()))
        names = (f"run_{ended:%Y%m%d_%H%M%S}{'_' * count}" for count in range(100))
        folder.rename(next(path for name in names if not (path := folder.with_name(name)).exists()))
        runs = sorted(folder.parent.glob("run_" + "[0-9]" * 8 + "_*"), reverse=True)
        largest = sorted(runs, key=lambda run: -sum(path.stat().st_size for path in run.iterdir()))
    except OSError as error:
        raise OutputError(f"cannot set {folder} aside: {error.strerror}") from error
    for run in set(runs[_KEPT:]) - set(largest[:_KEPT]):
        shutil.rmtree(run, ignore_errors=True)
