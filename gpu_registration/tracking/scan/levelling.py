"""A tilted laser's points as a level laser would see them, without those on floor and ceiling."""

import numpy as np

from ...compute import algebra
from ...compute.algebra import State
from ...geometry import Array
from ..tuning import ScanTuning
from .sweep import Sweep


def levelled(sweep: Sweep, departures: Array, state: State, tuning: ScanTuning) -> Sweep:
    """`departures` take the base's points into the level frame of the planar `state`.

    Walls are upright, so a point on one may be moved straight down to the plane.
    """
    device = sweep.device
    # The points have been flattened, but the laser tilts with the base at its own height.
    from_flat = departures.copy()
    from_flat[:, :, 3] += sweep.height * departures[:, :, 2]
    onto_plane = from_flat.copy()
    onto_plane[:, 2] = 0
    path = device.upload(onto_plane[:: sweep.order or 1])
    points = sweep.along(path, sweep.map_points)
    with_floor = None

    tilt = algebra.tilt_of(state)
    doubt = tuning.tilt_sigmas * tilt.sigma
    if tilt.angle > doubt:
        path = device.upload(from_flat[:: sweep.order or 1])
        in_space = device.download(sweep.along(path, sweep.map_points).points)
        up = -np.sign(state.imu.gravity[2])
        is_on_wall = ~_is_on_floor_or_ceiling(
            heights=up * (in_space[:, 2] - sweep.height),
            errors=doubt * np.hypot(in_space[:, 0], in_space[:, 1]),
            floor_depth=max(up * sweep.height, tuning.min_floor_depth),
            tuning=tuning,
        )
        if not is_on_wall.all():
            with_floor = points
            points = points.selected(device, device.upload(np.flatnonzero(is_on_wall), np.int32))
    return sweep._replace(
        map_points=points, keypoints=points, is_levelled=True, with_floor=with_floor
    )


def _is_on_floor_or_ceiling(
    heights: Array, errors: Array, floor_depth: float, tuning: ScanTuning
) -> Array:
    """`heights` are above the laser, and `errors` are how far each may be off.

    Nothing lies below the floor, so the hits on it are the lowest points. That holds at whatever
    height the laser is carried, and where it looks down from a ramp. The same goes for the ceiling.
    """
    if not len(heights):
        return np.zeros(0, bool)
    margins = errors + tuning.floor_thickness
    is_lowest = heights - margins < (heights + margins).min()
    is_highest = heights + margins > (heights - margins).max()
    is_on_floor = is_lowest & (heights - margins < -floor_depth) & (heights + errors < 0)
    is_on_ceiling = is_highest & (heights > tuning.min_ceiling_height)
    return np.asarray(is_on_floor | is_on_ceiling)
