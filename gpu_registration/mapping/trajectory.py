"""The poses of a run. They go to a temporary file, so that a long run does not fill memory."""

import enum
import tempfile
import weakref
from typing import NamedTuple

import numpy as np

from ..errors import OutputError
from ..geometry import Array, Pose, from_quaternion, quaternion_of

_ROW_BYTES = 16 * 8
_STRETCH = 8  # a scan's flags and the number of its stretch share one number


class Flag(enum.IntFlag):
    LOST = 1
    DEGENERATE = 2
    LOCALISED = 4


class Trajectory(NamedTuple):
    stamps: Array
    poses: Array
    """(n, 4, 4), of the base in the map frame."""
    lost: Array


class _Spool:
    """Poses, each with three numbers in the place of its bottom row's zeros."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(1 << 18)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.count = 0

    def append(self, a: float, b: float, c: float, pose: Pose) -> None:
        row = pose.astype(float)
        row[3, :3] = a, b, c
        try:
            self._file.write(row.tobytes())
        except OSError as error:
            folder = tempfile.gettempdir()
            raise OutputError(
                f"cannot keep the trajectory in {folder}: {error.strerror}"
            ) from error
        self.count += 1

    def amend(self, index: int, pose: Pose) -> None:
        self._file.seek(index * _ROW_BYTES)
        self._file.write(pose[:3].astype(float).tobytes())
        self._file.seek(self.count * _ROW_BYTES)

    def read(self, last: int | None) -> tuple[Array, Array]:
        """The three numbers of each of the `last` rows, by column, and their poses."""
        count = self.count if last is None else min(last, self.count)
        self._file.seek((self.count - count) * _ROW_BYTES)
        poses = np.frombuffer(self._file.read(count * _ROW_BYTES)).reshape(-1, 4, 4).copy()
        numbers = poses[:, 3, :3].T.copy()
        poses[:, 3, :3] = 0
        return numbers, poses


class PoseLog:
    """Odometry poses, and the ties by which the pose graph corrects them."""

    def __init__(self) -> None:
        self._scans, self._keyframes, self._ties = _Spool(), _Spool(), _Spool()
        self._stretch = 0

    def add_scan(self, stamp: float, pose: Pose, travel: float, flags: int, key: bool) -> None:
        self._scans.append(stamp, travel, flags + _STRETCH * self._stretch, pose)
        if key:
            self._keyframes.append(stamp, travel, flags + _STRETCH * self._stretch, pose)

    def amend(self, index: int, pose: Pose) -> None:
        self._scans.amend(index, pose)

    def break_off(self) -> None:
        """Corrections from now on say nothing of the scans so far."""
        self._stretch += 1

    @property
    def count(self) -> int:
        return self._scans.count

    def flags(self) -> Array:
        """Of each scan."""
        return np.asarray(self._scans.read(None)[0][2].astype(int) % _STRETCH)

    def add_tie(self, travel: float, node: int, T_node_odom: Pose) -> None:
        self._ties.append(travel, node, self._stretch, T_node_odom)

    def corrected(
        self, nodes: Array, last: int | None = None, keyframes: bool = False
    ) -> Trajectory:
        """The last scans or keyframes, or all. Between two ties of a stretch, corrections blend."""
        (stamps, travel, flags), poses = (self._keyframes if keyframes else self._scans).read(last)
        stretch, flags = np.divmod(flags.astype(int), _STRETCH)
        if self._ties.count and len(poses):
            (tied_at, node, tied_in), ties = self._ties.read(last and last + 2)
            corrections = nodes[node.astype(int)] @ ties
            apart = 2 * max(travel[-1], tied_at[-1]) + 1
            after = np.searchsorted(tied_at + apart * tied_in, travel + apart * stretch, "right")
            before, after = (after - 1).clip(0), after.clip(max=len(ties) - 1)
            after = np.where(tied_in[after] == stretch, after, before)
            before = np.where(tied_in[before] == stretch, before, after)
            span = np.maximum(tied_at[after] - tied_at[before], 1e-12)
            share = ((travel - tied_at[before]) / span).clip(0, 1)[:, None]
            poses = _blend(corrections[before] @ poses, corrections[after] @ poses, share)
        return Trajectory(stamps, poses, flags & Flag.LOST > 0)


def _blend(start: Array, end: Array, share: Array) -> Array:
    a, b = quaternion_of(start), quaternion_of(end)
    b = np.where((a * b).sum(axis=1, keepdims=True) < 0, -b, b)
    position = start[:, :3, 3] + share * (end[:, :3, 3] - start[:, :3, 3])
    return from_quaternion(position, a + share * (b - a))
