"""Where the robot is in an opened map. `Localiser.add` is one step, from top to bottom.

Each keyframe moves every hypothesis by odometry, corrects it by the scan, and reweights it
(belief.py). Search offers new hypotheses: often while no pose is verified, and now and then while
one is.

- The *followed* hypothesis gives `map -> odom`. It is the one that was verified last, or a hint's.
- A leader is *claimed* just after a search, if it holds nearly all of the weight.
- It is then *decided*, for as long as it keeps most of that weight and has not drifted far.
- It is *verified*, and the robot localised, while it is decided and the scan bears it out.
"""

import copy
import dataclasses
import functools
import logging
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from ...compute.algebra import composed, inverse
from ...compute.device import Device
from ...geometry import Array, Pose, error_between
from ..covariance import folded_into
from ..grid.prior_map import PriorMap
from ..grid.rays import RayScan
from ..keyframe import Continuity, Keyframe
from .belief import Belief, Hypothesis
from .hint import Hint, HintOutcome
from .map_matcher import MapMatcher, PoseEstimate, ScanQuery
from .map_search import MapSearch
from .schedule import SearchSchedule
from .tuning import HINT, LOCALISER, SEARCH
from .viewpoints import Viewpoints

_log = logging.getLogger(__name__)
_Belief: TypeAlias = Belief[ScanQuery, PoseEstimate]
_KIDNAPPING_PENALTIES = {
    Continuity.TRACKED: LOCALISER.kidnapping_penalty,
    Continuity.UNCERTAIN: LOCALISER.uncertain_penalty,
    Continuity.SUSPECTED_KIDNAPPING: LOCALISER.suspected_penalty,
    Continuity.RESTART: math.inf,  # no hypothesis is left to be carried away from
}


class Rival(NamedTuple):
    """A place where the robot may be."""

    T_map_odom: Pose
    probability: float


class Localiser:
    def __init__(self, device: Device, prior_map: PriorMap) -> None:
        self.is_localised = False
        self.T_map_odom: Pose | None = None
        """By the hypothesis that was verified last or, since then, hinted at."""
        self.covariance: Array = np.zeros((6, 6))
        """Of the pose that was verified last, along its own axes."""
        self.belief: _Belief = Belief(LOCALISER.belief)
        self._device = device
        self._prior_map = prior_map
        self._search: MapSearch | None = None  # made for the first keyframe's scales
        self._hint: Hint | None = None
        self._is_decided = False  # the followed hypothesis is
        self._was_verified = False  # it has been at some time, and so is no mere hint
        self._viewpoints = Viewpoints()
        self._schedule = SearchSchedule()
        self._last_checked: Keyframe | None = None
        self._passed_over: Keyframe | None = None  # all since then, as one

    def copy(self) -> "Localiser":
        """The two share their fields, which are values, but for the search's caches and turns."""
        return copy.copy(self)

    def move_to(self, device: Device) -> None:
        self._device = device
        self._search = None
        self._last_checked = None
        self.belief = self.belief.without_history()

    def take_hint(self, hint: Hint) -> None:
        """The next keyframe checks it. Unless a pose is verified, it is followed at once."""
        self._hint = hint
        if not self.is_localised:
            self._is_decided = self._was_verified = False
            self.T_map_odom = hint.T_map_odom

    def forget(self) -> None:
        """Search the whole map anew, with no bonus for the last pose."""
        self.is_localised = False
        self.belief = Belief(LOCALISER.belief)
        self._start_anew()

    def check_again(self) -> None:
        """Weigh the next keyframe even if the robot stands, and search if it is not found."""
        self._last_checked = None
        self._schedule = self._schedule._replace(interval=0.0)

    def add(self, keyframe: Keyframe, ray_scan: RayScan, skip_search: bool) -> None:
        if self._passed_over is not None:
            keyframe = folded_into(keyframe, self._passed_over)
        if self._shows_nothing_new(keyframe):
            self._passed_over = keyframe
            return
        self._passed_over = None
        self._last_checked = None  # until the check has succeeded

        if self._search is None:
            self._search = MapSearch(MapMatcher(self._device, self._prior_map, keyframe.scales))
        search, matcher = self._search, self._search.matcher
        was_localised = self.is_localised
        if keyframe.continuity is Continuity.RESTART:
            self.forget()
        elif keyframe.continuity is Continuity.SUSPECTED_KIDNAPPING:
            self._start_anew()
        scan = matcher.query_of(keyframe, ray_scan)
        novelty, self._viewpoints = self._viewpoints.novelty_of(keyframe)
        penalty = _KIDNAPPING_PENALTIES[keyframe.continuity]

        # The scan reweights the hypotheses. If that calls for a search, it does so again with more.
        tracked = self.belief.tracked(matcher, scan)
        belief = tracked.weighed(matcher, novelty=novelty, kidnapping_penalty=penalty)
        stays_decided = self._stays_decided(belief, matcher)
        is_verified = stays_decided and belief.hypotheses[0].evidence.bears_out
        waited = novelty if is_verified else max(novelty, SEARCH.at_rest)
        self._schedule = self._schedule.after(waited)
        is_wanted = self._is_search_due(belief, is_verified) and not skip_search
        is_searched = is_wanted or self._hint is not None
        if is_searched:
            guesses = self._guesses(search, tracked, is_verified)
            proposals = [matcher.proposal_at(guess) for guess in guesses]
            belief = tracked.weighed(
                matcher,
                proposals,
                novelty=novelty,
                kidnapping_penalty=penalty,
                log_prior=functools.partial(_log_prior_of_a_slip, tracked),
            )
            self._schedule = self._schedule.after_search(SEARCH.back_off)
        if self._hint is not None:
            belief = self._with_hint(belief, self._hint, matcher, scan)
            self._hint = None

        # No pose is newly taken before the map has been searched for its rivals.
        is_claimed = is_searched and self._can_be_claimed(belief) and not keyframe.is_distorted
        self._is_decided = is_claimed or self._stays_decided(belief, matcher)
        self.is_localised = self._is_decided and belief.hypotheses[0].evidence.bears_out
        if self.is_localised:
            belief = _following(belief, belief.hypotheses[0])
            self._was_verified = True
            self.covariance = _second_moment(belief) + matcher.map_covariance
            self._schedule = SearchSchedule(interval=0.0, waited=self._schedule.waited)
        self.belief = belief.pruned()
        for hypothesis in self.belief.hypotheses:
            if hypothesis.is_followed:
                self.T_map_odom = composed(hypothesis.place.pose, inverse(scan.query.pose))
        self._last_checked = keyframe
        if was_localised and not self.is_localised:
            self._report_loss()

    def rivals(self) -> list[Rival]:
        """The hypotheses that have any weight, the likeliest first. Any thread may ask."""
        belief = self.belief
        if belief.scan is None:
            return []
        T_scan_odom = inverse(belief.scan.query.pose)
        return [
            Rival(hypothesis.place.pose @ T_scan_odom, probability)
            for hypothesis, probability in zip(belief.hypotheses, belief.probabilities, strict=True)
            if probability > 0
        ]

    def _shows_nothing_new(self, keyframe: Keyframe) -> bool:
        """Whether sound odometry has led only a short way from a pose that was just verified."""
        last = self._last_checked
        step = keyframe.scales.submap_step
        check_distance = min(LOCALISER.check_steps * step, LOCALISER.max_check_distance)
        return (
            last is not None
            and self.is_localised
            and self._hint is None
            and keyframe.continuity is Continuity.TRACKED
            and keyframe.travel - last.travel < check_distance
            and 0 <= keyframe.stamp - last.stamp < LOCALISER.check_period
        )

    def _start_anew(self) -> None:
        """Odometry may have broken off, so the next scan is new, and a pose must be won again."""
        self.belief = self.belief.without_history()
        self._is_decided = False
        self._viewpoints = Viewpoints()
        self._schedule = SearchSchedule()

    def _stays_decided(self, belief: _Belief, matcher: MapMatcher) -> bool:
        return (
            self._is_decided
            and belief.margin > LOCALISER.keeping_margin
            and belief.hypotheses[0].is_followed
            and matcher.is_within_basin(belief.hypotheses[0].place)
        )

    def _can_be_claimed(self, belief: _Belief) -> bool:
        """Whatever its prior, the scan itself must speak for the leader."""
        if not belief.hypotheses:
            return False
        leader = belief.hypotheses[0]
        is_regained = leader.is_followed and self._was_verified
        margin = LOCALISER.regaining_margin if is_regained else LOCALISER.claiming_margin
        evidence = leader.evidence
        return belief.margin > margin and evidence.bears_out and evidence.distinctiveness > 0

    def _is_search_due(self, belief: _Belief, is_verified: bool) -> bool:
        if is_verified:
            return self._schedule.waited > SEARCH.verified_interval
        return self._schedule.is_due or self._can_be_claimed(belief)

    def _guesses(self, search: MapSearch, tracked: _Belief, is_verified: bool) -> list[Pose]:
        """Of T_map_scan. Those near a hint, or near the pose that was lost, come first."""
        assert tracked.scan is not None
        queries = [each.query for each in (*tracked.remembered_scans, tracked.scan)]
        if is_verified and self._hint is None:
            return search.look_alikes(queries, tracked.hypotheses[0].place.pose)
        near = self._hint or (None if self.T_map_odom is None else Hint(self.T_map_odom))
        guesses = [] if near is None else search.guesses_near(queries, near)
        guesses += search.guesses_anywhere(queries)
        has_failed_before = self._schedule.interval > 0
        if has_failed_before:
            guesses += search.guesses_by_features(queries[-1])
        return guesses

    def _with_hint(
        self, belief: _Belief, hint: Hint, matcher: MapMatcher, scan: ScanQuery
    ) -> _Belief:
        """A hint is evidence like any other: it settles a tie, and two beat a clear leader."""

        def log_prior(estimate: PoseEstimate) -> float:
            return hint.log_prior(estimate.pose, scan.query.pose)

        belief = belief.with_log_priors(log_prior)
        near = (h for h in belief.hypotheses if h.evidence.bears_out and log_prior(h.place) > 0)
        hinted = next(near, None)
        if hinted is not None and hint.prior.counts_against_off_map:
            belief = belief.with_off_map_log_prior(-log_prior(hinted.place))
        if hinted is not None and self._is_decided and not hinted.is_followed:
            if not self._can_be_claimed(belief):
                hint.conclude(
                    HintOutcome(False, "is in doubt"),
                    "the scans fit there, but also where the robot was localised; "
                    "drive on, or give that pose again to insist on it",
                )
                return belief
        hint.report(None if hinted is None else hinted.place.pose, scan.query.pose)
        if self._is_decided:
            return belief
        if hinted is None and not hint.prior.is_followed_if_rejected:
            self.T_map_odom = None
            return belief
        if hinted is None:  # it has no weight, and is followed only for want of anything better
            place = matcher.proposal_at(hint.T_map_odom @ scan.query.pose)
            hinted = Hypothesis(*matcher.match(scan, [place])[0])
            belief = belief.with_hypotheses([*belief.hypotheses, hinted])
        return _following(belief, hinted)

    def _report_loss(self) -> None:
        if self.belief.hypotheses and self.belief.hypotheses[0].evidence.bears_out:
            _log.warning("the robot may be at more than one place: not localised, and searching")
        else:
            _log.warning("the scans no longer fit the map: not localised, and searching")


def _log_prior_of_a_slip(belief: _Belief, estimate: PoseEstimate) -> float:
    """If the map contradicts a leader that is being followed, places near that are the likelier."""
    if not belief.hypotheses:
        return 0.0
    leader = belief.hypotheses[0]
    has_led = leader.is_followed and leader.log_weight > belief.off_map_log_weight
    if not has_led or leader.evidence.support >= 0:
        return 0.0
    return Hint(leader.place.pose, HINT.lost).log_prior(estimate.pose, np.eye(4))


def _second_moment(belief: _Belief) -> Array:
    """About the leader: its own P, plus p (P + e e^T) of each rival, where e leads to that."""
    leader, *rivals = belief.hypotheses
    moment = leader.place.covariance
    if rivals:
        for rival, p in zip(rivals, belief.probabilities[1:], strict=True):
            e = error_between(leader.place.pose, rival.place.pose)
            moment = moment + p * (rival.place.covariance + np.outer(e, e))
    return moment


def _following(belief: _Belief, chosen: Hypothesis[PoseEstimate]) -> _Belief:
    if chosen.is_followed:
        return belief
    return belief.with_hypotheses(
        dataclasses.replace(each, is_followed=each is chosen) for each in belief.hypotheses
    )
