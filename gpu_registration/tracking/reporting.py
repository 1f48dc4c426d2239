"""What the user and the mapper are told of a registered scan.

The tracker itself goes by the match's own status: after a doorway all scores are lower, and a
baseline that learnt nothing from them would never follow.
"""

from ..cloud.scales import Scales
from .filter.prediction import Models
from .matching.matcher import MatchResult, Registration
from .state import TrackerState
from .status import TrackingStatus


def is_suspect(state: TrackerState, match: MatchResult) -> bool:
    """Whether the scan fits so much worse than usual that the place may only look alike."""
    return match.log_odds < state.lidar.baseline.suspect_log_odds


def reported_status(
    state: TrackerState, registration: Registration, *, models: Models, scales: Scales
) -> TrackingStatus:
    """The match's own status, made worse by what the scans before it have left open.

    `state` is from before the match, and `models` have learnt from it.
    """
    _, prior, _, match = registration
    if match.is_disputed or models.imu.lift.ride is not None:
        return TrackingStatus.DISPUTED
    if is_suspect(state, match) and not match.evidence.is_degenerate:
        return TrackingStatus.UNSURE
    if match.status is not TrackingStatus.TRACKED:
        return match.status
    # The step from a pose that was a guess is as unsure as that was.
    if state.match_status.is_unsure:
        if scales.displacement(prior.state.pose, match.pose) > scales.voxel:
            return TrackingStatus.UNSURE
    # A twist is the step between two poses. At the end of a corridor a laser has it back only
    # from the scan after the first that is firmly observed.
    if state.is_twist_open and scales.planar:
        return TrackingStatus.UNOBSERVED
    return TrackingStatus.TRACKED
