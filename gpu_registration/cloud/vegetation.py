"""Telling vegetation by its scatter: its neighbourhoods are neither planar nor linear."""

import numpy as np

from ..compute.device import Buffer
from ..geometry import Array
from .cloud import Cloud

_NEIGHBOURS = 16
_SCATTERED = 0.1  # curvature; a third is the most, and a building's corner has about this


def is_vegetation(cloud: Cloud, points: Buffer) -> Array:
    """For each of `points`, as the thinned `cloud` around it shows."""
    device, reach = cloud.device, 6 * cloud.spacing
    neighbours = cloud.grid.k_nearest(cloud.points, _NEIGHBOURS, reach)
    surfaces = device.empty((len(cloud), 4))
    arguments = cloud.points, neighbours, _NEIGHBOURS, cloud.planar, surfaces
    device.map("fit_surfaces_to_nearest", len(cloud), *arguments)
    # An edge has flat neighbours, and a leaf has none; an index of -1 takes the appended value.
    curvature = np.append(device.download(surfaces)[:, 3], 0)
    scattered = np.append(curvature[device.download(neighbours)].mean(axis=1) > _SCATTERED, False)
    return scattered[device.download(cloud.grid.nearest(points, np.eye(4), reach))]
