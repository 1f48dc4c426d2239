"""Where each lidar sits: on the base, or where no base is set, relative to the first lidar."""

import math

from ..cloud.scan import Scan
from ..geometry import Array, Pose, inverse, log
from .transforms import MissingTransform, TransformTree

_MIN_TILT_COSINE = 0.7  # A laser that leans by over 45 degrees is of no use in a 2D map.
_RENAME_SCANS = 3  # This many scans in an unknown frame may be the first lidar's, renamed.
_RENAME_SILENCE = 0.25  # The first lidar must also have been silent for this many seconds.
_MAX_UNKNOWN_FRAMES = 64


class UnusableLidar(MissingTransform):
    """A further lidar that cannot be used. The others go on."""


class Rig:
    def __init__(self, tree: TransformTree, base_frame: str) -> None:
        self.first: Scan | None = None
        """The latest scan of the first lidar."""
        self._tree = tree
        self._base_frame = base_frame
        self._unknown_frames: dict[str, float] = {}
        """Scans so far in each frame with no mount; -inf once the first lidar has come after."""

    @property
    def base(self) -> str:
        """The frame whose pose is reported."""
        return self._base_frame or (self.first.frame if self.first else "")

    def mount(self, scan: Scan) -> tuple[Pose | None, Array | None]:
        """T_base_sensor at the stamp, and its twist through the sweep if a joint moves it.

        Both are None where the sensor's frame is itself the base.
        """
        if self._is_first_lidar(scan):
            mount_and_twist = self._look_up(scan) if self._base_frame else (None, None)
            self.first = scan
            return mount_and_twist
        assert self.first is not None
        if scan.frame == self.base:
            return None, None
        try:
            mount, twist = self._look_up(scan)
        except MissingTransform as error:
            raise UnusableLidar(
                f"leaving out the lidar in frame {scan.frame} until TF has its mount: {error}"
            ) from error
        are_lasers = self.first.points.shape[1] == scan.points.shape[1] == 2
        if are_lasers and abs(mount[2, 2]) < _MIN_TILT_COSINE:
            raise UnusableLidar(f"leaving out the laser in frame {scan.frame}: it is not level")
        return mount, twist

    def _is_first_lidar(self, scan: Scan) -> bool:
        """A restarted driver may rename its frame. A frame heard beside the first is another's."""
        first = self.first
        if first is None or scan.lidar == first.lidar:
            latest = list(self._unknown_frames)[-_MAX_UNKNOWN_FRAMES:]
            self._unknown_frames = dict.fromkeys(latest, -math.inf)
            return True
        if scan.source != first.source or self._tree.are_linked(self.base, scan.frame):
            return False
        count = self._unknown_frames.get(scan.frame, 0) + 1
        self._unknown_frames[scan.frame] = count
        is_first_silent = abs(scan.stamp - first.stamp) > _RENAME_SILENCE
        return not self._base_frame and count >= _RENAME_SCANS and is_first_silent

    def _look_up(self, scan: Scan) -> tuple[Pose, Array | None]:
        tree = self._tree
        base = self.base
        times = scan.point_times
        mount = tree.lookup(base, scan.frame, scan.stamp, hold=True)
        if times is None or not len(times) or tree.is_rigid(base, scan.frame):
            return mount, None
        start, end = float(times.min()), float(times.max())
        if not end > start:
            return mount, None
        # twist = Log(T_base_start^-1 T_base_end) / (end - start)
        T_base_start = tree.lookup(base, scan.frame, scan.stamp + start, hold=True)
        T_base_end = tree.lookup(base, scan.frame, scan.stamp + end, hold=True)
        return mount, log(inverse(T_base_start) @ T_base_end) / (end - start)
