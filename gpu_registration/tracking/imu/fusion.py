"""When an IMU is used: it is calibrated unasked, and fused only while it agrees with the lidar."""

import math
from typing import NamedTuple

import numpy as np

from ...compute import algebra
from ...compute.algebra import ImuStates, State
from ...geometry import GRAVITY, Array
from ...sensors.time_base import stamps_hold
from ..filter.prior import Prior, Span
from ..tuning import Tuning
from .buffer import Fault, ImuBuffer
from .calibration import Calibration, StampedPose, calibrate
from .lift import Lift

# Before its units are known an IMU has the benefit of the doubt: its rates may be in degrees.
_SMALLEST_UNITS = np.repeat([math.pi / 180, 1], 3)
_ALONG_GRAVITY = 0.9995  # the cosine of two degrees
_TIMING_FAULTS = Fault.STOPPED, Fault.LATE, Fault.UNMATCHED
_STEP_BACK = 1.0  # seconds; a pose that much older than the last is of another clock


class ImuModel(NamedTuple):
    """What has been learnt of an IMU, beside its states in the filter."""

    noise: Array
    """The variance that attitude and velocity gain in a second, beyond that of the samples."""
    calibration: Calibration | None = None
    path: tuple[StampedPose, ...] = ()
    """The latest unbroken stretch of the lidar's poses, until the calibration is complete."""
    poses_until_fit: int = 0
    fault: Fault | None = None
    outliers: float = 0.0
    """A leaky count of the scans that it predicted plainly wrongly."""
    predicted_scans: int = 0
    unused_seconds: float = 0.0
    """Since its samples last came in time for a scan."""
    lift: Lift = Lift()


class ImuFusion:
    """It holds only what never changes. Its methods take an `ImuModel`, and give a new one."""

    def __init__(self, buffer: ImuBuffer, tuning: Tuning) -> None:
        self._buffer = buffer
        self._tuning = tuning

    def initial_model(self) -> ImuModel:
        return ImuModel(np.array(self._tuning.imu.initial_noise))

    def uncalibrated(self, model: ImuModel) -> ImuModel:
        return self.initial_model()._replace(
            fault=model.fault, predicted_scans=model.predicted_scans
        )

    def inspect(
        self, model: ImuModel, state: State, span: Span, half_sweep: float
    ) -> tuple[ImuModel, Array | None]:
        """Note any fault in the samples up to the sweep's end. If usable, give their noise."""
        tuning = self._tuning.imu
        buffer = self._buffer
        if not stamps_hold(span.end - span.start, span.seconds):
            return self._unused(model, span, Fault.UNMATCHED), None
        now = span.end + half_sweep
        buffer.take_in(now)

        calibration = model.calibration
        to_si = _SMALLEST_UNITS
        offset = 0.0
        if calibration is not None:
            offset = calibration.best_time_offset(state)
            to_si = calibration.to_si
        start = min(span.start, span.end - half_sweep) + offset
        end = now + offset

        # Samples that are merely late are extrapolated, but only while more keep coming.
        if end - buffer.newest_time > tuning.max_gap and now - buffer.last_heard > tuning.max_gap:
            has_stopped = now - buffer.last_heard > tuning.max_unused
            return self._unused(model, span, Fault.STOPPED if has_stopped else Fault.BURSTS), None
        if span.end + offset - buffer.newest_time > tuning.max_lateness:
            return self._unused(model, span, Fault.LATE), None
        if not buffer.covers(start) or end - start >= tuning.max_span:
            return self._unused(model._replace(path=()), span, Fault.UNMATCHED), None
        has_resumed = model.unused_seconds > tuning.max_unused
        if model.unused_seconds:
            fault = None if model.fault in _TIMING_FAULTS else model.fault
            model = model._replace(unused_seconds=0.0, fault=fault)

        found = buffer.inspect(start, end, to_si, tuning)
        if found is Fault.BURSTS and has_resumed:  # that gap is the stop, which has been reported
            return model._replace(path=()), None
        if isinstance(found, Fault):
            return model._replace(fault=found, path=()), None
        return model, None if calibration is None else model.noise + found

    def _unused(self, model: ImuModel, span: Span, fault: Fault) -> ImuModel:
        """A scan has gone without the IMU. That is a `fault` only if it lasts, or comes again."""
        if model.unused_seconds > self._tuning.imu.max_unused:
            model = model._replace(fault=fault, path=())
        return model._replace(unused_seconds=model.unused_seconds + abs(span.interval))

    def adapted(self, model: ImuModel, prior: Prior, posterior: State) -> ImuModel:
        """Learn from how far a scan was from where the IMU predicted it."""
        tuning = self._tuning.imu
        pose = posterior.pose
        error = algebra.angle_between(prior.state.pose, pose)
        turned = algebra.angle_between(prior.last_pose_and_expected_twist.pose, pose)
        limit = tuning.outlier_angle + tuning.outlier_share * turned
        if error > limit and error > limit + _attitude_sigma(prior.state):
            return self._with_outlier(model)
        noise = algebra.adapted_imu_noise(
            model.noise, prior.state, found=posterior, tuning=self._tuning.strapdown
        )
        return model._replace(
            noise=noise,
            fault=None,
            outliers=max(model.outliers - tuning.forgiveness, 0),
            predicted_scans=model.predicted_scans + 1,
        )

    def with_lift_followed(self, model: ImuModel, state: State, span: Span) -> ImuModel:
        """After a step in which the IMU was used, and at whose end the scans give `state`."""
        up = up_direction(model, state)
        if model.calibration is None or up is None:
            return model._replace(lift=Lift())
        if not span.end > span.start:  # another lidar's sweep has overtaken this one
            return model
        offset = model.calibration.best_time_offset(state)
        values = self._buffer.stored.mean(span.start + offset, span.end + offset)
        pose = state.pose
        lift = model.lift.after_step(
            values * model.calibration.to_si,
            span.end - span.start,
            v_up=float(up @ pose[:3, :3] @ state.twist[:3]),
            position=pose[:3, 3],
            tuning=self._tuning.lift,
        )
        return model._replace(lift=lift)

    def _with_outlier(self, model: ImuModel) -> ImuModel:
        if model.outliers + 1 < self._tuning.imu.max_outliers:
            return model._replace(outliers=model.outliers + 1)
        return self.uncalibrated(model)._replace(fault=Fault.DISAGREES)

    def calibrate(
        self, model: ImuModel, state: State, pose: StampedPose, sensor_origin: Array
    ) -> tuple[ImuModel, State]:
        """Add a pose to the path, and fit if that is due. A complete fit joins the state."""
        tuning = self._tuning.calibration
        path = model.path
        if path and pose.time <= path[-1].time - _STEP_BACK:
            path = ()
        if path and pose.time < path[-1].time + tuning.min_period:
            return model, state
        if not self._buffer.covers(pose.time):
            return model, state
        path = (*path, pose)[-tuning.max_poses :]
        model = model._replace(path=path, poses_until_fit=model.poses_until_fit - 1)
        if len(path) < tuning.min_poses or model.poses_until_fit > 0:
            return model, state

        # Sweeps whose samples may be yet to come are left out: the latest, or more.
        newest_time = self._buffer.newest_time
        covered = [each for each in path[:-1] if each.time + each.half_sweep < newest_time]
        if len(covered) < tuning.min_poses - 1:
            return model, state
        found = calibrate(self._buffer, covered, self._tuning)
        period = int(tuning.max_refit_period * (len(path) / tuning.max_poses) ** 2)
        model = model._replace(poses_until_fit=period)
        if found is None:
            return model, state
        if isinstance(found, Fault):
            return model._replace(fault=found, calibration=None), state
        model = model._replace(calibration=found, fault=None)
        if found.heading_sigma > tuning.max_heading_sigma:
            return model, state
        return model._replace(path=()), self._with_imu_states(state, found, sensor_origin)

    def _with_imu_states(self, state: State, found: Calibration, sensor_origin: Array) -> State:
        tuning = self._tuning.calibration
        mount = self._buffer.mount
        if found.is_mount_given and mount is not None:
            lever_arm = mount[:3, 3]
            mount_sigma = lever_arm_sigma = tuning.given_mount_sigma
        else:
            lever_arm = sensor_origin
            mount_sigma = tuning.found_mount_sigma
            lever_arm_sigma = tuning.found_lever_arm_sigma
        gravity = found.gravity
        if state.is_planar:  # the laser's z may point down
            gravity = np.array([0, 0, math.copysign(GRAVITY, gravity[2])])
        states = ImuStates(
            gyro_bias=found.gyro_bias,
            gravity=gravity,
            R_level_base=np.eye(3),
            R_base_imu=found.R_base_imu,
            lever_arm=lever_arm.tolist(),
            time_offset=found.time_offset,
            to_si=found.to_si,
        )
        sigmas = algebra.ImuSigmas(
            gyro_bias=tuning.gyro_bias_sigma + found.gyro_residual / 3,
            accel_bias=tuning.accel_bias_sigma,
            gravity=tuning.gravity_sigma,
            tilt=found.tilt_sigma,
            mount=mount_sigma,
            heading=2 * found.heading_sigma * found.turn_axis,
            lever_arm=lever_arm_sigma,
            time_offset=tuning.min_offset_sigma + found.time_offset_sigma,
        )
        return algebra.with_imu(state, states, sigmas)


def _attitude_sigma(state: State) -> float:
    return math.sqrt(abs(algebra.pose_covariance(state)[3:, 3:].trace()))


def up_direction(model: ImuModel, state: State) -> Array | None:
    """Against gravity, in odom, once that is known."""
    if model.calibration is None:
        return None
    gravity = state.imu.gravity if state.has_imu_states else model.calibration.gravity
    up = np.asarray(-gravity / math.hypot(*gravity.tolist()))
    if state.has_imu_states:
        return up
    # With the mount open about the axis of the turns, gravity is known only if it lies along it.
    turn_axis = state.pose[:3, :3] @ model.calibration.turn_axis
    return up if abs(up @ turn_axis) > _ALONG_GRAVITY else None
