"""The rays of a 3D scan, by height above the local ground (kernels/ground.h)."""

import numpy as np

from ...compute import algebra
from ...compute.device import Device
from ...geometry import Array, Pose
from ...settings import Settings
from ..lazy import Lazy
from ..tuning import GROUND
from .rays import INTERVAL, KIND, angles_to_next

_LARGE_BYTE = 0x7F  # filled with it, an integer is larger than any that a kernel writes


def ground_rays(
    device: Device,
    points: Array,
    *,
    T_level_sensor: Pose,
    sensor_height: float | None,
    max_range: float,
    settings: Settings,
) -> Lazy[Array]:
    """In each direction, a ray to the nearest obstacle, or else to the furthest ground.

    `T_level_sensor` turns the points so that z is up. `sensor_height` serves where the sensor does
    not see the floor. A CPU makes the rays on another thread, while the next scan is tracked.
    """
    # An odd stride does not keep to a few of the lidar's rings, whose number is even.
    stride = len(points) // GROUND.height_samples | 1
    ground_z = algebra.ground_under_sensor(points, stride, T_level_sensor)
    if sensor_height is not None:
        ground_z = min(ground_z, -sensor_height)
    min_height = settings.min_obstacle_height
    max_height = settings.max_obstacle_height or max(
        GROUND.clearance_above_sensor - ground_z, min_height + GROUND.min_obstacle_band
    )

    # Each point falls in a bin of a polar table, and in the direction of one ray.
    count = len(points)
    levelled = device.empty((count, 3))
    bins = device.empty(count, np.int32)
    directions = device.empty(count, np.int32)
    device.map_later(
        "locate_around",
        count,
        device.upload(points),
        T_level_sensor,
        max_range,
        GROUND.sectors,
        GROUND.rings,
        GROUND.directions,
        levelled,
        bins,
        directions,
    )

    # The ground is followed outwards through the bins of each sector.
    bin_count = GROUND.sectors * GROUND.rings
    extents = device.empty((bin_count, 2), np.int32)
    device.fill(extents, _LARGE_BYTE)
    device.map_later("find_lowest", count, levelled, bins, extents)
    device.map_later("find_tops", count, levelled, bins, GROUND.overhang_height, extents)
    ground = device.empty(bin_count)
    device.map_later(
        "follow_ground",
        GROUND.sectors,
        extents,
        GROUND.rings,
        max_range,
        ground_z,
        GROUND.max_slope,
        GROUND.max_step,
        ground,
    )

    # Each direction's ray ends at one of its points.
    ends = device.empty(GROUND.directions, np.int64)
    device.fill(ends, _LARGE_BYTE)
    device.map_later(
        "rank_ray_ends",
        count,
        levelled,
        bins,
        directions,
        ground,
        max_range,
        min_height,
        max_height,
        ends,
    )
    rays = device.empty((GROUND.directions, 3))
    device.map_later("make_rays", GROUND.directions, ends, levelled, max_range, rays)
    download = device.download_later(rays)
    return Lazy(lambda: _with_neighbours(download()))


def _with_neighbours(rays: Array) -> Array:
    """Of one row for each direction, those that have a ray, with their neighbours marked.

    A direction is empty if the lidar has fewer columns, and also if a beam was dropped. Nothing
    tells the two apart, so the whole gap between two rays counts as one interval between beams.
    """
    (directions,) = rays[:, KIND].nonzero()
    rays = rays[directions]
    gaps = angles_to_next(directions * (2 * np.pi / GROUND.directions))
    rays[gaps < GROUND.max_column_gap, KIND] += INTERVAL
    return rays
