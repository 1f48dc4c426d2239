"""The default matcher: match against the local map, judge, and search where there is doubt."""

import math

import numpy as np

from ..cloud.scales import Scales
from ..compute.device import Buffer, Device
from ..geometry import Array, Pose, error_between
from ..registration.judgement import FIRM_INFORMATION, MARGIN, violation_share
from ..settings import Settings
from .fix import Doubt, Fix
from .lidar import Usual
from .local_map import LocalMap
from .matcher import Matcher
from .prediction import Prediction
from .search import Search
from .sweep import Sweep

_MOST_ITERATIONS = 25
# In 2D and in 3D: voxels of robust scale that a match starts from, and so the size of its basin;
# and the overlap below which a scan is worth drawing early.
_BASIN = {True: 1.5, False: 0.45}
_NOVEL = {True: 0.75, False: 0.6}
_VAGUE = {True: 2.0, False: 3.0}  # voxels of deviation, beyond which no one match settles it
_BASIN_SIGMAS = 10.0  # deviations of the prediction, beyond which the basin need not reach
_AMPLE = {True: 12.0, False: 14.0}  # nats that need no second opinion, whatever is usual
_SURE = -2.5  # nats, below which even a fix with no rival is flagged
_HOPELESS = {True: -7.0, False: -10.0}  # nats: a fix that is so surely wrong explains nothing
_ELSEWHERE = 0.5  # reaches, from which on a rival is another place
_IN_VIEW = 0.25  # of the points; with fewer, the scan looks where no keyframe has looked
_STEADY_TURN = 0.3  # radians of deviation, within which we know where the sensor is looking


class ScanToMap(Matcher):
    patience = 2.0, 3

    def __init__(self, device: Device, scales: Scales, settings: Settings) -> None:
        super().__init__(device, scales, settings)
        self._map = LocalMap(device, scales, min(settings.max_iterations, _MOST_ITERATIONS))
        self.keyframes = self._map.keyframes

    def place(self, sweep: Sweep, prediction: Prediction, usual: Usual) -> Fix:
        local, planar = self._map, self.scales.planar
        sweep = local.without_body(sweep)
        deviation = max(prediction.deviations) / self.scales.voxel
        wide = min(_BASIN_SIGMAS * deviation, _BASIN[planar])
        (solution,) = local.solve(sweep, prediction, [(prediction.state.pose, wide)])
        tracked = local.weigh(sweep, prediction, solution)
        if self._looks_elsewhere(tracked, prediction):
            return tracked._replace(doubt=Doubt.UNOBSERVED)
        is_vague, ample = deviation > _VAGUE[planar], _AMPLE[planar]
        if not is_vague and tracked.score > max(min(usual.least_score, ample), MARGIN):
            return self._judged([tracked], prediction)
        enough = max(
            min(usual.least_odds, ample - MARGIN), MARGIN + tracked.log_odds - tracked.score
        )
        found = Search(local, sweep, prediction).ranked(tracked, solution.weakest_shift(), enough)
        if tracked.evidence.is_degenerate and tracked.log_odds > usual.least_odds:
            # Poses that differ only where nothing is observed are one: the prediction decides.
            found = [
                f for f in found if f.pose is tracked.pose or not f.evidence.is_degenerate
            ] or found
        best = self._judged(found, prediction)
        is_far = self.scales.apart(best.pose, tracked.pose) > self.scales.voxel
        return best._replace(recovered=is_far)

    def misfit(self, sweep: Sweep, prediction: Prediction) -> float:
        start = prediction.state.pose, _BASIN[self.scales.planar]
        return self._map.solve(self._map.without_body(sweep), prediction, [start])[0].misfit

    def add(self, points: Buffer, eye: Array, pose: Pose) -> None:
        self._map.add(points, eye, pose)

    def rescale(self, scales: Scales) -> None:
        self.scales = self._map.scales = scales

    def wants(self, fix: Fix, drawn: Pose) -> bool:
        """A fix that may be wrong is drawn only when the map would otherwise be left behind."""
        evidence = fix.evidence
        moved = self.scales.apart(drawn, fix.pose, 0.5) / self.scales.keyframe_step
        is_novel = evidence.overlap < _NOVEL[evidence.planar]
        if fix.doubt is Doubt.UNSURE:  # as through a doorway, where the view changes in a step
            is_parting = (
                is_novel and fix.log_odds > 0 and min(evidence.information) > FIRM_INFORMATION
            )
            return moved > (1 if is_parting else 3)
        return moved > 1 or (is_novel and (moved > 0.25 or _is_new_view(fix)))

    def _looks_elsewhere(self, fix: Fix, prediction: Prediction) -> bool:
        """As the second half of a turn does: nothing speaks for it, and nothing against it."""
        is_steady = max(prediction.deviations[3:]) < _STEADY_TURN * self.scales.typical_range
        is_steady &= self.scales.apart(fix.pose, prediction.state.pose) < self.scales.voxel
        return is_steady and _is_new_view(fix) and violation_share(fix.evidence.ours) < 0.5

    def _judged(self, found: list[Fix], prediction: Prediction) -> Fix:
        """The best, which needs a margin over each distinct rival and over there being none."""
        best, scales = found[0], self.scales
        doubt = Doubt.UNOBSERVED if best.evidence.is_degenerate else Doubt.NONE
        if best.score < _HOPELESS[scales.planar]:
            return best._replace(doubt=Doubt.UNEXPLAINED)
        errors = [
            (error_between(best.pose, rival.pose), 1 / (1 + math.exp(best.score - rival.score)))
            for rival in found[1:]
            if rival.score > best.score - MARGIN
            and scales.apart(best.pose, rival.pose) > scales.voxel
        ]
        if not errors and best.score > _SURE:
            return best._replace(doubt=doubt)
        covariance, lever = (
            best.state.covariance.copy(),
            np.repeat([1, scales.typical_range / 2], 3),
        )
        for error, chance in errors:
            covariance[:6, :6] += chance * np.outer(error, error)
        if best.score <= _SURE:
            covariance[:6, :6] += prediction.state.covariance[:6, :6] / 2
        furthest = max((np.linalg.norm(error * lever) for error, _ in errors), default=0.0)
        furthest = max(furthest, max(prediction.deviations[:3]) * (best.score <= _SURE))
        doubt = Doubt.LOOK_ALIKE if furthest > _ELSEWHERE * scales.typical_range else Doubt.UNSURE
        return best._replace(state=best.state._replace(covariance=covariance), doubt=doubt)


def _is_new_view(fix: Fix) -> bool:
    evidence = fix.evidence
    return max(sum(evidence.ours), evidence.agreeing) < _IN_VIEW * evidence.points
