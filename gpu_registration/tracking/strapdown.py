"""Prediction by an IMU whose mount is known. The filter goes on refining all that `align` found."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..geometry import Array, Pose, exp, flattened, inverse, pose_from
from .alignment import Alignment
from .imu_log import ACCEL, GYRO, ImuLog
from .state import State, free_axes

# Of the state's errors: position, attitude, velocity, spin; and then those of `State.inertial`.
_P, _R, _V, _W, _BG, _BA, _GRAVITY, _MOUNT, _LEVER = (slice(k, k + 3) for k in range(0, 27, 3))
_OFFSET, _SIZE = 27, 28
_KNOT = 0.0125  # seconds between the poses that a path is integrated and deskewed by
_MOST_KNOTS = 400
# Variance gained in a second: by the biases; and by gravity, as odom tilts with the local map.
_WANDER = np.repeat([0.0, 1e-4**2, 2e-3**2, 3e-3**2, 0.0, 0.0], [12, 3, 3, 3, 6, 1])
_EYE = np.eye(3)
_PLANAR = np.concatenate([free_axes(True), free_axes(True), np.ones(_SIZE - 12)])


class Path(NamedTuple):
    """The poses through a sweep, as seen from its middle, at even steps from start to end."""

    poses: Array
    mean: Array
    """The twist since the last sweep."""


def begun(state: State, found: Alignment, lever: Array) -> State:
    """The state with an IMU's unknowns added."""
    deviations = [0.003 + found.residual / 3, 0.2, 0.3, 0.02 if found.is_given else 0.05]
    deviations += [0.02 if found.is_given else 0.2]
    variances = [*np.repeat(deviations, 3) ** 2, (found.offset_deviation + 0.003) ** 2]
    covariance = np.diag(np.concatenate([np.zeros(12), variances]))
    covariance[:12, :12] = state.covariance[:12, :12]
    covariance[_MOUNT, _MOUNT] += (2 * found.heading_deviation) ** 2 * np.outer(
        found.axis, found.axis
    )
    parts = found.bias, np.zeros(3), found.gravity, np.zeros(3), lever, [found.offset]
    return State(state.pose, state.twist, covariance, np.concatenate(parts))


def gravity_of(state: State) -> Array:
    return state.inertial[6:9]


def offset_of(state: State) -> float:
    return float(state.inertial[-1])


def turn_of(state: State, found: Alignment) -> Array:
    """R_base_imu."""
    return np.asarray(exp([0, 0, 0, *state.inertial[9:12].tolist()])[:3, :3] @ found.turn)


def figures(state: State, found: Alignment) -> dict[str, object]:
    angles = Rotation.from_matrix(turn_of(state, found)).as_euler("xyz", degrees=True)
    return {
        "mount_rpy_deg": angles.round(1).tolist(),
        "time_offset": round(offset_of(state), 4),
        "gyro_bias": state.inertial[:3].round(4).tolist(),
        "accel_bias": state.inertial[3:6].round(3).tolist(),
    }


def propagated(
    state: State, log: ImuLog, found: Alignment, span: tuple[float, float, float], noise: Array
) -> tuple[State, Path]:
    """From the middle of the last sweep to that of this one; `span` has both, and half a sweep.

    `noise` is the variance that attitude and velocity gain in a second.
    """
    (start, end, half), planar = span, not state.covariance[2, 2] + state.covariance[8, 8]
    seconds, inertial, turn = end - start, state.inertial, turn_of(state, found)
    between = min(max(math.ceil(abs(seconds) / _KNOT), 1), _MOST_KNOTS)
    within = math.ceil(half / _KNOT)
    step, knot = seconds / between, half / within if within else _KNOT
    # One look at the log: the step; then the sweep, with a knot to spare; and the start's spin.
    times = [start + k * step for k in range(between + 1)]
    times += [end + k * knot for k in range(-within - 1, within + 2)]
    times += [start - knot, start + knot]
    integrals = log.integrals(np.array(times) + inertial[-1]) * found.units
    spans = np.array([step] * (between + 1) + [knot] * (2 * within + 3) + [2 * knot])[:, None]
    means = ((integrals[1:] - integrals[:-1]).reshape(-1, 3) @ turn.T).reshape(-1, 6)
    means = means / (spans + (spans == 0)) - inertial[:6]
    if planar:
        means *= 0, 0, 1, 1, 1, 0
    rows, middle = means.tolist(), between + within + 2
    change = (means[middle] - means[middle - 1]) / knot
    spins = means[-1, GYRO], (means[middle, GYRO] + means[middle - 1, GYRO]) / 2

    lever, gravity = inertial[12:15], gravity_of(state) @ state.pose[:3, :3] * (1, 1, not planar)
    swing = [_cross(spin) for spin in spins]
    launch = state.twist[:3] + swing[0] @ lever
    last = _integrated(rows[:between], step)[-1]
    move, felt = pose_from(*last[3:]), np.array(last[:3])
    back, pushed = move[:3, :3].T.copy(), move[:3, 3].copy()
    move[:3, 3] += lever - lever @ back + (launch + gravity * (seconds / 2)) * seconds
    speed = back @ (launch + gravity * seconds + felt)
    twist = np.concatenate([speed - swing[1] @ lever, spins[1]])

    carry = _carry(state, move, seconds, gravity, felt, pushed, speed, swing)
    carry[_R, _OFFSET], carry[_W, _OFFSET] = spins[1] - back @ spins[0], change[GYRO]
    carry[_V, _OFFSET] = (
        means[middle, ACCEL] - means[-1, ACCEL] + carry[_V, _W] @ carry[_R, _OFFSET]
    )
    carry[_V, _W] = 0
    covariance = carry @ state.covariance @ carry.T
    gained = _WANDER * abs(seconds)
    gained[_R], gained[_V] = noise[GYRO] * abs(seconds), noise[ACCEL] * abs(seconds)
    gained[_P], gained[_W] = gained[_V] * seconds**2 / 3 + 1e-10, noise[GYRO] / max(half, 0.01)
    covariance.ravel()[:: _SIZE + 1] += gained
    pose = state.pose @ move
    if planar:
        pose, twist = flattened(pose), twist * _PLANAR[:6]
        covariance *= _PLANAR * _PLANAR[:, None]
    mean = np.concatenate([(state.twist[:3] + twist[:3]) / 2, means[:between, GYRO].mean(axis=0)])
    poses = _through_sweep(
        rows[middle - within : middle + within], knot, speed, back @ gravity, lever
    )
    return State(pose, twist, covariance, inertial), Path(poses, mean)


def _carry(
    state: State,
    move: Pose,
    seconds: float,
    gravity: Array,
    felt: Array,
    pushed: Array,
    speed: Array,
    swing: list[Array],
) -> Array:
    """How the errors before a step make those after it. What a turn does to the velocity is left
    in the place of the spin, for the caller to use."""
    carry, back, half = np.eye(_SIZE), inverse(move)[:3, :3], seconds / 2
    mean, to_base, fall = (back + _EYE) / 2, state.pose[:3, :3].T, _cross(gravity)
    both = carry[:9]
    both[:] = 0
    both[_P, _P], both[_P, _V], both[_V, _V], both[_R, _R] = _EYE, seconds * _EYE, _EYE, _EYE
    both[_V, _R], both[_V, _GRAVITY] = seconds * fall, seconds * to_base
    both[_V, _BA], both[_V, _BG] = -seconds * mean.T, half * _cross(felt)
    both[_P, 12:21] = half * both[_V, 12:21]
    both[_P, _R] = half * both[_V, _R] - _cross(move[:3, 3])
    both[_V, _MOUNT], both[_P, _MOUNT] = _cross(-felt), _cross(-pushed)
    both[_V, _LEVER], both[_P, _LEVER] = swing[0], _EYE + seconds * swing[0] - back.T
    both[:] = (back @ both.reshape(3, 3, _SIZE)).reshape(9, _SIZE)
    both[_R, _BG], both[_R, _MOUNT], turning = -seconds * mean, back - _EYE, _cross(speed)
    both[_V, 12:] += turning @ both[_R, 12:]
    both[_V, _LEVER] -= swing[1]
    both[_V, _W] = turning
    carry[_W, _W], carry[_W, _BG], carry[_W, _MOUNT] = 0, -_EYE, -swing[1]
    return carry


def _through_sweep(
    rows: list[list[float]], knot: float, speed: Array, gravity: Array, lever: Array
) -> Array:
    within = len(rows) // 2
    before, after = _integrated(rows[:within][::-1], -knot), _integrated(rows[within:], knot)
    knots = np.array([*before[:0:-1], *after])
    times = np.arange(-within, within + 1)[:, None] * knot
    knots[:, 3:6] += lever + (speed + gravity * (times / 2)) * times
    poses = np.array([pose_from(*knot) for knot in knots[:, 3:].tolist()])
    poses[:, :3, 3] -= poses[:, :3, :3] @ lever
    return poses


def _integrated(rows: list[list[float]], step: float) -> list[tuple[float, ...]]:
    """From rest and without gravity: velocity, position and quaternion around each row."""
    u = v = w = px = py = pz = x = y = z = 0.0
    s, half = 1.0, step / 2
    knots: list[tuple[float, ...]] = [(u, v, w, px, py, pz, x, y, z, s)]
    for p, q, r, a, b, c in rows:
        p, q, r = p * half, q * half, r * half
        a, b, c = (
            a + q * c - r * b,
            b + r * a - p * c,
            c + p * b - q * a,
        )  # half-way through the turn
        i, j, k = 2 * (y * c - z * b), 2 * (z * a - x * c), 2 * (x * b - y * a)
        a, b, c = a + s * i + y * k - z * j, b + s * j + z * i - x * k, c + s * k + x * j - y * i
        px, py, pz = (
            px + (u + a * half) * step,
            py + (v + b * half) * step,
            pz + (w + c * half) * step,
        )
        u, v, w = u + a * step, v + b * step, w + c * step
        size = p * p + q * q + r * r
        cos, sin = 1 - size / 2 + size * size / 24, 1 - size / 6
        p, q, r = p * sin, q * sin, r * sin
        x, y, z, s = (
            x * cos + s * p + y * r - z * q,
            y * cos + s * q + z * p - x * r,
            z * cos + s * r + x * q - y * p,
            s * cos - x * p - y * q - z * r,
        )
        knots.append((u, v, w, px, py, pz, x, y, z, s))
    return knots


def _cross(vector: Array) -> Array:
    x, y, z = vector.tolist()
    return np.array((0.0, -z, y, z, 0.0, -x, -y, x, 0.0)).reshape(3, 3)
