"""LaserScan and MultiEchoLaserScan to Scan."""

import functools
import math
from typing import Any

import numpy as np

from ..cloud.scan import MOST_SCAN_POINTS, Scan
from ..errors import InputError
from ..geometry import Array
from .messages import frame_of, stamp_of

_MAX_SWEEP_SECONDS = 2.0  # No laser is slower, so a longer sweep shows a wrong time_increment.


def decode_laser(message: Any, clear_range: float = 0.0) -> Scan:
    return _decode(message, np.asarray(message.ranges, np.float32), clear_range)


def decode_echoes(message: Any, clear_range: float = 0.0) -> Scan:
    """Takes each beam's first echo."""
    first = [beam.echoes[0] if len(beam.echoes) else math.nan for beam in message.ranges]
    return _decode(message, np.array(first, np.float32), clear_range)


def _decode(message: Any, ranges: Array, clear_range: float) -> Scan:
    """Drivers disagree with their own `angle_max`, so only the start and the step are used."""
    first_angle = float(message.angle_min)
    angle_step = float(message.angle_increment)
    if len(ranges) and not (math.isfinite(first_angle) and 0 < abs(angle_step) < math.tau):
        raise InputError(
            f"a LaserScan has angle_min {first_angle:g} and angle_increment {angle_step:g}"
        )
    if len(ranges) > MOST_SCAN_POINTS:
        raise InputError(f"a LaserScan has {len(ranges)} beams; the limit is {MOST_SCAN_POINTS}")
    min_range, max_range = float(message.range_min), float(message.range_max)
    if not min_range < max_range:  # The driver has left them unset.
        min_range, max_range = 0.0, math.inf
    directions = _directions(first_angle, angle_step, len(ranges))
    hits = np.flatnonzero((ranges >= max(min_range, 1e-6)) & (ranges < max_range))

    point_times = None
    beam_time = float(message.time_increment)
    if 0 < abs(beam_time) * len(ranges) < _MAX_SWEEP_SECONDS:
        point_times = hits * beam_time
    clear_to = None
    if clear_range:
        clear_to = directions[ranges == math.inf] * min(clear_range, max_range)
    return Scan(
        points=directions.take(hits, axis=0) * ranges[hits, None],
        stamp=stamp_of(message.header),
        point_times=point_times,
        frame=frame_of(message.header.frame_id),
        clear_to=clear_to,
    )


@functools.lru_cache(8)
def _directions(first: float, step: float, count: int) -> Array:
    angles = first + step * np.arange(count)
    return np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32)
