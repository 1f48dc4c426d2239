"""A scan made ready for matching: on the device, thinned, and along the base frame's axes."""

import dataclasses
import functools
import math

import numpy as np

from ..cloud.motion import deskew, move
from ..cloud.scan import Scan, as_xyz
from ..cloud.thinning import first_in_each_voxel, take
from ..compute.device import Buffer, Device
from ..geometry import Array
from ..settings import Settings
from .scales import Scales

_LONGEST_SWEEP = 2.0  # seconds; times that span more are not one sweep's
# Thinning would drop most of a denser scan anyway. An odd stride passes over no ring.
_ENOUGH = 30_000


@dataclasses.dataclass(frozen=True, eq=False)
class TimedPoints:
    device: Device
    points: Buffer
    times: Buffer | None

    def __len__(self) -> int:
        return len(self.points)

    def thinned(self, voxel: float, *limits: float) -> "TimedPoints":
        return self._taken(first_in_each_voxel(self.device, self.points, voxel, *limits))

    def halves(self) -> "list[TimedPoints]":
        """The earlier points, and the later."""
        order = np.argsort(self.device.download(self.times), kind="stable")
        return [
            self._taken(self.device.upload(part, np.int32)) for part in np.array_split(order, 2)
        ]

    def _taken(self, kept: Buffer) -> "TimedPoints":
        device, times = self.device, None
        if self.times is not None:
            times = device.empty(len(kept))
            device.map("take_values", len(kept), self.times, kept, times)
        return TimedPoints(device, take(device, self.points, kept), times)


class Sweep:
    """Matching describes the middle of the sweep, where an error in the twist cancels out."""

    def __init__(
        self, device: Device, scan: Scan, scales: Scales, settings: Settings, twist: Array
    ) -> None:
        self.twist = twist
        """The sensor's motion during the sweep, as far as it is known."""
        self.middle, self.duration, self.is_isolated = 0.0, 0.0, False
        times, every = None, max(len(scan.points) // _ENOUGH - 1, 0) | 1
        if settings.deskew and scan.point_times is not None and len(scan.points):
            first, last = float(scan.point_times.min()), float(scan.point_times.max())
            if 0 < last - first < _LONGEST_SWEEP and abs(first) < _LONGEST_SWEEP:
                self.middle, self.duration = (first + last) / 2, last - first
                times = device.upload(scan.point_times[::every])
        raw = TimedPoints(device, device.upload(as_xyz(scan.points[::every])), times)
        self.dense = raw.thinned(scales.spacing, settings.min_range, settings.max_range)
        """For the maps."""
        if scan.mount is not None:
            levelled = move(device, self.dense.points, levelling(scan.mount, scales.planar))
            self.dense = dataclasses.replace(self.dense, points=levelled)
        self._scales = scales

    def follows_after(self, step: float) -> None:
        """Across a long gap, the mean spin says little of the spin during the sweep."""
        if not self._scales.planar and step > 1.8 * self.duration > 0:
            self.twist, self.is_isolated = self.twist * (1, 1, 1, 0, 0, 0), True

    def twist_given(self, mean: Array) -> Array:
        """From the mean twist since the scan before. An isolated sweep keeps its own spin."""
        return np.concatenate([mean[:3], self.twist[3:]]) if self.is_isolated else mean

    @functools.cached_property
    def sparse(self) -> TimedPoints:
        """For matching."""
        if self._scales.planar:
            return self.dense
        return self.dense.thinned(self._scales.voxel)

    def straightened(self, timed: TimedPoints) -> Buffer:
        """As seen from the middle of the sweep. A spin of radians within one is not believed."""
        if timed.times is None or math.hypot(*self.twist[3:].tolist()) * self.duration > 3:
            return timed.points
        return deskew(timed.device, timed.points, timed.times, self.middle, self.twist)


def levelling(mount: Array, planar: bool) -> Array:
    """Turns sensor points to the base's axes, and only then flattens a laser's."""
    turn = np.eye(4)
    turn[: 2 if planar else 3, :3] = mount[: 2 if planar else 3, :3]
    return turn
