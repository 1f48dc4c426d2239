"""Telling a replay that begins again from a driver whose stamps merely step back."""

import zlib

from ..cloud.scan import Scan

_REMEMBERED = 200  # scans from the start
_BACK = 1.0  # seconds


class Rewinds:
    """A simulated clock that goes back is proof, and so is a scan that comes a second time."""

    def __init__(self) -> None:
        self._first: set[tuple[str, float, int]] = set()
        self._clock = self._latest = -float("inf")

    def is_rewound(self, scan: Scan, simulated_time: float) -> bool:
        is_back, self._clock = simulated_time < self._clock - _BACK, simulated_time
        is_old, self._latest = scan.stamp < self._latest - _BACK, max(self._latest, scan.stamp)
        if not is_old and len(self._first) >= _REMEMBERED:
            return is_back
        mark = scan.lidar, scan.stamp, zlib.crc32(scan.points[:256].tobytes())
        is_repeat = is_old and mark in self._first
        if len(self._first) < _REMEMBERED:
            self._first.add(mark)
        return is_back or is_repeat
