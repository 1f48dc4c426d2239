"""Telling apart several Livoxes that their driver does not.

By default livox_ros_driver2 sends all units on one topic and in one frame, and their IMUs likewise.
Its `lidar_id` is the first byte of the address, which is 192 for all. So a unit is known by its
sweeps following one another, and its IMU by the continuity of its stamps and values.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence

from .time_base import MAX_LATENESS

_MAX_UNITS = 8  # The driver's own limit is higher, but no robot's network carries more.
_MAX_OVERLAP = 0.4  # Of a sweep. One unit's stamps jitter by less; of two, one overlaps by half.
_PERIOD_SAMPLES = 64  # An IMU's period is the mean over this many samples.
_CHANGE_RATE = 0.05  # This is the rate of the running mean of a value's squared change.
# The costs of giving a sample to an IMU are in nats.
_PERIOD_COST = 8.0  # for each period by which its stamp is not the next one
_MAX_TIMING_COST = 12.0  # Samples do get lost.
_OUT_OF_TURN_COST = 3.0  # The driver mostly serves the units in turn.


class LivoxLidars:
    """The units on one topic."""

    def __init__(self) -> None:
        self._sweep_ends: dict[tuple[int, int], float] = {}
        """By `lidar_id` and unit, with the one that was heard last at the end."""
        self.count = 0
        """Of the units that are sending."""

    def unit_of(self, lidar_id: int, start: float, seconds: float) -> int:
        """The number, among those with this `lidar_id`, of the unit that has made a sweep."""
        gaps = {
            unit: start - end
            for (each_id, unit), end in self._sweep_ends.items()
            if each_id == lidar_id
        }
        free = [
            unit for unit, gap in gaps.items() if not -MAX_LATENESS < gap < -_MAX_OVERLAP * seconds
        ]
        if not free and len(gaps) < _MAX_UNITS:
            unit = len(gaps)
        else:
            # Gaps are compared to a microsecond, so that synchronised units keep their turns.
            unit = min(free or gaps, key=lambda each: round(abs(gaps[each]), 6))
        self._sweep_ends.pop((lidar_id, unit), None)
        self._sweep_ends[lidar_id, unit] = start + seconds
        self._count_units(start)
        return unit

    def _count_units(self, start: float) -> None:
        """One late stamp looks like a further unit, so only those count that were lately heard."""
        ends = self._sweep_ends
        recent = [key for key, end in ends.items() if abs(end - start) < MAX_LATENESS]
        self.count = max(len(recent), len({lidar_id for lidar_id, _ in ends}))


@dataclasses.dataclass
class _Imu:
    stamp: float
    values: Sequence[float]
    squared_changes: list[float]
    """The running mean for each value, from one sample to the next."""

    def cost(self, stamp: float, values: Sequence[float], period: float) -> float:
        """Minus the log of the likelihood that this is its next sample, with Cauchy's tails."""
        timing = _PERIOD_COST * abs(stamp - self.stamp - period) / period
        changes = zip(values, self.values, self.squared_changes, strict=True)
        return min(timing, _MAX_TIMING_COST) + sum(
            math.log1p((new - old) * (new - old) / mean) for new, old, mean in changes
        )

    def take(self, stamp: float, values: Sequence[float]) -> None:
        changes = zip(values, self.values, self.squared_changes, strict=True)
        self.squared_changes = [
            mean + _CHANGE_RATE * (min((new - old) * (new - old), 10 * mean) + 1e-8 - mean)
            for new, old, mean in changes
        ]
        self.stamp = stamp
        self.values = values


class LivoxImus:
    """The IMUs on one topic, of which the first is followed."""

    def __init__(self) -> None:
        self._imus: list[_Imu] = []
        self._last: _Imu | None = None
        self._stamps: collections.deque[float] = collections.deque(maxlen=_PERIOD_SAMPLES)

    def is_of_first(self, stamp: float, values: Sequence[float], units: int) -> bool:
        """Whether a sample is the first IMU's, when there are so many `units`."""
        if units < 2:
            return True
        if not all(map(math.isfinite, values)):
            return False
        self._stamps.append(stamp)
        if len(self._imus) < units:
            self._imus.append(_Imu(stamp, values, squared_changes=[1e-4] * 6))
            return len(self._imus) == 1

        # Only stamps near this one count, since the units may be on different clocks.
        near = [each for each in self._stamps if abs(each - stamp) < MAX_LATENESS]
        period = max(units * (max(near) - min(near)) / len(self._stamps), 1e-3)
        best = min(
            self._imus,
            key=lambda imu: (
                imu.cost(stamp, values, period) + _OUT_OF_TURN_COST * (imu is self._last)
            ),
        )
        best.take(stamp, values)
        self._last = best
        return best is self._imus[0]
