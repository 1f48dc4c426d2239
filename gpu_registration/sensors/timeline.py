"""Sorting out a live stream's stamps: late, repeated, wild, or begun anew."""

import collections
import enum
import statistics

_LATE = 1.0  # seconds back that are no more than lateness
_GAP = 30.0  # seconds ahead that are no more than a gap


class Verdict(enum.Enum):
    NEXT = enum.auto()
    LATE = enum.auto()
    JUMP = enum.auto()
    """One wild stamp, or a new start: the next stamp will tell."""


class Timeline:
    def __init__(self) -> None:
        self._recent: collections.deque[float] = collections.deque(maxlen=2)
        self._steps: collections.deque[float] = collections.deque(maxlen=15)

    def judge(self, stamp: float) -> Verdict:
        """The stamp before last also counts, in case the last was wild."""
        for last in reversed(self._recent):
            if -_LATE <= stamp - last <= _GAP:
                return Verdict.NEXT if stamp > last else Verdict.LATE
        return Verdict.JUMP if self._recent else Verdict.NEXT

    def accept(self, stamp: float) -> int:
        """How many scans would have filled the gap before it."""
        if self.judge(stamp) is Verdict.JUMP and stamp < self._recent[-1]:
            self._recent.clear()
        missing = 0
        if self._recent and 0 < (step := stamp - self._recent[-1]) <= _GAP:
            if len(self._steps) > 2:
                missing = max(round(step / statistics.median(self._steps)) - 1, 0)
            self._steps.append(step)
        self._recent.append(stamp)
        return missing
