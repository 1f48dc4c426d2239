"""Rigid motions.

A pose is a 4x4 matrix, also in 2D; `T_a_b` takes points of frame b into frame a. Six-vectors and
their covariances are ordered x, y, z, roll, pitch, yaw. The filter has compiled forms of its own,
in compute/filter/lie.h.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

Array: TypeAlias = NDArray[Any]
Pose: TypeAlias = NDArray[Any]

GRAVITY = 9.80665
MAX_COORDINATE = 1e8  # metres; no frame on Earth has larger ones
PLANAR_AXES = [0, 1, 5]
ALL_AXES = [0, 1, 2, 3, 4, 5]
_IDENTITY = np.eye(4)
_GENERATORS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)  # skew of each axis
_LAST_ROWS = 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0


def translation(offset: ArrayLike) -> Pose:
    pose = _IDENTITY.copy()
    pose[:3, 3] = offset
    return pose


def planar_pose(x: float, y: float, yaw: float) -> Pose:
    cos, sin = math.cos(yaw), math.sin(yaw)
    return np.array((cos, -sin, 0.0, x, sin, cos, 0.0, y, *_LAST_ROWS)).reshape(4, 4)


def yaw_of(pose: Pose) -> float:
    return math.atan2(pose[1, 0], pose[0, 0])


def flattened(pose: Pose) -> Pose:
    return planar_pose(pose[0, 3], pose[1, 3], yaw_of(pose))


def turn_upright(up: Array) -> Pose:
    """The least rotation that takes the direction `up` to z."""
    x, y, z = up.tolist()
    w = math.hypot(x, y, z) + z  # its quaternion is (up x e_z, |up| + up . e_z), of any length
    if math.hypot(x, y, w) < 1e-100:  # straight down, where any level axis serves
        return pose_from(0, 0, 0, 1, 0, 0, 0)
    return pose_from(0, 0, 0, y, -x, 0, w)


def pose_from(px: float, py: float, pz: float, x: float, y: float, z: float, w: float) -> Pose:
    """From a position and a quaternion of any length."""
    k = 2 / (x * x + y * y + z * z + w * w)
    # fmt: off
    return np.array([
        1 - k * (y * y + z * z), k * (x * y - z * w), k * (x * z + y * w), px,
        k * (x * y + z * w), 1 - k * (x * x + z * z), k * (y * z - x * w), py,
        k * (x * z - y * w), k * (y * z + x * w), 1 - k * (x * x + y * y), pz,
        0.0, 0.0, 0.0, 1.0,
    ]).reshape(4, 4)
    # fmt: on


def from_quaternion(position: ArrayLike, xyzw: ArrayLike) -> Pose:
    """One pose, or a stack of them."""
    rotation = Rotation.from_quat(xyzw).as_matrix()
    pose = np.tile(np.eye(4), (*rotation.shape[:-2], 1, 1))
    pose[..., :3, :3], pose[..., :3, 3] = rotation, position
    return pose


def quaternion_of(pose: Pose) -> Array:
    """x, y, z, w, of one pose or of a stack. For one, SciPy takes many times as long."""
    if pose.ndim > 2:
        return np.asarray(Rotation.from_matrix(np.array(pose[..., :3, :3])).as_quat())
    (a, b, c), (d, e, f), (g, h, i) = pose[:3, :3].tolist()
    rows = (  # each is the quaternion times four times one of its parts; the largest is exact
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    row = rows[max(range(4), key=lambda k: rows[k][k])]
    return np.divide(row, math.hypot(*row))


def inverse(pose: Pose) -> Pose:
    """(R, p)^-1 = (R^T, -R^T p)."""
    back = pose[:3, :3].T
    result = _IDENTITY.copy()
    result[:3, :3] = back
    result[:3, 3] = -back.dot(pose[:3, 3])
    return result


def transform(pose: Pose, points: Array) -> Array:
    return np.asarray(points @ pose[:3, :3].T + pose[:3, 3])


def exp(twist: Sequence[float]) -> Pose:
    """The screw motion that a constant twist (v, w) makes in unit time.

    With K = skew(w) and t = |w|:   R = I + a K + b K^2,   p = (I + b K + c K^2) v.
    """
    angle = math.hypot(*twist[3:])
    if angle < 1e-4:
        a = 1 - angle**2 / 6
        b = 1 / 2
        c = 1 / 6
    else:
        a = math.sin(angle) / angle
        b = (1 - math.cos(angle)) / angle**2
        c = (1 - a) / angle**2
    K = skew(np.array(twist[3:], float))
    K2 = K @ K
    pose = _IDENTITY.copy()
    pose[:3, :3] += a * K + b * K2
    pose[:3, 3] = twist[:3] + (b * K + c * K2) @ twist[:3]
    return pose


def log(pose: Pose) -> Array:
    """The twist (v, w) whose `exp` is `pose`:   v = (I - K / 2 + d K^2) p."""
    x, y, z, w = quaternion_of(pose).tolist()
    sine = math.hypot(x, y, z)
    angle = 2 * math.atan2(sine, abs(w))
    rotation = np.array([x, y, z]) * math.copysign(angle / sine if sine else 2, w)
    d = 1 / 12 if angle < 1e-3 else (1 - angle / 2 / math.tan(angle / 2)) / angle**2
    K = skew(rotation)
    position = pose[:3, 3]
    return np.concatenate([position + (d * K @ K - K / 2) @ position, rotation])


def separation(a: Pose, b: Pose) -> tuple[float, float]:
    """The distance and the angle between two poses."""
    first, second, third, _ = (a - b).tolist()
    chord = math.hypot(*first[:3], *second[:3], *third[:3]) / math.sqrt(8)
    return math.hypot(first[3], second[3], third[3]), 2 * math.asin(min(chord, 1.0))


def error_between(measured: Array, estimated: Array) -> Array:
    """The six-vectors that lead from measured poses to estimated ones, along their own axes."""
    difference = np.linalg.solve(measured, estimated)
    turn = Rotation.from_matrix(difference[..., :3, :3]).as_rotvec()
    return np.concatenate([difference[..., :3, 3], turn], axis=-1)


def interpolate(start: Pose, end: Pose, share: float) -> Pose:
    return start @ exp((share * log(inverse(start) @ end)).tolist())


def orthonormal(pose: Pose) -> Pose:
    """`pose` without the rounding that long chains of products gather."""
    rotation, clean = pose[:3, :3], pose.copy()
    clean[:3, :3] = 1.5 * rotation - 0.5 * rotation @ rotation.T @ rotation
    return clean


def skew(vectors: Array) -> Array:
    """The matrices of `cross(vector, .)`."""
    return np.asarray(vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def adjoint(poses: Array) -> Array:
    """For each `T_a_b`, the 6x6 matrix that takes a twist of frame b into frame a."""
    matrices = np.zeros((*poses.shape[:-2], 6, 6))
    matrices[..., :3, :3] = matrices[..., 3:, 3:] = poses[..., :3, :3]
    matrices[..., :3, 3:] = skew(poses[..., :3, 3]) @ poses[..., :3, :3]
    return matrices


def in_own_axes(matrix: Array, pose: Pose) -> Array:
    """A 6x6 covariance or information along the parent's axes, turned to those of `pose`."""
    turn = np.zeros((6, 6))
    turn[:3, :3] = turn[3:, 3:] = pose[:3, :3]
    return np.asarray(turn.T @ matrix @ turn)


def is_rigid(poses: Array, tolerance: float = 0.01) -> bool:
    """Of one pose, or of all in a stack."""
    if poses.shape[-2:] != (4, 4) or not np.abs(poses).max() < 1e12:
        return False
    turns, bottom = poses[..., :3, :3], poses[..., 3, :]
    error = (
        np.abs(turns @ turns.swapaxes(-1, -2) - np.eye(3)).max()
        + np.abs(bottom - (0, 0, 0, 1)).max()
    )
    return bool(error < tolerance and np.all(np.linalg.det(turns) > 0))
