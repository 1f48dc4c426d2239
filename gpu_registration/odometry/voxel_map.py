"""The local map: planes in hashed voxels, kept up from running sums (kernels/voxel_map.h)."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..compute.device import Buffer, Device, table_size
from ..geometry import Array, Pose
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
        corner, origin = self._corner_near(pose)
        pose = (pose - corner) / self.scales.voxel
        pose[2, 3] += 0.5  # z = 0 is mid-voxel
        slots, touched = device.empty(count, np.int32), device.empty(count, np.int32)
        counters = device.zeros(2, np.int32)
        device.map(
            "claim_voxels",
            count,
            *(points, pose, origin, keys, seen, moments, patches, self._now, self._oldest),
            *(slots, touched, counters),
        )
        device.map("add_to_voxels", count, points, pose, slots, moments)
        claimed, changed = device.download(counters).tolist()
        self._used += claimed
        rings, spread, thickness = (2, 0.4, 0.2) if planar else (1, 0.18, 0.15)
        device.map(
            "fit_voxels",
            changed,
            *(touched, keys, seen, moments, pose, origin, self._oldest),
            *(planar, rings, spread, thickness, patches),
        )

    def refine(self, points: Buffer, pose: Pose, wide: float, max_iterations: int) -> Fit:
        """Robust point-to-plane ICP, from a robust scale of `wide` metres."""
        corner, origin = self._corner_near(pose)
        measure = functools.partial(self._measure, points, origin)
        fit = optimise(
            measure, pose - corner, wide, self.scales.tolerance, max_iterations, precision=0.03
        )
        return Fit(fit.pose + corner, fit.equations, fit.iterations)

    def _measure(self, points: Buffer, origin: list[int], pose: Pose, scale: float) -> Equations:
        planar, lever, voxel = self.scales.planar, self.scales.reach, self.scales.voxel
        rings = min(math.ceil(1.5 * scale / voxel), 4) if planar else int(scale > 0.6 * voxel)
        sums = self._device.reduce(
            "match_voxels",
            len(points),
            *(points, pose, origin, self._table.keys, self._table.patches),
            *(self._oldest, planar, rings, voxel, scale, 1 / lever),
        )
        return Equations(sums, planar, lever)

    def _corner_near(self, pose: Pose) -> tuple[Array, list[int]]:
        """A voxel near `pose`: what to subtract from a pose to measure from there, and its cell."""
        voxel, corner = self.scales.voxel, np.zeros((4, 4))
        x, y, z = cell = [math.floor(part / voxel) for part in pose[:3, 3].tolist()]
        corner[:3, 3] = x * voxel, y * voxel, z * voxel
        return corner, [whole & 0xFFFFF for whole in cell]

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
