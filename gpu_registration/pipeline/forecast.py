"""The pose and twist at a time after a scan. Asking changes no later result."""

from typing import NamedTuple

from ..compute import algebra
from ..geometry import Array, Pose
from ..tracking.imu.buffer import ImuBuffer, Samples
from ..tracking.imu.calibration import Calibration
from ..tracking.state import TrackerState
from ..tracking.tuning import Tuning
from .estimate import Estimate


class Prediction(NamedTuple):
    pose: Pose
    """T_odom_base."""
    twist: Array
    """Linear, then angular velocity, in the base frame."""


class Forecast(NamedTuple):
    """What follows from one scan, and from the IMU's samples so far."""

    estimate: Estimate
    state: TrackerState
    buffer: ImuBuffer
    tuning: Tuning

    @property
    def sweep_middle(self) -> float:
        """The time that the filter's state describes."""
        return self.estimate.stamp + self.state.sweep_middle

    def at(self, stamp: float) -> Prediction:
        """An IMU is followed as far as it has samples, and a little further.

        From there on the twist is constant, for as long as the tracker would take it to be.
        """
        reached, (pose, twist) = self._by_imu(stamp)
        seconds = min(stamp - reached, self.tuning.motion.coasting_time)
        return Prediction(pose @ algebra.exp_se3(seconds * twist), twist)

    def _by_imu(self, stamp: float) -> tuple[float, Prediction]:
        """The time up to which the IMU says anything, and what it says of that time."""
        start = self.estimate.stamp
        imu = self.state.models.imu
        at_start = Prediction(self.estimate.pose, self.estimate.twist)
        if imu.calibration is None or imu.fault is not None:
            return start, at_start
        earliest = min(start, self.sweep_middle, stamp)
        samples = self.buffer.snapshot(start=earliest, end=max(stamp, self.sweep_middle))
        delay = imu.calibration.best_time_offset(self.state.filter)
        horizon = samples.newest_time - delay + self.tuning.imu.max_extrapolation
        if samples.oldest_time > earliest or horizon < max(start, self.sweep_middle):
            return start, at_start

        end = min(stamp, horizon)
        if self.state.filter.has_imu_states:
            return end, self._by_strapdown(samples, end)
        return end, self._by_gyro(samples, imu.calibration, end)

    def _by_strapdown(self, samples: Samples, end: float) -> Prediction:
        state = self.state.filter
        tuning = self.tuning.strapdown
        time = self.sweep_middle + samples.offset
        to_start = -self.state.sweep_middle
        to_end = end - self.sweep_middle
        first = algebra.pose_after(state, samples.entries, time=time, dt=to_start, tuning=tuning)
        last = algebra.pose_after(state, samples.entries, time=time, dt=to_end, tuning=tuning)
        twist = algebra.twist_after(state, samples.entries, time=time, dt=to_end, tuning=tuning)
        return Prediction(self.estimate.pose @ algebra.between(first, last), twist)

    def _by_gyro(self, samples: Samples, calibration: Calibration, end: float) -> Prediction:
        """While the IMU's mount is only half known, it gives the turn rate about one axis."""
        axis = calibration.turn_axis

        def mean_twist(first: float, last: float) -> Array:
            middle = (first + last) / 2 + calibration.time_offset
            half = max(abs(last - first) / 2, self.tuning.strapdown.knot)
            omega = calibration.turn_rate(samples.mean(middle - half, middle + half))
            twist = self.estimate.twist.copy()
            twist[3:] += axis * (axis @ (omega - twist[3:]))
            if self.tuning.is_planar:
                twist[3:5] = 0
            return twist

        start = self.estimate.stamp
        step = algebra.exp_se3((end - start) * mean_twist(start, end))
        return Prediction(self.estimate.pose @ step, mean_twist(end, end))
