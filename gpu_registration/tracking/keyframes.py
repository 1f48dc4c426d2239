"""Inserting a keyframe, and what follows from it for the scales and the pose's covariance."""

from ..cloud.scales import Scales, typical_range_of
from ..compute import algebra
from ..compute.algebra import State
from ..geometry import Array
from .matching.matcher import LocalKeyframe, Matcher
from .scan.lidar import Lidar
from .scan.sweep import Sweep
from .tuning import KeyframeTuning, LocalMapTuning, Tuning


def insert_keyframe(
    matcher: Matcher, sweep: Sweep, *, lidar: Lidar, posterior: State, tuning: Tuning
) -> tuple[Lidar, LocalKeyframe]:
    lidar = lidar.with_keyframe(
        posterior,
        points=len(sweep.map_points.points),
        furthest=sweep.furthest_range,
        voxel=matcher.scales.voxel,
        tuning=tuning.point_order,
    )
    points = sweep.deskewed_map_points(posterior.twist)
    matcher.insert(points, sweep.sensor_origin, posterior.pose, lidar.range_limit.metres)
    return lidar, matcher.keyframes[-1]


def followed_range(typical_range: float, sweep: Sweep, tuning: LocalMapTuning) -> float:
    """The running geometric mean of the scans' typical ranges."""
    measured = typical_range_of(sweep.raw_points, tuning.range_sample) or typical_range
    return float(typical_range * (measured / typical_range) ** tuning.range_rate)


def hand_error_to_map(
    state: State, *, steps: int, scales: Scales, tuning: KeyframeTuning
) -> tuple[State, Array]:
    """The state relative to a map that has followed it, and the drift of this step.

    Over n such steps in a row the same error of speed goes on, so deviations add and not
    variances. The n-th step then adds n^2 - (n - 1)^2 = 2 n - 1 times its own variance.
    """
    reset = algebra.reset_to_local_map(state, tuning.max_sigma_to_map * scales.voxel)
    removed = algebra.pose_covariance(state) - algebra.pose_covariance(reset)
    return reset, (2 * steps - 1) * removed
