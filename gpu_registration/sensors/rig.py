"""Where each lidar sits: on the base, or where no base is set, relative to the first lidar."""

import functools

from ..cloud.scan import Scan
from ..geometry import Array, Pose, inverse, log
from .transforms import MissingTransform, TransformTree

_LEVEL = 0.7  # the cosine of the most that a laser may lean, to be used in a 2D map
_RENAMED = 3, 0.25  # scans and seconds without the first lidar, after which it has a new frame


class UnusableLidar(MissingTransform):
    """A further lidar that cannot be used. The others go on."""


class Rig:
    def __init__(self, tree: TransformTree, base_frame: str) -> None:
        self._tree, self._base = tree, base_frame
        self.first: Scan | None = None
        """The latest scan of the first lidar."""
        self._strangers: dict[str, float] = {}  # scans in a row of each frame that has no mount

    @property
    def base(self) -> str:
        """The frame whose pose is reported."""
        return self._base or (self.first.frame if self.first else "")

    def mount(self, scan: Scan) -> tuple[Pose | None, Array | None]:
        """At the stamp; and its twist through the sweep, if a joint moves it."""
        if self._is_first(scan):
            mounted = self._on_base(scan) if self._base else (None, None)
            self.first = scan
            return mounted
        assert self.first is not None
        if scan.frame == self.base:
            return None, None
        try:
            mount, twist = self._on_base(scan)
        except MissingTransform as error:
            raise UnusableLidar(
                f"leaving out the lidar in frame {scan.frame} until TF has its mount: {error}"
            ) from error
        if self.first.points.shape[1] == scan.points.shape[1] == 2 and abs(mount[2, 2]) < _LEVEL:
            raise UnusableLidar(f"leaving out the laser in frame {scan.frame}: it is not level")
        return mount, twist

    def _is_first(self, scan: Scan) -> bool:
        """A restarted driver may rename the frame. One heard beside the first is another lidar."""
        first, strangers = self.first, self._strangers
        if first is None or scan.lidar == first.lidar:
            self._strangers = dict.fromkeys(list(strangers)[-64:], -float("inf"))
            return True
        if scan.source != first.source or self._tree.are_linked(self.base, scan.frame):
            return False
        strangers[scan.frame] = count = strangers.get(scan.frame, 0) + 1
        return (
            not self._base and count >= _RENAMED[0] and abs(scan.stamp - first.stamp) > _RENAMED[1]
        )

    def _on_base(self, scan: Scan) -> tuple[Pose, Array | None]:
        base, times = self.base, scan.point_times
        at = functools.partial(self._tree.lookup, base, scan.frame, hold=True)
        mount = at(scan.stamp)
        if times is None or not len(times) or self._tree.is_rigid(base, scan.frame):
            return mount, None
        first, last = float(times.min()), float(times.max())
        moved = inverse(at(scan.stamp + first)) @ at(scan.stamp + last)
        return mount, log(moved) / (last - first) if last > first else None
