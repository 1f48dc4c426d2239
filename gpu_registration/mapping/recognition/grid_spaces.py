"""The regions of a grid that a search needs: where a sensor can stand, and where the map ends."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...geometry import Array
from ...registration.translation_search import Discs
from ..grid.occupancy import FREE, OCCUPIED, UNKNOWN, GridMap
from .tuning import SPACES


class Frontiers(NamedTuple):
    """Where free space opens into unknown space."""

    inside: Discs
    """The free space from which much of a scan ends in the unknown."""
    beyond: Discs
    """That unknown space."""


def free_space(grid: GridMap) -> Discs:
    stride = _stride_of(grid)
    sample = GridMap(grid.cells[::stride, ::stride], stride * grid.resolution, grid.origin)
    return _discs(sample, sample.cells == FREE)


def frontiers(grid: GridMap) -> Frontiers:
    """Only the wide ones, and not each beam that went out of a window."""
    coarse = _pooled(grid)

    def width(metres: float) -> int:
        return round(metres / coarse.resolution) | 1

    def grown(mask: Array, metres: float) -> Array:
        return np.asarray(ndimage.maximum_filter(mask, width(2 * metres)))

    def wide_parts(mask: Array, metres: float) -> Array:
        return np.asarray(ndimage.grey_opening(mask, width(metres)))

    is_free = coarse.cells == FREE
    is_unknown = coarse.cells == UNKNOWN
    is_by_a_wall = grown(coarse.cells == OCCUPIED, SPACES.wall_clearance)
    is_frontier = (
        wide_parts(is_free, SPACES.min_opening)
        & grown(wide_parts(is_unknown, 2 * SPACES.min_opening), 2 * coarse.resolution)
        & ~is_by_a_wall
    )
    # A beam that ends just behind a wall has missed that wall, and is not in the unknown.
    is_beyond = is_unknown & ~is_by_a_wall & grown(is_frontier, SPACES.depth_beyond)
    is_inside = is_free & grown(is_frontier, SPACES.depth_inside)
    return Frontiers(_discs(coarse, is_inside), _discs(coarse, is_beyond))


def _stride_of(grid: GridMap) -> int:
    return max(round(SPACES.cell / grid.resolution), 1)


def _pooled(grid: GridMap) -> GridMap:
    """Larger cells, each occupied if any part is, and else free only if all of it is.

    It has a border of unknown cells, since a map may have been cropped at its frontier.
    """
    stride = _stride_of(grid)
    highest = ndimage.maximum_filter(grid.cells, stride)[::stride, ::stride]
    lowest = ndimage.minimum_filter(grid.cells, stride)[::stride, ::stride]
    resolution = stride * grid.resolution
    border = math.ceil(SPACES.depth_beyond / resolution)
    cells = np.pad(np.where(highest == OCCUPIED, highest, lowest), border, constant_values=UNKNOWN)
    x, y = grid.origin
    return GridMap(cells, resolution, (x - border * resolution, y - border * resolution))


def _discs(sample: GridMap, is_chosen: Array) -> Discs:
    """In the map frame. A sample's cell stands for what is round the grid's cell at its corner."""
    rows, columns = np.nonzero(is_chosen)
    centres = np.column_stack([columns, rows]) * sample.resolution + sample.origin
    return Discs(centres, sample.resolution)
