"""Planes in hashed voxels, kept up from running sums (kernels/voxel_map.h)."""

import math
from typing import NamedTuple

import numpy as np

from ..cloud.scales import Scales
from ..compute.device import Buffer, Device, table_size
from ..geometry import Array, Pose
from .sweep import Sweep

_MOST_VOXELS = 1 << 19
_FRONTIER = 2.5  # voxels short of a sensor's range limit, from which on it cuts patches off
_WORTH_LEAVING = 1000  # points, whose planes another thread may as well fit
_MOST_LOAD = 0.7  # of the hash table


class _Table(NamedTuple):
    keys: Buffer
    seen: Buffer
    moments: Buffer
    patches: Buffer


class VoxelMap:
    """A voxel is forgotten once `memory` keyframes have not touched it, so the size is bounded.

    Forgetting also keeps a drifted earlier visit out of the match; those are for loop closure.
    """

    def __init__(self, device: Device, scales: Scales, memory: int) -> None:
        self._device, self._memory = device, memory
        self._planar, self._voxel = scales.planar, scales.voxel
        self._now = self._used = 0
        self._oldest = 1
        self._table, self._no_times = self._new_table(1 << 12), device.empty(0)
        self._origin, self._counters = [0, 0, 0], device.zeros(2, np.int32)
        self.corner = np.zeros((4, 4))
        """Subtract it from a pose to measure from a voxel near the latest keyframe."""

    def __len__(self) -> int:
        """How many voxels are remembered."""
        seen = self._table.seen
        self._device.wait()
        return int(self._device.reduce("count_voxels", len(seen), seen, self._oldest)[0])

    def insert(self, points: Buffer, eye: Array, pose: Pose, limit: float = math.inf) -> None:
        """`limit` is the range at which the sensor stops seeing, where that is known."""
        device, count, planar = self._device, len(points), self._planar
        self._now += 1
        self._settle()
        self._oldest = max(self._oldest, self._now - self._memory + 1)
        if self._used + count > _MOST_LOAD * len(self._table.keys):
            self._make_room(count)
        keys, seen, moments, patches = self._table
        cell = [math.floor(part / self._voxel) for part in pose[:3, 3].tolist()]
        self.corner, self._origin = np.zeros((4, 4)), [whole & 0xFFFFF for whole in cell]
        self.corner[:3, 3] = np.multiply(cell, self._voxel)
        pose = (pose - self.corner) / self._voxel
        pose[2, 3] += 0.5  # z = 0 is mid-voxel
        viewpoint = (pose[:3, :3] @ eye + pose[:3, 3]).tolist(), self._origin
        slots, touched = device.empty(count, np.int32), device.empty(count, np.int32)
        self._counters = counters = device.zeros(2, np.int32)
        # The planes are not needed until the next scan has been thinned.
        launch = device.map_later if count > _WORTH_LEAVING else device.map
        launch(
            "claim_voxels",
            count,
            *(points, pose, *viewpoint, keys, seen, moments, patches, self._now, self._oldest),
            *(slots, touched, counters),
        )
        launch("add_to_voxels", count, points, pose, slots, moments)
        launch(
            "fit_voxels",
            count,
            *(counters, touched, keys, seen, moments, *viewpoint, self._oldest),
            *(planar, min(limit / self._voxel - _FRONTIER, 1e9), patches),
        )

    def solve(self, sweep: Sweep, problems: Array, sights: tuple[object, ...]) -> Array:
        """Robust point-to-plane ICP, for problems whose poses are measured from `corner`."""
        points, times = sweep.sparse
        self._device.wait()
        is_timed = times is not None and sweep.order
        return self._device.solve(
            "match_voxels",
            len(points),
            problems,
            *(points, times if is_timed else self._no_times, sweep.middle),
            *(sweep.order / sweep.half if is_timed else 0.0, sweep.eye.tolist(), self._origin),
            *(self._table.keys, self._table.patches, self._oldest, self._planar, self._voxel),
            *sights,
        )

    def _settle(self) -> None:
        """Count the slots that the last keyframe took."""
        self._device.wait()
        self._used += int(self._device.download(self._counters)[0])

    def _make_room(self, incoming: int) -> None:
        while (kept := len(self)) > _MOST_VOXELS:
            self._oldest = (self._oldest + self._now + 1) // 2
        old, self._table = self._table, self._new_table(table_size(2 * (kept + incoming)))
        counter = self._device.zeros(1, np.int32)
        self._device.map("carry_voxels", len(old.keys), *old, self._oldest, *self._table, counter)
        self._used = kept

    def _new_table(self, size: int) -> _Table:
        device = self._device
        return _Table(
            device.zeros(size, np.int64),
            device.zeros(size, np.int32),
            device.empty((size, 11), np.int32),
            device.empty((size, 10)),
        )
