"""Prediction by an IMU. compute/filter/strapdown.h does the integration."""

import math

import numpy as np

from ...compute import algebra
from ...compute.algebra import State, StrapdownTuning
from ...geometry import Array
from ..filter.prior import Span, SweepPath
from ..scan.sweep import Sweep
from ..tuning import ImuTuning
from .buffer import GYRO, ImuBuffer
from .calibration import Calibration

_PLANAR_AXES = np.array([1, 1, 0, 0, 0, 1.0])


def propagate(
    state: State,
    buffer: ImuBuffer,
    span: Span,
    half_sweep: float,
    noise: Array,
    tuning: StrapdownTuning,
) -> tuple[State, Array]:
    """The state at the span's end, and the mean twist over the span.

    `noise` is the variance that attitude and velocity gain in a second.
    """
    offset = buffer.clock.offset
    end = span.end + offset
    base = algebra.tilted(state) if state.is_planar else state
    step = algebra.strapdown(
        base, buffer.entries, start=span.start + offset, end=end, tuning=tuning
    )
    predicted = algebra.propagate(
        base, step, dt=span.end - span.start, half_sweep=half_sweep, noise=noise, tuning=tuning
    )
    if span.end + half_sweep + state.imu.time_offset > buffer.newest_time:
        predicted = algebra.with_extrapolation_noise(
            predicted, buffer.entries, middle=end, half_sweep=half_sweep
        )
    if not state.is_planar:
        return predicted, step.mean_twist

    # Wheels measure along the floor, and do not know that it slopes.
    mean_twist = step.mean_twist * _PLANAR_AXES
    return algebra.levelled(predicted), mean_twist


def sweep_path(
    state: State, buffer: ImuBuffer, time: float, sweep: Sweep, tuning: StrapdownTuning
) -> SweepPath | None:
    """The motion within a sweep whose middle, at `time`, the state describes.

    A laser gets one even without point times, since it holds the tilt.
    """
    half = sweep.half if sweep.order else 0.0
    if not (half or state.is_planar):
        return None
    time += buffer.clock.offset
    knots_to_either_side = max(math.ceil(half / tuning.knot), 1)
    departures = np.empty((2 * knots_to_either_side + 1, 3, 4), np.float32)
    algebra.departures_through_sweep(
        state, buffer.entries, time=time, half_sweep=half, tuning=tuning, departures=departures
    )
    # A stamp outside the sweep is reached from its nearer end, at a constant twist.
    to_stamp = -min(max(sweep.middle, -half), half)
    by_imu = algebra.pose_after(state, buffer.entries, time=time, dt=to_stamp, tuning=tuning)
    return SweepPath(departures, algebra.between(algebra.exp_se3(to_stamp * state.twist), by_imu))


def measure_turn_rate(
    state: State,
    buffer: ImuBuffer,
    calibration: Calibration,
    span: Span,
    noise: Array,
    tuning: ImuTuning,
) -> State:
    """Update the state by the mean turn rate about the one axis that the IMU has turned about."""
    seconds = span.end - span.start
    if seconds < tuning.min_rate_span:
        return state
    offset = calibration.time_offset
    omega = calibration.turn_rate(buffer.stored.mean(span.start + offset, span.end + offset))
    innovation = omega - state.twist[3:]
    variance = calibration.gyro_residual**2 + noise[GYRO][0] / seconds
    variance += tuning.rate_error_share**2 * (innovation @ innovation)
    axis = calibration.turn_axis
    measurement = algebra.turn_rate_measurement(
        state, axis, rate=float(axis @ omega), variance=variance
    )
    return algebra.update(state, measurement)
