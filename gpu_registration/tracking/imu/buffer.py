"""An IMU's latest samples, as it gave them, and what is plainly wrong with them."""

import collections
import enum
import itertools
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cloud.scan import ImuSample
from ...compute import algebra
from ...geometry import Array, Pose
from ...sensors.time_base import SAMPLE_MEMORY, SampleClock
from ..tuning import ImuTuning

GYRO = slice(0, 3)
ACCEL = slice(3, 6)
_MAX_WAITING = 1 << 20  # samples that are held while no scan comes
_SPARE_ENTRIES = 256  # that the storage gets beyond its need, so that it is seldom moved
_ENTRY_WIDTH = algebra.ImuEntry.nbytes // 8
_MAX_SNAPSHOT = 4096  # waiting samples that a snapshot looks at: four seconds at 1 kHz
_SNAPSHOT_MARGIN = 0.3  # seconds to either side of a span, which cover any delay of the IMU


class Fault(enum.Enum):
    """Each value completes the sentence "the IMU ..."."""

    STOPPED = "has stopped"
    LATE = "arrives too late: over a quarter of a second after the scans that need it"
    UNMATCHED = "cannot be matched with the scans: their stamps are irregular, or its own are off"
    SLOW = "gives too few samples a second: it takes 15 to follow a scan"
    BURSTS = "comes in bursts or with gaps"
    CLIPS = "clips: the motion is beyond its range"
    NOISE = "gives little but noise"
    WEIGHTLESS = "does not feel gravity: its driver has removed that, or its unit is unknown"
    DISAGREES = "disagrees with the lidar about the motion"


class Samples(NamedTuple):
    """Some of an IMU's samples. Times are on the scans' clock."""

    entries: Array
    """For compute/filter/imu_samples.h, on the IMU's own clock."""
    offset: float
    """Seconds from the scans' clock to that."""

    @property
    def oldest_time(self) -> float:
        return algebra.oldest_stamp(self.entries) - self.offset

    @property
    def newest_time(self) -> float:
        return algebra.newest_stamp(self.entries) - self.offset

    def integrals(self, times: Array) -> Array:
        """Of the six raw values, up to each of the times. It adds an axis to their shape."""
        integrals = np.empty((*times.shape, 6))
        algebra.integrals_at(self.entries, np.ravel(times + self.offset), integrals)
        return integrals

    def mean(self, start: float, end: float) -> Array:
        """Of the six raw values."""
        first, last = self.integrals(np.array([start, end]))
        return np.asarray((last - first) / (end - start))


class ImuBuffer:
    """Any thread may `add` and `snapshot`, while one does the rest. Times are the scans'."""

    def __init__(self) -> None:
        self._waiting: collections.deque[ImuSample] = collections.deque(maxlen=_MAX_WAITING)
        self.add = self._waiting.append
        self._taking_in = threading.Lock()
        self.mount: Pose | None = None
        """T_base_imu, as the latest sample gave it."""
        self.count = 0
        """Of all the samples that have been taken in."""
        self.last_heard = -math.inf
        """The end of the latest sweep before which a new sample had come."""
        self.clock = SampleClock()
        self._storage: Array = np.zeros((0, _ENTRY_WIDTH))
        self.entries: Array = self._storage
        """The samples that are kept, for compute/filter/imu_samples.h, on the IMU's own clock."""

    @property
    def is_heard(self) -> bool:
        return self.count > 0 or len(self._waiting) > 0

    def take_in(self, now: float) -> None:
        """Store the samples that have come. `now` is when the latest sweep ended."""
        if self._waiting:
            with self._taking_in:
                self._store_waiting(now)

    def snapshot(self, start: float, end: float) -> Samples:
        """The samples around a span, with those that have come and are yet to be taken in."""
        with self._taking_in:
            offset = self.clock.offset
            stored = self.entries
            waiting = list(itertools.islice(self._waiting, _MAX_SNAPSHOT))
        first = algebra.count_before(stored, start + offset - _SNAPSHOT_MARGIN)
        stored = stored[max(first - 1, 0) :]

        stamps = []
        values = []
        newest = algebra.newest_stamp(stored)
        for sample in waiting:
            if newest < sample.stamp < end + offset + _SNAPSHOT_MARGIN:
                newest = sample.stamp
                stamps.append(sample.stamp)
                values.append(sample.values)
        entries = np.zeros((len(stored) + len(stamps), _ENTRY_WIDTH))
        entries[: len(stored)] = stored
        algebra.append_samples(
            entries, len(stored), stamps=np.array(stamps), values=np.ravel(values)
        )
        return Samples(entries, offset)

    @property
    def stored(self) -> Samples:
        """All that have been taken in and are still kept."""
        return Samples(self.entries, self.clock.offset)

    def _store_waiting(self, now: float) -> None:
        samples = [self._waiting.popleft() for _ in range(len(self._waiting))]
        stamps, values, mounts = zip(*samples, strict=True)
        self.mount = mounts[-1]
        self.count += len(samples)
        kept, is_new_clock = self.clock.admit(stamps)
        if is_new_clock:
            self.entries = self._storage[:0]
        if len(kept) < len(samples):
            stamps = tuple(stamps[index] for index in kept)
            values = tuple(values[index] for index in kept)
        if kept:
            self._append(stamps, values, now)
            self.clock.align(now, algebra.oldest_stamp(self.entries))
            self.last_heard = now

    @property
    def newest_time(self) -> float:
        return algebra.newest_stamp(self.entries) - self.clock.offset

    def covers(self, time: float) -> bool:
        """Whether the samples reach back so far."""
        return (
            len(self.entries) > 2 and algebra.oldest_stamp(self.entries) < time + self.clock.offset
        )

    def inspect(self, start: float, end: float, to_si: Array, tuning: ImuTuning) -> Fault | Array:
        """What spoils a span, else its samples' noise density. The last ones stand in for any that
        are yet to come."""
        offset = self.clock.offset
        found = algebra.inspect_samples(self.entries, start + offset, end=end + offset, to_si=to_si)
        if found.samples < 3:
            return Fault.UNMATCHED
        if found.longest_gap > tuning.max_gap:
            is_steady = found.longest_gap < tuning.steady_gap_ratio * found.period
            return Fault.SLOW if is_steady else Fault.BURSTS
        if found.gyro_sigma > tuning.max_gyro_sigma:
            return Fault.NOISE
        axes = zip(
            found.samples_at_peak.tolist(), found.peak.tolist(), tuning.min_range, strict=True
        )
        for count, peak, min_range in axes:
            if count >= tuning.clipped_samples and peak > min_range:
                return Fault.CLIPS
        return found.noise_density

    def _append(
        self, stamps: Sequence[float], values: Sequence[Sequence[float]], now: float
    ) -> None:
        if len(self.entries) + len(stamps) > len(self._storage):
            self._make_room(len(stamps), oldest=now + self.clock.offset - SAMPLE_MEMORY)
        count = len(self.entries)
        algebra.append_samples(
            self._storage,
            count,
            stamps=np.fromiter(stamps, float),
            values=np.fromiter(itertools.chain.from_iterable(values), float),
        )
        self.entries = self._storage[: count + len(stamps)]

    def _make_room(self, incoming: int, oldest: float) -> None:
        """Move to new storage, without what is older than `oldest`. The last entry always stays."""
        expired = min(algebra.count_before(self.entries, oldest), max(len(self.entries) - 1, 0))
        kept = self.entries[expired:]
        self._storage = np.zeros((2 * len(kept) + incoming + _SPARE_ENTRIES, _ENTRY_WIDTH))
        self.entries = self._storage[: len(kept)]
        self.entries[:] = kept
