"""Where the robot is in an opened map, and whether that is verified.

The localiser is in one of two modes.

*Tracking.* The pose is verified. Each keyframe is matched from odometry's prediction, and a Kalman
update corrects the pose. A CUSUM test (Page, 1954) watches the matches' log-likelihood ratios,

    cusum <- min(cusum + ratio, max_cusum),

and the pose is given up when that reaches zero, or at once if a scan contradicts the map.

*Searching.* Hypotheses are scored over the latest queries until one has a decisive margin. Why the
last pose was lost sets the prior: how much that pose still counts, and how much other places do.
"""

import copy
import enum
import logging
import math
from collections.abc import Sequence

import numpy as np

from ...cloud.cloud import Cloud
from ...cloud.downsampling import downsample
from ...compute.algebra import transported
from ...compute.device import Device
from ...geometry import Array, Pose, error_between, exp, flattened, inverse, yaw_of
from ...registration.ars import Prior
from ..covariance import with_odometry_floor
from ..grid.prior_map import PriorMap
from ..grid.rays import RayScan
from ..keyframe import Continuity, Keyframe
from ..tuning import HINT, LocaliserTuning, MatchTuning, tuning_for
from .hint import Hint
from .hypotheses import (
    Hypothesis,
    InitialGuess,
    best_first,
    birds_eye_view_of,
    log_likelihood_ratio,
    rank_hypotheses,
    winning_margin,
)
from .map_matcher import MapMatcher, matcher_for
from .matching import JudgedMatch, MatchableCloud, Query

_log = logging.getLogger(__name__)


class _LossReason(enum.Enum):
    ODOMETRY_BROKE = enum.auto()
    """Or there never was a pose. All places are equally likely."""
    CONTRADICTED = enum.auto()
    """A scan contradicted the map. Things may have been moved, so the last pose keeps a bonus."""
    LEFT_THE_MAP = enum.auto()
    """Nothing spoke for the pose or against it. Only places that odometry allows are taken."""
    MAY_HAVE_STRAYED = enum.auto()
    """Likewise, but something casts doubt on odometry. Other places are taken at a penalty."""


class Localiser:
    def __init__(self, device: Device, prior_map: PriorMap) -> None:
        self.is_localised = False
        self.T_map_odom: Pose | None = None
        """The last that was verified."""
        self.covariance: Array = np.zeros((6, 6))
        """Of the latest keyframe's pose in the map."""
        self.hint: Hint | None = None
        """It is checked with the next keyframe."""
        self.rivals = 0
        """How many places the last search left open."""
        self._device = device
        self._prior_map = prior_map
        self._prepared_matcher: MapMatcher | None = None  # made for the first keyframe's scales

        # The state of tracking.
        self._T_odom_previous = np.eye(4)  # the keyframe at which `covariance` holds
        self._cusum = 0.0
        self._mean_violation = 0.0
        self._travel_at_last_match = 0.0

        # The state of searching. Intervals are counted in queries.
        self._loss_reason = _LossReason.ODOMETRY_BROKE
        self._queries: tuple[Query, ...] = ()
        self._open_hypotheses: tuple[Pose, ...] = ()  # each as its T_map_odom
        self._search_interval = 0.0
        self._since_search = 0.0

    def copy(self) -> "Localiser":
        """Its fields are replaced and never changed in place, so the two can share them."""
        return copy.copy(self)

    def move_to(self, device: Device) -> None:
        self._device = device
        self._prepared_matcher = None
        self._queries = ()

    def forget(self) -> None:
        """Search the whole map anew, with no bonus for the last pose."""
        self._lose(_LossReason.ODOMETRY_BROKE)

    def add(self, keyframe: Keyframe, ray_scan: RayScan, skip_search: bool) -> None:
        if self._prepared_matcher is None:
            self._prepared_matcher = matcher_for(self._device, self._prior_map, keyframe.scales)
        query = self._query_of(keyframe, ray_scan)
        was_localised = self.is_localised

        if keyframe.continuity is Continuity.RESTART:
            self._lose(_LossReason.ODOMETRY_BROKE)
        if self.is_localised:
            self._predict_covariance(keyframe)
            self._track(query, is_odometry_sure=keyframe.continuity is Continuity.TRACKED)
        if self.hint is not None:
            self._extend_queries(query, keyframe.scales.submap_step)
            self._check_hint(self.hint, self._sequence_ending_in(query))
        elif not self.is_localised:
            is_new = self._extend_queries(query, keyframe.scales.submap_step)
            if not skip_search and (is_new or self._is_search_due):
                self._search(self._sequence_ending_in(query))
        self._T_odom_previous = keyframe.pose

        if was_localised and not self.is_localised:
            _log.warning("the scans no longer fit the map: not localised, and searching")
        elif self.is_localised and not was_localised and self.T_map_odom is not None:
            pose = self.T_map_odom @ keyframe.pose
            heading = math.degrees(yaw_of(pose))
            _log.info("localised at x %.2f m, y %.2f m, heading %.0f°", *pose[:2, 3], heading)

    @property
    def _matcher(self) -> MapMatcher:
        assert self._prepared_matcher is not None
        return self._prepared_matcher

    @property
    def _tuning(self) -> LocaliserTuning:
        return self._matcher.tuning

    @property
    def _match_tuning(self) -> MatchTuning:
        return tuning_for(self._matcher.cloud.planar).match

    def _query_of(self, keyframe: Keyframe, ray_scan: RayScan) -> Query:
        device, target = self._device, self._matcher.cloud
        if target.planar and not keyframe.scales.planar:
            # A 3D scan is matched with a grid by the obstacles that it would draw there.
            points = ray_scan.obstacle_points()
            pose = ray_scan.pose
            spacing = target.spacing
        else:
            points = keyframe.points
            pose = keyframe.pose
            spacing = max(keyframe.scales.match_spacing, target.spacing)
        voxel = tuning_for(target.planar).submap.voxel * spacing
        kept = downsample(device, device.upload(points), voxel)
        cloud = Cloud(
            device, kept, spacing, planar=target.planar, viewpoint=np.zeros(3), seen=len(kept)
        )
        up_in_odom = np.array([0.0, 0.0, 1.0]) if keyframe.up is None else keyframe.up
        return Query(MatchableCloud(cloud, up=up_in_odom @ pose[:3, :3]), pose, keyframe.travel)

    # Tracking

    def _predict_covariance(self, keyframe: Keyframe) -> None:
        """P <- Ad(T_now_previous) P Ad(T_now_previous)^T + Q, as in covariance.py."""
        T_now_previous = inverse(keyframe.pose) @ self._T_odom_previous
        Q = with_odometry_floor(keyframe.step_covariance, keyframe.scales)
        self.covariance = transported(self.covariance, T_now_previous) + Q

    def _track(self, query: Query, is_odometry_sure: bool) -> None:
        assert self.T_map_odom is not None
        matcher, tuning = self._matcher, self._tuning
        predicted = self.T_map_odom @ query.pose
        guess = matcher.T_target_map @ predicted
        match = matcher.register(query.source, guess, tuning.tracking_kernel_scale)

        null_score = tuning.null_score - tuning.tracked_pose_bonus
        ratio = log_likelihood_ratio(match, null_score, self._match_tuning)
        if not is_odometry_sure:
            self._cusum /= tuning.cusum_discount
        self._cusum = min(self._cusum + ratio, tuning.max_cusum)

        evidence = (match or matcher.judge(query.source, guess)).evidence
        excess_violation = evidence.free_space_violation - self._mean_violation
        if excess_violation > tuning.max_excess_violation:
            has_broken = not is_odometry_sure and ratio < 0
            self._lose(_LossReason.ODOMETRY_BROKE if has_broken else _LossReason.CONTRADICTED)
        elif self._cusum <= 0 and is_odometry_sure:
            self._lose(_LossReason.LEFT_THE_MAP)
        elif self._cusum <= 0:
            self._lose(_LossReason.MAY_HAVE_STRAYED)
        elif match is not None and ratio > 0:
            self._mean_violation += tuning.violation_mean_rate * excess_violation
            self._travel_at_last_match = query.travel
            self._update(query, predicted, match)

    def _update(self, query: Query, predicted: Pose, match: JudgedMatch) -> None:
        """A Kalman update with H = I. It leaves alone the directions that the scan does not fix.

        K = P (P + R)^-1,   T <- T Exp(K y),   P <- (I - K) P = K R

        Beforehand, P is inflated if the innovation y is larger than P + R can explain.
        """
        P = self.covariance
        R = match.covariance
        y = error_between(predicted, self._matcher.T_map_target @ match.pose)
        innovation_squared = y @ np.linalg.solve(P + R, y)
        P = P * max(innovation_squared / self._tuning.innovation_degrees_of_freedom, 1.0)
        K = np.linalg.solve(P + R, P).T

        pose = predicted @ exp((K @ y).tolist())
        if self._matcher.cloud.planar:
            pose = flattened(pose)
        self.T_map_odom = pose @ inverse(query.pose)
        self.covariance = K @ R

    def _lose(self, reason: _LossReason) -> None:
        self.is_localised = False
        self._loss_reason = reason
        self._queries = ()
        self._open_hypotheses = ()
        self._search_interval = 0.0

    # Searching

    @property
    def _is_search_due(self) -> bool:
        return self._since_search >= self._search_interval

    def _extend_queries(self, query: Query, submap_step: float) -> bool:
        """Keep the query if the robot has moved far enough for it, and say whether it has."""
        tuning = self._tuning
        moved = query.travel - self._queries[-1].travel if self._queries else math.inf
        if moved <= tuning.query_distance * submap_step:
            self._since_search += 1 / tuning.keyframes_per_query_at_rest
            return False
        self._since_search += 1
        self._queries = (*self._queries, query)[-tuning.queries :]
        return True

    def _sequence_ending_in(self, query: Query) -> list[Query]:
        """The latest query takes the place of the last that was kept, which is it or near it."""
        return [*self._queries[:-1], query]

    def _search(self, queries: Sequence[Query]) -> None:
        tuning, latest = self._tuning, queries[-1]
        decisive = tuning.decisive_margin + tuning.decisive_margin_per_query * len(queries)
        null_hypothesis = tuning.null_score_per_query * len(queries)

        # Between two searches of the map, only the open hypotheses are scored again. But none is
        # taken before the map has been searched for its rivals.
        T_target_map = self._matcher.T_target_map
        guesses = [T_target_map @ T_map_odom @ latest.pose for T_map_odom in self._open_hypotheses]
        ranked = [] if self._is_search_due else self._rank_with_prior(queries, guesses)
        if self._is_search_due or winning_margin(ranked, null_hypothesis) > decisive:
            ranked = self._rank_with_prior(queries, guesses + self._propose(queries))
            grown = tuning.search_interval_growth * self._search_interval
            self._search_interval = min(
                grown + tuning.search_interval_increment, tuning.max_search_interval
            )
            self._since_search = 0.0

        if winning_margin(ranked, null_hypothesis) > decisive:
            self._accept(ranked[0], latest)
            return

        # A hypothesis stays open while further queries could still make it the winner.
        least_score = max(ranked[0].score - 2 * decisive, -decisive) if ranked else 0.0
        still_open = [each for each in ranked if each.score > least_score]
        kept = still_open[: self._match_tuning.max_hypotheses // 2]
        self._open_hypotheses = tuple(each.pose @ inverse(latest.pose) for each in kept)
        self.rivals = len([each for each in still_open if each.score > 0])

    def _propose(self, queries: Sequence[Query]) -> list[Pose]:
        """Guesses of T_target_query, from the part of the map in which the robot can be."""
        matcher, latest = self._matcher, queries[-1]
        window = None
        if self._loss_reason is _LossReason.LEFT_THE_MAP:
            window = self._odometry_window(latest)
        if window is not None and self._is_contradicted(latest, window.pose):
            self._loss_reason = _LossReason.MAY_HAVE_STRAYED
            window = None

        count = self._match_tuning.max_hypotheses
        view = birds_eye_view_of(queries)
        guesses = matcher.search(latest.source, view, window=window, count=count)
        has_failed_before = self._search_interval > 0
        if window is None and has_failed_before:
            guesses += matcher.guesses_by_features(latest.source)
        return guesses

    def _is_contradicted(self, query: Query, T_map_query: Pose) -> bool:
        match = self._matcher.judge(query.source, self._matcher.T_target_map @ T_map_query)
        excess_violation = match.evidence.free_space_violation - self._mean_violation
        return excess_violation >= self._tuning.max_excess_violation

    def _odometry_window(self, query: Query) -> Prior | None:
        """Where odometry has led from the last verified pose, and how far off that can be."""
        if self.T_map_odom is None:
            return None
        tuning = self._tuning
        drift = tuning.max_drift * (query.travel - self._travel_at_last_match)
        distance = tuning.min_window * query.source.cloud.spacing + drift
        angle = tuning.min_heading_window + tuning.heading_window_per_metre * distance
        return Prior(self.T_map_odom @ query.pose, distance, min(angle, math.pi))

    def _rank(self, queries: Sequence[Query], guesses: Sequence[Pose]) -> list[Hypothesis]:
        initial_guesses = [InitialGuess(node=0, pose=guess) for guess in guesses]
        return rank_hypotheses(self._matcher.search_space, queries, initial_guesses)

    def _rank_with_prior(
        self, queries: Sequence[Query], guesses: Sequence[Pose]
    ) -> list[Hypothesis]:
        """The place that odometry leads to is always among the guesses."""
        latest = queries[-1]
        window = self._odometry_window(latest)
        if window is None:
            return self._rank(queries, guesses)
        ranked = self._rank(queries, [self._matcher.T_target_map @ window.pose, *guesses])
        return best_first(
            each.with_log_prior(self._log_prior(latest, each.pose, window)) for each in ranked
        )

    def _log_prior(self, query: Query, T_map_query: Pose, window: Prior) -> float:
        reason = self._loss_reason
        if reason is _LossReason.ODOMETRY_BROKE:
            return 0.0
        if not query.are_distinct(T_map_query, window.pose):
            return self._tuning.last_pose_bonus
        if window.allows(T_map_query) or reason is _LossReason.CONTRADICTED:
            return 0.0
        if reason is _LossReason.MAY_HAVE_STRAYED:
            return -self._tuning.elsewhere_penalty
        return -math.inf

    def _check_hint(self, hint: Hint, queries: Sequence[Query]) -> None:
        matcher, latest = self._matcher, queries[-1]
        window = hint.window(latest.pose)
        view = birds_eye_view_of(queries)
        guesses = matcher.search(latest.source, view, window=window, count=HINT.max_hypotheses)
        guesses += matcher.guesses_at(latest.source, window.pose)
        confirmed = hint.confirmed_by(self._rank(queries, guesses), latest.pose)
        self.hint = None
        if confirmed is not None:
            self._accept(confirmed, latest)
        elif self.is_localised:
            self._queries = ()

    def _accept(self, hypothesis: Hypothesis, query: Query) -> None:
        self.is_localised = True
        self.T_map_odom = hypothesis.pose @ inverse(query.pose)
        self.covariance = hypothesis.match.covariance
        self.rivals = 0
        self._cusum = self._tuning.max_cusum / 2
        self._mean_violation = hypothesis.match.evidence.free_space_violation
        self._travel_at_last_match = query.travel
        self._queries = ()
        self._open_hypotheses = ()
