"""What is shown of a map: its grid and its cloud, over those of the map that was opened."""

import logging
from collections.abc import Iterable

import numpy as np

from ...cloud.downsampling import first_in_each_voxel
from ...cloud.scan import as_xyz
from ...compute.device import Device
from ...geometry import Array, Pose, inverse, transform
from ..graph.atlas import Submap, View
from ..stored import Base
from .occupancy import GridFull, GridMap, OccupancyGrid

_log = logging.getLogger(__name__)
Placed = Iterable[tuple[Submap, Pose]]


class Canvas:
    def __init__(self, device: Device, resolution: float, base: Base | None) -> None:
        self.device, self.resolution, self._base = device, resolution, base
        self._grid: OccupancyGrid | None = None  # None while it needs redrawing

    def wipe(self) -> None:
        self._grid = None

    def draw(self, view: View, T_map_odom: Pose) -> None:
        """Add a view to a grid that is up to date. Any other is drawn when it is asked for."""
        if self._grid is None:
            return
        try:
            self._grid.draw(view.rays, T_map_odom @ view.pose)
        except GridFull:
            self._grid, self.resolution = None, 2 * self.resolution
            _log.warning("the map has outgrown its grid; cells are now %g m", self.resolution)

    def grid(self, placed: Placed) -> GridMap:
        placed = [] if self._grid else list(placed)
        while self._grid is None:
            self._grid = OccupancyGrid(self.device, self.resolution, self._base and self._base.grid)
            for submap, pose in placed:
                T_map_odom = pose @ inverse(submap.pose)
                for view in submap.views:
                    self.draw(view, T_map_odom)
        return self._grid.snapshot()

    def cloud(self, placed: Placed) -> Array:
        """The points in the map frame, one a voxel."""
        old = None if self._base is None else self._base.cloud
        parts, spacing = [np.zeros((0, 3), np.float32)], np.inf
        for submap, pose in placed:
            spacing = min(spacing, submap.spacing)
            parts.append(transform(pose, submap.points))
            if sum(map(len, parts[1:])) > max(len(parts[0]), 1 << 20):
                parts = [self._thinned(np.concatenate(parts), spacing)]
        if old is None:
            return self._thinned(np.concatenate(parts), spacing).astype(np.float32)
        return np.concatenate(
            [old, self._thinned(np.concatenate([old, *parts]), spacing, len(old))]
        )

    def _thinned(self, points: Array, spacing: float, first: int = 0) -> Array:
        if len(points) == first:
            return points[first:]
        centred = self.device.upload(as_xyz(points - points[0].round() - 0.5))
        kept = self.device.download(first_in_each_voxel(self.device, centred, spacing))
        return np.asarray(points[kept[kept >= first]])


def rendered(device: Device, resolution: float, base: Base | None, placed: Placed) -> Base:
    canvas, placed = Canvas(device, resolution, base), list(placed)
    cloud = canvas.cloud((submap, pose) for submap, pose in placed if not submap.planar)
    return Base(canvas.grid(placed), cloud if len(cloud) else None)
