"""Two rooms that are alike, 6 m apart, and exact Nav2 maps of such worlds."""

import numpy as np
from scipy import ndimage

from gpu_registration.files.maps.nav2_map import write_grid
from gpu_registration.mapping.grid.occupancy import FREE, OCCUPIED, UNKNOWN, GridMap
from gpu_registration.simulation.lidars import Lidar
from gpu_registration.simulation.routes import Route
from gpu_registration.simulation.world import World, box, polyline

CELL = 0.05
ORIGIN = (-1.025, -1.025)  # so that walls at round coordinates lie in the middle of cells
_OUTLINE = np.array([(0, 0), (5, 0), (5, 2.5), (4, 4), (1, 4), (1, 3.3), (0, 3.3), (0, 0)])
TWIN_ROOMS = World(
    np.vstack(
        [np.vstack([polyline(_OUTLINE + (x, 0)), box(x + 4.2, 0.6, 0.8, 0.5)]) for x in (0, 6)]
    )
)


def grid_of(world, inside=((2, 1.5), (8, 1.5))):
    """The walls' cells are occupied, and all that can be reached from `inside` is free."""
    cells = np.full((120, 260), UNKNOWN, np.int8)
    for wall in world.walls:
        points = np.linspace(wall[:2], wall[2:4], 1000)
        columns, rows = ((points - ORIGIN) / CELL).astype(int).T
        cells[rows, columns] = OCCUPIED
    spaces, _ = ndimage.label(cells == UNKNOWN)
    columns, rows = ((np.array(inside) - ORIGIN) / CELL).astype(int).T
    cells[np.isin(spaces, spaces[rows, columns])] = FREE
    return GridMap(cells, CELL, ORIGIN)


def saved_grid(folder, grid):
    folder.mkdir(exist_ok=True)
    write_grid(folder, grid)
    return folder / "map.yaml"


def twin_rooms_map(folder):
    return saved_grid(folder, grid_of(TWIN_ROOMS))


def standing_lidar(world, x, y):
    """It faces along x."""
    return Lidar(world, Route([(x, y), (x + 1, y)], speed=1e-6))
