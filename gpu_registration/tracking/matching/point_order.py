"""Whether a lidar's points were taken at their times, or in the reverse order."""

from ...compute import algebra
from ...geometry import Pose
from ..filter.prior import Prior, Span
from ..scan.lidar import Lidar
from ..scan.sweep import Sweep
from ..status import TrackingStatus
from .matcher import Matcher, MatchResult


def order_advantage(
    matcher: Matcher,
    lidar: Lidar,
    *,
    sweep: Sweep,
    prior: Prior,
    match: MatchResult,
    since: tuple[Pose, Span],
) -> float | None:
    """Nats by which the sweep fits better in its present order; None if this scan cannot tell.

    `since` is the pose at which a scan was last registered, and the span from there.
    """
    last_pose, span = since
    if lidar.is_order_settled or match.status is not TrackingStatus.TRACKED:
        return None
    if not sweep.half < 2 * span.seconds:
        return None

    # A map that was deskewed the wrong way bears that way out, until the twist has changed by more
    # than it was then.
    scales = matcher.scales
    twist = algebra.twist_between(last_pose, match.pose) / span.seconds
    change = twist - lidar.keyframe_twist
    if not sweep.is_distorted_by(change, scales):
        return None
    if sweep.distortion(change, scales) < sweep.distortion(lidar.keyframe_twist, scales):
        return None

    held = prior._replace(state=algebra.with_twist_held(prior.state, match.pose, twist))
    reversed_sweep = sweep._replace(order=-sweep.order)
    return matcher.misfit(reversed_sweep, held) - matcher.misfit(sweep, held)
