"""What one scan says about the plane, as the rays that kernels/occupancy.h takes.

A ray is a row (x, y, kind). It starts at the sensor and ends at x, y. Its kind has the bit HITS if
an obstacle is there, and the bit CLEARS if the space on the way is free.
"""

import numpy as np

from ...geometry import Array, Pose
from ..lazy import Lazy

HITS = 1
CLEARS = 2
KIND = 2  # the column


class RayScan:
    """A value: submaps and saved snapshots share it, so its arrays are never written to."""

    __slots__ = ("_rays", "pose")

    def __init__(self, rays: Array | Lazy[Array], pose: Pose) -> None:
        self.pose = pose
        """In odom, of the level frame in which the rays are given."""
        self._rays = rays

    @property
    def rays(self) -> Array:
        return self._rays.get() if isinstance(self._rays, Lazy) else self._rays

    def obstacle_points(self) -> Array:
        """The ends of the rays that hit something, with z = 0."""
        points = self.rays[self.rays[:, KIND].astype(int) & HITS > 0]
        points[:, 2] = 0
        return np.asarray(points)


def laser_rays(points: Array, clear_to: Array | None, max_range: float) -> Array:
    """The rays of a 2D scan. `clear_to` has the ends of the beams that hit nothing.

    A return beyond `max_range` only clears, and only that far.
    """
    rays = points.copy()
    rays[:, KIND] = HITS | CLEARS
    if clear_to is not None:
        clearing = np.full((len(clear_to), 3), CLEARS, np.float32)
        clearing[:, :2] = clear_to
        rays = np.concatenate([rays, clearing])
    if np.abs(rays).max(initial=0) > max_range:
        lengths = np.hypot(rays[:, 0], rays[:, 1])
        is_long = lengths > max_range
        rays[is_long, :2] *= max_range / lengths[is_long, None]
        rays[is_long, KIND] = CLEARS
    return rays
