"""An IMU's latest samples, as it gave them, and what is plainly wrong with them."""

import collections
import enum

import numpy as np

from ..cloud.scan import ImuSample
from ..geometry import Array, Pose
from ..sensors.time_base import SAMPLE_MEMORY, SampleClock

GYRO, ACCEL = slice(0, 3), slice(3, 6)
_MOST_WAITING = 1 << 20  # samples, while no scan comes
_LONGEST_HOLE = 0.07  # seconds without a sample that can be bridged
_SILENCE = 0.5  # seconds
_FLAT_TOP = 4  # samples in a row at one extreme value, which a sensor in range does not give


class Fault(enum.Enum):
    STOPPED = "has stopped"
    BURSTS = "comes in bursts or with gaps"
    CLIPS = "clips: the motion is beyond its range"
    NOISE = "gives little but noise"
    WEIGHTLESS = "does not feel gravity: its driver has removed that, or its unit is unknown"
    DISAGREES = "disagrees with the lidar about the motion"


class ImuLog:
    """One thread may `add` while another does the rest."""

    def __init__(self) -> None:
        self._waiting: collections.deque[ImuSample] = collections.deque(maxlen=_MOST_WAITING)
        self.add = self._waiting.append
        self.mount: Pose | None = None
        self.count = 0
        self.clock = SampleClock()
        self._rows = self._room = np.zeros((0, 13))  # the stamp, six values, and their integrals

    @property
    def is_heard(self) -> bool:
        return bool(self.count or self._waiting)

    def settle(self, now: float) -> None:
        """Take in what has come. `now` is when the latest sweep ended."""
        if not self._waiting:
            return
        new = [self._waiting.popleft() for _ in range(len(self._waiting))]
        self.mount, self.count = new[-1].mount, self.count + len(new)
        kept, is_new_clock = self.clock.admit([sample.stamp for sample in new])
        if is_new_clock:
            self._rows = self._room[:0]
        if kept:
            rows = np.array([(new[index].stamp, *new[index].values) for index in kept])
            self._append(rows, now + self.clock.offset - SAMPLE_MEMORY)
        self.clock.align(now, self._rows[0, 0])

    def integrals(self, times: Array) -> Array:
        """Of the six values up to each time. Past the last sample, their slope is taken to hold."""
        rows, times = self._rows, times + self.clock.offset
        index = np.searchsorted(rows[1:-1, 0], times)
        before, after = rows[index], rows[index + 1]
        since = (times - before[..., 0])[..., None]
        share = since / np.maximum(2 * (after[..., :1] - before[..., :1]), 4e-3)
        values = before[..., 1:7]
        return np.asarray(before[..., 7:] + since * (values + share * (after[..., 1:7] - values)))

    def covers(self, start: float) -> bool:
        return len(self._rows) > 2 and self._rows[0, 0] < start + self.clock.offset

    def inspect(self, start: float, end: float, units: Array) -> tuple[Fault | None, Array]:
        """What spoils a span, and the variance of one sample over its period, in SI `units`."""
        stamps, start, end = self._rows[:, 0], start + self.clock.offset, end + self.clock.offset
        first, last = stamps.searchsorted((start, end)).tolist()
        rows, unknown = self._rows[max(min(first - 1, last - 4), 0) : last + 1], np.zeros(6)
        if end - stamps[-1] > _LONGEST_HOLE or len(rows) < 3:
            return Fault.STOPPED if end - stamps[-1] > _SILENCE else None, unknown + np.inf
        steps = rows[1:, :7] - rows[:-1, :7]
        if steps[:, 0].max() > _LONGEST_HOLE:
            return Fault.BURSTS, unknown + np.inf
        bends = steps[1:, 1:] - steps[:-1, 1:]
        variances = np.einsum("ij,ij->j", bends, bends) * (units * units / (6 * len(bends)))
        if variances[GYRO].max() > 0.5**2:  # rad/s, of which no body's own motion is so rough
            return Fault.NOISE, unknown + np.inf
        if not bends.all() and self._clips(rows[:, 1:7] * units):
            return Fault.CLIPS, unknown + np.inf
        return None, variances * ((rows[-1, 0] - rows[0, 0]) / len(steps))

    def _clips(self, values: Array) -> bool:
        """No IMU's range is under 100 degrees a second or 2 g; a steady reading is no top."""
        sizes = np.abs(values)
        tops = sizes.max(axis=0)
        at_top = (sizes == tops).sum(axis=0)
        return bool(((at_top >= _FLAT_TOP) & (tops > np.repeat([1.7, 19.0], 3))).any())

    def _append(self, new: Array, since: float) -> None:
        rows = self._rows
        if len(rows) + len(new) > len(self._room):
            rows = rows[max(min(int(rows[:, 0].searchsorted(since)), len(rows) - 1), 0) :]
            self._room = np.concatenate([rows, np.zeros((len(rows) + len(new) + 256, 13))])
        first, self._rows = len(rows), self._room[: len(rows) + len(new)]
        self._rows[first:, :7] = new
        tail = self._rows[max(first - 1, 0) :]
        areas = (tail[1:, 1:7] + tail[:-1, 1:7]) * ((tail[1:, :1] - tail[:-1, :1]) / 2)
        tail[1:, 7:] = tail[0, 7:] + areas.cumsum(axis=0)
