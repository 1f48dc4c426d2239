"""What one scan says about the plane, as the rays that kernels/occupancy.h takes.

A ray is a row (x, y, kind). It starts at the sensor and ends at x, y. Its kind has the bit HITS if
an obstacle is there, and the bit CLEARS if the space on the way is free.

If a ray and the one in the next row are neighbours, the space between them is free too. The ray's
kind then also has INTERVAL times the number of intervals between beams that the two span. That is
more than one where downsampling has left beams out. The first row follows the last.
"""

import numpy as np

from ...geometry import Array, Pose
from ..lazy import Lazy

HITS = 1
CLEARS = 2
INTERVAL = 4
KIND = 2  # the column


class RayScan:
    """A value: submaps and saved snapshots share it, so its arrays are never written to."""

    __slots__ = ("_rays", "index", "pose")

    def __init__(self, rays: Array | Lazy[Array], pose: Pose, index: int = 0) -> None:
        self.pose = pose
        """In odom, of the level frame in which the rays are given."""
        self.index = index
        """It grows with time. Scans are drawn in its order, so the newest have the last word."""
        self._rays = rays

    @property
    def rays(self) -> Array:
        return self._rays.get() if isinstance(self._rays, Lazy) else self._rays

    def obstacle_points(self) -> Array:
        """The ends of the rays that hit something, with z = 0."""
        points = self.rays[has_hit(self.rays)]
        points[:, 2] = 0
        return np.asarray(points)


def has_hit(rays: Array) -> Array:
    return np.asarray(rays[:, KIND].astype(int) & HITS > 0)


def without_hits(rays: Array, is_chosen: Array) -> Array:
    """The same rays, of which the chosen ones only clear."""
    changed = rays.copy()
    changed[:, KIND] -= HITS * (is_chosen & has_hit(rays))
    return changed


def selected(rays: Array, is_kept: Array) -> Array:
    """The kept rays. One whose neighbour is left out has none afterwards."""
    kept = rays[is_kept]
    has_lost_neighbour = ~following(is_kept)[is_kept]
    kept[has_lost_neighbour, KIND] %= INTERVAL
    return np.asarray(kept)


def following(values: Array) -> Array:
    """For each row the next one, and for the last the first. `np.roll` takes much longer."""
    return np.concatenate([values[1:], values[:1]])


def preceding(values: Array) -> Array:
    """For each row the one before, and for the first the last."""
    return np.concatenate([values[-1:], values[:-1]])


def angles_to_next(bearings: Array) -> Array:
    """Of bearings that are sorted, and go once round."""
    angles = following(bearings) - bearings
    angles[-1:] += 2 * np.pi
    return np.asarray(angles)
