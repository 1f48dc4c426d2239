"""While no scan is registered: keeping the likeliest match, and choosing where to restart."""

import numpy as np

from ..cloud.scan import Scan
from ..compute import algebra
from ..compute.algebra import State
from ..geometry import Pose, error_between
from .matching.matcher import MatchResult
from .state import Candidate, Outage
from .status import TrackingStatus
from .tuning import MatchTuning


def likelier(old: Candidate | None, new: Candidate, tuning: MatchTuning) -> Candidate | None:
    match = new.registration.match
    is_plausible = match.log_odds > tuning.min_candidate_log_odds
    if match.status is not TrackingStatus.AMBIGUOUS or not is_plausible:
        return old
    if old is not None and old.registration.match.score >= match.score:
        return old
    return new._replace(state=new.state._replace(outage=Outage()))


def with_scan_kept(outage: Outage, scan: Scan, interval: float, tuning: MatchTuning) -> Outage:
    """The scans after the candidate are kept, to be replayed if that is taken."""
    assert outage.candidate is not None
    scans = (*outage.candidate.later_scans, (scan, interval))
    if len(scans) > tuning.max_replayed_scans:
        return outage._replace(candidate=None)
    return outage._replace(candidate=outage.candidate._replace(later_scans=scans))


def with_lost_scan(outage: Outage, candidate: Candidate | None, interval: float) -> Outage:
    return outage._replace(
        candidate=candidate,
        lost_scans=outage.lost_scans + 1,
        lost_seconds=outage.lost_seconds + interval if outage.lost_scans else 0.0,
    )


def restart_pose(coasted: State, match: MatchResult, tuning: MatchTuning) -> Pose:
    """The doubtful match's, if it fits or lies near the prediction; otherwise the prediction."""
    error = error_between(coasted.pose, match.pose)
    limits = tuning.restart_sigmas**2 * algebra.pose_covariance(coasted).diagonal() + 1e-12
    takes_match = match.status is TrackingStatus.AMBIGUOUS or np.all(error**2 <= limits)
    return match.pose if takes_match else coasted.pose
