"""Where wheels and an IMU agree with each other and a scan does not, the scan is the outlier.

The surface that a scan holds on to may itself be moving: a passing lorry, or the line in which a
pitching laser meets a ramp.
"""

import math

import numpy as np

from ...cloud.scales import Scales
from ...compute import algebra
from ..filter.prior import Prior
from ..tuning import SensorLimitTuning
from .matcher import MatchResult


def outvoted(
    match: MatchResult, prior: Prior, scales: Scales, tuning: SensorLimitTuning
) -> MatchResult:
    """The match, with next to no weight along its departure from a corroborated prior."""
    departure = algebra.twist_between(prior.state.pose, match.pose) * [1, 1, 1, 0, 0, 0]
    distance = math.hypot(*departure.tolist())
    if distance < tuning.min_departure * scales.tolerance or match.status.is_lost:
        return match
    prior_variance = departure @ algebra.pose_covariance(prior.state) @ departure / distance**2
    if distance**2 < tuning.outvoting_sigmas**2 * prior_variance:
        return match

    # With R = Sigma + e e^T the gain along e is sigma^2 / (sigma^2 + |e|^2), as for Cauchy's tails.
    spread = np.outer(departure, departure)
    covariance = algebra.pose_covariance(match.state) + spread + 1e-12 * np.eye(6)
    state = algebra.update(
        prior.state, algebra.pose_measurement(prior.state, match.pose, covariance)
    )

    # A departure that lasts is no outlier. This noise lets it pass after `outvoting_time`.
    share = prior.seconds / tuning.outvoting_time / tuning.outvoting_sigmas**2
    state = algebra.with_pose_noise(state, share * spread)
    is_disputed = match.is_disputed or distance > scales.tolerance
    return match._replace(state=state, pose=state.pose, is_recovered=False, is_disputed=is_disputed)
