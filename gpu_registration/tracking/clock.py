"""Stamps to time steps that can be believed."""

import collections
import math
import statistics

_UNKNOWN_PERIOD = 0.1  # seconds, until stamps have shown it
_SHORTEST_PERIOD = 0.004  # seconds; no lidar is faster
_LONGEST_GAP = 60.0  # seconds; the robot may be anywhere after one, and no further off after more
_WILD = 86_400.0  # seconds: so long a step is another clock, and no gap
_BUNCHED = 0.2  # of the period: a shorter step was stamped on arrival
_MEMORY = 200  # steps, among which more than
_SLIPS = 3  # bunched ones show that this is how the stamps are made
_STALL = 4.0  # times the longest step so far that even such stamps do not hold back
_OVERTAKEN = 1.0  # seconds between two lidars' stamps, within which they share a clock
_MOST_CLOCKS = 64


class Clock:
    """Regular stamps are taken at their word, gaps included.

    Stamps that bunch up or step back were made on arrival, by a busy computer, and then the mean
    period is the better guess.
    """

    def __init__(self) -> None:
        self._last = self._before = math.nan
        self._steps: collections.deque[float] = collections.deque(maxlen=_MEMORY)
        self._bunched: collections.deque[int] = collections.deque(maxlen=_SLIPS + 1)
        self._count, self._period = 0, _UNKNOWN_PERIOD

    def advance(self, stamp: float) -> float:
        step, since_before, steps = stamp - self._last, stamp - self._before, self._steps
        self._before, self._last, self._count = self._last, stamp, self._count + 1
        is_return = 0 < since_before < step / 2 or (since_before > 0 and step < -_LONGEST_GAP)
        if not abs(step) < _WILD or (is_return and not self._is_jittery()):
            return self._period  # this stamp is wild, or the last one was
        if step < max(_BUNCHED * self._period * bool(steps), _SHORTEST_PERIOD):
            self._bunched.append(self._count)
        is_jittery = self._is_jittery()
        is_gap = step > _STALL * max(*steps, 1.0, self._period) if is_jittery else False
        if abs(step) < _LONGEST_GAP and not is_gap:
            steps.append(step)
        if steps and (is_jittery or self._count < 16 or self._count % 16 == 0):
            period = sum(steps) / len(steps) if is_jittery else statistics.median(steps)
            self._period = period if period > _SHORTEST_PERIOD else self._period
        if is_gap or not (is_jittery or self._count in self._bunched):
            return min(step, _LONGEST_GAP)
        return self._period

    def _is_jittery(self) -> bool:
        return len(self._bunched) > _SLIPS and self._count - self._bunched[0] < _MEMORY


class Clocks:
    """One time for several lidars, whose stamps need not share a clock."""

    def __init__(self) -> None:
        self._clocks: dict[str, tuple[Clock, float]] = {}
        self._frame, self._stamp, self._now = "", math.nan, 0.0

    def advance(self, frame: str, stamp: float) -> float:
        """Seconds since the last scan of any. Negative where another lidar's has overtaken this."""
        clock, then = self._clocks.pop(frame) if frame in self._clocks else (Clock(), self._now)
        step = clock.advance(stamp)
        if frame != self._frame and not math.isnan(self._stamp):
            between = stamp - self._stamp
            is_shared = abs(between) < _OVERTAKEN
            step = between if is_shared else max(then + step - self._now, 0.0)
        self._frame, self._stamp, self._now = frame, stamp, self._now + step
        self._clocks[frame] = clock, self._now
        if len(self._clocks) > _MOST_CLOCKS:
            del self._clocks[next(iter(self._clocks))]
        return step
