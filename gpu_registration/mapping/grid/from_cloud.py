"""The grid of a map that came as a bare cloud, which says nothing of where beams went."""

import numpy as np
from scipy import ndimage

from ...geometry import Array
from ...settings import Settings
from ..tuning import GRID, GROUND
from .occupancy import FREE, OCCUPIED, UNKNOWN, GridMap


def grid_of(cloud: Array, settings: Settings) -> GridMap:
    """Free where there is ground, and occupied where something stands on it."""
    corner = cloud[:, :2].min(axis=0) - GROUND.cloud_patch
    size = np.ptp(cloud[:, :2], axis=0) + 2 * GROUND.cloud_patch
    resolution = settings.map_resolution or (0.05 if size.max() < 100 else 0.1)
    # Half of the cells are left for extending the map.
    while np.prod(size / resolution + 1) > GRID.max_cells / 2:
        resolution *= 2

    def raster(cell_size: float) -> tuple[tuple[int, ...], Array, Array]:
        """The shape of a raster over the cloud, and each point's row and column in it."""
        columns, rows = ((cloud[:, :2] - corner) / cell_size).astype(int).T
        return tuple((size[::-1] / cell_size + 1).astype(int)), rows, columns

    # A point's height is measured from the lowest point in its own patch and the eight round it.
    shape, rows, columns = raster(max(GROUND.cloud_patch, resolution))
    lowest = np.full(shape, np.inf)
    np.minimum.at(lowest, (rows, columns), cloud[:, 2])
    heights = cloud[:, 2] - ndimage.minimum_filter(lowest, 3)[rows, columns]

    # A flat cloud is a laser's, and all of it is obstacles.
    has_ground = np.ptp(cloud[:, 2]) > settings.min_obstacle_height
    is_ground = (heights <= settings.min_obstacle_height) & has_ground
    max_height = settings.max_obstacle_height or GROUND.cloud_max_obstacle_height
    is_obstacle = ~is_ground & (heights < max_height)

    # A morphological closing fills the gaps between the ground's points.
    shape, rows, columns = raster(resolution)
    ground = np.zeros(shape, bool)
    ground[rows[is_ground], columns[is_ground]] = True
    odd_width = int(GROUND.cloud_max_gap / resolution) | 1
    ground = ndimage.minimum_filter(ndimage.maximum_filter(ground, odd_width), odd_width)

    cells = np.where(ground, np.int8(FREE), np.int8(UNKNOWN))
    cells[rows[is_obstacle], columns[is_obstacle]] = OCCUPIED
    return GridMap(cells, resolution, (float(corner[0]), float(corner[1])))
