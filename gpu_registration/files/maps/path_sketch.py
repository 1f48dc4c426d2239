"""What the summary and the overview show of a trajectory, in a bounded memory."""

import math

import numpy as np

from ...geometry import Array
from ...mapping.trajectory import Flag, Stretch

_MAX_POINTS = 50_000  # more cannot be told apart in a picture
_FLAG_COMBINATIONS = 1 << len(Flag)


class PathSketch:
    """Each of its points stands for a group of consecutive scans, and has the flags of them all."""

    def __init__(self, scan_count: int) -> None:
        self.length = 0.0
        """Metres."""
        self._group_size = math.ceil(scan_count / _MAX_POINTS)
        self._positions: list[Array] = []
        self._set_flags: list[Array] = []
        self._unset_flags: list[Array] = []
        self._scans_by_flags = np.zeros(_FLAG_COMBINATIONS, int)

    def add(self, stretch: Stretch) -> None:
        flags = stretch.flags
        firsts = np.arange(0, len(flags), self._group_size)
        self.length += stretch.length
        self._positions.append(stretch.trajectory.poses[firsts, :2, 3])
        self._set_flags.append(np.bitwise_or.reduceat(flags, firsts))
        self._unset_flags.append(np.bitwise_or.reduceat(~flags, firsts))
        self._scans_by_flags += np.bincount(flags, minlength=_FLAG_COMBINATIONS)

    def positions(self) -> Array:
        """(n, 2)."""
        return np.concatenate(self._positions)

    def where(self, flag: Flag, is_set: bool = True) -> tuple[Array, int]:
        """Which points have a scan with this flag, or one without; and how many scans are so."""
        flags = np.concatenate(self._set_flags if is_set else self._unset_flags)
        is_counted = (np.arange(_FLAG_COMBINATIONS) & flag.value > 0) == is_set
        return flags & flag.value > 0, int(self._scans_by_flags[is_counted].sum())

    def has_any(self, flag: Flag) -> bool:
        _, count = self.where(flag)
        return count > 0
