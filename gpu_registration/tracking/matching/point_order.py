"""Whether a lidar's points were taken at their times, or in the reverse order."""

import math
from collections.abc import Callable

from ...compute import algebra
from ...geometry import Array
from ..filter.prior import Prior
from ..scan.lidar import Lidar
from ..scan.sweep import Sweep
from ..tuning import PointOrderTuning
from .matcher import Matcher, MatchResult

_TINY = 1e-12  # square metres, so that two perfect fits are equal


def with_order_tested(
    lidar: Lidar,
    *,
    matcher: Matcher,
    sweep: Sweep,
    reversed_sweep: Callable[[], Sweep],
    prior: Prior,
    match: MatchResult,
    twist: Array,
    tuning: PointOrderTuning,
) -> Lidar:
    """Deskew both ways by the `twist` that the last two poses give, and see which fits better."""
    # A map that was deskewed the wrong way bears that way out, until the twist has changed by more
    # than it was then.
    scales = matcher.scales
    change = twist - lidar.keyframe_twist
    if not sweep.is_distorted_by(change, scales):
        return lidar
    if sweep.distortion(change, scales) < sweep.distortion(lidar.keyframe_twist, scales):
        return lidar

    # The likelihood ratio of two Gaussians whose variances are unknown: n / 2 log(cost' / cost).
    # The pose is left free, or it would favour the order that it was found with.
    held_state = algebra.with_twist_held(
        prior.state, match.pose, twist, voxel=scales.voxel, typical_range=scales.typical_range
    )
    held = prior._replace(state=held_state)
    cost = matcher.mean_cost(sweep, held) + _TINY
    other_cost = matcher.mean_cost(reversed_sweep(), held) + _TINY
    points = min(len(sweep.keypoints.points), tuning.independent_points)
    advantage = points / 2 * math.log(other_cost / cost)
    # A laser's own small errors repeat from scan to scan, and would outweigh a faint distortion.
    clarity = min(sweep.distortion(change, scales) / scales.tolerance, 1) ** 2
    return lidar.with_order_evidence(clarity * advantage, tuning)
