"""Telling vegetation by its scatter: its neighbourhoods are neither planar nor linear."""

import numpy as np

from ..compute.device import Buffer
from ..geometry import Array
from .cloud import Cloud

_NEIGHBOURS = 16
_MIN_CURVATURE = 0.1  # A building's corner has about this curvature, and a third is the most.


def is_vegetation(cloud: Cloud, points: Buffer) -> Array:
    """For each of `points`, whether the downsampled `cloud` is scattered around it."""
    device = cloud.device
    radius = 6 * cloud.spacing
    neighbours = cloud.grid.k_nearest(cloud.points, _NEIGHBOURS, radius)
    surfaces = device.empty((len(cloud), 4))
    device.map(
        "fit_surfaces_to_nearest",
        len(cloud),
        cloud.points,
        neighbours,
        _NEIGHBOURS,
        cloud.planar,
        surfaces,
    )
    # A missing neighbour has the index -1, and so takes the value that is appended.
    curvature = np.append(device.download(surfaces)[:, 3], 0)
    # An edge has flat neighbours and a leaf has none, so the mean tells them apart.
    mean_curvature = curvature[device.download(neighbours)].mean(axis=1)
    is_scattered = np.append(mean_curvature > _MIN_CURVATURE, False)
    return is_scattered[device.download(cloud.grid.nearest(points, np.eye(4), radius))]
