"""The rays of a 2D scan, and which of them are neighbours."""

import math

import numpy as np

from ...geometry import Array
from ..keyframe import LaserBeams
from ..tuning import GRID
from .rays import CLEARS, HITS, INTERVAL, KIND, angles_to_next, following, without_hits


def laser_rays(
    points: Array, clear_to: Array | None, max_range: float, beams: LaserBeams | None = None
) -> Array:
    """`clear_to` has the ends of the beams that hit nothing. Without `beams`, none are neighbours.

    A return beyond `max_range` only clears, and only that far.
    """
    rays = points.copy()
    rays[:, KIND] = HITS | CLEARS
    if clear_to is not None:
        clearing = np.full((len(clear_to), 3), CLEARS, np.float32)
        clearing[:, :2] = clear_to
        rays = np.concatenate([rays, clearing])

    order, bearings, ranges = _by_bearing(rays)
    rays = rays.take(order, axis=0)
    if beams is not None:
        rays[:, KIND] += INTERVAL * _intervals_to_next(bearings, ranges, beams, clear_to)

    is_long = ranges > max_range
    if is_long.any():
        rays[is_long, :2] *= max_range / ranges[is_long, None]
        rays = without_hits(rays, is_long)
    return rays


def _by_bearing(points: Array) -> tuple[Array, Array, Array]:
    """The order that sorts the points by bearing, and their bearings and ranges in that order."""
    x, y = points[:, 0], points[:, 1]
    bearings = np.arctan2(y, x)
    order = bearings.argsort(kind="stable")
    return order, bearings[order], np.sqrt(x * x + y * y)[order]


def _intervals_to_next(
    bearings: Array, ranges: Array, beams: LaserBeams, clear_to: Array | None
) -> Array:
    """For each ray, the intervals between beams up to the next ray; 0 if that is no neighbour.

    Two rays are neighbours if their beams were, or if only downsampling took the beams between.
    """
    _, beam_bearings, beam_ranges = _by_bearing(_believed_ends(beams, clear_to))
    beam_gaps = angles_to_next(beam_bearings)
    # Dropped beams widen some gaps, so the laser's own step is among the narrower ones.
    quartile = len(beam_gaps) // 4
    beam_step = float(np.partition(beam_gaps, quartile)[quartile]) if quartile else 0.0
    if not beam_step > 0:
        return np.zeros(len(bearings))

    gaps = angles_to_next(bearings)
    intervals = np.maximum(np.rint(gaps / beam_step), 1)
    nearer_range = np.minimum(ranges, following(ranges))
    # The beams that downsampling takes end in the square of one that it keeps.
    skipped_width = (intervals - 1) * beam_step * nearer_range
    is_neighbour = skipped_width <= math.sqrt(2) * beams.spacing

    # Beams are also missing where they were dropped, or were stopped by a part of the robot.
    # Deskewing has turned a ray from its beam by at most (|omega| + |v| / range) half_sweep.
    (skipping,) = (is_neighbour & (intervals > 1)).nonzero()
    nearer_range = nearer_range[skipping]
    twist = beams.twist.tolist()
    turn_rate = math.hypot(*twist[3:]) + math.hypot(*twist[:3]) / (nearer_range + beams.spacing)
    skew = turn_rate * beams.half_sweep
    is_before_dropout = beam_gaps > GRID.max_beam_gap * beam_step
    clear_range = _least_between(
        np.where(is_before_dropout, 0, beam_ranges),
        beam_bearings,
        first=bearings[skipping] - skew - beam_step / 2,
        last=bearings[skipping] + gaps[skipping] + skew - beam_step / 2,
    )
    is_neighbour[skipping] = clear_range > GRID.min_skipped_range * nearer_range
    return np.asarray(intervals * is_neighbour)


def _believed_ends(beams: LaserBeams, clear_to: Array | None) -> Array:
    """Where the beams ended, in the frame of the rays, without those that say nothing."""
    ends = beams.returns[:, :2]
    with np.errstate(over="ignore", invalid="ignore"):
        if beams.mount is not None:
            ends = beams.returns @ beams.mount[:2, :3].T.astype(np.float32)
        squares = ends[:, 0] ** 2 + ends[:, 1] ** 2
        ends = ends.compress((squares > 0) & (np.sqrt(squares) <= beams.max_range), axis=0)
    return np.asarray(ends) if clear_to is None else np.concatenate([ends, clear_to])


def _least_between(values: Array, bearings: Array, *, first: Array, last: Array) -> Array:
    """For each sector, the least of the values whose bearings lie from `first` to `last`."""
    if not len(first):
        return np.zeros(0)
    # The turns before and after let a sector run over the ends of the sorted bearings.
    bearings = np.concatenate([bearings - 2 * np.pi, bearings, bearings + 2 * np.pi])
    values = np.concatenate([values, values, values])
    limits = np.empty(2 * len(first), int)
    limits[0::2] = bearings.searchsorted(first)
    limits[1::2] = bearings.searchsorted(last)
    return np.asarray(np.minimum.reduceat(values, np.minimum(limits, len(values) - 1))[0::2])
