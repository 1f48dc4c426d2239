"""The scans that wait for the worker: each lidar's in order of stamp, and never far behind."""

import collections
import dataclasses
import threading
import time
from typing import Any, NamedTuple

from ...sensors.time_base import JUMPS, LiveStream, Verdict

_MAX_DELAY = 0.25  # Once a scan has waited this many seconds, only each lidar's newest is kept.
_MAX_WAITING = 16
_MAX_LIDARS = 64
_CONFIRMATION_TIME = 1.5  # A scan whose stamp jumps waits this many seconds for the next one.


class LidarId(NamedTuple):
    topic: str
    frame: str = ""
    number: int = 0
    unit: int = 0
    """These two tell Livoxes apart, which may share a topic and a frame."""


class Arrival(NamedTuple):
    kind: str
    message: Any
    stamp: float
    lidar: LidarId
    time: float = 0.0
    """When the inbox accepted it, on the monotonic clock."""


@dataclasses.dataclass
class _Stream:
    """The scans of one lidar."""

    stamps: LiveStream = dataclasses.field(default_factory=LiveStream)
    unconfirmed: Arrival | None = None
    """A scan whose stamp has jumped. The next scan shows whether the clock did."""
    accepted: int = 0


class Inbox:
    """The queue between the subscriptions and the worker. It is safe to use from any thread."""

    def __init__(self, stride: int) -> None:
        self.dropped = 0
        """Scans that were skipped to catch up."""
        self.late = 0
        """Scans that were refused for their stamps."""
        self.missing = 0
        """Scans that gaps in the stamps show to be lost."""
        self._stride = stride
        self._streams: dict[LidarId, _Stream] = {}
        self._waiting: collections.deque[Arrival] = collections.deque()
        self._closed = False
        self._changed = threading.Condition()

    def put(self, arrival: Arrival) -> None:
        with self._changed:
            stream = self._stream_of(arrival.lidar)
            if (unconfirmed := stream.unconfirmed) is not None:
                stream.unconfirmed = None
                follows_it = 0 < arrival.stamp - unconfirmed.stamp < _CONFIRMATION_TIME
                if follows_it and stream.stamps.judge(arrival.stamp) in JUMPS:
                    self._accept(stream, unconfirmed)
                else:
                    self.late += 1
            verdict = stream.stamps.judge(arrival.stamp)
            if verdict is Verdict.NEXT:
                self._accept(stream, arrival)
            elif verdict in JUMPS:
                stream.unconfirmed = arrival
            else:
                self.late += 1
            self._changed.notify()

    def take(self) -> Arrival | None:
        """Wait for a scan. Returns None once the inbox is closed."""
        with self._changed:
            while not (self._waiting or self._closed):
                jumped = [stream for stream in self._streams.values() if stream.unconfirmed]
                if not self._changed.wait(_CONFIRMATION_TIME if jumped else None):
                    # No scan has come to contradict the jumps, so they are believed.
                    for stream in jumped:
                        if stream.unconfirmed is not None:
                            self._accept(stream, stream.unconfirmed)
            if self._closed:
                return None
            if time.monotonic() - self._waiting[0].time > _MAX_DELAY:
                newest = {each.lidar: each for each in self._waiting}.values()
                self.dropped += len(self._waiting) - len(newest)
                self._waiting = collections.deque(sorted(newest, key=lambda each: each.time))
            return self._waiting.popleft()

    def forget(self) -> None:
        """Drop the scans that wait, and accept any stamp next."""
        with self._changed:
            self._streams.clear()
            self._waiting.clear()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _stream_of(self, lidar: LidarId) -> _Stream:
        """If there are too many lidars, the one that has been silent longest is forgotten."""
        stream = self._streams.pop(lidar, None) or _Stream()
        self._streams[lidar] = stream
        if len(self._streams) > _MAX_LIDARS:
            del self._streams[next(iter(self._streams))]
        return stream

    def _accept(self, stream: _Stream, arrival: Arrival) -> None:
        self.missing += stream.stamps.accept(arrival.stamp)
        if stream.accepted % self._stride == 0:
            self._waiting.append(arrival._replace(time=time.monotonic()))
        stream.accepted += 1
        stream.unconfirmed = None
        if len(self._waiting) > _MAX_WAITING:
            self._waiting.popleft()
            self.dropped += 1
