"""Planes in hashed voxels, kept up from running sums (kernels/voxel_map.h)."""

import math
from typing import NamedTuple

import numpy as np

from ...cloud.scales import Scales
from ...compute import algebra
from ...compute.algebra import Problem, Solution
from ...compute.device import Buffer, Device, table_size
from ...geometry import Array, Pose
from ..scan.sweep import Sweep
from ..tuning import LocalMapTuning

_MIN_DEFERRED_POINTS = 1000  # fewer are not worth handing to another thread
# A search for an empty voxel takes about 1 / (1 - load)^2 probes, and a laser makes many.
# So a table that fits the cache anyway is kept nearly empty.
_MAX_LOAD = 0.45
_SMALL_TABLE = 1 << 15  # slots
_SMALL_TABLE_LOAD = 0.15
_UNLIMITED = 1e9  # voxels
_MOMENTS_WIDTH = 11  # numbers in a `Moments`
_PATCH_WIDTH = 10  # numbers in a `Patch`


class _Table(NamedTuple):
    keys: Buffer
    last_seen: Buffer
    """The number of the last keyframe that touched each voxel."""
    moments: Buffer
    patches: Buffer


class VoxelMap:
    """A voxel is forgotten once many keyframes have not touched it, so the size is bounded."""

    def __init__(self, device: Device, scales: Scales, tuning: LocalMapTuning) -> None:
        self._device = device
        self._tuning = tuning
        self._planar = scales.planar
        self._voxel = scales.voxel
        self._keyframe_count = 0
        self._oldest = 1
        """The number of the oldest keyframe whose voxels are remembered."""
        self._used_slots = 0
        self._counters = device.zeros(2, np.int32)
        self._table = self._new_table(1 << 12)
        self._no_times = device.empty(0)
        self._origin_cell = [0, 0, 0]
        self.origin: Pose = np.eye(4)
        """The corner of a voxel near the latest keyframe. Kernels measure positions from it."""

    def __len__(self) -> int:
        """How many voxels are remembered."""
        last_seen = self._table.last_seen
        self._device.wait()
        return int(self._device.reduce("count_voxels", len(last_seen), last_seen, self._oldest)[0])

    def insert(
        self, points: Buffer, sensor_origin: Array, pose: Pose, range_limit: float = math.inf
    ) -> None:
        device = self._device
        count = len(points)
        self._keyframe_count += 1
        self._oldest = max(self._oldest, self._keyframe_count - self._tuning.surface_keyframes + 1)
        device.wait()
        self._used_slots += int(device.download(self._counters)[0])
        size = len(self._table.keys)
        if self._used_slots + count > size * (
            _MAX_LOAD if size > _SMALL_TABLE else _SMALL_TABLE_LOAD
        ):
            self._make_room(count)

        frame = algebra.voxel_frame(pose, sensor_origin, self._voxel)
        self.origin = frame.origin
        self._origin_cell = frame.cell.astype(int).tolist()
        to_voxels = frame.to_voxels
        viewpoint = frame.viewpoint.tolist()
        trusted_range = min(range_limit / self._voxel - self._tuning.range_limit_margin, _UNLIMITED)

        keys, last_seen, moments, patches = self._table
        slots = device.empty(count, np.int32)
        touched = device.empty(count, np.int32)
        self._counters = device.zeros(2, np.int32)
        # The planes are not needed until the next scan has been downsampled.
        launch = device.map_later if count > _MIN_DEFERRED_POINTS else device.map
        launch(
            "claim_voxels",
            count,
            points,
            to_voxels,
            viewpoint,
            self._origin_cell,
            keys,
            last_seen,
            moments,
            patches,
            self._keyframe_count,
            self._oldest,
            slots,
            touched,
            self._counters,
        )
        launch("add_to_voxels", count, points, to_voxels, slots, moments)
        launch(
            "fit_voxels",
            count,
            self._counters,
            touched,
            keys,
            last_seen,
            moments,
            viewpoint,
            self._origin_cell,
            self._oldest,
            self._planar,
            trusted_range,
            patches,
        )

    def solve(
        self, sweep: Sweep, problems: list[Problem], visibility: tuple[object, ...]
    ) -> list[Solution]:
        """Robust point-to-plane ICP. `visibility` is what the last pass looks the points up in."""
        points, times = sweep.keypoints
        self._device.wait()
        return self._device.solve(
            "match_voxels",
            len(points),
            problems,
            points,
            times if sweep.order else self._no_times,
            sweep.middle,
            sweep.order / sweep.half if sweep.order else 0.0,
            sweep.sensor_origin.tolist(),
            self._origin_cell,
            self._table.keys,
            self._table.patches,
            self._oldest,
            self._planar,
            self._voxel,
            *visibility,
        )

    def _make_room(self, incoming: int) -> None:
        """Move the remembered voxels to a table with room for half as many again."""
        while (kept := len(self)) > self._tuning.max_voxels:
            self._oldest = (self._oldest + self._keyframe_count + 1) // 2
        needed = kept + incoming
        old = self._table
        self._table = self._new_table(table_size(max(3 * needed, min(10 * needed, _SMALL_TABLE))))
        counter = self._device.zeros(1, np.int32)
        self._device.map("copy_voxels", len(old.keys), *old, self._oldest, *self._table, counter)
        self._used_slots = kept

    def _new_table(self, size: int) -> _Table:
        device = self._device
        return _Table(
            keys=device.zeros(size, np.int64),
            last_seen=device.zeros(size, np.int32),
            moments=device.empty((size, _MOMENTS_WIDTH), np.int32),
            patches=device.empty((size, _PATCH_WIDTH)),
        )
