"""Smooth routes, which give the exact pose at any time."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from ..geometry import Array, from_quaternion

_STEP = 0.1  # metres


class Route:
    """Along waypoints, with corners rounded. `sway` (roll, pitch) and `swing` (yaw) are radians."""

    def __init__(
        self,
        waypoints: Array | list[tuple[float, float]],
        speed: float,
        height: float = 0.4,
        sway: float = 0.0,
        rounding: float = 0.6,
        swing: float = 0.0,
    ) -> None:
        corners = np.asarray(waypoints, float)
        reached = np.concatenate([[0], np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum()])
        along = np.arange(-5 * rounding, reached[-1] + 5 * rounding, _STEP)
        inside = along.clip(0, reached[-1])
        points = np.column_stack([np.interp(inside, reached, axis) for axis in corners.T])
        for end, beyond in ((0, along < 0), (-2, along > reached[-1])):
            heading = (corners[end + 1] - corners[end]) / (reached[end + 1] - reached[end])
            points[beyond] += (along - inside)[beyond, None] * heading
        self._curve = CubicSpline(
            along / speed, gaussian_filter1d(points, rounding / _STEP, axis=0)
        )
        self._height, self._sway, self._swing = height, sway, swing
        self.duration = float(reached[-1] / speed)

    def at(self, times: Array) -> Array:
        """T_world_sensor at each time."""
        (x, y), (dx, dy) = self._curve(times).T, self._curve(times, 1).T
        roll, pitch = self._sway * np.sin(1.3 * times), self._sway * np.sin(0.9 * times)
        yaw = np.arctan2(dy, dx) + self._swing * (np.sin(1.1 * times) + 0.4 * np.sin(2.3 * times))
        turns = Rotation.from_euler("xyz", np.column_stack([roll, pitch, yaw]))
        return from_quaternion(np.column_stack([x, y, self._height + roll]), turns.as_quat())
