"""The surfaces of a grid. A wall is its face towards free space, however thick it was drawn."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...geometry import Array
from ..grid.occupancy import FREE, OCCUPIED, GridMap
from .tuning import FACES

_NEIGHBOURS = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)])
_MIN_SIDEDNESS = 1.5  # The steps to a cell's open neighbours add up to 3 on a wall's flat face.


class WallFaces(NamedTuple):
    points: Array
    """In the map frame, with z = 0."""
    sides: Array
    """Unit vectors towards free space; zero where a thin wall has that on both sides."""
    roughness: float
    """Metres: half of the typical wall's thickness. A blurred wall may lie anywhere within that."""


def wall_faces(grid: GridMap) -> WallFaces:
    """A face for each occupied cell that borders open space."""
    is_occupied = grid.cells == OCCUPIED
    is_open = _open_space(grid, is_occupied)
    cells = _bordering(is_open, is_occupied)
    if not len(cells):  # no wall borders free space, so all that is no wall counts as open
        is_open = ~is_occupied
        cells = _bordering(is_open, is_occupied)

    sides = np.zeros(cells.shape)
    for step in _NEIGHBOURS:
        sides += np.outer(_values_at(is_open, cells + step), step)
    lengths = np.linalg.norm(sides, axis=1, keepdims=True)
    is_one_sided = lengths > _MIN_SIDEDNESS
    sides *= is_one_sided / np.maximum(lengths, 1)

    # The thickness in cells, found by walking from each face into its wall.
    thickness = np.ones(len(cells))
    is_inside = is_one_sided[:, 0]
    for depth in range(1, math.ceil(FACES.max_thickness / grid.resolution)):
        is_inside = is_inside & _values_at(is_occupied, np.round(cells - depth * sides).astype(int))
        thickness += is_inside
    typical_thickness = float(np.median(thickness)) if len(cells) else 1.0

    # A plan's wall begins at its edge, and a blurred wall in its middle. This lies between the two.
    inset = np.minimum((thickness - 1) / 2, max(typical_thickness / 4 - 0.5, 0.5))
    rows, columns = (cells + 0.5 - inset[:, None] * sides).T
    zeros = np.zeros(len(cells))
    return WallFaces(
        points=np.column_stack([columns, rows, zeros]) * grid.resolution + (*grid.origin, 0),
        sides=np.column_stack([sides[:, 1], sides[:, 0], zeros]),
        roughness=typical_thickness * grid.resolution / 2,
    )


def _open_space(grid: GridMap, is_occupied: Array) -> Array:
    """The free cells, and the undecided ones that a blurred map has between those and a wall."""
    steps = math.ceil(FACES.max_undecided_width / grid.resolution)
    is_free = grid.cells == FREE
    return np.asarray(ndimage.binary_dilation(is_free, iterations=steps, mask=~is_occupied))


def _bordering(is_open: Array, is_occupied: Array) -> Array:
    """The rows and columns of the occupied cells that have an open neighbour."""
    return np.argwhere(ndimage.binary_dilation(is_open) & is_occupied)


def _values_at(mask: Array, cells: Array) -> Array:
    """Beyond the grid's edge, its last cells are repeated."""
    return np.asarray(mask.take(np.ravel_multi_index(tuple(cells.T), mask.shape, mode="clip")))
