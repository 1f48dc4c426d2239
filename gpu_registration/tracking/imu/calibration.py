"""Lidar-IMU calibration: units, mount, delay and gravity, by comparison with the lidar's own path.

The gyro's rates are fitted to the lidar's for each delay, which is Wahba's problem. Where all turns
are about one axis, that leaves the mount open about it, and accelerations settle the rest.
docs/estimator.md has the equations.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...compute import algebra
from ...compute.algebra import State
from ...geometry import GRAVITY, Array, Pose, skew
from ..tuning import CalibrationTuning, Tuning
from .buffer import ACCEL, GYRO, Fault, ImuBuffer

_GYRO_UNITS = 1.0, math.pi / 180  # rad/s and degrees a second
_ACCEL_UNITS = 1.0, GRAVITY, GRAVITY / 1000  # m/s^2, g and mg


class StampedPose(NamedTuple):
    """Where the base was at the middle of a sweep."""

    time: float
    half_sweep: float
    pose: Pose


class Calibration(NamedTuple):
    to_si: Array
    """The factor from each of the IMU's six values to SI."""
    R_base_imu: Array
    is_mount_given: bool
    """The mount is TF's, or the caller's."""
    time_offset: float
    """Seconds by which the IMU's stamps are late."""
    time_offset_sigma: float
    turn_axis: Array
    """The axis of the base about which it has mostly turned."""
    heading_sigma: float
    """Radians, of the mount about that axis. It is large if nothing has shown it yet."""
    gyro_bias: Array
    gyro_residual: float
    """rad/s."""
    gravity: Array
    """In odom."""
    tilt_sigma: float = 0.0
    """Radians by which a laser may be off level."""

    def turn_rate(self, values: Array) -> Array:
        """Of the base, from the IMU's six raw values: omega = R_base_imu gyro - bias."""
        return np.asarray(self.R_base_imu @ (values * self.to_si)[GYRO] - self.gyro_bias)

    def best_time_offset(self, state: State) -> float:
        """The filter's, once it refines the offset, and this fit's until then."""
        return state.imu.time_offset if state.has_imu_states else self.time_offset


class _Path:
    """The lidar's poses, and their differences."""

    def __init__(self, stamped: Sequence[StampedPose]) -> None:
        self.times = np.array([each.time for each in stamped])
        self.half_sweeps = np.array([each.half_sweep for each in stamped])
        self.poses = np.array([each.pose for each in stamped])
        self.steps = np.diff(self.times)[:, None]
        twists = np.array(list(map(algebra.twist_between, self.poses[:-1], self.poses[1:])))
        self.rates = twists[:, 3:] / self.steps
        self.mean_rate = self.rates.mean(axis=0)
        self.centred_rates = self.rates - self.mean_rate
        self.rate_variance = float(np.vdot(self.centred_rates, self.centred_rates) / len(twists))

    def accelerations(self) -> Array:
        """In odom, at each pose but the first and the last."""
        velocities = np.diff(self.poses[:, :3, 3], axis=0) / self.steps
        return np.asarray(2 * np.diff(velocities, axis=0) / (self.steps[1:] + self.steps[:-1]))


class _GyroFit(NamedTuple):
    unit: float
    is_mount_given: bool
    R_base_imu: Array
    time_offset: float
    time_offset_sigma: float
    cost: float
    """The mean squared residual, in (rad/s)^2."""
    weight: float
    """Nats for each unit of cost."""
    covariance: Array
    """Of the lidar's rates with the gyro's."""
    turn_axis: Array
    mean_rate: Array
    """The gyro's, in rad/s along its own axes."""


def calibrate(
    buffer: ImuBuffer, stamped: Sequence[StampedPose], all_tuning: Tuning
) -> Calibration | Fault | None:
    """None while the motion tells too little."""
    tuning = all_tuning.calibration
    path = _Path(stamped)
    accel_unit = _accel_unit(buffer, path.times[-1])
    if accel_unit is None:
        found = buffer.inspect(path.times[-2], path.times[-1], np.ones(6), all_tuning.imu)
        return found if isinstance(found, Fault) else Fault.WEIGHTLESS

    # Without a mount, only a turn rate that varies can tell anything.
    is_excited = path.rate_variance > tuning.min_excitation**2
    if buffer.mount is None and not is_excited:
        return None

    rates = _RateComparison(buffer, path, all_tuning.is_planar, tuning)
    fit = _best_gyro_fit(rates, buffer.mount, tuning)
    allowed_cost = tuning.max_unexplained * path.rate_variance
    if fit.is_mount_given:
        allowed_cost = max(allowed_cost, tuning.quiet_residual**2)
    if fit.cost > allowed_cost:
        is_clear = path.rate_variance > tuning.clear_excitation**2
        return Fault.DISAGREES if is_clear and len(stamped) > tuning.min_fault_poses else None
    if not fit.is_mount_given and not is_excited:
        return None

    attitudes = path.poses[1:-1, :3, :3]
    accelerations = path.accelerations()
    forces = _specific_forces(buffer, path, fit.time_offset) * accel_unit
    R_base_imu = fit.R_base_imu
    heading_sigma = 0.0
    if not fit.is_mount_given:
        R_base_imu, heading_sigma = _fit_heading(fit, attitudes, accelerations, forces, tuning)

    # g = a - R_odom_base R_base_imu f, which must be the same all along and of gravity's size.
    gravities = accelerations - np.einsum("nij,nj->ni", attitudes, forces @ R_base_imu.T)
    gravity = gravities.mean(axis=0)
    half = (len(gravities) + 1) // 2
    waver = np.linalg.norm(gravities[:half].mean(axis=0) - gravities[half:].mean(axis=0))
    gravity_error = max(abs(np.linalg.norm(gravity) - GRAVITY), waver)
    if heading_sigma <= tuning.max_heading_sigma and gravity_error > tuning.max_gravity_error:
        return Fault.WEIGHTLESS if len(stamped) > 2 * tuning.min_poses else None

    calibration = Calibration(
        to_si=np.repeat([fit.unit, accel_unit], 3),
        R_base_imu=R_base_imu,
        is_mount_given=fit.is_mount_given,
        time_offset=fit.time_offset,
        time_offset_sigma=fit.time_offset_sigma,
        turn_axis=fit.turn_axis,
        heading_sigma=heading_sigma,
        gyro_bias=R_base_imu @ fit.mean_rate - path.mean_rate,
        gyro_residual=math.sqrt(fit.cost),
        gravity=gravity,
    )
    if all_tuning.is_planar:
        return _with_roll_and_pitch(calibration, buffer, path, tuning)
    return calibration


def _with_roll_and_pitch(
    calibration: Calibration, buffer: ImuBuffer, path: _Path, tuning: CalibrationTuning
) -> Calibration:
    """A laser's path shows neither. They come and go, so the mean of their rates is the bias."""
    integrals = buffer.stored.integrals(path.times + calibration.time_offset) * calibration.to_si
    along_base = calibration.R_base_imu[:2].T
    rates = np.diff(integrals[:, GYRO], axis=0) @ along_base / path.steps
    sway = tuning.tilt_time * np.linalg.norm(rates.std(axis=0))
    mean_force = (integrals[-1, ACCEL] - integrals[0, ACCEL]) / path.steps.sum()
    lean = np.linalg.norm(mean_force @ along_base) / GRAVITY
    variance = tuning.min_tilt_sigma**2 + sway**2 + max(lean**2 - tuning.lean_allowance**2, 0)
    return calibration._replace(
        gyro_bias=np.append(rates.mean(axis=0), calibration.gyro_bias[2]),
        tilt_sigma=math.sqrt(variance),
    )


def _accel_unit(buffer: ImuBuffer, now: float) -> float | None:
    """Over a second, gravity outweighs whatever else an accelerometer feels."""
    seconds = 1.0 if buffer.covers(now - 1) else 0.3
    force = np.linalg.norm(buffer.stored.mean(now - seconds, now)[ACCEL])
    for unit in _ACCEL_UNITS:
        if 0.6 < force * unit / GRAVITY < 1.5:
            return unit
    return None


class _RateComparison:
    """The moments of the lidar's turn rates and the gyro's raw ones, for each delay."""

    def __init__(
        self, buffer: ImuBuffer, path: _Path, planar: bool, tuning: CalibrationTuning
    ) -> None:
        self._tuning = tuning
        count = round(2 * tuning.max_offset / tuning.offset_step) + 1
        self._offsets = np.linspace(-tuning.max_offset, tuning.max_offset, count)

        # A sweep's pose is the mean of those that it was taken from, by Simpson's rule.
        middles = path.times + self._offsets[:, None]
        integrals = buffer.stored.integrals(middles)
        if path.half_sweeps.any():
            starts = buffer.stored.integrals(middles - path.half_sweeps)
            ends = buffer.stored.integrals(middles + path.half_sweeps)
            integrals = (starts + 4 * integrals + ends) / 6
        gyro = np.diff(integrals[..., GYRO], axis=1) / path.steps
        if planar:  # a laser sees only the turn about the vertical
            up = integrals[count // 2, -1, ACCEL] - integrals[count // 2, 0, ACCEL]
            gyro = gyro @ np.outer(up, up) / (up @ up + 1e-18)

        self._count = len(path.rates)
        self._lidar_mean = path.mean_rate
        self._gyro_means = gyro.mean(axis=1)
        gyro = gyro - self._gyro_means[:, None]
        self._lidar_variance = path.rate_variance
        self._gyro_variances = np.einsum("oni,oni->o", gyro, gyro) / self._count
        self._covariances = path.centred_rates.T @ gyro / self._count

        # With covariance = U S V^T, the best rotation is U diag(1, 1, det(U V^T)) V^T.
        U, _, Vt = np.linalg.svd(self._covariances)
        U[:, :, 2] *= np.linalg.det(U @ Vt)[:, None]
        self._rotations = U @ Vt
        self._turn_axes = U[:, :, 0]

    def fit(self, unit: float, given_rotation: Array | None) -> _GyroFit:
        """The best delay for a unit, with the given mount or with the best for each delay."""
        tuning = self._tuning
        rotations = self._rotations
        if given_rotation is not None:
            rotations = np.broadcast_to(given_rotation, rotations.shape)

        # The mean of |lidar - unit R gyro|^2 about the means, plus a little of the bias.
        agreement = np.einsum("oij,oij->o", rotations, self._covariances)
        costs = self._lidar_variance + unit**2 * self._gyro_variances - 2 * unit * agreement
        biases = unit * np.einsum("oij,oj->oi", rotations, self._gyro_means) - self._lidar_mean
        costs = np.maximum(costs + tuning.bias_weight * np.einsum("oi,oi->o", biases, biases), 1e-8)

        # The least cost stands for the noise. The prior on the delay is Student's t.
        weight = self._count / (2 * tuning.correlated_residuals * costs.min())
        nats = weight * costs + 2 * np.log1p((self._offsets / tuning.offset_sigma) ** 2 / 3)
        best = int(nats[1:-1].argmin()) + 1
        before, at, after = nats[best - 1 : best + 2].tolist()
        vertex = (before - after) / (2 * max(before - 2 * at + after, 1e-9))
        offset = float(self._offsets[best]) + min(max(vertex, -1), 1) * tuning.offset_step
        return _GyroFit(
            unit=unit,
            is_mount_given=given_rotation is not None,
            R_base_imu=rotations[best],
            time_offset=offset,
            time_offset_sigma=_posterior_sigma(self._offsets - offset, nats),
            cost=float(costs[best]),
            weight=weight,
            covariance=unit * self._covariances[best],
            turn_axis=self._turn_axes[best],
            mean_rate=unit * self._gyro_means[best],
        )


def _best_gyro_fit(
    rates: _RateComparison, mount: Pose | None, tuning: CalibrationTuning
) -> _GyroFit:
    """Over both units. A given mount is taken if it fits about as well as the best."""
    free = min((rates.fit(unit, None) for unit in _GYRO_UNITS), key=lambda fit: fit.cost)
    if mount is None:
        return free

    def penalised_cost(fit: _GyroFit) -> float:
        """Where nothing moves both units fit, and REP 145's is the likelier."""
        return fit.cost if fit.unit == 1 else fit.cost + (tuning.quiet_residual / 2) ** 2

    given = min((rates.fit(unit, mount[:3, :3]) for unit in _GYRO_UNITS), key=penalised_cost)
    return given if given.cost < 2 * free.cost + (tuning.quiet_residual / 3) ** 2 else free


def _specific_forces(buffer: ImuBuffer, path: _Path, time_offset: float) -> Array:
    """The accelerometer's raw means, over about the spans that `path.accelerations` averages."""
    share = 0.7  # a box this wide has the variance of a second difference's triangular window
    starts = path.times[1:-1] + time_offset - share * path.steps[:-1, 0]
    ends = path.times[1:-1] + time_offset + share * path.steps[1:, 0]
    areas = (buffer.stored.integrals(ends) - buffer.stored.integrals(starts))[:, ACCEL]
    return np.asarray(areas / (ends - starts)[:, None])


def _fit_heading(
    fit: _GyroFit, attitudes: Array, accelerations: Array, forces: Array, tuning: CalibrationTuning
) -> tuple[Array, float]:
    """The mount, and its deviation about the turn axis, by gyro and accelerometer together."""
    # By Rodrigues' formula each candidate is (I + K^2 + sin(h) K - cos(h) K^2) R: three parts.
    headings = np.linspace(-np.pi, np.pi, tuning.headings, endpoint=False)
    K = skew(fit.turn_axis)
    parts = np.array([np.eye(3) + K @ K, K, -K @ K]) @ fit.R_base_imu
    factors = np.column_stack([np.ones_like(headings), np.sin(headings), np.cos(headings)])

    # What is left of each acceleration is gravity, which is the same for all and so drops out.
    residuals = np.einsum("nij,pnj->pni", attitudes, forces @ parts.transpose(0, 2, 1))
    residuals[0] -= accelerations
    residuals = (residuals - residuals.mean(axis=1, keepdims=True)).reshape(3, -1)
    squares = np.sum(factors @ (residuals @ residuals.T) * factors, axis=1)
    squares += tuning.acceleration_floor**2 * len(forces)

    nats = squares * len(forces) / (2 * squares.min())
    nats -= 2 * fit.weight * (factors @ np.einsum("pij,ij->p", parts, fit.covariance))
    best = int(nats.argmin())
    differences = (headings - headings[best] + np.pi) % (2 * np.pi) - np.pi
    return np.einsum("p,pij->ij", factors[best], parts), _posterior_sigma(differences, nats)


def _posterior_sigma(differences: Array, nats: Array) -> float:
    """The RMS of the candidates' differences from the best, each weighted by exp(-nats)."""
    chances = np.exp(nats.min() - nats)
    return math.sqrt(chances @ differences**2 / chances.sum())
