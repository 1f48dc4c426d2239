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
from ...mapping.builder import MapBuilder
from ...mapping.mapper import Mapper
from ...throttle import Throttle
from ..config import config_text
from ..output import replacing, write_text, writing
from ..trajectories import append_tum
from .atlas_file import MANIFEST, RECORDS, AtlasEncoder, manifest_text

_log = logging.getLogger(__name__)
_FIRST_DELAY = 1.0  # seconds until the first write
_PERIOD = 3.0  # seconds between the others
_WARNING_PERIOD = 60.0  # seconds before a full disk is reported again
_POSE_TOLERANCE = 0.02  # metres by which a node may have moved since it was written
_KEPT = 5  # earlier runs: so many of the latest, and so many of the largest
_TRAJECTORY = "trajectory.tum"


class Journal:
    """It appends only what is new. With `keeps_earlier`, a folder that is in the way is renamed.

    Once the map has condensed its revisits, the records are written anew and then take the place of
    the old ones. So their file follows the area, as the map does.
    """

    def __init__(self, folder: Path, keeps_earlier: bool = False) -> None:
        self.folder = folder
        self._keeps_earlier = keeps_earlier
        self._due = time.monotonic() + _FIRST_DELAY
        self._warn = Throttle(_log.warning, _WARNING_PERIOD)
        # What the folder holds. There is no encoder until its files have been made.
        self._encoder: AtlasEncoder | None = None
        self._scan_count = 0
        self._revision: object = None

    def is_due(self) -> bool:
        """True once in each period."""
        now = time.monotonic()
        if now <= self._due:
            return False
        self._due = now + _PERIOD
        return True

    def write(self, mapper: Mapper) -> None:
        """A full disk is no reason to stop a robot: it warns, and starts anew next time."""
        if mapper.builder is None or mapper.log.count == self._scan_count:
            return
        try:
            self._write(mapper, mapper.builder)
        except OSError as error:
            self._encoder = None
            self._scan_count = 0
            self._warn("disk", f"cannot save as the run goes: {error}")

    def make_room(self) -> None:
        """Set an earlier run's folder aside, the first time that this is called."""
        if self._keeps_earlier and self.folder.is_dir() and any(self.folder.iterdir()):
            _set_aside(self.folder)
        self._keeps_earlier = False

    def _write(self, mapper: Mapper, builder: MapBuilder) -> None:
        new_scans = mapper.trajectory(last=mapper.log.count - self._scan_count)
        lines = io.BytesIO()
        append_tum(lines, new_scans.stamps, new_scans.poses)

        stored = mapper.stored()
        encoder = self._encoder
        if encoder is None or not encoder.can_append(stored):
            encoder = AtlasEncoder()
        records = encoder.records(stored, builder.unfinished_submap(), _POSE_TOLERANCE)
        if self._encoder is None:
            self.make_room()
            with replacing(self.folder) as draft:
                with writing(draft / RECORDS) as file:
                    file.writelines(records)
                with writing(draft / _TRAJECTORY) as file:
                    file.write(lines.getvalue())
                write_text(draft / "settings.yaml", config_text(mapper.settings))
                write_text(draft / MANIFEST, manifest_text(size=None))
        else:
            if encoder is not self._encoder:
                with replacing(self.folder) as draft, writing(draft / RECORDS) as file:
                    file.writelines(records)
            elif builder.revision != self._revision:
                _append(self.folder / RECORDS, records)
            else:
                _append(self.folder / RECORDS, encoder.revisit_records(stored))
            _append(self.folder / _TRAJECTORY, [lines.getvalue()])

        self._encoder = encoder
        self._scan_count = mapper.log.count
        self._revision = builder.revision


def _append(path: Path, parts: Iterable[bytes]) -> None:
    """It fails if the file has gone, since the new parts alone would be a damaged file."""
    with path.open("r+b") as file:
        file.seek(0, os.SEEK_END)
        file.writelines(parts)
        file.flush()
        os.fsync(file.fileno())


def _set_aside(folder: Path) -> None:
    """Rename a run's folder by the time when it ended, and delete the runs that are too many.

    The largest are kept too, so that a row of short runs cannot push out a long one.
    """
    try:
        last_write = max(path.stat().st_mtime for path in folder.iterdir())
        name = f"run_{datetime.datetime.fromtimestamp(last_write):%Y%m%d_%H%M%S}"
        while folder.with_name(name).exists():
            name += "_"
        folder.rename(folder.with_name(name))
        latest_first = sorted(folder.parent.glob("run_" + "[0-9]" * 8 + "_*"), reverse=True)
        largest_first = sorted(latest_first, key=_bytes_in, reverse=True)
    except OSError as error:
        raise OutputError(f"cannot set {folder} aside: {error.strerror}") from error
    for run in set(latest_first[_KEPT:]) - set(largest_first[:_KEPT]):
        shutil.rmtree(run, ignore_errors=True)


def _bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.iterdir())
