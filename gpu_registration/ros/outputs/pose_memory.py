"""Where the robot was last localised in each map, so that a restart can try there first."""

import hashlib
import logging
import math
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ...errors import RegistrationError
from ...files.maps.opening import home_of_map
from ...files.output import make_folder
from ...files.trajectories import read_poses, write_tum
from ...geometry import Pose, separation
from ...settings import Settings
from ...throttle import Throttle
from .map_saver import home_of

_log = logging.getLogger(__name__)
_PERIOD = 1.0  # seconds between two writes, at least
_MIN_DISTANCE = 0.02  # metres; a robot at rest does not wear its flash memory out
_MIN_ANGLE = 0.01  # radians, likewise
_WARNING_PERIOD = 60.0  # seconds before a failure to write is reported again


class PoseMemory:
    """A map's file has one line in the TUM format. It is written on a thread of its own."""

    def __init__(self, node_name: str, settings: Settings) -> None:
        name = hashlib.sha256(bytes(home_of_map(Path(settings.map)))).hexdigest()[:16]
        self._path = home_of(node_name) / "last_poses" / f"{name}.tum"
        self._is_wanted = bool(settings.map) and not settings.initial_pose
        self.trouble: str | None = None
        """Why the pose cannot be written, until a later write succeeds."""
        self._latest: Pose | None = None
        self._written: Pose | None = None
        self._due = -math.inf
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._warn = Throttle(_log.warning, _WARNING_PERIOD)

    def recall(self) -> Pose | None:
        """T_map_base, unless there is none or `initial_pose` takes its place."""
        try:
            if self._is_wanted and self._path.exists():
                return np.asarray(read_poses(self._path).poses[-1])
        except (RegistrationError, OSError) as error:
            _log.warning("ignoring the remembered pose: %s", error)
        return None

    def note(self, T_map_base: Pose) -> None:
        self._latest = T_map_base

    def on_timer(self) -> None:
        is_idle = self._writing is None or self._writing.done()
        if is_idle and time.monotonic() > self._due and self._has_moved():
            self._due = time.monotonic() + _PERIOD
            self._writing = self._writer.submit(self._write)

    def close(self) -> None:
        self._writer.shutdown()
        if self._has_moved():
            self._write()

    def _has_moved(self) -> bool:
        if self._latest is None:
            return False
        if self._written is None:
            return True
        distance, angle = separation(self._written, self._latest)
        return distance >= _MIN_DISTANCE or angle >= _MIN_ANGLE

    def _write(self) -> None:
        pose = self._latest
        assert pose is not None
        try:
            make_folder(self._path.parent)
            write_tum(self._path, np.array([time.time()]), pose[None])
            self._written = pose
            self.trouble = None
        except RegistrationError as error:
            self.trouble = f"cannot remember the pose: {error}"
            self._warn("write", self.trouble)
