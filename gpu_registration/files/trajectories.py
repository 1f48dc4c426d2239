"""Trajectories: TUM is written. Read are any with a header; and TUM, KITTI poses and relations."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..geometry import Array, from_quaternion, is_rigid, quaternion_of
from .columns import Header
from .output import writing
from .tables import Table, in_units
from .text import lines_of

_TUM_FORMAT = "%.6f " * 4 + "%.9f %.9f %.9f %.9f\n"
_OUR_LINE = re.compile(r"(-?\d+\.\d{6} ){4}(-?\d\.\d{9} ){3}-?\d\.\d{9}\n?")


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
        file.write((_TUM_FORMAT * len(rows) % tuple(rows.ravel().tolist())).encode())


def read_poses(path: Path) -> Poses | Relations:
    """TUM and relations both have eight columns; only TUM's last four are a unit quaternion."""
    table = Table(path, read=_lines_until_torn)
    header = table.header
    if header and header.named("t 2"):  # These are relations, whose columns have a fixed order.
        header = None
    if header and (named_poses := _by_names(path, table, header)):
        return named_poses
    rows = _finite(path, table.rows())
    if header and rows.shape[1] not in (12, 16):
        names = ", ".join(header.names)[:200]
        raise InputError(
            f"{path}: its columns ({names}) name no position with a quaternion or a yaw"
        )
    if rows.shape[1] == 9 and not (rows[:, :2] % 1).any():
        # The first two columns are seconds and nanoseconds.
        rows = np.column_stack([rows[:, :2] @ (1, 1e-9), rows[:, 2:]])
    if rows.shape[1] in (12, 16):
        poses = np.tile(np.eye(4), (len(rows), 1, 1))
        poses[:, :3] = rows[:, :12].reshape(-1, 3, 4)
        if not is_rigid(poses, 0.05):
            raise InputError(f"{path} has {rows.shape[1]} numbers a line, but they are no poses")
        return Poses(None, poses)
    if rows.shape[1] != 8:
        raise InputError(
            f"{path} has {rows.shape[1]} numbers a line; TUM and relations have 8, KITTI poses 12, "
            "and any other layout needs a header"
        )
    if _are_unit(rows[:, 4:]).mean() > 0.5:
        return Poses(in_seconds(rows[:, 0]), _checked_poses(path, rows[:, 1:4], rows[:, 4:]))
    quaternions = Rotation.from_euler("xyz", rows[:, 5:]).as_quat()
    return Relations(rows[:, :2], from_quaternion(rows[:, 2:5], quaternions))


def _lines_until_torn(path: Path) -> Iterator[str]:
    """A power cut may leave the last lines of a trajectory of ours cut off, or with zeros in them.

    The first such line is given as one that is no row, so the table ends there with a warning.
    """
    previous = ""
    for line in lines_of(path):
        may_be_torn = "\0" in line or not line.endswith("\n")
        if may_be_torn and _OUR_LINE.fullmatch(previous) and not _OUR_LINE.fullmatch(line):
            yield "(a write that never ended)"
            return
        yield line
        previous = line


def _by_names(path: Path, table: Table, header: Header) -> Poses | None:
    """None unless the header names a position and a rotation."""
    time_columns = header.time()
    position_columns = header.position()
    quaternion_columns = header.quaternion()
    rotation_columns = quaternion_columns or header.angles()
    if not (position_columns and rotation_columns):
        return None
    rows = _finite(path, table.columns([*time_columns, *position_columns, *rotation_columns]))
    ends = np.cumsum([len(time_columns), len(position_columns)])
    times, positions, rotations = np.split(rows, ends, axis=1)

    # A missing z is zero, and so are a missing roll and pitch.
    positions = in_units(positions, position_columns)
    positions = np.pad(positions, [(0, 0), (0, 3 - len(position_columns))])
    if quaternion_columns is None:
        has_unit = any(column.unit for column in rotation_columns)
        if np.abs(rotations).max() > 2 * np.pi + 0.01 and not has_unit:
            raise InputError(
                f"{path}: are its angles in degrees? Put [deg] or [rad] in their names"
            )
        angles = in_units(rotations, rotation_columns)
        angles = np.pad(angles, [(0, 0), (3 - len(rotation_columns), 0)])
        rotations = Rotation.from_euler("xyz", angles).as_quat()
    stamps = in_seconds(in_units(times, time_columns).sum(axis=1)) if time_columns else None
    return Poses(stamps, _checked_poses(path, positions, rotations))


def _finite(path: Path, rows: Array) -> Array:
    if not np.abs(rows).max() < 1e20:
        raise InputError(f"{path} holds a number that is not finite")
    return rows


def _are_unit(quaternions: Array) -> Array:
    return np.asarray(np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 0.02)


def _checked_poses(path: Path, positions: Array, quaternions: Array) -> Array:
    if not (is_unit := _are_unit(quaternions)).all():
        number = is_unit.argmin() + 1
        raise InputError(f"{path}: the quaternion of pose {number} is not of length 1")
    return from_quaternion(positions, quaternions)


def in_seconds(stamps: Array) -> Array:
    """Dates in seconds stay under 1e10 for centuries, so larger ones are in a smaller unit."""
    per_second = next((each for each in (1, 1e3, 1e6) if stamps.max() < 1e10 * each), 1e9)
    return np.asarray(stamps / per_second)


def read_station_pose(station: Path, unit: float) -> Array | None:
    """From a .pose file beside it, as 3DTK writes it: a position, then Euler angles in degrees."""
    path = station.with_suffix(".pose")
    if not path.exists():
        return None
    numbers = Table(path).rows().ravel()
    if len(numbers) != 6 or not np.isfinite(numbers).all():
        raise InputError(f"{path} must hold six numbers: a position, then three angles")
    rotation = Rotation.from_euler("XYZ", numbers[3:], degrees=True)
    return from_quaternion(numbers[:3] * unit, rotation.as_quat())
