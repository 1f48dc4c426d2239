"""Saving as a run goes, so that a kill or a power cut loses only its last seconds."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ...mapping.builder import MapBuilder
from ...mapping.mapper import Mapper
from ..config import config_text
from ..output import appending, write_text, writing
from ..trajectories import append_tum
from .atlas_file import RECORDS, AtlasEncoder
from .manifest import MANIFEST, Manifest
from .replacement import replacing
from .results import SETTINGS, TRAJECTORY

_FIRST_DELAY = 1.0  # seconds until the first write
_PERIOD = 3.0  # seconds between the others
_POSE_TOLERANCE = 0.02  # metres by which a node may have moved since it was written


class _Written(NamedTuple):
    """What the folder holds."""

    encoder: AtlasEncoder
    revision: object
    scan_count: int
    thinnings: int


class Journal:
    """It appends only what is new, to a folder that its caller owns.

    Once the map has condensed its revisits, the records are written anew and then take the place of
    the old ones. So their file follows the area, as the map does. Likewise the trajectory is
    written anew once the log has thinned it.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        """Whoever renames the folder sets this."""
        self._due = time.monotonic() + _FIRST_DELAY
        self._written: _Written | None = None

    def is_due(self) -> bool:
        """True once in each period."""
        now = time.monotonic()
        if now <= self._due:
            return False
        self._due = now + _PERIOD
        return True

    def write(self, mapper: Mapper) -> None:
        """After an error, the next write starts anew."""
        builder, log, written = mapper.builder, mapper.log, self._written
        if builder is None or log.count == (written.scan_count if written else 0):
            return
        self._written = None
        if written is None:
            with replacing(self.folder) as draft:
                encoder = _write_atlas(draft, mapper, builder)
                _write_trajectory(draft, mapper)
                write_text(draft / SETTINGS, config_text(mapper.settings))
        else:
            encoder = self._update_atlas(mapper, builder, written)
            self._update_trajectory(mapper, written)
        self._written = _Written(encoder, builder.revision, log.count, log.thinnings)

    def _update_atlas(self, mapper: Mapper, builder: MapBuilder, written: _Written) -> AtlasEncoder:
        stored = mapper.stored()
        encoder = written.encoder
        if not encoder.can_append(stored):
            with replacing(self.folder) as draft:
                return _write_atlas(draft, mapper, builder)
        if builder.revision == written.revision:
            self._append(encoder.revisit_records(stored))
        else:
            self._append(encoder.records(stored, builder.unfinished_submap(), _POSE_TOLERANCE))
        return encoder

    def _append(self, records: Iterable[bytes]) -> None:
        """The manifest says first where they will lie, which tells a torn append from damage."""
        data = b"".join(records)
        if not data:
            return
        with appending(self.folder / RECORDS) as file:
            manifest = Manifest(size=None, last_append=(file.tell(), file.tell() + len(data)))
            write_text(self.folder / MANIFEST, manifest.text())
            file.write(data)

    def _update_trajectory(self, mapper: Mapper, written: _Written) -> None:
        if mapper.log.thinnings != written.thinnings:
            _write_trajectory(self.folder, mapper)
            return
        new_scans = mapper.trajectory(last=mapper.log.count - written.scan_count)
        with appending(self.folder / TRAJECTORY) as file:
            append_tum(file, new_scans.stamps, new_scans.poses)


def _write_atlas(folder: Path, mapper: Mapper, builder: MapBuilder) -> AtlasEncoder:
    encoder = AtlasEncoder()
    with writing(folder / RECORDS) as file:
        file.writelines(encoder.records(mapper.stored(), builder.unfinished_submap()))
        size = file.tell()
    write_text(folder / MANIFEST, Manifest(size=None, last_append=(size, size)).text())
    return encoder


def _write_trajectory(folder: Path, mapper: Mapper) -> None:
    with writing(folder / TRAJECTORY) as file:
        for stretch in mapper.log.stretches(mapper.node_poses):
            append_tum(file, stretch.trajectory.stamps, stretch.trajectory.poses)
