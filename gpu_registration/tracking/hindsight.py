"""The poses that were given before the IMU was lined up, corrected once it is."""

import collections
from collections.abc import Iterator

import numpy as np

from ..geometry import Pose, exp, flattened
from . import strapdown
from .alignment import Mark
from .imu import Imu
from .imu_log import GYRO
from .state import State

_MOST_SCANS = 200
_SETTLED = 15  # scans predicted, by when the filter has refined the IMU's delay and mount
_SHARES = np.linspace(-1, 1, 9)


class Hindsight:
    """A lidar alone finds the mean attitude of a sweep. A gyro tells how far off that it began."""

    def __init__(self) -> None:
        self._scans: collections.deque[tuple[int, float, Pose, Mark]] = collections.deque(
            maxlen=_MOST_SCANS
        )
        self._since = 0

    def note(self, index: int, stamp: float, pose: Pose, mark: Mark, imu: Imu) -> None:
        self._scans.append((index, stamp, pose, mark))
        self._since = imu.used

    def corrections(self, imu: Imu, state: State, planar: bool) -> Iterator[tuple[int, Pose]]:
        """The number of each scan, and its pose at its stamp."""
        if imu.found is None or not len(state.inertial) or imu.used < self._since + _SETTLED:
            return
        turn = strapdown.turn_of(state, imu.found) * imu.found.units[0]
        while self._scans:
            index, stamp, pose, mark = self._scans.pop()
            times = np.append(mark.time + mark.half * _SHARES, stamp)
            if imu.log.covers(times.min()):
                angles = imu.log.integrals(times + strapdown.offset_of(state))[:, GYRO] @ turn.T
                angles -= np.outer(times - stamp, state.inertial[:3])
                mean = (angles[:-2] + angles[1:-1]).mean(axis=0) / 2
                corrected = mark.pose @ exp([0, 0, 0, *(angles[-1] - mean).tolist()])
                corrected[:3, 3] = pose[:3, 3]
                yield index, flattened(corrected) if planar else corrected
