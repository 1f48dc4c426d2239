"""The scans that wait for the worker: in order of stamp, and never far behind."""

import collections
import threading
import time
from typing import Any, NamedTuple

from ..sensors.timeline import Timeline, Verdict

_LONGEST_WAIT = 0.25  # seconds behind, before all but the newest scan are dropped
_MOST_WAITING = 16
_HOLD = 1.5  # seconds that a scan whose stamp jumps waits for the next to confirm it


class Arrival(NamedTuple):
    kind: str
    message: Any
    stamp: float
    time: float = 0.0
    """When the inbox accepted it, on the monotonic clock."""


class Inbox:
    def __init__(self, stride: int) -> None:
        self.timeline = Timeline()
        self.dropped = self.late = 0
        self._stride, self._count = stride, 0
        self._waiting: collections.deque[Arrival] = collections.deque()
        self._held: Arrival | None = None
        self._restart = self._closed = False
        self._changed = threading.Condition()

    def put(self, arrival: Arrival) -> None:
        with self._changed:
            held, self._held = self._held, None
            if held is not None:
                confirmed = 0 < arrival.stamp - held.stamp < _HOLD
                if confirmed and self.timeline.judge(arrival.stamp) is Verdict.JUMP:
                    self._accept(held)
                else:
                    self.late += 1
            verdict = self.timeline.judge(arrival.stamp)
            if verdict is Verdict.NEXT:
                self._accept(arrival)
            elif verdict is Verdict.JUMP:
                self._held = arrival
            else:
                self.late += 1
            self._changed.notify()

    def take(self) -> tuple[Arrival, bool] | None:
        """Waits for a scan, and says whether time began anew before it. None once closed."""
        with self._changed:
            while not (self._waiting or self._closed):
                if not self._changed.wait(self._held and _HOLD) and self._held is not None:
                    self._accept(self._held)
                    self._held = None
            if self._closed:
                return None
            if time.monotonic() - self._waiting[0].time > _LONGEST_WAIT:
                self._keep(1)
            restart, self._restart = self._restart, False
            return self._waiting.popleft(), restart

    def forget(self) -> None:
        """Take any stamp next."""
        with self._changed:
            self.timeline, self._held = Timeline(), None
            self._waiting.clear()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _accept(self, arrival: Arrival) -> None:
        if self.timeline.is_restart(arrival.stamp):
            self._keep(0)
            self._restart = True
        self.timeline.accept(arrival.stamp)
        if self._count % self._stride == 0:
            self._waiting.append(arrival._replace(time=time.monotonic()))
            self._keep(_MOST_WAITING)
        self._count += 1

    def _keep(self, newest: int) -> None:
        while len(self._waiting) > newest:
            self._waiting.popleft()
            self.dropped += 1
