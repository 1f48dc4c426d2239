"""Exact nearest neighbours. A missing neighbour has index -1; ties go to the lower index."""

import numpy as np

from ..compute.device import Buffer, Device, table_size
from ..geometry import Pose

MOST_NEIGHBOURS = 32  # as in kernels/neighbours.h
_FEW_POINTS = 128


class NeighbourGrid:
    """Points sorted into hashed cells. Fastest with cells of two or three times their spacing."""

    def __init__(self, device: Device, points: Buffer, cell: float, planar: bool) -> None:
        count = len(points)
        counts = device.zeros(table_size(2 * count), np.int32)
        places = device.empty(count, np.int32)
        device.map("count_buckets", count, points, 1 / cell, counts, places)
        starts, entries = device.prefix_sum(counts), device.zeros((5, count + 16))
        device.map("fill_buckets", count, points, 1 / cell, starts, places, entries)
        self._device, self._points = device, points
        self.arguments = entries, starts, 1 / cell, planar
        """What a kernel takes to search this grid."""

    def nearest(self, queries: Buffer, pose: Pose, reach: float) -> Buffer:
        """For each query, moved by `pose`, the nearest point within `reach`."""
        if len(self._points) <= _FEW_POINTS:
            return nearest_by_brute_force(self._device, queries, pose, self._points, reach)
        found = self._device.empty(len(queries), np.int32)
        self._device.map(
            "nearest_on_grid", len(queries), queries, pose, *self.arguments, reach, found
        )
        return found

    def k_nearest(self, queries: Buffer, k: int, reach: float) -> Buffer:
        """An (n, k) table, nearest first."""
        if not 0 < k <= MOST_NEIGHBOURS:
            raise ValueError(f"k must be from 1 to {MOST_NEIGHBOURS}, not {k}")
        found = self._device.empty((len(queries), k), np.int32)
        self._device.map(
            "k_nearest_on_grid", len(queries), queries, *self.arguments, reach, k, found
        )
        return found


def nearest_by_brute_force(
    device: Device, queries: Buffer, pose: Pose, points: Buffer, reach: float
) -> Buffer:
    """Every query against every point, in tiles, as in Huapaya Avalos (2023)."""
    found = device.empty(len(queries), np.int32)
    device.map("nearest_by_brute_force", len(queries), queries, pose, points, reach, found)
    return found
