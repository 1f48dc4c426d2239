"""Exact nearest neighbours. A missing neighbour has index -1; ties go to the lower index."""

import numpy as np

from ..compute.device import Buffer, Device, table_size
from ..geometry import Pose

MAX_NEIGHBOURS = 32  # This must equal the number in kernels/neighbours.h.
_MAX_BRUTE_FORCE_POINTS = 128  # Up to this many points, brute force is faster than the grid.


class NeighbourGrid:
    """Points sorted into hashed cells. Fastest with cells of two or three times their spacing."""

    def __init__(self, device: Device, points: Buffer, cell: float, planar: bool) -> None:
        # This is a counting sort of the points by the hash of their cell.
        count = len(points)
        counts = device.zeros(table_size(2 * count), np.int32)
        slots = device.empty(count, np.int32)
        device.map("count_buckets", count, points, 1 / cell, counts, slots)
        starts = device.prefix_sum(counts)
        entries = device.zeros((5, count + 16))
        device.map("fill_buckets", count, points, 1 / cell, starts, slots, entries)
        self._device = device
        self._points = points
        self.arguments = entries, starts, 1 / cell, planar
        """What a kernel takes to search this grid."""

    def nearest(self, queries: Buffer, pose: Pose, radius: float) -> Buffer:
        """For each query, moved by `pose`, the nearest point within `radius`."""
        if len(self._points) <= _MAX_BRUTE_FORCE_POINTS:
            return nearest_by_brute_force(
                self._device, queries, pose, points=self._points, radius=radius
            )
        found = self._device.empty(len(queries), np.int32)
        self._device.map(
            "nearest_on_grid", len(queries), queries, pose, *self.arguments, radius, found
        )
        return found

    def k_nearest(self, queries: Buffer, k: int, radius: float) -> Buffer:
        """An (n, k) table of the points within `radius` of each query, nearest first."""
        if not 0 < k <= MAX_NEIGHBOURS:
            raise ValueError(f"k must be from 1 to {MAX_NEIGHBOURS}, not {k}")
        found = self._device.empty((len(queries), k), np.int32)
        self._device.map(
            "k_nearest_on_grid", len(queries), queries, *self.arguments, radius, k, found
        )
        return found


def nearest_by_brute_force(
    device: Device, queries: Buffer, pose: Pose, points: Buffer, radius: float
) -> Buffer:
    """Every query against every point, in tiles, as in Huapaya Avalos (2023)."""
    found = device.empty(len(queries), np.int32)
    device.map("nearest_by_brute_force", len(queries), queries, pose, points, radius, found)
    return found
