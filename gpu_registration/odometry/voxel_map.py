"""The local map: planes in hashed voxels, kept up from running sums (kernels/voxel_map.h)."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..compute.device import Buffer, Device, table_size
from ..geometry import Pose
from ..registration.optimiser import Equations, Fit, optimise
from .scales import Scales

_MOST_VOXELS = 1 << 19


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
        self._device, self.scales, self._memory = device, scales, memory
        self._now = self._used = 0
        self._oldest = 1
        self._table = self._new_table(1 << 12)

    def __len__(self) -> int:
        """How many voxels are remembered."""
        seen = self._table.seen
        return int(self._device.reduce("count_voxels", len(seen), seen, self._oldest)[0])

    def insert(self, points: Buffer, pose: Pose) -> None:
        device, count, planar = self._device, len(points), self.scales.planar
        self._now += 1
        self._oldest = max(self._oldest, self._now - self._memory + 1)
        if self._used + count > 0.7 * len(self._table.keys):
            self._make_room(count)
        keys, seen, moments, patches = self._table
        pose, origin = self._in_voxels(pose)
        slots, touched = device.empty(count, np.int32), device.empty(count, np.int32)
        counters = device.zeros(2, np.int32)
        device.map(
            "claim_voxels",
            count,
            *(points, pose, origin, keys, seen, moments, self._now, self._oldest),
            *(slots, touched, counters),
        )
        device.map("add_to_voxels", count, points, pose, slots, moments)
        claimed, changed = device.download(counters).tolist()
        self._used += claimed
        rings, spread, thickness = (2, 0.4, 0.2) if planar else (1, 0.18, 0.15)
        device.map(
            "fit_voxels",
            changed,
            *(
                touched,
                keys,
                seen,
                moments,
                self._oldest,
                planar,
                rings,
                spread,
                thickness,
                patches,
            ),
        )

    def refine(self, points: Buffer, pose: Pose, wide: float, max_iterations: int) -> Fit:
        """Robust point-to-plane ICP, from a robust scale of `wide` metres."""
        measure = functools.partial(self.measure, points)
        return optimise(measure, pose, wide, self.scales.tolerance, max_iterations, precision=0.03)

    def measure(self, points: Buffer, pose: Pose, scale: float) -> Equations:
        planar, lever, voxel = self.scales.planar, self.scales.reach, self.scales.voxel
        rings = min(math.ceil(1.5 * scale / voxel), 4) if planar else int(scale > 0.6 * voxel)
        sums = self._device.reduce(
            "match_voxels",
            len(points),
            *(points, *self._in_voxels(pose), self._table.keys, self._table.patches),
            *(self._oldest, planar, rings, voxel, scale, 1 / lever),
        )
        return Equations(sums, planar, lever)

    def _in_voxels(self, pose: Pose) -> tuple[Pose, list[int]]:
        """`pose` in voxels, split into whole voxels and the rest. z = 0 is mid-voxel."""
        scaled = pose / self.scales.voxel
        x, y, z = scaled[:3, 3].tolist()
        origin = [math.floor(x), math.floor(y), math.floor(z)]
        scaled[0, 3], scaled[1, 3], scaled[2, 3] = x - origin[0], y - origin[1], z - origin[2] + 0.5
        return scaled, [whole & 0xFFFFF for whole in origin]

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
            device.empty((size, 8)),
        )
