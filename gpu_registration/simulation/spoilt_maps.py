"""Maps as other programs and people leave them. Each function spoils a grid in one way."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..geometry import Array
from ..mapping.grid.occupancy import FREE, OCCUPIED, UNKNOWN, GridMap

_BEND = 0.4  # metres by which a bent map's middle lies beside its ends


def thickened(grid: GridMap) -> GridMap:
    """Every wall has grown by 15 cm on each side."""
    distances = ndimage.distance_transform_edt(grid.cells != OCCUPIED) * grid.resolution
    return grid._replace(cells=np.where(distances < 0.151, OCCUPIED, grid.cells).astype(np.int8))


def blurred(grid: GridMap) -> GridMap:
    """By 8 cm. Faint things are gone, and undecided cells lie between the walls and free space."""
    occupancy = ndimage.gaussian_filter((grid.cells == OCCUPIED) * 1.0, 0.08 / grid.resolution)
    cells = np.where(occupancy > 0.08, UNKNOWN, grid.cells)
    return grid._replace(cells=np.where(occupancy > 0.2, OCCUPIED, cells).astype(np.int8))


def coarsened(grid: GridMap) -> GridMap:
    """To cells of 20 cm, each occupied if any part of it was."""
    factor = round(0.2 / grid.resolution)
    middle = factor // 2
    cells = ndimage.maximum_filter(grid.cells, factor)[middle::factor, middle::factor]
    return GridMap(cells.copy(), factor * grid.resolution, grid.origin)


def bend_at(grid: GridMap, x: Array) -> Array:
    """How far `bent` moves what lies at x, along y."""
    width = grid.cells.shape[1] * grid.resolution
    return np.asarray(_BEND * np.sin(np.pi * (x - grid.origin[0]) / width))


def bent(grid: GridMap) -> GridMap:
    """Into an arc, as drift leaves a map whose loops were not closed."""
    x = grid.origin[0] + (np.arange(grid.cells.shape[1]) + 0.5) * grid.resolution
    shifts = np.round(bend_at(grid, x) / grid.resolution).astype(int)
    columns = [np.roll(column, shift) for column, shift in zip(grid.cells.T, shifts, strict=True)]
    return grid._replace(cells=np.column_stack(columns))


def with_doors_shut(grid: GridMap) -> GridMap:
    """A line is drawn across every other passage that is under a metre wide."""
    is_free = grid.cells == FREE
    clearance = ndimage.distance_transform_edt(grid.cells != OCCUPIED) * grid.resolution
    rooms, _ = ndimage.label(is_free & (clearance > 0.5))
    nearest = ndimage.distance_transform_edt(rooms == 0, return_indices=True)[1]
    room_of_cell = rooms[tuple(nearest)]
    lower, higher = (
        extreme(room_of_cell, 3) for extreme in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    is_door = is_free & (lower != higher) & ((lower + higher) % 2 == 0)
    return grid._replace(cells=np.where(is_door, OCCUPIED, grid.cells).astype(np.int8))


def half_erased(grid: GridMap) -> GridMap:
    """The eastern half of its free space was never mapped."""
    cells = grid.cells.copy()
    cells[:, int(np.median(np.nonzero(cells == FREE)[1])) :] = UNKNOWN
    return grid._replace(cells=cells)


SPOILERS: dict[str, Callable[[GridMap], GridMap]] = {
    "as drawn": lambda grid: grid,
    "thickened": thickened,
    "blurred": blurred,
    "coarsened": coarsened,
    "bent": bent,
    "doors shut": with_doors_shut,
    "half erased": half_erased,
}
