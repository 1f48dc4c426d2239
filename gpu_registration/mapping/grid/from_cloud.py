"""The grid of a map that came as a bare cloud, which says nothing of where beams went."""

import numpy as np
from scipy import ndimage

from ...geometry import Array
from ...settings import Settings
from .occupancy import FREE, MOST_CELLS, OCCUPIED, UNKNOWN, GridMap

_PATCH = 1.0  # metres; the lowest point within one of these to each side is the ground
_HEADROOM = 1.8  # metres
_GAP = 0.5  # metres between two points on the ground, that count as ground too


def grid_of(cloud: Array, settings: Settings) -> GridMap:
    """Free where there is ground, and occupied where something stands on it."""
    corner, extent = cloud[:, :2].min(axis=0) - _PATCH, np.ptp(cloud[:, :2], axis=0) + 2 * _PATCH
    resolution = settings.map_resolution or (0.05 if extent.max() < 100 else 0.1)
    while np.prod(extent / resolution + 1) > MOST_CELLS / 2:
        resolution *= 2
    patch = max(_PATCH, resolution)
    cell, patch_of = (
        tuple(((cloud[:, :2] - corner) / size).astype(int).T[::-1]) for size in (resolution, patch)
    )
    lowest = np.full((extent[::-1] / patch + 1).astype(int), np.inf)
    np.minimum.at(lowest, patch_of, cloud[:, 2])
    heights = cloud[:, 2] - ndimage.minimum_filter(lowest, 3)[patch_of]
    low = settings.min_obstacle_height if np.ptp(cloud[:, 2]) > settings.min_obstacle_height else -1
    stands = (heights > low) & (heights < (settings.max_obstacle_height or _HEADROOM))
    ground = np.zeros((extent[::-1] / resolution + 1).astype(int), bool)
    ground[cell[0][heights <= low], cell[1][heights <= low]] = True
    reach = int(_GAP / resolution) | 1
    ground = ndimage.minimum_filter(ndimage.maximum_filter(ground, reach), reach)
    cells = np.where(ground, np.int8(FREE), np.int8(UNKNOWN))
    cells[cell[0][stands], cell[1][stands]] = OCCUPIED
    return GridMap(cells, resolution, (float(corner[0]), float(corner[1])))
