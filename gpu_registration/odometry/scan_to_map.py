"""The default matcher: track against the local map, verify, recover globally."""

import math
from collections.abc import Iterator

import numpy as np

from ..cloud.cloud import Cloud
from ..cloud.scan import as_xyz
from ..compute.device import Buffer, Device
from ..geometry import Pose, flattened, inverse, log, separation, transform, translation
from ..registration.ars import Prior, placements_near
from ..registration.methods import global_guesses
from ..settings import Settings
from .matchers import Fix, Gap, Matcher
from .scales import Scales
from .sweep import Sweep
from .voxel_map import VoxelMap

_FASTEST_TURN = 3.0  # radians a second that recovery allows for
_CLEARLY_BETTER = 0.02  # of overlap


class ScanToMap(Matcher):
    def __init__(self, device: Device, scales: Scales, settings: Settings) -> None:
        super().__init__(device, scales, settings)
        self.map = VoxelMap(device, scales, memory=40 if scales.planar else 30)
        self._usual_overlap, self._usual_error = 0.0, 2 * scales.voxel

    def place(self, sweep: Sweep, guesses: list[Pose], gap: Gap) -> Fix | None:
        points, prediction = sweep.straightened(sweep.sparse), guesses[0]
        fix = self._refined(points, prediction, 1.5 if self.scales.planar else 0.45)
        if gap.is_blind or not self._is_sound(fix, prediction):
            fix = self._recover(sweep, guesses, gap, fix)
        overlap = fix.overlap  # the next scan's is compared with it at this same stage
        if sweep.is_isolated:
            fix = self._measure_spin(sweep, fix)
        needed = (0.5 if self.scales.planar else 0.4) * fix.equations.paired
        if fix.overlap < 0.25 or fix.equations.agreeing < max(needed, 8):
            return None
        self._usual_overlap += (overlap - self._usual_overlap) / (5 if self._usual_overlap else 1)
        if not gap.is_blind:
            error = self._usual_error * (10 + min(self._surprise(fix, prediction), 4)) / 11
            self._usual_error = max(error, self.scales.tolerance / 2)
        return fix

    def settle(self, sweep: Sweep, fix: Fix) -> Fix:
        settled = self._refined(sweep.straightened(sweep.sparse), fix.pose, 0.0)
        return settled._replace(recovered=fix.recovered)

    def add(self, points: Buffer, pose: Pose) -> None:
        super().add(points, pose)
        self.map.insert(points, pose)

    def rescale(self, scales: Scales) -> None:
        self.scales = self.map.scales = scales

    def wants(self, fix: Fix) -> bool:
        moved = self._moved(fix.pose) / self.scales.keyframe_step
        return moved > 1 or (moved > 0.25 and fix.overlap < (0.75 if self.scales.planar else 0.6))

    def _refined(self, points: Buffer, start: Pose, voxels: float) -> Fix:
        """ICP, from a robust scale of so many voxels."""
        iterations = min(self.settings.max_iterations, 25)
        pose, equations, _ = self.map.refine(points, start, voxels * self.scales.voxel, iterations)
        return Fix(pose, equations, equations.agreeing / max(len(points), 1))

    def _measure_spin(self, sweep: Sweep, fix: Fix) -> Fix:
        """Each half of the sweep is placed alone; the turn between them is spin not yet undone."""
        halves, tried = sweep.sparse.halves(), [(fix, sweep.twist)]
        for _ in range(5):
            early, late = (
                self._refined(sweep.straightened(half), fix.pose, 0.45) for half in halves
            )
            spin = log(inverse(early.pose) @ late.pose)[3:] / (sweep.duration / 2)
            sweep.twist = np.append(
                sweep.twist[:3], (sweep.twist[3:] + spin).clip(-_FASTEST_TURN, _FASTEST_TURN)
            )
            tried.append((fix := self.settle(sweep, fix), sweep.twist))
            if np.abs(spin).max() * sweep.duration * self.scales.reach < self.scales.tolerance:
                break
        fix, sweep.twist = max(
            tried, key=lambda each: each[0].overlap - 0.03 * np.linalg.norm(each[1][3:])
        )
        return fix

    def _surprise(self, fix: Fix, prediction: Pose) -> float:
        """How far a fix is from the prediction, in units of how far they usually are."""
        return sum(separation(fix.pose, prediction)) / self._usual_error

    def _is_sound(self, fix: Fix, prediction: Pose) -> bool:
        """Nearly as good as the recent matches were; and quite as good, if it is a surprise."""
        if fix.overlap > max(0.97 * self._usual_overlap, 0.5):
            return True
        is_fair = fix.overlap > max(0.85 * self._usual_overlap, 0.5)
        return is_fair and self._surprise(fix, prediction) < 3

    def _recover(self, sweep: Sweep, guesses: list[Pose], gap: Gap, local: Fix) -> Fix:
        """The best of the other predictions and of global registration, if clearly better."""
        points, prediction = sweep.straightened(sweep.sparse), guesses[0]
        seconds = max(gap.seconds, 0.3)

        def merit(fix: Fix) -> float:
            surprise = self._surprise(fix, prediction) / (1 + 10 * gap.seconds * gap.is_blind)
            haste = separation(fix.pose, guesses[-1])[1] / (_FASTEST_TURN * seconds)
            return fix.overlap - 0.03 * math.log1p(surprise**2) - min(0.1 * haste**2, 0.25)

        wide = 3 if self.scales.planar else 1
        tried = [local, self._refined(points, prediction, 0)]
        best = max(tried + [self._refined(points, guess, wide) for guess in guesses], key=merit)
        if gap.is_blind or not self._is_sound(best, prediction):
            for starts in self._search(sweep, guesses, seconds):
                best = max(
                    [best] + [self._refined(points, start, 1) for start in starts], key=merit
                )
                if self._is_sound(best, prediction):
                    break
        if merit(best) < merit(local) + _CLEARLY_BETTER:
            return local
        distance, angle = separation(best.pose, local.pose)
        return best._replace(recovered=distance + angle * self.scales.reach > self.scales.voxel)

    def _search(self, sweep: Sweep, guesses: list[Pose], seconds: float) -> Iterator[list[Pose]]:
        """Global guesses, as far from the prediction as `seconds` of unknown motion can lead."""
        anchor, prediction = translation(self.keyframes[-1].pose[:3, 3]), guesses[0]
        distance, angle = separation(prediction, guesses[-1])
        prior = Prior(
            inverse(anchor) @ prediction,
            distance + self.scales.reach * min(seconds, 2),
            min(angle + _FASTEST_TURN * seconds, math.pi),
        )
        source = self._cloud(sweep.straightened(sweep.dense))
        for found in _ever_wider(source, self._surroundings(anchor), prior):
            yield [anchor @ pose for pose in found]

    def _surroundings(self, anchor: Pose) -> Cloud:
        """The latest keyframes, in the frame of `anchor`."""
        latest = list(self.keyframes)[::-1][: 12 if self.scales.planar else 4]
        points = np.vstack([transform(inverse(anchor) @ pose, points) for points, pose in latest])
        return self._cloud(self.device.upload(as_xyz(points)))


def _ever_wider(source: Cloud, target: Cloud, prior: Prior) -> Iterator[list[Pose]]:
    yield from global_guesses(source, target, prior)
    if source.planar:
        yield placements_near(source.device, source.host, target.host, target.spacing, prior)
        if prior.angle < math.pi:  # the stamps may hide a gap
            anywhere = Prior(prior.pose, max(prior.distance, source.lever), math.pi)
            yield next(global_guesses(source, target, anywhere))
    else:  # a hand-held sensor swings back to level more often than it tilts on
        yield next(global_guesses(source, target, prior._replace(pose=flattened(prior.pose))))
