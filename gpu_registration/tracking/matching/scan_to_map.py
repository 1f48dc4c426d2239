"""The default matcher: match against the local map, judge, and search where there is doubt."""

import math

import numpy as np

from ...cloud.scales import Scales
from ...compute import algebra
from ...compute.device import Buffer, Device
from ...geometry import Array, Pose, error_between, separation
from ...registration.judgement import MARGIN, violation_share
from ...settings import Settings
from ..filter.prior import Prior
from ..scan.baseline import ScoreBaseline
from ..scan.sweep import Sweep
from ..status import TrackingStatus
from ..tuning import Tuning
from .local_map import LocalMap, Start
from .matcher import Matcher, MatchResult
from .search import Search


class ScanToMap(Matcher):
    def __init__(self, device: Device, scales: Scales, settings: Settings, tuning: Tuning) -> None:
        self.scales = scales
        self._tuning = tuning
        self._map = LocalMap(device, scales, tuning, settings.max_iterations)

    def register(
        self, sweep: Sweep, prior: Prior, baseline: ScoreBaseline, last_pose: Pose
    ) -> MatchResult:
        match = self._best_match(sweep, prior, baseline, last_pose)
        if not self._may_be_pinned(match, prior, last_pose):
            return match

        # What travels with the sensor says that it stands still, and the self-filter learns only
        # from motion. So what lies further off is asked alone.
        far_match = self._match_of_far_points(sweep, prior, match.pose)
        are_wheels_turning = prior.wheel_speed > 2 * self._tuning.match.rest_speed
        if far_match.evidence.is_firm:
            distance, _ = separation(match.pose, far_match.pose)
            is_pinned = distance > self.scales.tolerance and far_match.log_odds > MARGIN
        elif self._map.has_travelled:  # so what is near has been seen to stay behind
            return match._replace(is_disputed=match.is_disputed or are_wheels_turning)
        else:
            is_pinned = are_wheels_turning
        if not is_pinned:
            return match
        self._map.mask_near_points(sweep)
        start = prior._replace(state=prior.state.replace(pose=far_match.pose))
        return self._best_match(sweep, start, baseline, last_pose)

    def wants_keyframe(self, match: MatchResult, keyframe_pose: Pose) -> bool:
        tuning = self._tuning.keyframe
        evidence = match.evidence
        moved = self.scales.displacement(keyframe_pose, match.pose, range_share=0.5)
        steps = moved / self.scales.keyframe_step
        is_novel = evidence.overlap < tuning.novel_overlap
        if match.status is TrackingStatus.UNSURE:
            # Through a doorway the view changes within a step, and the map must not be left behind.
            is_checked = evidence.is_uncontradicted and not evidence.is_degenerate
            is_sound = is_checked or (match.log_odds > 0 and evidence.is_firm)
            return steps > (1 if is_novel and is_sound else tuning.unsure_step)
        return steps > (tuning.early_step if is_novel else 1)

    def insert(self, points: Buffer, sensor_origin: Array, pose: Pose, range_limit: float) -> None:
        self._map.insert(points, sensor_origin, pose, range_limit)
        self.keyframes = self._map.keyframes

    def gives_up(self, lost_seconds: float, lost_scans: int) -> bool:
        tuning = self._tuning.match
        return lost_seconds >= tuning.lost_seconds and lost_scans >= tuning.lost_scans

    def mean_cost(self, sweep: Sweep, prior: Prior) -> float:
        start = Start(prior.state.pose, self._tuning.match.max_start_scale)
        (solution,) = self._map.solve(self._map.self_filtered(sweep), prior, [start])
        return solution.fit.cost / max(solution.fit.paired, 1)

    def set_scales(self, scales: Scales) -> None:
        self.scales = scales
        self._map.scales = scales

    def _best_match(
        self, sweep: Sweep, prior: Prior, baseline: ScoreBaseline, last_pose: Pose
    ) -> MatchResult:
        tuning = self._tuning.match
        scales = self.scales
        sweep = self._map.self_filtered(sweep)

        # Match from the predicted pose.
        prior_sigma = algebra.max_point_sigma(prior.state, scales.typical_range) / scales.voxel
        kernel_scale = min(tuning.start_scale_sigmas * prior_sigma, tuning.max_start_scale)
        (solution,) = self._map.solve(sweep, prior, [Start(prior.state.pose, kernel_scale)])
        tracked = self._map.scored(sweep, prior, solution)
        if self._looks_elsewhere(tracked, prior):
            return tracked._replace(
                state=prior.state, pose=prior.state.pose, status=TrackingStatus.UNOBSERVED
            )

        # No search is needed if the prior was narrow, and the match is as good as recent ones.
        required = max(min(baseline.min_score, tuning.sufficient_score), MARGIN)
        is_near_prior = prior_sigma <= tuning.max_prior_sigma and not tracked.is_jump
        if is_near_prior and tracked.score > required:
            if tracked.evidence.is_degenerate:
                return tracked._replace(status=TrackingStatus.UNOBSERVED)
            return tracked

        # A search ends at a match that is as good as recent ones, and would pass with the prior.
        log_prior = tracked.score - tracked.log_odds
        sufficient = min(baseline.min_log_odds, tuning.sufficient_score - MARGIN)
        sufficient = max(sufficient, MARGIN - log_prior)
        search = Search(self._map, sweep, prior, last_pose, self._tuning)
        ranked = search.ranked(tracked, algebra.weakest_translation(solution.fit), sufficient)
        admitted = [each for each in ranked if not each.is_ruled_out]
        if not admitted:
            return tracked._replace(status=TrackingStatus.UNEXPLAINED)
        best = self._judged(self._without_jump(admitted[0], sweep, prior), admitted[1:], prior)
        return best._replace(
            is_recovered=scales.displacement(best.pose, tracked.pose) > scales.voxel,
            is_disputed=any(
                each.is_ruled_out and each.score > best.score + MARGIN for each in ranked
            ),
        )

    def _without_jump(self, match: MatchResult, sweep: Sweep, prior: Prior) -> MatchResult:
        """A jump is no motion, so neither the twist nor an IMU's states may learn from it.

        But a wrong twist would look like a jump in every step, so the twist becomes less sure.
        """
        if not match.is_jump:
            return match
        moved = prior._replace(state=prior.state.replace(pose=match.pose))
        (solution,) = self._map.solve(sweep, moved, [Start(match.pose, 0)])
        state = algebra.update_by_scan(moved.state, solution)
        jump = algebra.twist_between(prior.state.pose, match.pose) / max(prior.seconds, 1e-3)
        possible = algebra.max_twist_change(prior.motion, prior.seconds)
        state = algebra.with_twist_noise(state, np.minimum(np.abs(jump), possible) ** 2)
        return match._replace(state=state, pose=state.pose)

    def _may_be_pinned(self, match: MatchResult, prior: Prior, last_pose: Pose) -> bool:
        """Whether the scan stands still while the wheels turn, or before anything has moved."""
        rest_speed = self._tuning.match.rest_speed
        if self._map.has_travelled and prior.wheel_speed < rest_speed:
            return False
        distance = algebra.displacement(last_pose, match.pose, 0.0)
        is_still = distance < max(rest_speed, prior.wheel_speed / 2) * prior.seconds
        return is_still and not match.status.is_unsure

    def _match_of_far_points(self, sweep: Sweep, prior: Prior, pose: Pose) -> MatchResult:
        """From `pose`, with a prior that leaves the position open by a voxel."""
        variance = np.zeros(6)
        variance[: 2 if self.scales.planar else 3] = self.scales.voxel**2
        state = algebra.with_pose_noise(prior.state.replace(pose=pose), np.diag(variance))
        loose = prior._replace(state=state)
        far_sweep = self._map.without_near_points(sweep)
        start = Start(pose, self._tuning.match.max_start_scale)
        (solution,) = self._map.solve(far_sweep, loose, [start])
        return self._map.scored(far_sweep, loose, solution)

    def _looks_elsewhere(self, match: MatchResult, prior: Prior) -> bool:
        """Whether the scan looks where no keyframe has, as the second half of a revolution does.

        Nothing then speaks for the predicted pose, and nothing against it.
        """
        evidence = match.evidence
        in_view = max(sum(evidence.ours), evidence.agreeing)
        if in_view >= self._tuning.match.min_share_in_view * evidence.points:
            return False
        attitude_sigma = math.sqrt(algebra.pose_covariance(prior.state).diagonal()[3:].max())
        return (
            attitude_sigma < self._tuning.match.max_steady_attitude
            and self.scales.displacement(match.pose, prior.state.pose) < self.scales.voxel
            and violation_share(match.evidence.ours) < 0.5
        )

    def _judged(self, best: MatchResult, others: list[MatchResult], prior: Prior) -> MatchResult:
        """The best match. It needs a margin over each distinct rival, and over none at all."""
        tuning = self._tuning.match
        scales = self.scales
        # A wide prior lowers every score. It does not make a pose wrong that nothing contradicts.
        merit = best.log_odds if best.evidence.is_uncontradicted else best.score
        if merit < tuning.hopeless_score:
            return best._replace(status=TrackingStatus.UNEXPLAINED)
        rivals = [
            rival
            for rival in others
            if rival.score > best.score - MARGIN
            and scales.displacement(best.pose, rival.pose) > scales.voxel
        ]
        is_thin = best.score <= tuning.unsure_score
        if not rivals and not is_thin:
            is_degenerate = best.evidence.is_degenerate
            return best._replace(status=TrackingStatus.UNOBSERVED) if is_degenerate else best

        # The covariance grows by each rival's offset, times the chance that the rival is right.
        spread = np.zeros((6, 6))
        furthest = 0.0
        metres_per_unit = np.repeat([1, scales.typical_range / 2], 3)
        for rival in rivals:
            offset = error_between(best.pose, rival.pose)
            chance = 1 / (1 + math.exp(best.score - rival.score))
            spread += chance * np.outer(offset, offset)
            furthest = max(furthest, float(np.linalg.norm(offset * metres_per_unit)))
        if is_thin:  # the pose may as well be anywhere that the prior allows
            prior_covariance = algebra.pose_covariance(prior.state)
            spread += prior_covariance / 2
            furthest = max(furthest, math.sqrt(prior_covariance.diagonal()[:3].max()))
        is_elsewhere = furthest > tuning.other_place * scales.typical_range
        return best._replace(
            state=algebra.with_pose_noise(best.state, spread),
            status=TrackingStatus.AMBIGUOUS if is_elsewhere else TrackingStatus.UNSURE,
        )
