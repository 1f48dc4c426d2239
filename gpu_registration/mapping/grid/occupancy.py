"""A log-odds occupancy grid that grows with the robot. kernels/occupancy.h updates its cells."""

import math
from typing import NamedTuple

import numpy as np

from ...compute.device import Device
from ...geometry import Array, Pose, planar_pose, yaw_of
from ..tuning import GRID

FREE = 0
OCCUPIED = 100
UNKNOWN = -1

_EVEN_ODDS = 128  # a cell's low byte is its log-odds plus this, or 0 if it is unknown
_TAGS = 255  # a cell's high byte tells so many scans apart


class GridMap(NamedTuple):
    cells: Array
    """FREE, OCCUPIED or UNKNOWN, by row (y) and column (x)."""
    resolution: float
    origin: tuple[float, float]
    """Of the corner of cell (0, 0), in the map frame."""


EMPTY = GridMap(np.full((1, 1), UNKNOWN, np.int8), 0.05, (0.0, 0.0))


class GridFull(Exception):
    """The grid would need more than `GridTuning.max_cells`."""


class _Bounds(NamedTuple):
    """In cells from the grid's origin. `right` and `top` are the first that lie outside."""

    left: int
    bottom: int
    right: int
    top: int

    @property
    def width(self) -> int:
        return self.right - self.left

    @property
    def height(self) -> int:
        return self.top - self.bottom


class OccupancyGrid:
    """It begins blank, or as a `prior` grid whose known cells are as sure as cells can be."""

    def __init__(self, device: Device, resolution: float, prior: GridMap | None = None) -> None:
        self.resolution = resolution
        self._device = device
        self._scan_count = 0
        if prior is None:
            self._origin = (0.0, 0.0)
            self._bounds = _Bounds(left=0, bottom=0, right=0, top=0)
            self._cells = device.zeros(0, np.uint16)
            return
        shown = _coarser(prior.cells, round(resolution / prior.resolution))
        cells = np.zeros(shown.shape, np.uint16)
        cells[shown == OCCUPIED] = _EVEN_ODDS + GRID.max_log_odds
        cells[shown == FREE] = _EVEN_ODDS + GRID.min_log_odds
        self._origin = prior.origin
        rows, columns = shown.shape
        self._bounds = _Bounds(left=0, bottom=0, right=columns, top=rows)
        self._cells = device.upload(cells.ravel(), np.uint16)

    def integrate(self, rays: Array, T_map_scan: Pose) -> None:
        """Add the rays of one scan."""
        cells_per_metre = 1 / self.resolution
        x, y = ((T_map_scan[:2, 3] - self._origin) * cells_per_metre).tolist()
        # However the scan is turned, its rays stay within the diagonal of their largest coordinate.
        largest = min(float(np.abs(rays).max(initial=0)) * cells_per_metre, GRID.max_ray_cells)
        self._grow_to_cover(x, y, radius=math.sqrt(2) * largest + 2)

        bounds = self._bounds
        T_grid_scan = planar_pose(x - bounds.left, y - bounds.bottom, yaw_of(T_map_scan))
        T_grid_scan[:2, :2] *= cells_per_metre
        self._scan_count += 1
        tag = self._scan_count % _TAGS + 1
        uploaded = self._device.upload(rays)
        passes = (("mark_hits", GRID.hit_log_odds), ("trace_misses", GRID.miss_log_odds))
        for kernel, change in passes:
            self._device.map(
                kernel,
                len(rays),
                uploaded,
                T_grid_scan,
                bounds.width,
                tag,
                change,
                GRID.min_log_odds,
                GRID.max_log_odds,
                self._cells,
            )

    def snapshot(self) -> GridMap:
        """The grid as it is published: cut down to the known cells, with a margin."""
        bounds = self._bounds
        cells = self._device.download(self._cells).reshape(bounds.height, bounds.width)
        rows = np.flatnonzero(cells.any(axis=1))
        columns = np.flatnonzero(cells.any(axis=0))
        if not len(rows):
            return EMPTY
        low_bytes = cells[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(np.uint8)

        shown_by_byte = np.full(256, FREE, np.int8)
        shown_by_byte[0] = UNKNOWN
        shown_by_byte[_EVEN_ODDS + GRID.occupied_log_odds :] = OCCUPIED
        shown = shown_by_byte[np.pad(low_bytes, GRID.margin_cells)]

        left = bounds.left + int(columns[0]) - GRID.margin_cells
        bottom = bounds.bottom + int(rows[0]) - GRID.margin_cells
        x = self._origin[0] + left * self.resolution
        y = self._origin[1] + bottom * self.resolution
        return GridMap(shown, self.resolution, (x, y))

    def _grow_to_cover(self, x: float, y: float, radius: float) -> None:
        """All three are in cells."""
        old = self._bounds
        if not old.width:
            old = _Bounds(left=int(x), bottom=int(y), right=int(x), top=int(y))
        # The spare cells grow with the grid, so that copying it stays rare.
        spare = 64 + (old.width + old.height) // 16
        new = _Bounds(
            left=old.left if old.left < x - radius else int(x - radius) - spare,
            bottom=old.bottom if old.bottom < y - radius else int(y - radius) - spare,
            right=old.right if x + radius < old.right else int(x + radius) + spare,
            top=old.top if y + radius < old.top else int(y + radius) + spare,
        )
        if new == old:
            return
        if new.width * new.height > GRID.max_cells:
            raise GridFull
        grown = self._device.zeros(new.width * new.height, np.uint16)
        offset = (old.bottom - new.bottom) * new.width + old.left - new.left
        self._device.map(
            "copy_grid_row", old.height, self._cells, old.width, new.width, offset, grown
        )
        self._cells = grown
        self._bounds = new


def _coarser(cells: Array, factor: int) -> Array:
    """Each square of cells as one: occupied if any is, and else free if any is."""
    if factor <= 1:
        return cells
    padding = [(0, -size % factor) for size in cells.shape]
    padded = np.pad(cells, padding, constant_values=UNKNOWN)
    return np.asarray(padded.reshape(len(padded) // factor, factor, -1, factor).max(axis=(1, 3)))
