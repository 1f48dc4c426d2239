"""The poses of a run. They go to a temporary file, so that a long run does not fill memory."""

import tempfile
import weakref
from typing import NamedTuple

import numpy as np

from ..errors import OutputError
from ..geometry import Array, Pose, from_quaternion, quaternion_of

_ROW_BYTES = 16 * 8
_LOST, _DEGENERATE = 1, 2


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

    def add_scan(
        self, stamp: float, pose: Pose, travel: float, lost: bool, degenerate: bool, key: bool
    ) -> None:
        flag = _LOST if lost else _DEGENERATE * degenerate
        self._scans.append(stamp, travel, flag, pose)
        if key:
            self._keyframes.append(stamp, travel, flag, pose)

    def amend(self, index: int, pose: Pose) -> None:
        self._scans.amend(index, pose)

    def degenerate(self) -> Array:
        """Whether each scan was."""
        return np.asarray(self._scans.read(None)[0][2] == _DEGENERATE)

    def add_tie(self, travel: float, node: int, T_node_odom: Pose) -> None:
        self._ties.append(travel, node, 0, T_node_odom)

    def corrected(self, nodes: Array, last_keyframes: int | None = None) -> Trajectory:
        """Every scan, or only the last keyframes. Between two ties their corrections blend."""
        spool = self._scans if last_keyframes is None else self._keyframes
        (stamps, travel, flags), poses = spool.read(last_keyframes)
        if self._ties.count and len(poses):
            (tied_at, node, _), ties = self._ties.read(last_keyframes)
            corrections = nodes[node.astype(int)] @ ties
            before = (np.searchsorted(tied_at, travel, "right") - 1).clip(0)
            after = (before + 1).clip(max=len(ties) - 1)
            span = np.maximum(tied_at[after] - tied_at[before], 1e-12)
            share = ((travel - tied_at[before]) / span).clip(0, 1)[:, None]
            poses = _blend(corrections[before] @ poses, corrections[after] @ poses, share)
        return Trajectory(stamps, poses, flags == _LOST)


def _blend(start: Array, end: Array, share: Array) -> Array:
    a, b = quaternion_of(start), quaternion_of(end)
    b = np.where((a * b).sum(axis=1, keepdims=True) < 0, -b, b)
    position = start[:, :3, 3] + share * (end[:, :3, 3] - start[:, :3, 3])
    return from_quaternion(position, a + share * (b - a))
