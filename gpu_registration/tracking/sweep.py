"""A scan made ready for matching: on the device, thinned, and in the base frame."""

import math
from typing import NamedTuple

import numpy as np

from ..cloud.downsampling import take
from ..cloud.motion import deskew, move
from ..cloud.scales import Scales
from ..cloud.scan import Scan
from ..compute.device import Buffer, Device, Downsampling
from ..geometry import Array, Pose
from ..settings import Settings
from .lidar import Lidar

_LONGEST_SWEEP = 2.0  # seconds; times that span more are not one sweep's
_MOST_SCREW = 1.5  # radians in half a sweep, as in kernels/algebra.h
# Thinning would drop most of a denser scan anyway. An odd stride passes over no ring.
_ENOUGH = 30_000
_PLENTY = 9000  # points; a scan with fewer cannot spare as many, and is matched with finer ones
_ORIGIN = np.zeros(3)
_FLATTENING = {True: np.array([[1], [1], [0], [1]]), False: 1}


class TimedPoints(NamedTuple):
    points: Buffer
    times: Buffer | None

    def taken(self, device: Device, kept: Buffer) -> "TimedPoints":
        times = None
        if self.times is not None:
            times = device.empty(len(kept))
            device.map("take_values", len(kept), self.times, kept, times)
        return TimedPoints(take(device, self.points, kept), times)


class Sweep(NamedTuple):
    """The state describes the middle of a sweep, where an error in the twist cancels out."""

    device: Device
    dense: TimedPoints
    """For the maps."""
    sparse: TimedPoints
    """For matching."""
    eye: Array
    """Where the sensor is in the base frame."""
    middle: float
    """Seconds after the stamp."""
    half: float
    """Half the sweep's duration; 0 without point times."""
    order: int
    """1 if the points were taken at their times, -1 if in the reverse order, 0 to ignore them."""
    noise: float
    """How far a point is expected to lie from its surface."""
    is_bent: bool = False

    @classmethod
    def of(
        cls,
        device: Device,
        scan: Scan,
        scales: Scales,
        settings: Settings,
        order: int,
        lidar: Lidar,
    ) -> "Sweep":
        middle = half = 0.0
        if settings.deskew and scan.point_times is not None and len(scan.points):
            first, last = float(scan.point_times.min()), float(scan.point_times.max())
            if 0 < last - first < _LONGEST_SWEEP and abs(first) < _LONGEST_SWEEP:
                middle, half = (first + last) / 2, (last - first) / 2
        points, times = scan.on(device, max(scan.size // _ENOUGH - 1, 0) | 1, bool(half))
        share = min(max((lidar.points or scan.size) / _PLENTY, 0.1), 1) ** 0.8
        voxels = scales.spacing, 0.0 if scales.planar else scales.voxel * share
        how = Downsampling(
            *voxels, max(settings.min_range, 1e-9), min(settings.max_range, lidar.horizon)
        )
        eye, joint = _ORIGIN, scan.mount_twist if half else None
        if scan.mount is not None:
            into_base = scan.mount * _FLATTENING[scales.planar]  # a laser is flat only once mounted
            how, eye = how if joint is not None else how._replace(pose=into_base), into_base[:3, 3]
        points, times, (some, both) = device.downsampled(points, times, how)
        if joint is not None and scan.mount is not None:
            points = move(device, deskew(device, points[:both], times, 0.0, joint), into_base)
        dense = sparse = TimedPoints(points[:some], times[:some] if half else None)
        if not scales.planar:
            sparse = TimedPoints(points[some:both], times[some:both] if half else None)
        noise = lidar.noise or scales.tolerance / 3
        return cls(device, dense, sparse, eye, middle, half, order, noise)

    def straightened(self, timed: TimedPoints, twist: Array) -> Buffer:
        """As seen from the middle of the sweep."""
        if timed.times is None or not self.order:
            return timed.points
        spin = math.hypot(*twist[3:].tolist()) * self.half
        believed = twist * (self.order * _MOST_SCREW / max(spin, _MOST_SCREW))
        return deskew(self.device, timed.points, timed.times, self.middle, believed)

    def bent(self, path: Array, twist: Array) -> "Sweep":
        """Such that deskewing with `twist` puts each point where the poses of `path` do."""
        device, knots = self.device, self.device.upload(path[:, :3])

        def bend(timed: TimedPoints) -> TimedPoints:
            points, motion = device.empty((len(timed.points), 3)), twist.reshape(2, 3).tolist()
            arguments = self.middle, self.half, knots, *motion, points
            device.map("bend_points", len(points), *timed, *arguments)
            return TimedPoints(points, timed.times)

        dense = bend(self.dense)
        sparse = dense if self.sparse is self.dense else bend(self.sparse)
        return self._replace(dense=dense, sparse=sparse, is_bent=True)

    def smear(self, twist: Array, reach: float) -> float:
        """How far `twist` moves a point at `reach` in half the sweep."""
        u, v, w, x, y, z = twist.tolist()
        return (math.hypot(u, v, w) + math.hypot(x, y, z) * reach) * self.half


class Keyframe(NamedTuple):
    """On the host, so that a local map can be drawn anew at another scale or on another device."""

    points: Array
    eye: Array
    pose: Pose
