"""Gathers Ouster packets into revolutions, through loss, lateness and restarts."""

from typing import NamedTuple

import numpy as np

from ..geometry import Array
from .ouster_metadata import Metadata
from .ouster_packets import Columns, packet_reader

_RESTART = 24  # packets in a row from an earlier frame, which mean that the count began anew
_MOST_PACKETS = 1024  # in a revolution


class Revolution(NamedTuple):
    metadata: Metadata
    columns: Columns
    stamp: float

    @property
    def completeness(self) -> float:
        """The share of a full turn's columns that arrived and were valid."""
        return len(self.columns.numbers) / (self.metadata.columns or len(self.columns.numbers))


class Assembler:
    """`add` is kept light, since it runs hundreds of times a second on the executor's thread."""

    def __init__(self, metadata: Metadata, packet_stamps: str = "auto") -> None:
        self.metadata, self._stamps = metadata, packet_stamps
        self.late = 0
        """How many packets came after their revolution had ended."""
        self.clock_gap = 0.0
        """Seconds from the sensor's clock to the time of arrival."""
        self._read = packet_reader(metadata)
        self._parts: list[Columns] = []
        self._frame: int | None = None
        self._is_open, self._stale, self._arrival = False, 0, 0.0
        self._numbers: set[int] = set()
        self._usual_count, self._last = 0, (-1.0, 0.0)

    def add(self, packet: Array, arrival: float) -> list[Revolution]:
        """The revolutions that this packet completes."""
        columns = self._read(packet)
        frames = columns.frames.tolist()
        finished: list[Revolution] = []
        for frame in dict.fromkeys(frames):
            part = columns if frames[0] == frames[-1] else columns.where(columns.frames == frame)
            ahead = 1 if self._frame is None else (frame - self._frame) % 0x10000
            if ahead > 0x8000 or (ahead == 0 and not self._is_open):
                self.late, self._stale = self.late + 1, self._stale + 1
                if self._stale < _RESTART:
                    continue
            if ahead or not self._is_open:
                finished += self.flush()
            self._frame, self._is_open, self._stale, self._arrival = frame, True, 0, arrival
            self._parts.append(part)
            self._numbers.update(part.numbers.tolist())
            if self._is_whole(part):
                finished += self.flush()
        return finished

    @property
    def delay(self) -> float | None:
        """From the sensor's clock to the stamps; None before the first revolution."""
        time, stamp = self._last
        return None if time < 0 else stamp - time

    def flush(self) -> list[Revolution]:
        """End the revolution under way, if there is one."""
        parts, self._parts, self._is_open = self._parts, [], False
        self._usual_count, self._numbers = max(len(self._numbers), self._usual_count), set()
        if not parts:
            return []
        columns = Columns.joined(parts)
        kept = np.unique(columns.numbers, return_index=True)[1]
        times = columns.times[kept].astype(np.int64)
        kept = kept[np.abs(times - np.sort(times)[len(times) // 2]) < 1e9]
        if not np.array_equal(kept, np.arange(len(columns.numbers))):
            columns = columns.where(kept)
        first, last = int(columns.times.min()) * 1e-9, int(columns.times.max()) * 1e-9
        return [Revolution(self.metadata, columns, self._stamp(first, self._arrival - last))]

    def _is_whole(self, part: Columns) -> bool:
        """With a packet missing, wait for the next frame to begin: it may yet come."""
        count, metadata = len(self._numbers), self.metadata
        ended = part.numbers[-1] == metadata.last_column and count >= self._usual_count > 0
        return ended or count == metadata.columns or len(self._parts) >= _MOST_PACKETS

    def _stamp(self, time: float, gap: float) -> float:
        """Arrival times jitter, so they only steer the sensor's steady clock."""
        error = gap - self.clock_gap
        self.clock_gap += error if abs(error) > 0.5 else 0.02 * error
        agrees = self._stamps == "auto" and abs(self.clock_gap) < 1
        stamp, (last_time, last_stamp) = time, self._last
        if not (agrees or self._stamps == "sensor"):
            stamp += self.clock_gap
            if 0 < time - last_time < 1:  # a replay that runs fast must not step back
                stamp = max(stamp, last_stamp + (time - last_time) / 2)
        self._last = time, stamp
        return stamp
