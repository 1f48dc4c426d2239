"""PointCloud2 of any layout, and Livox's own message, to Scan, through strided views of bytes."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..cloud.scan import MOST_SCAN_POINTS, Scan, usable
from ..errors import InputError
from ..geometry import Array
from .messages import CLOUD, LIVOX, frame_of, stamp_of
from .time_base import MAX_LATENESS

TIME_FIELDS = ("t", "time", "timestamp", "time_stamp", "offset_time", "stamps", "timestamps")
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def decode_cloud(message: Any, time_unit: str = "auto") -> Scan:
    stamp = stamp_of(message.header)
    frame = frame_of(message.header.frame_id)
    count = message.height * message.width
    if count > MOST_SCAN_POINTS:
        raise InputError(f"a PointCloud2 claims {count} points; the limit is {MOST_SCAN_POINTS}")
    if not count:
        return Scan(np.zeros((0, 3), np.float32), stamp, frame=frame)
    fields = {field.name.lower(): field for field in message.fields}
    if not {"x", "y", "z"} <= set(fields):
        names = ", ".join(fields)[:200] or "none"
        raise InputError(f"a PointCloud2 needs fields x, y and z, but has {names}")
    columns = [_column(message, fields[axis]) for axis in "xyz"]
    points = np.empty((message.height, message.width, 3), np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for axis, column in enumerate(columns):
            points[..., axis] = column
    time_field = _time_field(fields)
    times = None if time_field is None else _column(message, time_field).reshape(-1)
    return timed_scan(points.reshape(-1, 3), stamp, times, unit=time_unit, frame=frame)


def decode_livox(message: Any) -> Scan:
    """A CustomMsg, as wire.py reads it. By default all of a robot's Livoxes share one topic."""
    scan = timed_scan(
        points=message.points["xyz"].astype(np.float32),
        stamp=stamp_of(message.header),
        times=message.points["offset_time"],
        unit="ns",
        frame=frame_of(message.header.frame_id),
    )
    return dataclasses.replace(scan, source=f"#{message.lidar_id}")


def livox_sweep_seconds(kind: str, message: Any) -> float | None:
    """How long the sweep of a Livox has taken; None for another lidar's, or if unknown."""
    if kind == LIVOX:
        return 1e-9 * float(message.points["offset_time"].max(initial=0))
    if kind != CLOUD or not message.height * message.width:
        return None
    fields = {field.name.lower(): field for field in message.fields}
    is_livox = {"tag", "line"} <= set(fields) or "livox" in message.header.frame_id
    time_field = _time_field(fields)
    if not is_livox or time_field is None:
        return None
    times = _column(message, time_field)
    span = float(times.max()) - float(times.min())
    return span * time_unit_of(times, "auto") if math.isfinite(span) else None


def timed_scan(
    points: Array, stamp: float, times: Array | None, unit: str = "auto", frame: str = ""
) -> Scan:
    """The real returns among `points`, with a driver's `times` as seconds after `stamp`."""
    is_return = usable(points)
    if not is_return.all():
        points = points.compress(is_return, axis=0)
        times = None if times is None else times[is_return]
    point_times = None if times is None else _seconds_after(stamp, times, unit)
    return Scan(points, stamp, point_times=point_times, frame=frame)


def time_unit_of(times: Array, unit: str) -> float:
    """Seconds in one unit. A sweep lasts under a second, so its span tells which is meant."""
    if unit != "auto":
        return _UNITS[unit]
    span = float(times.max()) - float(times.min())
    return next((scale for scale in _UNITS.values() if span * scale < 0.9), 1e-9)


def _seconds_after(stamp: float, times: Array, unit: str) -> Array | None:
    """None if the times are not finite, or differ by little more than their rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = times.astype(float)
    if not len(values) or not np.abs(values).max() < 1e20:
        return None
    first, last = float(values.min()), float(values.max())
    rounding = np.finfo(times.dtype).eps * abs(last) if times.dtype.kind == "f" else 0.0
    if last - first <= 20 * rounding:
        return None
    scale = time_unit_of(values, unit)
    # Times are either absolute on the stamp's clock, or count from the stamp.
    origin = min((stamp / scale, 0.0), key=lambda candidate: abs(first - candidate))
    if not abs(first - origin) * scale < MAX_LATENESS:
        origin = first  # They are on another clock, so the sweep is taken to begin at the stamp.
    return np.asarray((values - origin) * scale)


def _time_field(fields: dict[str, Any]) -> Any:
    """The field with each point's time, or None."""
    return next((fields[name] for name in TIME_FIELDS if name in fields), None)


def _column(message: Any, field: Any) -> Array:
    if field.datatype not in _TYPES:
        raise InputError(f"PointCloud2 field {field.name} has unknown datatype {field.datatype}")
    dtype = np.dtype((">" if message.is_bigendian else "<") + _TYPES[field.datatype])
    height, width = message.height, message.width
    step = message.point_step
    if field.offset + dtype.itemsize > step:
        raise InputError(f"PointCloud2 field {field.name} lies outside its point_step of {step}")
    row_step = max(message.row_step, width * step)
    data = as_bytes(message.data)
    if len(data) < (needed := (height - 1) * row_step + width * step):
        raise InputError(
            f"a PointCloud2 holds {len(data)} bytes, fewer than the {needed} that its header claims"
        )
    return np.ndarray((height, width), dtype, data, offset=field.offset, strides=(row_step, step))


def as_bytes(data: Any) -> Array:
    """A message's uint8[] field, without a copy where it is a buffer."""
    try:
        return np.frombuffer(data, np.uint8)
    except (TypeError, ValueError):
        return np.array(data, np.uint8)
