"""One published method, alone. At rest the reference stays, so that noise does not add up."""

import numpy as np

from ...cloud.cloud import Cloud
from ...cloud.scales import Scales
from ...compute import algebra
from ...compute.device import Buffer, Device
from ...geometry import ALL_AXES, PLANAR_AXES, Array, Pose, in_own_axes, inverse, orthonormal
from ...registration.match import Match
from ...registration.methods import align
from ...settings import Settings
from ..filter.prior import Prior
from ..scan.baseline import ScoreBaseline
from ..scan.sweep import Sweep
from ..status import TrackingStatus
from ..tuning import Tuning
from .matcher import LocalKeyframe, Matcher, MatchResult

_EXACT = 1e-9 * np.eye(6)


class ScanToScan(Matcher):
    _reference: Cloud

    def __init__(self, device: Device, scales: Scales, settings: Settings, tuning: Tuning) -> None:
        self.scales = scales
        self._device = device
        self._settings = settings
        self._is_free = np.zeros(6)
        self._is_free[PLANAR_AXES if tuning.is_planar else ALL_AXES] = 1

    def register(
        self, sweep: Sweep, prior: Prior, baseline: ScoreBaseline, last_pose: Pose
    ) -> MatchResult:
        """The method's pose is taken as it is, and the twist follows from it."""
        reference_pose = self.keyframes[-1].pose
        source = self.scales.cloud(self._device, sweep.deskewed_map_points(prior.state.twist))
        guess = inverse(reference_pose) @ prior.state.pose
        match = align(source, self._reference, guess, self._settings)
        # `inverse` transposes, so a rounding error in the rotation would triple at each keyframe.
        pose = orthonormal(reference_pose @ match.pose)

        state = algebra.update(prior.state, algebra.pose_measurement(prior.state, pose, _EXACT))
        covariance = in_own_axes(match.spread, match.pose) * np.outer(self._is_free, self._is_free)
        return MatchResult(
            state=algebra.with_pose_noise(state.replace(pose=pose), covariance),
            pose=pose,
            evidence=match.evidence,
            log_odds=match.score,
            score=match.score,
            rmse=match.evidence.rmse,
            status=_status_of(match),
        )

    def wants_keyframe(self, match: MatchResult, keyframe_pose: Pose) -> bool:
        moved = self.scales.displacement(keyframe_pose, match.pose, range_share=0.5)
        return moved > self.scales.tolerance

    def insert(self, points: Buffer, sensor_origin: Array, pose: Pose, range_limit: float) -> None:
        self._reference = self.scales.cloud(self._device, points)
        on_host = self._device.download(points)
        self.keyframes = (LocalKeyframe(on_host, sensor_origin, pose, range_limit),)

    def gives_up(self, lost_seconds: float, lost_scans: int) -> bool:
        """One reference scan is soon out of view, so only a single bad scan is waited out."""
        return lost_scans > 1


def _status_of(match: Match) -> TrackingStatus:
    if match.is_astray:
        return TrackingStatus.UNEXPLAINED
    if match.evidence.is_degenerate:
        return TrackingStatus.UNOBSERVED
    return TrackingStatus.UNSURE if match.fault else TrackingStatus.TRACKED
