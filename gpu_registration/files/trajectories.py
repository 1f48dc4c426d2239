"""Trajectories: TUM is written; TUM, KITTI poses and relations are read."""

from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..geometry import Array, from_quaternion, quaternion_of
from .output import writing
from .tables import read_table


class Poses(NamedTuple):
    stamps: Array | None
    poses: Array


class Relations(NamedTuple):
    stamps: Array
    """(n, 2): each pose is that of the second stamp, seen from the first."""
    poses: Array


def write_tum(path: Path, stamps: Array, poses: Array) -> None:
    with writing(path) as file:
        append_tum(file, stamps, poses)


def append_tum(file: BinaryIO, stamps: Array, poses: Array) -> None:
    if len(poses):
        rows = np.column_stack([stamps, poses[:, :3, 3], quaternion_of(poses)])
        np.savetxt(file, rows, "%.6f " * 4 + "%.9f %.9f %.9f %.9f")


def read_poses(path: Path) -> Poses | Relations:
    """TUM and relations both have eight columns; only TUM's last four are a unit quaternion."""
    rows = read_table(path).rows
    if not np.abs(rows).max() < 1e20:
        raise InputError(f"{path} holds a number that is not finite")
    if rows.shape[1] in (12, 16):
        poses = np.tile(np.eye(4), (len(rows), 1, 1))
        poses[:, :3] = rows[:, :12].reshape(-1, 3, 4)
        if not np.allclose(np.linalg.det(poses), 1, atol=0.05):
            raise InputError(f"{path} has {rows.shape[1]} numbers a line, but they are no poses")
        return Poses(None, poses)
    if rows.shape[1] != 8:
        raise InputError(
            f"{path} has {rows.shape[1]} numbers a line; TUM and relations have 8, KITTI poses 12"
        )
    is_unit = np.abs(np.linalg.norm(rows[:, 4:], axis=1) - 1) < 0.02
    if is_unit.all():
        return Poses(rows[:, 0], from_quaternion(rows[:, 1:4], rows[:, 4:]))
    if is_unit.mean() > 0.5:
        raise InputError(
            f"{path}: the quaternion of pose {is_unit.argmin() + 1} is not of length 1"
        )
    turns = Rotation.from_euler("xyz", rows[:, 5:]).as_quat()
    return Relations(rows[:, :2], from_quaternion(rows[:, 2:5], turns))


def read_station_pose(station: Path, unit: float) -> Array | None:
    """From a .pose file beside it, as 3DTK writes it: a position, then Euler angles in degrees."""
    path = station.with_suffix(".pose")
    if not path.exists():
        return None
    numbers = read_table(path).rows.ravel()
    if len(numbers) != 6 or not np.isfinite(numbers).all():
        raise InputError(f"{path} must hold six numbers: a position, then three angles")
    turn = Rotation.from_euler("XYZ", numbers[3:], degrees=True)
    return from_quaternion(numbers[:3] * unit, turn.as_quat())
