"""Correcting the attitudes that were given before the IMU was calibrated."""

import collections
from typing import NamedTuple

import numpy as np

from ...compute import algebra
from ...compute.algebra import State
from ...geometry import Pose, flattened
from ..tuning import ImuTuning
from .buffer import GYRO, ImuBuffer
from .calibration import StampedPose
from .fusion import ImuModel

_SWEEP_SAMPLES = np.linspace(-1, 1, 9)


class UncorrectedScan(NamedTuple):
    scan_index: int
    stamp: float
    pose: Pose
    """At the stamp, as it was given."""
    middle: StampedPose


class AttitudeSmoother:
    """A lidar alone finds the mean attitude of a sweep. A gyro tells how far from that it began."""

    def __init__(self, buffer: ImuBuffer, tuning: ImuTuning) -> None:
        self._buffer = buffer
        self._tuning = tuning
        self._scans: collections.deque[UncorrectedScan] = collections.deque(
            maxlen=tuning.max_smoothed_scans
        )
        self._due_at = 0
        """The count of scans predicted by the IMU, at which those so far are corrected."""

    def add(self, scan: UncorrectedScan, model: ImuModel) -> None:
        self._scans.append(scan)
        self._due_at = model.predicted_scans + self._tuning.settled_scans

    def revise(self, time: float, pose: Pose) -> None:
        """The sweep whose middle is at `time` has been registered anew, with the twist known."""
        for index, scan in enumerate(list(self._scans)):
            if scan.middle.time == time:
                self._scans[index] = scan._replace(middle=scan.middle._replace(pose=pose))

    def take_corrections(self, model: ImuModel, state: State) -> list[tuple[int, Pose]]:
        """The index and the new pose of each scan, once the filter has settled; until then none."""
        is_settled = (
            state.has_imu_states and model.calibration and model.predicted_scans >= self._due_at
        )
        if not (self._scans and is_settled):
            return []
        scans = list(self._scans)
        self._scans.clear()
        return [
            (scan.scan_index, self._corrected(scan, state))
            for scan in scans
            if self._buffer.covers(min(scan.stamp, scan.middle.time - scan.middle.half_sweep))
        ]

    def _corrected(self, scan: UncorrectedScan, state: State) -> Pose:
        """R(stamp) = R(mean) Exp(angle(stamp) - mean angle), where angle is the gyro's integral."""
        imu = state.imu
        times = np.append(scan.middle.time + scan.middle.half_sweep * _SWEEP_SAMPLES, scan.stamp)
        raw_angles = (self._buffer.stored.integrals(times + imu.time_offset) * imu.to_si)[:, GYRO]
        angles = raw_angles @ imu.R_base_imu.T - np.outer(times - scan.stamp, imu.gyro_bias)
        within_sweep = angles[:-1]
        mean_angle = (within_sweep[:-1] + within_sweep[1:]).mean(axis=0) / 2
        rotation = (angles[-1] - mean_angle).tolist()
        corrected = scan.middle.pose @ algebra.exp_se3([0, 0, 0, *rotation])
        corrected[:3, 3] = scan.pose[:3, 3]
        return flattened(corrected) if state.is_planar else corrected
