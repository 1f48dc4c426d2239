"""A folder of cloud files, or a KITTI sequence, as a recording."""

import collections
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...cloud.scan import Scan
from ...errors import InputError
from ...geometry import Array
from ...sensors.point_cloud import time_unit_of, timed_scan
from ...sensors.time_base import DEFAULT_PERIOD
from ...settings import Settings
from ..clouds.reading import READERS, read_cloud, unit_complaint
from ..folders import files_in
from ..tables import Table
from ..text import lines_of
from ..trajectories import in_seconds
from .recording import Recording, Skipped

_NOT_CLOUDS = re.compile(r"times|timestamps.*|poses.*|calib.*|readme.*|licen[cs]e.*", re.IGNORECASE)


class CloudFolder(Recording):
    def __init__(self, path: Path, files: list[Path], settings: Settings) -> None:
        super().__init__(path, settings)
        self._refuse_base_frame()
        self.count = len(files)
        self._files = files
        self._stamps = _stamps(files)
        self._declares_unit = False

    def _scans(self) -> Iterator[Scan]:
        """A file that cannot be read gives an empty scan, so that lines and files stay in step."""
        skipped = Skipped()
        for index, file in enumerate(self._files):
            is_first = not skipped.any_good
            scan = None
            if index % self.settings.stride == 0:
                scan = skipped.attempt(self._read, file, index)
            if scan and is_first and self.settings.file_unit == "auto" and not self._declares_unit:
                if complaint := unit_complaint(file, scan.points):
                    raise InputError(complaint)
            yield scan or Scan(np.zeros((0, 3)), self._stamp(index))
        skipped.report(self.path)

    def _read(self, file: Path, index: int) -> Scan:
        points, times, units = read_cloud(file, self.settings.file_unit)
        self._declares_unit = units is not None
        stamp = self._stamp(index)
        unit = self.settings.point_time_unit
        if self._stamps is None and times is not None and len(times):
            start = float(times.min()) * time_unit_of(times, unit)
            if 1e8 < start < 1e11:  # These are Unix times, and so they date the scan.
                stamp = start
        return timed_scan(points, stamp, times, unit=unit)

    def _stamp(self, index: int) -> float:
        return index * DEFAULT_PERIOD if self._stamps is None else float(self._stamps[index])


def cloud_files(folder: Path) -> list[Path]:
    """Those of the commonest kind, here or where KITTI keeps them."""
    for candidate in (
        folder / "velodyne",
        folder / "velodyne_points/data",
        folder / "data",
        folder,
    ):
        files = files_in(candidate, READERS) if candidate.is_dir() else []
        if files := [file for file in files if not _NOT_CLOUDS.fullmatch(file.stem)]:
            kind = collections.Counter(file.suffix.lower() for file in files).most_common(1)[0][0]
            return [file for file in files if file.suffix.lower() == kind]
    return []


def _stamps(files: list[Path]) -> Array | None:
    """From KITTI's times.txt or timestamps.txt, or from file names that are stamps."""
    folder = files[0].parent
    candidates = [folder, folder.parent] if folder.name in ("velodyne", "data") else [folder]
    for candidate in candidates:
        for path in files_in(candidate, {".txt"}):
            if path.stem.lower() in ("times", "timestamps") and len(files) > 1:
                stamps = _read_stamps(path)
                if len(stamps) != len(files) or not np.isfinite(stamps).all():
                    raise InputError(f"{path} has {len(stamps)} times for {len(files)} clouds")
                return stamps
    if all(re.fullmatch(r"\d+\.\d+|[1-9]\d{12,18}", file.stem) for file in files):
        return in_seconds(np.array([float(file.stem) for file in files]))
    return None


def _read_stamps(path: Path) -> Array:
    dated = [line.strip() for line in lines_of(path) if re.match(r"\d{4}-\d\d-\d\d", line)]
    if dated:
        return np.array(dated, "datetime64[ns]").astype(np.int64) * 1e-9
    rows = Table(path).rows()
    if rows.shape[1] != 1:
        raise InputError(f"{path} must have one time a line, with a decimal point and no comma")
    return in_seconds(rows[:, 0])
