"""What users see of a map: its grid and its cloud, on top of those of the map that was opened."""

import logging

import numpy as np

from ...compute.device import Device
from ...geometry import Array, Pose
from ..graph.content import Content
from .merging import CloudMerger
from .occupancy import OCCUPIED, GridFull, GridMap, OccupancyGrid
from .prior_map import PriorMap
from .rays import RayScan

_log = logging.getLogger(__name__)


class MapRenderer:
    """Draws the grid when it is first asked for, and then keeps it up to date scan by scan."""

    def __init__(self, device: Device, resolution: float, prior_map: PriorMap | None) -> None:
        self.resolution = resolution
        self._device = device
        self._prior_map = prior_map
        self._grid: OccupancyGrid | None = None

    def invalidate(self) -> None:
        """What is shown has moved or changed, so the grid has to be drawn anew."""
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

    def grid(self, content: Content) -> GridMap:
        """`content` is read only if the grid has to be drawn anew."""
        prior_grid = None if self._prior_map is None else self._prior_map.grid
        # A grid that overflows is invalidated, and is then begun again with larger cells.
        while self._grid is None:
            self._grid = OccupancyGrid(self._device, self.resolution, prior_grid)
            for scan, T_map_odom in content.scans():
                self.integrate(scan, T_map_odom)
        return self._grid.snapshot()

    def cloud(self, content: Content) -> Array:
        """The points in the map frame. Those of a 2D map are the centres of its occupied cells."""
        cloud = self._cloud_in_3d(content)
        if cloud is not None:
            return cloud
        is_being_built_in_2d = bool(content.submaps) and content.submaps[-1].planar
        if not is_being_built_in_2d:
            return np.zeros((0, 3), np.float32)
        grid = self.grid(content)
        rows, columns = np.nonzero(grid.cells == OCCUPIED)
        centres = (np.column_stack([columns, rows]) + 0.5) * grid.resolution + grid.origin
        return np.column_stack([centres, np.zeros(len(centres))]).astype(np.float32)

    def as_prior_map(self, content: Content) -> PriorMap:
        """The prior map with this content drawn in."""
        return PriorMap(self.grid(content), self._cloud_in_3d(content))

    def _cloud_in_3d(self, content: Content) -> Array | None:
        prior = None if self._prior_map is None else self._prior_map.cloud
        clouds = content.clouds()
        if not clouds:
            return prior
        merger = CloudMerger(self._device, clouds, prior, content.revisits.prior_absence)
        present, _ = merger.merged()
        return merger.in_map(present)
