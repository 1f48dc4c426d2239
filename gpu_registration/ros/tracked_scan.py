"""All that the node's outputs are told of one scan."""

import time
from typing import Any, NamedTuple

from ..geometry import Array, Pose, adjoint, in_own_axes, inverse
from ..mapping.correction import Correction
from ..pipeline.estimate import Estimate
from ..pipeline.forecast import Forecast

_MAX_DELAY = 0.5  # A scan may be registered this many seconds after its sweep, in the worst case.
_MIN_SILENCE = 1.0  # After this many seconds without a scan, the pose is out of date.
_SILENT_PERIODS = 3.0  # A slow lidar has this many of its own periods.


class TrackedScan(NamedTuple):
    forecast: Forecast
    correction: Correction
    """The one that the estimate's `map_pose` was made with."""
    stamp: Any
    """The estimate's, as a message."""
    time: float
    """When it was registered, on the monotonic clock."""
    age: float
    """Seconds from its stamp until then, on the node's clock."""
    period: float
    """Seconds until the next scan is due."""
    base: str
    """The frame whose pose the estimate gives. With no `base_frame`, it is a lidar's."""
    T_base_robot: Pose

    @property
    def estimate(self) -> Estimate:
        return self.forecast.estimate

    @property
    def max_age(self) -> float:
        """With a greater `age` the clocks differ, and the robot has not driven on for so long."""
        return self.period + _MAX_DELAY

    @property
    def is_recent(self) -> bool:
        return time.monotonic() - self.time < max(_MIN_SILENCE, _SILENT_PERIODS * self.period)

    @property
    def has_map_pose(self) -> bool:
        return self.correction.has_map_pose

    @property
    def T_map_robot(self) -> Pose:
        return self.estimate.map_pose @ self.T_base_robot

    def T_map_robot_by(self, T_map_odom: Pose) -> Pose:
        """Where the robot is if another correction is right."""
        return T_map_odom @ inverse(self.correction.T_map_odom) @ self.T_map_robot

    @property
    def robot_covariance(self) -> Array:
        """6x6, of `T_map_robot`, along the map's axes.

        An error e on the right of T_map_base is Ad(T_robot_base) e on the right of T_map_robot.
        """
        of_base = self.correction.covariance
        if of_base is None:
            of_base = in_own_axes(self.estimate.covariance, self.estimate.pose)
        Ad = adjoint(inverse(self.T_base_robot))
        return in_own_axes(Ad @ of_base @ Ad.T, self.T_map_robot.T)
