"""Gathers Ouster packets into revolutions, through loss, lateness and restarts."""

from typing import NamedTuple

import numpy as np

from ..geometry import Array
from .ouster_metadata import Metadata
from .ouster_packets import Columns, packet_reader
from .time_base import MAX_LATENESS

_FRAME_IDS = 0x10000  # The sensor's count of revolutions wraps at this.
_RESTART_PACKETS = 24  # This many late packets in a row mean that the count has begun anew.
_MAX_PACKETS = 1024  # No revolution has more packets than this.
_MAX_COLUMN_OFFSET_NS = 1e9  # A column this far from its revolution's median time is corrupt.
_OFFSET_GAIN = 0.02  # The clock offset follows this share of each revolution's error.
_MAX_OFFSET_ERROR = 0.5  # An error of more seconds than this is no jitter, and is followed at once.


class Revolution(NamedTuple):
    metadata: Metadata
    columns: Columns
    stamp: float

    @property
    def completeness(self) -> float:
        """The share of a full revolution's columns that arrived and were valid."""
        return len(self.columns.numbers) / (self.metadata.columns or len(self.columns.numbers))


class Assembler:
    """Gathers one sensor's packets. `add` is kept light, as it runs hundreds of times a second."""

    def __init__(self, metadata: Metadata, packet_stamps: str = "auto") -> None:
        self.metadata = metadata
        self.late = 0
        """How many packets came after their revolution had ended."""
        self.clock_offset = 0.0
        """Seconds from the sensor's clock to the time of arrival."""
        self._stamp_mode = packet_stamps
        self._read = packet_reader(metadata)
        self._late_in_a_row = 0
        self._most_columns = 0
        """Of any revolution so far. A sensor with an azimuth window sends less than a full one."""

        self._frame_id: int | None = None
        self._parts: list[Columns] = []
        """Of the revolution under way; empty between two revolutions."""
        self._column_numbers: set[int] = set()
        self._last_arrival = 0.0

        self._previous_sensor_time = -1.0
        self._previous_stamp = 0.0

    def add(self, packet: Array, arrival: float) -> list[Revolution]:
        """The revolutions that this packet completes."""
        columns = self._read(packet)
        frame_ids = columns.frames.tolist()
        finished: list[Revolution] = []
        for frame_id in dict.fromkeys(frame_ids):
            is_one_frame = frame_ids[0] == frame_ids[-1]
            part = columns if is_one_frame else columns.where(columns.frames == frame_id)
            ahead = 1 if self._frame_id is None else (frame_id - self._frame_id) % _FRAME_IDS
            if ahead > _FRAME_IDS // 2 or (ahead == 0 and not self._parts):
                self.late += 1
                self._late_in_a_row += 1
                if self._late_in_a_row < _RESTART_PACKETS:
                    continue
            if ahead:
                finished += self.flush()
            self._frame_id = frame_id
            self._late_in_a_row = 0
            self._last_arrival = arrival
            self._parts.append(part)
            self._column_numbers.update(part.numbers.tolist())
            if self._is_complete(part):
                finished += self.flush()
        return finished

    @property
    def delay(self) -> float | None:
        """Seconds from the sensor's clock to the stamps; None before the first revolution."""
        if self._previous_sensor_time < 0:
            return None
        return self._previous_stamp - self._previous_sensor_time

    def flush(self) -> list[Revolution]:
        """End the revolution under way, if there is one."""
        if not self._parts:
            return []
        columns = Columns.joined(self._parts)
        self._most_columns = max(len(self._column_numbers), self._most_columns)
        self._parts = []
        self._column_numbers = set()

        # Sort the columns, and drop those that came twice or have a corrupt time.
        _, kept = np.unique(columns.numbers, return_index=True)
        times = columns.times[kept].astype(np.int64)
        kept = kept[np.abs(times - np.sort(times)[len(times) // 2]) < _MAX_COLUMN_OFFSET_NS]
        if not np.array_equal(kept, np.arange(len(columns.numbers))):
            columns = columns.where(kept)

        start = int(columns.times.min()) * 1e-9
        end = int(columns.times.max()) * 1e-9
        self._update_clock_offset(self._last_arrival - end)
        return [Revolution(self.metadata, columns, self._stamp(start))]

    def _is_complete(self, latest: Columns) -> bool:
        """With a packet missing, wait for the next revolution to begin: it may yet come."""
        count = len(self._column_numbers)
        has_ended = latest.numbers[-1] == self.metadata.last_column
        return (
            (has_ended and count >= self._most_columns > 0)
            or count == self.metadata.columns
            or len(self._parts) >= _MAX_PACKETS
        )

    def _update_clock_offset(self, measured: float) -> None:
        """Times of arrival jitter, so the offset follows them through a low-pass filter."""
        error = measured - self.clock_offset
        self.clock_offset += error if abs(error) > _MAX_OFFSET_ERROR else _OFFSET_GAIN * error

    def _stamp(self, sensor_time: float) -> float:
        """The sensor's own time if that can be used, and otherwise that plus the clock offset."""
        is_synchronised = self._stamp_mode == "auto" and abs(self.clock_offset) < MAX_LATENESS
        stamp = sensor_time
        if not (is_synchronised or self._stamp_mode == "sensor"):
            stamp += self.clock_offset
            step = sensor_time - self._previous_sensor_time
            if 0 < step < 1:
                # In a replay that runs fast the offset falls, but stamps must still advance.
                stamp = max(stamp, self._previous_stamp + step / 2)
        self._previous_sensor_time = sensor_time
        self._previous_stamp = stamp
        return stamp
