"""The public `Odometry`: it checks a caller's arrays, and feeds them to the pipeline."""

import math
import numbers
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .cloud.scan import ImuSample, Scan, as_points
from .errors import InputError
from .files.folder_lock import owning
from .files.maps.opening import open_map
from .files.maps.results import Results
from .geometry import Array
from .mapping.trajectory import Trajectory
from .pipeline.estimate import Estimate
from .pipeline.forecast import Prediction
from .pipeline.pipeline import Pipeline
from .pipeline.summary import summary_of
from .registration.api import as_pose
from .sensors.time_base import MAX_LATENESS
from .settings import Settings


class Odometry:
    """Follows a robot by its lidars, wheels and IMU. Takes the settings of docs/settings.md."""

    def __init__(self, **settings: Any) -> None:
        parsed = Settings.parse(settings)
        self._pipeline = Pipeline(parsed, opened=open_map(parsed))
        self._imu_mount = np.eye(4)

    def add_scan(
        self,
        points: ArrayLike,
        stamp: float,
        point_times: ArrayLike | None = None,
        *,
        mount: ArrayLike | None = None,
        wheel_pose: ArrayLike | None = None,
        frame: str = "",
    ) -> Estimate:
        """Place the next scan: (n, 2) or (n, 3) points in metres, taken at `stamp` seconds.

        `point_times` are seconds after `stamp`. With a `mount` (T_base_sensor), poses are the
        base's. `wheel_pose` is the sensor's pose by wheel odometry, used if `wheel_odometry` is on.
        Several lidars are told apart by `frame`, and each needs its `mount`.
        """
        array = as_points(points, "points")
        wheels = wheel_pose if self._pipeline.settings.wheel_odometry else None
        scan = Scan(
            array,
            _as_stamp(stamp),
            None if point_times is None else _as_times(point_times, len(array)),
            frame=str(frame),
            mount=None if mount is None else as_pose(mount, "mount"),
            wheel_pose=None if wheels is None else as_pose(wheels, "wheel_pose"),
        )
        return self._pipeline.add(scan)

    def add_imu(
        self, stamp: float, gyro: ArrayLike, accel: ArrayLike, mount: ArrayLike | None = None
    ) -> None:
        """Take an IMU's sample. Those up to a sweep's end come before its `add_scan`.

        Its units, its delay and its `mount` (T_base_imu) are found if they have to be.
        """
        values = _as_vector(gyro, "gyro") + _as_vector(accel, "accel")
        if mount is not None and not np.array_equal(mount, self._imu_mount):
            self._imu_mount = as_pose(mount, "mount").copy()
        given = None if mount is None else self._imu_mount
        self._pipeline.add_imu(ImuSample(_as_stamp(stamp), values, given))

    def set_pose(self, T_map_base: ArrayLike) -> None:
        """A hint of where the latest scan's pose lies in the map, as a 4x4 matrix.

        The next scans check it. In a new map, it sets the origin until the robot has set off.
        """
        self._pipeline.set_pose(as_pose(T_map_base, "T_map_base"))

    def predict(self, stamp: float) -> Prediction:
        """The `pose` and `twist` at a time after the latest scan. It changes no later result.

        They follow the IMU's samples as far as there are any, and a constant twist from there on.
        """
        stamp = _as_stamp(stamp)
        forecast = self._pipeline.forecast
        if forecast is None:
            raise InputError("there is no pose to predict from, since no scan has been usable yet")
        latest = forecast.estimate.stamp
        if not latest - MAX_LATENESS < stamp < math.inf:
            raise InputError(
                f"stamp must be a time after the latest scan's, {latest:.3f} s, not {stamp:.3f} s"
            )
        return forecast.at(stamp)

    def trajectory(self) -> Trajectory:
        """The stamps, poses and lost flags of all scans so far, with loops closed."""
        return self._pipeline.ask(lambda mapper: mapper.final_trajectory()).result()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write what `run` writes, which `map=` opens again. Tracking can go on afterwards."""
        results = self._pipeline.ask(Results.of).result()
        path = Path(folder).expanduser()
        with owning(path):
            results.save(path, summary_of(self._pipeline))


def _as_stamp(stamp: float) -> float:
    if not isinstance(stamp, (float, numbers.Real)):
        raise InputError(f"stamp must be a number of seconds, not {stamp!r:.60}")
    return float(stamp)


def _as_vector(vector: Any, name: str) -> tuple[float, float, float]:
    try:
        x, y, z = vector.tolist() if isinstance(vector, np.ndarray) else vector
        return x + 0.0, y + 0.0, z + 0.0
    except (TypeError, ValueError):
        raise InputError(f"{name} must be three numbers, not {vector!r:.60}") from None


def _as_times(point_times: ArrayLike, count: int) -> Array:
    times = np.asarray(point_times)
    if times.shape != (count,) or times.dtype.kind not in "fiu":
        raise InputError(
            f"point_times must be {count} numbers, one a point, "
            f"not {times.dtype} of shape {times.shape}"
        )
    return times
