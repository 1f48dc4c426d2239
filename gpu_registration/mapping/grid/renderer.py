"""What users see of a map: its grid and its cloud, on top of those of the map that was opened."""

import logging
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from ...cloud.downsampling import first_in_each_voxel
from ...cloud.scan import as_xyz
from ...compute.device import Device
from ...geometry import Array, Pose, inverse, transform
from ..graph.submap import Submap
from .occupancy import GridFull, GridMap, OccupancyGrid
from .prior_map import PriorMap
from .rays import RayScan

_log = logging.getLogger(__name__)
_POINTS_PER_BATCH = 1 << 20  # a cloud is downsampled as it is gathered, to bound the memory

PosedSubmaps: TypeAlias = Iterable[tuple[Submap, Pose]]
"""Each submap with its T_map_anchor."""


class MapRenderer:
    """Draws the grid when it is first asked for, and then keeps it up to date scan by scan."""

    def __init__(self, device: Device, resolution: float, prior_map: PriorMap | None) -> None:
        self.resolution = resolution
        self._device = device
        self._prior_map = prior_map
        self._grid: OccupancyGrid | None = None

    def invalidate(self) -> None:
        """Submaps have moved, so the grid has to be drawn anew."""
        self._grid = None

    def move_to(self, device: Device) -> None:
        self._device = device
        self.invalidate()

    def integrate(self, scan: RayScan, T_map_odom: Pose) -> None:
        """Add a scan to the grid, if there is one to keep up to date."""
        if self._grid is None:
            return
        try:
            self._grid.integrate(scan.rays, T_map_odom @ scan.pose)
        except GridFull:
            self.invalidate()
            self.resolution *= 2
            _log.warning("the map has outgrown its grid; cells are now %g m", self.resolution)

    def grid(self, submaps: PosedSubmaps) -> GridMap:
        """`submaps` are read only if the grid has to be drawn anew."""
        if self._grid is None:
            submaps = list(submaps)
        prior_grid = None if self._prior_map is None else self._prior_map.grid
        # A grid that overflows is invalidated, and is then begun again with larger cells.
        while self._grid is None:
            self._grid = OccupancyGrid(self._device, self.resolution, prior_grid)
            for submap, T_map_anchor in submaps:
                T_map_odom = T_map_anchor @ inverse(submap.pose)
                for scan in submap.ray_scans:
                    self.integrate(scan, T_map_odom)
        return self._grid.snapshot()

    def cloud(self, submaps: PosedSubmaps) -> Array:
        """The points in the map frame: all of the prior map's, and one in each further voxel."""
        gathered: Array = np.zeros((0, 3), np.float32)
        batch: list[Array] = []
        voxel = np.inf
        for submap, T_map_anchor in submaps:
            voxel = min(voxel, submap.spacing)
            batch.append(transform(T_map_anchor, submap.points))
            if sum(map(len, batch)) > max(len(gathered), _POINTS_PER_BATCH):
                gathered = self._downsampled(np.concatenate([gathered, *batch]), voxel)
                batch = []

        prior = None if self._prior_map is None else self._prior_map.cloud
        if prior is None:
            return self._downsampled(np.concatenate([gathered, *batch]), voxel).astype(np.float32)
        together = np.concatenate([prior, gathered, *batch])
        return np.concatenate([prior, self._downsampled(together, voxel, first=len(prior))])

    def _downsampled(self, points: Array, voxel: float, first: int = 0) -> Array:
        """Of the points from index `first` on, those that are the first in their voxel."""
        if len(points) == first:
            return points[first:]
        # Centring lets float32 serve. The half metre keeps points off zero, which means no return.
        centred = self._device.upload(as_xyz(points - points[0].round() - 0.5))
        kept = self._device.download(first_in_each_voxel(self._device, centred, voxel))
        return np.asarray(points[kept[kept >= first]])

    def as_prior_map(self, submaps: PosedSubmaps) -> PriorMap:
        """The prior map with these submaps drawn in. Only 3D submaps add to the cloud."""
        submaps = list(submaps)
        cloud = self.cloud((submap, pose) for submap, pose in submaps if not submap.planar)
        return PriorMap(self.grid(submaps), cloud if len(cloud) else None)
