"""Finding an IMU's units, mount and clock by comparison with the lidar's own motion."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..geometry import GRAVITY, Array, Pose
from .imu_log import ACCEL, GYRO, Fault, ImuLog

FEWEST_MARKS = 9
HEADED = 0.15  # radians of deviation, within which the filter can refine a mount
_STEADY = 2.0  # m/s^2 by which gravity, as the first motion shows it, may be off or waver
_OFFSETS = np.linspace(-0.25, 0.25, 51)  # seconds
_USUAL_OFFSET = 0.05  # seconds
_HEADINGS = np.linspace(-np.pi, np.pi, 180, endpoint=False)
_STIRRED = 0.02  # rad/s by which the spin must vary to tell anything
_UNEXPLAINED = 0.15  # of that variance, that an IMU which agrees may leave
_QUIET = 0.03  # rad/s that it may be off by where there is no variance to explain
_SHARED = 3.0  # residuals that are worth one independent one


class Mark(NamedTuple):
    """Where the lidar was at the middle of a sweep."""

    time: float
    half: float
    pose: Pose


class Alignment(NamedTuple):
    units: Array
    """From each of the six values to SI."""
    turn: Array
    """R_base_imu."""
    offset: float
    """Seconds by which its stamps are late."""
    offset_deviation: float
    axis: Array
    """In the base frame, that about which it has mostly turned,"""
    heading_deviation: float
    """and how well the mount is known about that: not at all, if it has turned about no other."""
    bias: Array
    residual: float
    """Of the gyro, in rad/s."""
    gravity: Array
    """In odom."""
    is_given: bool
    """The mount is TF's, or the caller's."""


def accel_unit(log: ImuLog, now: float) -> float | None:
    """Over a second, gravity outweighs whatever else is felt."""
    span = 1.0 if log.covers(now - 1) else 0.3
    felt = (
        np.linalg.norm(np.diff(log.integrals(np.array([now - span, now]))[:, ACCEL], axis=0)) / span
    )
    return next(
        (unit for unit in (1.0, GRAVITY, GRAVITY / 1000) if 0.6 < felt * unit / GRAVITY < 1.5), None
    )


def align(log: ImuLog, marks: Sequence[Mark], planar: bool) -> Alignment | Fault | None:
    """None while the motion tells too little."""
    times, halves, poses = (np.array(each) for each in zip(*marks, strict=True))
    if (felt_unit := accel_unit(log, times[-1])) is None:
        fault, _ = log.inspect(times[-2], times[-1], np.ones(6))
        return fault or Fault.WEIGHTLESS
    steps, turns = np.diff(times)[:, None], poses[:, :3, :3]
    seen = Rotation.from_matrix(turns[:-1].transpose(0, 2, 1) @ turns[1:]).as_rotvec() / steps
    # A sweep's pose is the mean of those that it was taken from: Simpson's rule.
    around = times + halves * np.array([-1, 0, 1])[:, None] + _OFFSETS[:, None, None]
    integrals = np.einsum("k,okni->oni", np.array([1, 4, 1]) / 6, log.integrals(around))
    rates = np.diff(integrals[..., GYRO], axis=1) / steps
    if planar:  # a laser sees only the spin about the vertical
        up = integrals[len(_OFFSETS) // 2, -1, ACCEL] - integrals[len(_OFFSETS) // 2, 0, ACCEL]
        rates = rates @ np.outer(up, up) / (up @ up + 1e-18)
    fits = [_GyroFit(seen, rates * unit, unit, None) for unit in (1.0, math.pi / 180)]
    fit = min(fits, key=lambda each: each.cost)
    is_stirred = fit.power > _STIRRED**2
    if log.mount is not None:
        given = min(
            (_GyroFit(seen, f.rates, f.unit, log.mount[:3, :3]) for f in fits), key=_by_cost
        )
        fit = given if given.cost < 2 * fit.cost + (_QUIET / 3) ** 2 else fit
    if fit.cost > max(_UNEXPLAINED * fit.power, fit.is_given * _QUIET**2):
        return Fault.DISAGREES if fit.power > (5 * _STIRRED) ** 2 and len(marks) > 30 else None
    if not (is_stirred or fit.is_given):
        return None

    # Second differences of the path, beside what was felt at the same times.
    moved = 2 * np.diff(np.diff(poses[:, :3, 3], axis=0) / steps, axis=0) / (steps[1:] + steps[:-1])
    edges = times[1:-1] + fit.offset + 0.7 * np.array([-steps[:-1, 0], steps[1:, 0]])
    felt = (
        np.diff(log.integrals(edges)[..., ACCEL], axis=0)[0] / np.diff(edges, axis=0).T * felt_unit
    )
    turn, deviation = (fit.turn, 0.0) if fit.is_given else fit.headed(turns[1:-1], moved, felt)
    left = moved - np.einsum("nij,nj->ni", turns[1:-1], felt @ turn.T)
    gravity = left.mean(axis=0)
    early, late = (part.mean(axis=0) for part in np.array_split(left, 2))
    misfit = max(abs(np.linalg.norm(gravity) - GRAVITY), np.linalg.norm(early - late))
    if deviation <= HEADED and misfit > _STEADY:  # so what seemed gravity in g was not
        return Fault.WEIGHTLESS if len(marks) > 2 * FEWEST_MARKS else None
    return Alignment(
        *(np.repeat([fit.unit, felt_unit], 3), turn, fit.offset, fit.offset_deviation, fit.axis),
        *(deviation, turn @ fit.mean_rate - seen.mean(axis=0), math.sqrt(fit.cost)),
        *(gravity, fit.is_given),
    )


def _by_cost(fit: "_GyroFit") -> float:
    """Where nothing moves, both units fit, and REP 145's is the likelier."""
    return fit.cost + (fit.unit != 1) * (_QUIET / 2) ** 2


class _GyroFit:
    """Wahba's problem for each offset: the rotation that takes the gyro's rates to the lidar's."""

    def __init__(self, seen: Array, rates: Array, unit: float, given: Array | None) -> None:
        self.rates, self.unit, self.is_given, count = rates, unit, given is not None, len(seen)
        ours, theirs = seen - seen.mean(axis=0), rates - rates.mean(axis=1, keepdims=True)
        moments = ours.T @ theirs / count
        left, _, right = np.linalg.svd(moments)
        left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
        turns = left @ right if given is None else np.broadcast_to(given, moments.shape)
        self.power = float(np.sum(ours**2) / count)
        biases = np.einsum("oij,oj->oi", turns, rates.mean(axis=1)) - seen.mean(axis=0)
        costs = (
            self.power + (theirs**2).sum(axis=(1, 2)) / count - 2 * (turns * moments).sum((1, 2))
        )
        costs = np.maximum(costs + 0.01 * (biases**2).sum(axis=1), 1e-8)
        self._weight = count / (2 * _SHARED * costs.min())
        nats = self._weight * costs + 2 * np.log1p((_OFFSETS / _USUAL_OFFSET) ** 2 / 3)
        best = int(nats[1:-1].argmin()) + 1
        before, at, after = nats[best - 1 : best + 2]
        between = np.clip((before - after) / (2 * max(before - 2 * at + after, 1e-9)), -1, 1)
        self.offset = float(_OFFSETS[best] + between * (_OFFSETS[1] - _OFFSETS[0]))
        chances = np.exp(nats.min() - nats)
        self.offset_deviation = math.sqrt(
            np.average((_OFFSETS - self.offset) ** 2, weights=chances)
        )
        self.cost, self.turn, self.axis = float(costs[best]), turns[best], left[best, :, 0]
        self.mean_rate, self._moments = rates[best].mean(axis=0), moments[best]

    def headed(self, attitudes: Array, moved: Array, felt: Array) -> tuple[Array, float]:
        """The mount and its deviation about `axis`, which accelerations may tell best."""
        turns = Rotation.from_rotvec(_HEADINGS[:, None] * self.axis).as_matrix() @ self.turn
        # What is left of each acceleration is gravity, which is the same for all.
        linear = np.einsum("nij,nk->nijk", attitudes, felt).reshape(len(felt), 3, 9)
        table = np.concatenate([linear, -moved[..., None]], axis=2)
        table = (table - table.mean(axis=0)).reshape(-1, 10)
        trials = np.column_stack([turns.reshape(-1, 9), np.ones(len(turns))])
        misfits = np.einsum("hi,ij,hj->h", trials, table.T @ table, trials) + 0.05**2 * len(felt)
        nats = misfits * len(felt) / (2 * misfits.min())
        nats -= 2 * self._weight * (turns * self._moments).sum(axis=(1, 2))
        best = int(nats.argmin())
        off = np.angle(np.exp(1j * (_HEADINGS - _HEADINGS[best])))
        return turns[best], math.sqrt(np.average(off**2, weights=np.exp(nats[best] - nats)))
