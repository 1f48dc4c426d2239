"""A log-odds occupancy grid that grows with the robot. kernels/occupancy.h updates its cells."""

import math
from typing import NamedTuple

import numpy as np

from ...compute.device import Device
from ...geometry import Array, Pose, planar_pose, yaw_of
from ..tuning import GRID
from .rays import preceding, selected

FREE = 0
OCCUPIED = 100
UNKNOWN = -1

_EVEN_ODDS = 128  # a cell's low byte is its log-odds plus this, or 0 if it is unknown
_TAGS = 255  # a cell's high byte tells so many scans apart
_GAP_IS_NEEDED = 2  # a flag of `flag_rays_below`


class GridMap(NamedTuple):
    cells: Array
    """FREE, OCCUPIED, UNKNOWN or a grade from 1 to 99, by row (y) and column (x)."""
    resolution: float
    origin: tuple[float, float]
    """Of the corner of cell (0, 0), in the map frame."""


EMPTY = GridMap(np.full((1, 1), UNKNOWN, np.int8), 0.05, (0.0, 0.0))


def is_graded(cells: Array) -> Array:
    """Which cells lie between FREE and OCCUPIED. A look-up needs no array but its result."""
    is_grade = np.zeros(256, bool)
    is_grade[FREE + 1 : OCCUPIED] = True
    return np.asarray(is_grade[cells.view(np.uint8)])


def coarser(grid: GridMap, factor: int) -> GridMap:
    """Each square of cells as one: the most occupied of those that are known."""
    if factor <= 1:
        return grid
    rows, columns = grid.cells.shape
    cells = np.maximum.reduceat(grid.cells, np.arange(0, columns, factor), axis=1)
    cells = np.maximum.reduceat(cells, np.arange(0, rows, factor), axis=0)
    return GridMap(cells, factor * grid.resolution, grid.origin)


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


class _Raster:
    """Cells that rays are traced into, as kernels/occupancy.h has them. It grows with the rays."""

    def __init__(self, device: Device, resolution: float, origin: tuple[float, float]) -> None:
        self.resolution = resolution
        self._device = device
        self._origin = origin
        self._bounds = _Bounds(left=0, bottom=0, right=0, top=0)
        self._cells = device.zeros(0, np.uint16)
        self._scan_count = 0

    def _make_room_for(self, rays: Array, T_map_scan: Pose) -> Pose:
        """Gives T_grid_scan, which also turns metres into cells."""
        cells_per_metre = 1 / self.resolution
        x, y = ((T_map_scan[:2, 3] - self._origin) * cells_per_metre).tolist()
        # However the scan is turned, its rays stay within the diagonal of their largest coordinate.
        largest = float(np.abs(rays[:, :2].T, order="C").max(initial=0)) * cells_per_metre
        self._grow_to_cover(x, y, radius=math.sqrt(2) * min(largest, GRID.max_ray_cells) + 2)

        T_grid_scan = planar_pose(
            x - self._bounds.left, y - self._bounds.bottom, yaw_of(T_map_scan)
        )
        T_grid_scan[:2, :2] *= cells_per_metre
        return T_grid_scan

    def _trace(self, rays: Array, T_grid_scan: Pose, *, hit: int, miss: int, most: int) -> None:
        """Add `hit` and `miss` to the log-odds of cells, up to `most`, and fill the gaps."""
        device, width = self._device, self._bounds.width
        self._scan_count += 1
        tag = self._scan_count % _TAGS + 1
        uploaded = device.upload(rays)
        for kernel, change in (("mark_hits", hit), ("trace_misses", miss)):
            device.map(
                kernel,
                len(rays),
                uploaded,
                T_grid_scan,
                width,
                tag,
                change,
                GRID.min_log_odds,
                most,
                self._cells,
            )
        max_gap = GRID.max_free_gap / self.resolution
        device.map(
            "fill_between_rays", len(rays), uploaded, T_grid_scan, width, max_gap, self._cells
        )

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


class OccupancyGrid(_Raster):
    """It begins blank, or as a `prior` grid, whose cells keep their values until a ray comes."""

    def __init__(self, device: Device, resolution: float, prior: GridMap | None = None) -> None:
        super().__init__(device, resolution, (0.0, 0.0) if prior is None else prior.origin)
        self._grades: Array | None = None  # the prior's cells, if it has any grades
        if prior is None:
            return
        shown = coarser(prior, round(resolution / prior.resolution)).cells
        if is_graded(shown).any():
            self._grades = shown
        rows, columns = shown.shape
        self._bounds = _Bounds(left=0, bottom=0, right=columns, top=rows)
        self._cells = device.upload(_cells_by_value()[shown].ravel(), np.uint16)

    def integrate(self, rays: Array, T_map_scan: Pose) -> None:
        """Add the rays of one scan."""
        self._trace(
            rays,
            self._make_room_for(rays, T_map_scan),
            hit=GRID.hit_log_odds,
            miss=GRID.miss_log_odds,
            most=GRID.max_log_odds,
        )

    def snapshot(self) -> GridMap:
        """The grid as it is published: cut down to the known cells, with a margin."""
        bounds = self._bounds
        cells = self._device.download(self._cells).reshape(bounds.height, bounds.width)
        rows = np.flatnonzero(cells.any(axis=1))
        columns = np.flatnonzero(cells.any(axis=0))
        if not len(rows):
            return EMPTY
        known = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]

        shown_by_byte = np.full(256, FREE, np.int8)
        shown_by_byte[0] = UNKNOWN
        shown_by_byte[_EVEN_ODDS + GRID.occupied_log_odds :] = OCCUPIED
        shown = shown_by_byte[cells[known].astype(np.uint8)]
        if self._grades is not None:
            grades = np.full(cells.shape, UNKNOWN, np.int8)
            height, width = self._grades.shape
            grades[-bounds.bottom :, -bounds.left :][:height, :width] = self._grades
            is_untouched = cells[known] >> 8 == 0
            np.copyto(shown, grades[known], where=is_untouched & (grades[known] != UNKNOWN))

        left = bounds.left + int(columns[0]) - GRID.margin_cells
        bottom = bounds.bottom + int(rows[0]) - GRID.margin_cells
        x = self._origin[0] + left * self.resolution
        y = self._origin[1] + bottom * self.resolution
        padded = np.pad(shown, GRID.margin_cells, constant_values=UNKNOWN)
        return GridMap(padded, self.resolution, (x, y))


class Coverage(_Raster):
    """How much newer scans have said of each cell. It is given scans from the newest to the oldest.

    A cell is superseded once the changes to its log-odds, taken without their signs, add up to the
    distance between the two clamps. Those scans can then take it from any state to any other.
    """

    def needed_rays(self, rays: Array, T_map_scan: Pose) -> Array:
        """Those that reach a cell which is not yet superseded. They count for the older scans."""
        enough = GRID.max_log_odds - GRID.min_log_odds
        T_grid_scan = self._make_room_for(rays, T_map_scan)
        on_device = self._device.empty(len(rays), np.int32)
        self._device.map(
            "flag_rays_below",
            len(rays),
            self._device.upload(rays),
            T_grid_scan,
            self._bounds.width,
            GRID.max_free_gap / self.resolution,
            enough,
            self._cells,
            on_device,
        )
        flags = self._device.download(on_device)
        if not flags.any():
            return np.zeros((0, 3), np.float32)

        # A gap is drawn from the rays on both of its sides.
        follows_needed_gap = preceding(flags & _GAP_IS_NEEDED > 0)
        needed = selected(rays, (flags > 0) | follows_needed_gap)
        self._trace(
            needed, T_grid_scan, hit=GRID.hit_log_odds, miss=-GRID.miss_log_odds, most=enough
        )
        return needed


def _cells_by_value() -> Array:
    """A prior's cell for each value from FREE to OCCUPIED, and last the one for UNKNOWN.

    A grade is a probability p in percent, with the log-odds log(p / (1 - p)). FREE and OCCUPIED are
    as sure as cells can be.
    """
    grades = np.arange(FREE + 1, OCCUPIED)
    log_odds = np.rint(10 * np.log(grades / (OCCUPIED - grades)))
    clamped = log_odds.clip(GRID.min_log_odds, GRID.max_log_odds)
    known = _EVEN_ODDS + np.array([GRID.min_log_odds, *clamped, GRID.max_log_odds])
    return np.append(known, 0).astype(np.uint16)
