"""Where the robot is in a finished map, and whether that is sure.

A pose that is sure is followed, by one match a keyframe. It is given up when the scans stop bearing
it out, and the finder is then asked again. How much the old pose still counts depends on why.
"""

import collections
import logging
import math
from typing import NamedTuple

import numpy as np

from ...cloud.cloud import Cloud
from ...cloud.scales import Scales
from ...compute.device import Device
from ...errors import InputError
from ...geometry import Array, Pose, error_between, exp, flattened, in_own_axes, inverse, yaw_of
from ...registration.ars import Prior
from ..graph.atlas import View
from ..grid.occupancy import OCCUPIED
from ..grid.rays import hits_of
from ..keyframe import Continuity, Keyframe
from ..stored import Base
from .hint import Hint
from .hypotheses import MOST_RIVALS, Candidate, Spot, lead, plan_of, ranked, worth
from .map_matcher import WholeCloud, WholeGrid, WholeMap
from .matching import Fit, Glimpse, Place

_log = logging.getLogger(__name__)
_TRAIL = {True: 8, False: 4}  # glimpses, in 2D and in 3D
_DECISIVE = 7.0, 0.5  # nats of lead with which a place is taken, and more for each glimpse
_LUCK = 1.5  # nats a glimpse above the bar, that the best of a whole map's wrong places may reach
_CREDIT = 8.0  # nats at most that good fits lay by, to carry a pose past what has changed
_LENIENCE = 4.0  # nats by which the bar is lower for a pose that has been followed
_CONTRADICTED = 0.12  # share of the points, above the usual, that the other side saw through
_RATE = 0.2  # of learning what is usual, a glimpse
_WORST_DRIFT = 0.1  # of the way since the last fit
_MOST_WAIT = 8  # glimpses between two searches that find nothing
_RESTS = 6  # views at rest that count as one more glimpse


class _Stance(NamedTuple):
    """The nats that the last sure pose gains in a search, and that any other place loses."""

    favour: float
    toll: float


_ADRIFT = _Stance(0.0, 0.0)  # odometry has broken off
_CHALLENGED = _Stance(7.0, 0.0)  # the scans contradict the map, or else things have been moved
_OFF_THE_MAP = _Stance(7.0, math.inf)  # nothing speaks for the pose, and nothing against it
_STRAYED = _Stance(7.0, 16.0)  # as that, until something did


class Localiser:
    def __init__(self, device: Device, base: Base) -> None:
        self._device, self._base = device, base
        self.T_map_odom: Pose | None = None
        """The last that was verified."""
        self.covariance: Array = np.zeros((6, 6))
        """Of the latest pose in the map, along its own axes."""
        self.is_sure = False
        self.hint: Hint | None = None
        self.rivals = 0
        """How many places the last search left open."""
        self._map: WholeMap | None = None
        self._trail: collections.deque[Glimpse] = collections.deque()
        self._leads: list[Pose] = []  # the T_map_odom of each candidate so far
        self._last: Keyframe | None = None
        self._stance = _ADRIFT
        self._credit = self._usual = self._wait = self._waited = self._sure_at = 0.0

    def move_to(self, device: Device) -> None:
        self._device, self._map = device, None
        self._trail.clear()

    def forget(self) -> None:
        """Search the whole map anew, with no favour for the last pose."""
        self._give_up(_ADRIFT)

    def add(self, seen: Keyframe, view: View, hurried: bool) -> None:
        whole = self._map = self._map or self._whole_map(seen.scales)
        glimpse, was_sure = self._glimpse(seen, view, whole), self.is_sure
        self._last = seen
        if seen.continuity is Continuity.RESTART:
            self._give_up(_ADRIFT)
        if self.is_sure:
            self.covariance = self.covariance + seen.step_covariance
            self._follow(whole, glimpse, seen.continuity > Continuity.TRACKED)
        if not self.is_sure or self.hint:
            self._look(whole, glimpse, seen.scales, hurried)
        if was_sure and not self.is_sure:
            _log.warning("the scans no longer fit the map: not localised, and searching")
        elif self.is_sure and not was_sure and self.T_map_odom is not None:
            pose = self.T_map_odom @ seen.pose
            where = *pose[:2, 3], math.degrees(yaw_of(pose))
            _log.info("localised at x %.2f m, y %.2f m, heading %.0f°", *where)

    def _follow(self, whole: WholeMap, glimpse: Glimpse, is_upset: bool) -> None:
        assert self.T_map_odom is not None
        expected = self.T_map_odom @ glimpse.pose
        guess = inverse(whole.pose) @ expected
        fit = whole.fit(glimpse.place, guess, 1.5 if whole.cloud.planar else 1)
        gained = worth(fit, whole.bar - _LENIENCE)
        self._credit = min(self._credit / (1 + 3 * is_upset) + gained, _CREDIT)
        excess = (fit or whole.judged(glimpse.place, guess)).free_space_violation - self._usual
        if excess > _CONTRADICTED:
            self._give_up(_ADRIFT if is_upset and gained < 0 else _CHALLENGED)
        elif self._credit <= 0:
            self._give_up(_STRAYED if is_upset else _OFF_THE_MAP)
        elif fit is not None and gained > 0:
            self._usual, self._sure_at = self._usual + _RATE * excess, glimpse.travel
            self._correct(whole, glimpse, expected, fit)

    def _correct(self, whole: WholeMap, glimpse: Glimpse, expected: Pose, fit: Fit) -> None:
        """A Kalman update, which leaves alone what the scan does not fix."""
        measured = in_own_axes(fit.match.covariance, fit.pose)
        error, prior = error_between(expected, whole.pose @ fit.pose), self.covariance
        surprise = max(error @ np.linalg.solve(prior + measured, error) / 3, 1)
        gain = np.linalg.solve(surprise * prior + measured, surprise * prior).T
        pose, self.covariance = expected @ exp((gain @ error).tolist()), gain @ measured
        self.T_map_odom = (flattened(pose) if whole.cloud.planar else pose) @ inverse(glimpse.pose)

    def _look(self, whole: WholeMap, glimpse: Glimpse, scales: Scales, hurried: bool) -> None:
        trail, planar = self._trail, whole.cloud.planar
        is_new = not trail or glimpse.travel - trail[-1].travel > scales.submap_step / 2
        self._waited += 1 if is_new else 1 / _RESTS
        if is_new:
            trail.append(glimpse)
            while len(trail) > _TRAIL[planar]:
                trail.popleft()
        recent, is_due = [*list(trail)[:-1], glimpse], self._waited >= self._wait
        if self.hint is not None:
            return self._try_hint(whole, recent, self.hint)
        if hurried or not (is_new or is_due):
            return None
        enough, luck = _DECISIVE[0] + _DECISIVE[1] * len(recent), _LUCK * len(recent)
        guesses = [inverse(whole.pose) @ each @ glimpse.pose for each in self._leads]
        found = [] if is_due else self._ranked(whole, recent, guesses)
        if (
            is_due or lead(found, luck) > enough
        ):  # no place is taken unless its rivals were looked for
            guesses += self._guesses(whole, recent)
            found = self._ranked(whole, recent, guesses)
            self._wait, self._waited = min(1.3 * self._wait + 0.5, _MOST_WAIT), 0.0
        alive = [each for each in found if each.score > max(found[0].score - 2 * enough, -enough)]
        self._leads = [c.pose @ inverse(glimpse.pose) for c in alive[: MOST_RIVALS[planar] // 2]]
        self.rivals = sum(each.score > 0 for each in alive)
        if lead(found, luck) > enough:
            self._take(found[0], glimpse)
        return None

    def _guesses(self, whole: WholeMap, trail: list[Glimpse]) -> list[Pose]:
        last, count = trail[-1], MOST_RIVALS[whole.cloud.planar]
        if self._stance is _OFF_THE_MAP and (prior := self._prior(last)):
            there = whole.judged(last.place, inverse(whole.pose) @ prior.pose)
            if there.free_space_violation < self._usual + _CONTRADICTED:
                return whole.guesses(last.place, plan_of(trail), prior, count)
            self._stance = _STRAYED
        guesses = whole.guesses(last.place, plan_of(trail), None, count)
        return guesses + (whole.by_features(last.place) if self._wait else [])

    def _prior(self, glimpse: Glimpse) -> Prior | None:
        """Where odometry has led from the last sure pose."""
        if self.T_map_odom is None:
            return None
        off = 4 * glimpse.place.cloud.spacing + _WORST_DRIFT * (glimpse.travel - self._sure_at)
        return Prior(self.T_map_odom @ glimpse.pose, off, min(0.1 + off / 20, math.pi))

    def _ranked(
        self, whole: WholeMap, trail: list[Glimpse], guesses: list[Pose]
    ) -> list[Candidate]:
        prior, (favour, toll) = self._prior(trail[-1]), self._stance
        known = [] if prior is None else [inverse(whole.pose) @ prior.pose]
        found = ranked(whole.places, trail, [Spot(0, each) for each in known + guesses])

        def weighed(each: Candidate) -> Candidate:
            if prior is not None and not trail[-1].is_apart(each.pose, prior.pose):
                return each._replace(score=each.score + favour)
            return (
                each
                if prior and prior.allows(each.pose)
                else each._replace(score=each.score - toll)
            )

        return sorted(map(weighed, found), key=lambda each: -each.score)

    def _try_hint(self, whole: WholeMap, trail: list[Glimpse], hint: Hint) -> None:
        last, prior = trail[-1], hint.prior(trail[-1].pose)
        guesses = whole.guesses(last.place, plan_of(trail), prior, 4)
        guesses += whole.lifted(
            last.place, flattened(whole.tilt @ inverse(whole.pose) @ prior.pose)
        )
        found = ranked(whole.places, trail, [Spot(0, each) for each in guesses])
        self.hint, best = None, hint.verdict(found, last.pose)
        if best is not None:
            self._take(best, last)
        elif self.is_sure:
            self._trail.clear()

    def _take(self, found: Candidate, glimpse: Glimpse) -> None:
        self.T_map_odom, self.is_sure = found.pose @ inverse(glimpse.pose), True
        self.covariance = in_own_axes(found.fit.match.covariance, found.pose)
        self._usual, self._sure_at = found.fit.free_space_violation, glimpse.travel
        self._credit, self._leads, self.rivals = _CREDIT / 2, [], 0
        self._trail.clear()

    def _give_up(self, stance: _Stance) -> None:
        self.is_sure, self._stance, self._wait, self._leads = False, stance, 0.0, []
        self._trail.clear()

    def _whole_map(self, scales: Scales) -> WholeMap:
        grid, cloud = self._base
        if cloud is not None and not scales.planar:
            return WholeCloud(self._device, cloud, scales.match_spacing)
        if not (grid.cells == OCCUPIED).any():
            raise InputError("the map shows no obstacles at a laser's height, to localise by")
        spacing = Scales.derive(True, scales.typical_range, 0.0).match_spacing
        return WholeGrid(self._device, grid, scales.match_spacing if scales.planar else spacing)

    def _glimpse(self, seen: Keyframe, view: View, whole: WholeMap) -> Glimpse:
        """In a grid, a 3D scan is what it would draw there."""
        device, planar = self._device, whole.cloud.planar
        points = seen.points
        pose = seen.pose
        spacing = max(seen.scales.match_spacing, whole.cloud.spacing)
        if planar and not seen.scales.planar:
            points, pose, spacing = hits_of(view.rays), view.pose, whole.cloud.spacing
        cloud = Cloud(device, device.upload(points), spacing, planar, np.zeros(3))
        thinned = cloud.downsampled(spacing / 2 if planar else spacing).points
        cloud = Cloud(device, thinned, spacing, planar, np.zeros(3), len(thinned))
        up: Array = pose[2, :3] if seen.up is None else seen.up @ pose[:3, :3]
        return Glimpse(Place(cloud, up), pose, seen.travel)
