"""Where else a scan may have been taken: rivals to the tracked pose, from near to far."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from ..cloud.visibility import VisibilityImages
from ..geometry import Array, Pose, exp, flattened, inverse, separation
from ..registration.ars import Prior, placements_near
from ..registration.judgement import MARGIN
from ..registration.methods import global_guesses
from .fix import Fix
from .local_map import LocalMap, Start
from .prediction import Prediction
from .solver import Solution
from .sweep import Sweep

_Placed = TypeVar("_Placed", Fix, Solution)
_ROUGH_POINTS = 400  # that sort out the starts, of which
_FINALISTS = 4  # are refined with all points
_SIGMAS = 3.0  # of the prediction, that a search covers at least
_UNFORESEEN_TURN = 0.7  # radians, and
_UNFORESEEN_SHIFT = 1 / 3  # reaches, that it covers beyond those
_NEAR = {True: 1, False: 3}  # voxels of deviation, within which ICP alone is worth a first try
_RESIGNATION = 4.0  # nats less that are enough after each round that found nothing better,
_SOUND = 8.0  # down to so many
_MOST_STEPS = 6  # to either side along the weakest direction
_MOST_TILT = 0.3  # radians; a start that is turned further has left the basin of its neighbour


class Search:
    def __init__(self, local: LocalMap, sweep: Sweep, prediction: Prediction) -> None:
        self._map, self._scales = local, local.scales
        self._sweep, self._prediction = sweep, prediction

    def ranked(self, tracked: Fix, weakest: Array, enough: float) -> list[Fix]:
        """Distinct explanations, the best first. It looks no further once one has `enough` odds."""
        found = [tracked := self._both_ways(tracked)]

        def rank(fix: Fix) -> float:
            """A rival must win by a margin; and by more where part of it cannot be checked."""
            return fix.score - (fix is not tracked) * MARGIN * (
                1 + 1.5 * fix.evidence.is_degenerate
            )

        for starts in self._ever_wider(tracked.pose, weakest):
            found += map(self._both_ways, self._refined(starts))
            found = self._distinct(sorted(found, key=rank, reverse=True))
            if found[0].log_odds > enough:
                break
            enough = min(enough, max(enough - _RESIGNATION, _SOUND))
        return found

    def _ever_wider(self, tracked: Pose, weakest: Array) -> Iterator[list[Start]]:
        scales, prediction, sweep = self._scales, self._prediction, self._sweep
        near, deviations = self._nearby(tracked, weakest), prediction.deviations
        if max(deviations) < scales.voxel * _NEAR[scales.planar]:
            yield near
            near = []
        (target, anchor), expected = self._map.surroundings, prediction.state.pose
        source = scales.cloud(sweep.device, sweep.straightened(sweep.dense, prediction.state.twist))
        distance, angle = separation(expected, prediction.before)
        shift = min(_SIGMAS * max(deviations[:3]) / scales.typical_range + _UNFORESEEN_SHIFT, 2)
        turn = _SIGMAS * deviations[5] / scales.typical_range + _UNFORESEEN_TURN
        prior = Prior(
            inverse(anchor) @ expected,
            distance + shift * scales.typical_range,
            min(angle + turn, math.pi),
        )

        def placed(poses: list[Pose]) -> list[Start]:
            return [(anchor @ pose, 1.0) for pose in poses]

        guesses = global_guesses(source, target, prior)
        yield near + placed(next(guesses))
        if scales.planar:
            hosts = source.host, target.host
            yield placed(placements_near(source.device, *hosts, target.spacing, prior))
        else:  # a hand-held sensor swings back to level more often than it tilts on
            level = prior._replace(pose=flattened(prior.pose))
            yield placed(next(global_guesses(source, target, level)))
        if prior.angle < math.pi:  # the stamps may hide a gap
            anywhere = Prior(prior.pose, max(prior.distance, scales.typical_range), math.pi)
            yield placed(next(global_guesses(source, target, anywhere)))
        yield from map(placed, guesses)

    def _nearby(self, tracked: Pose, weakest: Array) -> list[Start]:
        """Standing still; along the direction that the scan fixes least; and turned each way."""
        scales, prediction = self._scales, self._prediction
        expected, (wide, basin) = prediction.state.pose, (3, 2.0) if scales.planar else (1, 0.5)
        starts: list[Start] = [(expected, 0), (expected, wide), (prediction.before, wide)]
        variance = abs(weakest @ prediction.state.covariance[:3, :3] @ weakest)
        steps = min(math.ceil(_SIGMAS * math.sqrt(variance) / (basin * scales.voxel)), _MOST_STEPS)
        for step in [*range(-steps, 0), *range(1, steps + 1)]:
            shift = step * basin * scales.voxel * weakest
            starts.append((tracked @ exp([*shift.tolist(), 0, 0, 0]), basin / 2))
        for axis in () if scales.planar else (3, 4, 5):
            if (deviation := prediction.deviations[axis]) > basin * scales.voxel / 2:
                turn = 1.5 * min(deviation / scales.typical_range, _MOST_TILT) * np.eye(6)[axis]
                starts += [(expected @ exp((sign * turn).tolist()), wide) for sign in (-1, 1)]
        return starts

    def _refined(self, starts: list[Start]) -> list[Fix]:
        def solved(starts: list[Start], stride: int = 1) -> list[Solution]:
            solutions = self._map.solve(self._sweep, self._prediction, starts, stride)
            return self._distinct(sorted(solutions, key=lambda each: -each.agreeing))

        stride = len(self._sweep.sparse.points) // _ROUGH_POINTS
        if stride > 1 and len(starts) > _FINALISTS:
            starts = [(each.pose, 0) for each in solved(starts, stride)[:_FINALISTS]]
        solutions = solved(starts) if starts else []
        return [self._map.weigh(self._sweep, self._prediction, each) for each in solutions]

    def _both_ways(self, fix: Fix) -> Fix:
        """With the evidence of the scan's own beams, which may pass through mapped surfaces."""
        scales, (cloud, anchor) = self._scales, self._map.surroundings
        sight = self._sight_at(fix.state.twist) if self._sweep.half else self._rigid_sight
        points = cloud.points if scales.planar else cloud.coarse.points
        theirs = sight.compare(points, inverse(fix.pose) @ anchor, 2 * scales.tolerance)
        evidence = fix.evidence._replace(theirs=theirs)
        odds = evidence.log_odds
        return fix._replace(evidence=evidence, log_odds=odds, score=fix.score + odds - fix.log_odds)

    @functools.cached_property
    def _rigid_sight(self) -> VisibilityImages:
        return self._sight_at(np.zeros(6))

    def _sight_at(self, twist: Array) -> VisibilityImages:
        sweep, sight = self._sweep, VisibilityImages(self._sweep.device, self._scales.planar)
        sight.add(
            sweep.straightened(sweep.dense, twist), sweep.eye, np.eye(4), self._scales.spacing
        )
        return sight

    def _distinct(self, ordered: Iterable[_Placed]) -> list[_Placed]:
        scales, kept = self._scales, list[_Placed]()
        for each in ordered:
            if all(scales.apart(each.pose, other.pose) > 2 * scales.tolerance for other in kept):
                kept.append(each)
        return kept
