"""What one scan says about the plane: rays of (x, y, kind), as kernels/occupancy.h takes them."""

import numpy as np

from ...cloud.scan import sample
from ...compute.device import Device
from ...geometry import Array, Pose, transform
from ...settings import Settings

_HITS, _CLEARS = 1, 2
_SECTORS, _RINGS = 120, 64  # as in kernels/ground.h
_DIRECTIONS = 900
_STANDING = 12  # views


def laser_rays(points: Array, clear_to: Array | None, limit: float) -> Array:
    """Returns beyond `limit` only clear, and only that far, so none can blow up the grid."""
    rays = points.copy()
    rays[:, 2] = _HITS | _CLEARS
    if clear_to is not None:
        clearing = np.full((len(clear_to), 3), _CLEARS, np.float32)
        clearing[:, :2] = clear_to
        rays = np.vstack([rays, clearing])
    if np.abs(rays).max(initial=0) > limit:
        lengths = np.hypot(rays[:, 0], rays[:, 1])
        long = lengths > limit
        rays[long, :2] *= limit / lengths[long, None]
        rays[long, 2] = _CLEARS
    return rays


def ground_rays(
    device: Device,
    points: Array,
    level: Pose,
    height: float | None,
    limit: float,
    settings: Settings,
) -> Array:
    """In each direction, a ray to the nearest obstacle or else to the furthest ground.

    `level` turns the points so that z is up. The sensor's `height` serves where it sees no floor.
    """
    count, under_sensor = len(points), _ground_height(transform(level, sample(points, 256)))
    under_sensor = under_sensor if height is None else min(under_sensor, -height)
    low = settings.min_obstacle_height
    high = settings.max_obstacle_height or max(0.25 - under_sensor, low + 0.5)
    levelled, ground = device.empty((count, 3)), device.empty(_SECTORS * _RINGS)
    bins, directions = device.empty(count, np.int32), device.empty(count, np.int32)
    lowest = device.empty((_SECTORS * _RINGS, 2), np.int32)
    ends = device.empty(_DIRECTIONS, np.int64)
    rays = device.empty((_DIRECTIONS, 3))
    device.fill(lowest, 0x7F)
    device.fill(ends, 0x7F)
    located = levelled, bins, directions
    device.map("locate_around", count, device.upload(points), level, limit, _DIRECTIONS, *located)
    device.map("find_lowest", count, levelled, bins, lowest)
    device.map("find_tops", count, levelled, bins, lowest)
    device.map("follow_ground", _SECTORS, lowest, limit, under_sensor, ground)
    device.map("rank_ray_ends", count, *located, ground, limit, low, high, ends)
    device.map("make_rays", _DIRECTIONS, ends, levelled, limit, rays)
    return device.download(rays)


class Persistence:
    """Weeds out passers-by from the views between keyframes.

    Log-odds alone would keep them wherever no wall lies behind, since no ray ever clears there.
    """

    def __init__(self, cell: float) -> None:
        self._cell = cell
        self._cells, self._ages = np.full(1, np.inf, complex), np.zeros(1, int)

    def lasting(self, rays: Array, pose: Pose) -> Array:
        """The rays whose ends have stayed put. Only long-standing ones mark an obstacle."""
        ends = np.floor((rays[:, :2] @ pose[:2, :2].T + pose[:2, 3]) / self._cell)
        cells = ends.view(complex).ravel()
        places = np.searchsorted(self._cells, cells).clip(max=len(self._cells) - 1)
        ages = (self._ages[places] + 1) * (self._cells[places] == cells)
        if len(order := np.argsort(cells)):
            self._cells, self._ages = cells[order], ages[order]
        kept = rays[ages > 0]
        kept[ages[ages > 0] < _STANDING, 2] = _CLEARS
        return np.asarray(kept)


def _ground_height(points: Array) -> float:
    """Relative to the sensor: a low quantile of the nearer half of the points."""
    if not len(points):
        return 0.0
    near = points[np.argsort(np.hypot(points[:, 0], points[:, 1]))[: len(points) // 2 + 1]]
    return min(float(np.sort(near[:, 2])[len(near) // 10]), 0.0)


def hits_of(rays: Array) -> Array:
    """The obstacles that rays end on."""
    return np.asarray(rays[rays[:, 2].astype(int) & _HITS > 0] * np.array([1, 1, 0], np.float32))
