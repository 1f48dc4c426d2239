"""The time base: every judgement of a sensor's stamps, and the limits that they share.

`classify` compares a stamp with the one before it in its stream. Its users differ only in how
long a gap they can bridge, and in what they do about each verdict:

    user            bridges        a late stamp          a jump
    TimeBase        MAX_STEP       counts as one period  back: one period; ahead: MAX_STEP
    SampleClock     SAMPLE_MEMORY  is dropped            voids the older samples
    LiveStream      MAX_LIVE_GAP   is dropped            waits for the next stamp to confirm it
    RewindDetector  any gap        means nothing         back: may be a replay that begins again
"""

import collections
import enum
import math
import statistics
import zlib
from collections.abc import Sequence

from ..cloud.scan import Scan

MAX_LATENESS = 1.0
"""Seconds. Transport and buffering reorder stamps by less, so more means another clock."""
MAX_LIVE_GAP = 30.0
"""Seconds. A live scan that is further ahead may be wild, and would make all later ones late."""
SAMPLE_MEMORY = 40.0
"""Seconds of IMU samples that are kept. After a longer gap, none of the older ones is of use."""
MAX_STEP = 60.0
"""Seconds. The robot may be anywhere after this long, so a longer gap counts as this one."""
WILD_STEP = 86_400.0
"""Seconds. A step of a day or more is no pause: the clock was set, or the stamp is garbage."""

DEFAULT_PERIOD = 0.1
"""Seconds between scans until the stamps have shown it. Most lidars turn at 10 Hz."""
MIN_PERIOD = 0.004
"""Seconds. No lidar scans faster, so a shorter step was stamped on arrival."""
MIN_STEP_RATIO = 0.2
"""Of the lidar's period. Jitter at the source is smaller, so a shorter step was stamped on
arrival."""
STEP_WINDOW = 200
"""Steps that a lidar's period is estimated from: enough to average out bursts of arrivals."""
MAX_BUNCHED_STEPS = 3
"""Steps in one window that may be too short by accident. More show stamping on arrival."""
MIN_STALL_RATIO = 4.0
"""Of the longest recent step. A busy computer holds no scan back for longer, so that is a gap."""
MAX_STEP_ERROR = 0.2
"""Of a step. With a larger error in the stamps, they select the wrong IMU samples for it."""
CLOCK_CONFIRMATION = 2.0
"""Seconds for which an IMU's stamps must keep their distance from the scans', to be another clock.
A wild stamp is gone by then, and a backlog has shrunk."""
STAMP_RESOLUTION = 1e-3
"""Seconds. Some logs round their stamps to this."""

_MEDIAN_INTERVAL = 16  # Scans between two estimates of a steady period, which each cost a sort.
_WHOLE_TOLERANCE = 0.2  # periods of jitter, within which a step is a whole number of them
_LIVE_WINDOW = 15  # Steps whose median is a live stream's period. Few, to follow a change of rate.
_MAX_LIDARS = 64  # This bounds the memory that a stream of ever new frame names can take.
_REMEMBERED_SCANS = 200  # A replay is recognised by any of this many scans from its start.
_HASHED_POINTS = 256  # This many points tell one scan from another.


class Verdict(enum.Enum):
    """How a stamp follows the one before it.

    After a jump, only the next stamp can tell one wild stamp from a new clock.
    """

    NEXT = enum.auto()
    LATE = enum.auto()
    JUMP_BACK = enum.auto()
    JUMP_AHEAD = enum.auto()


# Looking a member up on its enum would double the cost of `classify`, which runs on every sample.
_NEXT = Verdict.NEXT
_LATE = Verdict.LATE
_JUMP_BACK = Verdict.JUMP_BACK
_JUMP_AHEAD = Verdict.JUMP_AHEAD
JUMPS = (_JUMP_BACK, _JUMP_AHEAD)


def classify(step: float, max_gap: float = math.inf, min_step: float = 0.0) -> Verdict:
    """Judge a stamp by its `step`, the seconds since the one before it.

    A stamp is late if it repeats the last, precedes it by up to `MAX_LATENESS`, follows it by
    less than `min_step`, or is no number.
    """
    if step > max_gap:
        return _JUMP_AHEAD
    if step > 0.0 and step >= min_step:
        return _NEXT
    return _JUMP_BACK if step < -MAX_LATENESS else _LATE


def share_a_clock(stamp: float, other: float) -> bool:
    """Whether the latest stamps of two sensors are near enough to come from one clock."""
    return abs(stamp - other) < MAX_LATENESS


def stamps_hold(by_stamps: float, believed: float) -> bool:
    """Whether a step's length by its stamps agrees with what `TimeBase.advance` believed."""
    return abs(by_stamps - believed) < MAX_STEP_ERROR * abs(believed) + STAMP_RESOLUTION


class _LidarClock:
    """Turns one lidar's stamps into time steps.

    Regular stamps are believed, gaps included. Stamps that often bunch up or step back were made
    on arrival, by a busy computer, and then the mean period is the better estimate of a step.
    """

    def __init__(self) -> None:
        self.last_stamp = math.nan
        self.elapsed = 0.0
        """The time base's own time at this lidar's last scan."""
        self._stamp_before_last = math.nan
        self._count = 0
        self.period = DEFAULT_PERIOD
        self._steps: collections.deque[float] = collections.deque(maxlen=STEP_WINDOW)
        self._bunched_scans: collections.deque[int] = collections.deque(
            maxlen=MAX_BUNCHED_STEPS + 1
        )
        self._on_arrival_until = 0
        """Stamps count as made on arrival while `_count` is below this."""

    def advance(self, stamp: float) -> float:
        step = stamp - self.last_stamp
        two_steps = stamp - self._stamp_before_last
        self._stamp_before_last = self.last_stamp
        self.last_stamp = stamp
        self._count += 1

        if not -WILD_STEP < step < WILD_STEP:
            return self.period  # This stamp is wild, or it is the first.
        last_was_wild = two_steps > 0.0 and (two_steps < step / 2 or step < -MAX_STEP)
        if last_was_wild and self._count >= self._on_arrival_until:
            return self.period

        min_step = MIN_STEP_RATIO * self.period if self._steps else 0.0
        verdict = classify(step, MAX_STEP, min_step if min_step > MIN_PERIOD else MIN_PERIOD)
        is_bunched = verdict is _LATE or verdict is _JUMP_BACK
        if is_bunched:
            self._count_bunched()
        if self._count < self._on_arrival_until:
            return self._step_if_stamped_on_arrival(step)

        if -MAX_STEP < step < MAX_STEP:
            self._steps.append(step)
        if (self._count < _MEDIAN_INTERVAL or self._count % _MEDIAN_INTERVAL == 0) and self._steps:
            self._update_period(statistics.median(self._steps))
        if is_bunched:
            return self.period
        return step if verdict is _NEXT else MAX_STEP

    def _step_if_stamped_on_arrival(self, step: float) -> float:
        """The mean period, unless the step is too long for a scan that was merely held back."""
        is_gap = step > MIN_STALL_RATIO * max(*self._steps, MAX_LATENESS, self.period)
        if abs(step) < MAX_STEP and not is_gap:
            self._steps.append(step)
        if self._steps:
            self._update_period(sum(self._steps) / len(self._steps))
        return min(step, MAX_STEP) if is_gap else self.period

    def _count_bunched(self) -> None:
        self._bunched_scans.append(self._count)
        if len(self._bunched_scans) > MAX_BUNCHED_STEPS:
            self._on_arrival_until = self._bunched_scans[0] + STEP_WINDOW

    def _update_period(self, estimate: float) -> None:
        if estimate > MIN_PERIOD:
            self.period = estimate


class TimeBase:
    """One time for the scans of several lidars, whose stamps need not share a clock."""

    def __init__(self) -> None:
        self._clocks: dict[str, _LidarClock] = {}
        """By lidar, with the one that was heard last at the end."""
        self._last_lidar: str | None = None
        self._elapsed = 0.0

    def advance(self, lidar: str, stamp: float) -> float:
        """Seconds since the last scan of any lidar; negative if another's has overtaken this."""
        if lidar == self._last_lidar:
            clock = self._clocks[lidar]
            step = clock.advance(stamp)
        else:
            other_stamp = self._last_stamp()
            clock = self._switch_to(lidar)
            step = clock.advance(stamp)
            if share_a_clock(stamp, other_stamp):
                step = stamp - other_stamp
            elif not math.isnan(other_stamp):
                # On separate clocks, this lidar's own step counts from its own last scan.
                step = max(clock.elapsed + step - self._elapsed, 0.0)
        self._elapsed += step
        clock.elapsed = self._elapsed
        return step

    @property
    def period(self) -> float:
        """Seconds between two scans of the lidar that was heard last."""
        if self._last_lidar is None:
            return DEFAULT_PERIOD
        return self._clocks[self._last_lidar].period

    def _last_stamp(self) -> float:
        return math.nan if self._last_lidar is None else self._clocks[self._last_lidar].last_stamp

    def _switch_to(self, lidar: str) -> _LidarClock:
        clock = self._clocks.pop(lidar, None)
        if clock is None:
            clock = _LidarClock()
            clock.elapsed = self._elapsed
        self._clocks[lidar] = clock
        self._last_lidar = lidar
        if len(self._clocks) > _MAX_LIDARS:
            del self._clocks[next(iter(self._clocks))]
        return clock


class SampleClock:
    """Puts an IMU's samples in order of stamp, and relates their clock to that of the scans."""

    def __init__(self) -> None:
        self.offset = 0.0
        """Seconds from the scans' clock to the IMU's. It is zero while they share a clock."""
        self._last_stamp = -math.inf
        self._is_aligned = False
        self._misfit: tuple[float, float] | None = None
        """The scans' time from which on `offset` has not fitted, and the offset that then did."""

    def admit(self, stamps: Sequence[float]) -> tuple[list[int], bool]:
        """The indices of the new samples to keep, and whether those begin a new clock.

        A new clock voids all older samples. The very first sample begins one.
        """
        kept: list[int] = []
        is_new_clock = False
        last_stamp = self._last_stamp
        for index, stamp in enumerate(stamps):
            verdict = classify(stamp - last_stamp, SAMPLE_MEMORY)
            if verdict is _LATE:
                continue
            if verdict is not _NEXT:
                kept.clear()
                is_new_clock = True
            kept.append(index)
            last_stamp = stamp
        self._last_stamp = last_stamp
        self._is_aligned &= not is_new_clock
        return kept, is_new_clock

    def align(self, scan_time: float, oldest_stamp: float) -> None:
        """Update `offset`: at once for a new clock, and otherwise only on lasting evidence.

        On separate clocks, the newest sample is taken to be as old as the scan. Call this only
        after a sample has been admitted.
        """
        newest_stamp = self._last_stamp
        offset = 0.0 if share_a_clock(newest_stamp, scan_time) else newest_stamp - scan_time
        if self.offset:
            fits = offset != 0 and share_a_clock(newest_stamp, scan_time + self.offset)
        else:  # A caller may hand samples over long before their scans.
            fits = oldest_stamp - MAX_LATENESS < scan_time < newest_stamp + MAX_LATENESS

        if fits:
            self._misfit = None
        elif not self._is_aligned:
            self.offset = offset
        elif self._misfit is None or abs(offset - self._misfit[1]) > MAX_LATENESS / 2:
            self._misfit = scan_time, offset
        elif abs(scan_time - self._misfit[0]) > CLOCK_CONFIRMATION:
            self.offset = offset
            self._misfit = None
        self._is_aligned = True


class LiveStream:
    """Judges one lidar's stamps as they arrive at the node, and counts the scans that are lost."""

    def __init__(self) -> None:
        self._recent_stamps: collections.deque[float] = collections.deque(maxlen=2)
        self._steps: collections.deque[float] = collections.deque(maxlen=_LIVE_WINDOW)
        self._period = math.inf

    def judge(self, stamp: float) -> Verdict:
        """The verdict against the last stamp, or against the one before if the last was wild."""
        verdicts = [classify(stamp - each, MAX_LIVE_GAP) for each in reversed(self._recent_stamps)]
        for verdict in verdicts:
            if verdict not in JUMPS:
                return verdict
        return verdicts[0] if verdicts else _NEXT

    def accept(self, stamp: float) -> int:
        """Make this the last stamp. Returns how many scans would have filled the gap before it."""
        if self.judge(stamp) is _JUMP_BACK:
            self._recent_stamps.clear()
        missing = 0
        step = stamp - self._recent_stamps[-1] if self._recent_stamps else math.inf
        if classify(step, MAX_LIVE_GAP) is _NEXT:
            if len(self._steps) >= 3:  # A median of fewer steps cannot reject a gap among them.
                missing = max(round(step / self._updated_period()) - 1, 0)
            self._steps.append(step)
        self._recent_stamps.append(stamp)
        return missing

    def _updated_period(self) -> float:
        """The median step, unless that has grown only because most scans are being lost.

        Then the steps are whole multiples of the period so far, and not all the same one.
        """
        median = statistics.median(self._steps)
        multiples = [step / self._period for step in self._steps]
        is_whole = all(abs(each - round(each)) < _WHOLE_TOLERANCE for each in multiples)
        is_steady = len(self._steps) == _LIVE_WINDOW and max(multiples) - min(multiples) < 0.5
        if median < self._period or is_steady or not is_whole:
            self._period = median
        return self._period


class RewindDetector:
    """Tells a replay that begins again from a driver whose stamps merely jump back.

    A simulated clock that jumps back is proof, and so is an early scan that comes a second time.
    """

    def __init__(self) -> None:
        self._first_scans: set[tuple[str, float, int]] = set()
        self._simulated_time = -math.inf
        self._newest_stamp = -math.inf

    def is_rewound(self, scan: Scan, simulated_time: float) -> bool:
        """Call this for every scan. Without a simulated clock, pass any constant time."""
        clock_jumped_back = classify(simulated_time - self._simulated_time) is _JUMP_BACK
        stamp_jumped_back = classify(scan.stamp - self._newest_stamp) is _JUMP_BACK
        self._simulated_time = simulated_time
        self._newest_stamp = max(self._newest_stamp, scan.stamp)

        is_repeat = stamp_jumped_back and _fingerprint(scan) in self._first_scans
        if len(self._first_scans) < _REMEMBERED_SCANS:
            self._first_scans.add(_fingerprint(scan))
        return clock_jumped_back or is_repeat


def _fingerprint(scan: Scan) -> tuple[str, float, int]:
    return scan.lidar, scan.stamp, zlib.crc32(scan.points[:_HASHED_POINTS].tobytes())
