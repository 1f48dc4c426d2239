"""LaserScan and MultiEchoLaserScan to Scan."""

import functools
import math
from typing import Any

import numpy as np

from ..cloud.scan import MOST_SCAN_POINTS, Scan
from ..errors import InputError
from ..geometry import Array
from .messages import frame_of, stamp_of


def decode_laser(message: Any, clear_range: float = 0.0) -> Scan:
    return _decode(message, np.asarray(message.ranges, np.float32), clear_range)


def decode_echoes(message: Any, clear_range: float = 0.0) -> Scan:
    """Takes each beam's first echo."""
    first = [beam.echoes[0] if len(beam.echoes) else math.nan for beam in message.ranges]
    return _decode(message, np.array(first, np.float32), clear_range)


def _decode(message: Any, ranges: Array, clear_range: float) -> Scan:
    """Drivers disagree with their own `angle_max`, so only the start and the step are used."""
    first, step = float(message.angle_min), float(message.angle_increment)
    if not (math.isfinite(first) and 0 < abs(step) < math.tau) and len(ranges):
        raise InputError(f"a LaserScan has angle_min {first:g} and angle_increment {step:g}")
    if len(ranges) > MOST_SCAN_POINTS:
        raise InputError(f"a LaserScan has {len(ranges)} beams; the limit is {MOST_SCAN_POINTS}")
    near, far = float(message.range_min), float(message.range_max)
    if not near < far:  # left unset
        near, far = 0.0, math.inf
    directions = _directions(first, step, len(ranges))
    beams = np.flatnonzero((ranges >= max(near, 1e-6)) & (ranges < far))
    beam_time, times, clear_to = float(message.time_increment), None, None
    if 0 < abs(beam_time) * len(ranges) < 2:
        times = beams * beam_time
    if clear_range:
        clear_to = directions[ranges == math.inf] * min(clear_range, far)
    return Scan(
        directions.take(beams, axis=0) * ranges[beams, None],
        stamp_of(message.header),
        times,
        frame_of(message.header.frame_id),
        clear_to=clear_to,
    )


@functools.lru_cache(8)
def _directions(first: float, step: float, count: int) -> Array:
    angles = first + step * np.arange(count)
    return np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32)
