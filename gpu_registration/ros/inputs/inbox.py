"""The scans that wait for the worker: each lidar's in order of stamp, and never far behind."""

import collections
import dataclasses
import threading
import time
from typing import Any, NamedTuple

from ...sensors.time_base import JUMPS, LiveStream, Verdict

_LONGEST_WAIT = 0.25  # seconds behind, before all but each lidar's newest scan are dropped
_MOST_WAITING = 16
_MOST_LIDARS = 64
_HOLD = 1.5  # seconds that a scan whose stamp jumps waits for the next to confirm it


class Arrival(NamedTuple):
    kind: str
    message: Any
    stamp: float
    lidar: tuple[str, str, int]
    """Its topic, its frame and its number."""
    time: float = 0.0
    """When the inbox accepted it, on the monotonic clock."""


@dataclasses.dataclass
class _Stream:
    stamps: LiveStream = dataclasses.field(default_factory=LiveStream)
    held: Arrival | None = None
    count: int = 0


class Inbox:
    def __init__(self, stride: int) -> None:
        self.dropped = self.late = self.missing = 0
        self._stride = stride
        self._streams: dict[object, _Stream] = {}
        self._waiting: collections.deque[Arrival] = collections.deque()
        self._closed = False
        self._changed = threading.Condition()

    def put(self, arrival: Arrival) -> None:
        with self._changed:
            stream = self._streams[arrival.lidar] = self._streams.pop(arrival.lidar, _Stream())
            if len(self._streams) > _MOST_LIDARS:
                del self._streams[next(iter(self._streams))]
            held, stream.held = stream.held, None
            if held is not None:
                confirmed = 0 < arrival.stamp - held.stamp < _HOLD
                if confirmed and stream.stamps.judge(arrival.stamp) in JUMPS:
                    self._accept(stream, held)
                else:
                    self.late += 1
            verdict = stream.stamps.judge(arrival.stamp)
            if verdict is Verdict.NEXT:
                self._accept(stream, arrival)
            elif verdict in JUMPS:
                stream.held = arrival
            else:
                self.late += 1
            self._changed.notify()

    def take(self) -> Arrival | None:
        """Waits for a scan. None once closed."""
        with self._changed:
            while not (self._waiting or self._closed):
                holding = [stream for stream in self._streams.values() if stream.held]
                if not self._changed.wait(_HOLD if holding else None):
                    for stream in holding:
                        self._accept(stream, stream.held)
            if self._closed:
                return None
            if time.monotonic() - self._waiting[0].time > _LONGEST_WAIT:
                newest = {each.lidar: each for each in self._waiting}.values()
                self.dropped += len(self._waiting) - len(newest)
                self._waiting = collections.deque(sorted(newest, key=lambda each: each.time))
            return self._waiting.popleft()

    def forget(self) -> None:
        """Take any stamp next."""
        with self._changed:
            self._streams.clear()
            self._waiting.clear()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _accept(self, stream: _Stream, arrival: Arrival | None) -> None:
        if arrival is None:
            return
        self.missing += stream.stamps.accept(arrival.stamp)
        if stream.count % self._stride == 0:
            self._waiting.append(arrival._replace(time=time.monotonic()))
        stream.held, stream.count = None, stream.count + 1
        if len(self._waiting) > _MOST_WAITING:
            self._waiting.popleft()
            self.dropped += 1
