"""FPFH descriptors at the points where a cloud is not flat (kernels/features.h)."""

from typing import NamedTuple

import numpy as np

from ..compute.device import Buffer
from ..geometry import Array
from .cloud import Cloud

_FEATURES, _NEIGHBOURS, _QUERIES = 33, 128, 4  # as in kernels/features.h
_RADIUS = 4.0  # spacings
_LEAST_RELIEF = 0.2


class Keypoints(NamedTuple):
    points: Array
    descriptors: Buffer


def describe(cloud: Cloud, region: Array, most: int) -> Keypoints:
    """Up to `most` keypoints, a multiple of 64, among the points that the mask `region` allows."""
    device, count, radius = cloud.device, len(cloud), _RADIUS * cloud.spacing
    histograms, relief = device.empty((count, _FEATURES)), device.empty(count)
    near = device.empty((count, _NEIGHBOURS), np.int32), device.empty(count, np.int32)
    device.map(
        "list_neighbours", count, cloud.points, cloud.surfaces, *cloud.grid.arguments, radius, *near
    )
    device.map("own_histograms", count, cloud.points, cloud.surfaces, *near, histograms, relief)
    bent = device.download(relief) * region
    chosen = np.flatnonzero(bent > _LEAST_RELIEF)
    if len(chosen) < most // 8:  # a smooth object is known by gentler bends
        chosen = np.sort(np.argsort(-bent, kind="stable")[: min(most // 2, np.count_nonzero(bent))])
    wanted = min(len(chosen), most) // 64 * 64
    chosen = chosen[np.arange(wanted) * len(chosen) // max(wanted, 1)]
    descriptors, indices = device.empty((_FEATURES, wanted)), device.upload(chosen, np.int32)
    device.map("describe_keypoints", wanted, indices, cloud.points, histograms, *near, descriptors)
    return Keypoints(cloud.host[chosen], descriptors)


def nearest_descriptors(cloud: Cloud, queries: Keypoints, targets: Keypoints) -> Array:
    device, count = cloud.device, len(queries.points)
    nearest = device.empty(count, np.int32)
    both = queries.descriptors, targets.descriptors
    device.map("match_descriptors", -(-count // _QUERIES), *both, nearest)
    return device.download(nearest)
