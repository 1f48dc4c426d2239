"""A log-odds occupancy grid that grows with the robot."""

import math
from typing import NamedTuple

import numpy as np

from ...compute.device import Device
from ...geometry import Array, Pose, yaw_of

MOST_CELLS = 1 << 25
LONGEST_RAY = 600  # cells
FREE, OCCUPIED, UNKNOWN = 0, 100, -1
_MARGIN = 10  # cells around what was seen

# From a cell's low byte (kernels/occupancy.h) to what a map shows.
_SHOWN = np.full(256, UNKNOWN, np.int8)
_SHOWN[1:132], _SHOWN[132:] = FREE, OCCUPIED
_LONG_SEEN = [128 + 40, 128 - 30]  # the bytes of an obstacle and of free space, at their surest


class GridMap(NamedTuple):
    cells: Array
    """FREE, OCCUPIED or UNKNOWN, by row (y) and column (x)."""
    resolution: float
    origin: tuple[float, float]
    """Of the corner of cell (0, 0), in the map frame."""


EMPTY = GridMap(np.full((1, 1), UNKNOWN, np.int8), 0.05, (0.0, 0.0))


class GridFull(Exception):
    """The grid would need more than MOST_CELLS."""


class OccupancyGrid:
    """It begins blank, or as a `base` that was drawn long ago, whose cells it then keeps to."""

    def __init__(self, device: Device, resolution: float, base: GridMap | None = None) -> None:
        self._device, self.resolution = device, resolution
        self._bounds = (0, 0, 0, 0)  # left, bottom, right, top, in cells
        self._cells = device.zeros(0, np.uint16)
        self._views, self._origin = 0, base.origin if base else (0.0, 0.0)
        if base is not None:
            step = round(resolution / base.resolution)
            cells = _coarser(base.cells, step) if step > 1 else base.cells
            odds = np.select([cells == OCCUPIED, cells == FREE], _LONG_SEEN, 0)
            self._cells = device.upload(odds.ravel(), np.uint16)
            self._bounds = 0, 0, cells.shape[1], cells.shape[0]

    def draw(self, rays: Array, pose: Pose) -> None:
        """Add the rays of one view, which start at `pose`."""
        device, per_metre = self._device, 1 / self.resolution
        x, y = ((pose[:2, 3] - self._origin) * per_metre).tolist()
        radius = 1.42 * float(np.abs(rays).max(initial=0)) * per_metre + 2
        self._cover(x, y, min(radius, 1.42 * LONGEST_RAY + 2))
        left, bottom, right, _ = self._bounds
        yaw = yaw_of(pose)
        cos, sin = math.cos(yaw) * per_metre, math.sin(yaw) * per_metre
        to_cells = np.array([cos, -sin, 0, x - left, sin, cos, 0, y - bottom] + [0] * 8)
        self._views += 1
        arguments = device.upload(rays), to_cells.reshape(4, 4), right - left, self._views % 255 + 1
        device.map("mark_hits", len(rays), *arguments, self._cells)
        device.map("trace_misses", len(rays), *arguments, self._cells)

    def snapshot(self) -> GridMap:
        """Cut down to what was seen, with a margin."""
        left, bottom, right, top = self._bounds
        cells = self._device.download(self._cells).reshape(top - bottom, right - left)
        rows, columns = (np.flatnonzero(cells.any(axis=axis)) for axis in (1, 0))
        if not len(rows):
            return EMPTY
        seen = cells[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(np.uint8)
        x, y = left + int(columns[0]) - _MARGIN, bottom + int(rows[0]) - _MARGIN
        origin = self._origin[0] + x * self.resolution, self._origin[1] + y * self.resolution
        return GridMap(_SHOWN[np.pad(seen, _MARGIN)], self.resolution, origin)

    def _cover(self, x: float, y: float, radius: float) -> None:
        left, bottom, right, top = old = self._bounds
        if left < x - radius and x + radius < right and bottom < y - radius and y + radius < top:
            return
        if left == right:
            left, bottom, right, top = old = (int(x), int(y)) * 2
        spare = 64 + (right - left + top - bottom) // 16  # so that growing stays rare
        if x - radius <= left:
            left = int(x - radius) - spare
        if y - radius <= bottom:
            bottom = int(y - radius) - spare
        if x + radius >= right:
            right = int(x + radius) + spare
        if y + radius >= top:
            top = int(y + radius) + spare
        width = right - left
        if width * (top - bottom) > MOST_CELLS:
            raise GridFull
        grown = self._device.zeros(width * (top - bottom), np.uint16)
        offset = (old[1] - bottom) * width + old[0] - left
        arguments = self._cells, old[2] - old[0], width, offset, grown
        self._device.map("copy_grid_row", old[3] - old[1], *arguments)
        self._cells, self._bounds = grown, (left, bottom, right, top)


def _coarser(cells: Array, step: int) -> Array:
    padded = np.pad(cells, [(0, -size % step) for size in cells.shape], constant_values=UNKNOWN)
    return np.asarray(padded.reshape(len(padded) // step, step, -1, step).max(axis=(1, 3)))
