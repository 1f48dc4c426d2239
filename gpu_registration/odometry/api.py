"""`Odometry`: a caller's arrays in, checked."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..cloud.scan import Scan, as_points
from ..errors import InputError
from ..geometry import Array
from ..mapping.trajectory import Trajectory
from ..registration.api import as_pose
from ..settings import Settings
from .estimate import Estimate
from .pipeline import Pipeline


class Odometry:
    """Follows one lidar. Takes any of the settings in docs/settings.md by name."""

    def __init__(self, **settings: Any) -> None:
        self._pipeline = Pipeline(Settings.parse(settings))

    def add_scan(
        self,
        points: ArrayLike,
        stamp: float,
        point_times: ArrayLike | None = None,
        *,
        mount: ArrayLike | None = None,
        wheel_pose: ArrayLike | None = None,
    ) -> Estimate:
        """Place the next scan: (n, 2) or (n, 3) points in metres, taken at `stamp` seconds.

        `point_times` are seconds after `stamp`. With a `mount` (T_base_sensor), poses are the
        base's. `wheel_pose` is the sensor's pose by wheel odometry, used if `wheel_odometry` is on.
        """
        array = as_points(points, "points")
        if not isinstance(stamp, numbers.Real):
            raise InputError(f"stamp must be a number of seconds, not {stamp!r:.60}")
        wheels = wheel_pose if self._pipeline.settings.wheel_odometry else None
        scan = Scan(
            array,
            float(stamp),
            None if point_times is None else _as_times(point_times, len(array)),
            mount=None if mount is None else as_pose(mount, "mount"),
            wheel_pose=None if wheels is None else as_pose(wheels, "wheel_pose"),
        )
        return self._pipeline.add(scan)

    def trajectory(self) -> Trajectory:
        """The stamps, poses and lost flags of all scans so far, with loops closed."""
        self._pipeline.ask(lambda mapper: mapper.finish())
        return self._pipeline.ask(lambda mapper: mapper.trajectory()).result()


def _as_times(point_times: ArrayLike, count: int) -> Array:
    times = np.asarray(point_times)
    if times.shape != (count,) or times.dtype.kind not in "fiu":
        raise InputError(
            f"point_times must be {count} numbers, one a point, "
            f"not {times.dtype} of shape {times.shape}"
        )
    return times
