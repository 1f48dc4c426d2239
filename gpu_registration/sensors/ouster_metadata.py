"""Ouster metadata: JSON of any firmware, or a plain list of beam angles."""

import dataclasses
import json
import re
from typing import Any

import numpy as np

from ..errors import InputError, one_line
from ..geometry import Array, Pose, inverse, is_rigid

_ANGLES = "beam_altitude_angles", "beam_azimuth_angles"
_MAX_ROWS = 512


@dataclasses.dataclass(frozen=True, eq=False)
class Metadata:
    text: str
    beams: Array
    """The direction of each row at encoder angle zero."""
    beam_origin: Array
    columns: int | None
    """In a revolution, where the metadata says."""
    last_column: int | None
    profile: str
    T_sensor_lidar: Pose | None
    T_lidar_imu: Pose | None


def parse_metadata(text: str) -> Metadata:
    try:
        return _from_fields(text, _json_fields(text) if "{" in text else _listed_fields(text))
    except KeyError as error:
        raise InputError(f"the Ouster metadata has no {error.args[0]}") from error
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
        raise InputError(f"the Ouster metadata is not valid: {one_line(error)}") from error


def _json_fields(text: str) -> dict[str, Any]:
    """Firmware moved the same names between sections, so the sections are merged."""
    fields = dict(json.loads(text.rstrip("\0")))
    for section in [value for value in fields.values() if isinstance(value, dict)]:
        fields.update(section)
    return fields


def _listed_fields(text: str) -> dict[str, Any]:
    """A title line, then an angle a line, for each of the two lists."""
    fields: dict[str, list[float]] = {}
    numbers: list[float] = []
    for line in text.lower().splitlines():
        line = line.strip(' \t;,"')
        if line in _ANGLES:
            numbers = fields[line] = []
        elif re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", line):
            numbers.append(float(line.replace(",", ".")))
    return fields


def _from_fields(text: str, fields: dict[str, Any]) -> Metadata:
    altitude = np.radians(np.array(fields["beam_altitude_angles"], float))
    azimuth = np.radians(np.array(fields["beam_azimuth_angles"], float))
    if altitude.ndim != 1 or altitude.shape != azimuth.shape or not 0 < len(azimuth) <= _MAX_ROWS:
        raise ValueError(f"it has {altitude.size} altitude and {azimuth.size} azimuth angles")
    origin_mm = np.array([fields.get("lidar_origin_to_beam_origin_mm", 0), 0, 0], float)
    if "beam_to_lidar_transform" in fields:
        origin_mm = np.array(fields["beam_to_lidar_transform"], float).reshape(4, 4)[:3, 3]
    if not np.abs(np.concatenate([altitude, azimuth, origin_mm])).max() < 1000:
        raise ValueError("a beam's angle or origin is out of range")
    # Ouster's azimuth runs clockwise: a beam is (cos az cos alt, -sin az cos alt, sin alt).
    horizontal = np.cos(altitude)
    beams = np.column_stack(
        [np.cos(azimuth) * horizontal, -np.sin(azimuth) * horizontal, np.sin(altitude)]
    )

    mode_width = str(fields.get("lidar_mode", "")).partition("x")[0]  # A mode is like 1024x10.
    columns = int(fields.get("columns_per_frame") or (mode_width if mode_width.isdigit() else 0))
    if not 0 <= columns <= 1 << 16:
        raise ValueError(f"it has {columns} columns a frame")
    first_column, last_column = map(int, fields.get("column_window") or (0, columns - 1))
    if first_column > last_column:  # The window wraps round the end of the revolution.
        last_column = columns - 1

    T_sensor_lidar = _pose_in_metres(fields.get("lidar_to_sensor_transform"))
    T_sensor_imu = _pose_in_metres(fields.get("imu_to_sensor_transform"))
    T_lidar_imu = None
    if T_sensor_lidar is not None and T_sensor_imu is not None:
        T_lidar_imu = inverse(T_sensor_lidar) @ T_sensor_imu
    return Metadata(
        text=text,
        beams=beams,
        beam_origin=origin_mm / 1000,
        columns=columns or None,
        last_column=last_column if columns else None,
        profile=str(fields.get("udp_profile_lidar") or "LEGACY"),
        T_sensor_lidar=T_sensor_lidar,
        T_lidar_imu=T_lidar_imu,
    )


def _pose_in_metres(in_millimetres: Any) -> Pose | None:
    """Of sixteen numbers, row by row. None if they are absent, or are no rigid transform."""
    if in_millimetres is None:
        return None
    pose = np.array(in_millimetres, float).reshape(4, 4)
    pose[:3, 3] /= 1000
    return pose if is_rigid(pose) else None
